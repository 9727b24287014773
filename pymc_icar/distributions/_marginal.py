"""The Gaussian ICAR likelihood with the spatial effect integrated out."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import _support_point
from pymc.distributions.shape_utils import convert_shape
from pymc.logprob.abstract import _logprob
from pytensor.gradient import disconnected_grad as held
from pytensor.graph.basic import Variable

from pymc_icar.distributions._base import (
    FixedDataRV,
    MapDistribution,
    Tensor,
    as_float,
    check_area_axis,
    check_not_column,
    check_positive,
    constant_value,
    current_value,
    standard,
    unit_field,
)
from pymc_icar.engines._design import (
    check_finite,
    check_rows,
    checked_covariates,
    column_names,
    orthonormalise,
)
from pymc_icar.graph._areal import as_graph, warn_if_disconnected
from pymc_icar.graph._laplacian import Laplacian


class MarginalRV(FixedDataRV):
    """Its parameters are those of the mean, then sigma2 and tau."""

    name = "marginal_icar"
    extended_signature = "[rng],[size],(n),(),()->[rng],(n)"
    _print_name = ("MarginalICAR", "\\operatorname{MarginalICAR}")

    @staticmethod
    def mean(*params: Tensor) -> Tensor:
        return params[0]

    @classmethod
    def draw(cls, fixed: Laplacian, rng: Any, batch: tuple[Any, ...], *params: Tensor) -> Any:
        *mean, sigma2, tau = params
        rng, field = unit_field(fixed, rng, batch)
        rng, noise = standard(pm.Normal, rng, (*batch, fixed.n))
        deviation = pt.sqrt(sigma2)[..., None] * (noise + field / pt.sqrt(tau)[..., None])
        return rng, cls.mean(*mean) + deviation


class RegressionRV(MarginalRV):
    """The mean is X @ beta, kept as two parameters so that X can be rotated in advance."""

    extended_signature = "[rng],[size],(n,p),(p),(),()->[rng],(n)"

    @staticmethod
    def mean(*params: Tensor) -> Tensor:
        X, beta = params
        return pt.dot(beta, X.T)


class MarginalICAR(MapDistribution):
    r"""Gaussian data with a sum-zero ICAR effect integrated out.

    .. math::

        y \sim N\left(\mu,\; \sigma^2 (I + H^+ / \tau)\right)

    The density is evaluated in the eigenbasis of the Laplacian :math:`H`. Given `X` and `beta`,
    the data are rotated once and an evaluation costs O(np). With `mu`, or with `X` or the
    observations in ``pm.Data``, each evaluation rotates and costs O(n^2). Values and draws are
    in the map's order.

    Parameters
    ----------
    W : ArealGraph, or anything that ArealGraph takes
    X : array or DataFrame of shape (n, p), optional
        The covariates, including any intercept.
    beta : tensor_like of shape (..., p), optional
    sigma2 : tensor_like of float
        The variance of the independent noise.
    tau : tensor_like of float
        The noise-to-signal ratio: the spatial effect has covariance ``sigma2 / tau * H+``.
    mu : tensor_like, optional
        Any other mean, in place of `X` and `beta`. Zero if none of the three is given.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_icar as pmi
    >>> graph, X = pmi.ArealGraph.lattice(3, 4), np.ones((12, 1))
    >>> with pm.Model():
    ...     beta, sigma2 = pm.Flat("beta", shape=1), pmi.LogFlat("sigma2")
    ...     tau = pmi.ReferencePrior("tau", W=graph, X=X)
    ...     y = pmi.MarginalICAR(
    ...         "y", W=graph, X=X, beta=beta, sigma2=sigma2, tau=tau, observed=np.sin(range(12))
    ...     )
    """

    rv_type = MarginalRV

    @staticmethod
    def rv_op(*params: Tensor, **kwargs: Any) -> Tensor:
        return (RegressionRV if len(params) == 4 else MarginalRV).rv_op(*params, **kwargs)

    @classmethod
    def dist(
        cls,
        W: Any,
        *,
        sigma2: Any,
        tau: Any,
        X: Any = None,
        beta: Any = None,
        mu: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        graph = as_graph(W)
        shape = convert_shape(kwargs.get("shape"))
        check_area_axis(shape, graph.n)
        if (X is None) != (beta is None) or (X is not None and mu is not None):
            raise ValueError("Give the mean either as X and beta together, or as mu alone.")
        mean = [_checked_mu(mu, graph.n)] if X is None else _checked_regression(X, beta, graph.n)
        variances = {"sigma2": as_float(sigma2), "tau": as_float(tau)}
        for name, value in variances.items():
            check_positive(name, value)
            if value.ndim and shape is not None and value.ndim >= len(shape):
                raise ValueError(f"{name} is one number a map and cannot vary by area.")
        warn_if_disconnected(graph)
        return super().dist([*mean, *variances.values()], fixed=graph._operator, **kwargs)


def _checked_mu(mu: Any, areas: int) -> Tensor:
    mu = pt.atleast_1d(as_float(0.0 if mu is None else mu))
    if (values := current_value(mu)) is not None:
        check_finite("mu", values)
    check_not_column("mu", mu.type.shape, areas)
    if mu.type.shape[-1] == 1:
        return mu + np.zeros(areas)
    check_rows("mu", mu.type.shape[-1] or areas, areas)
    return mu


def _checked_regression(X: Any, beta: Any, areas: int) -> list[Tensor]:
    beta = as_float(beta)
    values = current_value(X) if isinstance(X, Variable) else X
    if values is not None:
        values, names = checked_covariates(values, areas), column_names(values)
        if beta.owner is not None and isinstance(beta.owner.op, FlatRV):
            orthonormalise(values, names)
    X = X if isinstance(X, Variable) else as_float(values)
    columns = X.type.shape[-1] if values is None else values.shape[1]
    if X.ndim != 2:
        raise ValueError(f"X must be a matrix with a row for each area, not {X.ndim}-dimensional.")
    if beta.ndim == 0 or (columns and beta.type.shape[-1] not in (None, columns)):
        raise ValueError(
            f"beta has shape {beta.type.shape} but X has {columns} columns. "
            f"Give beta shape={columns}."
        )
    return [X, beta]


def _rotate(laplacian: Laplacian, values: Tensor) -> Tensor:
    """Move the last axis to the eigenbasis, null space last; constants here, not in the graph."""
    vectors = laplacian.spectrum().vectors
    known = constant_value(values)
    if known is None:
        null = laplacian.null_basis.T.toarray()
        return pt.concatenate([pt.dot(values, vectors), pt.dot(values, null)], axis=-1)
    check_rows("The value", known.shape[-1], laplacian.n)
    null = (laplacian.null_basis @ known.reshape(-1, laplacian.n).T).T
    return pt.as_tensor(np.concatenate([known @ vectors, null.reshape(*known.shape[:-1], -1)], -1))


def _rotated_residual(op: MarginalRV, value: Tensor, mean: list[Tensor]) -> Tensor:
    if isinstance(op, RegressionRV) and constant_value(mean[0]) is not None:
        return _rotate(op.fixed, value) - pt.dot(mean[1], _rotate(op.fixed, mean[0].T))
    return _rotate(op.fixed, value - op.mean(*mean))


def _inflation(laplacian: Laplacian, tau: Tensor) -> Tensor:
    """The eigenvalues of Omega, in the order of `_rotate`."""
    inverse = np.r_[1 / laplacian.spectrum().values, np.zeros(laplacian.n_components)]
    return 1 + inverse / tau[..., None]


@_logprob.register(MarginalRV)
def _logp(op: MarginalRV, values: Any, rng: Any, size: Any, *params: Tensor, **_: Any) -> Tensor:
    (value,), (*mean, sigma2, tau) = values, params
    inflation = _inflation(op.fixed, tau)
    squares = pt.sum(_rotated_residual(op, value, mean) ** 2 / inflation, axis=-1)
    log_det = op.fixed.n * pt.log(2 * np.pi * sigma2) + pt.sum(pt.log(inflation), axis=-1)
    logp = -(log_det + squares / sigma2) / 2
    return check_parameters(logp, sigma2 > 0, tau > 0, msg="sigma2 > 0, tau > 0")


def expected_logp(op: MarginalRV, *params: Tensor) -> Tensor:
    """A stand-in for the log density whose Hessian is minus the Fisher information.

    It is the mean log density of data drawn at the present parameters, which are held still
    under differentiation.
    """
    *mean, sigma2, tau = params
    variance = sigma2[..., None] * _inflation(op.fixed, tau)
    location = _rotated_residual(op, pt.zeros(op.fixed.n), mean)
    squares = held(variance) + (location - held(location)) ** 2
    return -pt.sum(pt.log(variance) + squares / variance, axis=-1) / 2


@_support_point.register(MarginalRV)
def _mean(op: MarginalRV, rv: Tensor, rng: Any, size: Any, *params: Tensor) -> Tensor:
    return pt.zeros_like(rv) + op.mean(*params[:-2])
