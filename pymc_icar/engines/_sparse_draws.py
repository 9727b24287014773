"""Draws of the effect from sparse factors, each at its own psi without a factor of its own."""

from collections.abc import Callable, Iterator

import numpy as np

from pymc_icar._parallel import ordered_map
from pymc_icar.graph._sum_zero import SumZeroPrecision

_WIDEST_GROUP, _MOST_DRAWS, _MOST_FLOATS = 0.1, 64, 2**23
_TOLERANCE = 1e-8


def _groups(psi: np.ndarray, most: int) -> list[np.ndarray]:
    """Indices of draws whose psi are close."""
    order = np.argsort(psi, kind="stable")
    ordered, groups, start = psi[order], [], 0
    while start < len(psi):
        stop = min(start + most, int(np.searchsorted(ordered, ordered[start] + _WIDEST_GROUP)))
        groups.append(order[start:stop])
        start = stop
    return groups


def draw_effects(
    precision: SumZeroPrecision,
    sources: Callable[[np.ndarray], np.ndarray],
    psi: np.ndarray,
    variance: np.ndarray,
    rng: np.random.Generator,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """A draw solves for the data plus noise whose covariance is the precision itself.

    A group shares the factor at its middle tau0. Iterating on the remainder (tau - tau0) H
    shrinks the error by at least |tau / tau0 - 1| a step, so the steps are counted in advance.
    `sources` gives the data's side of the equations for some draws, a column each.
    """
    laplacian, root_mass = precision.laplacian, np.sqrt(precision.mass)[:, None]
    incidence = laplacian.incidence

    def draw(job: tuple[np.ndarray, np.random.Generator]) -> tuple[np.ndarray, np.ndarray]:
        group, own_rng = job
        tau, sd = np.exp(psi[group]), np.sqrt(variance[group])
        middle = (tau[0] + tau[-1]) / 2
        target = incidence @ own_rng.standard_normal((incidence.shape[1], len(group)))
        target *= np.sqrt(tau)
        target += root_mass * own_rng.standard_normal(target.shape)
        target *= sd
        target += sources(group)
        rate = max(tau[-1] / middle - 1, _TOLERANCE)
        factor = precision.at(middle)
        effects = factor.solve(target)
        for _ in range(int(np.ceil(np.log(_TOLERANCE) / np.log(rate))) - 1):
            remainder = laplacian.matrix @ effects
            remainder *= middle - tau
            remainder += target
            effects = factor.solve(remainder)
        return group, effects.T

    groups = _groups(psi, int(np.clip(_MOST_FLOATS // laplacian.n, 1, _MOST_DRAWS)))
    return ordered_map(draw, zip(groups, rng.spawn(len(groups)), strict=True), precision.workers)
