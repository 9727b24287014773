"""From an effect of the formula to its Gaussian term, and what follows from that alone."""

from collections.abc import Mapping
from math import prod

import numpy as np
from scipy.special import logit

from pymc_icar._memory import require_floats
from pymc_icar.data._effects import ON_GRAPH, ORDERED, Effect
from pymc_icar.graph._laplacian import Laplacian
from pymc_icar.latent._hyperparameters import Hyperparameter, derived
from pymc_icar.latent._pc import signed_distance
from pymc_icar.latent._products import Factor, Product, product_of
from pymc_icar.latent._sparse_part import FactoredField, SparsePart
from pymc_icar.latent._terms import Sum, at_levels

# A share of 0 or 1 has no logit, and this close to it no draw shows the difference.
_LEAST_SHARE = 1e-10


def factors_of(effect: Effect, named: Mapping[str, Hyperparameter]) -> list[Factor]:
    parts = zip(effect.structures, effect.shape, effect.rhos, strict=True)
    return [Factor(each.kind, count, named.get(rho or "")) for each, count, rho in parts]


def term_of(effect: Effect, laplacian: Laplacian, named: Mapping[str, Hyperparameter]) -> Product:
    return product_of(factors_of(effect, named), named[effect.sigma], laplacian)


def require_room(effects: tuple[Effect, ...], laplacian: Laplacian) -> None:
    """From the sizes alone, and so before any work. It errs low: the factor has its own check."""
    floats = {}
    for effect in effects:
        first, *_ = kinds = [each.kind for each in effect.structures]
        linked = prod(n for n, kind in zip(effect.shape, kinds, strict=True) if kind in ORDERED)
        floats[effect.label] = 400 * effect.size
        if first in ON_GRAPH and floats[effect.label] > 1e6:
            # An area's periods fill in together, or else a period's areas do.
            blocks = min(laplacian.analysis.size * linked, laplacian.n**2)
            floats[effect.label] += blocks * (effect.size // laplacian.n)
    largest = max(effects, key=lambda effect: floats[effect.label])
    shape = " x ".join(f"{count:,}" for count in largest.shape)
    require_floats(
        sum(floats.values()),
        f"A model of {sum(effect.size for effect in effects):,} effects, with {shape} in "
        f"{largest.label},",
        "Merge periods, groups or areas, or drop that term.",
    )


class EffectPrior:
    """An effect at given values of its parameters, with no data."""

    def __init__(self, effect: Effect, laplacian: Laplacian) -> None:
        named = {name: derived(name) for name in effect.parameters}
        term = Sum([term_of(effect, laplacian, named)])
        self._effect, self._part = effect, SparsePart(term, at_levels(np.arange(effect.size)))

    def at(self, values: Mapping[str, float]) -> FactoredField:
        """With sigma = 1."""
        effect, line = self._effect, {self._effect.sigma: 0.0}
        for structure, name in zip(effect.structures, effect.rhos, strict=True):
            if name and structure.kind == "ar1":
                rho = np.clip(values[name], _LEAST_SHARE - 1, 1 - _LEAST_SHARE)
                line[name] = signed_distance(rho)
            elif name:
                line[name] = logit(np.clip(values[name], _LEAST_SHARE, 1 - _LEAST_SHARE))
        return self._part.factored(line, np.zeros(effect.size))
