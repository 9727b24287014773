"""Posterior draws in an engine's coordinates."""

from dataclasses import dataclass, field

import numpy as np

from pymc_icar.engines._design import Design


@dataclass(frozen=True)
class Draws:
    """Every array has chain and draw as its first axes."""

    theta: np.ndarray
    log_variance: np.ndarray
    psi: np.ndarray
    stats: dict[str, np.ndarray] = field(default_factory=dict)

    def in_user_units(self, design: Design) -> dict[str, np.ndarray]:
        return {
            "beta": design.beta(self.theta),
            "sigma2": design.scale**2 * np.exp(self.log_variance),
            "tau": np.exp(self.psi),
        }
