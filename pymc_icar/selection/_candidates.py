"""A formula's terms as candidates: their columns, their hierarchy and their prior."""

from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import gammaln

from pymc_icar._messages import listing
from pymc_icar.data._data import RegressionData
from pymc_icar.data._formula import Coding
from pymc_icar.data._syntax import Parts, left_text, parse
from pymc_icar.selection._search import ModelSpace


def _text(term: Any, parts: Parts) -> str:
    """As it must be written in a formula."""
    labels = (factor.expr for factor in term.factors)
    return ":".join(
        parts.factors[each].written if each in parts.factors else each for each in labels
    )


class Candidates:
    """Every term but the intercept, the kept ones and those that the kept ones need."""

    _offsets: tuple[str, ...] = ()

    def __init__(self, data: RegressionData, keep: str | Iterable[str]) -> None:
        assert isinstance(data.coding, Coding)
        columns, parts = data.coding.specification.term_indices, data.coding.parts
        assert parts is not None
        if "1" not in map(str, columns):
            raise ValueError("Every candidate model has an intercept. Take the 0 or -1 out.")
        terms = [term for term in columns if str(term) != "1"]
        self.names = [_text(term, parts) for term in terms]
        self._offsets = tuple(f"offset({each.written.strip('{}')})" for each in parts.offsets)
        factors = [set(term.factors) for term in terms]
        needs = np.array([[other < own for other in factors] for own in factors], dtype=bool)
        needs = needs.reshape(len(terms), len(terms))
        kept = np.zeros(len(terms), dtype=bool)
        for name in [keep] if isinstance(keep, str) else keep:
            named = [term for term in terms if name in (str(term), _text(term, parts))]
            if not named:
                named = list(parse(f"1 ~ 0 + {name}", list(data.coding.sample), quiet=True).terms)
            for wanted in (set(term.factors) for term in named if str(term) != "1"):
                if wanted not in factors:
                    raise ValueError(
                        f"keep={name!r} is not among the terms {listing(self.names, 30)}."
                    )
                kept[factors.index(wanted)] = True
        self.free = np.flatnonzero(~(kept | kept @ needs))
        self._needs = needs[np.ix_(self.free, self.free)]
        self._response = left_text(data.formula)
        groups = [list(columns[terms[index]]) for index in self.free]
        self.columns = np.array([column for group in groups for column in group], dtype=int)
        self._term_of_column = np.repeat(np.arange(len(groups)), list(map(len, groups))).astype(int)

    def spread(self, values: np.ndarray, of_kept: float) -> np.ndarray:
        """From a value for each free term, and then the spatial effect, to one for each term."""
        result = np.full(len(self.names), of_kept)
        result[self.free] = values[:-1]
        return result

    def formula(self, flags: np.ndarray) -> str:
        present = np.flatnonzero(self.spread(flags, 1.0))
        terms = [self.names[i] for i in present] or ["1"]
        return f"{self._response} ~ {' + '.join([*terms, *self._offsets])}"

    def space(self, model_prior: Any, spatial_prior: float) -> ModelSpace:
        count, sizes = len(self.free), np.arange(len(self.free) + 1)
        if model_prior == "hierarchical":
            log_prior = gammaln(sizes + 1) + gammaln(count - sizes + 1)
        elif model_prior == "uniform":
            log_prior = np.zeros(count + 1)
        elif isinstance(model_prior, Real) and 0 < float(model_prior) < 1:
            log_prior = sizes * np.log(float(model_prior) / (1 - float(model_prior)))
        else:
            raise ValueError(
                'model_prior is "hierarchical", "uniform" or the probability of each term, '
                f"between 0 and 1, not {model_prior!r}."
            )
        if not 0 < spatial_prior < 1:
            raise ValueError(f"spatial_prior must lie between 0 and 1, not {spatial_prior!r}.")
        return ModelSpace(self._term_of_column, self._needs, log_prior, spatial_prior)
