"""The height of the hyperparameters' posterior at any points, and a climb to its modes."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import combinations, product, repeat
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pymc_icar._parallel import ordered_map
from pymc_icar.latent._hyperparameters import Hyper
from pymc_icar.latent._propagation import Model, Sweep

T = TypeVar("T")

_MOST_STEPS = 40
_MOST_STARTS = 8
_LONGEST_STEP = 1.5
_WIDEST_SPACING = 0.3
# No direction is taken for flatter than this, which is about a logistic density's.
_LEAST_CURVATURE = 0.2
ROUGH = 30.0
"""The slack of a fit that only guides the search."""


class Point(NamedTuple):
    hyper: np.ndarray
    height: float
    """The log of the prior times the evidence; -inf out of bounds, or where a sweep broke down."""
    sweep: Sweep | None = None
    converged: bool = False


class Mode(NamedTuple):
    hyper: np.ndarray
    height: float
    sites: np.ndarray
    sd: np.ndarray
    """On each axis, given the others."""
    covariance: np.ndarray


class Surface:
    """`advance` is called for each point. The results do not depend on `workers`."""

    def __init__(self, model: Model, workers: int, advance: Callable[[], None]) -> None:
        self.model, self._workers, self._advance = model, workers, advance
        self.bounds = np.reshape([each.bounds for each in model.hyperparameters], (-1, 2)).T

    def points(
        self,
        trials: Sequence[np.ndarray],
        sites: Iterable[np.ndarray],
        slack: Callable[[float], float],
    ) -> list[Point]:
        """From hyperparameters and first sites. `slack` is in tolerances, given the height."""

        def evaluate(start: tuple[np.ndarray, np.ndarray, Hyper, float]) -> Point:
            hyper, sites, named, prior = start
            if (hyper < self.bounds[0]).any() or (hyper > self.bounds[1]).any():
                return Point(hyper, -np.inf)
            try:
                for sweep in self.model.propagate(named, sites):
                    height = sweep.log_evidence + prior
                    if converged := sweep.error < slack(height):
                        break
            except np.linalg.LinAlgError:
                return Point(hyper, -np.inf)
            # Only a failure's moves are read, and a lattice holds many sweeps.
            sweep = sweep._replace(moves=np.zeros(0)) if converged else sweep
            return Point(hyper, height, self.model.compact(sweep), converged)

        hyper = np.array(trials)
        return self._map(evaluate, zip(hyper, sites, *self._named_and_priors(hyper), strict=False))

    @np.errstate(all="ignore")
    def _named_and_priors(self, hyper: np.ndarray) -> tuple[list[Hyper], np.ndarray]:
        """For all the points at once: those of a PyMC model take longer than a small sweep."""
        return self.model.axes.all_named(hyper), self.model.axes.log_prior(hyper)

    def _map(self, function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
        found, workers = [], self._workers
        for each in ordered_map(function, items, workers) if workers > 1 else map(function, items):
            found.append(each)
            self._advance()
        return found

    def rough_heights(self, trials: Sequence[np.ndarray], sites: np.ndarray) -> np.ndarray:
        """The evidence is stationary in the sites, so the same ones serve at nearby points."""
        if not self.model.climbs_by_sites:
            points = self.points(trials, repeat(sites), lambda _: np.inf)
            return np.array([point.height for point in points])

        named, priors = self._named_and_priors(np.array(trials))
        evidence = np.errstate(all="ignore")(partial(self.model.evidence_of_sites, sites=sites))
        return self._map(evidence, named) + priors

    def highest(self, trials: Sequence[np.ndarray], sites: np.ndarray) -> Point:
        """Roughly fitted, and moved inside the bounds."""
        low, high = self.bounds
        inside = [np.clip(hyper, low + 0.5, high - 0.5) for hyper in trials]
        return max(
            self.points(inside, repeat(sites), lambda _: ROUGH), key=lambda point: point.height
        )


def _derivatives(
    surface: Surface, hyper: np.ndarray, sites: np.ndarray, spacing: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The rough height, its gradient and minus its Hessian, in units of `spacing`."""
    axes, pairs = np.eye(len(hyper)), list(combinations(range(len(hyper)), 2))
    moves = [0 * hyper, *axes, *-axes, *(axes[a] + axes[b] for a, b in pairs)]
    heights = surface.rough_heights([hyper + spacing * move for move in moves], sites)
    if not np.isfinite(heights).all():
        raise np.linalg.LinAlgError("A sweep beside this point broke down.")
    up, down, across = np.split(heights[1:] - heights[0], [len(hyper), 2 * len(hyper)])
    curvature = np.diag(-up - down)
    for (a, b), both in zip(pairs, across, strict=True):
        curvature[a, b] = curvature[b, a] = up[a] + up[b] - both
    return heights[0], (up - down) / 2, curvature


def _climb(surface: Surface, start: np.ndarray) -> Mode | None:
    """By Newton's method, to within a standard deviation or so: the lattice climbs the rest."""
    model = surface.model
    sites = model.likelihood.first_sites(model.dispersion(model.named(start)))
    if (point := surface.highest([start], sites)).sweep is None:
        return None
    spacing = sd = np.full(len(start), _WIDEST_SPACING)
    covariance = np.diag(sd**2)
    hyper, height, sites = point.hyper, point.height, point.sweep.sites
    for _ in range(_MOST_STEPS if len(start) else 0):
        try:
            rough, gradient, curvature = _derivatives(surface, hyper, sites, spacing)
        except np.linalg.LinAlgError:
            break
        height = height if model.climbs_by_sites else rough
        gradient, curvature = gradient / spacing, curvature / np.outer(spacing, spacing)
        sd = np.maximum(np.abs(np.diagonal(curvature)), _LEAST_CURVATURE) ** -0.5
        values, vectors = np.linalg.eigh(curvature)
        covariance = vectors / np.maximum(np.abs(values), _LEAST_CURVATURE) @ vectors.T
        step = covariance @ gradient
        if gradient @ step < 4 and np.abs(step).max() < 0.5 and (spacing < 3 * sd).all():
            return Mode(hyper + step, height, sites, sd, covariance)
        spacing = np.minimum(sd, _WIDEST_SPACING)
        step /= max(1.0, np.abs(step).max() / _LONGEST_STEP)
        # Down a scale's exponential slope, Newton's steps are too short.
        for lengths in ((1.0, 2.0), (0.5, 0.25), (0.1, 0.03)):
            point = surface.highest([hyper + length * step for length in lengths], sites)
            if point.sweep is not None and point.height > height - 0.1:
                hyper, height, sites = point.hyper, point.height, point.sweep.sites
                break
        else:
            break
    return Mode(hyper, height, sites, sd, covariance)


def find_modes(surface: Surface) -> Sequence[Mode]:
    """From every start that the hyperparameters offer: the distinct ones, highest first."""
    offers = [each.starts for each in surface.model.hyperparameters]
    starts = list(product(*offers))
    if len(starts) > _MOST_STARTS:
        # Those that differ from the first on one axis, and the one that differs on all.
        near = (each for each in starts if np.not_equal(each, starts[0]).sum() < 2)
        starts = [*near, starts[-1]]
    found = filter(None, (_climb(surface, np.array(start)) for start in starts))
    modes: list[Mode] = []
    for mode in sorted(found, key=lambda mode: -mode.height):
        if all((np.abs(mode.hyper - other.hyper) > 2 * other.sd).any() for other in modes):
            modes.append(mode)
    return modes
