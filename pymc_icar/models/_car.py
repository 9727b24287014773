"""Fitting a Gaussian regression whose errors are a proper CAR."""

from functools import partial

import numpy as np

from pymc_icar._messages import ReliabilityWarning, listing, warn
from pymc_icar.data._by_area import area_weights, by_area
from pymc_icar.data._data import RegressionData
from pymc_icar.engines._car import CAREngine, whole_block
from pymc_icar.engines._design import standardise
from pymc_icar.gaussian._car_priors import (
    CAR_PRIORS,
    NEED_COVARIATES,
    CARPrior,
    check_proper,
    weighted_basis,
)
from pymc_icar.gaussian._exact import ExactPosterior
from pymc_icar.gaussian._gamma import VariancePrior
from pymc_icar.gaussian._marginals import Quantile
from pymc_icar.gaussian._ml import MaximumLikelihood
from pymc_icar.gaussian._posterior import Posterior
from pymc_icar.models._gaussian import SolvedGaussian
from pymc_icar.results._solved import Request

_NEAR_THE_END = _UNSEEN = 0.99


def _check_rows(data: RegressionData, prior: str) -> None:
    counts = np.bincount(data.table.area, minlength=data.graph.n)
    if (counts > 1).any():
        raise ValueError(
            f"The areas {listing(data.ids[counts > 1])} have several rows, but a proper CAR has "
            'one value an area. Average them, or use spatial="icar".'
        )
    if prior in NEED_COVARIATES and (counts == 0).any():
        raise ValueError(
            f"prior={prior!r} depends on the covariates of every area, and the areas "
            f"{listing(data.ids[counts == 0])} have no row. Add rows with a missing response, or "
            'use prior="independence_jeffreys".'
        )


def _warn_if_extrapolating(
    data: RegressionData, engine: CAREngine, rho: Quantile, prior: str | None
) -> None:
    """Near an end of its range, rho acts mostly along one eigenvector, which may be unobserved."""
    for side, probability in ((-1, 0.025), (1, 0.975)):
        if rho(probability) / engine.whole.limits.end(side) < _NEAR_THE_END:
            continue
        shares = engine.extreme_shares(side)[engine.missing]
        if shares.sum() > _UNSEEN:
            areas = data.ids[engine.missing[np.argsort(-shares)[:5]]]
            remedy = "" if prior == "uniform" else 'Compare with prior="uniform". '
            warn(
                f"rho is near an end of its range, where the CAR's variance gathers around the "
                f"areas {listing(areas)}, which have no response. Predictions and effects there "
                f'rest on the model more than on the data. {remedy}spatial="icar" has no such end.',
                ReliabilityWarning,
            )


def solve(data: RegressionData, request: Request) -> SolvedGaussian:
    method = request.choose("method", ["exact", "ml"])
    name = request.choose("prior", CAR_PRIORS)
    if method == "ml" and request.prior != "auto":
        raise ValueError('Maximum likelihood has no prior. Drop prior=, or use method="exact".')
    _check_rows(data, name)
    root_weights = np.sqrt(area_weights(data))
    design = standardise(data.X, data.y - data.offset, data.rows, data.coefficients)
    whole = whole_block(data.rows.laplacian, request.engine)
    X = by_area(data, data.table.X, np.nan) if name in NEED_COVARIATES else None
    prior = CARPrior(name, whole, weighted_basis(name, X, root_weights))
    engine = CAREngine(design, root_weights, whole, request.engine, prior.squared)

    solution: MaximumLikelihood | ExactPosterior
    if method == "ml":
        name, solution = None, MaximumLikelihood(engine)
    else:
        variance, check = VariancePrior(prior.variance_shape), partial(check_proper, prior)
        solution = ExactPosterior(Posterior(engine, prior, variance, check))
    if engine.gaps is not None:
        _warn_if_extrapolating(data, engine, solution.marginals().quantiles()[-1], name)
    sample = solution.draw(request.shape, request.rng)
    return SolvedGaussian(data, solution, sample, "car", method, name)
