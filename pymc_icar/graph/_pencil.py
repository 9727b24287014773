"""Sparse factors of I - rho W, for many values of rho."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from pymc_icar.cholesky._analysis import Analysis, analyse, upper_triangle
from pymc_icar.cholesky._factor import Factor


class Pencil:
    """For any number of threads. The entries of `pattern` are kept in the factor, as zeros."""

    def __init__(self, weights: sp.csr_array, pattern: sp.csr_array | None = None) -> None:
        self.weights, self._pattern, self.n = weights, pattern, weights.shape[0]
        entries = weights + sp.eye_array(self.n)
        self._upper = upper_triangle(entries if pattern is None else entries + pattern)
        self._values = np.asarray(weights[self._upper.tocoo().coords]).ravel()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.weights, self._pattern)

    @cached_property
    def analysis(self) -> Analysis:
        return analyse(self._upper)

    @cached_property
    def workers(self) -> int:
        return self.analysis.workers()

    def at(self, rho: float) -> Factor:
        """Raises NotPositiveDefinite unless rho is in its range."""
        entries = -rho * self._values
        entries[self._upper.indptr[1:] - 1] = 1.0
        return Factor(self.analysis, entries)
