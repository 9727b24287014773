"""Independent draws from the Gaussian Moran model, y = X beta + M delta + noise.

The coefficients integrate out, which leaves a density of log tau_s and the log of the noise's
precision. It is drawn from by rejection under a step function, so that no mode is missed.
"""

from typing import NamedTuple

import numpy as np

from pymc_icar._memory import chunks
from pymc_icar._progress import track
from pymc_icar.gaussian._gamma import GammaPrior

_NEGLIGIBLE = 25.0
# Above a cell's highest corner: the cells are too small for the density to bulge further.
_HEADROOM = 0.25


class MoranDraws(NamedTuple):
    """A row a draw."""

    tau_s: np.ndarray
    sigma2: np.ndarray
    beta: np.ndarray
    delta: np.ndarray


class GaussianMoran:
    """Rows come multiplied by their root weights, and M has prior precision tau_s roughness."""

    def __init__(
        self,
        y: np.ndarray,
        X: np.ndarray,
        M: np.ndarray,
        roughness: np.ndarray,
        beta_precision: np.ndarray,
        prior: GammaPrior,
    ) -> None:
        self.n, self.prior, self._beta_precision = len(y), prior, beta_precision
        # About least squares, so that a large mean costs no digits.
        self._centre = np.linalg.lstsq(X, y)[0]
        columns = np.column_stack([X, y - X @ self._centre])
        left, self._reach, right = np.linalg.svd(
            M / np.sqrt(roughness), full_matrices=len(M) < len(roughness)
        )
        self._to_delta = right / np.sqrt(roughness)
        self._along = left.T @ columns
        rest = columns - left @ self._along
        self._rest = rest.T @ rest
        self._outer = np.einsum("qi,qj->qij", self._along, self._along).reshape(len(left.T), -1)

    def _given(self, log_tau: np.ndarray, log_noise: np.ndarray) -> tuple[np.ndarray, ...]:
        """The log density, and the root precision and whitened mean of beta about its centre."""
        noise, p = np.exp(log_noise), len(self._centre)
        kept = 1 / (1 + np.exp(log_noise - log_tau)[:, None] * self._reach**2)
        gram = noise[:, None, None] * (self._rest + (kept @ self._outer).reshape(-1, p + 1, p + 1))
        precision = gram[:, :p, :p] + self._beta_precision
        lower = np.linalg.cholesky(precision + 1e-14 * precision * np.eye(p))
        pull = gram[:, :p, p:] - (self._beta_precision @ self._centre)[:, None]
        mean = np.linalg.solve(lower, pull)[..., 0]
        height = (self.n * log_noise + np.log(kept).sum(1) - gram[:, p, p] + (mean**2).sum(1)) / 2
        height -= np.log(np.diagonal(lower, axis1=1, axis2=2)).sum(axis=1)
        for (shape, rate), x in ((self.prior.spatial, log_tau), (self.prior.noise, log_noise)):
            height += shape * x - rate * np.exp(x)
        return height, lower, mean

    def _parts(self, count: int) -> list[slice]:
        return chunks(count, 4 * (len(self._to_delta) + self._rest.size))

    def _heights(self, points: np.ndarray) -> np.ndarray:
        flat = points.reshape(-1, 2)
        parts = track(self._parts(len(flat)), "Mapping the posterior")
        heights = [self._given(*flat[part].T)[0] for part in parts]
        return np.concatenate(heights).reshape(points.shape[:-1])

    def _envelope(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The lower corners of cells that hold all the mass, their size, and a bound on each."""
        priors = np.array([self.prior.spatial, self.prior.noise])
        shapes = priors[:, 0] + [len(self._reach) / 2, self.n / 2]
        # Given the coefficients each precision is gamma, which bounds it and its sharpness.
        high = np.log((shapes + 10 * np.sqrt(shapes) + 30) / priors[:, 1])
        squares = (
            self._rest[-1, -1]
            + (self._along[:, -1] ** 2).sum()
            + self.n * (self._centre @ self._centre)
        )
        low = -np.log(priors[:, 1] + squares) - [40, 25]
        finest, size = 0.4 / np.sqrt(shapes + 4), np.full(2, 0.5)
        axes = [np.arange(a, b, 0.5) for a, b in zip(low, high, strict=True)]
        cells = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
        square = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
        while True:
            tops = self._heights(cells[:, None] + size * square).max(axis=1)
            bulge = (shapes * size**2).sum() / 4
            alive = tops + bulge > tops.max() - _NEGLIGIBLE
            cells, tops = cells[alive], tops[alive]
            if (size <= finest).all():
                return cells, size, tops + _HEADROOM
            for axis in np.flatnonzero(size > finest):
                size[axis] /= 2
                cells = np.vstack([cells, cells + size * np.eye(2)[axis]])

    def draw(self, count: int, rng: np.random.Generator) -> MoranDraws:
        cells, size, bounds = self._envelope()
        weights, points = np.exp(bounds - bounds.max()), np.zeros((0, 2))
        while len(points) < count:
            picks = rng.choice(len(cells), count, p=weights / weights.sum())
            proposed = cells[picks] + size * rng.random((count, 2))
            slack = bounds[picks] - self._heights(proposed)
            if slack.min() < 0:
                # The steps were not above the density, so the draws so far are void.
                bounds, points = bounds - slack.min() + _HEADROOM, points[:0]
                continue
            points = np.vstack([points, proposed[rng.exponential(size=count) > slack]])[:count]

        tau, noise = np.exp(points.T)
        beta = rng.standard_normal((count, len(self._centre)))
        delta, seen = rng.standard_normal((count, len(self._to_delta))), len(self._reach)
        for part in track(self._parts(count), "Drawing"):
            _, lower, mean = self._given(*points[part].T)
            beta[part] = np.linalg.solve(lower.mT, (mean + beta[part])[..., None])[..., 0]
            precision = np.tile(tau[part, None], len(self._to_delta))
            precision[:, :seen] += noise[part, None] * self._reach**2
            residual = self._along[:, -1] - beta[part] @ self._along[:, :-1].T
            turned = delta[part] / np.sqrt(precision)
            turned[:, :seen] += noise[part, None] * self._reach * residual / precision[:, :seen]
            delta[part] = turned @ self._to_delta
        return MoranDraws(tau, 1 / noise, beta + self._centre, delta)
