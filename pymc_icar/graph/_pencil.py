"""Sparse factors of I - rho W, for many values of rho."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp

from pymc_icar.graph._cholesky import Cholesky, best_cholesky, workers_for


class Pencil:
    """For any number of threads. The entries of `pattern` are kept in the factor, as zeros."""

    def __init__(self, weights: sp.csr_array, pattern: sp.csr_array | None = None) -> None:
        self.weights, self._pattern, self.n = weights, pattern, weights.shape[0]
        entries = weights + sp.eye_array(self.n)
        self._upper = sp.triu(entries if pattern is None else entries + pattern, format="csc")
        self._upper.sort_indices()
        self._values = np.asarray(weights[self._upper.tocoo().coords]).ravel()
        self._cholesky = best_cholesky(self.n)
        self.workers = workers_for(self.n, 2 * self._upper.nnz)
        self._idle: list[Cholesky] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.weights, self._pattern)

    @contextmanager
    def at(self, rho: float) -> Iterator[tuple[Cholesky, np.ndarray]]:
        """The factor and its pivots, which are all positive if rho is in its range."""
        try:
            cholesky = self._idle.pop()
        except IndexError:
            cholesky = self._cholesky(self._upper)
        values = -rho * self._values
        values[self._upper.indptr[1:] - 1] = 1.0
        yield cholesky, cholesky.factor(values)
        self._idle.append(cholesky)
