"""A formula's terms as candidates: their columns, their hierarchy and their prior."""

import re
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
from formulaic import Formula
from formulaic.parser.types import Factor
from scipy.special import gammaln

from pymc_icar._messages import listing
from pymc_icar.inference._search import ModelSpace
from pymc_icar.regression._data import RegressionData


def _text(term: Any) -> str:
    """As it must be written in a formula."""

    def written(factor: Any) -> str:
        if factor.eval_method is Factor.EvalMethod.LOOKUP:
            return factor.expr if factor.expr.isidentifier() else f"`{factor.expr}`"
        is_call = re.fullmatch(r"[\w.]+\((?:[^()]|\([^()]*\))*\)", factor.expr)
        return factor.expr if is_call or factor.expr.isdigit() else f"{{{factor.expr}}}"

    return ":".join(map(written, term.factors))


class Candidates:
    """Every term but the intercept, the kept ones and those that the kept ones need."""

    def __init__(self, data: RegressionData, keep: str | Iterable[str]) -> None:
        columns = data.coding.specification.term_indices
        if "1" not in map(str, columns):
            raise ValueError("Every candidate model has an intercept. Take the 0 or -1 out.")
        terms = [term for term in columns if str(term) != "1"]
        self.names, factors = list(map(_text, terms)), [set(term.factors) for term in terms]
        needs = np.array([[other < own for other in factors] for own in factors], dtype=bool)
        needs = needs.reshape(len(terms), len(terms))
        kept = np.zeros(len(terms), dtype=bool)
        for name in [keep] if isinstance(keep, str) else keep:
            plain = [set(term.factors) for term in terms if name in (str(term), _text(term))]
            for wanted in plain or [set(t.factors) for t in Formula(name) if str(t) != "1"]:
                if wanted not in factors:
                    raise ValueError(
                        f"keep={name!r} is not among the terms {listing(self.names, 30)}."
                    )
                kept[factors.index(wanted)] = True
        self.free = np.flatnonzero(~(kept | kept @ needs))
        self._needs, self._response = (
            needs[np.ix_(self.free, self.free)],
            data.formula.split("~")[0].strip(),
        )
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
        return f"{self._response} ~ {' + '.join(self.names[i] for i in present) or '1'}"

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
