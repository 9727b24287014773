"""Independent joint draws: a node, the border given that, and on demand the field given both."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pymc_icar._memory import chunks
from pymc_icar._progress import progress
from pymc_icar.latent._posterior import Posterior
from pymc_icar.latent._skewness import Skewness
from pymc_icar.latent._terms import Places


class JointDraws(NamedTuple):
    """A row a draw."""

    nodes: np.ndarray
    normals: np.ndarray
    bent: np.ndarray
    """The border's z, before and after the correction for skewness."""

    def by_node(self) -> Iterator[tuple[int, np.ndarray]]:
        for node in np.unique(self.nodes).tolist():
            yield node, np.flatnonzero(self.nodes == node)

    def energy(self, posterior: Posterior) -> np.ndarray:
        """Minus the log density of the node and the standard normals that made each draw."""
        return (self.normals**2).sum(axis=1) / 2 - np.log(posterior.weights[self.nodes])

    def border(self, posterior: Posterior) -> np.ndarray:
        border = np.empty_like(self.bent)
        for node, own in self.by_node():
            conditional = posterior.conditionals[node]
            border[own] = conditional.mean + self.bent[own] @ conditional.root.T
        return border


def draw_border(posterior: Posterior, nodes: np.ndarray, rng: np.random.Generator) -> JointDraws:
    normals = rng.standard_normal((len(nodes), posterior.model.border.size))
    bent = np.empty_like(normals)
    for which, skewness in enumerate(posterior.skewness):
        if (own := posterior.lenders[nodes] == which).any():
            bent[own] = skewness.bend_border(normals[own])
    return JointDraws(nodes, normals, bent)


def draw_predictors(
    posterior: Posterior, draws: JointDraws, places: Places, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """In bounded pieces: positions among the draws, and their predictors by draw and place."""
    model, border = posterior.model, draws.border(posterior)
    Z, cell = model.design(places)
    width = max(len(Z), len(model.Z), 2 * model.cells)
    with progress("Drawing the effects", len(border)) as advance:
        for node, own in draws.by_node():
            pieces = [own[part] for part in chunks(len(own), width)]
            fields = _fields(posterior, draws, node, pieces, rng)
            for piece, field in zip(pieces, fields, strict=True):
                yield piece, border[piece] @ Z.T + field[cell].T
                advance(len(piece))


def _fields(
    posterior: Posterior,
    draws: JointDraws,
    node: int,
    pieces: Sequence[np.ndarray],
    rng: np.random.Generator,
) -> Iterator[np.ndarray]:
    """By cell and draw."""
    model, conditional = posterior.model, posterior.conditionals[node]
    if model.field is None:
        yield from (np.zeros((1, len(piece))) for piece in pieces)
        return
    skewness, precision = Skewness(model, conditional), model.to_cells @ conditional.site_precision
    factored = model.sparse.factored(model.named(posterior.hyper[node]), precision)
    for piece in pieces:
        field = factored.draw(precision, len(piece), rng)
        field += factored.solve(skewness.field_sources(draws.normals[piece], field))[1]
        field += conditional.cell_mean[:, None] + conditional.cell_slopes @ draws.bent[piece].T
        yield field
