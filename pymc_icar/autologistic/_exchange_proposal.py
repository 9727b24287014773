"""The exchange algorithm's proposal: a t for each mode of the posterior, fitted in training."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pymc_icar.autologistic._coupling import random_keys
from pymc_icar.autologistic._exchange_kernel import DEGREES_OF_FREEDOM, STAY, Mixture, Noise

_TARGET_ACCEPTANCE = 0.22
# The weight that is shared equally, so that a mode which training seldom saw is still proposed.
_EVEN_SHARE = 0.2
_STAYING = 0.15
_LEAST_MODE = 0.025
_LEAST_PURITY = 0.95


class Mode(NamedTuple):
    share: float
    """Of the draws."""
    mean: np.ndarray


@dataclass(frozen=True)
class Proposal:
    """Steps go a share of up to `reach` of the way to an independent draw."""

    centres: np.ndarray
    covariances: np.ndarray
    weights: np.ndarray
    reach: float

    @cached_property
    def mixture(self) -> Mixture:
        roots = np.linalg.cholesky(self.covariances)
        log_heights = np.log(self.weights) - np.linalg.slogdet(roots)[1]
        return Mixture(self.centres, roots, np.linalg.inv(roots), log_heights)

    def _memberships(self, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By component and draw: the component's share of the density, and z."""
        z = (draws - self.centres[:, None]) @ self.mixture.inverse_roots.mT
        falls = np.log(DEGREES_OF_FREEDOM + (z**2).sum(axis=-1))
        power = (DEGREES_OF_FREEDOM + z.shape[-1]) / 2
        return softmax(self.mixture.log_heights[:, None] - power * falls, axis=0), z

    def locate(self, parameters: np.ndarray, rng: np.random.Generator) -> tuple[int, np.ndarray]:
        """A component drawn given the parameters, and their z in it."""
        shares, z = self._memberships(parameters[None])
        component = int(rng.choice(len(shares), p=shares[:, 0]))
        return component, z[component, 0].copy()

    def noise(self, steps: int, rng: np.random.Generator) -> Noise:
        count, size = self.centres.shape
        components = np.where(
            rng.random(steps) < _STAYING, STAY, rng.choice(count, steps, p=self.weights)
        )
        # Some steps are short, which gets a chain out of places where the t fits badly.
        memory = 1 - self.reach * np.minimum(1, 1.5 * rng.random(steps))
        variance = (1 - memory**2) / rng.chisquare(DEGREES_OF_FREEDOM + size, steps)
        shocks = np.sqrt(variance)[:, None] * rng.standard_normal((steps, size))
        log_uniforms = -rng.exponential(size=(steps, 2))
        return Noise(components, memory, shocks, log_uniforms, random_keys(rng, steps))

    def trained(self, draws: np.ndarray, acceptance: float) -> "Proposal":
        """Towards the moments of each component's draws, as far as their number warrants."""
        shares, _ = self._memberships(draws)
        centres, covariances = self.centres.copy(), self.covariances.copy()
        for k, share in enumerate(shares):
            moves = share.sum() * min(1, 3 * acceptance)
            if moves < 1:
                continue
            trust, mean = moves / (moves + 5 * draws.shape[1]), share @ draws / share.sum()
            covariance = share * (draws - mean).T @ (draws - mean) / share.sum()
            centres[k] += trust * (mean - centres[k])
            covariances[k] += trust * (covariance - covariances[k])
        weights = (1 - _EVEN_SHARE) * shares.mean(axis=1) + _EVEN_SHARE / len(shares)
        reach = min(1.0, self.reach * np.clip(acceptance / _TARGET_ACCEPTANCE, 0.5, 2))
        return Proposal(centres, covariances, weights, reach)

    def separate_modes(self, draws: np.ndarray) -> list[Mode]:
        """Of the draws in each component that matters and overlaps no other."""
        shares, _ = self._memberships(draws)
        return [
            Mode(float(share.mean()), share @ draws / share.sum())
            for share in shares
            if share.mean() > _LEAST_MODE and share @ share > _LEAST_PURITY * share.sum()
        ]
