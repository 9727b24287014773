"""A model's tensors as NumPy arrays, at many points at once and with nothing compiled.

Compiling takes longer than all of `ep`, and PyTensor's own batching loops in Python over a batched
index. Here a value that varies has a first axis of points. All arithmetic is in double precision.
"""

import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
import scipy.special
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors, graph_inputs, toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc, Join, MakeVector
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from pymc_icar.distributions._base import Tensor
from pymc_icar.steps._reading import is_random, is_scalar_op, names_of, unwrapped

_WITHOUT_UFUNC: dict[type, Callable[..., Any]] = {
    ps.Cast: lambda x: x,
    ps.Clip: lambda x, low, high: np.minimum(np.maximum(x, low), high),
    ps.Softplus: lambda x: np.logaddexp(0, x),
}


def places_in(shape: Sequence[int], broadcast: Sequence[int]) -> np.ndarray:
    """Of each element of an array that has been broadcast."""
    return np.broadcast_to(np.arange(int(np.prod(shape))).reshape(shape), broadcast).ravel()


def shape_inputs(node: Apply) -> int:
    """How many of its first inputs give it nothing but their shape."""
    return int(isinstance(node.op, Shape | Shape_i) or is_scalar_op(node.outputs[0], ps.Second))


def moved_inputs(node: Apply) -> list[int]:
    """The inputs whose elements it only picks or rearranges; none if it computes."""
    op, every = node.op, list(range(len(node.inputs)))
    if is_scalar_op(node.outputs[0], ps.Second):
        return [1]
    if isinstance(op, Join | MakeVector):
        return every[isinstance(op, Join) and not hasattr(op, "axis") :]
    # By name, since the classes that index differ between versions of PyTensor.
    if "IncSubtensor" in type(op).__name__:
        return [0, 1] * op.set_instead_of_inc
    picks = "Subtensor" in type(op).__name__
    return [0] * (picks or isinstance(op, Alloc | DimShuffle | Reshape | SpecifyShape))


def is_product(node: Apply) -> bool:
    return isinstance(getattr(node.op, "core_op", node.op), Dot)


def as_matrices(node: Apply, first: np.ndarray, second: np.ndarray) -> tuple[Any, Any]:
    """The operands of a product, with a vector as a row or a column."""
    row, column = (each.ndim == 1 for each in node.inputs)
    return first[..., None, :] if row else first, second[..., None] if column else second


def _scalar_function(op: Any) -> Any:
    if spec := getattr(op, "nfunc_spec", None):
        library, _, name = spec[0].rpartition(".")
        return getattr(scipy.special if library else np, name)
    return _WITHOUT_UFUNC.get(type(op)) or np.vectorize(op.impl, [float])


def _as_typed(values: Any, tensor: Tensor) -> np.ndarray:
    return np.asarray(values, float if tensor.dtype.startswith("float") else tensor.dtype)


def _elementwise(node: Apply, values: Sequence[Any]) -> np.ndarray:
    op, result = node.op.scalar_op, node.outputs[0]
    if result.dtype.startswith("float"):
        values = [np.asarray(each, float) for each in values]
    function = _scalar_function(op)
    many = getattr(function, "nin", 0) == 2
    return _as_typed(reduce(function, values) if many else function(*values), result)


class Evaluator:
    """It keeps what does not vary, so later changes to a pm.Data under `outputs` are not seen."""

    def __init__(self, outputs: Iterable[Tensor]) -> None:
        shared = (each for each in graph_inputs(outputs) if isinstance(each, SharedVariable))
        self.fixed: dict[Tensor, Any] = {each: each.get_value() for each in shared}
        self.shapes: dict[Tensor, tuple[int, ...]] = {}
        self._sources: dict[Apply, np.ndarray] = {}
        self._inlined: dict[Tensor, Tensor] = {}
        self._functions: dict[Apply, Any] = {}
        self._lock = threading.Lock()

    def inlined(self, tensor: Tensor) -> Tensor | None:
        """The same in plain operations, if it comes from a graph that is wrapped as one."""
        node = tensor.owner
        if node is None or not isinstance(node.op, OpFromGraph) or is_random(tensor):
            return None
        if tensor not in self._inlined:
            # By hand, since PyTensor 3 cannot clone an inner graph.
            outer = dict(zip(node.op.inner_inputs, node.inputs, strict=True))
            for step in toposort(node.op.inner_outputs):
                made = step.op.make_node(*(outer.get(each, each) for each in step.inputs))
                outer.update(zip(step.outputs, made.outputs, strict=True))
            inner = (outer.get(each, each) for each in node.op.inner_outputs)
            self._inlined.update(zip(node.outputs, inner, strict=True))
        return self._inlined[tensor]

    def perform(self, node: Apply, values: Sequence[Any]) -> list[Any]:
        """At one point, by PyTensor's own Python code."""
        with self._lock:
            if isinstance(getattr(node.op, "core_op", node.op), HasInnerGraph):
                if node not in self._functions:
                    inputs = [each.type() for each in node.inputs]
                    outputs = node.clone_with_new_inputs(inputs).outputs
                    options: dict[str, Any] = {"mode": "FAST_COMPILE", "allow_input_downcast": True}
                    self._functions[node] = pytensor.function(inputs, outputs, **options)
                return self._functions[node](*values)
            storage: list[list[Any]] = [[None] for _ in node.outputs]
            node.op.prepare_node(node, None, None, "py")
            node.op.perform(node, list(values), storage)
            return [each for (each,) in storage]

    def sources(self, node: Apply) -> np.ndarray:
        """For each element of the result, its place among those of `moved_inputs`, end to end."""
        if node not in self._sources:
            values: list[Any] = [self.fixed.get(each) for each in node.inputs]
            start, op = 0, node.op
            for k in (moved := moved_inputs(node)):
                shape = self.shapes[node.inputs[k]]
                size = int(np.prod(shape))
                values[k], start = start + np.arange(size).reshape(shape), start + size
            # These would cast the places to the type of their result.
            if isinstance(op, Join):
                axis = int(values[0]) if moved[0] else op.axis
                found = np.concatenate(values[moved[0] :], axis)
            elif isinstance(op, MakeVector):
                found = np.arange(start)
            elif isinstance(op, Alloc):
                found = np.broadcast_to(values[0], tuple(map(int, values[1:])))
            elif isinstance(op, Elemwise):
                found = values[1] + np.zeros(self.shapes[node.inputs[0]], int)
            else:
                found = self.perform(node, values)[0]
            self._sources[node] = np.asarray(found)
        return self._sources[node]


class Points:
    """Give it the values of the free variables, and ask it for those of any tensor."""

    def __init__(self, evaluator: Evaluator, count: int) -> None:
        self.evaluator, self.count = evaluator, count
        self.varying: dict[Tensor, np.ndarray] = {}

    def give(self, given: Mapping[Tensor, np.ndarray]) -> None:
        for tensor, values in given.items():
            self.varying[tensor] = values
            self.evaluator.shapes[tensor] = values.shape[1:]

    def varies(self, tensor: Tensor) -> bool:
        wanted = [tensor]
        with np.errstate(all="ignore"):
            while wanted:
                if missing := self._missing(wanted[-1]):
                    wanted += missing
                    continue
                try:
                    self._find(wanted[-1])
                except (ValueError, IndexError) as error:
                    raise self._mismatch(wanted[-1].owner, error) from error
                wanted.pop()
        return tensor in self.varying

    def _mismatch(self, node: Apply, error: Exception) -> ValueError:
        """PyMC builds a graph without looking at the lengths of its arrays."""
        operands = [each for each in node.inputs if getattr(each, "ndim", 0)]
        shapes = " and ".join(str(self.evaluator.shapes.get(each)) for each in operands)
        named = [each for each in ancestors(operands) if each.name]
        nearest = [each for each in ancestors(operands, named) if each.name]
        reason = f" ({error})" * isinstance(error, IndexError)
        return ValueError(
            f"The model cannot be computed where {names_of(nearest) or 'its data'} enter: arrays "
            f"of the shapes {shapes} do not go together{reason}. Check their lengths, that an "
            "index counts from 0, and that no pm.set_data has changed only some of them."
        )

    def __getitem__(self, tensor: Tensor) -> np.ndarray:
        """A point a row, whether it varies or not."""
        if self.varies(tensor):
            return self.varying[tensor]
        value = self.evaluator.fixed[tensor]
        return np.broadcast_to(value, (self.count, *np.shape(value)))

    def flat(self, tensor: Tensor) -> np.ndarray:
        values = self[tensor]
        return values.reshape(self.count, values[0].size)

    def _knows(self, tensor: Tensor) -> bool:
        return tensor in self.varying or tensor in self.evaluator.fixed

    def _missing(self, tensor: Tensor) -> list[Tensor]:
        if self._knows(tensor) or tensor.owner is None:
            return []
        if (plain := self.evaluator.inlined(tensor)) is not None:
            return [] if self._knows(plain) else [plain]
        inputs = tensor.owner.inputs
        measured = shape_inputs(tensor.owner) and inputs[0] in self.evaluator.shapes
        return [each for each in inputs[measured:] if not self._knows(each)]

    def _find(self, tensor: Tensor) -> None:
        fixed, shapes, node = self.evaluator.fixed, self.evaluator.shapes, tensor.owner
        if self._knows(tensor):
            return
        if node is None:
            fixed[tensor] = tensor.data if isinstance(tensor, Constant) else tensor.get_value()
            return
        if (plain := self.evaluator.inlined(tensor)) is not None:
            if plain in self.varying:
                self.give({tensor: self.varying[plain]})
            else:
                fixed[tensor] = fixed[plain]
            return
        for each in node.inputs:
            if each not in shapes and isinstance(each.type, pt.TensorType):
                shapes[each] = np.shape(fixed[each])
        if any(each in self.varying for each in node.inputs[shape_inputs(node) :]):
            self.give(dict(zip(node.outputs, self._at_each(node), strict=True)))
        else:
            fixed.update(zip(node.outputs, self._once(node), strict=True))

    def _once(self, node: Apply) -> list[Any]:
        values: list[Any] = [self.evaluator.fixed.get(each) for each in node.inputs]
        if shape_inputs(node):
            values[0] = np.broadcast_to(0, self.evaluator.shapes[node.inputs[0]])
        if unwrapped(node.outputs[0]) is not node.outputs[0]:
            return values
        if is_scalar_op(node.outputs[0], ps.Second):
            return [np.broadcast_arrays(*values)[1]]
        if isinstance(node.op, Elemwise):
            return [_elementwise(node, values)]
        return self.evaluator.perform(node, values)

    def _at_each(self, node: Apply) -> list[np.ndarray]:
        op, result, inputs = node.op, node.outputs[0], node.inputs
        if unwrapped(result) is not result:
            return [self.varying[inputs[0]]]
        moved = [inputs[k] for k in moved_inputs(node)]
        if moved and all(x in moved or x not in self.varying for x in inputs[shape_inputs(node) :]):
            joined = np.hstack(list(map(self.flat, moved))) if moved[1:] else self.flat(moved[0])
            return [joined.take(self.evaluator.sources(node), axis=1)]
        values: list[Any] = [self.varying.get(x, self.evaluator.fixed.get(x)) for x in inputs]
        if isinstance(op, Elemwise):
            return [_elementwise(node, values)]
        if isinstance(op, CAReduce) and hasattr(ufunc := _scalar_function(op.scalar_op), "reduce"):
            axes = range(inputs[0].ndim) if op.axis is None else op.axis
            return [_as_typed(ufunc.reduce(values[0], tuple(k + 1 for k in axes)), result)]
        if isinstance(op, CheckAndRaise) and result.dtype.startswith("float"):
            holds = np.all([self.flat(each).all(axis=1) for each in inputs[1:]], axis=0)
            return [np.where(holds.reshape(-1, *[1] * result.ndim), self[inputs[0]], np.nan)]
        if is_product(node):
            product = np.matmul(*as_matrices(node, *values))
            vectors = tuple(k - 2 for k, each in enumerate(inputs) if each.ndim == 1)
            return [product.squeeze(vectors)]
        if isinstance(op, CumOp) and op.axis is not None:
            return [(np.cumsum if op.mode == "add" else np.cumprod)(values[0], op.axis + 1)]
        return self._one_by_one(node, values)

    def _one_by_one(self, node: Apply, values: list[Any]) -> list[np.ndarray]:
        """An index or a condition takes few values, however many the points."""
        varying = [k for k, each in enumerate(node.inputs) if each in self.varying]
        first = which = np.arange(self.count)
        if len(varying) == 1 and (keys := values[varying[0]]).size == self.count > 1:
            _, first, which = np.unique(keys.ravel(), return_index=True, return_inverse=True)
        found = [
            self.evaluator.perform(
                node, [each[point] if k in varying else each for k, each in enumerate(values)]
            )
            for point in first
        ]
        return [np.array(each)[which] for each in zip(*found, strict=True)]
