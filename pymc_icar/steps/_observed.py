"""An observed variable of a model at each posterior draw.

Arrays go by draw, then by map if the variable holds several, then by row or area.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_icar._messages import listing
from pymc_icar.distributions._base import Tensor, axes_of, check_guard
from pymc_icar.steps._dims import name_beside
from pymc_icar.steps._model_draws import Labelled, ModelDraws
from pymc_icar.steps._reading import free_parents


class Observed(ABC):
    name: str
    """The user's, without the "_observed" that missing values add."""
    maps: tuple[int, ...]
    integrated_names: Sequence[str] = ()
    areas: np.ndarray
    """The id of each observed value's area."""

    def __init__(
        self, rv: Tensor, whole: Tensor, draws: ModelDraws, siblings: list[Tensor]
    ) -> None:
        check_guard(whole.owner.op.split(whole.owner.inputs)[1])
        self.rv, self.draws, self._siblings = rv, draws, siblings
        self.fixed = whole.owner.op.fixed
        self.y = draws.response(rv)
        self.axes = axes_of(rv)

    def name_of(self, role: str) -> str:
        return name_beside(self.draws.model, self.name, role, self._siblings)

    def _by_map(self, expression: Tensor, core: int = 0) -> np.ndarray:
        """The draws of a parameter with `core` axes of its own, for every map."""
        values = self.draws.of(expression)
        own = values.shape[values.ndim - core :]
        padding = [1] * (len(self.maps) - expression.ndim + core)
        values = values.reshape(len(values), *padding, *values.shape[1:])
        return np.broadcast_to(values, (len(values), *self.maps, *own))

    def _positive(self, role: str, expression: Tensor) -> np.ndarray:
        values = self._by_map(expression)
        if not (values > 0).all():
            parents = listing(rv.name for rv in free_parents(self.draws.model, [expression]))
            raise ValueError(
                f"The {role} of {self.name!r} is not positive at some draws of {parents}, so they "
                "are not this model's."
            )
        return values

    def _ids(self) -> pd.Index:
        known = self.fixed.ids
        return pd.RangeIndex(self.n_areas) if known is None else known

    @property
    @abstractmethod
    def n_areas(self) -> int: ...

    def by_row(self, values: np.ndarray) -> Labelled:
        return Labelled(values, self.axes, self.areas)

    def integrated(self) -> dict[str, Labelled]:
        """Draws of the parameters that were integrated out, if the posterior lacks them."""
        return {}

    @property
    def effect_names(self) -> list[str]:
        return [self.name_of("phi")]

    @abstractmethod
    def effects(self) -> dict[str, Labelled]:
        """phi, and the rows without a response unless the sampler drew them."""

    @abstractmethod
    def log_densities(self) -> np.ndarray:
        """Of each observed value given the others."""

    @abstractmethod
    def replicates(self, leave_out: bool) -> np.ndarray: ...


def merged(mask: np.ndarray, observed: np.ndarray, missing: np.ndarray) -> np.ndarray:
    whole = np.empty((*missing.shape[:-1], len(mask)), missing.dtype)
    whole[..., ~mask], whole[..., mask] = observed, missing
    return whole
