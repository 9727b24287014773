"""The coding of a fit that was read from a file, which holds the formula only as text."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.parser.types import Factor

from pymc_icar._messages import collected_warnings
from pymc_icar._pickling import without
from pymc_icar.data._formula import Coding, covariates
from pymc_icar.data._syntax import parse


@dataclass(frozen=True)
class StoredCoding:
    """As Coding. The formula is code, so it runs only when there are new rows."""

    formula: str
    names: list[Any]
    sample: pd.DataFrame
    coded_sample: np.ndarray
    offset: np.ndarray | float
    coefficients: list[str]
    term_columns: dict[frozenset[str], list[int]]
    has_offset: bool
    kept_state: dict[str, Any] | None

    def __getstate__(self) -> dict[str, Any]:
        return without(vars(self), "_evaluated")

    def _from_sample(self) -> Coding:
        """The fitted rows give transforms such as scale() their state back."""
        return covariates(parse(self.formula, self.names), self.sample)[0]

    def _from_state(self, transforms: dict[str, Any], levels: dict[str, Any]) -> Coding:
        """For a fit that came from a pickle in which formulaic alone read the formula."""
        context = {"__formulaic_variables_available__": self.names}
        parsed: Any = Formula(self.formula, _context=context)
        kind = Factor.Kind.CATEGORICAL
        encoders = {code: (kind, {"categories": each}) for code, each in levels.items()}
        specification = ModelSpec(parsed.rhs, transform_state=transforms, encoder_state=encoders)
        return Coding(self.formula, specification, self.sample, self.coded_sample)

    @cached_property
    def _evaluated(self) -> Coding:
        with collected_warnings():  # The fit has already given them.
            state = self.kept_state
            coding = self._from_sample() if state is None else self._from_state(**state)
            again = coding.code(self.sample)
        offset = np.broadcast_to(self.offset, len(self.sample))
        fitted = np.column_stack([self.coded_sample, offset])
        if again.shape != fitted.shape or not np.allclose(again, fitted, 1e-9, 1e-14):
            raise ValueError(
                f"The formula {self.formula!r} no longer gives the columns that were fitted, so "
                "new rows cannot be coded as those were. A term is random, or a function has "
                "changed since the fit was saved. Fit again, with that term computed as a column."
            )
        return coding

    def trials(self, table: pd.DataFrame) -> np.ndarray | None:
        return self._evaluated.trials(table)

    def apply(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        return self._evaluated.apply(table)
