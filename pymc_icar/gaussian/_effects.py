"""The spatial effect, recovered after it was integrated out, and predictions that include it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_icar._memory import chunks, require_floats
from pymc_icar._parallel import cores, ordered_map
from pymc_icar._progress import progress, track
from pymc_icar.engines._base import Conditional, Engine
from pymc_icar.engines._icar import ICAREngine
from pymc_icar.engines._table import Table
from pymc_icar.gaussian._draws import Draws
from pymc_icar.gaussian._marginals import StudentMixture


@dataclass(frozen=True)
class EffectNodes:
    """Values of psi to average over, and the law of theta and sigma2 at each."""

    psi: np.ndarray
    weights: np.ndarray
    theta: np.ndarray
    """Its mean."""
    spread: np.ndarray
    """A root of its covariance, over the variance."""
    sigma2: np.ndarray
    """An estimate in the user's units, on `dof` degrees of freedom."""
    dof: float
    blurred: bool = False
    """Whether a target can move further between two nodes than its scale at either."""

    @classmethod
    def of(
        cls,
        table: Table,
        psi: np.ndarray,
        weights: np.ndarray,
        divisor: float,
        dof: float,
        blurred: bool = False,
    ) -> Self:
        """sigma2 is estimated by the sum of squares over `divisor`."""
        statistics = table.statistics(psi)
        sigma2 = table.engine.design.scale**2 * statistics.sum_of_squares / divisor
        return cls(psi, weights, *statistics.theta(), sigma2, dof, blurred)

    @classmethod
    def at(cls, table: Table, psi: float, divisor: float) -> Self:
        """With psi and sigma2 taken as known."""
        return cls.of(table, np.array([psi]), np.ones(1), divisor, np.inf)


@dataclass(frozen=True)
class Targets:
    """The quantities X @ beta + phi[area] + noise, whose noise has variance sigma2 * `noise`."""

    area: np.ndarray
    X: np.ndarray | None = None
    noise: np.ndarray | float = 0.0


def conditionals(engine: Engine, psi: np.ndarray, variances: bool = True) -> Iterator[Conditional]:
    with progress("Computing effects", len(psi)) as advance:
        for conditional in engine.conditionals(psi, variances):
            yield conditional
            advance()


def _mixture(engine: Engine, nodes: EffectNodes, targets: Targets) -> tuple[np.ndarray, np.ndarray]:
    """The location and scale of each target's Student distribution, with a column a node."""
    design, count = engine.design, len(targets.area)
    require_floats(
        2 * count * len(nodes.psi),
        f"Averaging {count:,} distributions over {len(nodes.psi)} values of {engine.parameter}",
        'Predict fewer rows at a time, or use method="spm" or "ml".',
    )
    location, scale = np.empty((2, count, len(nodes.psi)))
    loadings = 0.0 if targets.X is None else targets.X @ design.beta_per_theta / design.scale
    for k, (smoothed, variances) in enumerate(conditionals(engine, nodes.psi)):
        slopes = loadings - smoothed[targets.area, :-1]
        location[:, k] = smoothed[targets.area, -1] + slopes @ nodes.theta[k]
        scale[:, k] = variances[targets.area] + ((slopes @ nodes.spread[k]) ** 2).sum(axis=1)
        scale[:, k] += targets.noise
    location *= design.scale
    if targets.X is not None:
        location += (targets.X @ design.least_squares)[:, None]
    scale *= nodes.sigma2
    if nodes.blurred:
        _blur(location, scale, nodes.weights)
    return location, np.sqrt(scale, out=scale)


def _blur(location: np.ndarray, variance: np.ndarray, weights: np.ndarray) -> None:
    """Widen the components until they overlap, and draw them in to keep the mixture's spread."""
    for part in chunks(*location.shape):
        mean = location[part] @ weights
        between = (location[part] - mean[:, None]) ** 2 @ weights
        added = np.maximum(0.4 * np.gradient(location[part], axis=1) ** 2 - variance[part], 0)
        kept = np.sqrt(np.maximum(1 - added @ weights / np.maximum(between, 1e-300), 0))
        location[part] = mean[:, None] + kept[:, None] * (location[part] - mean[:, None])
        variance[part] += added


def summarise(
    engine: Engine, nodes: EffectNodes, targets: Targets, prob: float
) -> dict[str, np.ndarray]:
    """Mean, sd, equal-tailed interval and P(target > 0) of every target, by quadrature."""
    location, scale = _mixture(engine, nodes, targets)
    # Some are known exactly, as an island's effect is zero.
    uncertain = np.flatnonzero(scale.any(axis=1))

    def summary(part: slice) -> dict[str, np.ndarray]:
        own = uncertain[part]
        mixture = StudentMixture(nodes.weights, location[own], scale[own], nodes.dof)
        return {
            "mean": mixture.mean(),
            "sd": mixture.sd(),
            "lower": mixture.quantile((1 - prob) / 2),
            "upper": mixture.quantile((1 + prob) / 2),
            "prob_positive": mixture.probability_positive(),
        }

    known = location[:, 0]
    columns = {name: known.copy() for name in ("mean", "sd", "lower", "upper")}
    columns |= {"sd": np.zeros(len(known)), "prob_positive": 1.0 * (known > 0)}
    parts = chunks(len(uncertain), 20 * len(nodes.psi))
    summaries = ordered_map(summary, parts, min(cores(), 8))
    for part, found in zip(track(parts, "Summarising"), summaries, strict=True):
        for name, values in found.items():
            columns[name][uncertain[part]] = values
    return columns


def posterior_means(engine: Engine, nodes: EffectNodes) -> tuple[np.ndarray, np.ndarray]:
    """Of beta and of the effect."""
    design = engine.design
    effect = np.zeros(design.rows.laplacian.n)
    for k, (smoothed, _) in enumerate(conditionals(engine, nodes.psi, False)):
        effect += nodes.weights[k] * (smoothed @ np.r_[-nodes.theta[k], 1.0])
    return design.beta(nodes.weights @ nodes.theta), design.scale * effect


def effect_pieces(
    engine: Engine, draws: Draws, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Bounded pieces: positions among all chains' draws, and a draw of the effect for each."""
    psi, variance = draws.psi.ravel(), np.exp(draws.log_variance.ravel())
    if draws.residuals is None:
        pieces = engine.draw_effects(psi, draws.theta.reshape(len(psi), -1), variance, rng)
    else:
        assert isinstance(engine, ICAREngine)
        residuals = draws.residuals.reshape(len(psi), -1)
        pieces = engine.draw_effects_given(psi, residuals, variance, rng)
    for indices, standard in pieces:
        shape = len(indices), engine.design.rows.laplacian.n
        yield indices, np.broadcast_to(engine.design.scale * standard, shape)


def draw_effects(engine: Engine, draws: Draws, rng: np.random.Generator) -> np.ndarray:
    """One draw of every area's effect for each draw of the parameters."""
    count, areas = draws.psi.size, engine.design.rows.laplacian.n
    require_floats(
        count * areas,
        f"Keeping {count:,} draws of {areas:,} effects",
        "Take fewer draws, or use a fit's effects(), which needs none.",
    )
    effects = np.empty((count, areas))
    with progress("Drawing effects", count) as advance:
        for indices, piece in effect_pieces(engine, draws, rng):
            effects[indices] = piece
            advance(len(indices))
    return effects.reshape(*draws.psi.shape, areas)
