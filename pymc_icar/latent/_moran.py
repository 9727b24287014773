"""The prior of the Moran vectors' coefficients, as a mixture of normals with one free precision.

With heterogeneity a coefficient has variance 1 / (tau_s roughness) + 1 / tau_h. Either term can
explain the data alone, which gives a posterior with two arms that chains seldom cross. So the
sampler sees only x, a typical coefficient's log precision. The logit of the first term's share
is integrated out by the trapezoid rule, and drawn afterwards. The Jacobian of that change is 1.
Without heterogeneity x is log tau_s, and the mixture has one part.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit, logsumexp

# Far below any x that a count can ask for.
_LEAST_X = -25.0
_DRAWS_A_GRID = 20


class Mixture(NamedTuple):
    """Part k has the log density, in x and the q coefficients d,

    (power + q / 2) x + constants[k] - exp(x) (rates[k] + precisions[k] @ d^2 / 2).
    """

    power: float
    constants: np.ndarray
    rates: np.ndarray
    precisions: np.ndarray


@dataclass(frozen=True)
class MoranPrior:
    roughness: np.ndarray
    gammas: np.ndarray
    """A row with the shape and rate of tau_s, and with heterogeneity another for tau_h."""

    @cached_property
    def _relative(self) -> np.ndarray:
        return self.roughness / np.exp(np.log(self.roughness).mean())

    def _parts(self, shift: float) -> tuple[Mixture, np.ndarray]:
        """On a grid moved by `shift` steps; also each part's log precisions, less x."""
        shapes, rates = self.gammas.T
        logs, precisions = np.zeros((1, 1)), np.array([self.roughness])
        if len(shapes) == 2:
            typical = np.log(self.roughness).mean()
            # The gammas' tails bound the share. The step is below the integrand's least width.
            below, above = np.log((shapes + 10 * np.sqrt(shapes) + 30) / rates) - _LEAST_X
            step = 1 / np.sqrt(4 + shapes.sum() + len(self.roughness) / 8)
            logit = np.arange(-max(below + typical, 1), max(above, 1), step) + shift * step
            logs = -np.column_stack([log_expit(logit) + typical, log_expit(-logit)])
            precisions = 1 / (expit(logit)[:, None] / self._relative + expit(-logit)[:, None])
        constants = logs @ shapes + np.log(precisions).sum(axis=1) / 2
        return Mixture(float(shapes.sum()), constants, np.exp(logs) @ rates, precisions), logs

    @cached_property
    def mixture(self) -> Mixture:
        return self._parts(0.0)[0]

    def log_density(self, x: float) -> float:
        """Of x alone, up to a constant."""
        power, constants, rates, precisions = self.mixture
        weights = constants - np.log(precisions).sum(axis=1) / 2
        return power * x + float(logsumexp(weights - np.exp(x) * rates))

    def variances(self, x: float) -> np.ndarray:
        """Given x; with heterogeneity only roughly, at equal shares."""
        return np.exp(-x) * (
            1 / self.roughness if len(self.gammas) == 1 else (1 / self._relative + 1) / 2
        )

    def draw_precisions(
        self, x: np.ndarray, coefficients: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """tau_s and any tau_h, given x and the coefficients, with a row a draw."""
        logs = np.empty((len(x), len(self.gammas)))
        for start in range(0, len(x), _DRAWS_A_GRID):
            own = slice(start, start + _DRAWS_A_GRID)
            # A random grid makes the share continuous.
            (_, constants, rates, precisions), parts = self._parts(rng.random())
            pulls = np.exp(x[own, None]) * (rates + coefficients[own] ** 2 @ precisions.T / 2)
            logs[own] = parts[np.argmax(constants - pulls + rng.gumbel(size=pulls.shape), axis=1)]
        return np.exp(x[:, None] + logs)
