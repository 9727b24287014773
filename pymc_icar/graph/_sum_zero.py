"""The precision tau H + diag(mass), restricted to the fields that sum to zero on each component."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_icar.cholesky._factor import Factor, NotPositiveDefinite
from pymc_icar.graph._kernels import subtract_by_component
from pymc_icar.graph._spectrum import NEARLY_DISCONNECTED

if TYPE_CHECKING:
    from pymc_icar.graph._laplacian import Laplacian


class SumZeroPrecision:
    """Factors at any tau, for any number of threads.

    The matrix that is factored has each component's anchor tied to zero by one more edge, so it
    is well conditioned for every tau and any mass, zero included. A correction of rank two a
    component then removes that edge and imposes the constraint.
    """

    def __init__(self, laplacian: Laplacian, mass: np.ndarray, columns: int = 1) -> None:
        self.laplacian, self.mass, self._columns = laplacian, mass, columns

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.laplacian, self.mass, self._columns)

    @cached_property
    def workers(self) -> int:
        return self.laplacian.analysis.workers(self._columns)

    def at(self, tau: float, with_mass: bool = True) -> SumZeroFactor:
        return SumZeroFactor(self.laplacian, tau, with_mass * self.mass)


class SumZeroFactor:
    """Its covariance is the inverse on the fields that sum to zero: H+ for tau = 1 and no mass."""

    def __init__(self, laplacian: Laplacian, tau: float, mass: np.ndarray) -> None:
        entries, diagonal = tau * laplacian.upper.data, laplacian.upper.indptr[1:] - 1
        degree = entries[diagonal[laplacian.anchors]]
        tie = np.where(degree > 0, degree, tau)
        entries[diagonal[laplacian.anchors]] += tie
        entries[diagonal] += mass
        try:
            self._tied = Factor(laplacian.analysis, entries)
        except NotPositiveDefinite as error:
            raise ValueError(NEARLY_DISCONNECTED) from error
        self._laplacian = laplacian
        sources = np.zeros((laplacian.n, 2))
        sources[:, 0], sources[laplacian.anchors, 1] = 1.0, 1.0
        self._directions = self._tied.solve(sources)
        total, mixed = (laplacian.membership @ self._directions).T
        # The anchor's variance less 1 / tie, in a form that subtracts nothing.
        excess = -(laplacian.membership @ (mass * self._directions[:, 1])) / tie
        determinant = total * excess - mixed**2
        self._mixing = np.array([[excess, -mixed], [-mixed, total]]).T / determinant[:, None, None]
        self.log_det = self._tied.log_det + float(
            np.log(-tie * determinant / laplacian.sizes).sum()
        )

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """The covariance times a matrix with a row for each area."""
        laplacian, solution = self._laplacian, self._tied.solve(columns)
        seen = np.stack([laplacian.membership @ solution, solution[laplacian.anchors]], axis=1)
        subtract_by_component(solution, laplacian.labels, self._directions, self._mixing @ seen)
        solution[laplacian.islands] = 0.0
        return solution

    def variances(self) -> np.ndarray:
        """The covariance's diagonal."""
        directions, mixing = self._directions, self._mixing[self._laplacian.labels]
        variances = self._tied.inverse_at(self._tied.analysis.diagonal)
        variances -= np.einsum("ni,nij,nj->n", directions, mixing, directions)
        variances[self._laplacian.islands] = 0.0
        return np.maximum(variances, 0.0)

    def edge_covariances(self) -> np.ndarray:
        """The covariance between the two ends of each edge."""
        first, second, _ = self._laplacian.edges
        directions, mixing = self._directions, self._mixing[self._laplacian.labels[first]]
        tied = self._tied.inverse_at(self._tied.analysis.locate(first, second))
        return tied - np.einsum("ni,nij,nj->n", directions[first], mixing, directions[second])
