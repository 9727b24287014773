"""Posterior draws in an engine's coordinates."""

from dataclasses import dataclass, field

import numpy as np

from pymc_icar.engines._base import Engine


@dataclass(frozen=True)
class Draws:
    """Every array has chain and draw as its first axes."""

    theta: np.ndarray
    log_variance: np.ndarray
    psi: np.ndarray
    stats: dict[str, np.ndarray] = field(default_factory=dict)
    residuals: np.ndarray | None = None
    """Weighted, by row. For an ICAR effect beside a mean that no theta of the design gives."""

    def in_user_units(self, engine: Engine) -> dict[str, np.ndarray]:
        design = engine.design
        draws = {
            "beta": design.beta(self.theta),
            "sigma2": design.scale**2 * np.exp(self.log_variance),
        }
        if engine.parameter is not None:
            draws[engine.parameter] = engine.parameter_at(self.psi)
        return draws
