"""Objective priors for the variance and for the noise-to-signal ratio."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import PositiveContinuous
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import _support_point
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.pytensorf import floatX
from pytensor.tensor.random.op import RandomVariable

from pymc_icar._covariates import checked_covariates, column_names
from pymc_icar.distributions._axes import check_same_rows
from pymc_icar.distributions._base import (
    FixedDataRV,
    Tensor,
    as_float,
    check_positive,
    check_tables,
    fixed_graph,
    log_density,
    standard,
)
from pymc_icar.distributions._callback import Callback
from pymc_icar.distributions._guards import area_guard
from pymc_icar.distributions._layout import Layout, fixed_covariates
from pymc_icar.distributions._series import interpolate
from pymc_icar.gaussian._priors import DEFAULT_A, ReferenceCurve, reference_curve


class LogFlatRV(RandomVariable):
    name = "log_flat"
    signature = "->()"
    dtype = "floatX"
    _print_name = ("LogFlat", "\\operatorname{LogFlat}")

    @classmethod
    def rng_fn(cls, rng: Any, size: Any) -> np.ndarray:
        raise NotImplementedError("Cannot draw from LogFlat: it is improper. Use a proper prior.")


class LogFlat(PositiveContinuous):
    r"""The improper prior :math:`p(x) \propto 1 / x` for a variance: flat in its logarithm.

    Examples
    --------
    >>> import pymc as pm, pymc_icar as pmi
    >>> with pm.Model():
    ...     sigma2 = pmi.LogFlat("sigma2")
    """

    rv_op = LogFlatRV()

    @classmethod
    def dist(cls, **kwargs: Any) -> Tensor:
        return super().dist([], **kwargs)

    def support_point(rv: Tensor, size: Any) -> Tensor:
        return pt.ones(() if rv_size_is_none(size) else size)

    def logp(value: Tensor) -> Tensor:
        return pt.switch(value > 0, -pt.log(value), -np.inf)


class ApproxReferenceRV(FixedDataRV):
    name = "approx_reference_prior"
    extended_signature = "[rng],[size],()->[rng],()"
    _print_name = ("ApproxReferencePrior", "\\operatorname{ApproxReferencePrior}")

    @classmethod
    def draw(cls, fixed: None, rng: Any, batch: tuple[Any, ...], *params: Tensor) -> Any:
        next_rng, uniform = standard(pm.Uniform, rng, batch)
        return next_rng, params[0] * uniform / (1 - uniform)


class ApproxReferencePrior(PositiveContinuous):
    r"""A prior for tau with the reference prior's tails: :math:`p(\tau) = a / (a + \tau)^2`.

    Parameters
    ----------
    a : tensor_like of float, default 0.5
        The prior median. Ferreira, Porter & Franck (2021) suggest 0.5 for weights of 0 and 1.

    Examples
    --------
    >>> import pymc as pm, pymc_icar as pmi
    >>> with pm.Model():
    ...     tau = pmi.ApproxReferencePrior("tau", a=0.5)
    """

    rv_type = ApproxReferenceRV
    rv_op = ApproxReferenceRV.rv_op

    @classmethod
    def dist(cls, a: Any = DEFAULT_A, **kwargs: Any) -> Tensor:
        a = as_float(a)
        check_positive("a", a)
        return super().dist([floatX(a)], fixed=None, **kwargs)

    def support_point(rv: Tensor, size: Any, a: Tensor) -> Tensor:
        return a if rv_size_is_none(size) else pt.full(size, a)

    def logp(value: Tensor, a: Tensor) -> Tensor:
        logp = pt.switch(value >= 0, pt.log(a) - 2 * pt.log(a + value), -np.inf)
        return check_parameters(logp, a > 0, msg="a > 0")

    def logcdf(value: Tensor, a: Tensor) -> Tensor:
        logcdf = pt.switch(value > 0, -pt.log1p(a / value), -np.inf)
        return check_parameters(logcdf, a > 0, msg="a > 0")


class ReferenceRV(FixedDataRV):
    name = "reference_prior"
    extended_signature = "[rng],[size]->[rng],()"
    _print_name = ("ReferencePrior", "\\operatorname{ReferencePrior}")

    @classmethod
    def draw(cls, fixed: Any, rng: Any, batch: tuple[Any, ...], *params: Tensor) -> Any:
        next_rng, uniform = standard(pm.Uniform, rng, batch)
        return next_rng, Callback(fixed.tau_quantile)(uniform)


class ReferencePrior(PositiveContinuous):
    r"""The reference prior for tau of Keefe, Ferreira & Franck (2019).

    .. math::

        p(\tau) \propto \frac1\tau \sqrt{\sum_j a_j^2 - \frac{(\sum_j a_j)^2}{n - p}},
        \qquad a_j = \frac{\xi_j}{\tau + \xi_j}

    where :math:`\xi_j` are the eigenvalues of :math:`H^+` on the complement of the columns of
    `X`. It goes with a flat prior on beta and LogFlat on sigma2. It is tabulated once, with no
    eigendecomposition of its own, after which an evaluation does not depend on n.

    The density is normalised and can be drawn from, except when `X` cannot give each component
    of the graph a level of its own, or areas have several rows: the prior is then improper as
    tau goes to zero.

    Parameters
    ----------
    W : ArealGraph, or anything that ArealGraph takes
    X : array or DataFrame of shape (n, p)
        The covariates of the likelihood, including any intercept.
    area, weights, engine : optional
        As in the likelihood, :class:`MarginalICAR`.
    missing : array of bool, optional
        The rows whose response is missing, as from ``y.isna()``. The prior is then that of the
        other rows, as in :func:`fit`.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_icar as pmi
    >>> with pm.Model():
    ...     tau = pmi.ReferencePrior("tau", W=pmi.ArealGraph.lattice(3, 4), X=np.ones((12, 1)))
    """

    rv_type = ReferenceRV
    rv_op = ReferenceRV.rv_op

    @classmethod
    def dist(
        cls,
        W: Any,
        X: Any,
        *,
        area: Any = None,
        weights: Any = None,
        engine: str = "auto",
        missing: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        graph = fixed_graph(W)
        if area is None:
            check_tables(graph, X=X, weights=weights, missing=missing)
        check_same_rows({"X": X, "area": area, "weights": weights, "missing": missing})
        layout = Layout(graph, area, weights, None, engine, missing)
        X = fixed_covariates(X, "ReferencePrior")
        values = layout.with_response(checked_covariates(X, layout.length), axis=0)
        curve = reference_curve(layout.engine_for(values, None, column_names(X)))
        return super().dist([], fixed=curve, guard=area_guard(area), **kwargs)


def _log_density_of_psi(curve: ReferenceCurve, psi: Tensor) -> Tensor:
    low, high = curve.edges[[0, -1]]
    squared = pt.abs(interpolate(curve.edges, curve.series[:, None], psi)[..., 0])
    below = 0.0 if curve.density is None else pt.minimum(psi - low, 0)
    return pt.log(squared) / 2 + below - pt.maximum(psi - high, 0) - curve.log_normaliser


@log_density(ReferenceRV)
def _logp(op: ReferenceRV, tau: Tensor) -> Tensor:
    psi = pt.log(tau)
    return pt.switch(tau > 0, _log_density_of_psi(op.fixed, psi) - psi, -np.inf)


@_support_point.register(ReferenceRV)
def _centre(op: ReferenceRV, rv: Tensor, *inputs: Any) -> Tensor:
    return pt.full_like(rv, np.exp(op.fixed.centre))
