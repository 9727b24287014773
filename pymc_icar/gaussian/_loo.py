"""Each row's log density given all the others: the terms of leave-one-out cross-validation.

The marginal likelihood does not factorise. With P = Omega^-1 and r the residual, a row given
the rest is normal, with error (P r)_j / P_jj and variance sigma2 / P_jj.
"""

import numpy as np
from numpy.polynomial import chebyshev

from pymc_icar._memory import chunks, require_floats
from pymc_icar._progress import progress
from pymc_icar.engines._base import Engine
from pymc_icar.engines._series import chebyshev_rule
from pymc_icar.engines._table import NODES, PANEL_WIDTH
from pymc_icar.gaussian._draws import Draws

# P_jj is one minus a number near one, and below this has too few digits left.
_LEAST_PRECISION = 1e-11
LOO_COPIES = 5
"""ArviZ's smoothing holds about this many arrays as large as the terms."""


def conditional_log_densities(engine: Engine, draws: Draws) -> np.ndarray:
    """In the user's units, by chain, draw and row."""
    design, count = engine.design, draws.psi.size
    require_floats(
        engine.n * (LOO_COPIES * count + NODES * (engine.p + 2)),
        f"Cross-validating {engine.n:,} rows over {count:,} draws",
        "Fit with fewer draws.",
    )
    psi, variance = draws.psi.ravel(), np.exp(draws.log_variance.reshape(-1, 1))
    coefficients = np.column_stack([-draws.theta.reshape(count, -1), np.ones(count)])
    rows, columns = design.rows, design.columns.T
    units = rows.weights / (2 * np.pi * design.scale**2)
    result, panels = np.empty((count, engine.n)), (psi - psi.min()) // PANEL_WIDTH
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
                error = (mix[:, :, None] * coefficients[own, None]).reshape(len(own), -1) @ stacked
                squares = error**2 / (precision * variance[own])
                result[own] = (np.log(units * precision / variance[own]) - squares) / 2
                advance(len(own))
    return result.reshape(*draws.psi.shape, engine.n)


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
