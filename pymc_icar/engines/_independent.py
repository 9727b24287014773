"""The engine of a regression without a spatial effect, in which nothing depends on psi."""

from collections.abc import Iterator

import numpy as np

from pymc_icar.engines._base import SCAN_STEP, Conditional, Moments, Terms
from pymc_icar.engines._design import Design


class IndependentEngine:
    name = "none"
    bounds = (-40.0, 40.0)

    def __init__(self, design: Design) -> None:
        self.design = design
        self.n, self.p = design.basis.shape
        self._areas = design.rows.laplacian.n

    def scan(self) -> tuple[np.ndarray, Terms]:
        psi = np.arange(*self.bounds, SCAN_STEP)
        return psi, self.terms(psi)

    def cover(self, low: float, high: float) -> None:
        """Nothing to prepare."""

    def moments(self, psi: np.ndarray) -> Moments:
        levels, grams = self.design.range_part(), np.zeros((len(psi), 3, self.p + 1, self.p + 1))
        grams[:, 0] = levels.T * self.design.rows.mass @ levels
        return Moments(0 * psi, np.zeros(len(psi), bool), self.spatial_share_sums(psi), grams)

    def terms(self, psi: np.ndarray) -> Terms:
        root = np.diag(np.r_[np.ones(self.p), np.sqrt(self.n - self.p)])
        return Terms(0 * psi, 0 * psi, np.repeat(root[None], len(psi), axis=0))

    def spatial_share_sums(self, psi: np.ndarray) -> np.ndarray:
        return np.zeros((len(psi), 2))

    def conditionals(self, psi: np.ndarray, variances: bool = True) -> Iterator[Conditional]:
        nothing = Conditional(np.zeros((self._areas, self.p + 1)), np.zeros(self._areas))
        return iter([nothing] * len(psi))

    def draw_effects(
        self, psi: np.ndarray, theta: np.ndarray, variance: np.ndarray, rng: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        yield np.arange(len(psi)), np.zeros(self._areas)
