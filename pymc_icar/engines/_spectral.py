"""The ICAR engine in the eigenbasis of H, where Omega is diagonal."""

from collections.abc import Callable, Iterator

import numpy as np

from pymc_icar._memory import chunks, require_floats
from pymc_icar._progress import track
from pymc_icar.engines._base import SCAN_STEP, Conditional, Moments, Statistics, bounds_beyond
from pymc_icar.engines._design import Design
from pymc_icar.engines._icar import ICAREngine
from pymc_icar.engines._rows import Rows
from pymc_icar.graph._lattice import LatticeSpectrum
from pymc_icar.graph._spectrum import SPARSE_REMEDY, Spectrum, require_decomposition, run_dense

_CACHE_FLOATS = 2**17


def require_spectrum(rows: Rows) -> None:
    n = rows.laplacian.n
    if not rows.plain:
        require_floats(9 * n * n, f"The spectrum of {n:,} areas with these rows", SPARSE_REMEDY)
    elif not rows.laplacian.has_spectrum:
        require_decomposition(rows.laplacian.sizes)


def _seen_through(rows: Rows) -> Spectrum:
    """Fields that diagonalise both H and the rows' information on the effect.

    The first `rows.rank` have information 1. The rest vanish wherever there are rows.
    """
    n = rows.laplacian.n
    require_spectrum(rows)
    spectrum = rows.laplacian.spectrum()
    fields = spectrum.vectors / np.sqrt(spectrum.values)
    seen = np.sqrt(rows.mass)[:, None] * fields
    _, lengths, rotation = run_dense(lambda: np.linalg.svd(seen, False), n)
    lengths[rows.rank :] = 1.0
    return Spectrum(lengths**-2, fields @ rotation.T / lengths)


class SpectralEngine(ICAREngine):
    """Rotates the data once; each value of psi then costs O(n p^2)."""

    name = "spectral"

    def __init__(self, design: Design) -> None:
        rows = design.rows
        self.design = design
        self.n, self.p = design.basis.shape
        self._own = None if rows.plain else _seen_through(rows)
        self._precisions = self._spectrum.values[: rows.rank]
        self.bounds = bounds_beyond(self._precisions.max(), self._precisions.min())
        self._rotated = self._rotate(design.columns)

    @property
    def knees(self) -> tuple[float, float]:
        return -float(np.log(self._precisions.max())), -float(np.log(self._precisions.min()))

    def _rotate(self, columns: np.ndarray) -> np.ndarray:
        """A row for each weighted column."""
        rows = self.design.rows
        rotated = self._spectrum.to_modes(rows.range_part(columns).T * rows.mass)
        rotated[:, rows.rank :] = 0.0
        return rotated

    @property
    def _spectrum(self) -> Spectrum | LatticeSpectrum:
        # Fetched anew, so that a pickle does not hold the graph's eigenvectors.
        return self._own or self.design.rows.laplacian.spectrum()

    def scan(self, thorough: bool = False) -> tuple[np.ndarray, Statistics]:
        psi = np.arange(*self.bounds, SCAN_STEP)
        return psi, self.statistics(psi)

    def cover(self, low: float, high: float) -> None:
        """Nothing to prepare."""

    def moments(self, psi: np.ndarray) -> Moments:
        tau, size = np.exp(psi)[:, None], self.p + 1
        of_noise = psi < -np.log(self._precisions).mean()
        first, second = np.triu_indices(size)
        log_det, traces = np.zeros(len(psi)), np.zeros((len(psi), 2))
        packed = np.zeros((3, len(psi), len(first)))
        parts = chunks(len(self._precisions), 4 * len(psi) + len(first), _CACHE_FLOATS)
        for part in track(parts, "Summing over the spectrum"):
            ratio = tau * self._precisions[part]
            share = 1 / (1 + ratio)
            weights = ratio * share
            share[of_noise] = weights[of_noise]
            log_det -= np.log(weights).sum(axis=1)
            traces += np.column_stack([share.sum(axis=1), np.vecdot(share, share)])
            products = (self._rotated[first, part] * self._rotated[second, part]).T
            for sums in packed:
                sums += weights @ products
                weights *= share
        grams = np.empty((len(psi), 3, size, size))
        grams[..., first, second] = grams[..., second, first] = packed.swapaxes(0, 1)
        return Moments(log_det, of_noise, traces, grams)

    def _mode_variances(self, psi: np.ndarray) -> np.ndarray:
        """Given the data, over the noise variance."""
        values = self._spectrum.values
        return 1 / (
            (np.arange(len(values)) < self.design.rows.rank) + np.exp(psi)[:, None] * values
        )

    def conditionals(self, psi: np.ndarray, variances: bool = True) -> Iterator[Conditional]:
        for part in chunks(len(psi), self._rotated.size):
            modes = self._mode_variances(psi[part])
            smoothed = self._spectrum.to_areas(modes[:, None, :] * self._rotated)
            spread = self._spectrum.area_variances(modes) if variances else modes[:, :0]
            yield from map(Conditional, smoothed.mT, spread)

    def draw_effects(
        self, psi: np.ndarray, theta: np.ndarray, variance: np.ndarray, rng: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        basis, residual = self._rotated[:-1], self._rotated[-1]
        return self._draw(psi, lambda part: residual - theta[part] @ basis, variance, rng)

    def draw_effects_given(
        self, psi: np.ndarray, residuals: np.ndarray, variance: np.ndarray, rng: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return self._draw(psi, lambda part: self._rotate(residuals[part].T), variance, rng)

    def _draw(
        self,
        psi: np.ndarray,
        rotated_residuals: Callable[[slice], np.ndarray],
        variance: np.ndarray,
        rng: np.random.Generator,
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for part in chunks(len(psi), self._rotated.shape[1]):
            modes = self._mode_variances(psi[part])
            mean = modes * rotated_residuals(part)
            deviation = np.sqrt(variance[part, None] * modes) * rng.standard_normal(modes.shape)
            yield np.arange(part.start, part.stop), self._spectrum.to_areas(mean + deviation)
