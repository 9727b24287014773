"""NUTS on a regression with any number of effects, through a PyMC model.

The coefficients come first, and then the effects from the coarsest to the finest. Each is centred
on what the earlier ones leave of the data, so that strong data tie no two of them together.
"""

from math import prod

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_icar.data._effects import Effect
from pymc_icar.distributions._base import Tensor
from pymc_icar.distributions._precision import double_precision
from pymc_icar.latent._pc import exponential_rate
from pymc_icar.models._density_nuts import require_draws
from pymc_icar.models._nuts import sample_model
from pymc_icar.models._term_centring import Centring
from pymc_icar.models._term_density import Parameters
from pymc_icar.models._term_linearised import ROUGH_ALPHA, by_level, linearised
from pymc_icar.models._term_models import add_rows, add_scalars
from pymc_icar.models._term_priors import NOISE, spread
from pymc_icar.models._term_result import TermsByDraws
from pymc_icar.models._term_spec import TermSpec
from pymc_icar.results._levels import level_slices
from pymc_icar.results._solved import Description, Request

_SUM_TO_ZERO = "icar", "rw1", "rw2"


def _blurs(fine: Effect, coarse: Effect) -> bool:
    """Whether the first is nested in the second, and has a mean within each of its levels."""
    shared = [each.column for each in coarse.structures]
    if any(each.kind in _SUM_TO_ZERO and each.column not in shared for each in fine.structures):
        return False
    parents = np.zeros(fine.size, int)
    parents[fine.codes] = coarse.codes
    return fine.slope == coarse.slope and np.array_equal(parents[fine.codes], coarse.codes)


def _stand_in(Z: np.ndarray, column: np.ndarray) -> np.ndarray | None:
    """The coefficients that give this column, if there are any. Z'Z is the rows times I."""
    theta = column @ Z / len(Z)
    return theta if np.abs(Z @ theta - column).max() < 1e-8 * np.abs(column).max() else None


def _starts(spec: TermSpec) -> dict[str, float]:
    """In the data's units, unless the prior resists that."""

    def moderate(label: str, large: float) -> float:
        return min(large / 3, 1 / exponential_rate(*spec.priors[label].sigma))

    starts = {effect.sigma: moderate(effect.label, spec.unit(effect)) for effect in spec.effects}
    if spec.family.dispersion == NOISE:
        starts[NOISE] = moderate(NOISE, spread(spec.residuals, spec.data.size)) ** 2
    return starts


def _trust(weights: np.ndarray, scalars: dict[str, Tensor]) -> Tensor:
    """What the dispersion multiplies the rough weights by."""
    if "alpha" in scalars:
        return 1 / (1 + weights.mean() * (1 / scalars["alpha"] - 1 / ROUGH_ALPHA))
    return 1 / scalars[NOISE] if NOISE in scalars else pt.ones(())


def sampled_model(spec: TermSpec) -> tuple[pm.Model, list[str]]:
    """It has "theta" and "latent", and scalars of these names."""
    data, rough, starts = spec.data, linearised(spec), _starts(spec)
    Z, fitted = data.X @ spec.transform, data.fitted
    # The user's floatX is for their own models.
    with double_precision(), pm.Model(model=None) as model:
        scalars = add_scalars(spec)
        for name, start in starts.items():
            # On the model, because nutpie ignores the initvals of pm.sample.
            model.set_initval(scalars[name], start)
        unit = np.sqrt(starts.get(NOISE, 1) / rough.weights.sum())
        theta = rough.theta + unit * pm.Flat("shift", shape=len(rough.theta))
        eta, trust, latent = pt.dot(Z, theta), _trust(rough.weights, scalars), {}
        ordered = sorted(spec.effects, key=lambda effect: effect.size)
        for k, effect in enumerate(ordered):
            codes, multipliers = effect.codes[fitted], effect.multipliers[fitted]
            mass = by_level(effect, fitted, rough.weights, 2).reshape(effect.shape)
            pull = pt.zeros(effect.size)[codes].inc(
                multipliers * (rough.pull - rough.weights * eta)
            )
            finer = (each for each in ordered[k + 1 :] if _blurs(each, effect))
            blurs = [scalars[each.sigma] ** 2 * (effect.size / each.size) for each in finer]
            stand_in = _stand_in(Z, multipliers)
            centring = Centring(effect, data.rows.laplacian, Parameters.of(effect, scalars))
            value, mean = centring.levels(
                trust * mass,
                trust * pull.reshape(effect.shape),
                blurs,
                None if stand_in is None else mass,
            )
            eta += multipliers * value.ravel()[codes]
            theta -= 0 if stand_in is None else mean * stand_in
            latent[effect.label] = value.ravel() + mean
        pm.Deterministic("theta", theta)
        pm.Deterministic("latent", pt.concatenate([latent[each.label] for each in spec.effects]))
        add_rows(spec, data, eta, scalars)
    return model, list(scalars)


def solve_by_nuts(spec: TermSpec, words: Description, request: Request) -> TermsByDraws:
    # PyMC keeps z beside the effects, and a BYM2 has two.
    sizes = (each.size * (2 + (each.label in spec.mixings)) for each in spec.effects)
    require_draws(request, 2 * len(spec.transform) + sum(sizes))
    model, names = sampled_model(spec)
    sample, stats = sample_model(
        model, ["theta", "latent", *names], request.shape, request.tune, request.rng, 0.9
    )
    beta = sample.pop("theta") @ spec.transform.T
    latent = sample.pop("latent").reshape(prod(request.shape), -1).T.copy()
    for effect, own in zip(spec.effects, level_slices(spec.effects), strict=True):
        if effect.structures[0].kind == "icar":
            # Zero by definition, where the sampler leaves rounding error.
            latent[own].reshape(effect.shape[0], -1)[spec.data.rows.laplacian.islands] = 0.0
    seed = int(request.rng.integers(2**63))
    return TermsByDraws.of(spec, words, {"beta": beta} | sample, stats, latent, seed)
