"""The priors of De Oliveira (2009) for a proper CAR, as densities of psi.

They are those of the whole map, as in his Section 4.1, whichever responses are missing.
"""

from typing import Any

import numpy as np

from pymc_icar._covariates import checked_covariates, column_names, orthonormalise
from pymc_icar.engines._base import Statistics
from pymc_icar.engines._car import NULL
from pymc_icar.engines._car_block import SIDES, Block, OfDepth, on_each_side

CAR_PRIORS = ("independence_jeffreys", "jeffreys_rule", "uniform", "reference")
NEED_COVARIATES = ("jeffreys_rule", "reference")
_UNIDENTIFIED = 1e-8
_DEEPEST_DIFFERENCE = 20.0
_NOT_IDENTIFIED = (
    "On this graph, with these covariates, rho cannot be told from sigma2 (as when every area "
    "neighbours every other). Use a sparser graph or fewer covariates."
)


class _Span:
    """The covariates' span at one end of the range, in the eigenvectors of E within it."""

    def __init__(self, whole: Block, side: int, basis: np.ndarray) -> None:
        neighbours = whole.adjacency.weights @ basis
        values, rotation = np.linalg.eigh(basis.T @ neighbours)
        near, far = (1 - whole.limits.end(each) * values for each in (side, -side))
        self.near, self.far = np.where(near < NULL, 0.0, near), np.maximum(far, 0.0)
        self.inner = self.near > 0
        self.spanned = int((~self.inner).sum())
        """How many extreme eigenvectors of W the covariates span."""
        self.far_columns = (basis - whole.limits.end(-side) * neighbours) @ rotation[:, self.inner]


class CARPrior:
    """A LogPrior. `basis` is orthonormal and spans the weighted covariates on every area.

    `squared` is its costly part, which an engine puts in its statistics to be tabulated.
    """

    def __init__(self, name: str, whole: Block, basis: np.ndarray | None = None) -> None:
        self.name, self.whole, self.p = name, whole, 0 if basis is None else basis.shape[1]
        self.spans = {} if basis is None else {side: _Span(whole, side, basis) for side in SIDES}
        self.variance_shape = self.p / 2 if name == "jeffreys_rule" else 0.0
        """sigma2 has the prior sigma2^-(1 + this)."""
        self._grams: dict[int, OfDepth] = {}
        if name == "reference" and self.squared(np.zeros(1))[0] < _UNIDENTIFIED * whole.n:
            raise ValueError(_NOT_IDENTIFIED)

    def __call__(self, psi: np.ndarray, statistics: Statistics) -> np.ndarray:
        return np.log(np.abs(statistics.reference)) / 2 + self.log_factor(psi)

    def squared(self, psi: np.ndarray) -> np.ndarray:
        if self.name == "uniform":
            return np.ones(len(psi))
        if self.name == "reference":
            return on_each_side(psi, self._reference)
        _, ties, first, second = self.whole.determinant(psi)
        return ties + second - (ties + first) ** 2 / self.whole.n

    def log_factor(self, psi: np.ndarray) -> np.ndarray:
        """The rest of the log density."""
        if self.name == "uniform":
            return self.whole.limits.log_slope(psi)
        return on_each_side(psi, self._log_gram) / 2 if self.name == "jeffreys_rule" else 0 * psi

    def _log_gram(self, side: int, depth: np.ndarray) -> np.ndarray:
        span, s = self.spans[side], np.exp(-depth)[:, None]
        return np.log((span.near + s * span.far) / (1 + s)).sum(axis=1)

    def _reference(self, side: int, depth: np.ndarray) -> np.ndarray:
        """tr (PdP)^2 - (tr PdP)^2 / (n - p), with P the projector off the whitened covariates.

        A spanned eigenvector leaves the problem whole, so it is counted out and not subtracted.
        """
        span, beyond = self.spans[side], np.zeros(len(depth))
        if span.spanned >= self._ties(side):
            # What is left falls as s^2, which rounding error would swamp.
            beyond = np.maximum(depth - _DEEPEST_DIFFERENCE, 0)
        depth = depth - beyond
        s = np.exp(-depth)[:, None]
        if side not in self._grams and span.inner.any():
            self._grams[side] = self.whole.gram(side, span.far_columns)
        gram = self._grams.get(side)
        _, ties, first, second = self.whole.determinant(side * depth)
        totals = (span.near + s * span.far)[:, span.inner]
        shares = s * span.far[span.inner] / totals
        twice = s * np.diagonal(gram(depth), axis1=1, axis2=2) / totals if gram else 0 * s
        first = (ties - span.spanned) + (first - shares.sum(axis=1))
        second = (ties - span.spanned) + (second - 2 * twice.sum(axis=1) + (shares**2).sum(axis=1))
        return (second - first**2 / (self.whole.n - self.p)) * np.exp(-2 * beyond)

    def _ties(self, side: int) -> int:
        return int(self.whole.determinant(np.array([float(side)])).ties[0])

    def saturated(self, side: int) -> bool:
        """Whether this extreme eigenspace lacks only one dimension, as on a complete graph."""
        return self._ties(side) >= self.whole.n - 1

    def spans_an_end(self) -> bool:
        """Whether the covariates span a whole extreme eigenspace: his Corollary 1."""
        return any(span.spanned >= self._ties(side) for side, span in self.spans.items())


def weighted_basis(name: str, X: Any, root_weights: np.ndarray) -> np.ndarray | None:
    """For CARPrior, from covariates with a row for every area."""
    if X is None:
        if name in NEED_COVARIATES:
            raise ValueError(f"The prior {name!r} depends on the covariates. Pass them as X.")
        return None
    weighted = root_weights[:, None] * checked_covariates(X, len(root_weights))
    return orthonormalise(weighted, column_names(X))[0]


def improper(name: str, remedy: str) -> ValueError:
    return ValueError(
        f"The posterior is improper under the prior {name!r}: it does not fall off as rho nears an "
        "end of its range. The covariates span an extreme eigenvector of W on the areas with a "
        "response, as an intercept does where every area has as many neighbours (a ring, a torus) "
        "or W is scaled by the degrees, or those areas miss that eigenvector altogether. "
        f"Use {remedy}."
    )


def check_proper(
    prior: CARPrior, psi: np.ndarray, statistics: Statistics, heights: np.ndarray
) -> None:
    """A proper posterior's log density falls by at least 1/2 a unit of |psi|. `psi` is a scan."""
    for side in (side for side in SIDES if (side * psi).max() > 0):
        inner, outer = (np.argmin(np.abs(psi - side * depth)) for depth in (44, 48))
        if statistics.sum_of_squares[outer] < statistics.sum_of_squares[inner] / 2:
            if prior.saturated(side):
                raise ValueError(_NOT_IDENTIFIED)
            raise ValueError(
                "The covariates and an extreme eigenvector of W reproduce the response, so no "
                "variance is left to estimate. Check the response, and add an intercept."
            )
        if heights[outer] > heights[inner] - 1:
            remedy = "jeffreys_rule" if prior.name == "independence_jeffreys" else "uniform"
            raise improper(prior.name, f'prior="{remedy}"')
