"""From sums over the modes of Omega to the terms of the posterior, for every engine."""

from typing import NamedTuple

import numpy as np

from pymc_icar.engines._base import Terms
from pymc_icar.engines._design import Design


class Moments(NamedTuple):
    """Sums over the modes outside the null space, at some values of psi along the first axis.

    A mode's variance is split into a noise share b (its eigenvalue in Omega^-1) and a spatial
    share 1 - b. Either gives the reference prior, and the smaller has the more digits: d stands
    for b where `of_noise` is set, and otherwise for 1 - b.
    """

    log_det: np.ndarray
    of_noise: np.ndarray
    traces: np.ndarray
    """The sums of d and of d^2."""
    grams: np.ndarray
    """Z' b Z, Z' b d Z and Z' b d^2 Z, with Z = [basis, residual]."""

    def spatial_traces(self, rank: int) -> np.ndarray:
        first, second = self.traces.T
        complement = np.column_stack([rank - first, rank - 2 * first + second])
        return np.where(self.of_noise[:, None], complement, self.traces)


def triangular_root(design: Design, gram: np.ndarray) -> np.ndarray:
    """The root of Z' Omega^-1 Z, given its part from outside the null space."""
    lengths = np.sqrt(np.abs(np.diagonal(gram, axis1=1, axis2=2)))[:, None, :]
    # A column in the null space has only rounding error here, which must not be scaled up.
    lengths += 1e-5 * lengths.max(axis=2, keepdims=True) + 1e-100
    values, vectors = np.linalg.eigh(gram / lengths / lengths.mT)
    reached, size = design.null_rows.shape
    # QR with the heavy null rows first stays accurate as tau -> 0; adding the grams does not.
    stacked = np.zeros((len(gram), reached + size + 1, size))
    stacked[:, :reached] = design.null_rows
    stacked[:, reached:-1] = np.sqrt(np.maximum(values, 0))[:, :, None] * vectors.mT * lengths
    stacked[:, -1, -1] = design.unreached_norm
    root = np.linalg.qr(stacked, mode="r")
    return root * np.copysign(1.0, np.diagonal(root, axis1=1, axis2=2))[:, :, None]


def terms_from(design: Design, moments: Moments) -> Terms:
    """V = tr (PdP)^2 - (tr PdP)^2 / (n - p), with P the projector off the weighted design."""
    root = triangular_root(design, moments.grams[:, 0])
    spread = np.linalg.inv(root[:, :-1, :-1])
    plain, once, twice = (spread.mT @ moments.grams[:, k, :-1, :-1] @ spread for k in range(3))
    first = moments.traces[:, 0] - _trace(once)
    second = moments.traces[:, 1] - 2 * _trace(twice) + (once**2).sum(axis=(1, 2))

    # On the null space b = 1. P's block there is tiny, and I - U U' gives it only absolutely;
    # P = P @ P mends that.
    null = design.null_rows[:, :-1] @ spread
    block = np.eye(null.shape[1]) - null @ null.mT
    block = block @ block + null @ plain @ null.mT
    first += moments.of_noise * (_trace(block) + design.unreached)
    second += moments.of_noise * (
        2 * _trace(null @ once @ null.mT) + (block**2).sum(axis=(1, 2)) + design.unreached
    )
    n, p = design.basis.shape
    return Terms(moments.log_det, second - first**2 / (n - p), root)


def _trace(matrices: np.ndarray) -> np.ndarray:
    return np.trace(matrices, axis1=1, axis2=2)
