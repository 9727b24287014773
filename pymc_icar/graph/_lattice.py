"""The known spectrum of a full rook lattice, whose eigenvectors are those of a cosine transform."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy import fft

from pymc_icar._memory import require_floats
from pymc_icar.graph._edges import lattice_adjacency


class LatticeSpectrum:
    """As Spectrum, in O(n log n) time and O(n) memory."""

    def __init__(self, rows: int, cols: int, weight: float) -> None:
        self._shape, self._weight = (rows, cols), weight
        down, across = (4 * np.sin(np.pi * np.arange(m) / (2 * m)) ** 2 for m in self._shape)
        self.values = weight * (down[:, None] + across).ravel()[1:]
        self.values.flags.writeable = False

    def adjacency_values(self) -> np.ndarray:
        """The eigenvalues of the weights themselves, in rising order."""
        down, across = (2 * np.cos(np.pi * np.arange(1, m + 1) / (m + 1)) for m in self._shape)
        return self._weight * np.sort((down[:, None] + across).ravel())

    def _grid(self, modes: np.ndarray) -> np.ndarray:
        """With a zero for the constant mode."""
        return np.insert(modes, 0, 0.0, axis=-1).reshape(*modes.shape[:-1], *self._shape)

    def to_modes(self, fields: np.ndarray) -> np.ndarray:
        grids = fields.reshape(*fields.shape[:-1], *self._shape)
        return fft.dctn(grids, axes=(-2, -1), norm="ortho").reshape(fields.shape)[..., 1:]

    def to_areas(self, modes: np.ndarray) -> np.ndarray:
        grids = fft.idctn(self._grid(modes), axes=(-2, -1), norm="ortho", overwrite_x=True)
        return grids.reshape(*modes.shape[:-1], -1)

    def area_variances(self, variances: np.ndarray) -> np.ndarray:
        grids = self._grid(variances)
        for _ in self._shape:
            # A squared cosine is a constant plus a cosine of twice the frequency.
            m = grids.shape[-1]
            phase = np.exp(-1j * np.pi * np.arange(m) / m)
            phase[0] = 0.0
            grids = (grids.sum(axis=-1, keepdims=True) + fft.fft(grids * phase).real).mT / m
        return grids.reshape(*variances.shape[:-1], -1)

    @cached_property
    def vectors(self) -> np.ndarray:
        n = len(self.values) + 1
        require_floats(3 * n * n, f"The eigenvectors of {n:,} cells", 'Use engine="sparse".')
        return self.to_areas(np.eye(n - 1)).T


def lattice_spectrum(adjacency: sp.csr_array) -> LatticeSpectrum | None:
    """Recognise equal weights on a rook lattice numbered row by row, however it was given."""
    n, corner = adjacency.shape[0], adjacency.indices[: adjacency.indptr[1]]
    if len(corner) not in (1, 2) or np.ptp(adjacency.data) > 0:
        return None
    cols = int(corner.max())
    rows, weight = n // cols, float(adjacency.data[0])
    if rows * cols != n or adjacency.nnz != 2 * (2 * n - rows - cols):
        return None
    if (adjacency != weight * lattice_adjacency(rows, cols, "rook")).nnz:
        return None
    return LatticeSpectrum(rows, cols, weight)
