"""The cells of a model with several terms: the sums of their levels that are wanted.

Those are the rows' sums, and each level of each term alone. A cell that has no row costs no more
than its variance, so every summary is one of some cells.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pymc_icar.graph._constrained import Constraints
from pymc_icar.latent._groups import Groups
from pymc_icar.latent._hyperparameters import Hyper
from pymc_icar.latent._terms import Places, Term


class Sums(NamedTuple):
    """By term and row: the level, and what it is multiplied by."""

    levels: np.ndarray
    values: np.ndarray


class Cells:
    """Numbered as they first appear, so that `extra` sums leave the others' numbers alone."""

    def __init__(self, sizes: Sequence[int], rows: Sums, *extra: Sums) -> None:
        owner = np.eye(len(sizes))[:, np.repeat(np.arange(len(sizes)), sizes)]
        alone = Sums(np.concatenate([np.arange(size) for size in sizes]) * (owner > 0), owner)
        levels, values = map(np.hstack, zip(rows, alone, *extra, strict=True))
        levels = levels * (values != 0)
        keys = pd.DataFrame(np.vstack([levels, values + 0.0]).T)
        cell = keys.groupby(list(keys), sort=False).ngroup().to_numpy()
        first = np.unique(cell, return_index=True)[1]
        self.count, self.sums = len(first), Sums(levels[:, first], values[:, first])
        ends = np.cumsum([rows.levels.shape[1], *sizes])
        self.of_rows, *self.of_levels, self.of_extra = np.split(cell, ends)

    def groups(self) -> Groups:
        alone = [own[level] for own, level in zip(self.of_levels, self.sums.levels, strict=True)]
        return Groups(np.array(alone), self.sums.values)


class InCells(Term):
    """A term whose places are its levels, as the term number `which` of these cells."""

    def __init__(self, term: Term, cells: Cells, which: int) -> None:
        self._term, self.dense, self.size = term, term.dense, term.size
        self._levels, self._values = (each[which] for each in cells.sums)
        self.hyperparameters = term.hyperparameters

    def design(self, places: Places) -> Any:
        design = self._term.design(places._replace(cell=self._levels[places.cell]))
        design = sp.diags_array(self._values[places.cell]) @ design
        if not self.dense:
            design.eliminate_zeros()
        return design

    def contrasts(self) -> sp.csr_array:
        return self._term.contrasts()

    def weights(self, hyper: Hyper) -> np.ndarray:
        return self._term.weights(hyper)

    def log_det(self, hyper: Hyper) -> float:
        return self._term.log_det(hyper)

    def constraints(self) -> Constraints:
        return self._term.constraints()
