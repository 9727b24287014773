"""The compiled scores of subsets of columns, each reached from the full model by deletions.

Deleting a coefficient adds one direction to the residual space, so the determinant, the sum of
squares and both traces of the reference prior each gain one term. The last axis of every array
holds an even grid of psi, and then one entry for the model without an effect.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_icar._compiled import compiled_unchecked

STENCIL = 16
_NEGLIGIBLE = 25.0
# The rows of a level of `Workspace.sums`, and those of `curves`.
LOG_GRAM, SQUARES, FIRST_TRACE, SECOND_TRACE = range(4)
LOG_PRIOR, EFFECTIVE = range(2)


class Workspace(NamedTuple):
    """One thread's stack of partly deleted models. Level 0 of the first three is the full model."""

    forms: np.ndarray
    """Three products of the deletions' directions: for the determinant, and for each trace."""
    estimates: np.ndarray
    sums: np.ndarray
    heights: np.ndarray
    squared_prior: np.ndarray
    """With the one above, the last subset's log likelihood and squared prior on the grid."""


@compiled_unchecked
def _delete(j: int, depth: int, forms: np.ndarray, estimates: np.ndarray, sums: np.ndarray) -> None:
    """Fill level depth + 1 for the columns after j. Only lower triangles are kept."""
    A, B, C = forms[depth, 0], forms[depth, 1], forms[depth, 2]
    new_A, new_B, new_C = forms[depth + 1, 0], forms[depth + 1, 1], forms[depth + 1, 2]
    z, new_z, old, new = estimates[depth], estimates[depth + 1], sums[depth], sums[depth + 1]
    columns, nodes = z.shape
    inverse = 1 / np.abs(A[j, j])
    for k in range(nodes):
        share = B[j, j, k] * inverse[k]
        new[LOG_GRAM, k] = old[LOG_GRAM, k] - np.log(inverse[k])
        new[SQUARES, k] = old[SQUARES, k] + z[j, k] ** 2 * inverse[k]
        new[FIRST_TRACE, k] = old[FIRST_TRACE, k] + share
        new[SECOND_TRACE, k] = old[SECOND_TRACE, k] + 2 * C[j, j, k] * inverse[k] + share**2
    for r in range(j + 1, columns):
        for k in range(nodes):
            new_z[r, k] = z[r, k] - A[r, j, k] * inverse[k] * z[j, k]
        for s in range(j + 1, r + 1):
            for k in range(nodes):
                first, second = A[r, j, k] * inverse[k], A[s, j, k] * inverse[k]
                u, v = B[r, j, k] - first * B[j, j, k], B[s, j, k] - second * B[j, j, k]
                new_A[r, s, k] = A[r, s, k] - first * A[s, j, k]
                new_B[r, s, k] = B[r, s, k] - first * B[s, j, k] - second * u
                rest = C[r, j, k] - first * C[j, j, k]
                new_C[r, s, k] = (
                    C[r, s, k] - first * C[s, j, k] - second * rest + u * v * inverse[k]
                )


@compiled_unchecked
def _log_sharp_integral(heights: np.ndarray, squared_prior: np.ndarray, fine: np.ndarray) -> float:
    """The trapezoid rule on a finer grid, whose interpolation weights are the rows of `fine`."""
    half = STENCIL // 2
    top = heights[half:-half].max()
    peak, total = top, 0.0
    for k in range(half - 1, len(heights) - half):
        bulge = abs(heights[k - 1] - heights[k] - heights[k + 1] + heights[k + 2]) / 4
        if max(heights[k], heights[k + 1]) + bulge < top - _NEGLIGIBLE:
            continue
        near, near_prior = heights[k - half + 1 :], squared_prior[k - half + 1 :]
        for point in range(len(fine)):
            height = prior = 0.0
            for i in range(STENCIL):
                height += fine[point, i] * (near[i] - top)
                prior += fine[point, i] * near_prior[i]
            if height + top > peak:
                total, peak = total * np.exp(peak - height - top), height + top
            total += np.exp(height + top - peak) * np.sqrt(abs(prior))
    return peak + np.log(total / len(fine))


@compiled_unchecked
def _log_wide_integral(heights: np.ndarray, squared_prior: np.ndarray) -> float:
    """The trapezoid rule, with a geometric series for a lower tail that falls slowly."""
    top, total = heights.max(), 0.0
    for k in range(len(heights)):
        total += np.exp(heights[k] - top) * np.sqrt(squared_prior[k])
    if squared_prior[0] > 1e-3 and heights[1] > heights[0]:
        tail = np.exp(heights[0] - top) * np.sqrt(squared_prior[0])
        total += tail / np.expm1(heights[1] - heights[0])
    return top + np.log(total)


@compiled_unchecked
def _at_mode(profile: np.ndarray, curves: np.ndarray, powers: np.ndarray, out: np.ndarray) -> None:
    """The highest interior peak, and the two `curves` there; NaN if there is none."""
    half, best = len(powers) // 2, -1
    for k in range(half, len(profile) - half):
        peaked = profile[k] >= max(profile[k - 1], profile[k + 1])
        curved = 2 * profile[k] - profile[k - 1] - profile[k + 1] > 1e-5
        if peaked and curved and (best < 0 or profile[k] > profile[best]):
            best = k
    out[:] = np.nan
    if best < 0:
        return
    series, x = np.zeros((3, len(powers))), 0.0
    for degree in range(len(powers)):
        for i in range(len(powers)):
            series[0, degree] += powers[degree, i] * (profile[best - half + i] - profile[best])
            series[1, degree] += powers[degree, i] * curves[LOG_PRIOR, best - half + i]
            series[2, degree] += powers[degree, i] * curves[EFFECTIVE, best - half + i]
    for _ in range(6):
        slope = curvature = 0.0
        for degree in range(len(powers) - 1, 0, -1):
            curvature = curvature * x + slope
            slope = slope * x + degree * series[0, degree]
        x = min(max(x - slope / curvature, -1.0), 1.0)
    out[:] = 0.0
    for degree in range(len(powers) - 1, -1, -1):
        for row in range(3):
            out[row] = out[row] * x + series[row, degree]
    out[0] += profile[best]


@compiled_unchecked
def _log_constant_ratio(n: int, p: int, fraction: float) -> float:
    """Without the factors that all models share."""
    return math.lgamma((n - p) / 2) - math.lgamma((n * fraction - p) / 2)


@compiled_unchecked
def score(
    included: np.ndarray,
    workspace: Workspace,
    log_det: np.ndarray,
    curves: np.ndarray,
    fine: np.ndarray,
    powers: np.ndarray,
    n: int,
    always: int,
    fraction: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each row of `included`: log scores, deviances, and the variances' effective number.

    The first two have a column without the effect and one with it. A deviance is n log S +
    log |Omega| at the mode of SPM, whose log prior is in `curves`, as is that effective number.
    Consecutive rows share the deletions with which they begin.
    """
    forms, estimates, sums, heights, squared_prior = workspace
    log_scores, deviances = np.empty((len(included), 2)), np.empty((len(included), 2))
    effective = np.empty(len(included))
    path, depth = np.empty(included.shape[1], np.int64), 0
    wide, profile, mode = np.empty(len(log_det)), np.empty(len(log_det)), np.empty(3)
    for row in range(len(included)):
        shared, depth = depth, 0
        for j in range(included.shape[1]):
            if not included[row, j]:
                if depth >= shared or path[depth] != j:
                    shared, path[depth] = 0, j
                    _delete(j, depth, forms, estimates, sums)
                depth += 1
        p = always + included.shape[1] - depth
        log_gram, squares = sums[depth, LOG_GRAM], sums[depth, SQUARES]
        first, second = sums[depth, FIRST_TRACE], sums[depth, SECOND_TRACE]
        for k in range(len(log_det)):
            log_squares = np.log(squares[k])
            squared_prior[k] = abs(second[k] - first[k] ** 2 / (n - p))
            heights[k] = -(log_det[k] + log_gram[k] + (n - p) * log_squares) / 2
            wide[k] = -(fraction * log_det[k] + log_gram[k] + (n * fraction - p) * log_squares) / 2
            profile[k] = curves[LOG_PRIOR, k] - (log_det[k] + n * log_squares) / 2
        constant, log_squares = _log_constant_ratio(n, p, fraction), np.log(squares[-1])
        log_scores[row, 0] = constant - n * (1 - fraction) * log_squares / 2
        log_scores[row, 1] = (
            constant
            + _log_sharp_integral(heights, squared_prior, fine)
            - _log_wide_integral(wide, squared_prior)
        )
        _at_mode(profile, curves, powers, mode)
        peak, log_prior, effective[row] = mode[0], mode[1], mode[2]
        deviances[row, 0] = n * log_squares
        deviances[row, 1] = 2 * (log_prior - peak)
    return log_scores, deviances, effective
