"""What the two ICAR engines share: all that follows from their moments."""

from abc import abstractmethod
from collections.abc import Iterator

import numpy as np

from pymc_icar.engines._base import Engine, Moments, Statistics
from pymc_icar.engines._moments import statistics_from


class ICAREngine(Engine):
    parameter = "tau"

    @property
    @abstractmethod
    def knees(self) -> tuple[float, float]:
        """log a and log b, where [a, b] holds the positive eigenvalues of A H+ A'."""

    @abstractmethod
    def moments(self, psi: np.ndarray) -> Moments: ...

    @abstractmethod
    def draw_effects_given(
        self, psi: np.ndarray, residuals: np.ndarray, variance: np.ndarray, rng: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """As draw_effects, for any mean: `residuals` has the weighted rows of each draw."""

    def parameter_at(self, psi: np.ndarray) -> np.ndarray:
        return np.exp(psi)

    def step(self, low: float, high: float) -> float:
        """Neither the density of psi nor that of sigma2 given psi can change over less."""
        return min(0.05, self.n**-0.5)

    def statistics(self, psi: np.ndarray) -> Statistics:
        return statistics_from(self.design, self.moments(psi))

    def spatial_share_sums(self, psi: np.ndarray) -> np.ndarray:
        """The traces of I - Omega^-1 and of its square, one row a psi."""
        return self.moments(psi).spatial_traces(self.design.rows.rank)
