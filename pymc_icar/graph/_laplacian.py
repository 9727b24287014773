"""The linear algebra of one graph, shared by every ArealGraph with the same weights."""

from __future__ import annotations

import hashlib
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from pymc_icar._memory import chunks
from pymc_icar._progress import track
from pymc_icar.graph._spectrum import Spectrum, decompose

_LIVE: WeakValueDictionary[bytes, Laplacian] = WeakValueDictionary()


def shared_laplacian(adjacency: sp.csr_array) -> Laplacian:
    """The Laplacian of a checked adjacency matrix; equal matrices share one spectrum."""
    digest = hashlib.blake2b(adjacency.indptr.astype(np.int64).tobytes())
    digest.update(adjacency.indices.astype(np.int64).tobytes())
    digest.update(adjacency.data.tobytes())
    key = digest.digest()
    return _LIVE.get(key) or _LIVE.setdefault(key, Laplacian(adjacency))


class Laplacian:
    """H = diag(degree) - adjacency. Nothing but `spectrum` forms a dense matrix."""

    def __init__(self, adjacency: sp.csr_array) -> None:
        self.adjacency = adjacency
        self.n: int = adjacency.shape[0]
        self.n_components, self.labels = connected_components(adjacency, directed=False)
        self.sizes = np.bincount(self.labels)
        self.rank: int = self.n - self.n_components
        self._spectrum: Spectrum | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        # Factorisations are large or cannot be pickled; workers need neither.
        return shared_laplacian, (self.adjacency,)

    @cached_property
    def matrix(self) -> sp.csr_array:
        return sp.csr_array(sp.diags_array(self.adjacency.sum(axis=1)) - self.adjacency)

    @cached_property
    def edges(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Both ends and the weight of each edge, listed once."""
        upper = sp.triu(self.adjacency, format="coo")
        return upper.row, upper.col, upper.data

    @cached_property
    def null_basis(self) -> sp.csr_array:
        """One orthonormal row a component, constant on it."""
        heights = 1 / np.sqrt(self.sizes[self.labels])
        return sp.csr_array((heights, (self.labels, np.arange(self.n))))

    @cached_property
    def anchors(self) -> np.ndarray:
        """The first area of each component: the one that its constraint determines."""
        return np.unique(self.labels, return_index=True)[1]

    @cached_property
    def free(self) -> np.ndarray:
        return np.delete(np.arange(self.n), self.anchors)

    def spectrum(self, progressbar: bool = True) -> Spectrum:
        if self._spectrum is None:
            self._spectrum = decompose(self.matrix, self.labels, progressbar)
        return self._spectrum

    @cached_property
    def _grounded_factor(self) -> SuperLU:
        """H without its anchors is positive definite."""
        return splu(
            self.matrix[self.free][:, self.free].tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )

    @cached_property
    def log_pseudo_determinant(self) -> float:
        """By the matrix-tree theorem: a component's size times any principal minor."""
        pivots = self._grounded_factor.U.diagonal()
        return float(np.log(pivots).sum() + np.log(self.sizes).sum())

    def _centre(self, columns: np.ndarray) -> np.ndarray:
        return columns - self.null_basis.T @ (self.null_basis @ columns)

    def pseudo_solve(self, columns: np.ndarray) -> np.ndarray:
        """H+ @ columns."""
        solution = np.zeros(columns.shape)
        solution[self.free] = self._grounded_factor.solve(self._centre(columns)[self.free])
        return self._centre(solution)

    def field_from_edge_noise(self, noise: np.ndarray) -> np.ndarray:
        """Turn standard normals, one an edge on the last axis, into N(0, H+) fields.

        With B the weighted incidence matrix, B'z has covariance H, and H+ H H+ = H+.
        """
        first, second, weights = self.edges
        root, edge = np.sqrt(weights), np.arange(len(weights))
        incidence = sp.csr_array(
            (np.r_[root, -root], (np.r_[first, second], np.r_[edge, edge])),
            shape=(self.n, len(weights)),
        )
        fields = self.pseudo_solve(incidence @ noise.reshape(-1, len(weights)).T)
        return fields.T.reshape(*noise.shape[:-1], self.n)

    @cached_property
    def scaling_factors(self) -> np.ndarray:
        """The geometric mean of diag(H+) on each component; 1 on an island."""
        variances = np.ones(self.n)
        linked = np.flatnonzero(self.sizes[self.labels] > 1)
        for part in track(chunks(len(linked), self.n), "Scaling the graph"):
            diagonal = linked[part], np.arange(part.stop - part.start)
            units = np.zeros((self.n, part.stop - part.start))
            units[diagonal] = 1.0
            variances[linked[part]] = self.pseudo_solve(units)[diagonal]
        return np.exp(np.bincount(self.labels, np.log(variances)) / self.sizes)
