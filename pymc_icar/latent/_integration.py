"""From a model to its posterior: find the modes, spread the lattice, and keep what matters."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from pymc_icar._memory import available_bytes, require_floats
from pymc_icar._parallel import cores
from pymc_icar._progress import interruptible, progress
from pymc_icar.latent._lattice import Lattice
from pymc_icar.latent._posterior import Posterior
from pymc_icar.latent._propagation import Model
from pymc_icar.latent._search import Surface, find_modes

_LARGE = 20_000
# The ends of a hyperparameter's interval are right to about 0.003 and 0.008 of its width.
_DROP, _DROP_IF_LARGE = 7.0, 5.5
_MOST_NODES = 5000
_USUAL_NODES_AN_AXIS = 7
_DROPPED_WEIGHT = 5e-4
# With less work in a sweep, threads mostly wait for the GIL.
_THREADS_FROM_ROWS = 1000
_MOST_WORKERS = 8


class Integration(NamedTuple):
    posterior: Posterior
    lattice: Lattice
    kept: np.ndarray
    """The posterior's nodes among the lattice's."""
    log_evidence: float


def _budget(model: Model) -> tuple[int, int]:
    """How many workers and nodes there is room for. Refuses if the usual few do not fit."""
    (rows, width), cells = model.Z.shape, model.cells
    sweep = rows * (4 * width + 30) + cells * (8 * width + 20) + 5 * width**2
    if model.field is not None:
        sweep += model.sparse.precision.analysis.require(width)
    node = 5 * rows + cells * (width + 2) + width**2
    require_floats(
        sweep + _USUAL_NODES_AN_AXIS ** len(model.hyperparameters) * node,
        f"Fitting {width:,} coefficients and {cells:,} effects to {rows:,} rows",
        "Add up rows that have the same area and covariates, or use fewer coefficients.",
    )
    room = available_bytes() // 8
    threaded = max(rows, cells) >= _THREADS_FROM_ROWS and len(model.hyperparameters) > 0
    workers = max(1, min(cores(), _MOST_WORKERS, room // (4 * sweep))) if threaded else 1
    return workers, min(_MOST_NODES, (room - workers * sweep) // node)


def integrate(model: Model) -> Integration:
    large = max(len(model.Z), model.cells) > _LARGE
    drop = _DROP_IF_LARGE if large else _DROP
    if model.field is not None:
        interruptible(lambda: model.sparse, "Preparing the effect", long=large)
    workers, most_nodes = _budget(model)
    with progress("Locating the posterior") as advance:
        modes = find_modes(Surface(model, workers, advance))
    if modes:
        with progress("Integrating the hyperparameters") as advance:
            lattice = Lattice(Surface(model, workers, advance), modes, drop, most_nodes)
    if not modes or not np.isfinite(lattice.log_masses).any():
        raise ValueError(
            "Expectation propagation overflowed or lost all its digits, as it does for counts "
            "beyond about 1e13 or an offset that is far from the data. Check that the offset is "
            'the logarithm of an exposure, or use method="nuts".'
        )
    weights, points = lattice.weights, list(lattice.points.values())
    order = np.argsort(weights, kind="stable")
    kept = np.sort(order[np.cumsum(weights[order]) > _DROPPED_WEIGHT])
    posterior = Posterior(
        model,
        np.array([points[k].hyper for k in kept]),
        weights[kept] / weights[kept].sum(),
        [sweep.conditional for k in kept if (sweep := points[k].sweep)],
    )
    return Integration(posterior, lattice, kept, float(logsumexp(lattice.log_masses)))
