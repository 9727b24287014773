"""The ICAR engine in the eigenbasis of H, where Omega is diagonal."""

import numpy as np

from pymc_icar._memory import chunks
from pymc_icar.engines._base import Terms
from pymc_icar.engines._design import Design
from pymc_icar.graph._laplacian import Laplacian

# Past these, tau * eigenvalue is below 1e-26 or above 1e19 for every eigenvalue.
_MARGIN_BELOW, _MARGIN_ABOVE = 60.0, 45.0
_CACHE_FLOATS = 2**16


class SpectralEngine:
    """Rotates the data once; each value of psi then costs O(n p^2)."""

    def __init__(self, laplacian: Laplacian, design: Design, progressbar: bool = True) -> None:
        spectrum = laplacian.spectrum(progressbar)
        self.design = design
        self.n, self.p = design.basis.shape
        self.bounds = (
            -float(np.log(spectrum.values.max())) - _MARGIN_BELOW,
            -float(np.log(spectrum.values.min())) + _MARGIN_ABOVE,
        )
        self._laplacian = laplacian
        self._eigenvalues = spectrum.values
        self._rotated = np.vstack([design.basis.T, design.residual]) @ spectrum.vectors

    def _shares(self, psi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The share of each mode's variance that is noise (Omega^-1), and that is spatial."""
        ratio = np.exp(psi)[:, None] * self._eigenvalues
        spatial = 1 / (1 + ratio)
        return ratio * spatial, spatial

    def terms(self, psi: np.ndarray) -> Terms:
        parts = chunks(len(psi), self._rotated.size, _CACHE_FLOATS)
        pieces = [self._terms(psi[part]) for part in parts]
        return Terms(*(np.concatenate(field) for field in zip(*pieces, strict=True)))

    def _terms(self, psi: np.ndarray) -> Terms:
        noise, spatial = self._shares(psi)
        reached = len(self.design.null_rows)
        # QR with the heavy null rows first stays accurate as tau -> 0; normal equations do not.
        weighted = np.zeros((len(psi), self.p + 1, reached + len(self._eigenvalues) + 1))
        weighted[:, :, :reached] = self.design.null_rows.T
        np.multiply(self._rotated, np.sqrt(noise)[:, None, :], out=weighted[:, :, reached:-1])
        weighted[:, -1, -1] = self.design.unreached_norm
        root = np.linalg.qr(weighted.mT, mode="r")
        root *= np.copysign(1.0, np.diagonal(root, axis1=1, axis2=2))[:, :, None]
        orthonormal = np.linalg.inv(root[:, :-1, :-1]).mT @ weighted[:, :-1, :-1]
        reference = self._reference(
            orthonormal[:, :, :reached], orthonormal[:, :, reached:], noise, spatial
        )
        return Terms(-np.log(noise).sum(axis=1), reference, root)

    def _reference(
        self, null: np.ndarray, modes: np.ndarray, noise: np.ndarray, spatial: np.ndarray
    ) -> np.ndarray:
        """V = |P D P|^2, with P the projector off the weighted design and D the centred shares.

        [null, modes] holds the design's orthonormal basis in its rows. The null space is
        summed separately, since its terms would cancel as tau -> 0.
        """
        # The two shares add to 1 and so give the same V; the smaller has the more digits.
        use_noise = noise.mean(axis=1) < 0.5
        share = np.where(use_noise[:, None], noise, spatial)
        leverage = np.einsum("kjn,kjn->kn", modes, modes)
        # P's null block is tiny and I - U U' gives it only absolutely; P = P @ P mends that.
        block = np.eye(null.shape[2]) - null.mT @ null
        block = block @ block + null.mT @ (modes @ modes.mT) @ null
        null_trace = np.trace(block, axis1=1, axis2=2) + self.design.unreached
        mean = (((1 - leverage) * share).sum(axis=1) + use_noise * null_trace) / (self.n - self.p)
        centred, null_centred = share - mean[:, None], use_noise - mean
        projected = (modes * centred[:, None, :]) @ modes.mT
        return (
            ((1 - 2 * leverage) * centred**2).sum(axis=1)
            + (projected**2).sum(axis=(1, 2))
            + 2 * null_centred * np.trace(null.mT @ projected @ null, axis1=1, axis2=2)
            + null_centred**2 * ((block**2).sum(axis=(1, 2)) + self.design.unreached)
        )

    def spatial_share_sums(self, psi: float) -> tuple[float, float]:
        _, spatial = self._shares(np.array([psi]))
        return float(spatial.sum()), float((spatial**2).sum())

    @property
    def _vectors(self) -> np.ndarray:
        return self._laplacian.spectrum().vectors

    def effect_moments(
        self, psi: np.ndarray, theta: np.ndarray, spread: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        _, spatial = self._shares(psi)
        basis, residual = self._rotated[:-1], self._rotated[-1]
        mean = (spatial * (residual - theta @ basis)) @ self._vectors.T
        from_theta = (spatial[:, None, :] * (spread.mT @ basis)).reshape(-1, spatial.shape[1])
        variance = ((from_theta @ self._vectors.T).reshape(len(psi), self.p, -1) ** 2).sum(axis=1)
        for areas in chunks(self.n, self.n):
            variance[:, areas] += spatial @ (self._vectors[areas] ** 2).T
        return mean, variance

    def draw_effects(
        self, psi: np.ndarray, theta: np.ndarray, variance: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        _, spatial = self._shares(psi)
        mean = spatial * (self._rotated[-1] - theta @ self._rotated[:-1])
        deviation = np.sqrt(variance[:, None] * spatial) * rng.standard_normal(spatial.shape)
        return (mean + deviation) @ self._vectors.T
