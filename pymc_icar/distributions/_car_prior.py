"""Objective priors for the rho of a proper CAR."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous, _support_point
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.distributions.transforms import Interval, _default_transform

from pymc_icar._checks import check_choice
from pymc_icar.distributions._base import (
    FixedDataRV,
    Tensor,
    as_float,
    check_tables,
    fixed_graph,
    log_density,
    standard,
)
from pymc_icar.distributions._callback import Callback
from pymc_icar.distributions._car import CARMap, at_rho, tabulate
from pymc_icar.distributions._layout import fixed_covariates
from pymc_icar.engines._car_block import RhoRange
from pymc_icar.gaussian._car_priors import CARPrior, improper, weighted_basis

_KINDS = ("independence_jeffreys", "jeffreys_rule", "reference")


@dataclass(frozen=True, eq=False)
class _Curve:
    limits: RhoRange
    series: np.ndarray
    variance_shape: float


def refuse_car_prior_draw(_: np.ndarray) -> np.ndarray:
    raise NotImplementedError(
        "Cannot draw from CARJeffreysPrior: it is improper. Use pm.Uniform(*graph.rho_range)."
    )


class CARJeffreysRV(FixedDataRV):
    name = "car_jeffreys_prior"
    extended_signature = "[rng],[size],()->[rng],()"
    _print_name = ("CARJeffreysPrior", "\\operatorname{CARJeffreysPrior}")

    @classmethod
    def draw(cls, fixed: _Curve, rng: Any, batch: tuple[Any, ...], *params: Tensor) -> Any:
        next_rng, uniform = standard(pm.Uniform, rng, batch)
        return next_rng, Callback(refuse_car_prior_draw)(uniform)


class CARJeffreysPrior(Continuous):
    r"""The objective priors of De Oliveira (2009) for the rho of a :class:`ProperCAR`.

    The default is the independence Jeffreys prior. With :math:`\lambda_i` the eigenvalues of W,

    .. math::

        p(\rho) \propto \sqrt{\sum_i v_i^2 - \tfrac1n \left(\sum_i v_i\right)^2},
        \qquad v_i = \frac{\lambda_i}{1 - \rho \lambda_i}

    It goes with a flat prior on beta and LogFlat on sigma2. It is improper, so it has no draws.

    Parameters
    ----------
    W : ArealGraph, or anything that ArealGraph takes
    X : array or DataFrame of shape (n, p), optional
        The covariates of the likelihood. The other two kinds need them. Given with the default,
        they are checked: the posterior is improper if they span an extreme eigenvector of W.
    kind : {"independence_jeffreys", "jeffreys_rule", "reference"}
    sigma2 : tensor_like of float, optional
        For ``"jeffreys_rule"`` alone, which has the further factor ``sigma2 ** (-p / 2)``.
    weights, engine : optional
        As in the likelihood.

    Examples
    --------
    >>> import pymc as pm, pymc_icar as pmi
    >>> with pm.Model():
    ...     rho = pmi.CARJeffreysPrior("rho", W=pmi.ArealGraph.lattice(3, 4))
    """

    rv_type = CARJeffreysRV
    rv_op = CARJeffreysRV.rv_op

    @classmethod
    def dist(
        cls,
        W: Any,
        X: Any = None,
        *,
        kind: str = "independence_jeffreys",
        sigma2: Any = None,
        weights: Any = None,
        engine: str = "auto",
        **kwargs: Any,
    ) -> Tensor:
        check_choice("kind", kind, _KINDS)
        if (sigma2 is None) == (kind == "jeffreys_rule"):
            raise ValueError(
                'kind="jeffreys_rule" is a joint prior and needs sigma2=, the model\'s LogFlat '
                "variable. The other kinds take none."
            )
        graph = fixed_graph(W)
        check_tables(graph, X=X)
        car = CARMap(graph, weights, engine)
        X = fixed_covariates(X, "CARJeffreysPrior")
        prior = CARPrior(kind, car.whole, weighted_basis(kind, X, car.root_weights))
        if kind == "independence_jeffreys" and prior.spans_an_end():
            raise improper(kind, 'kind="jeffreys_rule"')
        series = np.stack([tabulate(prior.squared), tabulate(prior.log_factor)], axis=1)
        curve = _Curve(car.whole.limits, series, prior.variance_shape)
        return super().dist([as_float(1.0 if sigma2 is None else sigma2)], fixed=curve, **kwargs)


@log_density(CARJeffreysRV)
def _logp(op: Any, rho: Tensor, sigma2: Tensor) -> Tensor:
    limits = op.fixed.limits
    parts = at_rho(limits, op.fixed.series, rho)
    slope = (rho - limits.low) * (limits.high - rho) / (limits.high - limits.low)
    logp = pt.log(pt.abs(parts[..., 0])) / 2 + parts[..., 1] - pt.log(slope)
    logp -= op.fixed.variance_shape * pt.log(sigma2)
    return pt.switch(slope > 0, logp, -np.inf)


@_support_point.register(CARJeffreysRV)
def _independence(op: Any, rv: Tensor, rng: Any, size: Any, sigma2: Tensor) -> Tensor:
    # Not from rv, whose draws are refused.
    return pt.zeros_like(sigma2) if rv_size_is_none(size) else pt.zeros(size)


@_default_transform.register(CARJeffreysRV)
def _transform(op: Any, rv: Tensor) -> Any:
    bounds = np.array([op.fixed.limits.low, op.fixed.limits.high], rv.dtype)
    # A rounded bound can lie a hair from the prior's pole, where it would make a false peak.
    return Interval(*(np.nextafter(bounds, 0) if rv.dtype == "float32" else bounds))
