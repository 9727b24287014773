"""A regression with any number of effects as a PyMC model, for the user to keep."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_icar.data._data import RegressionData
from pymc_icar.distributions._ar1_prior import AR1CorrelationPrior
from pymc_icar.distributions._base import Tensor
from pymc_icar.distributions._bym2_prior import BYM2MixingPrior
from pymc_icar.latent._families import Gaussian
from pymc_icar.latent._pc import exponential_rate
from pymc_icar.models._count_models import add_response, likelihood_parameters
from pymc_icar.models._term_density import Parameters
from pymc_icar.models._term_linearised import by_level, linearised
from pymc_icar.models._term_priors import NOISE, spread
from pymc_icar.models._term_spec import TermSpec
from pymc_icar.models._term_variable import EffectVariable
from pymc_icar.results._levels import dims_and_coords


def _noise(rate: float) -> Tensor:
    """A free variable, so that predictive sampling takes it from the fit's draws."""
    return pm.CustomDist(
        NOISE,
        np.float64(rate),
        dist=lambda rate, size: pm.Exponential.dist(rate, size=size) ** 2,
        logp=lambda value, rate: pt.log(rate / 2) - pt.log(value) / 2 - rate * pt.sqrt(value),
        support_point=lambda rv, size, rate: pt.full_like(rv, rate**-2),
        default_transform=pm.distributions.transforms.log,
    )


def add_scalars(spec: TermSpec) -> dict[str, Tensor]:
    """The hyperparameters, in the order of a summary."""
    added = []
    for effect in spec.effects:
        prior = spec.priors[effect.label]
        added.append(pm.Exponential(effect.sigma, np.float64(exponential_rate(*prior.sigma))))
        for structure, name in zip(effect.structures, effect.rhos, strict=True):
            if structure.kind == "ar1":
                added.append(AR1CorrelationPrior(name, *prior.autocorrelation))
            elif structure.kind == "bym2":
                added.append(BYM2MixingPrior(name, W=spec.mixings[effect.label]))
            elif name:
                added.append(pm.Uniform(name))
    if spec.family.dispersion == NOISE:
        added.append(_noise(exponential_rate(*spec.priors[NOISE].sigma)))
    elif name := spec.family.dispersion:
        gammas = {name: (1.0, exponential_rate(*spec.priors[name].overdispersion))}
        added += likelihood_parameters(spec.family, spec.data, gammas)
    return {each.name: each for each in added}


def add_rows(
    spec: TermSpec, data: RegressionData, eta: Tensor, scalars: dict[str, Tensor], **options: Any
) -> None:
    """The observed `y`, in the order of `data`. `eta` is without the offset."""
    family = spec.family
    if isinstance(family, Gaussian):
        others = [scalars.get(NOISE, 1) / data.size]
    elif family.dispersion:
        others = [scalars[family.dispersion]]
    else:
        others = likelihood_parameters(family, data, {})
    add_response(data, family, data.offset + eta, *others, **options)


def build_model(spec: TermSpec) -> pm.Model:
    """Apart from any model block that is open."""
    data, (dims, coords) = spec.data.as_reported(), dims_and_coords(spec.data)
    weights = linearised(spec).weights
    if spec.family.dispersion == NOISE:
        weights = weights / spread(spec.residuals, spec.data.size) ** 2
    with pm.Model(coords=coords, model=None) as model:
        eta = pt.dot(data.X, pm.Flat("beta", dims="coef"))
        scalars = add_scalars(spec)
        for effect in spec.effects:
            mass = float(np.median(by_level(effect, spec.data.fitted, weights, 2)))
            variable = EffectVariable(effect, data.graph, mass)
            levels = variable.add(Parameters.of(effect, scalars), dims[effect.label])
            eta += effect.multipliers[data.fitted] * levels.ravel()[effect.codes[data.fitted]]
        add_rows(spec, data, eta, scalars, dims=data.row_dim)
    return model
