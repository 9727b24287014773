"""The Gaussian regressions as PyMC models, for the user to keep."""

import warnings
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_icar._messages import DisconnectedGraphWarning, ReliabilityWarning, listing, warn
from pymc_icar.data._by_area import area_weights, by_area
from pymc_icar.data._data import RegressionData
from pymc_icar.distributions._car import ProperCAR
from pymc_icar.distributions._car_prior import CARJeffreysPrior
from pymc_icar.distributions._marginal import MarginalICAR
from pymc_icar.distributions._priors import ApproxReferencePrior, LogFlat, ReferencePrior
from pymc_icar.gaussian._car_priors import NEED_COVARIATES
from pymc_icar.gaussian._gamma import PRESETS, GammaPrior


def _layout(data: RegressionData, engine: str) -> dict[str, Any]:
    area, weights = data.graph.ids[data.rows.area], data.rows.weights
    return {"W": data.graph, "area": area, "weights": weights, "engine": engine}


def tau_prior(data: RegressionData, prior: Any, engine: str) -> Any:
    if prior == "reference":
        return ReferencePrior("tau", X=data.X, **_layout(data, engine))
    return ApproxReferencePrior("tau") if prior == "approximate" else LogFlat("tau")


def add_likelihood(data: RegressionData, engine: str, **arguments: Any) -> None:
    with warnings.catch_warnings():
        # The fit has already given it.
        warnings.simplefilter("ignore", DisconnectedGraphWarning)
        MarginalICAR("y", **_layout(data, engine), **arguments)


def _variances(data: RegressionData, prior: Any, engine: str) -> tuple[Any, Any]:
    if isinstance(gamma := PRESETS.get(prior, prior), GammaPrior):
        sigma2 = pm.InverseGamma("sigma2", *gamma.noise)
        shape, rate = gamma.spatial
        return sigma2, pm.Gamma("tau", shape, rate / sigma2)
    return LogFlat("sigma2"), tau_prior(data, prior, engine)


def build_model(data: RegressionData, prior: Any, engine: str) -> Any:
    """In the user's units, and apart from any model block that is open."""
    with pm.Model(coords=data.coords, model=None) as model:
        beta = pm.Flat("beta", dims="coef")
        sigma2, tau = _variances(data, prior, engine)
        mean = {"X": data.X, "beta": beta, "offset": data.offset}
        add_likelihood(
            data, engine, **mean, sigma2=sigma2, tau=tau, observed=data.y, dims=data.row_dim
        )
    return model


def build_independent_model(data: RegressionData) -> Any:
    with pm.Model(coords=data.coords, model=None) as model:
        mean = data.offset + pt.dot(data.X, pm.Flat("beta", dims="coef"))
        sd = pt.sqrt(LogFlat("sigma2") / data.rows.weights)
        pm.Normal("y", mean, sd, observed=data.y, dims=data.row_dim)
    return model


def build_car_model(data: RegressionData, prior: str | None, engine: str) -> Any:
    """Maximum likelihood, which has no prior, gets the uniform one."""
    if len(rowless := data.ids.delete(data.table.area)):
        warn(
            f"The areas {listing(rowless)} have no row, so the model gives them a mean of zero. "
            "That leaves the parameters' posterior as it is, but what PyMC imputes there is the "
            "error alone. Add rows with covariates and a missing response to predict them.",
            ReliabilityWarning,
        )
    X, offset = by_area(data, data.table.X, 0.0), by_area(data, data.table.offset, 0.0)
    layout = {"W": data.graph, "weights": area_weights(data), "engine": engine}
    with pm.Model(coords=data.coords, model=None) as model, warnings.catch_warnings():
        # The fit has already taken the missing responses as unknowns.
        warnings.simplefilter("ignore", pm.exceptions.ImputationWarning)
        beta, sigma2 = pm.Flat("beta", dims="coef"), LogFlat("sigma2")
        if prior in (None, "uniform"):
            rho = pm.Uniform("rho", *data.graph.rho_range)
        else:
            joint = sigma2 if prior == "jeffreys_rule" else None
            covariates = X if prior in NEED_COVARIATES else None
            rho = CARJeffreysPrior("rho", X=covariates, kind=prior, sigma2=joint, **layout)
        mu, y = offset + pt.dot(X, beta), by_area(data, data.responses, np.nan)
        ProperCAR("y", mu=mu, sigma2=sigma2, rho=rho, observed=y, dims="area", **layout)
    return model
