"""The Gaussian likelihood with the spatial effect integrated out."""

from itertools import compress
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.continuous import FlatRV
from pymc.distributions.shape_utils import convert_dims, convert_shape, shape_from_dims
from pytensor.graph.basic import Variable

from pymc_icar._covariates import checked_covariates, column_names, orthonormalise
from pymc_icar._messages import listing
from pymc_icar.distributions._area import area_positions
from pymc_icar.distributions._base import (
    MapDistribution,
    Tensor,
    as_float,
    check_area_axis,
    check_positive,
    check_tables,
    checked_mu,
    current_value,
    evaluated,
    fixed_graph,
    is_constant,
)
from pymc_icar.distributions._guards import area_guard, first_guard, rows_guard
from pymc_icar.distributions._integrated import IntegratedRV, ScaleFreeRV
from pymc_icar.distributions._layout import Layout
from pymc_icar.distributions._marginal_rv import MarginalRV, RegressionRV, parameters_of
from pymc_icar.graph._areal import ArealGraph
from pymc_icar.graph._use import warn_if_disconnected

_FORMS = {form.roles: form for form in (MarginalRV, RegressionRV, IntegratedRV, ScaleFreeRV)}


class MarginalICAR(MapDistribution):
    r"""Gaussian data with a sum-zero ICAR effect integrated out.

    .. math::

        y \sim N\left(\mu,\; \sigma^2 (I + H^+ / \tau)\right)

    Here :math:`H` is the graph's Laplacian. Given `X` and `beta`, the data are rotated into its
    eigenbasis or tabulated once, and an evaluation costs at most O(np). With `mu`, or with `X` or
    the observations in ``pm.Data``, each evaluation rotates, or on a large map factorises. Values
    and draws are in the map's order, or in that of `area`.

    With `X` and no `beta`, a flat beta is integrated out, and with no `sigma2` that too, under the
    prior 1 / sigma2. Only tau is then left, which every sampler finds easy, and
    :func:`recover_effects` gives the others back.

    Rows of `observed` that are NaN or masked are integrated out as well. As in PyMC, the variable
    is then ``<name>_observed``; :func:`recover_effects` draws ``<name>_unobserved``.

    Parameters
    ----------
    W : ArealGraph, or anything that ArealGraph takes
    X : array or DataFrame of shape (n, p), optional
        The covariates, including any intercept.
    beta : tensor_like of shape (..., p), optional
    sigma2 : tensor_like of float, optional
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
    ...     tau = pmi.ReferencePrior("tau", W=graph, X=X)
    ...     y = pmi.MarginalICAR("y", W=graph, X=X, tau=tau, observed=np.sin(range(12)))
    """

    rv_type = MarginalRV
    takes_missing = True

    @staticmethod
    def rv_op(*params: Tensor, form: type[MarginalRV], **kwargs: Any) -> Tensor:
        return form.rv_op(*params, **kwargs)

    @classmethod
    def place_rows(cls, area: Any, graph: ArealGraph) -> np.ndarray:
        return area_positions(area, graph)

    @classmethod
    def _register(cls, name: str, graph: ArealGraph, *args: Any, **kwargs: Any) -> Tensor:
        observed = kwargs["observed"]
        y = None if observed is None or isinstance(observed, Variable) else current_value(observed)
        if y is not None and y.ndim and np.isnan(y).any():
            return cls._register_with_missing(name, graph, y, *args, **kwargs)
        rv = super()._register(name, graph, *args, **kwargs)
        if isinstance(op := rv.owner.op, IntegratedRV) and observed is not None:
            X, value = parameters_of(rv).X, pm.modelcontext(None).rvs_to_values[rv]
            if is_constant(X) and is_constant(value):
                op.fixed.fixed_data = op.fixed.with_response(evaluated(X), 0), evaluated(value)
        return rv

    @classmethod
    def _register_with_missing(
        cls, name: str, graph: ArealGraph, y: np.ndarray, *args: Any, **kwargs: Any
    ) -> Tensor:
        """A variable of the other rows, whose dimension keeps their labels."""
        name, model = f"{name}_observed", pm.modelcontext(None)
        if kwargs.get("total_size") is not None:
            raise ValueError("total_size cannot go with missing values in observed. Drop it.")
        missing, dims = _missing_rows(y), convert_dims(kwargs.get("dims")) or ()
        shape = shape_from_dims(dims, model) if dims else kwargs.get("shape")
        check_area_axis(shape, len(missing), None)
        own = graph.ids if kwargs.get("area") is None else range(len(missing))
        labels = list((dims and model.coords[dims[-1]]) or own)
        kwargs |= {"observed": y[..., ~missing], "_missing": missing, "shape": None}
        if dims or y.ndim == 1:
            kwargs["dims"] = (*dims[:-1], f"{model.name_for(name)}_dim_{y.ndim - 1}")
            model.add_coord(kwargs["dims"][-1], list(compress(labels, ~missing)))
        rv = cls._register(name, graph, *args, **kwargs)
        layout = rv.owner.op.fixed
        layout.missing = layout.missing._replace(dims=dims, labels=labels)
        return rv

    @classmethod
    def dist(
        cls,
        W: Any,
        *,
        tau: Any,
        sigma2: Any = None,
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
        layout = Layout(graph, area, weights, offset, engine, kwargs.pop("_missing", None))
        shape = convert_shape(kwargs.get("shape"))
        by_id = graph if area is None else None
        check_area_axis(shape, layout.rows.n, by_id)
        _check_form(X, beta, mu, sigma2)
        if X is None:
            params = {"mu": checked_mu(mu, layout.length, by_id)}
            resized = rows_guard("mu", params["mu"])
        else:
            params = _checked_regression(X, beta, layout)
            resized = rows_guard("X", params["X"], axis=0)
        variances = {"tau": tau} if sigma2 is None else {"sigma2": sigma2, "tau": tau}
        for name, given in variances.items():
            params[name] = value = as_float(given)
            check_positive(name, value)
            if value.ndim and shape is not None and value.ndim >= len(shape):
                raise ValueError(f"{name} is one number a map and cannot vary by area.")
        warn_if_disconnected(graph)
        guard, form = first_guard(area_guard(area), resized), _FORMS[tuple(params)]
        return super().dist(list(params.values()), form=form, fixed=layout, guard=guard, **kwargs)


def _check_form(X: Any, beta: Any, mu: Any, sigma2: Any) -> None:
    if (X is None and beta is not None) or (X is not None and mu is not None):
        raise ValueError("Give the mean either as X and beta together, as X alone, or as mu alone.")
    if sigma2 is None and (X is None or beta is not None):
        raise TypeError(
            "MarginalICAR needs sigma2, such as pmi.LogFlat. It is integrated out only together "
            "with beta: give X, and neither beta nor sigma2."
        )


def _checked_regression(X: Any, beta: Any, layout: Layout) -> dict[str, Tensor]:
    beta = None if beta is None else as_float(beta)
    values = evaluated(X) if isinstance(X, Variable) else X
    if values is not None:
        values, names = checked_covariates(values, layout.length), column_names(values)
        layout.columns = names
        if beta is None or isinstance(getattr(beta.owner, "op", None), FlatRV):
            orthonormalise(layout.with_response(values, axis=0), names)
    X = X if isinstance(X, Variable) else as_float(values)
    if X.ndim != 2:
        raise ValueError(f"X must be a matrix with a row for each area, not {X.ndim}-dimensional.")
    if beta is None:
        if values is None:
            raise ValueError(
                "X depends on a random variable, and beta is integrated out only for fixed "
                "covariates. Give beta= and sigma2=."
            )
        return {"X": X}
    columns = X.type.shape[-1] if values is None else values.shape[1]
    if beta.ndim == 0 or (columns and beta.type.shape[-1] not in (None, columns)):
        raise ValueError(
            f"beta has shape {beta.type.shape} but X has {columns} columns. "
            f"Give beta shape={columns}."
        )
    return {"X": X, "beta": beta}


def _missing_rows(y: np.ndarray) -> np.ndarray:
    gaps = np.isnan(y).reshape(-1, y.shape[-1])
    if len(uneven := np.flatnonzero(gaps.any(axis=0) != gaps.all(axis=0))):
        raise ValueError(
            f"The rows {listing(uneven)} are missing in some maps and not in others, but the maps "
            "of one MarginalICAR share their rows. Give each map its own, with shared parameters."
        )
    return gaps[0]
