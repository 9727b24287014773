"""The Gaussian ICAR likelihood with the spatial effect integrated out."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import _support_point
from pymc.distributions.shape_utils import convert_shape
from pytensor.gradient import disconnected_grad as held
from pytensor.gradient import grad
from pytensor.graph.basic import Variable

from pymc_icar._covariates import checked_covariates, column_names, orthonormalise
from pymc_icar.distributions._area import area_guard, area_positions
from pymc_icar.distributions._base import (
    FixedDataRV,
    MapDistribution,
    Tensor,
    as_float,
    check_area_axis,
    check_positive,
    check_tables,
    checked_mu,
    constant_value,
    current_value,
    fixed_graph,
    log_density,
    standard,
    unit_field,
)
from pymc_icar.distributions._forms import choose_form, mean_of
from pymc_icar.distributions._layout import Layout
from pymc_icar.distributions._precision import widen
from pymc_icar.graph._areal import ArealGraph
from pymc_icar.graph._use import warn_if_disconnected


class MarginalRV(FixedDataRV):
    """Its parameters are those of the mean, then sigma2 and tau."""

    name = "marginal_icar"
    extended_signature = "[rng],[size],(n),(),()->[rng],(n)"
    _print_name = ("MarginalICAR", "\\operatorname{MarginalICAR}")

    @classmethod
    def draw(cls, fixed: Layout, rng: Any, batch: tuple[Any, ...], *params: Tensor) -> Any:
        (*mean, sigma2, tau), rows = params, fixed.rows
        rng, field = unit_field(rows.laplacian, rng, batch)
        rng, noise = standard(pm.Normal, rng, (*batch, rows.n))
        if not rows.plain:
            field, noise = field[..., rows.area], noise / rows.root_weights
        deviation = pt.sqrt(sigma2)[..., None] * (noise + field / pt.sqrt(tau)[..., None])
        return rng, fixed.offset + mean_of(mean) + deviation


class RegressionRV(MarginalRV):
    """The mean is X @ beta, kept as two parameters so that X can be rotated in advance."""

    extended_signature = "[rng],[size],(n,p),(p),(),()->[rng],(n)"


class MarginalICAR(MapDistribution):
    r"""Gaussian data with a sum-zero ICAR effect integrated out.

    .. math::

        y \sim N\left(\mu,\; \sigma^2 (I + H^+ / \tau)\right)

    Here :math:`H` is the graph's Laplacian. Given `X` and `beta`, the data are rotated into its
    eigenbasis or tabulated once, and an evaluation costs at most O(np). With `mu`, or with `X` or
    the observations in ``pm.Data``, each evaluation rotates, or on a large map factorises. Values
    and draws are in the map's order, or in that of `area`.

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
    area : sequence of ids or pm.Data, optional
        The area of each row, where areas have several rows or none. A ``pm.Data`` holds ids, or
        positions if no id is a number from 0 to n - 1. It is read once: after ``pm.set_data`` to
        other areas, the density and the draws raise ValueError.
    weights, offset : array, optional
        Fixed numbers, one a row. The noise has variance ``sigma2 / weights``, and the offset is
        added to the mean.
    engine : {"auto", "spectral", "sparse"}
        As in :func:`fit`.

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
    def count_rows(cls, area: Any, graph: ArealGraph) -> int:
        return len(area_positions(area, graph))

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
        area: Any = None,
        weights: Any = None,
        offset: Any = None,
        engine: str = "auto",
        **kwargs: Any,
    ) -> Tensor:
        graph = fixed_graph(W)
        if area is None:
            check_tables(graph, X=X, weights=weights, offset=offset)
        layout = Layout(graph, area, weights, offset, engine)
        shape, n = convert_shape(kwargs.get("shape")), layout.rows.n
        by_id = graph if area is None else None
        check_area_axis(shape, n, by_id)
        if (X is None) != (beta is None) or (X is not None and mu is not None):
            raise ValueError("Give the mean either as X and beta together, or as mu alone.")
        mean = [checked_mu(mu, n, by_id)] if X is None else _checked_regression(X, beta, n)
        variances = {"sigma2": as_float(sigma2), "tau": as_float(tau)}
        for name, value in variances.items():
            check_positive(name, value)
            if value.ndim and shape is not None and value.ndim >= len(shape):
                raise ValueError(f"{name} is one number a map and cannot vary by area.")
        warn_if_disconnected(graph)
        params = [*mean, *variances.values()]
        return super().dist(params, fixed=layout, guard=area_guard(area), **kwargs)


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


@log_density(MarginalRV)
def _logp(op: MarginalRV, value: Tensor, *params: Tensor) -> Tensor:
    (*mean, sigma2, tau), rows = params, op.fixed.rows
    form = choose_form(op.fixed, value, mean)
    log_det = rows.n * pt.log(2 * np.pi * sigma2) + form.log_det(tau) - np.log(rows.weights).sum()
    logp = -(log_det + form.squares(value, mean, tau) / sigma2) / 2
    return check_parameters(logp, sigma2 > 0, tau > 0, msg="sigma2 > 0, tau > 0")


def expected_logp(op: MarginalRV, value: Tensor, *params: Tensor) -> Tensor:
    """A stand-in for the log density whose Hessian is minus the Fisher information.

    It is quadratic in the steps from the present parameters, which are held still under
    differentiation. The traces of the spatial share follow from the log determinant.
    """
    *mean, sigma2, tau = map(widen, params)
    form, psi = choose_form(op.fixed, value, mean), held(pt.log(tau))
    if len(mean) == 2 and constant_value(mean[0]) is None:
        mean = [mean_of(mean)]
    mean[-1] = mean[-1] - held(mean[-1])
    first = -grad(form.log_det(pt.exp(psi)).sum(), psi)
    second = first + grad(first.sum(), psi)
    a, b = pt.log(sigma2) - held(pt.log(sigma2)), pt.log(tau) - psi
    variances = op.fixed.rows.n * a**2 - 2 * held(first) * a * b + held(second) * b**2
    return -variances / 4 - form.squares(None, mean, held(tau)) / held(sigma2) / 2


@_support_point.register(MarginalRV)
def _mean(op: MarginalRV, rv: Tensor, rng: Any, size: Any, *inputs: Tensor) -> Tensor:
    params, _ = op.split(inputs)
    return (pt.zeros_like(rv) + op.fixed.offset + mean_of(params[:-2])).astype(rv.dtype)
