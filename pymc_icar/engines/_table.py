"""An engine's statistics as piecewise Chebyshev series, so that later work does not grow with n.

The statistics are analytic for |Im psi| < pi. On a panel of width 2 their series therefore shrink
by a factor of 6.4 a degree, and 16 nodes give about 12 digits whatever the data.
"""

from collections.abc import Callable
from typing import Self

import numpy as np
from numpy.polynomial import chebyshev

from pymc_icar._memory import chunks
from pymc_icar.engines._base import Engine, Statistics
from pymc_icar.engines._series import chebyshev_rule

PANEL_WIDTH = 2.0
NODES = 16
LOG_DET, REFERENCE, ROOT = 0, 1, slice(2, None)
"""The columns of a table: the fields of Statistics, with the root flattened."""

Adjustment = Callable[[np.ndarray, Statistics], Statistics]

_POINTS, _TO_SERIES = chebyshev_rule(NODES)


def to_series(values: np.ndarray) -> np.ndarray:
    """Chebyshev coefficients from values at the nodes, which lie along the first axis."""
    return np.tensordot(_TO_SERIES, values, axes=1)


def panel_nodes(starts: np.ndarray, width: float) -> np.ndarray:
    """Where to evaluate a function on the panels that start here: a row a panel."""
    return starts[:, None] + width * (_POINTS + 1) / 2


class Table:
    """Panels are computed when first touched.

    `series[slots[panel]]` has a row a degree. A slot of -1 is not yet computed.
    """

    adjust: Adjustment | None = None
    """What a prior adds to the engine's statistics before they are tabulated."""

    def __init__(
        self,
        engine: Engine,
        focus: tuple[float, float] | None = None,
        adjust: Adjustment | None = None,
    ) -> None:
        """Whole panels fill `focus`, so that work within it asks the engine for nothing outside."""
        self.engine, self.width, self.adjust = engine, PANEL_WIDTH, adjust
        low, high = engine.bounds
        start = low
        if focus is not None:
            engine.cover(*focus)
            start, length = focus[0], focus[1] - focus[0]
            self.width = length / np.ceil(length / PANEL_WIDTH)
        first, last = np.floor((low - start) / self.width), np.ceil((high - start) / self.width)
        self.edges = start + self.width * np.arange(first, last + 1)
        self.slots = np.full(len(self.edges) - 1, -1, dtype=np.int64)
        self.series = np.empty((0, NODES, 2 + (engine.p + 1) ** 2))

    @classmethod
    def whole(cls, engine: Engine) -> Self:
        """With every panel computed, so that `series` is in the panels' order."""
        table = cls(engine)
        engine.cover(*engine.bounds)
        table.fill(np.arange(len(table.slots)))
        return table

    def nodes(self, panels: np.ndarray) -> np.ndarray:
        return panel_nodes(self.edges[panels], self.width)

    def fill(self, panels: np.ndarray) -> None:
        missing = panels[self.slots[panels] < 0]
        for part in chunks(len(missing), 8 * NODES * self.series.shape[2]):
            psi = self.nodes(missing[part]).T.ravel()
            statistics = self.engine.statistics(psi)
            statistics = statistics if self.adjust is None else self.adjust(psi, statistics)
            flat = (
                statistics.log_det,
                statistics.reference,
                statistics.root.reshape(len(statistics.root), -1),
            )
            series = to_series(np.column_stack(flat).reshape(NODES, len(missing[part]), -1))
            self.slots[missing[part]] = len(self.series) + np.arange(series.shape[1])
            self.series = np.ascontiguousarray(np.concatenate([self.series, series.swapaxes(0, 1)]))

    def statistics(self, psi: np.ndarray) -> Statistics:
        """Interpolate at values of psi within `edges`."""
        position = (psi - self.edges[0]) / self.width
        panels = np.clip(position.astype(np.int64), 0, len(self.slots) - 1)
        polynomials = chebyshev.chebvander(2 * (position - panels) - 1, NODES - 1)
        values = np.empty((len(psi), self.series.shape[2]))
        self.fill(touched := np.unique(panels))
        for panel in touched:
            inside = panels == panel
            values[inside] = polynomials[inside] @ self.series[self.slots[panel]]
        size = self.engine.p + 1
        return Statistics(
            values[:, LOG_DET], values[:, REFERENCE], values[:, ROOT].reshape(-1, size, size)
        )
