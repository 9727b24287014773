"""Random walks of order 1 and 2, whose covariance is the scaled pseudo-inverse of D'D.

D takes differences of that order, so a walk is orthogonal to the polynomials of lower degree.
"""

from functools import lru_cache

import numpy as np
import scipy.sparse as sp
from scipy.linalg import matmul_toeplitz

ORDERS = {"rw1": 1, "rw2": 2}


def differences(periods: int, order: int) -> sp.csr_array:
    stencil = np.diff(np.eye(order + 1), order, axis=0)[0]
    shape = periods - order, periods
    return sp.csr_array(sp.diags_array(stencil, offsets=range(order + 1), shape=shape))


def polynomials(periods: int, order: int) -> np.ndarray:
    """Orthonormal columns that span the null space of D."""
    return np.linalg.qr(np.vander(np.linspace(-1, 1, periods), order, increasing=True))[0]


def scaling_factor(periods: int, order: int) -> float:
    """The geometric mean of the diagonal of (D'D)+.

    That matrix is P G P, where P removes the polynomials and G, a function of the lag, is any
    generalised covariance of the walk.
    """
    lag, null = np.arange(float(periods)), polynomials(periods, order)
    spread = matmul_toeplitz(-lag / 2 if order == 1 else (lag**3 - lag) / 12, null)
    variances = ((null @ (null.T @ spread) - 2 * spread) * null).sum(axis=1)
    return float(np.exp(np.log(variances).mean()))


def log_pseudo_determinant(periods: int, order: int) -> float:
    """Of the scaled D'D."""
    plain = np.log(periods if order == 1 else periods**2 * (periods**2 - 1.0) / 12)
    return float(plain + (periods - order) * np.log(scaling_factor(periods, order)))


def walk_root(periods: int, order: int) -> np.ndarray:
    """Orthogonal columns, smoothest first, that turn standard normals into a scaled walk."""
    _, lengths, directions = np.linalg.svd(differences(periods, order).toarray(), False)
    signs = np.sign(directions[:, 0])
    return (directions.T * signs / lengths)[:, ::-1] / np.sqrt(scaling_factor(periods, order))


@lru_cache(256)
def wavelets(length: int, order: int) -> sp.csr_array:
    """Orthonormal columns that span the complement of the polynomials, with few entries a row.

    Two halves that have their own wavelets leave their polynomials. Less those of the whole, these
    are the next wavelets (Haar's for order 1).
    """
    if length <= order:
        return sp.csr_array((length, 0))
    halves = length // 2, length - length // 2
    pieces = sp.block_diag([sp.coo_array(polynomials(half, order)) for half in halves]).toarray()
    rotation = np.linalg.qr(pieces.T @ polynomials(length, order), mode="complete")[0]
    finer = sp.block_diag([wavelets(half, order) for half in halves])
    return sp.hstack([finer, sp.csr_array(pieces @ rotation[:, order:])], format="csr")
