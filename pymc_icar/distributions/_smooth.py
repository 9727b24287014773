"""The effect's conditional mean as an Op that can be differentiated, by a sparse solve."""

from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply

from pymc_icar._compat import define_gradient
from pymc_icar._pickling import without
from pymc_icar.distributions._base import Tensor
from pymc_icar.distributions._callback import Callback, jax_callback, on_compile
from pymc_icar.engines._rows import Rows


class _Solver:
    _latest: tuple[float, Any] = np.nan, None
    """A gradient asks again for the factor that the density just used."""

    def __init__(self, rows: Rows) -> None:
        from pymc_icar.graph._sum_zero import SumZeroPrecision

        self._lattice = rows.laplacian.lattice if rows.plain else None
        if self._lattice is None:
            self._precision = SumZeroPrecision(rows.laplacian, rows.mass)

    def __getstate__(self) -> dict[str, Any]:
        return without(vars(self), "_latest")

    def smooth(self, packed: np.ndarray) -> np.ndarray:
        sources, tau = packed[..., :-1], np.clip(packed[..., -1], 1e-100, 1e100)
        if (lattice := self._lattice) is not None:
            shares = 1 / (1 + tau[..., None] * lattice.values)
            return lattice.to_areas(shares * lattice.to_modes(sources))
        result = np.full(sources.shape, np.nan)
        for value in np.unique(tau[~np.isnan(tau)]):
            at, factor = self._latest
            if at != value:
                factor = self._precision.at(value)
                self._latest = value, factor
            result[tau == value] = factor.solve(sources[tau == value].T).T
        return result


@define_gradient
class Smooth(Callback):
    """From [b, tau] on the last axis to the sum-zero solution of (tau H + mass) phi = b."""

    def __init__(self, rows: Rows) -> None:
        super().__init__(_Solver(rows).smooth, rows.laplacian.n)
        self._mass = rows.mass

    def backward(self, solve: Any, xp: Any, packed: Any, result: Any, cotangent: Any) -> Any:
        """In PyTensor or JAX. With S the solve, tau S H S = S - S mass S."""
        tau = packed[..., -1:]
        solved = solve(xp.concatenate([cotangent, tau], axis=-1))
        slope = xp.sum((self._mass * solved - cotangent) * result, axis=-1, keepdims=True) / tau
        return xp.concatenate([solved, slope], axis=-1)

    def gradient(
        self, inputs: list[Tensor], outputs: list[Tensor], cotangents: list[Tensor]
    ) -> Any:
        return [self.backward(self, pt, inputs[0], outputs[0], cotangents[0])]


@cache
def _register_jax() -> None:
    import jax
    from pytensor.link.jax.dispatch import jax_funcify

    @jax_funcify.register(Smooth)
    def convert(op: Smooth, node: Apply, **_: Any) -> Any:
        smooth = jax.custom_vjp(jax_callback(op, node))

        def forward(packed: Any) -> Any:
            result = smooth(packed)
            return result, (packed, result)

        def backward(kept: Any, cotangent: Any) -> Any:
            return (op.backward(smooth, jax.numpy, kept[0], kept[1], cotangent),)

        smooth.defvjp(forward, backward)
        return lambda packed: smooth(packed)


on_compile("jax", "smooth", _register_jax)
