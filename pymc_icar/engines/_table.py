"""An engine's terms as piecewise Chebyshev series, so that later work does not grow with n.

The terms are analytic for |Im psi| < pi. On a panel of width 2 their series therefore shrink
by a factor of 6.4 a degree, and 16 nodes give about 12 digits whatever the data.
"""

import numpy as np
from numpy.polynomial import chebyshev

from pymc_icar.engines._base import Engine, Terms

PANEL_WIDTH = 2.0
NODES = 16

_POINTS = chebyshev.chebpts1(NODES)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_POINTS, NODES - 1))


def panel_nodes(starts: np.ndarray) -> np.ndarray:
    """Where to evaluate a function on the panels that begin at `starts`: a row a panel."""
    return starts[:, None] + PANEL_WIDTH * (_POINTS + 1) / 2


def to_series(values: np.ndarray) -> np.ndarray:
    """Chebyshev coefficients from values at the nodes, which lie along the first axis."""
    return np.tensordot(_TO_SERIES, values, axes=1)


class Table:
    """Panels are computed when first touched.

    `series[slots[panel]]` has a row a degree, and its columns are the log determinant, the
    squared reference prior and the flattened root. A slot of -1 is not yet computed.
    """

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        low, high = engine.bounds
        panels = int(np.ceil((high - low) / PANEL_WIDTH))
        self.edges = low + PANEL_WIDTH * np.arange(panels + 1)
        self.slots = np.full(panels, -1, dtype=np.int64)
        self.series = np.empty((0, NODES, 2 + (engine.p + 1) ** 2))

    def slot(self, panel: int) -> int:
        if self.slots[panel] < 0:
            terms = self.engine.terms(panel_nodes(self.edges[[panel]])[0])
            values = np.column_stack(
                [terms.log_det, terms.reference, terms.root.reshape(NODES, -1)]
            )
            self.series = np.concatenate([self.series, to_series(values)[None]])
            self.slots[panel] = len(self.series) - 1
        return int(self.slots[panel])

    def terms(self, psi: np.ndarray) -> Terms:
        """Interpolate at values of psi within `edges`."""
        position = (psi - self.edges[0]) / PANEL_WIDTH
        panels = np.clip(position.astype(np.int64), 0, len(self.slots) - 1)
        polynomials = chebyshev.chebvander(2 * (position - panels) - 1, NODES - 1)
        values = np.empty((len(psi), self.series.shape[2]))
        for panel in np.unique(panels):
            slot, inside = self.slot(panel), panels == panel
            values[inside] = polynomials[inside] @ self.series[slot]
        size = self.engine.p + 1
        return Terms(values[:, 0], values[:, 1], values[:, 2:].reshape(-1, size, size))
