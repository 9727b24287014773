"""The compiled steps of a whitened ICAR or BYM2 effect, numbered and named as in `_kernel`.

A step fills in its last arguments. Going forward, it returns its part of the log density.
"""

from typing import NamedTuple

import numpy as np

from pymc_icar._compiled import compiled_unchecked, dot
from pymc_icar.latent._densities import RHO, SIGMA, Array, add, assign, log_product
from pymc_icar.latent._table import Evidence, Factor

_NO_INDEX = np.zeros(0, np.uint32)


class Areas(NamedTuple):
    """The graph, which by default is empty. Unsigned indices are faster."""

    starts: Array = _NO_INDEX
    below: Array = _NO_INDEX
    order: Array = _NO_INDEX
    """Of elimination. The two above are the pattern of L, as in a `Triangle`."""
    labels: Array = _NO_INDEX
    """Each area's component."""
    first: Array = _NO_INDEX
    second: Array = _NO_INDEX
    weights: Array = np.zeros(0)
    """With the two above, the edges."""
    islands: Array = np.zeros(0, bool)
    degree: float = 1.0
    """A typical area's prior precision of u."""
    noise: float = 1.0
    """The variance of a typical area's working response."""


class Scales(NamedTuple):
    sigma: float
    rho: float
    rest: float
    """1 - rho, with all its digits."""
    t: float
    s: float
    unit: float


@compiled_unchecked
def mean_unit(t: float, s: float, degree: float, noise: float) -> float:
    """The mean of u in this unit levels off for weak and strong data, so it interpolates well."""
    return t / (t * t + degree * (s * s + noise))


@compiled_unchecked
def scales_at(hyper: Array, has_v: bool, degree: float, noise: float) -> Scales:
    sigma = np.exp(hyper[SIGMA])
    rho = 1 / (1 + np.exp(-hyper[RHO])) if has_v else 1.0
    rest = 1 / (1 + np.exp(hyper[RHO])) if has_v else 0.0
    t, s = sigma * np.sqrt(rho), sigma * np.sqrt(rest)
    return Scales(sigma, rho, rest, t, s, mean_unit(t, s, degree, noise))


@compiled_unchecked
def scatter_u(areas: Areas, factor: Factor, z_u: Array, x: Array, sums: Array, u: Array) -> float:
    """Step (2), and step (3) without the mean. x is in the factor's order."""
    starts, below, order, labels = areas.starts, areas.below, areas.order, areas.labels
    lower, sd, direction, tightness = factor
    for k in range(len(sums)):
        sums[k] = 0.0
    for j in range(len(u) - 1, -1, -1):
        value = sd[j] * z_u[j]
        for entry in range(starts[j], starts[j + 1]):
            value -= lower[entry] * x[below[entry]]
        x[j] = u[order[j]] = value
        sums[labels[order[j]]] += value
    for i in range(len(u)):
        u[i] -= direction[i] * sums[labels[i]]
    total = log_product(sd) + log_product(tightness)
    for k in range(len(sums)):
        total -= (tightness[k] * sums[k]) ** 2 / 2
    return total


@compiled_unchecked
def roughness(areas: Areas, u: Array, d_u: Array) -> float:
    """-u'H u / 2, whose gradient is added to d_u."""
    total = 0.0
    first, second, weights = areas.first, areas.second, areas.weights
    for edge in range(len(weights)):
        gap = u[first[edge]] - u[second[edge]]
        total -= weights[edge] * gap * gap / 2
        d_u[first[edge]] -= weights[edge] * gap
        d_u[second[edge]] += weights[edge] * gap
    return total


@compiled_unchecked
def add_v(
    islands: Array, scales: Scales, evidence: Evidence, b: Array, z_v: Array,
    pull: Array, sd: Array, v: Array, effect: Array,
) -> float:  # fmt: skip
    """Step (4), with sd = 1 / sqrt(P). `pull` comes in as zero and `effect` as t u."""
    weights = evidence.weights
    add(pull, 1.0, evidence.response)
    for j in range(len(b)):
        add(pull, -b[j], evidence.covariates[j])
    for i in range(len(v)):
        s = scales.sigma if islands[i] else scales.s
        pull[i] -= weights[i] * effect[i]
        sd[i] = 1 / np.sqrt(1 + s * s * weights[i])
        v[i] = sd[i] * (s * sd[i] * pull[i] + z_v[i])
        effect[i] += s * v[i]
    return log_product(sd) - dot(v, v) / 2


@compiled_unchecked
def v_gradient(
    islands: Array, scales: Scales, evidence: Evidence, b: Array, u: Array, pull: Array, sd: Array,
    v: Array, d_evidence: Evidence, d_b: Array, d_z_v: Array, d_effect: Array,
) -> tuple[float, float]:  # fmt: skip
    """Back through step (4), which turns d_effect into d_tu. Returns d_log_s off and on islands."""
    weights, d_weights = evidence.weights, d_evidence.weights
    d_pull = d_evidence.response
    d_log_mainland = d_log_islands = 0.0
    for i in range(len(v)):
        s = scales.sigma if islands[i] else scales.s
        variance = sd[i] * sd[i]
        d_v = s * d_effect[i] - v[i]
        d_z_v[i] = d_v * sd[i]
        d_pull[i] = d_v * s * variance
        d_P = -variance * (1 + d_v * v[i] + d_pull[i] * pull[i]) / 2
        d_weights[i] = d_P * s * s - d_pull[i] * scales.t * u[i]
        d_log_s = s * (d_effect[i] * v[i] + 2 * d_P * s * weights[i]) + d_pull[i] * pull[i]
        d_log_islands += d_log_s if islands[i] else 0.0
        d_log_mainland += 0.0 if islands[i] else d_log_s
        d_effect[i] -= d_pull[i] * weights[i]
    for j in range(len(b)):
        d_b[j] -= dot(d_pull, evidence.covariates[j])
        assign(d_evidence.covariates[j], -b[j], d_pull)
    return d_log_mainland, d_log_islands


@compiled_unchecked
def mean_gradient(
    unit: float, u_mean: Array, u_slopes: Array, z_b: Array,
    d_u: Array, d_u_mean: Array, d_u_slopes: Array, d_z_b: Array,
) -> float:  # fmt: skip
    """Back through the mean in step (3). Returns d_log_unit."""
    d_log_unit = unit * dot(d_u, u_mean)
    assign(d_u_mean, unit, d_u)
    for j in range(len(z_b)):
        slope = unit * dot(d_u, u_slopes[j])
        assign(d_u_slopes[j], unit * z_b[j], d_u)
        d_log_unit += slope * z_b[j]
        d_z_b[j] += slope
    return d_log_unit


@compiled_unchecked
def scatter_gradient(
    areas: Areas, factor: Factor, z_u: Array, x: Array, sums: Array,
    d_u: Array, d_factor: Factor, d_z_u: Array,
) -> None:  # fmt: skip
    """Back through the rest of step (3), and step (2)."""
    starts, below, order, labels = areas.starts, areas.below, areas.order, areas.labels
    lower, sd, direction, tightness = factor
    d_lower, d_sd, d_direction, d_tightness = d_factor
    d_sums, d_x = np.zeros(len(sums)), np.zeros(len(x))
    for k in range(len(sums)):
        d_sums[k] = -tightness[k] * tightness[k] * sums[k]
        d_tightness[k] = 1 / tightness[k] - tightness[k] * sums[k] * sums[k]
    for i in range(len(x)):
        d_direction[i] = -d_u[i] * sums[labels[i]]
        d_sums[labels[i]] -= d_u[i] * direction[i]
    for j in range(len(x)):
        g = d_x[j] + d_u[order[j]] + d_sums[labels[order[j]]]
        d_z_u[j] = g * sd[j]
        d_sd[j] = g * z_u[j] + 1 / sd[j]
        for entry in range(starts[j], starts[j + 1]):
            d_lower[entry] = -g * x[below[entry]]
            d_x[below[entry]] -= g * lower[entry]


@compiled_unchecked
def scales_gradient(
    scales: Scales, degree: float,
    d_log_t: float, d_log_s: float, d_log_islands: float, d_log_unit: float, d_hyper: Array,
) -> None:  # fmt: skip
    """Step (5), from the gradients that hold the unit fixed."""
    t, s, unit = scales.t, scales.s, scales.unit
    d_log_t += d_log_unit * (1 - 2 * t * unit)
    d_log_s -= d_log_unit * 2 * degree * s * s * unit / t
    d_hyper[SIGMA] += d_log_t + d_log_s + d_log_islands
    d_hyper[RHO] += (d_log_t * scales.rest - d_log_s * scales.rho) / 2
