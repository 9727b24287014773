"""Compiled loops over a sparse factor, which they take as the fields of a `Triangle`."""

import numpy as np

from pymc_icar._compiled import compiled, dot


@compiled
def solve_factored(
    starts: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    pivots: np.ndarray,
    order: np.ndarray,
    columns: np.ndarray,
) -> np.ndarray:
    """A^-1 @ columns, in one pass each way over L for all the columns."""
    n, width = columns.shape
    work, current = np.empty((n, width)), np.empty(width)
    for j in range(n):
        for k in range(width):
            work[j, k] = columns[order[j], k]
    for j in range(n):
        for k in range(width):
            current[k] = work[j, k]
        for entry in range(starts[j], starts[j + 1]):
            i, value = np.uint64(rows[entry]), values[entry]
            for k in range(width):
                work[i, k] -= value * current[k]
    solution = np.empty((n, width))
    for j in range(n - 1, -1, -1):
        scale = 1 / pivots[j]
        for k in range(width):
            current[k] = work[j, k] * scale
        for entry in range(starts[j], starts[j + 1]):
            i, value = np.uint64(rows[entry]), values[entry]
            for k in range(width):
                current[k] -= value * work[i, k]
        for k in range(width):
            work[j, k] = solution[order[j], k] = current[k]
    return solution


@compiled
def invert_on_pattern(
    starts: np.ndarray, rows: np.ndarray, values: np.ndarray, pivots: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The inverse on the pattern of L, and its diagonal, both in the factor's order.

    It is the recursion of Takahashi, Fagan & Chin (1973). Consecutive columns with nested
    patterns (a supernode) are taken together, so that the arithmetic is dense.
    """
    n = len(pivots)
    selected, diagonal = np.empty(len(values)), np.empty(n)
    stop = n
    while stop > 0:
        first = stop - 1
        while (
            first > 0
            and starts[first] - starts[first - 1] == starts[first + 1] - starts[first] + 1
            and rows[starts[first - 1]] == first
        ):
            first -= 1
        below = rows[starts[stop - 1] : starts[stop]]
        width = stop - first
        size = width + len(below)
        inverse = np.empty((size, size))
        _gather(starts, rows, selected, diagonal, below, inverse[width:, width:])
        for local in range(width - 1, -1, -1):
            j = first + local
            column, result = values[starts[j] : starts[j + 1]], selected[starts[j] : starts[j + 1]]
            for a in range(len(column)):
                result[a] = -dot(inverse[local + 1 + a, local + 1 :], column)
                inverse[local, local + 1 + a] = inverse[local + 1 + a, local] = result[a]
            diagonal[j] = inverse[local, local] = 1 / pivots[j] - dot(result, column)
        stop = first
    return selected, diagonal


@compiled
def _gather(
    starts: np.ndarray,
    rows: np.ndarray,
    selected: np.ndarray,
    diagonal: np.ndarray,
    indices: np.ndarray,
    block: np.ndarray,
) -> None:
    """The inverse on the rows of one column of L, all of whose pairs elimination has filled."""
    for a in range(len(indices)):
        block[a, a] = diagonal[indices[a]]
        entry, end = starts[indices[a]], starts[indices[a] + 1]
        for b in range(a + 1, len(indices)):
            while entry < end and rows[entry] != indices[b]:
                entry += 1
            if entry == end:
                raise RuntimeError("The sparse solver returned a factor without its full pattern.")
            block[a, b] = block[b, a] = selected[entry]


@compiled
def subtract_by_component(
    solution: np.ndarray, labels: np.ndarray, directions: np.ndarray, amounts: np.ndarray
) -> None:
    """Take from each row its two `directions` times its component's two rows of `amounts`."""
    for i in range(len(solution)):
        first, second, label = directions[i, 0], directions[i, 1], labels[i]
        for k in range(solution.shape[1]):
            solution[i, k] -= first * amounts[label, 0, k] + second * amounts[label, 1, k]
