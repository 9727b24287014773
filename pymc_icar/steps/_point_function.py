"""Expressions of a model, compiled to be read at a step's current point."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pymc.pytensorf import compile as compile_graph
from pytensor.graph.traversal import ancestors

from pymc_icar.distributions._base import Tensor


class PointFunction:
    """A compiled function of some leading arguments and of the point's values that it uses."""

    def __init__(
        self, model: Any, leading: list[Tensor], outputs: list[Tensor], options: dict[str, Any]
    ) -> None:
        used = set(ancestors(outputs))
        values = [value for value in model.value_vars if value in used]
        self.names = [value.name for value in values]
        self._dtypes = [value.dtype for value in values]
        self._function = compile_graph(
            leading + values, outputs, **{"on_unused_input": "ignore", **options}
        )
        self._function.trust_input = True

    def __call__(self, point: Mapping[str, Any], *leading: Any) -> Sequence[np.ndarray]:
        values = map(np.asarray, map(point.__getitem__, self.names), self._dtypes)
        return self._function(*map(np.asarray, leading), *values)
