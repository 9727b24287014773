"""The random variable behind MarginalICAR when a flat beta, or sigma2 too, is integrated out.

With G = X' Omega^-1 X, S the generalised least-squares sum of squares, and v = n - p,

    -2 log p(y | sigma2, tau) = log |Omega| + log |G| + v log(2 pi sigma2) + S / sigma2
    -2 log p(y | tau)         = log |Omega| + log |G| + v log(pi S) - 2 log Gamma(v / 2)

the second under the prior 1 / sigma2. Both are tabulated in tau, for the data as they are when the
density is built.
"""

import traceback
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import _support_point
from scipy.special import gammaln

from pymc_icar._covariates import check_rows
from pymc_icar.distributions._base import Tensor, evaluated, log_density, standard
from pymc_icar.distributions._callback import Callback
from pymc_icar.distributions._guards import current_response, unchanged_guard
from pymc_icar.distributions._layout import Layout
from pymc_icar.distributions._marginal_rv import MarginalRV, draw_map, expected_in_variances
from pymc_icar.distributions._precision import widen
from pymc_icar.distributions._series import interpolate
from pymc_icar.engines._table import Table, to_series
from pymc_icar.gaussian._exact import draw_given_psi
from pymc_icar.gaussian._posterior import check_proper


class IntegratedRV(MarginalRV):
    extended_signature = "[rng],[size],(n,p),(),()->[rng],(m)"
    roles: tuple[str, ...] = ("X", "sigma2", "tau")

    @classmethod
    def draw(cls, fixed: Layout, rng: Any, batch: tuple[Any, ...], *params: Tensor) -> Any:
        """From the posterior predictive distribution, which alone is proper."""
        given, p = cls.named(params), len(fixed.columns)
        rng, normals = standard(pm.Normal, rng, (*batch, p))
        rng, chi_square = pm.ChiSquared.dist(fixed.rows.n - p, size=batch, rng=rng).owner.outputs
        last = [given.tau, chi_square if given.sigma2 is None else given.sigma2]
        packed = pt.concatenate([normals, *(pt.full(batch, x)[..., None] for x in last)], axis=-1)
        posterior = _Posterior(fixed, given.sigma2 is None)
        drawn = Callback(posterior.beta_and_sigma2, p + 1)(packed)
        return draw_map(
            fixed, rng, batch, given._replace(beta=drawn[..., :p], sigma2=drawn[..., p])
        )

    def expected_logp(self, value: Tensor, *params: Tensor) -> Tensor:
        given = self.named([widen(each) for each in params])
        curves = _Curves(self.fixed, given.X, value)
        # One a map, or the derivatives in a shared tau would be summed over the maps.
        tau = given.tau + pt.zeros_like(value[..., 0])
        return expected_in_variances(curves.dof, lambda t: curves.at(t)[0], given.sigma2, tau)


class ScaleFreeRV(IntegratedRV):
    extended_signature = "[rng],[size],(n,p),()->[rng],(m)"
    roles = ("X", "tau")


def draw_integrated(
    table: Table, tau: np.ndarray, normals: np.ndarray, last: np.ndarray, draws_sigma2: bool
) -> tuple[np.ndarray, np.ndarray]:
    """beta and sigma2 given the data and each tau. `last` is a chi-square, or else sigma2."""
    design = table.engine.design
    psi = np.minimum(np.log(tau), table.edges[-1])
    if psi.min() < table.edges[0]:
        raise ValueError(
            f"tau reaches {tau.min():.0e}, where the data say nothing about it: the posterior is "
            "improper, or nearly so. Give tau a prior that falls off at both ends, such as "
            "ReferencePrior."
        )
    last = last if draws_sigma2 else last / design.scale**2
    theta, variance = draw_given_psi(table, psi, normals, last, draws_sigma2)
    return design.beta(theta), design.scale**2 * variance


@dataclass(frozen=True, eq=False)
class _Posterior:
    layout: Layout
    draws_sigma2: bool

    def beta_and_sigma2(self, packed: np.ndarray) -> np.ndarray:
        """From standard normals, tau, and a chi-square or sigma2, on the last axis."""
        # A random variable is not told what it is drawn for.
        callers = (frame.f_code.co_name for frame, _ in traceback.walk_stack(None))
        if "sample_posterior_predictive" not in callers:
            raise NotImplementedError(
                "Cannot draw from MarginalICAR without beta: the flat prior that it integrates "
                "over is improper. Give beta= and sigma2=, with proper priors."
            )
        if self.layout.fixed_data is None:
            raise NotImplementedError(
                "PyMC cannot tell which data the beta of this MarginalICAR was fitted to: X or "
                "observed is a pm.Data, or was replaced. Use pmi.sample_posterior_predictive, or "
                "give beta= and sigma2=."
            )
        tables = self.layout.tables(*self.layout.fixed_data)
        by_map = packed.reshape(-1, len(tables), packed.shape[-1]).swapaxes(0, 1)
        drawn = [
            np.column_stack(
                draw_integrated(table, x[:, -2], x[:, :-2], x[:, -1], self.draws_sigma2)
            )
            for table, x in zip(tables, by_map, strict=True)
        ]
        return np.stack(drawn, axis=1).reshape(*packed.shape[:-1], -1)


def _series(table: Table) -> np.ndarray:
    """log |Omega| + log |G| and log S in the user's units, by panel, function and degree."""
    design = table.engine.design
    psi = table.nodes(np.arange(len(table.slots))).T
    statistics = table.statistics(psi.ravel())
    gram_units = -2 * np.linalg.slogdet(design.beta_per_theta / design.scale)[1]
    log_det = statistics.log_det + statistics.log_det_gram - np.log(design.rows.weights).sum()
    values = [log_det + gram_units, np.log(design.scale**2 * statistics.sum_of_squares)]
    return to_series(np.stack(values, axis=-1).reshape(*psi.shape, 2)).transpose(1, 2, 0)


def _slopes_below(table: Table) -> Sequence[float]:
    """Of those two in -log tau, below the table."""
    design = table.engine.design
    return design.rows.rank - design.shrinking[:-1].sum(), -1.0 * design.shrinking[-1]


class _Curves:
    def __init__(self, layout: Layout, X: Tensor, value: Tensor) -> None:
        y = current_response(value, layout.rows.n)
        if y is None:
            raise ValueError(
                "Without beta, MarginalICAR is a density of fixed data alone. Give observed=, or "
                "give beta= and sigma2=."
            )
        check_rows("The value", y.shape[-1], layout.rows.n)
        data = layout.with_response(evaluated(X), axis=0), y
        if layout.fixed_data is not None and not all(map(np.array_equal, data, layout.fixed_data)):
            # As after pm.observe, whose copy of the model shares this layout.
            layout.fixed_data = None
        tables = layout.tables(*data)
        self.designs = [table.engine.design for table in tables]
        self.dof = layout.rows.n - tables[0].engine.p
        self._edges = tables[0].edges
        series = np.array([_series(table) for table in tables])
        self._series = series.reshape(*y.shape[:-1], *series.shape[1:])
        self._slopes = np.reshape([_slopes_below(table) for table in tables], (*y.shape[:-1], 2))

    def at(self, tau: Tensor) -> tuple[Tensor, Tensor]:
        psi = pt.log(tau)
        values = interpolate(self._edges, self._series, psi)
        values += self._slopes * pt.maximum(self._edges[0] - psi, 0)[..., None]
        return values[..., 0], values[..., 1]


@log_density(IntegratedRV)
def _logp(op: IntegratedRV, value: Tensor, *params: Tensor) -> Tensor:
    given = op.named(params)
    curves = _Curves(op.fixed, given.X, value)
    log_det, log_squares = curves.at(given.tau)
    if (sigma2 := given.sigma2) is None:
        for design in curves.designs:
            check_proper(design)
        rest = curves.dof * (np.log(np.pi) + log_squares) - 2 * gammaln(curves.dof / 2)
    else:
        rest = curves.dof * pt.log(2 * np.pi * sigma2) + pt.exp(log_squares) / sigma2
    logp = -(log_det + rest) / 2
    for place, data in {"X": given.X, "observed": value}.items():
        consequence = "this density was tabulated. Compile it again, as a new pm.sample does."
        if (guard := unchanged_guard(place, data, consequence)) is not None:
            logp += guard
    positive = [each > 0 for each in (sigma2, given.tau) if each is not None]
    return check_parameters(logp, *positive, msg="sigma2 > 0, tau > 0")


@_support_point.register(IntegratedRV)
def _offset(op: IntegratedRV, rv: Tensor, *inputs: Any) -> Tensor:
    return (pt.zeros_like(rv) + op.fixed.offset).astype(rv.dtype)
