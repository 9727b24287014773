"""Under floatX="float32" the variables are single, and the arithmetic between them is double."""

from typing import Any

import pytensor
import pytensor.scalar as ps
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import CAReduce


def double_precision() -> Any:
    """A context in which PyTensor does not narrow Python's floats, or the noise that it draws."""
    return pytensor.config.change_flags(floatX="float64")


def is_single(variable: Variable) -> bool:
    return getattr(variable.type, "dtype", None) == "float32"


def widen(variable: Variable) -> Variable:
    return variable.astype("float64") if is_single(variable) else variable


def is_widened(variable: Variable) -> bool:
    return _is_cast(variable.owner) and is_single(variable.owner.inputs[0])


def _is_cast(node: Apply | None) -> bool:
    return node is not None and isinstance(getattr(node.op, "scalar_op", None), ps.Cast)


def widen_graph(output: Variable, single: Variable) -> tuple[Variable, Variable]:
    """`output` in double precision, and the double input that takes the place of `single`."""
    if not is_single(single):
        return output, single
    wide = {single: single.type.clone(dtype="float64")()}
    for node in toposort([output]):
        if any(each in wide for each in node.inputs):
            inputs = [wide.get(each, each) for each in node.inputs]
            wide.update(zip(node.outputs, _widened_outputs(node, inputs), strict=True))
    return wide.get(output, output), wide[single]


def _widened_outputs(node: Apply, inputs: list[Variable]) -> list[Variable]:
    op = node.op
    if is_single(node.outputs[0]):
        if _is_cast(node):
            return [inputs[0].astype("float64")]
        if isinstance(op, CAReduce):
            op = op.clone(dtype="float64", acc_dtype="float64")
    try:
        return op.make_node(*inputs).outputs
    except (TypeError, ValueError, NotImplementedError, AssertionError):
        # Some Ops, such as a scan, are tied to the types that they were made for.
        pairs = zip(inputs, node.inputs, strict=True)
        narrow = [new.astype("float32") if is_single(old) else new for new, old in pairs]
        return [widen(each) for each in op.make_node(*narrow).outputs]
