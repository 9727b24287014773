"""Draws of the terms' own coordinates, moved from their nodes to hyperparameters of their own.

Whoever divides an effect by its sigma needs the two to belong together. Let r be a contrast's prior
sd at the draw over that at its node, Q = G' W G the node's prior precision, and S its covariance.
A draw m + e about the mean m moves by

    S G' W ((r - 1) G e + (r^2 - 1) G m).

That is right to first order in log r. It is exact for any r where the data say nothing, or all,
which is where nodes lie far apart. The field is moved given the border.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pymc_icar._memory import chunks
from pymc_icar._parallel import cores, ordered_map
from pymc_icar.latent._joint import JointDraws
from pymc_icar.latent._posterior import Posterior
from pymc_icar.latent._skewness import Skewness

_FLOATS_A_PIECE = 2**19
_THREADS_FROM = 1000

Ratios = Callable[[np.ndarray], np.ndarray]
"""From positions among the draws to r, by contrast and draw."""


def _pull(contrasts: Any, weights: np.ndarray, r: np.ndarray, mean: Any, gap: Any) -> np.ndarray:
    """In place, since this is a third of the time of a draw."""
    pull = (r + 1) * (contrasts @ mean)
    pull += contrasts @ gap
    pull *= r - 1
    pull *= weights[:, None]
    return pull


def moved_border(posterior: Posterior, draws: JointDraws, ratios: Ratios) -> np.ndarray:
    """A row a draw."""
    model, border = posterior.model, draws.border(posterior)
    contrasts = model.border.contrasts()
    for node, own in draws.by_node():
        if ((r := ratios(own)) != 1).any():
            _, mean, root, *_ = posterior.conditionals[node]
            weights = model.border.weights(model.named(posterior.hyper[node]))
            pull = _pull(contrasts, weights, r, mean[:, None], (border[own] - mean).T)
            border[own] += (contrasts.T @ pull).T @ root @ root.T
    return border


class _AtNode:
    def __init__(self, posterior: Posterior, node: int) -> None:
        model, conditional = posterior.model, posterior.conditionals[node]
        precision, shift = model.sites_in(conditional)
        self._part, self._skewness = model.sparse, Skewness(model, conditional)
        self._by_cell = model.to_cells @ precision
        self._field = model.sparse.factored(model.named(posterior.hyper[node]), self._by_cell)
        sources = model.to_cells @ np.column_stack([shift, -precision[:, None] * model.Z])
        self._means = self._field.solve(sources)[0]
        """At a border of zero, and then their slopes in it."""

    def draw(self, normals: np.ndarray, border: np.ndarray, r: np.ndarray, rng: Any) -> np.ndarray:
        part, field = self._part, self._field
        mean = self._means[:, :1] + self._means[:, 1:] @ border.T
        x = field.draw_x(self._by_cell, len(border), rng)
        bend = self._skewness.field_sources(normals, part.design @ x)
        x += field.respond(_pull(part.contrasts, field.weights, r, mean, x), bend)
        x += mean
        return x.T


def draw_field(
    posterior: Posterior,
    draws: JointDraws,
    border: np.ndarray,
    ratios: Ratios,
    rng: np.random.Generator,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """In bounded pieces: positions among the draws, and the field's x with a row for each."""
    model = posterior.model
    if model.field is None:
        every = np.arange(len(border))
        for piece in (every[part] for part in chunks(len(every), len(model.Z))):
            yield piece, np.zeros((len(piece), 0))
        return
    floats_each = max(len(model.Z), model.sparse.contrasts.shape[0])

    def tasks() -> Iterator[tuple[_AtNode, np.ndarray, np.random.Generator]]:
        for node, own in draws.by_node():
            at_node = _AtNode(posterior, node)
            for part in chunks(len(own), floats_each, max(_FLOATS_A_PIECE, 16 * floats_each)):
                yield at_node, own[part], rng.spawn(1)[0]

    def draw(task: tuple[_AtNode, np.ndarray, np.random.Generator]) -> Any:
        at_node, own, stream = task
        return own, at_node.draw(draws.normals[own], border[own], ratios(own), stream)

    threaded = _THREADS_FROM <= floats_each and not model.is_huge
    yield from ordered_map(draw, tasks(), min(cores(), 4)) if threaded else map(draw, tasks())
