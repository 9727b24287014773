"""A proper CAR's precision Q = I - rho W, on the whole map or on the areas without a response.

psi is the logit of rho within its range. With s = exp(-|psi|), Q = (E + s F) / (1 + s), where E is
Q at the nearer end of the range and F at the farther. E is singular, and everything is arranged
so that no digits are lost as s goes to 0. A mode's share d is the part that s F has of it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import expit

from pymc_icar._memory import chunks
from pymc_icar.graph._adjacency import Adjacency

SIDES = (-1, 1)
DEEPEST_SOLVE = 30.0
"""The greatest |psi| at which Q is solved with; beyond it Q can be singular in floating point."""
_TIED = 1e-12

OfDepth = Callable[[np.ndarray], np.ndarray]
"""A function of |psi| on one side, with that along the first axis."""


@dataclass(frozen=True)
class RhoRange:
    low: float
    high: float

    def end(self, side: int) -> float:
        return self.high if side > 0 else self.low

    def rho(self, psi: np.ndarray | float) -> np.ndarray:
        """Strictly inside the range."""
        inset = (self.high - self.low) * np.maximum(expit(-np.abs(psi)), 1e-15)
        return np.where(np.greater_equal(psi, 0), self.high - inset, self.low + inset)

    def psi(self, rho: np.ndarray) -> np.ndarray:
        return np.log(rho - self.low) - np.log(self.high - rho)

    def log_slope(self, psi: np.ndarray) -> np.ndarray:
        """Of rho in psi."""
        return np.log(self.high - self.low) - np.logaddexp(0, psi) - np.logaddexp(0, -psi)


class Determinant(NamedTuple):
    """log |Q|; the number of null modes of E; and the sums of d and d^2 over the other modes."""

    log_det: np.ndarray
    ties: np.ndarray
    first: np.ndarray
    second: np.ndarray


def on_each_side(psi: np.ndarray, function: Callable[[int, np.ndarray], np.ndarray]) -> np.ndarray:
    """Join `function(side, depth)` over the sides that psi has, in the order of psi."""
    sides = np.where(np.signbit(psi), -1, 1)
    parts = [function(side, side * psi[sides == side]) for side in SIDES if side in sides]
    return np.concatenate(parts)[np.argsort(np.argsort(sides, kind="stable"))]


class Block(ABC):
    name: str

    def __init__(self, adjacency: Adjacency, limits: RhoRange) -> None:
        self.adjacency, self.limits = adjacency, limits
        self.n = adjacency.n

    def determinant(self, psi: np.ndarray) -> Determinant:
        log_det, *others = on_each_side(psi, self._determinant).T
        return Determinant(log_det - self.n * np.log1p(np.exp(-np.abs(psi))), *others)

    def _modes(self, side: int) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues of E and of F."""
        values = self.adjacency.values()
        near, far = (1 - self.limits.end(each) * values for each in (side, -side))
        return np.where(near < _TIED, 0.0, near), np.maximum(far, 0.0)

    def _determinant(self, side: int, depth: np.ndarray) -> np.ndarray:
        """A row a depth: log |E + s F|, then the rest of a Determinant."""
        near, far = self._modes(side)
        tied = near == 0
        result = np.empty((len(depth), 4))
        result[:, 0], result[:, 1] = np.log(far[tied]).sum() - tied.sum() * depth, tied.sum()
        near, far = near[~tied], far[~tied]
        for part in chunks(len(depth), 8 * self.n):
            share = np.exp(-depth[part, None]) * far
            total = near + share
            share /= total
            result[part, 0] += np.log(total).sum(axis=1)
            result[part, 2], result[part, 3] = share.sum(axis=1), np.vecdot(share, share)
        return result

    @abstractmethod
    def gram(self, side: int, columns: np.ndarray) -> OfDepth:
        """s V' (E + s F)^-1 V, for these columns V. It can be pickled."""

    @abstractmethod
    def solve(self, psi: float, columns: np.ndarray) -> np.ndarray:
        """Q^-1 @ columns."""

    @abstractmethod
    def variances(self, loadings: sp.csr_array) -> Callable[[float], np.ndarray]:
        """The diagonal of C Q^-1 C', for these loadings C, as a function of psi."""

    @abstractmethod
    def draw(self, psi: np.ndarray, sources: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Draws of N(Q^-1 source, Q^-1) from standard normals: a row for each psi."""


class SpectralBlock(Block):
    name = "spectral"

    @property
    def _vectors(self) -> np.ndarray:
        return self.adjacency.vectors()

    def _precisions(self, psi: np.ndarray | float) -> np.ndarray:
        rho = self.limits.rho(np.clip(psi, -DEEPEST_SOLVE, DEEPEST_SOLVE))
        return 1 - rho[..., None] * self.adjacency.values()

    def gram(self, side: int, columns: np.ndarray) -> OfDepth:
        return _SpectralGram(*self._modes(side), self._vectors.T @ columns)

    def solve(self, psi: float, columns: np.ndarray) -> np.ndarray:
        return self._vectors @ (self._vectors.T @ columns / self._precisions(psi)[:, None])

    def variances(self, loadings: sp.csr_array) -> Callable[[float], np.ndarray]:
        squares = (loadings @ self._vectors) ** 2
        return lambda psi: squares @ (1 / self._precisions(psi))

    def draw(self, psi: np.ndarray, sources: np.ndarray, noise: np.ndarray) -> np.ndarray:
        precisions = self._precisions(psi)
        modes = sources @ self._vectors / precisions + noise / np.sqrt(precisions)
        return modes @ self._vectors.T


@dataclass(frozen=True)
class _SpectralGram:
    near: np.ndarray
    far: np.ndarray
    rotated: np.ndarray

    def __call__(self, depth: np.ndarray) -> np.ndarray:
        weights = (1 / (self.near * each + self.far) for each in np.exp(depth))
        return np.array([self.rotated.T * each @ self.rotated for each in weights])
