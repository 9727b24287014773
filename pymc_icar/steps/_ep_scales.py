"""The few positive functions of the hyperparameters by which a model scales its latent variables.

A scale is a number here. Scales are told apart by their values at some probes, and are relative to
the first of those: what is left over is a constant.
"""

import numpy as np

from pymc_icar.distributions._base import Tensor
from pymc_icar.steps._numeric import Points

CONSTANT = 0
_MOST_SCALES = 64
_SAME = 1e-9


class NotAScale(Exception):
    """Its argument says what the tensor does instead."""


class Scales:
    def __init__(self, probes: Points) -> None:
        self._probes = probes
        self._signatures = [np.zeros(probes.count)]
        self._factors: list[list[tuple[Tensor, int, float]]] = [[]]
        """Of each scale: a tensor, an element of it, and a power."""

    def __len__(self) -> int:
        return len(self._factors)

    def _number(self, signature: np.ndarray, factors: list[tuple[Tensor, int, float]]) -> int:
        for number, known in enumerate(self._signatures):
            if np.abs(known - signature).max() < _SAME:
                return number
        self._signatures.append(signature)
        self._factors.append(factors)
        return len(self) - 1

    def of(self, tensor: Tensor, power: float = 1) -> tuple[np.ndarray, np.ndarray]:
        """For each element of tensor^power: its value at the first probe, and its scale."""
        values = np.asarray(self._probes.flat(tensor), float)
        shape, scales = self._probes[tensor].shape[1:], np.full(values.shape[1], CONSTANT)
        with np.errstate(all="ignore"):
            first = values[0] ** power
            left = np.flatnonzero((values != values[0]).any(axis=0) & ~np.isnan(values).all(axis=0))
            signatures = power * np.log(values[:, left] / values[0, left])
        if not np.isfinite(signatures).all():
            raise NotAScale("can be zero or change its sign")
        while len(left):
            if len(self) > _MOST_SCALES:
                raise NotAScale("is a different function of those in every element")
            same = np.abs(signatures - signatures[:, :1]).max(axis=0) < _SAME
            scales[left[same]] = self._number(signatures[:, 0], [(tensor, left[0], power)])
            left, signatures = left[~same], signatures[:, ~same]
        return first.reshape(shape), scales.reshape(shape)

    def product(self, one: int, other: int) -> int:
        signature = self._signatures[one] + self._signatures[other]
        return self._number(signature, self._factors[one] + self._factors[other])

    def logs(self, points: Points) -> np.ndarray:
        """By point and scale. NaN where one has changed its sign."""
        logs = np.zeros((points.count, len(self)))
        with np.errstate(all="ignore"):
            for number, factors in enumerate(self._factors):
                for tensor, at, power in factors:
                    ratio = points.flat(tensor)[:, at] / self._probes.flat(tensor)[0, at]
                    logs[:, number] += power * np.log(ratio)
        return logs
