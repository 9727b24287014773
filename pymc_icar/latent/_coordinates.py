"""Draws of the terms' own coordinates, each at scales of its own and not at those of its node.

Whoever divides an effect by its sigma needs the two to belong together. A draw x at a node solves

    P x = G' sqrt(W) e + (what the sites give),    P = G' W G + (the sites' precision),

with G the contrasts, W their weights and e standard normal. With the same sites and other weights
W + D, the draw is x + d, where

    (P + G' D G) d = G' ((sqrt(W + D) - sqrt(W)) e - D G x).

Conjugate gradients solve that in a few steps with the node's own factor. The border is moved first,
and the field given the border.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymc_icar._memory import chunks
from pymc_icar._parallel import cores, ordered_map
from pymc_icar.latent._joint import JointDraws
from pymc_icar.latent._posterior import Posterior
from pymc_icar.latent._skewness import Skewness

_TOLERANCE = 0.01
"""Of the squared error of a whole draw, in its own standard deviations."""
_MOST_STEPS = 200
_FLOATS_A_PIECE = 2**18
_THREADS_FROM = 1000

Ratios = Callable[[np.ndarray], np.ndarray]
"""From positions among the draws to r, by contrast and draw: its prior sd over that at the node."""


class _Move(NamedTuple):
    contrasts: Any
    weights: np.ndarray
    solve: Callable[[np.ndarray], np.ndarray]
    """With the node's P."""

    def of(self, x: np.ndarray, e: np.ndarray, r: np.ndarray, sources: Any = 0.0) -> np.ndarray:
        """d, with a column a draw. `sources` are added to the right-hand side."""
        G, root = self.contrasts, np.sqrt(self.weights)[:, None]
        new_root = root / r
        change = new_root**2 - root**2
        residual = G.T @ ((new_root - root) * e - change * (G @ x)) + sources
        # The eigenvalues lie between these, which bounds what each step leaves of the error.
        least, most = r.max(axis=0, initial=1) ** -2.0, r.min(axis=0, initial=1) ** -2.0
        left = ((most - least) / (most + least)) ** 2 / least
        d, own = np.zeros_like(x), np.arange(x.shape[1])
        direction = pulled = last = np.zeros(1)
        for _ in range(_MOST_STEPS):
            solved = self.solve(residual)
            error = _dots(solved, residual)
            share = np.divide(error, last, np.zeros_like(error), where=last > 0)
            # `pulled` is P times the direction.
            direction, pulled = solved + share * direction, residual + share * pulled
            image = pulled + G.T @ (change * (G @ direction))
            length = error / np.maximum(_dots(direction, image), 1e-300)
            d[:, own] += length * direction
            if not (unsettled := error * left[own] > _TOLERANCE).any():
                break
            own, last, residual = own[unsettled], error[unsettled], residual - length * image
            residual, direction, pulled, change = (
                each[:, unsettled] for each in (residual, direction, pulled, change)
            )
        return d


def _dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", first, second)


def moved_border(
    posterior: Posterior, draws: JointDraws, ratios: Ratios, rng: np.random.Generator
) -> np.ndarray:
    """A row a draw. It was made from z, so e is drawn given z."""
    model, border = posterior.model, draws.border(posterior)
    contrasts = model.border.contrasts().toarray()
    for node, own in draws.by_node():
        if ((r := ratios(own)) != 1).any():
            root = posterior.conditionals[node].root
            weights = model.border.weights(model.named(posterior.hyper[node]))
            slopes = np.sqrt(weights)[:, None] * contrasts @ root
            values, vectors = np.linalg.eigh(np.eye(len(slopes)) - slopes @ slopes.T)
            e = slopes @ draws.normals[own].T
            e += vectors * np.sqrt(np.maximum(values, 0)) @ rng.standard_normal(e.shape)
            move = _Move(contrasts, weights, partial(np.matmul, root @ root.T))
            border[own] += move.of(border[own].T, e, r).T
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
        part, field, e = self._part, self._field, rng.standard_normal(r.shape)
        x = field.from_normals(e, self._by_cell, rng)
        bend = part.gather @ self._skewness.field_sources(normals, part.design @ x)
        x += self._means[:, :1] + self._means[:, 1:] @ border.T
        return (x + _Move(part.contrasts, field.weights, field.factor.solve).of(x, e, r, bend)).T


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
