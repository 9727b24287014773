"""The spatial effect, recovered after it was integrated out."""

from dataclasses import dataclass

import numpy as np

from pymc_icar._memory import chunks, require_floats
from pymc_icar._progress import track
from pymc_icar.engines._base import Engine
from pymc_icar.engines._table import Table
from pymc_icar.inference._draws import Draws
from pymc_icar.inference._marginals import StudentMixture


@dataclass(frozen=True)
class EffectNodes:
    """Values of psi to average over.

    At each, sigma2 is estimated by the sum of squares over `divisor`, on `dof` degrees of freedom.
    """

    psi: np.ndarray
    weights: np.ndarray
    divisor: float
    dof: float


def summarise_effects(
    table: Table, nodes: EffectNodes, prob: float, progressbar: bool
) -> dict[str, np.ndarray]:
    """Mean, sd, equal-tailed interval and P(effect > 0) of every area, by quadrature."""
    engine = table.engine
    location, scale = np.empty((2, engine.n, len(nodes.psi)))
    parts = chunks(len(nodes.psi), engine.n * engine.p)
    for part in track(parts, "Computing effects", progressbar):
        terms = table.terms(nodes.psi[part])
        mean, variance = engine.effect_moments(nodes.psi[part], *terms.theta())
        location[:, part] = engine.design.scale * mean.T
        scale[:, part] = engine.design.scale * np.sqrt(
            variance.T * terms.sum_of_squares / nodes.divisor
        )

    # An island's effect is exactly zero, and so is all of its row.
    columns = np.zeros((5, engine.n))
    linked = np.flatnonzero(scale[:, 0] > 0)
    for part in track(chunks(len(linked), 20 * len(nodes.psi)), "Summarising", progressbar):
        areas = linked[part]
        mixture = StudentMixture(nodes.weights, location[areas], scale[areas], nodes.dof)
        columns[:, areas] = (
            mixture.mean(),
            mixture.sd(),
            mixture.quantile((1 - prob) / 2),
            mixture.quantile((1 + prob) / 2),
            mixture.probability_positive(),
        )
    return dict(zip(("mean", "sd", "lower", "upper", "prob_positive"), columns, strict=True))


def draw_effects(
    engine: Engine, draws: Draws, rng: np.random.Generator, progressbar: bool
) -> np.ndarray:
    """One draw of every area's effect for each draw of the parameters."""
    count = draws.psi.size
    require_floats(
        count * engine.n,
        f"Keeping {count:,} draws of {engine.n:,} effects",
        "Fit with fewer draws, or use effects(), which needs none.",
    )
    psi, variance = draws.psi.ravel(), np.exp(draws.log_variance.ravel())
    theta = draws.theta.reshape(count, -1)
    effects = np.empty((count, engine.n))
    for part in track(chunks(count, engine.n), "Drawing effects", progressbar):
        standard = engine.draw_effects(psi[part], theta[part], variance[part], rng)
        effects[part] = engine.design.scale * standard
    return effects.reshape(*draws.psi.shape, engine.n)
