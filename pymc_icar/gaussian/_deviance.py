"""The deviance of a Gaussian model whose spatial effect is integrated out."""

import numpy as np

from pymc_icar._memory import chunks
from pymc_icar.engines._table import Table
from pymc_icar.gaussian._draws import Draws


def marginal_deviances(table: Table, draws: Draws) -> tuple[float, float]:
    """Its mean over the draws, and its value at their mean in (theta, log variance, psi)."""
    design, count = table.engine.design, draws.psi.size
    flat = draws.theta.reshape(count, -1), draws.log_variance.ravel(), draws.psi.ravel()
    theta, log_variance, psi = (np.concatenate([each, [each.mean(axis=0)]]) for each in flat)
    values = table.engine.n * (np.log(2 * np.pi * design.scale**2) + log_variance)
    values -= 2 * np.log(design.rows.root_weights).sum()
    for part in chunks(len(psi), table.series.shape[2]):
        statistics = table.statistics(psi[part])
        errors = statistics.root[:, :, -1] - np.einsum(
            "kij,kj->ki", statistics.root[:, :, :-1], theta[part]
        )
        squares = (errors**2).sum(axis=1)
        if table.adjust is not None:
            # What a prior added to the sum of squares is no part of the likelihood.
            squares -= table.adjust(
                psi[part], statistics._replace(root=0 * statistics.root)
            ).sum_of_squares
        values[part] += statistics.log_det + squares * np.exp(-log_variance[part])
    return float(values[:-1].mean()), float(values[-1])
