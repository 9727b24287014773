"""Tabulated functions of psi as graphs of indexing and arithmetic, which every backend compiles."""

import numpy as np
import pytensor.tensor as pt
from numpy.polynomial.chebyshev import cheb2poly
from pytensor.gradient import disconnected_grad

from pymc_icar.distributions._base import Tensor
from pymc_icar.engines._table import NODES

_CHEBYSHEV_AS_POWERS = np.array(
    [np.pad(cheb2poly(np.eye(k + 1)[k]), (0, NODES - 1 - k)) for k in range(NODES)]
)


def interpolate(edges: np.ndarray, series: np.ndarray, psi: Tensor) -> Tensor:
    """`series` is by panel, function and degree. Beyond the edges the functions stay level.

    Any earlier axes of `series` broadcast against psi.
    """
    position = (pt.clip(psi, edges[0], edges[-1]) - edges[0]) / (edges[1] - edges[0])
    # Clipped after the cast, so that a NaN cannot index out of bounds.
    panel = pt.clip(pt.cast(disconnected_grad(position), "int64"), 0, len(edges) - 2)
    x = (2 * (position - panel) - 1)[..., None]
    # Horner's rule makes a Hessian slow to compile. The first two terms stand apart because
    # their derivatives as powers are NaN at x = 0.
    powers = pt.as_tensor(series @ _CHEBYSHEV_AS_POWERS)[(*np.indices(series.shape[:-3]), panel)]
    higher = pt.sum(powers[..., 2:] * x[..., None] ** np.arange(2.0, NODES), axis=-1)
    return powers[..., 0] + powers[..., 1] * x + higher
