"""Each area's risk relative to a reference, and the probability that it exceeds a threshold."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pymc_icar._checks import check_choice
from pymc_icar._messages import ReliabilityWarning, listing, warn
from pymc_icar.data._data import RegressionData
from pymc_icar.latent._families import Discrete
from pymc_icar.results._draws import joined, summarise_draws

if TYPE_CHECKING:
    from pymc_icar.models._sampled import SolvedByDraws

# Of a relative risk's posterior standard deviation.
_TOLERATED_SHIFT = 0.25


def _mostly_within(columns: np.ndarray, area: np.ndarray) -> np.ndarray:
    """Whether each varies more between the rows of an area than between areas."""
    means = pd.DataFrame(columns).groupby(area).transform("mean").to_numpy()
    return (np.ptp(columns, axis=0) > 0) & ((columns - means).var(axis=0) > means.var(axis=0))


def _strata(data: RegressionData) -> np.ndarray:
    """The columns of X that say which kind of row it is, and not which kind of area."""
    within = _mostly_within(data.table.X, data.table.area)
    terms = data.coding.term_columns
    strata = within.copy()
    for factors, columns in terms.items():
        parts = [own for others, own in terms.items() if others < factors]
        strata[columns] &= all(within[own].any() for own in parts)
    return strata


def _warn_of_composition(
    solved: SolvedByDraws, exposure: np.ndarray, offset: np.ndarray, error: np.ndarray
) -> None:
    """Warn if areas with the same rate in each stratum would still differ in relative risk.

    `offset` is the part that is no exposure, and `error` the relative error of each area's risk.
    """
    table, strata = solved.data.table, _strata(solved.data)
    names = list(np.array(solved.data.coefficients)[strata])
    # All that belongs to the areas themselves is held at its mean.
    eta = np.where(strata, table.X, table.X.mean(axis=0)) @ solved.sample["beta"].mean(axis=(0, 1))
    by_stratum = _mostly_within(offset[:, None], table.area)[0]
    names += ["the offset"] * bool(by_stratum)
    events = exposure * solved.distribution.rate(eta + (offset if by_stratum else offset.mean()))
    totals = np.bincount(table.area, exposure, len(error))
    exposed = totals > 0
    rates = np.bincount(table.area, events, len(error))[exposed] / totals[exposed]
    ratio = rates / (events.sum() / exposure.sum())
    if names and (np.abs(np.log(ratio)) > _TOLERATED_SHIFT * error[exposed]).any():
        warn(
            f"The rows of an area differ in {listing(names, 4)}, as age groups do, so these risks "
            f"also map each area's mix of rows: that alone moves them from {ratio.min():.2f} to "
            f'{ratio.max():.2f}. For standardised risks pass relative_to="covariates", or fit one '
            "row an area with an offset from expected_counts.",
            ReliabilityWarning,
        )


def relative_risk(
    solved: SolvedByDraws, family: Discrete, threshold: float, relative_to: str, prob: float
) -> dict[str, np.ndarray]:
    """An area's expected events over those that the reference rates would give it."""
    check_choice("relative_to", relative_to, ("overall", "offset", "covariates"))
    data, table, rate = solved.data, solved.data.table, family.rate
    if relative_to == "offset" and not data.has_offset:
        raise ValueError('This fit has no offset to compare with. Use relative_to="overall".')
    exposure, offset = family.exposure(table.size, table.offset)
    overall = data.y.sum() / exposure[data.fitted].sum()
    # An area of no exposure still has a rate: its rows then count equally.
    n = data.graph.n
    shares = np.where(np.bincount(table.area, exposure, n)[table.area] > 0, exposure, 1.0)
    pooling = sp.csr_array((shares, (table.area, np.arange(len(exposure)))), (n, len(exposure)))

    present, parts = np.unique(table.area), []
    for part in solved.parts(len(present), "Summarising"):
        pool = pooling[present[part]]
        own = np.unique(pool.indices)
        pool, fixed = pool[:, own], solved.covariate_draws(table.X[own]) + offset[own, None]
        if relative_to == "overall":
            reference = np.full((len(own), 1), overall)
        else:
            reference = rate(offset[own, None] if relative_to == "offset" else fixed)
        risk = pool @ rate(fixed + solved.effect_draws(table.area[own])) / (pool @ reference)
        parts.append(summarise_draws(risk, prob, prob_exceeds=threshold))
    known = joined(parts)
    columns = np.full((len(known), n), np.nan)
    columns[:, present] = list(known.values())
    risks = dict(zip(known, columns, strict=True))
    if relative_to == "overall":
        _warn_of_composition(solved, exposure, offset, risks["sd"] / risks["mean"])
    return risks
