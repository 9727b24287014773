"""The compiled loop of a sum-zero solve."""

import numpy as np

from pymc_icar._compiled import compiled


@compiled
def subtract_by_component(
    solution: np.ndarray, labels: np.ndarray, directions: np.ndarray, amounts: np.ndarray
) -> None:
    """Take from each row its two `directions` times its component's two rows of `amounts`."""
    for i in range(len(solution)):
        first, second, label = directions[i, 0], directions[i, 1], labels[i]
        for k in range(solution.shape[1]):
            solution[i, k] -= first * amounts[label, 0, k] + second * amounts[label, 1, k]
