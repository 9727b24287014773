"""Whether a matrix of covariates can identify its coefficients, and a basis of its span."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import null_space, solve_triangular
from scipy.optimize import linprog

from pymc_icar._checks import check_finite
from pymc_icar._messages import listing

_COLLINEAR = 1e-12


def column_names(X: Any) -> list[Any]:
    return list(X.columns) if hasattr(X, "columns") else list(range(np.shape(X)[-1]))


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


def _separating_direction(basis: np.ndarray, side: np.ndarray) -> np.ndarray | None:
    """Coefficients of the basis that move some rows their way, and no row any other way."""
    pinned = basis[side == 0]
    free = np.eye(basis.shape[1])
    if len(pinned):
        free = null_space(np.linalg.qr(pinned, mode="r"), rcond=1e-10)
    if not free.shape[1]:
        return None
    gains = np.unique((side[:, None] * basis)[side != 0] @ free, axis=0)
    best = linprog(-gains.sum(axis=0), A_ub=-gains, b_ub=np.zeros(len(gains)), bounds=(-1, 1))
    return free @ best.x if best.success and -best.fun > 1e-5 else None


class Separation(NamedTuple):
    columns: list[Any]
    """The names of those that take part."""
    rows: np.ndarray
    """Whether they predict each perfectly."""


def find_separation(X: np.ndarray, side: np.ndarray, names: Sequence[Any]) -> Separation | None:
    """A direction of the coefficients along which the likelihood has no maximum, if there is one.

    `side` is the way, 1 or -1, in which a row's linear predictor can run off without lowering its
    likelihood, or 0 if there is none.
    """
    # Rounding error in a column with a large mean would hide that two rows are tied.
    intercept = np.ptp(X, axis=0) == 0
    origin = X[0] * ~intercept * intercept.any()
    shifted = X - origin
    transform = np.sqrt(len(X)) * orthonormalise(shifted, names)[1]
    basis = shifted @ transform
    if (direction := _separating_direction(basis, side)) is None:
        return None
    beta = transform @ direction
    # The origin would magnify what is only rounding error.
    beta[np.abs(beta) * np.linalg.norm(shifted, axis=0) < 1e-9] = 0.0
    beta[intercept] -= origin @ beta / X[0, intercept]
    shares = np.abs(beta) * np.linalg.norm(X, axis=0)
    columns = [names[int(j)] for j in np.flatnonzero(shares > 1e-6 * shares.max())]
    return Separation(columns, np.abs(basis @ direction) > 1e-6)
