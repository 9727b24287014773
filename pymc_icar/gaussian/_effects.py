"""The spatial effect, recovered after it was integrated out, and predictions that include it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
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
from pymc_icar.gaussian._thinning import Thinning, thinning

_COLUMNS = "mean", "sd", "lower", "upper", "prob_positive"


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


def _moments(engine: Engine, nodes: Thinning, targets: Targets) -> tuple[np.ndarray, np.ndarray]:
    """In the engine's units and without noise, with a row a node and a column a target."""
    design, count = engine.design, len(targets.area)
    require_floats(
        2 * count * len(nodes.psi),
        f"Averaging {count:,} distributions over {len(nodes.psi)} values of {engine.parameter}",
        'Predict fewer rows at a time, or use method="spm" or "ml".',
    )
    location, variance = np.empty((2, len(nodes.psi), count))
    loadings = 0.0 if targets.X is None else targets.X @ design.beta_per_theta / design.scale
    for k, (smoothed, variances) in enumerate(conditionals(engine, nodes.psi)):
        own = smoothed.take(targets.area, axis=0)
        slopes = loadings - own[:, :-1]
        location[k] = own[:, -1] + slopes @ nodes.theta[k]
        spread = slopes @ nodes.spread[k]
        variance[k] = variances[targets.area] + np.einsum("ij,ij->i", spread, spread)
    return location, variance


def _blur(location: np.ndarray, variance: np.ndarray, weights: np.ndarray) -> None:
    """Widen the components until they overlap, and draw them in to keep the mixture's spread."""
    mean = location @ weights
    between = (location - mean[:, None]) ** 2 @ weights
    added = np.maximum(0.4 * np.gradient(location, axis=1) ** 2 - variance, 0)
    kept = np.sqrt(np.maximum(1 - added @ weights / np.maximum(between, 1e-300), 0))
    location[:] = mean[:, None] + kept[:, None] * (location - mean[:, None])
    variance += added


def summarise(
    engine: Engine, nodes: EffectNodes, targets: Targets, prob: float
) -> dict[str, np.ndarray]:
    """Mean, sd, equal-tailed interval and P(target > 0) of every target, by quadrature."""
    design, count = engine.design, len(targets.area)
    few = thinning(engine, nodes.psi, nodes.theta, nodes.spread)
    locations, variances = _moments(engine, few, targets)
    noise = np.broadcast_to(targets.noise, count)
    shift = np.zeros(count) if targets.X is None else targets.X @ design.least_squares

    def summary(part: slice) -> dict[str, np.ndarray]:
        location, variance = locations[:, part].T.copy(), variances[:, part].T.copy()
        if few.of_means is not None:
            location, variance = location @ few.of_means, np.abs(variance @ few.of_variances)
        location = design.scale * location + shift[part, None]
        variance = nodes.sigma2 * (variance + noise[part, None])
        if nodes.blurred:
            _blur(location, variance, nodes.weights)
        return _summary(StudentMixture(nodes.weights, location, np.sqrt(variance), nodes.dof), prob)

    columns = {name: np.empty(count) for name in _COLUMNS}
    parts = chunks(count, 20 * len(nodes.psi))
    summaries = ordered_map(summary, parts, min(cores(), 8))
    for part, found in zip(track(parts, "Summarising"), summaries, strict=True):
        for name, values in found.items():
            columns[name][part] = values
    return columns


def _summary(mixture: StudentMixture, prob: float) -> dict[str, np.ndarray]:
    # Some are known exactly, as an island's effect is zero.
    known, uncertain = mixture.location[:, 0], mixture.scale.any(axis=1)
    columns = np.array([known, np.zeros(len(known)), known, known, known > 0])
    rest = replace(mixture, location=mixture.location[uncertain], scale=mixture.scale[uncertain])
    ends = rest.quantile((1 - prob) / 2), rest.quantile((1 + prob) / 2)
    columns[:, uncertain] = rest.mean(), rest.sd(), *ends, rest.probability_positive()
    return dict(zip(_COLUMNS, columns, strict=True))


def posterior_means(engine: Engine, nodes: EffectNodes) -> tuple[np.ndarray, np.ndarray]:
    """Of beta and of the effect."""
    design, few = engine.design, thinning(engine, nodes.psi, nodes.theta, nodes.spread)
    weights = nodes.weights if few.of_means is None else few.of_means @ nodes.weights
    effect = np.zeros(design.rows.laplacian.n)
    for k, (smoothed, _) in enumerate(conditionals(engine, few.psi, False)):
        effect += weights[k] * (smoothed @ np.r_[-few.theta[k], 1.0])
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
