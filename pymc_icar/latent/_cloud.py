"""Weighted points that stand for a density of a few dimensions, by importance sampling."""

from collections.abc import Callable
from functools import cache, cached_property
from typing import Self

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, ndtr, ndtri, softmax
from scipy.stats import qmc

_KNOTS = np.linspace(-2.4, 2.4, 9)
_WIDENING = 1.2
_SCOUTS, _SCOUTED = 0.2, 3.0
_LEAST_EFFECTIVE_SHARE = 0.1
_CANDIDATES = 1024


@cache
def _sobol(axes: int, count: int) -> np.ndarray:
    """Always the same, so that no summary depends on a seed."""
    return ndtri(qmc.Sobol(axes, seed=1).random(count) + 2.0**-31)


def even_normals(axes: int, count: int) -> np.ndarray:
    return _sobol(axes, 1 << (count - 1).bit_length())[:count]


class Proposal:
    """A Gaussian copula, widened. `quantiles` has a row an axis, at the normal scores `_KNOTS`.

    A share of its points are scouts, moved far along the regression on one axis: where one term can
    stand in for another, a thin ridge runs out that way.
    """

    def __init__(self, quantiles: np.ndarray, correlation: np.ndarray) -> None:
        self._splines = [make_interp_spline(_KNOTS, each, k=1) for each in quantiles]
        self._root = _WIDENING * np.linalg.cholesky(correlation)

    @classmethod
    def normal(cls, mean: np.ndarray, covariance: np.ndarray) -> Self:
        sd = np.sqrt(np.diagonal(covariance))
        return cls(mean[:, None] + np.outer(sd, _KNOTS), covariance / np.outer(sd, sd))

    def points(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """A row each, and their log densities."""
        axes = len(self._root)
        even, moves = even_normals(axes + 1, count), _SCOUTED / _WIDENING * self._root
        moves = np.vstack([moves, -moves, np.zeros(axes)])
        shares = np.append(np.full(2 * axes, _SCOUTS / (2 * axes)), 1 - _SCOUTS)
        normals = even[:, 1:] + moves[np.searchsorted(np.cumsum(shares)[:-1], ndtr(even[:, 0]))]
        scores = list(zip(self._splines, self._root @ normals.T, strict=True))
        log_density = np.log(np.exp(-cdist(normals, moves, "sqeuclidean") / 2) @ shares)
        log_density -= sum(np.log(f(z, 1)) for f, z in scores)
        log_density -= np.log(np.sqrt(2 * np.pi) * np.diagonal(self._root)).sum()
        return np.column_stack([f(z) for f, z in scores]), log_density

    def cloud(self, height: Callable[[np.ndarray], np.ndarray], count: int) -> "Cloud":
        points, log_density = self.points(count)
        return Cloud(points, log_density, height(points))


class Cloud:
    def __init__(self, points: np.ndarray, log_proposal: np.ndarray, heights: np.ndarray) -> None:
        self.points, self.log_proposal, self.heights = points, log_proposal, heights
        self.weights = softmax(heights - log_proposal)

    @property
    def log_mass(self) -> float:
        return float(logsumexp(self.heights - self.log_proposal) - np.log(len(self.points)))

    @property
    def effective_share(self) -> float:
        return 1 / (self.weights @ self.weights * len(self.weights))

    def part(self, which: slice) -> "Cloud":
        return Cloud(self.points[which], self.log_proposal[which], self.heights[which])

    @cached_property
    def _ranks(self) -> tuple[np.ndarray, np.ndarray]:
        """By axis: the order of the points, and the weight below each in that order."""
        order = np.argsort(self.points.T)
        weights = self.weights[order]
        return order, np.cumsum(weights, axis=1) - weights / 2

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        """A row an axis."""
        axes = zip(self.points.T, *self._ranks, strict=True)
        return np.array([np.interp(probabilities, below, own[order]) for own, order, below in axes])

    @cached_property
    def scores(self) -> np.ndarray:
        """The points with each marginal made standard normal."""
        (order, below), scores = self._ranks, np.empty(self.points.T.shape)
        np.put_along_axis(scores, order, ndtri(np.clip(below, 1e-6, 1 - 1e-6)), 1)
        return scores.T

    def tempered(self) -> "Cloud":
        """Only as far from the proposal as these points can show."""
        cloud = self
        while cloud.effective_share < _LEAST_EFFECTIVE_SHARE:
            heights = 0.7 * cloud.heights + 0.3 * self.log_proposal
            cloud = Cloud(self.points, self.log_proposal, heights)
        return cloud

    @cached_property
    def _correlation(self) -> np.ndarray:
        """Of the scores."""
        covariance = np.atleast_2d(np.cov(self.scores.T, aweights=self.weights))
        sd = np.sqrt(np.diagonal(covariance))
        return covariance / np.outer(sd, sd)

    def proposal(self) -> Proposal:
        return Proposal(self.quantiles(ndtr(_KNOTS)), self._correlation)

    def nodes(self, count: int) -> np.ndarray:
        """Points of equal weight that stand for the whole.

        Each in turn lowers their energy distance from it most. Then their scores are spaced evenly
        on each axis, and given the cloud's correlations, which a thin ridge needs.
        """
        evenly = (np.arange(_CANDIDATES) + 0.5) / _CANDIDATES
        scores = self.scores[np.searchsorted(np.cumsum(self.weights), evenly)]
        white = scores @ _power(self._correlation, -0.5)
        distances, chosen = cdist(white, white), list[int]()
        to_all, to_chosen = distances.mean(axis=1), np.zeros(len(scores))
        for k in range(count):
            chosen.append(int(np.argmin(to_all - to_chosen / (k + 1))))
            to_chosen += distances[chosen[-1]]
        scores = _spaced(scores[chosen])
        scores = scores @ _power(scores.T @ scores / count, -0.5) @ _power(self._correlation, 0.5)
        return np.transpose([self.quantiles(ndtr(z))[axis] for axis, z in enumerate(scores.T)])

    def draw(
        self, nodes: np.ndarray, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """A node and a point for each draw. They are near each other, and the nodes equally likely.

        Sinkhorn's iteration finds the nodes' pulls that make them so.
        """
        picked = rng.choice(len(self.weights), count, p=self.weights)
        near = (
            softmax(-3 * cdist(self.scores[picked], _spaced(nodes), "sqeuclidean"), axis=1) + 1e-30
        )
        pulls = np.ones(len(nodes))
        for _ in range(100):
            pulls = 1 / (near.T @ (1 / (near @ pulls)))
            pulls /= pulls.max()
        shares = np.cumsum(near * pulls, axis=1)
        return (shares < shares[:, -1:] * rng.random((count, 1))).sum(axis=1), self.points[picked]


def _spaced(points: np.ndarray) -> np.ndarray:
    """Each column as the normal scores of its ranks."""
    scores = ndtri((np.arange(len(points)) + 0.5) / len(points))
    return (scores / scores.std())[points.argsort(axis=0, kind="stable").argsort(axis=0)]


def _power(matrix: np.ndarray, power: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-12) ** power @ vectors.T
