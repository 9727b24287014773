"""Priors for psi = log tau. All go with a flat prior on beta and 1 / sigma2."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_icar.engines._base import Engine, Statistics
from pymc_icar.engines._rows import Rows
from pymc_icar.engines._table import REFERENCE, Table
from pymc_icar.gaussian._grid import GridDensity

DEFAULT_A = 0.5
IMPROPER = ("independence_jeffreys", "jeffreys_rule")
"""The priors under which the posterior is improper."""
_UNIDENTIFIED = 1e-9


def reference(psi: np.ndarray, statistics: Statistics) -> np.ndarray:
    """Keefe, Ferreira & Franck (2019), Theorem 1."""
    return 0.5 * np.log(np.abs(statistics.reference))


def approximate(psi: np.ndarray, statistics: Statistics) -> np.ndarray:
    """Ferreira, Porter & Franck (2021), Eq. 16."""
    return psi - 2 * np.logaddexp(np.log(DEFAULT_A), psi)


def weight_scale(rows: Rows) -> float:
    """The log of the rows' typical weight over the edges'. psi shifts by as much."""
    return float(np.log(rows.weights).mean() - np.log(rows.laplacian.adjacency.data).mean())


def suits_approximation(rows: Rows) -> bool:
    return bool(abs(weight_scale(rows)) < np.log(10))


def pinned(psi: np.ndarray, statistics: Statistics) -> np.ndarray:
    """For a model without an effect, whose psi means nothing: narrow, so that it costs little."""
    return -50 * psi**2


def check_identified(dof: int, psi: np.ndarray, statistics: Statistics, *_: np.ndarray) -> None:
    """tau is lost if A H+ A' has a single eigenvalue xi off the design. `psi` is a whole scan."""
    # The mean of log(1 + xi / tau), from which that single xi would come back at every tau.
    # Only near tau = xi is a scan sure to be exact.
    inflation = (statistics.log_det + statistics.log_det_gram) / dof
    usable = (inflation > 0.06) & (inflation < 3.5)
    log_xi = psi[usable] + np.log(np.expm1(inflation[usable]))
    if inflation.max() < 1 / dof or (len(log_xi) > 1 and np.ptp(log_xi) < _UNIDENTIFIED):
        raise ValueError(
            "On this graph, with these covariates, a spatial effect cannot be told from noise "
            "(as when every area neighbours every other, or has a coefficient of its own), so tau "
            "is not identified. Use a sparser graph or fewer covariates."
        )


@dataclass(frozen=True, eq=False)
class ReferenceCurve:
    """The reference prior on the whole line: V as series on panels, and the known tails."""

    edges: np.ndarray
    series: np.ndarray
    density: GridDensity | None
    """None where the prior is improper: flat in psi as tau -> 0."""

    @property
    def log_normaliser(self) -> float:
        return 0.0 if self.density is None else self.density.log_normaliser

    @cached_property
    def centre(self) -> float:
        """A typical psi: the median, or where an improper prior begins its final fall."""
        if self.density is not None:
            return float(self.density.quantile(np.array(0.5)))
        height = self.series[:, 0]
        return float(self.edges[np.flatnonzero(height > height.max() / 2)[-1]])

    def tau_quantile(self, probability: np.ndarray) -> np.ndarray:
        if self.density is None:
            raise NotImplementedError(
                "Cannot draw from this ReferencePrior: it is improper, because X does not give "
                "each component of the graph a level of its own, or areas have several rows. Use "
                "ApproxReferencePrior."
            )
        return np.exp(self.density.quantile(probability))


def reference_curve(engine: Engine) -> ReferenceCurve:
    table = Table.whole(engine)
    check_identified(engine.n - engine.p, table.edges, engine.statistics(table.edges))
    density = None
    if engine.design.unreached == 0:
        density = GridDensity.of(reference, table, table.edges[0], table.edges[-1], 0.05)
    return ReferenceCurve(table.edges, table.series[:, :, REFERENCE].copy(), density)
