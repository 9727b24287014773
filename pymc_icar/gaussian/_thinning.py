"""A few values of psi, from which an ICAR effect's moments at many others are interpolated.

Those moments are rational in tau, with poles in [-b, -a]. The map z = log(tau + a) - log(tau + b)
sends the poles to Im z = pi, and makes each endless tail of psi short. So a polynomial in z through
some twenty values serves a posterior of any width. Its nodes include both ends, which keeps the
digits of a moment that vanishes there.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import BarycentricInterpolator, make_interp_spline
from scipy.special import expit

from pymc_icar.engines._base import MARGIN_BELOW, Engine
from pymc_icar.engines._icar import ICAREngine

_TOLERANCE = 1e-9
# On a grid with no wider step, a spline of this degree is as accurate.
_WIDEST_STEP, _DEGREE = 0.26, 11


class Thinning(NamedTuple):
    """The values of psi to compute at, with the mean of theta and a root of its covariance."""

    psi: np.ndarray
    theta: np.ndarray
    spread: np.ndarray
    of_means: np.ndarray | None = None
    of_variances: np.ndarray | None = None
    """Values at those psi, times one of these two, are the values at all. None if those are all."""


def _knees(engine: ICAREngine, psi: np.ndarray) -> tuple[float, float]:
    """log a and log b. Moving either outwards is safe, and keeps the range of z from vanishing."""
    design, (low, high) = engine.design, engine.knees
    # Where X hardly reaches the null space, the coefficients have poles nearer to zero.
    weakest = 0.0 if design.unreached else np.diagonal(design.null_rows).min(initial=1.0)
    low = low + 2 * np.log(weakest) if weakest else psi.min() - MARGIN_BELOW
    return min(low, psi.max() - 1), max(high, psi.min() + 1)


def thinning(engine: Engine, psi: np.ndarray, theta: np.ndarray, spread: np.ndarray) -> Thinning:
    """`psi` rises. It is kept whole if little would be saved."""
    whole = Thinning(psi, theta, spread)
    if not isinstance(engine, ICAREngine) or np.ptp(psi) < 1 or np.diff(psi).max() > _WIDEST_STEP:
        return whole
    log_a, log_b = _knees(engine, psi)
    z = np.logaddexp(psi, log_a) - np.logaddexp(psi, log_b)
    # A variance can change by exp(length) over the range, and all of it needs digits.
    length = np.ptp(z)
    count = int((length - np.log(_TOLERANCE)) / np.arcsinh(2 * np.pi / length)) + 2
    if 1.5 * count > len(psi) or len(psi) <= _DEGREE:
        return whole
    nodes = z.min() + length * np.sin(np.linspace(0, np.pi / 2, count)) ** 2
    nodes[-1], inner = z.max(), nodes[1:-1]
    within = log_a + np.log(np.expm1(inner + log_b - log_a) / -np.expm1(inner))
    few = np.r_[psi.min(), within, psi.max()]
    matrix = BarycentricInterpolator(nodes, np.eye(count), rng=0)(z).T
    theta, spread = (make_interp_spline(psi, each, _DEGREE)(few) for each in (theta, spread))
    # In units of the noise, a variance can grow as 1 / tau. That pole is taken out.
    pole = expit(few - log_a)[:, None] / expit(psi - log_a)
    return Thinning(few, theta, spread, matrix, matrix * pole)
