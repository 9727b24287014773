"""An Op that runs a NumPy function, so that sparse solves work on every backend."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.graph import Apply, Op
from pytensor.graph.rewriting.basic import GraphRewriter

from pymc_icar._compat import input_shapes


class Callback(Op):
    """Apply `function` to an array, whose last axis then has `length` if that is given."""

    __props__ = ("function", "length")

    def __init__(self, function: Callable[[np.ndarray], np.ndarray], length: int | None = None):
        self.function, self.length = function, length

    def __str__(self) -> str:
        return self.function.__name__

    def result_shape(self, shape: Any) -> tuple[Any, ...]:
        return tuple(shape) if self.length is None else (*shape[:-1], self.length)

    def compute(self, values: Any, dtype: str) -> np.ndarray:
        return np.asarray(self.function(np.asarray(values, float)), dtype=dtype, order="C")

    def make_node(self, values: Any) -> Apply:
        values = pt.as_tensor(values)
        result = pt.tensor(dtype=values.dtype, shape=self.result_shape(values.type.shape))
        return Apply(self, [values], [result])

    def infer_shape(self, *arguments: Any) -> list[tuple[Any, ...]]:
        return [self.result_shape(input_shapes(arguments)[0])]

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        outputs[0][0] = self.compute(inputs[0], node.outputs[0].dtype)


def with_last(fields: Any, value: Any) -> Any:
    """Append one number to each field, since a Callback takes a single array."""
    first, value = pt.broadcast_arrays(fields[..., :1], value[..., None])
    return pt.concatenate([fields + pt.zeros_like(first), value], axis=-1)


@cache
def _register_numba() -> None:
    """The same as PyTensor's fallback, without its warning that object mode is slow."""
    import numba
    from pytensor.link.numba.dispatch.basic import get_numba_type, numba_funcify

    @numba_funcify.register(Callback)
    def convert(op: Callback, node: Apply, **_: Any) -> Callable[[np.ndarray], np.ndarray]:
        compute, dtype = op.compute, node.outputs[0].dtype
        result_type = get_numba_type(node.outputs[0].type)

        def call(values: np.ndarray) -> np.ndarray:
            return compute(values, dtype)

        @numba.njit
        def callback(values: np.ndarray) -> np.ndarray:
            with numba.objmode(result=result_type):
                result = call(values)
            return result

        return callback


def jax_callback(op: Callback, node: Apply, **_: Any) -> Callable[[Any], Any]:
    import jax

    # Under floatX="float32", JAX has no double precision.
    dtype = jax.dtypes.canonicalize_dtype(node.outputs[0].dtype)
    compute = partial(op.compute, dtype=dtype)

    def callback(values: Any) -> Any:
        result = jax.ShapeDtypeStruct(op.result_shape(values.shape), dtype)
        return jax.pure_callback(compute, result, values, vmap_method="sequential")

    return callback


@cache
def _register_jax() -> None:
    from pytensor.link.jax.dispatch import jax_funcify

    jax_funcify.register(Callback)(jax_callback)


class _OnCompile(GraphRewriter):
    """Changes no graph: it puts off importing a backend until that backend compiles one."""

    def __init__(self, register: Callable[[], None]) -> None:
        self._register = register

    def apply(self, fgraph: Any) -> None:
        self._register()


def on_compile(backend: str, name: str, register: Callable[[], None]) -> None:
    optdb.register(f"pymc_icar_{backend}_{name}", _OnCompile(register), backend, position=100)


on_compile("numba", "callback", _register_numba)
on_compile("jax", "callback", _register_jax)
