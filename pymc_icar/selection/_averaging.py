"""Coefficients averaged over models: a point mass at zero, and a mixture of Student laws."""

import numpy as np
from scipy import special
from scipy.optimize import brentq

from pymc_icar._progress import track
from pymc_icar.engines._independent import IndependentEngine
from pymc_icar.engines._table import Table
from pymc_icar.selection._search import ModelSpace, Sample
from pymc_icar.selection._subsets import Scorer

# Equally likely values of psi, shared among the spatial models by their probability.
_NODES, _MOST_NODES_A_MODEL = 5000, 500


class AveragedCoefficients:
    def __init__(self, space: ModelSpace, scorer: Scorer, sample: Sample) -> None:
        engine, workspace = scorer.engine, scorer.workspace()
        design, table, (flags, weights) = engine.design, Table(engine), sample.weighted()
        # In these columns a model's design is a subset, whatever the others are.
        columns = np.linalg.inv(design.beta_per_theta)
        columns = np.block(
            [[columns, (columns @ design.least_squares)[:, None]], [np.zeros(engine.p), 1]]
        )
        parts = []
        for row in track(np.flatnonzero(weights > 1e-10).tolist(), "Averaging"):
            included, kept = flags[row, space.term_of_column], np.ones(engine.p + 1, bool)
            kept[scorer.optional] = included
            if flags[row, -1]:
                count = min(int(np.ceil(weights[row] * _NODES)), _MOST_NODES_A_MODEL)
                psi = scorer.psi_density(included, workspace).quantile(
                    (np.arange(count) + 0.5) / count
                )
                root = table.statistics(psi).root
            else:
                root = IndependentEngine(design).statistics(np.zeros(1)).root
            root = np.asarray(np.linalg.qr(root @ columns[:, kept], mode="r"))
            dof = engine.n - kept.sum() + 1
            spread = np.linalg.inv(root[:, :-1, :-1])
            shares, dofs, location, scale = part = np.zeros((4, len(root), engine.p))
            shares[:] = weights[row] / len(root)
            dofs[:] = dof
            location[:, kept[:-1]] = (spread @ root[:, :-1, -1:])[..., 0]
            scale[:, kept[:-1]] = (
                np.linalg.norm(spread, axis=2) * np.abs(root[:, -1, -1:]) / np.sqrt(dof)
            )
            parts.append(part)
        self._weights, self._dof, self._location, self._scale = np.concatenate(parts, axis=1).mT

    def mean(self) -> np.ndarray:
        return (self._weights * self._location).sum(axis=1)

    def quantile(self, column: int, probability: float) -> float:
        present = self._scale[column] > 0
        fields = self._weights, self._dof, self._location, self._scale
        weights, dof, location, scale = (field[column, present] for field in fields)

        def continuous(x: float) -> float:
            return float(weights @ special.stdtr(dof, (x - location) / scale))

        at_zero = self._weights[column, ~present].sum()
        if continuous(0.0) <= probability <= continuous(0.0) + at_zero:
            return 0.0
        target = probability if probability < continuous(0.0) else probability - at_zero
        candidates = location + scale * special.stdtrit(dof, target / weights.sum())
        low, high = candidates.min() - scale.min(), candidates.max() + scale.min()
        return float(brentq(lambda x: continuous(x) - target, low, high, xtol=1e-9 * scale.min()))
