"""Three graphs for log |Omega| and r' Omega^-1 r, each the cheapest in some models."""

from typing import Protocol

import numpy as np
import pytensor.tensor as pt

from pymc_icar._covariates import check_rows
from pymc_icar.distributions._base import Tensor, constant_value
from pymc_icar.distributions._callback import with_last
from pymc_icar.distributions._layout import Layout
from pymc_icar.distributions._series import interpolate
from pymc_icar.distributions._smooth import Smooth
from pymc_icar.distributions._sum_zero import roughness
from pymc_icar.engines._design import independent
from pymc_icar.engines._table import LOG_DET, ROOT, Table

# Up to here a dense rotation is about as fast as a sparse solve, and it compiles natively.
_ROTATE_UP_TO_AREAS = 1500


class Form(Protocol):
    """`mean` is [mu] or [X, beta]. Omega is that of the rows times their root weights."""

    def log_det(self, tau: Tensor) -> Tensor: ...

    def squares(self, value: Tensor | None, mean: list[Tensor], tau: Tensor) -> Tensor:
        """Of the value less the offset and the mean; without a value, of the mean alone."""


def mean_of(mean: list[Tensor]) -> Tensor:
    return mean[0] if len(mean) == 1 else pt.dot(mean[1], mean[0].T)


def choose_form(layout: Layout, value: Tensor, mean: list[Tensor]) -> Form:
    rows, y = layout.rows, constant_value(value)
    if y is not None:
        check_rows("The value", y.shape[-1], rows.n)
    if rows.plain and layout.engine != "sparse" and rows.n <= _ROTATE_UP_TO_AREAS:
        return Rotated(layout)
    X = constant_value(mean[0]) if len(mean) == 2 else None
    if X is not None and y is not None and y.ndim == 1 and independent(X, y - layout.offset):
        return Tabulated(*layout.tables(X, y))
    dense = rows.plain and layout.engine == "spectral" and rows.laplacian.lattice is None
    return Rotated(layout) if dense else Solved(layout)


class Rotated:
    """In the eigenbasis: O(np) with constant X and value, and otherwise O(n^2)."""

    def __init__(self, layout: Layout) -> None:
        self._laplacian, self._offset = layout.rows.laplacian, layout.offset

    def _rotate(self, values: Tensor) -> Tensor:
        """The null space goes last. Constants are rotated here, not in the graph."""
        laplacian, known = self._laplacian, constant_value(values)
        if known is None:
            bases = laplacian.spectrum().vectors, laplacian.null_basis.T.toarray()
            return pt.concatenate([pt.dot(values, basis) for basis in bases], axis=-1)
        null = (laplacian.null_basis @ known.reshape(-1, laplacian.n).T).T
        parts = laplacian.spectrum().to_modes(known), null.reshape(*known.shape[:-1], -1)
        return pt.as_tensor(np.concatenate(parts, axis=-1))

    def _inflation(self, tau: Tensor) -> Tensor:
        laplacian = self._laplacian
        inverse = np.r_[1 / laplacian.spectrum().values, np.zeros(laplacian.n_components)]
        return 1 + inverse / tau[..., None]

    def log_det(self, tau: Tensor) -> Tensor:
        return pt.sum(pt.log(self._inflation(tau)), axis=-1)

    def squares(self, value: Tensor | None, mean: list[Tensor], tau: Tensor) -> Tensor:
        value = np.zeros(self._laplacian.n) if value is None else value - self._offset
        if len(mean) == 2 and constant_value(mean[0]) is not None:
            residual = self._rotate(value) - pt.dot(mean[1], self._rotate(mean[0].T))
        else:
            residual = self._rotate(value - mean_of(mean))
        return pt.sum(residual**2 / self._inflation(tau), axis=-1)


def _tabulated_log_det(table: Table, tau: Tensor) -> Tensor:
    psi, series = pt.log(tau), table.series[:, :, [LOG_DET]].mT
    below = pt.maximum(table.edges[0] - psi, 0)
    return interpolate(table.edges, series, psi)[..., 0] + table.engine.design.rows.rank * below


class Tabulated:
    """From the table of one X and value: O(p^2), whatever n is."""

    def __init__(self, table: Table) -> None:
        self._table = table

    def log_det(self, tau: Tensor) -> Tensor:
        return _tabulated_log_det(self._table, tau)

    def squares(self, value: Tensor | None, mean: list[Tensor], tau: Tensor) -> Tensor:
        table, psi, beta = self._table, pt.log(tau), mean[1]
        design, size = table.engine.design, table.engine.p + 1
        root = interpolate(table.edges, table.series[:, :, ROOT].mT, psi)
        root = root.reshape((*tuple(psi.shape), size, size))
        change = beta if value is None else beta - design.least_squares
        theta = pt.sum(np.linalg.inv(design.beta_per_theta) * change[..., None, :], axis=-1)
        errors = pt.sum(root[..., :-1] * theta[..., None, :], axis=-1)
        errors = errors if value is None else errors - root[..., -1]
        shrinkage = pt.exp(design.shrinking * pt.minimum(psi - table.edges[0], 0)[..., None])
        return design.scale**2 * pt.sum(shrinkage * errors**2, axis=-1)


class Solved:
    """One sparse factorisation, or cosine transform, for each evaluation."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout

    def log_det(self, tau: Tensor) -> Tensor:
        (table,) = self._layout.tables(np.ones((self._layout.rows.n, 1)), None)
        return _tabulated_log_det(table, tau)

    def squares(self, value: Tensor | None, mean: list[Tensor], tau: Tensor) -> Tensor:
        """The minimum over the effect of its misfit plus its roughness."""
        rows = self._layout.rows
        residual = mean_of(mean) if value is None else value - self._layout.offset - mean_of(mean)
        residual = pt.specify_shape(residual, (*[None] * (residual.ndim - 1), rows.n))
        residual = residual + pt.zeros_like(tau)[..., None]
        sources = pt.zeros((*tuple(residual.shape)[:-1], rows.laplacian.n))
        sources = sources[..., rows.area].inc(rows.weights * residual)
        effect = Smooth(rows)(with_last(sources, tau))
        misfit = pt.sum(rows.weights * (residual - effect[..., rows.area]) ** 2, axis=-1)
        return misfit + tau * roughness(rows.laplacian, effect)
