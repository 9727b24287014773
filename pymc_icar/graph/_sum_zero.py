"""The precision tau H + diag(mass), restricted to the fields that sum to zero on each component."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from pymc_icar.graph._cholesky import Cholesky, best_cholesky, workers_for
from pymc_icar.graph._kernels import subtract_by_component
from pymc_icar.graph._selected import inverse_diagonal, selected_inverse
from pymc_icar.graph._spectrum import NEARLY_DISCONNECTED

if TYPE_CHECKING:
    from pymc_icar.graph._laplacian import Laplacian


class SumZeroPrecision:
    """Factors at any tau, for any number of threads. Orderings are found once and kept.

    The matrix that is factored has each component's anchor tied to zero by one more edge, so it
    is well conditioned for every tau and any mass, zero included. A correction of rank two a
    component then removes that edge and imposes the constraint.
    """

    def __init__(self, laplacian: Laplacian, mass: np.ndarray, columns: int = 1) -> None:
        self.laplacian, self.mass, self._columns = laplacian, mass, columns
        n, degree = laplacian.n, laplacian.matrix.diagonal()
        self.workers = workers_for(n, laplacian.matrix.nnz, columns)
        self._cholesky = best_cholesky(n)
        self._tie = np.where(degree > 0, degree, 1.0)[laplacian.anchors]
        ties = sp.csc_array((self._tie, (laplacian.anchors,) * 2), shape=(n, n))
        self._upper = sp.triu(laplacian.matrix + ties, format="csc")
        self._upper.sort_indices()
        self._idle: list[SumZeroFactor] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.laplacian, self.mass, self._columns)

    @contextmanager
    def at(self, tau: float, with_mass: bool = True) -> Iterator[SumZeroFactor]:
        try:
            factor = self._idle.pop()
        except IndexError:
            factor = None
        # A gradient asks again for the factor that the density just used.
        if factor is None or factor.key != (tau, with_mass):
            cholesky = self._cholesky(self._upper) if factor is None else factor.cholesky
            values, mass = tau * self._upper.data, with_mass * self.mass
            values[self._upper.indptr[1:] - 1] += mass
            pivots = cholesky.factor(values)
            factor = SumZeroFactor(self.laplacian, cholesky, pivots, tau * self._tie, mass)
            factor.key = tau, with_mass
        yield factor
        self._idle.append(factor)


class SumZeroFactor:
    """Its covariance is the inverse on the fields that sum to zero: H+ for tau = 1 and no mass."""

    def __init__(
        self,
        laplacian: Laplacian,
        cholesky: Cholesky,
        pivots: np.ndarray,
        tie: np.ndarray,
        mass: np.ndarray,
    ) -> None:
        if not (pivots > 0).all():
            raise ValueError(NEARLY_DISCONNECTED)
        self._laplacian, self.cholesky = laplacian, cholesky
        self.key: tuple[float, bool] | None = None
        sources = np.zeros((laplacian.n, 2))
        sources[:, 0], sources[laplacian.anchors, 1] = 1.0, 1.0
        self._directions = cholesky.solve(sources)
        total, mixed = (laplacian.membership @ self._directions).T
        # The anchor's variance less 1 / tie, in a form that subtracts nothing.
        excess = -(laplacian.membership @ (mass * self._directions[:, 1])) / tie
        determinant = total * excess - mixed**2
        self._mixing = np.array([[excess, -mixed], [-mixed, total]]).T / determinant[:, None, None]
        self.log_det = float(
            np.log(pivots).sum() + np.log(-tie * determinant / laplacian.sizes).sum()
        )

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """The covariance times a matrix with a row for each area."""
        laplacian, solution = self._laplacian, self.cholesky.solve(columns)
        seen = np.stack([laplacian.membership @ solution, solution[laplacian.anchors]], axis=1)
        subtract_by_component(solution, laplacian.labels, self._directions, self._mixing @ seen)
        solution[laplacian.islands] = 0.0
        return solution

    def variances(self) -> np.ndarray:
        """The covariance's diagonal. It ends the use of this factor."""
        self.key = None
        directions, mixing = self._directions, self._mixing[self._laplacian.labels]
        variances = inverse_diagonal(self.cholesky.triangle())
        variances -= np.einsum("ni,nij,nj->n", directions, mixing, directions)
        variances[self._laplacian.islands] = 0.0
        return np.maximum(variances, 0.0)

    def edge_covariances(self) -> np.ndarray:
        """The covariance between the two ends of each edge. It ends the use of this factor."""
        self.key = None
        first, second, _ = self._laplacian.edges
        directions, mixing = self._directions, self._mixing[self._laplacian.labels[first]]
        tied = selected_inverse(self.cholesky.triangle())[first, second]
        return tied - np.einsum("ni,nij,nj->n", directions[first], mixing, directions[second])
