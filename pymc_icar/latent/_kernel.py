"""The compiled log density of a whitened latent model, and its gradient by the chain rule.

`row` is the table's row interpolated at theta. A name that starts with d_ is the gradient of the
log density in that quantity.
"""

from typing import NamedTuple

import numpy as np

from pymc_icar._compiled import compiled_unchecked, dot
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
from pymc_icar.latent._field import Areas, with_effect


class Grid(NamedTuple):
    knots: Array
    counts: Array
    table: Array


@compiled_unchecked
def _corners(grid: Grid, z: Array) -> tuple[Array, Array, Array]:
    """The table's rows around theta, their weights, and those weights' derivatives."""
    axes = len(grid.counts)
    rows, weights = np.zeros(1 << axes, np.int64), np.zeros(1 << axes)
    slopes = np.zeros((1 << axes, axes))
    for corner in range(1 << axes):
        weights[corner] = 1.0
        for axis in range(axes):
            knots, cell, upper = grid.knots[axis], 0, (corner >> axis) & 1
            while cell < grid.counts[axis] - 2 and z[axis] > knots[cell + 1]:
                cell += 1
            width = knots[cell + 1] - knots[cell]
            place = min(max((z[axis] - knots[cell]) / width, 0.0), 1.0)
            share = place if upper else 1 - place
            for earlier in range(axis):
                slopes[corner, earlier] *= share
            if 0 < place < 1:
                slopes[corner, axis] = weights[corner] * (2 * upper - 1) / width
            weights[corner] *= share
            rows[corner] = rows[corner] * grid.counts[axis] + cell + upper
    return rows, weights, slopes


@compiled_unchecked
def _blend(table: Array, corners: Array, weights: Array, row: Array) -> None:
    """Two corners a pass, since memory sets the pace."""
    if len(corners) == 1:
        assign(row, 1.0, table[0])
    for corner in range(0, len(corners) - 1, 2):
        first, second = table[corners[corner]], table[corners[corner + 1]]
        a, b = weights[corner], weights[corner + 1]
        if corner == 0:
            for k in range(len(row)):
                row[k] = a * first[k] + b * second[k]
        else:
            for k in range(len(row)):
                row[k] += a * first[k] + b * second[k]


@compiled_unchecked
def log_density(
    z: Array,
    d_z: Array,
    values: Array,
    work: Array,
    grid: Grid,
    priors: Priors,
    rows: Rows,
    areas: Areas,
) -> float:
    """Up to a constant. Fills in `d_z`, which starts at zero, and `values`."""
    h, p, n, mixed = len(priors.slots), len(rows.columns), len(areas.order), len(priors.cubics) > 0
    theta, d_theta, row, d_row = np.zeros(4), np.zeros(4), work[0], work[1]
    for axis in range(h):
        if not abs(z[axis]) < 200:
            return -np.inf
        theta[priors.slots[axis]] = z[axis]
    corners, weights, slopes = _corners(grid, z)
    _blend(grid.table, corners, weights, row)
    total = hyperprior(priors, theta, d_theta)

    lead, beta, d_beta = z[h : h + p], values[:p], np.zeros(p)
    for j in range(p):
        beta[j] = row[j] + dot(row[p * (j + 1) : p * (j + 2)], lead)
        total += np.log(row[p * (j + 1) + j])
    total += coefficient_prior(priors, theta, beta, d_theta, d_beta)
    eta = rows.offset.copy()
    for j in range(p):
        add(eta, beta[j], rows.columns[j])
    if n:
        rest = p * (p + 1)
        total += with_effect(
            z[h:], d_z[h:], values, row[rest:], d_row[rest:], theta, d_theta, eta, d_beta,
            rows, areas, mixed,
        )  # fmt: skip
    else:
        total += likelihood(rows, theta, eta, d_theta)

    for j in range(p):
        d_row[j] = d_beta[j] + dot(rows.columns[j], eta)
        add(d_z[h : h + p], d_row[j], row[p * (j + 1) : p * (j + 2)])
        assign(d_row[p * (j + 1) : p * (j + 2)], d_row[j], lead)
        d_row[p * (j + 1) + j] += 1 / row[p * (j + 1) + j]
    for corner in range(len(corners)):
        add(d_z[:h], dot(d_row, grid.table[corners[corner]]), slopes[corner])
    for axis in range(h):
        d_z[axis] += d_theta[priors.slots[axis]]
    return total
