"""The compiled loops around a sum-zero solve, which NumPy would take several passes for."""

import numpy as np

from pymc_icar._compiled import compiled


@compiled
def sum_by_component(columns: np.ndarray, labels: np.ndarray, sums: np.ndarray) -> None:
    for i in range(len(columns)):
        for k in range(columns.shape[1]):
            sums[labels[i], k] += columns[i, k]


@compiled
def subtract_by_component(
    solution: np.ndarray, labels: np.ndarray, directions: np.ndarray, amounts: np.ndarray
) -> None:
    """Take from each row its two `directions` times its component's two rows of `amounts`."""
    for i in range(len(solution)):
        first, second, label = directions[i, 0], directions[i, 1], labels[i]
        for k in range(solution.shape[1]):
            solution[i, k] -= first * amounts[label, 0, k] + second * amounts[label, 1, k]


@compiled
def weighted_gaps(
    starts: np.ndarray, neighbours: np.ndarray, weights: np.ndarray, mass: np.ndarray, tau: float,
    levels: np.ndarray, x: np.ndarray, low: int, high: int,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """On a range of areas: levels - x above x, and mass (levels - x) above tau H x."""
    count, areas = levels.shape[1], high - low
    left, right = np.empty((2 * areas, count)), np.zeros((2 * areas, count))
    for row in range(areas):
        i = low + row
        for k in range(count):
            left[row, k], left[areas + row, k] = levels[i, k] - x[i, k], x[i, k]
            right[row, k] = mass[i] * left[row, k]
        for entry in range(starts[i], starts[i + 1]):
            j, weight = np.uint64(neighbours[entry]), tau * weights[entry]
            for k in range(count):
                right[areas + row, k] += weight * (x[i, k] - x[j, k])
    return left, right
