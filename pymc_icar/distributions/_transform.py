"""The hard sum-to-zero constraint, one for each component of a graph."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from pymc_icar.distributions._base import Tensor
from pymc_icar.distributions._precision import widen
from pymc_icar.graph._laplacian import Laplacian


def component_sums(values: Tensor, labels: np.ndarray, count: int) -> Tensor:
    """Sum the last axis by label."""
    if count == 1:
        return values.sum(axis=-1, keepdims=True)
    return pt.zeros((*tuple(values.shape)[:-1], count), "float64")[..., labels].inc(values)


class ComponentZeroSum(Transform):
    """An isometry from n - components free values onto the fields that sum to zero.

    On each component it is the reflection that swaps the constant vector with the axis of the
    first area, so its Jacobian is 1 and it costs O(n).
    """

    name = "zerosum"
    ndim_supp = 1
    _dtype = "float64"

    def __init__(self, laplacian: Laplacian, dtype: str = "float64") -> None:
        self._dtype = dtype
        self._free, self._anchors = laplacian.free, laplacian.anchors
        self._labels = laplacian.labels[laplacian.free]
        self._root = np.sqrt(laplacian.sizes)

    def _spread(self, per_component: Tensor) -> Tensor:
        return per_component if len(self._root) == 1 else per_component[..., self._labels]

    def forward(self, value: Tensor, *inputs: Any) -> Tensor:
        value = widen(pt.as_tensor(value))
        shift = self._spread(value[..., self._anchors] / (self._root + 1))
        return (value[..., self._free] - shift).astype(self._dtype)

    def backward(self, value: Tensor, *inputs: Any) -> Tensor:
        value = widen(pt.as_tensor(value))
        anchors = -component_sums(value, self._labels, len(self._root)) / self._root
        joined = pt.concatenate(
            [anchors, value + self._spread(anchors / (self._root + 1))], axis=-1
        )
        order = np.argsort(np.r_[self._anchors, self._free])
        return (joined if (np.diff(order) == 1).all() else joined[..., order]).astype(self._dtype)

    def log_jac_det(self, value: Tensor, *inputs: Any) -> Tensor:
        return pt.zeros_like(pt.sum(value, axis=-1))
