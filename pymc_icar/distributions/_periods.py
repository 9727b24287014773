"""Checks of a variable whose last two axes hold the periods and the areas."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pymc.distributions.shape_utils import convert_shape, convert_size
from pymc.pytensorf import constant_fold
from pytensor.graph.basic import Variable

from pymc_icar._checks import check_count
from pymc_icar._messages import ReliabilityWarning, listing, warn
from pymc_icar.distributions._axes import Axis
from pymc_icar.distributions._base import Tensor, as_float, axes_of, evaluated
from pymc_icar.distributions._guards import unchanged_guard


def _check_given(periods: Any) -> None:
    if isinstance(periods, Variable):
        raise TypeError("periods is read once, so it cannot be a tensor. Pass a whole number.")
    if periods is not None:
        check_count("periods", periods)


def agreed_periods(periods: Any, axes: Sequence[Axis], source: str) -> Any:
    """`periods`, or if that is None the number that the axes of `source` have."""
    _check_given(periods)
    if len(axes) < 2:
        raise ValueError(
            f"The last two axes hold the periods and the areas, but there is only one in {source}."
        )
    length = axes[-2].length
    if periods is not None and length is not None and periods != length:
        raise ValueError(
            f"There are {periods!r} periods, but {length} on the last axis but one of {source}."
        )
    return length if periods is None else periods


def periods_of_shape(periods: Any, shape: Any) -> tuple[Any, Tensor | None]:
    """The number of periods, and a guard on it if the shape can change, as that of dims can."""
    _check_given(periods)
    guard = None
    if shape is not None:
        lengths = [_folded(each) for each in convert_shape(shape)]
        periods = agreed_periods(periods, [Axis(_now(each)) for each in lengths], "the shape")
        consequence = (
            f"the model was built with {periods} periods, which are read only once. To forecast, "
            "build the model with the later periods added."
        )
        if _now(lengths[-2]) is not None:
            guard = unchanged_guard("dims", lengths[-2], consequence)
    if periods is None:
        raise TypeError("Give periods=, or dims or a shape that end in the periods and the areas.")
    return periods, guard


def warn_of_uneven_periods(axis: Axis) -> None:
    """It is not refused, since labels such as 202012 and 202101 are one step apart."""
    labels = axis.labels
    if labels is None or not pd.api.types.is_numeric_dtype(labels):
        return
    steps = np.diff(labels.to_numpy(float))
    if not np.allclose(steps, steps[:1]):
        warn(
            f"The dimension {axis.name!r} has the uneven labels {listing(labels)}, but each period "
            "is taken to be one step after the last. Sort them, and add any that are left out.",
            ReliabilityWarning,
        )


def by_field(name: str, given: Any, core: tuple[int, int], kwargs: dict[str, Any]) -> Tensor:
    """A parameter that is one number a field. `core` is the numbers of periods and areas."""
    value = as_float(given)
    if value.type.shape[-2:] == (1, 1):
        value = value[..., 0, 0]
    lengths = [axis.length for axis in axes_of(value)]
    shape, size = convert_shape(kwargs.get("shape")), convert_size(kwargs.get("size"))
    fields = size if shape is None else shape[:-2]
    if fields is None:
        fits = not set(lengths) & set(core)
    else:
        pairs = zip(lengths[::-1], map(_now, list(fields)[::-1]), strict=False)
        fits = len(lengths) <= len(fields) and all(
            length in (1, None, count) or count is None for length, count in pairs
        )
    if not fits:
        raise ValueError(
            f"{name} is one number a field and cannot vary by period or by area. For several "
            "fields, give shape or dims with the fields first, then the periods and the areas."
        )
    return value


def _folded(length: Any) -> Any:
    if not isinstance(length, Variable):
        return length
    return constant_fold([length], raise_not_constant=False)[0]


def _now(length: Any) -> Any:
    return None if (value := evaluated(_folded(length))) is None else value.item()
