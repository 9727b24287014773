"""The sampler's table: a row for each knot of a grid of hyperparameters, and its interpolation."""

from typing import NamedTuple

import numpy as np

from pymc_icar._compiled import compiled_unchecked
from pymc_icar.latent._densities import Array, assign

_NONE = np.zeros(0)


class Factor(NamedTuple):
    """Of the precision of u given the coefficients, (I + L) D (I + L)', with its constraints."""

    lower: Array = _NONE
    """The entries of L."""
    sd: Array = _NONE
    """D^(-1/2)."""
    direction: Array = _NONE
    """Along which a component's sum is removed. It sums to 1 on each."""
    tightness: Array = _NONE
    """One over the standard deviation of each of those sums."""


class Evidence(NamedTuple):
    """Sums over each area's rows, which are weighted as in iteratively reweighted least squares."""

    weights: Array = _NONE
    response: Array = _NONE
    """Of the working response."""
    covariates: Array = _NONE
    """A row for each column of Z."""


class Normal(NamedTuple):
    """An approximation as a chain of conditionals: the coefficients, then u, then v.

    A row of the table is these arrays, end to end. Those that a model does not need are empty.
    """

    mean: Array
    root: Array
    """Upper triangular; times its transpose, the coefficients' covariance."""
    factor: Factor = Factor()
    u_mean: Array = _NONE
    u_slopes: Array = _NONE
    """Row j is how the mean of u moves with column j of `root`."""
    evidence: Evidence = Evidence()

    def parts(self) -> list[Array]:
        groups = (field if isinstance(field, tuple) else [field] for field in self)
        return [array.ravel() for group in groups for array in group]


class Grid(NamedTuple):
    knots: Array
    """A padded row for each hyperparameter."""
    counts: Array
    """Of the knots in each of those rows."""
    table: Array
    cuts: Array
    """Where each of `Normal.parts` starts in a row of the table, and where the last ends."""


@compiled_unchecked
def as_normal(row: Array, cuts: Array) -> Normal:
    """Views of the row, which undo `Normal.parts`."""

    def part(k: int) -> Array:
        return row[cuts[k] : cuts[k + 1]]

    mean, u_mean, weights = part(0), part(6), part(8)
    p = len(mean)
    return Normal(
        mean,
        part(1).reshape((p, p)),
        Factor(part(2), part(3), part(4), part(5)),
        u_mean,
        part(7).reshape((p, len(u_mean))),
        Evidence(weights, part(9), part(10).reshape((p, len(weights)))),
    )


@compiled_unchecked
def corners_around(grid: Grid, hyper: Array) -> tuple[Array, Array, Array]:
    """The numbers of the nearest rows, their weights, and those weights' derivatives."""
    axes = len(grid.counts)
    rows, weights = np.zeros(1 << axes, np.int64), np.zeros(1 << axes)
    slopes = np.zeros((1 << axes, axes))
    for corner in range(1 << axes):
        weights[corner] = 1.0
        for axis in range(axes):
            knots, cell, upper = grid.knots[axis], 0, (corner >> axis) & 1
            while cell < grid.counts[axis] - 2 and hyper[axis] > knots[cell + 1]:
                cell += 1
            width = knots[cell + 1] - knots[cell]
            place = min(max((hyper[axis] - knots[cell]) / width, 0.0), 1.0)
            share = place if upper else 1 - place
            for earlier in range(axis):
                slopes[corner, earlier] *= share
            if 0 < place < 1:
                slopes[corner, axis] = weights[corner] * (2 * upper - 1) / width
            weights[corner] *= share
            rows[corner] = rows[corner] * grid.counts[axis] + cell + upper
    return rows, weights, slopes


@compiled_unchecked
def blend(table: Array, corners: Array, weights: Array, row: Array) -> None:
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
