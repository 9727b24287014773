"""Keep SciPy's classes out of pickles: their private state changes between its releases."""

from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp


def without(state: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: value for name, value in state.items() if name not in names}


class SparseParts(NamedTuple):
    """A matrix by compressed rows."""

    data: np.ndarray
    indices: np.ndarray
    indptr: np.ndarray
    shape: tuple[int, int]

    @classmethod
    def of(cls, matrix: sp.csr_array) -> Self:
        return cls(matrix.data, matrix.indices, matrix.indptr, matrix.shape)

    def matrix(self) -> sp.csr_array:
        matrix = sp.csr_array((self.data, self.indices, self.indptr), self.shape)
        # Compiled code trusts the indices, and these come from a file.
        matrix.check_format()
        return matrix


class HoldsSparse:
    """Pickles the attributes that are sparse matrices as their parts."""

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: SparseParts.of(value) if isinstance(value, sp.csr_array) else value
            for name, value in vars(self).items()
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            vars(self)[name] = value.matrix() if isinstance(value, SparseParts) else value
