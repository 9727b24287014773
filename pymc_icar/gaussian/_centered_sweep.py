"""One-at-a-time Gibbs sampling of a sum-zero ICAR effect, centred on the fly.

The target has the log density -x'(tau H + c I)x / 2 + b'x on the fields that sum to zero on
each component. Without the constraint, the same formula makes the centred field and each
component's level independent, and the centred field follows the target. So drawing the levels,
sweeping the unconstrained field and centring it leaves the target invariant.

With c = 0 the levels drop out, and this is Algorithm 3.1 of Ferreira (2019). With c > 0 they do
not: a sweep that starts from the centred field itself has the wrong stationary distribution.
"""

import numpy as np

from pymc_icar._compiled import compiled
from pymc_icar.graph._laplacian import Laplacian


def noise_size(laplacian: Laplacian) -> int:
    """A sweep takes a standard normal for each area, then one for each component."""
    return laplacian.n + laplacian.n_components


def centered_sweep(
    laplacian: Laplacian,
    field: np.ndarray,
    tau: float,
    data_precision: float,
    data_pull: np.ndarray,
    noise: np.ndarray,
) -> np.ndarray:
    """The field after `field`, where c is `data_precision` and b is `data_pull`."""
    adjacency, n = laplacian.adjacency, laplacian.n
    # H ignores a level, so it is taken out of b rather than added to the field, where it would
    # grow without bound as c goes to 0.
    level_noise = np.sqrt(data_precision / laplacian.sizes) * noise[n:]
    pull = _centered(laplacian, data_pull) - level_noise[laplacian.labels]
    field = np.array(field, dtype=float)
    neighbors = adjacency.indptr, adjacency.indices, adjacency.data
    _sweep(*neighbors, field, float(tau), float(data_precision), pull, noise[:n].copy())
    return _centered(laplacian, field)


def _centered(laplacian: Laplacian, values: np.ndarray) -> np.ndarray:
    return values - (np.bincount(laplacian.labels, values) / laplacian.sizes)[laplacian.labels]


@compiled
def _sweep(
    starts: np.ndarray,
    neighbors: np.ndarray,
    weights: np.ndarray,
    field: np.ndarray,
    tau: float,
    data_precision: float,
    pull: np.ndarray,
    noise: np.ndarray,
) -> None:
    for area in range(len(field)):
        degree, total = 0.0, 0.0
        for k in range(starts[area], starts[area + 1]):
            degree += weights[k]
            total += weights[k] * field[neighbors[k]]
        # An island may have no conditional, and centring sets it to zero anyway.
        if degree > 0:
            precision = tau * degree + data_precision
            field[area] = (tau * total + pull[area]) / precision + noise[area] / np.sqrt(precision)
