"""Draws of each model's spatial effect at given parameters, with no matrix of areas by areas."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from pymc_icar.cholesky._factor import Factor, NotPositiveDefinite
from pymc_icar.data._data import RegressionData
from pymc_icar.data._effects import Effect
from pymc_icar.graph._laplacian import Laplacian
from pymc_icar.graph._spectrum import run_sparse
from pymc_icar.models._moran import basis_of
from pymc_icar.models._term_algebra import EffectPrior

Field = Callable[[np.random.Generator], np.ndarray]
"""Draws one value an area, or for terms one a row of the table."""


def unit_icar(laplacian: Laplacian, rng: np.random.Generator) -> np.ndarray:
    """Of covariance H+."""
    return laplacian.field_from_edge_noise(rng.standard_normal(len(laplacian.edges.weights)))


def _scaled_icar(laplacian: Laplacian, sigma: float, rng: np.random.Generator) -> np.ndarray:
    scales = sigma / np.sqrt(laplacian.scaling_factors)
    return scales[laplacian.labels] * unit_icar(laplacian, rng)


def _bym2(laplacian: Laplacian, sigma: float, rho: float) -> Field:
    independent = np.full(laplacian.n, sigma * np.sqrt(1 - rho))
    independent[laplacian.islands] = sigma

    def draw(rng: np.random.Generator) -> np.ndarray:
        structured = _scaled_icar(laplacian, sigma * np.sqrt(rho), rng)
        return structured + independent * rng.standard_normal(laplacian.n)

    return draw


def _leroux(laplacian: Laplacian, sigma: float, rho: float) -> Field:
    """Sources whose covariance is the precision, solved with it, have its inverse."""
    n = laplacian.n
    entries = rho * laplacian.upper.data
    entries[laplacian.upper.indptr[1:] - 1] += 1 - rho
    try:
        factor = run_sparse(lambda: Factor(laplacian.analysis, entries), n)
    except NotPositiveDefinite as error:
        raise ValueError(
            f'rho={rho!r} is within rounding error of 1. Use spatial="icar".'
        ) from error

    def draw(rng: np.random.Generator) -> np.ndarray:
        by_edge = laplacian.incidence @ rng.standard_normal(len(laplacian.edges.weights))
        sources = np.sqrt(rho) * by_edge + np.sqrt(1 - rho) * rng.standard_normal(n)
        return sigma * factor.solve(sources[:, None])[:, 0]

    return draw


def _moran(data: RegressionData, scalars: Mapping[str, float], options: Mapping[str, Any]) -> Field:
    basis = basis_of(data, options)
    sd = np.sqrt(1 / (scalars["tau_s"] * basis.roughness) + 1 / scalars.get("tau_h", np.inf))
    return lambda rng: basis.vectors @ (sd * rng.standard_normal(len(sd)))


def field_of(
    data: RegressionData, spatial: str, scalars: Mapping[str, float], options: Mapping[str, Any]
) -> Field:
    """For counts, or for the Moran basis. What all its draws share is computed once, here."""
    laplacian = data.rows.laplacian
    if spatial == "icar":
        return partial(_scaled_icar, laplacian, scalars["sigma"])
    if spatial == "bym2":
        return _bym2(laplacian, scalars["sigma"], scalars["rho"])
    if spatial == "leroux":
        return _leroux(laplacian, scalars["sigma"], scalars["rho"])
    if spatial == "moran":
        return _moran(data, scalars, options)
    return lambda _: np.zeros(laplacian.n)


def sum_of_effects(
    effects: Sequence[Effect], laplacian: Laplacian, scalars: Mapping[str, float]
) -> Field:
    """Each effect is factorised once, here."""
    priors = [EffectPrior(effect, laplacian).at(scalars) for effect in effects]

    def draw(rng: np.random.Generator) -> np.ndarray:
        total = np.zeros(len(effects[0].codes))
        for effect, prior in zip(effects, priors, strict=True):
            levels = prior.draw(np.zeros(effect.size), 1, rng)[:, 0]
            total += scalars[effect.sigma] * effect.multipliers * levels[effect.codes]
        return total

    return draw
