"""Each area's risk relative to a reference, and the probability that it exceeds a threshold."""

import numpy as np
import scipy.sparse as sp

from pymc_icar._messages import check_choice
from pymc_icar.regression._count_data import row_sizes
from pymc_icar.regression._sampled import SolvedByDraws, joined, summarise_draws


def relative_risk(
    solved: SolvedByDraws, threshold: float, relative_to: str, prob: float
) -> dict[str, np.ndarray]:
    """An area's expected events over those that the reference rates would give it."""
    check_choice("relative_to", relative_to, ("overall", "offset", "covariates"))
    data, table, rate = solved.data, solved.data.table, solved.distribution.rate
    if relative_to == "offset" and "offset" not in data.sources:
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
    columns = np.full((len(known), n), np.nan)
    columns[:, present] = list(known.values())
    return dict(zip(known, columns, strict=True))
