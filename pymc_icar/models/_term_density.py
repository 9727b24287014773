"""An effect's prior in PyTensor: whitened along its other axes, it is a set of independent maps."""

from collections.abc import Callable, Mapping
from functools import partial
from math import prod
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_icar.data._effects import ON_GRAPH, Effect
from pymc_icar.distributions._base import Tensor
from pymc_icar.distributions._time import Time


class Parameters(NamedTuple):
    """A rho that the effect does not have is 0."""

    sigma: Tensor
    rho_space: Tensor
    rho_time: Tensor

    @classmethod
    def of(cls, effect: Effect, scalars: Mapping[str, Tensor]) -> "Parameters":
        pairs = zip(effect.structures, effect.rhos, strict=True)
        rhos = {each.kind in ON_GRAPH: scalars[name] for each, name in pairs if name}
        zero = pt.constant(0.0, dtype=scalars[effect.sigma].dtype)
        return cls(scalars[effect.sigma], rhos.get(True, zero), rhos.get(False, zero))


def along(axis: int, function: Callable[[Tensor], Tensor], value: Tensor) -> Tensor:
    """`function` acts on each column of a matrix."""
    if value.ndim == 1:
        return function(value[:, None])[:, 0]
    moved = value.swapaxes(0, axis)
    if value.ndim == 2:
        return function(moved).swapaxes(0, axis)
    result = function(moved.reshape((moved.shape[0], -1)))
    return result.reshape((-1, *tuple(moved.shape)[1:])).swapaxes(0, axis)


class Maps:
    """Between an effect and a matrix with a row a map. Off the graph, a map is one number."""

    def __init__(self, effect: Effect) -> None:
        kinds = [each.kind for each in effect.structures]
        self.kind = kinds[0] if kinds[0] in ON_GRAPH else "iid"
        self.areas = effect.shape[0] if kinds[0] in ON_GRAPH else 1
        self.times = {
            axis: Time(kind, effect.shape[axis])
            for axis, kind in enumerate(kinds)
            if kind not in (*ON_GRAPH, "iid")
        }
        self.shape = tuple(
            self.times[axis].rank if axis in self.times else length
            for axis, length in enumerate(effect.shape)
        )
        self.count = prod(self.shape) // self.areas

    def whiten(self, value: Tensor, rho: Tensor) -> Tensor:
        for axis, time in self.times.items():
            value = along(axis, partial(time.whiten, rho=rho), value)
        return value.reshape((self.areas, self.count)).T

    def colour(self, maps: Tensor, rho: Tensor) -> Tensor:
        value = maps.T.reshape(self.shape)
        for axis, time in self.times.items():
            value = along(axis, partial(time.colour, rho=rho), value)
        return value

    def log_jacobian(self, rank: int, rho: Tensor) -> Tensor:
        """Of `colour`, if a map has `rank` dimensions."""
        halves = (time.log_det(rho) / (2 * time.rank) for time in self.times.values())
        return rank * self.count * sum(halves, np.float64(0))


def normal_logp(value: Tensor, sd: Tensor) -> Tensor:
    return -(pt.log(2 * np.pi * sd**2) + (value / sd) ** 2) / 2
