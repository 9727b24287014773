"""The marginal posterior of psi: its density, and where its mass lies."""

import numpy as np

from pymc_icar.engines._base import Engine, LogPrior, Terms
from pymc_icar.engines._design import Design
from pymc_icar.engines._table import Table
from pymc_icar.inference._grid import NEGLIGIBLE
from pymc_icar.inference._priors import check_identified


def check_proper(design: Design) -> None:
    if design.unreached and design.unreached_norm == 0:
        raise ValueError(
            "The residuals sum to exactly zero on every component of the graph, as after "
            "centring, and the formula has no term for those levels. That implies sigma2 = 0 and "
            "an improper posterior. Add an intercept, and a factor for the components if there "
            "are several, or use the uncentred response."
        )


class Posterior:
    """Data and prior, with a coarse scan of the whole range of psi so that no mode is missed."""

    def __init__(self, engine: Engine, prior: LogPrior) -> None:
        self.engine, self.prior, self.table = engine, prior, Table(engine)
        self.dof = engine.n - engine.p
        self.scan = engine.terms(self.table.edges)
        check_identified(self.scan)

    def log_density(self, psi: np.ndarray, terms: Terms) -> np.ndarray:
        """With beta and sigma2 integrated out, up to a constant."""
        return self.prior(psi, terms) - 0.5 * (
            terms.log_det + terms.log_det_gram + self.dof * np.log(terms.sum_of_squares)
        )

    def best_scanned(self) -> float:
        return float(self.table.edges[np.argmax(self.log_density(self.table.edges, self.scan))])

    def support(self) -> tuple[float, float]:
        """The range of psi outside which the density is negligible."""
        edges = self.table.edges
        heights = self.log_density(edges, self.scan)
        # A parabola rises at most an eighth of its second difference above its nearest sample.
        hidden = np.pad(np.maximum(-np.diff(heights, 2), 0) / 2, 1)
        first, last = np.flatnonzero(heights + hidden > heights.max() - NEGLIGIBLE)[[0, -1]]
        if max(heights[0], heights[-1]) > heights.max() - NEGLIGIBLE / 2:
            raise ValueError(
                "The posterior of tau does not fall off within the range that can be computed "
                f"({np.exp(edges[0]):.0e} to {np.exp(edges[-1]):.0e}). Check the scale of the "
                "graph's weights, and that the response has noise."
            )
        return float(edges[max(first - 1, 0)]), float(edges[min(last + 1, len(edges) - 1)])
