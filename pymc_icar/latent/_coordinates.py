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
from pymc_icar.latent._joint import JointDraws
from pymc_icar.latent._posterior import Posterior
from pymc_icar.latent._skewness import Skewness

Ratios = Callable[[np.ndarray], np.ndarray]
"""From positions among the draws to r, by contrast and draw."""


def _pull(contrasts: Any, weights: np.ndarray, r: np.ndarray, mean: Any, gap: Any) -> np.ndarray:
    return (weights[:, None] * (r - 1)) * (contrasts @ gap + (r + 1) * (contrasts @ mean))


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


def draw_field(
    posterior: Posterior,
    draws: JointDraws,
    border: np.ndarray,
    ratios: Ratios,
    rng: np.random.Generator,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """In bounded pieces: positions among the draws, and the field's x with a row for each."""
    model = posterior.model
    for node, own in draws.by_node():
        if model.field is None:
            yield from (
                (own[p], np.zeros((len(own[p]), 0))) for p in chunks(len(own), len(model.Z))
            )
            continue
        conditional, part = posterior.conditionals[node], model.sparse
        skewness, (precision, shift) = Skewness(model, conditional), model.sites_in(conditional)
        by_cell = model.to_cells @ precision
        field = part.factored(model.named(posterior.hyper[node]), by_cell)
        means = field.solve(
            model.to_cells @ np.column_stack([shift, -precision[:, None] * model.Z])
        )[0]
        for piece in (own[p] for p in chunks(len(own), max(len(model.Z), len(field.weights)))):
            mean = means[:, :1] + means[:, 1:] @ border[piece].T
            gap = field.draw_x(by_cell, len(piece), rng)
            pull = _pull(part.contrasts, field.weights, ratios(piece), mean, gap)
            bend = skewness.field_sources(draws.normals[piece], part.design @ gap)
            yield piece, (mean + gap + field.respond(pull, bend)).T
