"""The engine of a regression without a spatial effect, in which nothing depends on psi."""

from collections.abc import Iterator

import numpy as np

from pymc_icar.engines._base import SCAN_STEP, Conditional, Statistics
from pymc_icar.engines._design import Design


class IndependentEngine:
    name = "none"
    parameter: str | None = None
    bounds = (-40.0, 40.0)

    def __init__(self, design: Design) -> None:
        self.design = design
        self.n, self.p = design.basis.shape
        self._areas = design.rows.laplacian.n

    def parameter_at(self, psi: np.ndarray) -> np.ndarray:
        return psi

    def step(self, low: float, high: float) -> float:
        return 0.05

    def scan(self, thorough: bool = False) -> tuple[np.ndarray, Statistics]:
        psi = np.arange(*self.bounds, SCAN_STEP)
        return psi, self.statistics(psi)

    def cover(self, low: float, high: float) -> None:
        """Nothing to prepare."""

    def statistics(self, psi: np.ndarray) -> Statistics:
        root = np.diag(np.r_[np.ones(self.p), np.sqrt(self.n - self.p)])
        return Statistics(0 * psi, 0 * psi, np.repeat(root[None], len(psi), axis=0))

    def conditionals(self, psi: np.ndarray, variances: bool = True) -> Iterator[Conditional]:
        nothing = Conditional(np.zeros((self._areas, self.p + 1)), np.zeros(self._areas))
        return iter([nothing] * len(psi))

    def draw_effects(
        self, psi: np.ndarray, theta: np.ndarray, variance: np.ndarray, rng: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        yield np.arange(len(psi)), np.zeros(self._areas)
