"""From a model to its posterior: find the modes, and integrate by a lattice or a surrogate."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
from scipy.special import logsumexp, ndtr

from pymc_icar._memory import available_bytes, require_floats
from pymc_icar._messages import listing
from pymc_icar._parallel import cores, prepare_for_threads
from pymc_icar._progress import interruptible, progress
from pymc_icar.latent._knots import second_mode
from pymc_icar.latent._lattice import Lattice
from pymc_icar.latent._posterior import Posterior
from pymc_icar.latent._propagation import Model
from pymc_icar.latent._scatter import Scatter
from pymc_icar.latent._search import Mode, Point, Surface, find_modes
from pymc_icar.latent._tabulated import SCORES, marginal_of

_SMALL, _LARGE = 1500, 20_000
# The ends of a hyperparameter's interval are right to about 0.003 and 0.008 of its width.
_DROP, _DROP_IF_LARGE = 7.0, 5.5
_MOST_NODES = 5000
_USUAL_NODES_AN_AXIS = 7
_DROPPED_WEIGHT = 5e-4
# With less work in a sweep, threads mostly wait for the GIL.
_THREADS_FROM_ROWS = 1000
_MOST_WORKERS = 8
# The fewer the data, the wider the posterior that the nodes must cover, and the less each costs.
_SCATTERED_IF_SMALL, _SCATTERED_NODES, _SCATTERED_IF_LARGE = 192, 64, 32
# Ranks among fewer draws would loosen the tie between a draw's hyperparameters and its node.
_LEAST_RANKED = 4000
_MANY_POINTS = 100_000
# Each of these is about where an interval's end is off by 0.02 or 0.03 of its width.
MOST_LOST_WEIGHT = 0.005
_MOST_ERROR = 0.03
# In log density: how low a second mode may be, and how deep the valley before it.
_RIVAL, _VALLEY = 5.0, 3.0


class Integration(ABC):
    tables: list[np.ndarray]
    """Each hyperparameter's marginal, for `marginal_of`."""
    log_evidence: float
    error: float | None = None
    """Of those marginals' quantiles, as a share of a 95% interval, if it has been estimated."""

    def __init__(self, model: Model, points: Sequence[Point], weights: np.ndarray) -> None:
        self.points, self.weights = points, weights
        self.names = np.array([each.name for each in model.hyperparameters])
        order = np.argsort(weights, kind="stable")
        self._kept = kept = np.sort(order[np.cumsum(weights[order]) > _DROPPED_WEIGHT])
        self.posterior = Posterior(
            model,
            np.array([points[k].hyper for k in kept]),
            weights[kept] / weights[kept].sum(),
            [sweep.conditional for k in kept if (sweep := points[k].sweep)],
        )

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Nodes, and continuous values on the line, with a row a hyperparameter.

        Each axis takes, rank for rank, independent draws from its marginal.
        """
        nodes, places = self._draw_roughly(max(count, _LEAST_RANKED), rng)
        for own, table in zip(places, self.tables, strict=True):
            own[np.argsort(own)] = marginal_of(table).quantile(np.sort(rng.random(len(own))))
        return nodes[:count], places[:, :count]

    def weighted_points(self) -> tuple[np.ndarray, np.ndarray]:
        """For functions of several hyperparameters: a row each, the same at every call."""
        return self.draw(_MANY_POINTS, np.random.default_rng(0))[1].T, np.ones(_MANY_POINTS)

    @abstractmethod
    def _draw_roughly(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """As `draw`, with only the ranks of the values right."""

    @abstractmethod
    def doubts(self) -> Iterator[str]: ...

    def _two_modes(self, axis: int, places: np.ndarray) -> str:
        first, second = self.posterior.model.hyperparameters[axis].natural(places)
        return (
            f"The posterior of {self.names[axis]} has modes near {first:.1g} and {second:.1g}, "
            "which one interval describes poorly and chains seldom cross: the data ask for an "
            "effect that the prior resists. Pass a prior that allows a larger one."
        )


class _OnLattice(Integration):
    def __init__(self, model: Model, lattice: Lattice) -> None:
        if not np.isfinite(lattice.log_masses).any():
            raise np.linalg.LinAlgError("Every sweep broke down.")
        super().__init__(model, list(lattice.points.values()), lattice.weights)
        self._lattice, self.log_evidence = lattice, float(logsumexp(lattice.log_masses))
        self.tables = [lattice.marginal(axis) for axis in range(len(self.names))]

    def _draw_roughly(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Each moves off its node by a Langevin step, which keeps the covariance of the nodes."""
        nodes = rng.choice(len(self._kept), count, p=self.posterior.weights)
        below, above = self._lattice.neighbours()
        drift = np.clip(np.nan_to_num(above - below) / 48, -0.5, 0.5)
        places = (self._lattice.indices + drift)[self._kept[nodes]].T
        return nodes, places + rng.uniform(-0.5, 0.5, places.shape)

    def doubts(self) -> Iterator[str]:
        if (cut := self._lattice.cut_off() > MOST_LOST_WEIGHT).any():
            yield f"The quadrature misses part of the posterior of {listing(self.names[cut])}."
        elif (rough := self._lattice.too_coarse()).any():
            yield f"The quadrature is too coarse for the posterior of {listing(self.names[rough])}."
        for axis, (knots, heights) in enumerate(self.tables):
            if (rival := second_mode(heights, _RIVAL, _VALLEY)) is not None:
                yield self._two_modes(axis, knots[[np.argmax(heights), rival]])


class _Scattered(Integration):
    def __init__(self, model: Model, scatter: Scatter, modes: Sequence[Mode]) -> None:
        if not scatter.weights.any():
            raise np.linalg.LinAlgError("Every sweep broke down.")
        super().__init__(model, scatter.points, scatter.weights)
        self._cloud, self._errors, self._modes = scatter.cloud, scatter.errors, modes
        self.log_evidence, self.error = scatter.cloud.log_mass, float(scatter.errors.max())
        self.tables = list(scatter.cloud.quantiles(ndtr(SCORES))[:, None])

    def _draw_roughly(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        nodes, points = self._cloud.draw(self.posterior.hyper, count, rng)
        return nodes, points.T

    def weighted_points(self) -> tuple[np.ndarray, np.ndarray]:
        return self._cloud.points, self._cloud.weights

    def doubts(self) -> Iterator[str]:
        if (unsettled := self._errors > _MOST_ERROR).any():
            yield (
                f"The integration over {listing(self.names[unsettled])} has not settled: the ends "
                f"of their intervals may be off by {self.error:.2f} of the width. Drop a term "
                "that another can stand in for, or give it a tighter prior."
            )
        first, *others = self._modes
        for rival in others:
            low, high = self._cloud.quantiles(np.array([0.001, 0.999])).T
            if (beyond := np.maximum(low - rival.hyper, rival.hyper - high)).max() > 0:
                axis = int(np.argmax(beyond))
                yield self._two_modes(axis, np.array([first.hyper[axis], rival.hyper[axis]]))


def _is_large(model: Model) -> bool:
    return max(len(model.Z), model.cells) > _LARGE


def _scattered_nodes(model: Model) -> int:
    """Zero where a lattice serves."""
    axes = model.hyperparameters
    affordable = len(axes) <= (3 if model.field is None or len(model.field.terms) == 1 else 2)
    if affordable and all(each.smooth for each in axes):
        return 0
    if max(len(model.Z), model.cells) < _SMALL:
        return _SCATTERED_IF_SMALL
    return _SCATTERED_IF_LARGE if _is_large(model) else _SCATTERED_NODES


def _budget(model: Model) -> tuple[int, int]:
    """How many workers and nodes there is room for. Refuses if the usual few do not fit."""
    (rows, width), cells = model.Z.shape, model.cells
    sweep = rows * (4 * width + 30) + cells * (8 * width + 20) + 5 * width**2
    if model.field is not None:
        sweep += model.sparse.precision.analysis.require(width)
    terms = len(model.groups.alone) if model.groups else 0
    node = 5 * rows + cells * (width + 2 + terms) + width**2
    usual = 3 * _scattered_nodes(model) or _USUAL_NODES_AN_AXIS ** len(model.hyperparameters)
    require_floats(
        sweep + usual * node,
        f"Fitting {width:,} coefficients and {cells:,} effects to {rows:,} rows",
        "Add up rows that have the same area and covariates, or use fewer coefficients.",
    )
    room = available_bytes() // 8
    threaded = max(rows, cells) >= _THREADS_FROM_ROWS and len(model.hyperparameters) > 0
    workers = max(1, min(cores(), _MOST_WORKERS, room // (4 * sweep))) if threaded else 1
    return workers, min(_MOST_NODES, (room - workers * sweep) // node)


def integrate(model: Model, sampler: str = 'method="nuts"') -> Integration:
    """`sampler` is how the user would ask for chains instead."""
    prepare_for_threads()
    large = _is_large(model)
    if model.field is not None:
        interruptible(lambda: model.sparse, "Preparing the effects", long=large)
    workers, most_nodes = _budget(model)
    with progress("Locating the posterior") as advance:
        modes = find_modes(Surface(model, workers, advance))
    with suppress(np.linalg.LinAlgError), progress("Integrating the hyperparameters") as advance:
        surface = Surface(model, workers, advance)
        if modes and (nodes := _scattered_nodes(model)):
            modes = [mode for mode in modes if mode.height > modes[0].height - _RIVAL]
            return _Scattered(model, Scatter(surface, modes, nodes), modes)
        if modes:
            drop = _DROP_IF_LARGE if large else _DROP
            return _OnLattice(model, Lattice(surface, modes, drop, most_nodes))
    raise ValueError(
        "Expectation propagation overflowed or lost all its digits, as it does for counts "
        "beyond about 1e13, standard errors below 1e-8 of the others, or an offset that is far "
        f"from the data. Check that the offset is the logarithm of an exposure, or use {sampler}."
    )
