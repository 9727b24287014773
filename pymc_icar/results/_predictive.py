"""Replicates of the fitted rows, given each draw's spatial effect, for predictive checks."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_icar._compat import groups_of, set_group
from pymc_icar._idata import SAMPLE_DIMS, storable_labels
from pymc_icar._memory import chunks, require_floats
from pymc_icar._progress import progress
from pymc_icar.data._data import RegressionData
from pymc_icar.latent._families import Discrete, Family
from pymc_icar.results._levels import dims_and_coords, effects_of, level_design
from pymc_icar.results._solved import Solved


def kept_effects(idata: Any, solved: Solved) -> np.ndarray | None:
    """The draws of the effects in `idata`, by chain, draw and level."""
    posterior, (dims, coords) = groups_of(idata)["posterior"], dims_and_coords(solved.data)
    if not any(label in posterior for label in dims):
        return None
    chains, draws, _ = solved.draws()["beta"].shape
    samples, parts = dict(zip(SAMPLE_DIMS, map(np.arange, (chains, draws)), strict=True)), []
    for label, own in dims.items():
        expected = samples | {dim: storable_labels(coords[dim]) for dim in own}
        kept = posterior.get(label, xr.DataArray())
        if set(kept.dims) != expected.keys() or not all(
            np.array_equal(kept[dim], labels) for dim, labels in expected.items()
        ):
            levels = " x ".join(f"{len(coords[dim]):,}" for dim in own)
            raise ValueError(
                f"{label} in .idata, of sizes {dict(kept.sizes)}, no longer has the fit's {chains} "
                f"chains, {draws:,} draws and {levels} {'areas' if own == ['area'] else 'levels'} "
                "in their order. Select or sort in a copy, after this call. `del fit.idata` "
                "brings back the fit's own draws."
            )
        parts.append(kept.transpose(*expected).to_numpy().reshape(chains, draws, -1))
    return np.concatenate(parts, axis=-1) if parts[1:] else parts[0]


def _counts_are_whole(family: Family, data: RegressionData) -> bool:
    """ArviZ tells counts from measurements by their type. An integer cannot be NaN."""
    if data.suppressed:
        return False
    whole = not ((data.y % 1).any() or (data.size % 1).any())
    return isinstance(family, Discrete) and whole and bool(data.y.max() < 2**53)


def empty_replicates(family: Family, data: RegressionData, count: int) -> np.ndarray:
    n = data.rows.n
    require_floats(
        count * n,
        f"Keeping {count:,} replicates of {n:,} rows",
        "Fit with fewer draws, or use predict(), which keeps none.",
    )
    return np.empty((count, n), np.int64 if _counts_are_whole(family, data) else float)


def draw_responses(
    family: Family, eta: np.ndarray, size: np.ndarray, dispersion: Any, rng: np.random.Generator
) -> np.ndarray:
    if family.takes_trials and (part := size % 1).any():
        # What is left over is one more trial, whose success counts for that fraction.
        last = rng.random(eta.shape) < family.rate(eta)
        return draw_responses(family, eta, size - part, dispersion, rng) + part * last
    return family.draw(family.mean(eta, size), size, dispersion, rng)


def draw_replicates(
    solved: Solved, effects: np.ndarray | None, rng: np.random.Generator
) -> np.ndarray:
    """By chain, draw and row, in the order of `.idata`. Without `effects` they are drawn."""
    data, family, draws = solved.data.as_reported(), solved.distribution, solved.draws()
    chains, length, _ = draws["beta"].shape
    count, n = chains * length, data.rows.n
    result = empty_replicates(family, data, count)
    beta = draws["beta"].reshape(count, -1)
    dispersion = draws[family.dispersion].reshape(count, 1) if family.dispersion else None
    X, offset, size = data.X, data.offset, data.size
    design = level_design(effects_of(data))[data.fitted]
    pieces = solved.effects_in_pieces(rng)
    if effects is not None:
        pieces = iter([(np.arange(count), effects.reshape(count, -1))])
    with progress("Drawing replicates", count) as advance:
        for indices, phi in pieces:
            for part in chunks(len(indices), n):
                own = indices[part]
                eta = offset + beta[own] @ X.T + phi[part] @ design.T
                spread = None if dispersion is None else dispersion[own]
                result[own] = draw_responses(family, eta, size, spread, rng)
                advance(len(own))
    return result.reshape(chains, length, n)


def add_replicates(idata: Any, replicates: xr.Dataset, observed: xr.Dataset) -> None:
    """The observed response is set again: an old pickle may have it in another order."""
    y = observed["y"].astype(replicates["y"].dtype)
    held = groups_of(idata).get("observed_data", observed)
    set_group(idata, "observed_data", held.reindex_like(y).assign(y=y))
    set_group(idata, "posterior_predictive", replicates)
