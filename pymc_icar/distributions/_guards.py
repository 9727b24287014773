"""Checks that a pm.Data still holds what a density was built for.

A guard is a zero that raises when it is computed, if that no longer holds.
"""

from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import constant_fold
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.raise_op import CheckAndRaise

from pymc_icar._messages import listing
from pymc_icar.distributions._base import Tensor, evaluated, is_constant
from pymc_icar.distributions._callback import on_compile

OTHER_ROWS = (
    "To predict other rows, build the model with them added, NaN in observed, and each row's "
    "area in area=; pmi.recover_effects then draws them."
)


class Unchanged(CheckAndRaise):
    """A check that JAX makes too: it skips those of the base class."""


def _guard(holds: Tensor, watched: Tensor, place: str, consequence: str) -> Tensor:
    names = listing(root.name for root in graph_inputs([watched]) if root.name)
    message = f"The pm.Data {names} in {place}= has changed since {consequence}"
    return Unchanged(ValueError, message)(pt.constant(0, dtype="int8"), holds)


def unchanged_guard(place: str, data: Any, consequence: str) -> Tensor | None:
    """Of the values of an expression of pm.Data; None if they cannot change."""
    if not isinstance(data, Variable) or is_constant(data):
        return None
    first, flat = pt.as_tensor(np.array(evaluated(data)).ravel()), data.ravel()
    size = first.type.shape[0]
    # Padded and cut, so that another length fails this check and not the comparison.
    same = pt.eq(pt.concatenate([flat, first])[:size], first).all() & pt.eq(flat.shape[0], size)
    return _guard(same, data, place, consequence)


def area_guard(area: Any) -> Tensor | None:
    return unchanged_guard(
        "area",
        area,
        "the model was built, but the areas of the rows are read only once. Build the model again "
        f"with the new areas, or set the old ones back. {OTHER_ROWS}",
    )


def rows_guard(place: str, data: Tensor, axis: int = -1) -> Tensor | None:
    """Of the number of rows, where a pm.Data decides it."""
    if data.type.shape[axis] is not None:
        return None
    (length,) = constant_fold([data.shape[axis]], raise_not_constant=False)
    if not isinstance(length, Variable) or (rows := evaluated(length)) is None:
        return None
    consequence = (
        f"the model was built, and no longer has {rows} rows. The rows are tied to the areas of "
        f"W, so set {rows} back. {OTHER_ROWS}"
    )
    return _guard(pt.eq(length, rows), length, place, consequence)


def first_guard(*guards: Tensor | None) -> Tensor | None:
    """One guard for all, which raises the error of the first that fails."""
    joined = None
    for guard in guards:
        if guard is not None:
            joined = guard if joined is None else guard.owner.op(joined, guard.owner.inputs[1])
    return joined


def current_response(value: Tensor, rows: int) -> np.ndarray | None:
    """The numbers that a density is taken at, if they are data, which pm.set_data may spoil."""
    if (y := evaluated(value)) is None or is_constant(value):
        return y
    if y.shape[-1] != rows or not np.isfinite(y).all():
        fault = f"{y.shape[-1]} rows, not {rows}" if y.shape[-1] != rows else "missing values"
        raise ValueError(
            f"The pm.Data in observed= now has {fault}, but the rows are read only once. Build "
            f"the model again, with an array in observed= if values are missing. {OTHER_ROWS}"
        )
    return y


@cache
def _register_jax() -> None:
    import jax
    from pytensor.link.jax.dispatch import jax_funcify

    @jax_funcify.register(Unchanged)
    def convert(op: Unchanged, node: Apply, **_: Any) -> Any:
        def check(same: Any) -> np.ndarray:
            if not same:
                raise op.exc_type(op.msg)
            return np.zeros((), "int8")

        result = jax.ShapeDtypeStruct((), "int8")
        return lambda _, same: jax.pure_callback(check, result, same, vmap_method="sequential")


on_compile("jax", "unchanged", _register_jax)
