"""Coordinates in which each component's level has an axis of its own."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from pymc_icar.distributions._base import Tensor
from pymc_icar.distributions._precision import widen
from pymc_icar.distributions._transform import ComponentZeroSum, component_sums
from pymc_icar.graph._laplacian import Laplacian


class ContrastsAndLevels(Transform):
    """An isometry between a field and its sum-zero coordinates, followed by its levels.

    Beside an intercept a level varies far more than any contrast. A diagonal mass matrix can adapt
    to that only if the level is an axis.
    """

    name = "levels"
    ndim_supp = 1

    def __init__(self, laplacian: Laplacian, dtype: str) -> None:
        self._contrasts, self._dtype = ComponentZeroSum(laplacian), dtype
        self._labels, self._rank = laplacian.labels, laplacian.rank
        self._root = np.sqrt(laplacian.sizes)

    def _spread(self, levels: Tensor) -> Tensor:
        means = levels / self._root
        return means if len(self._root) == 1 else means[..., self._labels]

    def forward(self, value: Tensor, *inputs: Any) -> Tensor:
        value = widen(pt.as_tensor(value))
        levels = component_sums(value, self._labels, len(self._root)) / self._root
        contrasts = self._contrasts.forward(value - self._spread(levels))
        return pt.concatenate([contrasts, levels], axis=-1).astype(self._dtype)

    def backward(self, value: Tensor, *inputs: Any) -> Tensor:
        value = widen(pt.as_tensor(value))
        contrasts, levels = value[..., : self._rank], value[..., self._rank :]
        return (self._contrasts.backward(contrasts) + self._spread(levels)).astype(self._dtype)

    def log_jac_det(self, value: Tensor, *inputs: Any) -> Tensor:
        return pt.zeros_like(pt.sum(value, axis=-1))
