"""The proper CAR engine: Omega is the inverse of I - rho W, on the areas that have a response.

The effect of an area is its conditional mean given its neighbours, rho W r, and the noise is the
rest. In those terms effects, predictions and leave-one-out terms are as for the ICAR model.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag

from pymc_icar._memory import chunks
from pymc_icar._pickling import HoldsSparse
from pymc_icar.engines._base import HOPELESS, SCAN_STEP, Conditional, Statistics
from pymc_icar.engines._car_block import (
    DEEPEST_SOLVE,
    SIDES,
    Block,
    RhoRange,
    SpectralBlock,
    on_each_side,
)
from pymc_icar.engines._design import Design
from pymc_icar.engines._moments import stacked_root, triangular
from pymc_icar.graph._adjacency import Adjacency
from pymc_icar.graph._laplacian import Laplacian

NULL = 1e-13
"""A unit vector with less than this in E is an extreme eigenvector, but for rounding error."""

_WHOLE: WeakKeyDictionary[Laplacian, dict[str, Block]] = WeakKeyDictionary()


def _block(adjacency: Adjacency, limits: RhoRange, engine: str) -> Block:
    if engine == "spectral" or (engine == "auto" and adjacency.decomposes_quickly):
        return SpectralBlock(adjacency, limits)
    # Imported late: small maps need no compiled code.
    from pymc_icar.engines._car_sparse import SparseBlock

    return SparseBlock(adjacency, limits)


def whole_block(laplacian: Laplacian, engine: str = "auto") -> Block:
    """Kept with the graph, since its determinant does not depend on the data."""
    adjacency = laplacian.weights
    if engine == "spectral":
        adjacency.require_values()
    least, greatest = adjacency.extremes()
    block = _block(adjacency, RhoRange(1 / least, 1 / greatest), engine)
    return _WHOLE.setdefault(laplacian, {}).setdefault(block.name, block)


class _End:
    """Z' Omega^-1 Z on one side, as (near + s (far - T(s))) / (1 + s).

    Z is filled in on the missing areas with its conditional mean at the end of the range. T, which
    is for the change in that mean, then vanishes with s.
    """

    def __init__(self, side: int, filled: np.ndarray, engine: "CAREngine") -> None:
        limits, neighbours = engine.whole.limits, engine.adjacency @ filled
        near, far = (filled - limits.end(each) * neighbours for each in (side, -side))
        # In these coordinates an eigenvector that X spans is a column of exact zeros in `near`.
        lengths = np.linalg.norm(filled, axis=0)
        gram = filled.T @ near / np.outer(lengths, lengths)
        values, vectors = np.linalg.eigh(gram[:-1, :-1])
        rotation, kept = block_diag(vectors[:, ::-1], 1.0), np.r_[values[::-1] >= NULL, True]
        values, vectors = np.linalg.eigh((rotation.T @ gram @ rotation)[np.ix_(kept, kept)])
        self._near_root = np.zeros((kept.sum(), len(kept)))
        self._near_root[::-1, kept] = np.sqrt(values * (values >= NULL))[:, None] * vectors.T
        self.singular = not kept.all() or values[0] < NULL
        self._back, forth = rotation.T * lengths, rotation / lengths[:, None]
        self._far = forth.T @ (filled.T @ far) @ forth
        self._change = engine.gaps and engine.gaps.gram(side, far[engine.missing] @ forth)

    def root(self, depth: np.ndarray) -> np.ndarray:
        s = np.exp(-depth)[:, None, None]
        far = self._far - (self._change(depth) if self._change else 0 * s)
        return triangular(stacked_root(self._near_root, s * far) @ self._back) / np.sqrt(1 + s)


class CAREngine(HoldsSparse):
    """`root_weights` has one for every area. `squared_prior` fills the statistics' `reference`."""

    parameter: str | None = "rho"
    bounds = (-80.0, 80.0)

    def __init__(
        self,
        design: Design,
        root_weights: np.ndarray,
        whole: Block,
        engine: str,
        squared_prior: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self.design, self.whole, self.name = design, whole, whole.name
        self.n, self.p = design.basis.shape
        self._root_weights, self._squared_prior = root_weights, squared_prior
        self.adjacency = whole.adjacency.weights
        self.missing = np.flatnonzero(design.rows.mass == 0)
        self._columns = np.zeros((whole.n, self.p + 1))
        self._columns[design.rows.area] = design.columns
        self._from_missing = sp.csr_array(self.adjacency[:, self.missing])
        self._sources = self._from_missing.T @ self._columns
        self.gaps: Block | None = None
        if len(self.missing):
            among = Adjacency(sp.csr_array(self._from_missing[self.missing]))
            self.gaps = _block(among, whole.limits, engine)

    @cached_property
    def _ends(self) -> dict[int, _End]:
        """Only the statistics need them, and not the effects."""
        return {side: _End(side, self._filled(side * DEEPEST_SOLVE), self) for side in SIDES}

    def _filled(self, psi: float) -> np.ndarray:
        if self.gaps is None:
            return self._columns
        filled = self._columns.copy()
        filled[self.missing] = self._in_gaps(psi)
        return filled

    def _in_gaps(self, psi: float) -> np.ndarray:
        """The conditional means of the areas without a response."""
        assert self.gaps is not None
        return self.parameter_at(psi) * self.gaps.solve(psi, self._sources)

    def parameter_at(self, psi: np.ndarray | float) -> np.ndarray:
        return self.whole.limits.rho(psi)

    def step(self, low: float, high: float) -> float:
        """From the information on psi, which is greatest where rho is far from its ends."""
        inmost = self.whole.determinant(np.clip(np.zeros(1), low, high))
        return min(0.05, 0.5 / np.sqrt(inmost.ties[0] + inmost.second[0]))

    def scan(self, thorough: bool = False) -> tuple[np.ndarray, Statistics]:
        """The side that the data do not favour is left out if it cannot matter."""
        depth, dof = np.arange(0, self.bounds[1] + 1, SCAN_STEP), self.n - self.p
        # Since |Omega| is at least 1, these bound the likelihood without any factorisation.
        bounds = {
            side: Statistics(0 * depth, depth, end.root(depth)).log_likelihood(dof).max()
            for side, end in self._ends.items()
        }
        other, favoured = sorted(SIDES, key=bounds.__getitem__)
        psi = np.sort(favoured * depth)
        statistics = self.statistics(psi)
        hopeless = bounds[other] < statistics.log_likelihood(dof).max() - HOPELESS
        if hopeless and not thorough and not self._may_be_improper(other):
            return psi, statistics
        psi = np.r_[-depth[:0:-1], depth]
        return psi, self.statistics(psi)

    def _may_be_improper(self, side: int) -> bool:
        unseen = self.gaps is not None and self.gaps.determinant(np.array([side])).ties[0] > 0
        return unseen or self._ends[side].singular

    def extreme_shares(self, side: int) -> np.ndarray:
        """Each area's share of an extreme eigenvector of W, by a step of inverse iteration."""
        start = np.random.default_rng(0).standard_normal((self.whole.n, 1))
        squares = self.whole.solve(side * DEEPEST_SOLVE, start)[:, 0] ** 2
        return squares / squares.sum()

    def cover(self, low: float, high: float) -> None:
        """Nothing to prepare."""

    def statistics(self, psi: np.ndarray) -> Statistics:
        log_det = -self.whole.determinant(psi).log_det
        if self.gaps is not None:
            log_det += self.gaps.determinant(psi).log_det
        root = on_each_side(psi, lambda side, depth: self._ends[side].root(depth))
        return Statistics(log_det, self._squared_prior(psi), root)

    def conditionals(self, psi: np.ndarray, variances: bool = True) -> Iterator[Conditional]:
        border = np.flatnonzero(np.diff(self._from_missing.indptr))
        spread = None
        if variances and self.gaps is not None and len(border):
            spread = self.gaps.variances(self._from_missing[border])
        from_observed = self.adjacency @ self._columns
        for value in psi:
            unit, unknown = self.parameter_at(value) / self._root_weights, np.zeros(self.whole.n)
            if spread is not None:
                unknown[border] = spread(value)
            smoothed = self._from_missing @ self._in_gaps(value) if self.gaps else 0 * from_observed
            smoothed += from_observed
            smoothed *= unit[:, None]
            yield Conditional(smoothed, unit**2 * unknown)

    def draw_effects(
        self, psi: np.ndarray, theta: np.ndarray, variance: np.ndarray, rng: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for part in chunks(len(psi), 4 * self.whole.n):
            rho, sd = self.parameter_at(psi[part])[:, None], np.sqrt(variance[part, None])
            coefficients = np.column_stack([-theta[part], np.ones(len(rho))])
            residuals = coefficients @ self._columns.T
            if self.gaps is not None:
                sources = rho * (coefficients @ self._sources.T) / sd
                noise = rng.standard_normal(sources.shape)
                residuals[:, self.missing] = sd * self.gaps.draw(psi[part], sources, noise)
            effects = rho * (self.adjacency @ residuals.T).T / self._root_weights
            yield np.arange(part.start, part.stop), effects
