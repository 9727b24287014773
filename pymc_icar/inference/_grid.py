"""A smooth density of psi on an even grid, where the trapezoid rule converges geometrically."""

from typing import Self

import numpy as np
from scipy.interpolate import CubicSpline

from pymc_icar._memory import chunks
from pymc_icar.engines._base import LogPrior
from pymc_icar.engines._table import Table

NEGLIGIBLE = 30.0
"""A log density this far below the peak is left out."""


class GridDensity:
    def __init__(self, nodes: np.ndarray, log_density: np.ndarray) -> None:
        peak = log_density.max()
        first, last = np.flatnonzero(log_density > peak - NEGLIGIBLE)[[0, -1]]
        self.nodes, self.log_density = nodes[first : last + 1], log_density[first : last + 1]
        self.step = float(nodes[1] - nodes[0])
        heights = np.exp(self.log_density - peak)
        self.weights = heights / heights.sum()
        self.log_normaliser = float(peak + np.log(heights.sum() * self.step))
        self._pdf = CubicSpline(self.nodes, self.weights / self.step)
        self._cdf = self._pdf.antiderivative()

    @classmethod
    def of(cls, log_density: LogPrior, table: Table, low: float, high: float, step: float) -> Self:
        nodes = np.arange(low + step / 2, high, step)
        parts = [nodes[part] for part in chunks(len(nodes), table.series.shape[2])]
        return cls(nodes, np.concatenate([log_density(psi, table.terms(psi)) for psi in parts]))

    def quantile(self, probability: np.ndarray) -> np.ndarray:
        cumulative = np.maximum.accumulate(self._cdf(self.nodes))
        target = probability * cumulative[-1]
        psi = np.interp(target, cumulative, self.nodes)
        for _ in range(3):
            newton = (self._cdf(psi) - target) / np.maximum(self._pdf(psi), 1e-300)
            psi = np.clip(psi - np.clip(newton, -self.step, self.step), *self.nodes[[0, -1]])
        return psi
