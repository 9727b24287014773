"""The log determinant of rho H + (1 - rho) I, as a series over all of 0 <= rho <= 1.

Over the positive eigenvalues of H it is f = sum(log(rho lambda + 1 - rho)), which is singular where
tau = rho / (1 - rho) is -1 or a -1 / lambda. If those lie in [-b, -a], then

    z = log(tau + a) - log(tau + b)

sends them to Im z = pi, and the range of rho to [log(a / b), 0]. So a short series in z gives f and
its derivative, up to both ends.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_icar._parallel import ordered_map
from pymc_icar._progress import progress
from pymc_icar.engines._series import Series
from pymc_icar.engines._table import PANEL_WIDTH, panel_nodes, to_series
from pymc_icar.graph._laplacian import Laplacian
from pymc_icar.graph._spectrum import is_small_or_dense, run_sparse

# So that rounding cannot put an end of rho beyond the table, where it has no slope.
_MARGIN = 1e-5


class BlendTable(NamedTuple):
    a: float
    b: float
    edges: np.ndarray
    """Of the panels, in z."""
    series: np.ndarray
    """Of f, by panel and degree."""


class _Determinant(NamedTuple):
    """Of tau H + I on the fields that sum to zero."""

    log_det: Callable[[float], float]
    trace: float
    """Of H+, which bounds 1 / lambda."""
    workers: int


def tabulate_blend(laplacian: Laplacian) -> BlendTable:
    dense = is_small_or_dense(laplacian.n, laplacian.adjacency.nnz)
    source = (_spectral if dense or laplacian.lattice is not None else _sparse)(laplacian)
    a = 1 / (1 + 2 * laplacian.matrix.diagonal().max())
    b = 1 + source.trace
    low = np.log(a / b)

    def f(z: np.ndarray) -> np.ndarray:
        tau, values = -a * np.expm1(z - low) / np.expm1(z), []
        with progress("Tabulating the determinant", len(tau)) as advance:
            for value in ordered_map(source.log_det, tau, source.workers):
                values.append(value)
                advance()
        return (values - laplacian.rank * np.log1p(tau))[:, None]

    blank = Series(low, 0.0, np.empty(0))
    whole = blank.through(f, int(np.log(1e9 * max(laplacian.n, 1000)) / blank.rate) + 1)
    edges = np.linspace(low - _MARGIN, _MARGIN, int(-low / PANEL_WIDTH) + 2)
    z = panel_nodes(edges[:-1], edges[1] - edges[0]).T
    return BlendTable(a, b, edges, to_series(whole.derivatives(z.ravel())[0].reshape(z.shape)).T)


def _spectral(laplacian: Laplacian) -> _Determinant:
    values = laplacian.spectrum().values
    return _Determinant(lambda tau: np.log1p(tau * values).sum(), (1 / values).sum(), 1)


def _sparse(laplacian: Laplacian) -> _Determinant:
    # Imported late: small maps need no compiled code.
    from pymc_icar.graph._sum_zero import SumZeroPrecision

    precision = SumZeroPrecision(laplacian, np.ones(laplacian.n))

    def log_det(tau: float) -> float:
        return precision.at(tau).log_det

    def trace() -> float:
        return laplacian.new_factor().variances().sum()

    return _Determinant(log_det, run_sparse(trace, laplacian.n), precision.workers)
