"""Several hyperparameters integrated through a surrogate, where a lattice would be too large.

Each round weighs a cloud of points by the prior and the surrogate, and finds the evidence at those
few where the surrogate's doubt matters most. Once the quantiles stand still, nodes of equal weight
are chosen. The surrogate has not seen them, so what they change is the estimate of the error.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_icar.latent._cloud import Cloud, Proposal, even_normals
from pymc_icar.latent._search import Mode, Point, Surface
from pymc_icar.latent._surrogate import Known, Surrogate

_PROBABILITIES = np.array([0.025, 0.5, 0.975])
_SETTLED, _GOOD_ENOUGH = 0.006, 0.015
_MOST_ROUNDS, _MOST_ATTEMPTS = 20, 3
_CANDIDATES, _SMALL_CLOUD, _LARGE_CLOUD = 512, 2**12, 2**15
_MOST_TAUGHT = 96
_SLACK = 5.0
_LEAST_NOISE = 0.01
_DEPTH_OF_A_FAILURE = 40.0


class Scatter:
    """`modes` are those that matter."""

    cloud: Cloud
    _surrogate: Surrogate | None = None

    def __init__(self, surface: Surface, modes: Sequence[Mode], nodes: int) -> None:
        self._surface, self._axes = surface, surface.model.hyperparameters
        self._log_prior = surface.model.axes.log_prior
        d, self._first_sites = len(self._axes), modes[0].sites
        self._hyper, self._heights = np.zeros((0, d)), np.zeros(0)
        self._sites: dict[int, np.ndarray] = {}
        first, rough = 1.2 * even_normals(d, _CANDIDATES), []
        for mode in modes:
            rough.append(mode.hyper + first @ np.linalg.cholesky(mode.covariance).T)
            self._first_sites = mode.sites
            self._visit(rough[-1][: (d + 1) * (d + 2) // 2 + d], _SLACK)
        self._proposal = Proposal.normal(modes[0].hyper, modes[0].covariance)
        if modes[1:]:
            self._proposal = Cloud(
                np.vstack(rough), *np.zeros((2, len(modes) * len(first)))
            ).proposal()
        self._spread = self._inside(self._proposal.points(_CANDIDATES)[0])
        self._learn(None)
        for _ in range(_MOST_ATTEMPTS):
            self._settle()
            self.points = self._visit(self.cloud.nodes(nodes), 1.0)
            # Only a large cloud meets a false bump of the surrogate far out.
            before = self.cloud = self._proposal.cloud(self._height, _LARGE_CLOUD)
            self._visit(self._most_telling(), _SLACK)
            self.errors = self._learn(before)
            """Of each hyperparameter's median and 95% interval, as a share of that interval."""
            if self.errors.max() < _GOOD_ENOUGH:
                break
        halves = (self.cloud.part(slice(k, k + _LARGE_CLOUD // 2)) for k in (0, _LARGE_CLOUD // 2))
        self.errors = np.hypot(self.errors, self._difference(*halves) / 2)
        reached = np.array([point.sweep is not None for point in self.points])
        self.errors = np.maximum(self.errors, 1 - reached.mean())
        self.weights = reached / max(reached.sum(), 1)

    def _settle(self) -> None:
        calm = 0
        for _ in range(_MOST_ROUNDS):
            self._visit(self._most_telling(), _SLACK)
            before = self._proposal.cloud(self._height, _SMALL_CLOUD)
            calm = calm + 1 if self._learn(before).max() < _SETTLED else 0
            if calm == 2:
                return

    def _inside(self, hyper: np.ndarray) -> np.ndarray:
        return np.clip(hyper, *self._surface.bounds)

    def _visit(self, hyper: np.ndarray, slack: float) -> list[Point]:
        hyper = self._inside(hyper)
        points = self._surface.points(list(hyper), map(self._sites_at, hyper), lambda _: slack)
        taught = points[:_MOST_TAUGHT]
        for number, point in enumerate(taught, len(self._hyper)):
            if point.sweep and point.converged:
                self._sites[number] = point.sweep.sites
        self._hyper = np.vstack([self._hyper, hyper[:_MOST_TAUGHT]])
        self._heights = np.append(self._heights, [point.height for point in taught])
        return points

    def _sites_at(self, hyper: np.ndarray) -> np.ndarray:
        """From a plane through those of the nearest points."""
        if self._surrogate is None or not self._sites:
            return self._first_sites
        gaps = self._surrogate.scaled(self._hyper[list(self._sites)]) - self._surrogate.scaled(
            hyper
        )
        nearest = np.argsort((gaps**2).sum(axis=1))[: 3 * gaps.shape[1]]
        sites = list(self._sites.values())
        design = np.column_stack([np.ones(len(nearest)), gaps[nearest]])
        ridge = np.diag([0.0, *[0.1] * gaps.shape[1]])
        shares = np.linalg.solve(design.T @ design + ridge, design.T)[0]
        guess: Any = sum(share * sites[k] for share, k in zip(shares, nearest, strict=True))
        return np.where(guess[0] > sites[nearest[0]][0] / 3, guess, sites[nearest[0]])

    def _noise(self, heights: np.ndarray) -> np.ndarray:
        """How closely a point is followed. One far down a cliff must not bend the rest."""
        depth = np.maximum(self._heights.max() - heights - len(self._axes) / 2 - 2, 0)
        return _LEAST_NOISE * (1 + depth + 0.4 * depth * np.minimum(depth, 30))

    def _height(self, hyper: np.ndarray) -> np.ndarray:
        assert self._surrogate is not None
        return self._surrogate.mean(self._inside(hyper)) + self._log_prior(hyper)

    def _learn(self, before: Cloud | None) -> np.ndarray:
        """Fit the surrogate and move the cloud. Returns how far that moves each axis."""
        if not np.isfinite(top := self._heights.max()):
            raise np.linalg.LinAlgError("Every sweep near the mode broke down.")
        heights = np.where(np.isfinite(self._heights), self._heights, top - _DEPTH_OF_A_FAILURE)
        known = Known(self._hyper, heights - self._log_prior(self._hyper), self._noise(heights))
        self._surrogate = Surrogate.likeliest(known, self._axes, self._spread, self._surrogate)
        self.cloud = self._proposal.cloud(
            self._height, len(before.points) if before else _SMALL_CLOUD
        )
        moves = self._difference(before, self.cloud) if before else np.ones(len(self._axes))
        self._proposal = self.cloud.tempered().proposal()
        self._spread = self._inside(self._proposal.points(_CANDIDATES)[0])
        return moves

    def _difference(self, one: Cloud, other: Cloud) -> np.ndarray:
        """On the scale of a standard deviation or a share."""
        gaps = []
        both = np.stack([each.quantiles(_PROBABILITIES) for each in (one, other)], axis=1)
        for each, line in zip(self._axes, both, strict=True):
            ends = np.exp(-each.tail * line) if each.tail else each.natural(line)
            gaps.append(np.abs(ends[0] - ends[1]).max() / max(np.ptp(ends), 1e-300))
        return np.array(gaps)

    def _most_telling(self) -> np.ndarray:
        """Each is chosen as if those before it were known. Tails count, since quantiles do."""
        assert self._surrogate is not None
        heaviest = self.cloud.points[np.argsort(-self.cloud.weights)[: _CANDIDATES // 8]]
        candidates = np.vstack([self._spread, self._inside(heaviest)])
        heights, covariance = self._height(candidates), self._surrogate.covariance(candidates)
        count, chosen = max(8, len(self._axes) ** 2 // 3), []
        noise = self._noise(heights) ** 2
        for _ in range(count):
            variance = np.maximum(np.diagonal(covariance), 1e-12)
            hoped = heights + np.minimum(np.sqrt(variance), 3)
            chosen.append(k := np.argmax(np.log(variance**2 / (variance + noise)) + 0.7 * hoped))
            covariance = covariance - np.outer(covariance[k], covariance[k]) / (variance + noise)[k]
        return candidates[chosen]
