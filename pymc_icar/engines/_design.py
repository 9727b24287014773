"""Checked regression data, in coordinates where units and offsets no longer matter."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from pymc_icar._messages import listing
from pymc_icar.engines._rows import Rows

_COLLINEAR = 1e-12
_ROUNDING = 1e-14
# A column's share in the null space below this is rounding error.
_NULL_SHARE = 1e-8


@dataclass(frozen=True)
class Design:
    """root_weights * (y - X @ least_squares) = scale * (basis @ theta + error).

    `basis` is orthonormal.

    The null space of `rows` is kept apart, because its weight in the likelihood stays 1 as the
    others vanish with tau. `null_rows` is [basis, residual] in the directions of that space
    that X reaches, diagonal on the left. `unreached` counts the other directions, where X is
    zero and the residual has length `unreached_norm`.
    """

    rows: Rows
    basis: np.ndarray
    residual: np.ndarray
    scale: float
    least_squares: np.ndarray
    beta_per_theta: np.ndarray
    null_rows: np.ndarray
    unreached: int
    unreached_norm: float

    def beta(self, theta: np.ndarray) -> np.ndarray:
        return self.least_squares + theta @ self.beta_per_theta.T

    @property
    def columns(self) -> np.ndarray:
        return np.column_stack([self.basis, self.residual])

    def range_part(self) -> np.ndarray:
        return self.rows.range_part(self.columns)


def column_names(X: Any) -> list[Any]:
    return list(X.columns) if hasattr(X, "columns") else list(range(np.shape(X)[-1]))


def check_finite(what: str, values: np.ndarray, rows: Sequence[Any] | None = None) -> None:
    """Areas lie along the last axis of `values`."""
    at_fault = np.unique(np.nonzero(~np.isfinite(values))[-1])
    if len(at_fault):
        labels = at_fault if rows is None else [rows[int(row)] for row in at_fault]
        raise ValueError(
            f"{what} is missing or not finite in the rows {listing(labels)}. Fill in those "
            "values, or drop those rows and say with area= where the others lie."
        )


def check_rows(what: str, rows: int, areas: int) -> None:
    if rows != areas:
        raise ValueError(
            f"{what} has {rows} rows but W has {areas} areas, or area= that many entries. Give "
            "one row for each area, or say with area= where each row lies."
        )


def checked_covariates(X: Any, areas: int) -> np.ndarray:
    """A private copy of a finite matrix with a row for each area."""
    values = np.array(X, dtype=float)
    if values.ndim != 2 or values.shape[1] == 0:
        raise ValueError(
            f"X must have a row for each area and at least one column, but its shape is "
            f"{values.shape}. For an intercept alone, pass a column of ones."
        )
    check_rows("X", len(values), areas)
    for name, column in zip(column_names(X), values.T, strict=True):
        check_finite(f"Column {name!r} of X", column)
    return values


def orthonormalise(X: np.ndarray, names: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
    """Return Q and T with X @ T = Q orthonormal, or name the columns that prevent it."""
    n, p = X.shape
    if n < p + 2:
        raise ValueError(
            f"Too few rows: {p} coefficients and two variances need at least {p + 2} rows, and "
            f"there are {n}. Use fewer covariates, and check that no numeric column is text."
        )
    lengths = np.linalg.norm(X, axis=0)
    Q, R = np.linalg.qr(X / np.where(lengths > 0, lengths, 1.0))
    _, singular_values, directions = np.linalg.svd(R)
    if (dependent := singular_values < _COLLINEAR).any():
        involved = np.flatnonzero(np.abs(directions[dependent]).max(axis=0) > 1e3 * _COLLINEAR)
        raise ValueError(
            f"The columns {listing((names[int(j)] for j in involved), most=20)} are collinear (or "
            f"all zero), so their coefficients are not identified. Drop {dependent.sum()}."
        )
    return Q, solve_triangular(R, np.eye(p)) / lengths[:, None]


def independent(X: np.ndarray, y: np.ndarray) -> bool:
    """Whether a Design can be made of these. A proper prior on beta does not need one."""
    try:
        _check_varies(y)
        _least_squares(X, y, *orthonormalise(X, range(X.shape[1])))
    except ValueError:
        return False
    return True


def standardise(X: np.ndarray, y: np.ndarray | None, rows: Rows, names: Sequence[Any]) -> Design:
    """Without y the residual is zero, which is all that the reference prior needs."""
    n, p = X.shape
    if rows.rank == 0:
        raise ValueError("Every row lies on an island, so there is no spatial effect. Check W.")
    X = rows.root_weights[:, None] * X
    Q, T = orthonormalise(X, names)
    least_squares, residual, scale = np.zeros(p), np.zeros(n), 1.0
    if y is not None:
        _check_varies(y)
        least_squares, residual = _least_squares(X, rows.root_weights * y, Q, T)
        scale = float(np.linalg.norm(residual) / np.sqrt(n - p))
        residual = residual / scale

    projected = rows.null_part(np.column_stack([Q, residual]))
    null_part, null_residual = projected[:, :-1], projected[:, -1]
    left, shares, rotation = np.linalg.svd(null_part, full_matrices=len(null_part) < p)
    reached = int((shares > _NULL_SHARE).sum())
    null_rows = np.zeros((reached, p + 1))
    np.fill_diagonal(null_rows, shares[:reached])
    null_rows[:, p] = left[:, :reached].T @ null_residual
    rest = float(np.linalg.norm(null_residual - left[:, :reached] @ null_rows[:, p]))
    return Design(
        rows=rows,
        basis=Q @ rotation.T,
        residual=residual,
        scale=scale,
        least_squares=least_squares,
        beta_per_theta=scale * T @ rotation.T,
        null_rows=null_rows,
        unreached=rows.null_dimension - reached,
        unreached_norm=rest if rest > _NULL_SHARE * np.sqrt(n) else 0.0,
    )


def _check_varies(y: np.ndarray) -> None:
    if np.ptp(y) <= _ROUNDING * np.abs(y).max():
        raise ValueError(
            f"The response is constant ({y[0]:g} in every row), so there is nothing to model. "
            "Check that it is the right column."
        )


def _least_squares(
    X: np.ndarray, y: np.ndarray, Q: np.ndarray, T: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    coefficients = T @ (Q.T @ y)
    # One refinement, because the residual can be many orders of magnitude below y.
    residual = y - X @ coefficients
    correction = Q.T @ residual
    coefficients, residual = coefficients + T @ correction, residual - Q @ correction
    if np.linalg.norm(residual) <= _ROUNDING * np.linalg.norm(np.abs(X) @ np.abs(coefficients)):
        raise ValueError(
            "The covariates reproduce the response to machine precision, so no variance is left "
            "to estimate. Check that the response is not among them."
        )
    return coefficients, residual
