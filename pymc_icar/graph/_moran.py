"""Eigenvectors of the Moran operator (I - P) A (I - P), where P projects on the covariates."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import orth
from scipy.sparse.linalg import LinearOperator, eigsh

from pymc_icar._checks import check_count
from pymc_icar._memory import require_floats
from pymc_icar._progress import progress
from pymc_icar.cholesky._analysis import analyse, upper_triangle
from pymc_icar.cholesky._factor import Factor, NotPositiveDefinite
from pymc_icar.graph._laplacian import Laplacian
from pymc_icar.graph._spectrum import run_dense, run_sparse

DENSE_BELOW_AREAS = 300
# Relative to the largest degree, which bounds the spectrum.
_ZERO = 1e-9
_REMEDY = "Ask for fewer Moran vectors."


@dataclass(frozen=True)
class MoranBasis:
    """Orthonormal columns that span the chosen eigenvectors, turned so that M' H M is diagonal."""

    vectors: np.ndarray
    roughness: np.ndarray
    """That diagonal."""
    attractive: int
    repulsive: int


def check_counts(attractive: Any, repulsive: Any) -> None:
    for name, count in (("attractive", attractive), ("repulsive", repulsive)):
        if not isinstance(count, str):
            check_count(name, count, least=0)
        elif count != "all":
            raise ValueError(f'{name} must be a whole number or "all", not {count!r}.')
    if attractive == repulsive == 0:
        raise ValueError("attractive and repulsive are both 0. Ask for at least one Moran vector.")


def moran_basis(laplacian: Laplacian, X: np.ndarray, attractive: Any, repulsive: Any) -> MoranBasis:
    """With "all" of both kinds, the whole complement of X: vectors of eigenvalue 0 as well."""
    check_counts(attractive, repulsive)
    n, lengths = laplacian.n, np.linalg.norm(X, axis=0)
    covariates = orth(X / np.where(lengths > 0, lengths, 1), rcond=1e-12)
    largest = float(laplacian.matrix.diagonal().max())
    adjacency, counts = laplacian.adjacency / largest, (attractive, repulsive)
    # From this share of the vectors on, the basis is itself of the order of n x n.
    if n < DENSE_BELOW_AREAS or "all" in counts or 6 * (max(counts) + X.shape[1]) > n:
        values, vectors = _whole_spectrum(adjacency, covariates)
        ends = [(values[::-1], vectors[:, ::-1]), (-values, vectors)]
    else:
        require_floats(n * (8 * sum(counts) + 200), f"The Moran basis of {n:,} areas", _REMEDY)
        ends = [
            _leading(sign * adjacency, covariates, count)
            for sign, count in zip((1, -1), counts, strict=True)
        ]
    parts = [
        _take(name, count, *end)
        for name, count, end in zip(("attractive", "repulsive"), counts, ends, strict=True)
    ]
    chosen = ends[0][1] if counts == ("all", "all") else np.hstack(parts)
    if not chosen.shape[1]:
        raise ValueError("The Moran operator has 0 vectors of that kind. Use fewer covariates.")
    roughness, rotation = run_dense(
        lambda: np.linalg.eigh(chosen.T @ (laplacian.matrix @ chosen)), chosen.shape[1]
    )
    if roughness[0] < 1e-12 * largest:
        raise ValueError(
            "The Moran vectors include a pattern that is constant on each of the graph's "
            f"{laplacian.n_components} component(s), so its prior is improper. Keep an intercept "
            "among the covariates. For several components add a factor for them, join them with "
            "ArealGraph(W).connect(), or ask for fewer vectors."
        )
    return MoranBasis(chosen @ rotation, roughness, parts[0].shape[1], parts[1].shape[1])


def _take(name: str, count: Any, values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    available = int((values > _ZERO).sum())
    if count != "all" and count > available:
        raise ValueError(
            f"{name}={count} asks for more than the {available} {name} vectors that the Moran "
            f"operator has for this graph and these covariates. Ask for at most {available}."
        )
    return vectors[:, : available if count == "all" else count]


def _whole_spectrum(
    adjacency: sp.csr_array, covariates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    n, p = covariates.shape
    require_floats(6 * n * n, f"The whole Moran spectrum of {n:,} areas", _REMEDY)
    operator = adjacency.toarray()
    operator -= covariates @ (covariates.T @ operator)
    # The covariates are lifted above the spectrum, away from the true zeros.
    operator += (2 * covariates - operator @ covariates) @ covariates.T
    values, vectors = run_dense(lambda: np.linalg.eigh(operator), n)
    return values[: n - p], vectors[:, : n - p]


def _leading(
    matrix: sp.csr_array, covariates: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The greatest eigenpairs of `matrix` on the complement of the covariates, greatest first.

    Lanczos runs on the inverse of shift - matrix, which spreads out the crowded end.
    """
    n = matrix.shape[0]
    if not count:
        return np.zeros(0), np.zeros((n, 0))
    # Fixed, so that a basis does not depend on any seed.
    rng = np.random.default_rng(0)
    shift, factor = run_sparse(lambda: _shifted_factor(matrix), n)
    solved = factor.solve(covariates)
    correction = np.linalg.solve(covariates.T @ solved, solved.T)
    values, vectors = np.zeros(0), np.zeros((n, 0))
    with progress("Finding Moran vectors") as advance:

        def inverse(x: np.ndarray) -> np.ndarray:
            advance()
            x = x - vectors @ (x @ vectors)
            x = factor.solve(x[:, None])[:, 0] - solved @ (correction @ x)
            return x - vectors @ (x @ vectors)

        # Lanczos can miss a copy of a repeated eigenvalue, so what is left is searched again.
        operator, wanted = LinearOperator((n, n), inverse, dtype=float), count
        while True:
            inverses, found = eigsh(operator, wanted, which="LA", v0=rng.normal(size=n), tol=1e-11)
            if len(values) and shift - 1 / inverses.max() <= values[-1] + _ZERO:
                return values, vectors
            values, vectors = np.r_[values, shift - 1 / inverses], np.hstack([vectors, found])
            best = np.argsort(-values)[:count]
            values, vectors, wanted = values[best], vectors[:, best], 1


def _shifted_factor(matrix: sp.csr_array) -> tuple[float, Factor]:
    """A number just above the spectrum, which lies within 1, and the factor of it less `matrix`."""
    n = matrix.shape[0]
    upper = upper_triangle(sp.eye_array(n) - matrix)
    start = np.random.default_rng(0).random(n)
    rough = float(eigsh(matrix, 1, which="LA", v0=start, tol=1e-4, return_eigenvectors=False)[0])
    analysis, margin = analyse(upper), 1e-3
    while True:
        upper.data[upper.indptr[1:] - 1] = shift = rough + margin
        try:
            return shift, Factor(analysis, upper.data)
        except NotPositiveDefinite:
            margin *= 4
