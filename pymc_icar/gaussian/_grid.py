"""A smooth density of psi on an even grid, where the trapezoid rule converges geometrically."""

from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from scipy.interpolate import BSpline, make_interp_spline

from pymc_icar._memory import chunks
from pymc_icar._pickling import without
from pymc_icar.engines._base import LogPrior
from pymc_icar.engines._table import Table

NEGLIGIBLE = 25.0
"""A log density this far below the peak is left out."""
_DEEP_VALLEY = 1.5


class GridDensity:
    def __init__(self, nodes: np.ndarray, log_density: np.ndarray) -> None:
        peak = log_density.max()
        first, last = np.flatnonzero(log_density > peak - NEGLIGIBLE)[[0, -1]]
        self.nodes, self.log_density = nodes[first : last + 1], log_density[first : last + 1]
        self.step = float(nodes[1] - nodes[0])
        heights = np.exp(self.log_density - peak)
        self.weights = heights / heights.sum()
        self.log_normaliser = float(peak + np.log(heights.sum() * self.step))

    @cached_property
    def _pdf(self) -> BSpline:
        return make_interp_spline(self.nodes, self.weights / self.step, k=7)

    @cached_property
    def _cdf(self) -> BSpline:
        return self._pdf.antiderivative()

    def __getstate__(self) -> dict[str, Any]:
        """A spline that one SciPy pickled may not open under another."""
        return without(vars(self), "_pdf", "_cdf")

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Old pickles have the splines."""
        vars(self).update(without(state, "_pdf", "_cdf"))

    @classmethod
    def of(cls, log_density: LogPrior, table: Table, low: float, high: float, step: float) -> Self:
        nodes = np.arange(low + step / 2, high, step)
        parts = [nodes[part] for part in chunks(len(nodes), table.series.shape[2])]
        return cls(
            nodes, np.concatenate([log_density(psi, table.statistics(psi)) for psi in parts])
        )

    def coarse_rule(self) -> tuple[np.ndarray, np.ndarray]:
        """Few nodes and their weights, for the means of costly functions that vary slowly."""
        mean = self.weights @ self.nodes
        sd = np.sqrt(self.weights @ (self.nodes - mean) ** 2)
        if sd < 0.3 and np.ptp(self.nodes) < 30 * sd:
            # Gauss's rule for this density, whose error falls as sd to twice the count.
            count, standard = int(np.ceil(np.log(1e-9) / np.log(sd**2))), (self.nodes - mean) / sd
            powers = np.sqrt(self.weights)[:, None] * hermevander(standard, count - 1)
            basis = np.linalg.qr(powers)[0]
            nodes, vectors = np.linalg.eigh(basis.T @ (standard[:, None] * basis))
            return mean + sd * nodes, vectors[0] ** 2
        curvature = np.abs(np.diff(self.log_density, 2))[self.weights[1:-1] > 1e-8].max()
        stride = max(1, int(min(0.25 / self.step, 0.7 / np.sqrt(curvature))))
        nodes, weights = self.nodes[::stride], self.weights[::stride]
        kept = weights > 1e-10 * weights.sum()
        return nodes[kept], weights[kept] / weights[kept].sum()

    def fine_rule(self, widest: float, settles: bool) -> tuple[np.ndarray, np.ndarray]:
        """Close nodes. For a function that `settles` as exp(-|psi|), each far tail is one node."""
        sd = np.sqrt(self.weights @ (self.nodes - self.weights @ self.nodes) ** 2)
        stride = max(1, int(min(widest, 0.3 * sd) / self.step))
        nodes, weights = self.nodes[::stride], self.weights[::stride]
        settled = np.abs(nodes[np.argmax(weights)]) + (8 if settles else np.inf)
        inner = (np.abs(nodes) <= settled) & (weights > 1e-8 * weights.sum())
        rule = list(zip(nodes[inner], weights[inner], strict=True))
        for side in (-1, 1):
            if (tail := side * nodes > settled).any():
                mean = np.average(np.exp(-side * nodes[tail]), weights=weights[tail])
                rule.append((-side * np.log(mean), weights[tail].sum()))
        nodes, weights = np.array(sorted(rule)).T
        return nodes, weights / weights.sum()

    def modes(self) -> list[tuple[float, float]]:
        """The position and mass of each peak that a deep valley parts from the next."""
        from scipy.signal import find_peaks

        padded = np.pad(self.log_density, 1, constant_values=-np.inf)
        peaks = find_peaks(padded, prominence=_DEEP_VALLEY)[0] - 1
        valleys = [a + np.argmin(self.log_density[a:b]) for a, b in pairwise(peaks)]
        masses = np.add.reduceat(self.weights, [0, *valleys])
        return list(zip(self.nodes[peaks].tolist(), masses.tolist(), strict=True))

    def quantile(self, probability: np.ndarray) -> np.ndarray:
        cumulative = np.maximum.accumulate(self._cdf(self.nodes))
        target = probability * cumulative[-1]
        psi = np.interp(target, cumulative, self.nodes)
        for _ in range(3):
            newton = (self._cdf(psi) - target) / np.maximum(self._pdf(psi), 1e-300)
            psi = np.clip(psi - np.clip(newton, -self.step, self.step), *self.nodes[[0, -1]])
        return psi
