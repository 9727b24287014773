"""The compiled log density of a whitened latent model, and its gradient.

The model is eta = offset + Z b + (t u + s v)[area], with t = sigma sqrt(rho) and
s = sigma sqrt(1 - rho). On an island s = sigma. An ICAR has rho = 1 and no v.

The change of variables
-----------------------
The sampler moves z = (hyper, z_b, z_u, z_v). The table, interpolated at hyper, gives a `Normal`,
whose fields are named below. Products of two vectors are by entry, unless written with a '.
z_u, x, sd, L and g are in the order of the sparse factor; its permutation is left out here.

    (1) b = mean + root z_b
    (2) x = (I + L)'^-1 (sd z_u),   sums = the sum of x over each component
    (3) u = x - direction sums + unit (u_mean + u_slopes' z_b)
    (4) v = s pull / P + z_v / sqrt(P)

    unit = t / (t^2 + degree (s^2 + noise)),   with the mainland's s
    pull = response - covariates' b - weights t u,   P = 1 + s^2 weights

Each step uses only those before it, so the Jacobian is triangular. u sums to zero on each
component, so z_u has one number a component too many. Steps (2) and (3) map it to u and the sums,
which get a normal density of their own and thus integrate out. Up to a constant, the log density is

    log p(hyper) + log p(b | hyper) - u'H u / 2 - v'v / 2 + log p(y | eta)     the model
    + sum(log tightness - (tightness sums)^2 / 2)                              the sums
    + sum(log diag(root)) + sum(log sd) - sum(log P) / 2                       the Jacobian

This is exact whatever the table holds, if root is triangular, the logarithms exist, and on each
component `direction` sums to 1 and the means of u to 0. Interpolation keeps all of that.

The gradient
------------
d_q is the gradient of the log density in q, and the steps are taken backwards. d_eta is the
likelihood's, and d_effect is its sum over each area's rows.

    (4) d_v = s d_effect - v,   d_z_v = d_v / sqrt(P),   d_pull = s d_v / P
        d_P = -(1 + d_v v + d_pull pull) / (2 P)
        d_weights = s^2 d_P - t u d_pull,   d_response = d_pull,   d_covariates = -b d_pull'
        d_log_s = sum(s v d_effect + 2 s^2 weights d_P + pull d_pull)
        d_tu = d_effect - weights d_pull
    (3) d_u = t d_tu - H u,   d_u_mean = unit d_u,   d_u_slopes = unit z_b d_u'
        d_log_unit = unit (u_mean + u_slopes' z_b)' d_u,   d_direction = -sums d_u
    (2) d_sums = -tightness^2 sums - the sum of (direction d_u) over each component
        d_tightness = 1 / tightness - tightness sums^2,   g = (I + L)^-1 (d_u + d_sums)
        d_z_u = sd g,   d_sd = z_u g + 1 / sd,   d_L[i, j] = -x[i] g[j]
    (1) d_b = Z' d_eta - covariates d_pull + the prior's gradient
        d_mean = d_b,   d_root = d_b z_b' + diag(1 / diag(root))
        d_z_b = root' d_b + unit u_slopes d_u

hyper acts through its priors and the likelihood, through the scales, and through the table:

    (5) d_log_t = t u' d_tu + (1 - 2 t unit) d_log_unit
        d_log_s gains -2 degree s^2 (unit / t) d_log_unit
        d_log_sigma = d_log_t + d_log_s
        d_logit_rho = ((1 - rho) d_log_t - rho d_log_s) / 2,   with the islands left out of d_log_s
    (6) row = sum(w[c] table[c]) over the corners c of the cell, so that
        d_hyper gains sum((d_row' table[c]) dw[c] / dhyper)
"""

from typing import NamedTuple

import numpy as np

from pymc_icar._compiled import compiled_unchecked, dot
from pymc_icar.latent import _field as field
from pymc_icar.latent._densities import (
    Array,
    Priors,
    Rows,
    add,
    assign,
    coefficient_prior,
    hyperprior,
    likelihood,
)
from pymc_icar.latent._table import Grid, as_normal, blend, corners_around


class Values(NamedTuple):
    """What z stands for. Those that a model does not have are empty, or zero."""

    coefficients: Array
    effect: Array
    """t u + s v."""
    u: Array
    v: Array
    sums: Array
    """Those that the constraints on u discard."""


@compiled_unchecked
def as_values(flat: Array, p: int, n: int) -> Values:
    """Views of one array, since each that is passed from Python slows the call."""
    rest = flat[p:]
    return Values(flat[:p], rest[:n], rest[n : 2 * n], rest[2 * n : 3 * n], rest[3 * n :])


@compiled_unchecked
def _split(z: Array, h: int, p: int, n: int) -> tuple[Array, Array, Array, Array]:
    return z[:h], z[h : h + p], z[h + p : h + p + n], z[h + p + n :]


@compiled_unchecked
def log_density(
    z: Array,
    d_z: Array,
    values: Array,
    work: Array,
    grid: Grid,
    priors: Priors,
    rows: Rows,
    areas: field.Areas,
) -> float:
    """Fills in `d_z`, which starts at zero, and `values`. `work` is two spare table rows."""
    h, p, n = len(priors.slots), len(rows.columns), len(areas.order)
    b, effect, u, v, sums = as_values(values, p, n)
    z_hyper, z_b, z_u, z_v = _split(z, h, p, n)
    d_z_hyper, d_z_b, d_z_u, d_z_v = _split(d_z, h, p, n)
    has_v = len(z_v) > 0
    hyper, d_hyper = np.zeros(4), np.zeros(4)
    for axis in range(h):
        if not abs(z_hyper[axis]) < 200:
            return -np.inf
        hyper[priors.slots[axis]] = z_hyper[axis]
    total = hyperprior(priors, hyper, d_hyper)
    scales = field.scales_at(hyper, has_v, areas.degree, areas.noise)

    corners, weights, slopes = corners_around(grid, z_hyper)
    row, d_row = work[0], work[1]
    blend(grid.table, corners, weights, row)
    normal, d_normal = as_normal(row, grid.cuts), as_normal(d_row, grid.cuts)

    # Step (1).
    d_b = np.zeros(p)
    eta = rows.offset.copy()
    for j in range(p):
        b[j] = normal.mean[j] + dot(normal.root[j], z_b)
        total += np.log(normal.root[j, j])
        add(eta, b[j], rows.columns[j])
    total += coefficient_prior(priors, hyper, b, d_hyper, d_b)

    # Steps (2) to (4).
    spare = np.zeros((5, n))
    x, pull, v_sd, d_effect, d_u = spare[0], spare[1], spare[2], spare[3], spare[4]
    given_b = 0.0
    if n:
        given_b += field.scatter_u(areas, normal.factor, z_u, x, sums, u)
        add(u, scales.unit, normal.u_mean)
        for j in range(p):
            add(u, scales.unit * z_b[j], normal.u_slopes[j])
        given_b += field.roughness(areas, u, d_u)
        assign(effect, scales.t, u)
        if has_v:
            given_b += field.add_v(
                areas.islands, scales, normal.evidence, b, z_v, pull, v_sd, v, effect
            )
        for r in range(len(eta)):
            eta[r] += effect[rows.area[r]]
    given_b += likelihood(rows, hyper, eta, d_hyper)
    d_eta = eta  # The likelihood has overwritten it.

    # Back through steps (4) to (2), and step (5).
    if n:
        for r in range(len(eta)):
            d_effect[rows.area[r]] += d_eta[r]
        d_log_s = d_log_islands = 0.0
        if has_v:
            d_log_s, d_log_islands = field.v_gradient(
                areas.islands, scales, normal.evidence, b, u, pull, v_sd, v,
                d_normal.evidence, d_b, d_z_v, d_effect,
            )  # fmt: skip
        d_tu = d_effect  # Likewise, by v_gradient; without v the two are equal.
        add(d_u, scales.t, d_tu)
        d_log_unit = field.mean_gradient(
            scales.unit, normal.u_mean, normal.u_slopes, z_b,
            d_u, d_normal.u_mean, d_normal.u_slopes, d_z_b,
        )  # fmt: skip
        field.scatter_gradient(areas, normal.factor, z_u, x, sums, d_u, d_normal.factor, d_z_u)
        d_log_t = scales.t * dot(d_tu, u)
        field.scales_gradient(
            scales, areas.degree, d_log_t, d_log_s, d_log_islands, d_log_unit, d_hyper
        )

    # Back through step (1).
    for j in range(p):
        d_b[j] += dot(rows.columns[j], d_eta)
        d_normal.mean[j] = d_b[j]
        assign(d_normal.root[j], d_b[j], z_b)
        d_normal.root[j, j] += 1 / normal.root[j, j]
        add(d_z_b, d_b[j], normal.root[j])

    # Step (6).
    for corner in range(len(corners)):
        add(d_z_hyper, dot(d_row, grid.table[corners[corner]]), slopes[corner])
    for axis in range(h):
        d_z_hyper[axis] += d_hyper[priors.slots[axis]]
    return total + given_b
