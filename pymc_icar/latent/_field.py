"""The compiled terms of a whitened ICAR or BYM2 effect, and their gradient by the chain rule.

`row` is the effect's part of the interpolated table. A name that starts with d_ is the gradient
of the log density in that quantity. t and s are the structured and the independent scale.
"""

from typing import NamedTuple

import numpy as np

from pymc_icar._compiled import compiled_unchecked, dot
from pymc_icar.latent._densities import (
    RHO,
    SIGMA,
    Array,
    Rows,
    add,
    assign,
    likelihood,
    log_product,
)


class Areas(NamedTuple):
    starts: Array
    below: Array
    order: Array
    labels: Array
    first: Array
    second: Array
    weights: Array
    islands: Array
    components: int
    degree: float
    noise: float


@compiled_unchecked
def mean_unit(structured: float, independent: float, degree: float, noise: float) -> float:
    """The mean of u in this unit levels off for weak and strong data, so it interpolates well."""
    return structured / (structured * structured + degree * (independent * independent + noise))


@compiled_unchecked
def _u_parts(row: Array, areas: Areas, p: int) -> tuple[Array, ...]:
    n, a = len(areas.order), len(areas.below)
    b = a + 2 * n + areas.components
    c = b + n * (p + 1)
    return row[:a], row[a : a + n], row[a + n : a + 2 * n], row[a + 2 * n : b], row[b:c], row[c:]


@compiled_unchecked
def _structured(
    areas: Areas, row: Array, unit: float, lead: Array, z: Array, u: Array, sums: Array, x: Array
) -> float:
    """Fill in u, the sums that its constraints discard, and x, the solve in the factor's order.

    `lead` is 1 and the standard coefficients. The sums get a normal density of their own, which
    leaves that of u as it is.
    """
    entries, sd, direction, tightness, means, _ = _u_parts(row, areas, len(lead) - 1)
    n, starts, below, order, labels = len(u), areas.starts, areas.below, areas.order, areas.labels
    for k in range(len(sums)):
        sums[k] = 0.0
    for j in range(n - 1, -1, -1):
        value = sd[j] * z[j]
        for entry in range(starts[j], starts[j + 1]):
            value -= entries[entry] * x[below[entry]]
        x[j] = u[order[j]] = value
        sums[labels[order[j]]] += value
    for i in range(n):
        u[i] -= direction[i] * sums[labels[i]]
    for j in range(len(lead)):
        add(u, unit * lead[j], means[j * n : (j + 1) * n])
    total = log_product(sd) + log_product(tightness)
    for k in range(len(sums)):
        total -= (tightness[k] * sums[k]) ** 2 / 2
    return total


@compiled_unchecked
def _structured_gradient(
    areas: Areas, row: Array, d_row: Array, z: Array, sums: Array, x: Array, d_u: Array, d_z: Array
) -> None:
    """Of the random part of u."""
    entries, sd, direction, tightness, _, _ = _u_parts(row, areas, 0)
    d_entries, d_sd, d_direction, d_tightness, _, _ = _u_parts(d_row, areas, 0)
    n, starts, below, order, labels = len(x), areas.starts, areas.below, areas.order, areas.labels
    d_sums, d_x = np.zeros(len(sums)), np.zeros(n)
    for k in range(len(sums)):
        d_sums[k] = -tightness[k] * tightness[k] * sums[k]
        d_tightness[k] = 1 / tightness[k] - tightness[k] * sums[k] * sums[k]
    for i in range(n):
        d_direction[i] = -d_u[i] * sums[labels[i]]
        d_sums[labels[i]] -= d_u[i] * direction[i]
    for j in range(n):
        d_value = d_x[j] + d_u[order[j]] + d_sums[labels[order[j]]]
        d_z[j], d_sd[j] = d_value * sd[j], d_value * z[j] + 1 / sd[j]
        for entry in range(starts[j], starts[j + 1]):
            d_entries[entry] = -d_value * x[below[entry]]
            d_x[below[entry]] -= d_value * entries[entry]


@compiled_unchecked
def _roughness(areas: Areas, u: Array, d_u: Array) -> float:
    total, first, second, weights = 0.0, areas.first, areas.second, areas.weights
    for edge in range(len(weights)):
        gap = u[first[edge]] - u[second[edge]]
        total -= weights[edge] * gap * gap / 2
        d_u[first[edge]] -= weights[edge] * gap
        d_u[second[edge]] += weights[edge] * gap
    return total


@compiled_unchecked
def with_effect(
    z: Array,
    d_z: Array,
    values: Array,
    row: Array,
    d_row: Array,
    theta: Array,
    d_theta: Array,
    eta: Array,
    d_beta: Array,
    rows: Rows,
    areas: Areas,
    mixed: bool,
) -> float:
    """The terms of u, v and the likelihood. Here z starts at the coefficients."""
    p, n, area, islands = len(d_beta), len(areas.order), rows.area, areas.islands
    effect, u, v = values[p : p + n], values[p + n : p + 2 * n], values[p + 2 * n : p + 3 * n]
    sums, z_u, z_v, d_z_v = values[p + 3 * n :], z[p : p + n], z[p + n :], d_z[p + n :]
    sigma, rho = np.exp(theta[SIGMA]), 1 / (1 + np.exp(-theta[RHO])) if mixed else 1.0
    rest = 1 / (1 + np.exp(theta[RHO])) if mixed else 0.0
    t, s = sigma * np.sqrt(rho), sigma * np.sqrt(rest)
    unit, lead, scratch = (
        mean_unit(t, s, areas.degree, areas.noise),
        np.zeros(p + 1),
        np.zeros((5, n)),
    )
    x, pull, sd, d_effect, d_u = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    lead[0] = 1.0
    add(lead[1:], 1.0, z)
    total = _structured(areas, row, unit, lead, z_u, u, sums, x) + _roughness(areas, u, d_u)
    means, evidence = _u_parts(row, areas, p)[4:]
    d_means, d_evidence = _u_parts(d_row, areas, p)[4:]

    for i in range(n):
        effect[i] = t * u[i]
    if mixed:
        # v is standardised by its normal approximation given u and the coefficients.
        add(pull, 1.0, evidence[n : 2 * n])
        for j in range(p):
            add(pull, -values[j], evidence[(j + 2) * n : (j + 3) * n])
        for i in range(n):
            own = sigma if islands[i] else s
            pull[i] -= evidence[i] * effect[i]
            sd[i] = 1 / np.sqrt(1 + own * own * evidence[i])
            v[i] = sd[i] * (own * sd[i] * pull[i] + z_v[i])
            effect[i] += own * v[i]
        total += log_product(sd) - dot(v, v) / 2
    for r in range(len(eta)):
        eta[r] += effect[area[r]]
    total += likelihood(rows, theta, eta, d_theta)
    for r in range(len(eta)):
        d_effect[area[r]] += eta[r]

    d_log_s, d_log_islands = 0.0, 0.0
    if mixed:
        d_pull = d_evidence[n : 2 * n]
        for i in range(n):
            own, variance = sigma if islands[i] else s, sd[i] * sd[i]
            d_v = own * d_effect[i] - v[i]
            d_z_v[i], d_pull[i] = d_v * sd[i], d_v * own * variance
            d_precision = -variance * (1 + d_v * v[i] + d_pull[i] * pull[i]) / 2
            d_evidence[i] = d_precision * own * own - d_pull[i] * t * u[i]
            d_log_own = own * (d_effect[i] * v[i] + 2 * d_precision * own * evidence[i])
            d_log_own += d_pull[i] * pull[i]
            d_log_islands += d_log_own if islands[i] else 0.0
            d_log_s += 0.0 if islands[i] else d_log_own
            d_effect[i] -= d_pull[i] * evidence[i]
        for j in range(p):
            d_beta[j] -= dot(d_pull, evidence[(j + 2) * n : (j + 3) * n])
            assign(d_evidence[(j + 2) * n : (j + 3) * n], -values[j], d_pull)
    add(d_u, t, d_effect)
    d_log_unit = 0.0
    for j in range(p + 1):
        d_lead = unit * dot(d_u, means[j * n : (j + 1) * n])
        assign(d_means[j * n : (j + 1) * n], unit * lead[j], d_u)
        d_log_unit += d_lead * lead[j]
        if j:
            d_z[j - 1] += d_lead
    _structured_gradient(areas, row, d_row, z_u, sums, x, d_u, d_z[p : p + n])
    d_log_t = t * dot(d_effect, u) + d_log_unit * (1 - 2 * t * unit)
    d_log_s -= d_log_unit * 2 * areas.degree * s * s * unit / t
    d_theta[SIGMA] += d_log_t + d_log_s + d_log_islands
    d_theta[RHO] += (d_log_t * rest - d_log_s * rho) / 2
    return total
