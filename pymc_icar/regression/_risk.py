"""Each area's risk relative to a reference, and the probability that it exceeds a threshold."""

import numpy as np
import scipy.sparse as sp

from pymc_icar._messages import ReliabilityWarning, check_choice, listing, warn
from pymc_icar.regression._count_data import row_sizes
from pymc_icar.regression._sampled import SolvedByDraws, joined, summarise_draws

# Of a relative risk's posterior standard deviation.
_TOLERATED_SHIFT = 0.25


def _warn_of_composition(solved: SolvedByDraws, exposure: np.ndarray, error: np.ndarray) -> None:
    """Warn if areas with the same rate in each stratum would still differ in relative risk.

    `error` is the relative error of the risk in each area that has rows.
    """
    table = solved.data.table
    _, first, area = np.unique(table.area, return_index=True, return_inverse=True)
    varies = (table.X[first[area]] != table.X).any(axis=0)
    if not varies.any():
        return
    # Every covariate of the areas themselves is held at its mean.
    X = np.where(varies, table.X, table.X.mean(axis=0))
    events = exposure * solved.distribution.rate(X @ solved.sample["beta"].mean(axis=(0, 1)))
    ratio = (
        np.bincount(area, events) / np.bincount(area, exposure) / (events.sum() / exposure.sum())
    )
    if (np.abs(np.log(ratio)) > _TOLERATED_SHIFT * error).any():
        warn(
            f"The covariates {listing(np.array(solved.data.coefficients)[varies], 4)} differ "
            "between the rows of an area, as age groups do, so these risks also map each area's "
            f"mix of rows: that alone moves them from {ratio.min():.2f} to {ratio.max():.2f}. For "
            'standardised risks pass relative_to="covariates", or fit one row an area with an '
            "offset from expected_counts.",
            ReliabilityWarning,
        )


def relative_risk(
    solved: SolvedByDraws, threshold: float, relative_to: str, prob: float
) -> dict[str, np.ndarray]:
    """An area's expected events over those that the reference rates would give it."""
    check_choice("relative_to", relative_to, ("overall", "offset", "covariates"))
    data, table, rate = solved.data, solved.data.table, solved.distribution.rate
    if relative_to == "offset" and not data.has_offset:
        raise ValueError('This fit has no offset to compare with. Use relative_to="overall".')
    if solved.family in ("binomial", "bernoulli"):
        exposure, offset = np.nan_to_num(row_sizes(table, solved.family)), table.offset
    else:
        exposure, offset = np.exp(table.offset), np.zeros(len(table.offset))
    overall = data.y.sum() / exposure[data.fitted].sum()
    # An area of no exposure still has a rate: its rows then count equally.
    n = data.graph.n
    exposure = np.where(np.bincount(table.area, exposure, n)[table.area] > 0, exposure, 1.0)
    pooling = sp.csr_array((exposure, (table.area, np.arange(len(exposure)))), (n, len(exposure)))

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
        parts.append(
            summarise_draws(risk, prob) | {"prob_exceeds": (risk > threshold).mean(axis=1)}
        )
    known = joined(parts)
    if relative_to == "overall":
        _warn_of_composition(solved, exposure, known["sd"] / known["mean"])
    columns = np.full((len(known), n), np.nan)
    columns[:, present] = list(known.values())
    return dict(zip(known, columns, strict=True))
