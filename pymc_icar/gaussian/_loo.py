"""Each row's log density given all the others: the terms of leave-one-out cross-validation.

The marginal likelihood does not factorise. With P = Omega^-1 and r the residual, a row given
the rest is normal, with error (P r)_j / P_jj and variance sigma2 / P_jj.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.polynomial import chebyshev

from pymc_icar._memory import chunks, require_floats
from pymc_icar._progress import progress
from pymc_icar.engines._base import Engine
from pymc_icar.engines._series import chebyshev_rule
from pymc_icar.engines._table import NODES, PANEL_WIDTH
from pymc_icar.gaussian._draws import Draws
from pymc_icar.gaussian._effects import draw_effects

# P_jj is one minus a number near one, and below this has too few digits left.
_LEAST_PRECISION = 1e-11
LOO_COPIES = 5
"""ArviZ's smoothing holds about this many arrays as large as the terms."""


def conditional_log_densities(engine: Engine, draws: Draws) -> np.ndarray:
    """In the user's units, by chain, draw and row."""
    return _each_row(engine, draws, LOO_COPIES, normal_log_density)


def left_out_changes(engine: Engine, draws: Draws, rng: np.random.Generator) -> np.ndarray:
    """A draw of each row given the others, less its response. Shaped as the densities are."""
    return _each_row(engine, draws, 2, lambda error, sd: rng.normal(-error, sd))


def normal_log_density(error: np.ndarray, sd: np.ndarray) -> np.ndarray:
    return -(np.log(2 * np.pi) + (error / sd) ** 2) / 2 - np.log(sd)


def _each_row(
    engine: Engine,
    draws: Draws,
    copies: int,
    function: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> np.ndarray:
    """`function` of a row's error and standard deviation given the others, in the user's units."""
    design, count = engine.design, draws.psi.size
    require_floats(
        engine.n * (copies * count + NODES * (engine.p + 2)),
        f"Cross-validating {engine.n:,} rows over {count:,} draws",
        "Take fewer draws.",
    )
    psi, variance = draws.psi.ravel(), np.exp(draws.log_variance.reshape(-1, 1))
    coefficients = np.column_stack([-draws.theta.reshape(count, -1), np.ones(count)])
    rows, columns = design.rows, design.columns.T
    units = design.scale / rows.root_weights
    # A row of the result holds P r until it is overwritten.
    result = np.zeros((count, engine.n)) if draws.residuals is None else _given(engine, draws)
    panels = (psi - psi.min()) // PANEL_WIDTH
    with progress("Leaving out each row", count) as advance:
        for panel in np.unique(panels):
            members = np.flatnonzero(panels == panel)
            nodes, interpolation = _interpolation(psi[members])
            diagonals, products = np.empty((len(nodes), engine.n)), []
            for k, (smoothed, variances) in enumerate(engine.conditionals(nodes)):
                diagonals[k] = 1 - rows.weights * variances[rows.area]
                products.append(columns - rows.root_weights * smoothed[rows.area].T)
                advance(0)
            _check_digits(diagonals)
            stacked = np.concatenate(products)
            for part in chunks(len(members), engine.n):
                own, mix = members[part], interpolation[part]
                precision = mix @ diagonals
                loadings = (mix[:, :, None] * coefficients[own, None]).reshape(len(own), -1)
                error = (result[own] + loadings @ stacked) / precision
                result[own] = function(units * error, units * np.sqrt(variance[own] / precision))
                advance(len(own))
    return result.reshape(*draws.psi.shape, engine.n)


def _given(engine: Engine, draws: Draws) -> np.ndarray:
    """P r of the draws' own residuals: r less the effect's mean, which is a draw of no variance."""
    assert draws.residuals is not None
    rows, certain = engine.design.rows, np.full(draws.psi.shape, -np.inf)
    means = draw_effects(engine, replace(draws, log_variance=certain), np.random.default_rng(0))
    return (draws.residuals - rows.root_weights * means[..., rows.area]).reshape(-1, engine.n)


def _interpolation(psi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Nodes, and weights on them that give about ten digits at each psi."""
    middle, half = (psi.max() + psi.min()) / 2, max(np.ptp(psi) / 2, 1e-3)
    count = int(np.ceil(np.log(1e10) / np.arcsinh(np.pi / half)))
    if len(psi) <= count:
        return psi, np.eye(len(psi))
    points, to_series = chebyshev_rule(count)
    polynomials = chebyshev.chebvander((psi - middle) / half, count - 1)
    return middle + half * points, polynomials @ to_series


def _check_digits(diagonals: np.ndarray) -> None:
    if diagonals.min() < _LEAST_PRECISION:
        raise ValueError(
            "Some rows have so little noise, next to the spatial effect, that their leave-one-out "
            "terms are lost in rounding error. Check the response, and cap very large weights."
        )
