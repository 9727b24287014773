"""The eigenvalues of a matrix of weights, whose extremes bound a proper CAR's rho."""

from __future__ import annotations

from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from pymc_icar._memory import require_floats
from pymc_icar._parallel import ordered_map
from pymc_icar._pickling import HoldsSparse, without
from pymc_icar.graph._spectrum import (
    SPARSE_REMEDY,
    is_small_or_dense,
    require_decomposition,
    run_dense,
    run_sparse,
)

if TYPE_CHECKING:
    from pymc_icar.graph._pencil import Pencil

_ROUGH = 1e-4


class Adjacency(HoldsSparse):
    """Symmetric weights W, with their eigenvalues if a formula gives them."""

    def __init__(self, weights: sp.csr_array, values: np.ndarray | None = None) -> None:
        self.weights, self.n, self.known_values = weights, weights.shape[0], values

    @property
    def decomposes_quickly(self) -> bool:
        return is_small_or_dense(self.n, self.weights.nnz)

    def require_values(self) -> None:
        if self.known_values is None:
            require_floats(3 * self.n**2, f"The eigenvalues of {self.n:,} areas", SPARSE_REMEDY)

    @cached_property
    def _values(self) -> np.ndarray:
        self.require_values()
        return np.linalg.eigvalsh(self.weights.toarray())

    def values(self) -> np.ndarray:
        """In rising order."""
        if self.known_values is not None:
            return self.known_values
        return run_dense(lambda: self._values, self.n)

    @cached_property
    def _vectors(self) -> np.ndarray:
        require_decomposition(np.array([self.n]))
        return np.linalg.eigh(self.weights.toarray())[1]

    def vectors(self) -> np.ndarray:
        return run_dense(lambda: self._vectors, self.n)

    @cached_property
    def pencil(self) -> Pencil:
        # Imported late: a small map needs no compiled code.
        from pymc_icar.graph._pencil import Pencil

        return Pencil(self.weights)

    @cached_property
    def _extremes(self) -> tuple[float, float]:
        if self.known_values is not None or self.decomposes_quickly:
            least, greatest = self.values()[[0, -1]]
        else:
            extreme = partial(_extreme_eigenvalue, self.pencil)
            least, greatest = ordered_map(extreme, (-1, 1), self.pencil.workers)
        return float(least), float(greatest)

    def extremes(self) -> tuple[float, float]:
        """The least and the greatest eigenvalue, to machine precision."""
        return run_sparse(lambda: self._extremes, self.n)

    def __getstate__(self) -> dict[str, object]:
        return without(super().__getstate__(), "_vectors", "pencil")


def _extreme_eigenvalue(pencil: Pencil, sign: int) -> float:
    """Lanczos for a rough value, then on the inverse at a shift that a factor proves is beyond."""
    from scipy.sparse.linalg import LinearOperator, eigsh

    weights, start = pencil.weights, np.random.default_rng(0).standard_normal(pencil.n)
    which = "LA" if sign > 0 else "SA"
    (rough,), vector = eigsh(weights, 1, which=which, v0=start, tol=10 * _ROUGH)
    margin = _ROUGH
    while True:
        try:
            factor = pencil.at(1 / (rough * (1 + margin)))
            break
        except np.linalg.LinAlgError:
            margin *= 4
    inverse = LinearOperator(weights.shape, lambda x: factor.solve(x.reshape(-1, 1)), dtype=float)
    start = vector[:, 0] + start / np.linalg.norm(start)
    vector = eigsh(inverse, 1, which="LA", v0=start, tol=1e-12, ncv=12)[1][:, 0]
    return np.sum(vector * (weights @ vector)) / np.sum(vector * vector)
