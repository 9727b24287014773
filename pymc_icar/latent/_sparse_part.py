"""The sparse terms of a model, given the dense ones and the sites."""

import numpy as np
import scipy.sparse as sp

from pymc_icar.graph._constrained import ConstrainedFactor, ConstrainedPrecision
from pymc_icar.latent._hyperparameters import Hyper
from pymc_icar.latent._terms import Places, Sum


class Field:
    """The field given the border. This one is that of a model with no sparse term."""

    def solve(self, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its covariance times A' sums, and A times that."""
        return np.zeros((0, sums.shape[1])), np.zeros_like(sums)

    def covariances(self) -> np.ndarray:
        """By term and cell, with the whole field there."""
        return np.zeros((1, 1))

    def log_prior_ratio(self, x: np.ndarray) -> float:
        """Its share of log|Q| - log|P| - mean' Q mean."""
        return 0.0


class SparsePart:
    """What the sparse terms keep from one sweep to the next."""

    def __init__(self, term: Sum, cells: Places) -> None:
        self.term, self.contrasts, self.design = term, term.contrasts(), term.design(cells)
        self.owners = np.repeat(np.arange(len(term.terms)), [each.size for each in term.terms])
        self.gather = sp.csr_array(self.design.T)
        self.precision = ConstrainedPrecision(self.contrasts, self.design, term.constraints())

    def factored(self, hyper: Hyper, cell_precision: np.ndarray) -> "FactoredField":
        weights = self.term.weights(hyper)
        # First, since it may need a factor of its own.
        log_det = self.term.log_det(hyper)
        factor = self.precision.at(np.concatenate([weights, cell_precision]))
        return FactoredField(self, factor, weights, log_det)


class FactoredField(Field):
    def __init__(
        self, part: SparsePart, factor: ConstrainedFactor, weights: np.ndarray, log_det: float
    ) -> None:
        self._part, self.factor, self.weights, self._log_det = part, factor, weights, log_det

    def solve(self, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        solved = self.factor.solve(self._part.gather @ sums)
        return solved, self._part.design @ solved

    def covariances(self) -> np.ndarray:
        return self.factor.covariances(self._part.owners)

    def log_prior_ratio(self, x: np.ndarray) -> float:
        squares = self.weights @ (self._part.contrasts @ x) ** 2
        return self._log_det - self.factor.log_det - squares

    def draw(self, cell_precision: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """By cell and draw, with mean zero. The sources have the precision as their covariance."""
        part = self._part
        by_contrast = rng.standard_normal((len(self.weights), count))
        by_cell = rng.standard_normal((len(cell_precision), count))
        by_contrast *= np.sqrt(self.weights)[:, None]
        by_cell *= np.sqrt(cell_precision)[:, None]
        sources = part.contrasts.T @ by_contrast + part.gather @ by_cell
        return part.design @ self.factor.solve(sources)
