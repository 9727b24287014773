"""What the distributions share: random variables tied to fixed data, and shape checks."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.distributions.shape_utils import (
    _change_dist_size,
    convert_dims,
    convert_shape,
    convert_size,
    rv_size_is_none,
)
from pymc.pytensorf import constant_fold, normalize_rng_param
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.utils import normalize_size_param

from pymc_icar.distributions._callback import Callback
from pymc_icar.engines._design import check_finite, check_rows
from pymc_icar.graph._areal import ArealGraph
from pymc_icar.graph._laplacian import Laplacian
from pymc_icar.graph._use import as_graph, check_order

Tensor = Any


class FixedDataRV(SymbolicRandomVariable):
    """A random variable that also depends on `fixed`, a Python object such as a graph."""

    fixed: Any

    @classmethod
    def draw(cls, fixed: Any, rng: Any, batch: tuple[Any, ...], *params: Tensor) -> tuple[Any, Any]:
        """Return the next state of `rng`, and the draw."""
        raise NotImplementedError

    @classmethod
    def rv_op(cls, *params: Any, fixed: Any, size: Any = None, rng: Any = None) -> Tensor:
        outer = [normalize_rng_param(rng), normalize_size_param(size), *map(pt.as_tensor, params)]
        # Fresh inputs, since one variable may be passed as two parameters.
        inner_rng, inner_size, *inner = inputs = [variable.type() for variable in outer]
        implied = rv_size_is_none(inner_size)
        batch = batch_shape(inner, cls.ndims_params) if implied else tuple(inner_size)
        if not implied:
            # Constant lengths are written in, so that the result's type knows its shape.
            known = [constant_value(length) for length in outer[1]]
            batch = tuple(b if k is None else int(k) for b, k in zip(batch, known, strict=True))
        op = cls(inputs=inputs, outputs=list(cls.draw(fixed, inner_rng, batch, *inner)))
        op.fixed = fixed
        return op(*outer)

    def rebuild_rv(self, *params: Any, **kwargs: Any) -> Tensor:
        return self.rv_op(*params, fixed=self.fixed, **kwargs)


@_change_dist_size.register(FixedDataRV)
def _resize(op: FixedDataRV, rv: Tensor, new_size: Any, expand: bool) -> Tensor:
    """PyMC's own rule forgets a batch shape that only the parameters imply."""
    params, size = op.dist_params(rv.owner), op.size_param(rv.owner)
    if expand:
        batch = batch_shape(params, op.ndims_params) if rv_size_is_none(size) else tuple(size)
        new_size = (*new_size, *batch)
    return op.rebuild_rv(*params, size=new_size)


class MapDistribution(Continuous):
    """A distribution of one value an area, whose first parameter is W."""

    imputes = False
    """Whether missing observations are left to PyMC to impute."""

    def __new__(cls, name: str, *args: Any, observed: Any = None, **kwargs: Any) -> Tensor:
        graph = as_graph(args[0] if args else kwargs.pop("W", None))
        values = None if observed is None else current_value(observed)
        if values is not None and values.ndim:
            # Left to PyMC, the data's length would go unchecked whenever dims are given.
            rows = len(kwargs["area"]) if np.ndim(kwargs.get("area", 0)) == 1 else graph.n
            check_not_column("The observed response", values.shape, rows)
            check_rows("The observed response", values.shape[-1], rows)
            gaps = np.isnan(values) & cls.imputes & (not isinstance(observed, Variable))
            check_finite("The observed response", np.where(gaps, 0.0, values))
        if kwargs.get("area") is None:
            if isinstance(observed, pd.Series):
                check_tables(graph, observed=observed)
            model, dims = pm.Model.get_context(False), convert_dims(kwargs.get("dims"))
            if model is not None and dims and (labels := model.coords.get(dims[-1])):
                check_order(f"The dimension {dims[-1]!r}", pd.Index(labels), graph)
        return super().__new__(cls, name, graph, *args[1:], observed=observed, **kwargs)


def check_tables(graph: ArealGraph, **given: Any) -> None:
    for name, value in given.items():
        if isinstance(value, pd.Series | pd.DataFrame):
            check_order(name, value.index, graph)


def batch_shape(params: Sequence[Tensor], core_ndims: Sequence[int]) -> tuple[Any, ...]:
    batches = [
        param[(..., *[0] * core)]
        for param, core in zip(params, core_ndims, strict=True)
        if param.ndim > core
    ]
    return tuple(pt.broadcast_shape(*batches)) if batches else ()


def standard(distribution: Any, rng: Any, shape: tuple[Any, ...]) -> tuple[Any, Tensor]:
    """The next state of `rng`, and draws of a PyMC distribution with its default parameters."""
    next_rng, draws = distribution.dist(size=shape, rng=rng).owner.outputs
    return next_rng, draws


def unit_field(laplacian: Laplacian, rng: Any, batch: tuple[Any, ...]) -> tuple[Any, Tensor]:
    """The next state of `rng`, and exact draws of N(0, H+)."""
    next_rng, noise = standard(pm.Normal, rng, (*batch, len(laplacian.edges[2])))
    return next_rng, Callback(laplacian.field_from_edge_noise, laplacian.n)(noise)


def constant_value(value: Any) -> np.ndarray | None:
    """The numbers in an array or constant expression; None if they can change."""
    if not isinstance(value, Variable):
        return np.asarray(value, dtype=float)
    if not all(isinstance(root, Constant) for root in graph_inputs([value])):
        return None
    (folded,) = constant_fold([value], raise_not_constant=False)
    return np.asarray(folded.eval() if isinstance(folded, Variable) else folded, dtype=float)


def current_value(data: Any) -> np.ndarray | None:
    """The numbers now in an array, a constant or a pm.Data."""
    if isinstance(data, np.ma.MaskedArray):
        return np.ma.filled(data.astype(float), np.nan)
    return data.get_value() if hasattr(data, "get_value") else constant_value(data)


def as_float(value: Any) -> Tensor:
    return pt.as_tensor(value if isinstance(value, Variable) else np.asarray(value, dtype=float))


def check_positive(name: str, value: Tensor) -> None:
    if isinstance(value, Constant) and not (np.isfinite(value.data) & (value.data > 0)).all():
        raise ValueError(f"{name} must be positive and finite, not {value.data}.")


def check_not_column(what: str, shape: tuple[Any, ...], areas: int) -> None:
    if shape == (areas, 1):
        raise ValueError(
            f"{what} has shape {shape}, but the areas belong on the last axis. Flatten it."
        )


def checked_mu(mu: Any, areas: int) -> Tensor:
    mu = pt.atleast_1d(as_float(0.0 if mu is None else mu))
    if (values := current_value(mu)) is not None:
        check_finite("mu", values)
    check_not_column("mu", mu.type.shape, areas)
    if mu.type.shape[-1] == 1:
        return mu + np.zeros(areas)
    check_rows("mu", mu.type.shape[-1] or areas, areas)
    return mu


def check_area_axis(shape: Any, areas: int) -> None:
    """PyMC drops the last entry of a vector's shape unread, so a wrong one would pass."""
    if shape is None:
        return
    shape = convert_shape(shape)
    if len(shape) == 0:
        raise ValueError(f"The last axis must hold the {areas} areas, but the shape is ().")
    last = shape[-1].eval(mode="FAST_COMPILE") if isinstance(shape[-1], Variable) else shape[-1]
    check_rows("The variable (by its shape, dims or observed data)", int(last), areas)


def varies_by_area(value: Tensor, areas: int, kwargs: dict[str, Any]) -> bool:
    """Whether a parameter that is one number a map seems to have been given one an area."""
    shape, size = convert_shape(kwargs.get("shape")), convert_size(kwargs.get("size"))
    if shape is None and size is None:
        return bool(value.ndim > 0 and value.type.shape[-1] == areas)
    return bool(value.ndim > (len(size) if shape is None else len(shape) - 1))
