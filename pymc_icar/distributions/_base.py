"""What the distributions share: random variables tied to fixed data, and shape checks."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.distributions.shape_utils import (
    _change_dist_size,
    convert_dims,
    convert_shape,
    convert_size,
    rv_size_is_none,
)
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import constant_fold, normalize_rng_param
from pytensor.compile import Mode, SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.utils import normalize_size_param

from pymc_icar._checks import check_finite
from pymc_icar._covariates import check_rows
from pymc_icar.distributions._axes import (
    Axis,
    check_areas_last,
    check_same_rows,
    warn_of_mislabelled_rows,
)
from pymc_icar.distributions._callback import Callback
from pymc_icar.distributions._precision import double_precision, is_widened, widen
from pymc_icar.graph._areal import ArealGraph
from pymc_icar.graph._laplacian import Laplacian
from pymc_icar.graph._use import as_graph, check_order

Tensor = Any


class FixedDataRV(SymbolicRandomVariable):
    """A random variable that also depends on `fixed`, a Python object such as a graph."""

    fixed: Any
    guarded = False
    """Whether a last input follows the parameters: a zero that raises if `fixed` is out of date."""

    def __eq__(self, other: object) -> bool:
        # PyTensor 3 compares only the graphs of the draws, which need not show all of `fixed`.
        return isinstance(other, type(self)) and super().__eq__(other) and self.fixed is other.fixed

    def __hash__(self) -> int:
        return super().__hash__()

    def split(self, inputs: Sequence[Tensor]) -> tuple[list[Tensor], Tensor | None]:
        """The parameters and the guard, from the inputs that follow the size."""
        return (list(inputs[:-1]), inputs[-1]) if self.guarded else (list(inputs), None)

    @classmethod
    def draw(cls, fixed: Any, rng: Any, batch: tuple[Any, ...], *params: Tensor) -> tuple[Any, Any]:
        """Return the next state of `rng`, and the draw."""
        raise NotImplementedError

    @classmethod
    def rv_op(
        cls, *params: Any, fixed: Any, guard: Any = None, size: Any = None, rng: Any = None
    ) -> Tensor:
        outer = [normalize_rng_param(rng), normalize_size_param(size), *map(pt.as_tensor, params)]
        signature = cls.extended_signature
        if guard is not None:
            outer, signature = [*outer, guard], signature.replace("->", ",()->")
        # Fresh inputs, since one variable may be passed as two parameters.
        inner_rng, inner_size, *inner = inputs = [variable.type() for variable in outer]
        inner_guard = None if guard is None else inner.pop()
        implied = rv_size_is_none(inner_size)
        batch = batch_shape(inner, cls.ndims_params) if implied else tuple(inner_size)
        if not implied:
            # Constant lengths are written in, so that the result's type knows its shape.
            known = [constant_value(length) for length in outer[1]]
            batch = tuple(b if k is None else int(k) for b, k in zip(batch, known, strict=True))
        with double_precision():
            inner = [
                widen(param) if is_constant(given) else _after(inner_guard, widen(param))
                for param, given in zip(inner, outer[2:], strict=False)
            ]
            next_rng, draws = cls.draw(fixed, inner_rng, batch, *inner)
        draws = _after(inner_guard, draws)
        if draws.dtype.startswith("float"):
            draws = draws.astype(pytensor.config.floatX)
        op = cls(inputs=inputs, outputs=[next_rng, draws], extended_signature=signature)
        op.fixed, op.guarded = fixed, guard is not None
        return op(*outer)

    def rebuild_rv(self, *inputs: Any, **kwargs: Any) -> Tensor:
        params, guard = self.split(inputs)
        return self.rv_op(*params, fixed=self.fixed, guard=guard, **kwargs)


def _after(guard: Tensor | None, value: Tensor) -> Tensor:
    """`value`, once the guard has passed. A constant stays one, for the sake of the fast forms."""
    return value if guard is None or is_constant(value) else value + guard


def check_guard(guard: Tensor | None) -> None:
    if guard is not None:
        evaluated(guard)


def parameters(rv: Tensor) -> list[Tensor]:
    return rv.owner.op.split(rv.owner.op.dist_params(rv.owner))[0]


def log_density(rv_type: type) -> Callable[[Any], Any]:
    """Register `function(op, value, *parameters)`, which is given double precision."""

    def register(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
        @_logprob.register(rv_type)
        def logp(op: FixedDataRV, values: Any, rng: Any, size: Any, *inputs: Any, **_: Any) -> Any:
            params, guard = op.split(inputs)
            # Also now, since nutpie hides the message of an error in a compiled density.
            check_guard(guard)
            with double_precision():
                result = function(op, *(_after(guard, widen(each)) for each in (*values, *params)))
            result = result if guard is None else result + guard
            return result.astype(_float_type(op))

        return function

    return register


def _float_type(op: FixedDataRV) -> str:
    """The floatX under which a continuous variable was made, or else today's."""
    dtype = op.output_types[1].dtype
    return dtype if dtype.startswith("float") else pytensor.config.floatX


def was_single(op: FixedDataRV, value: Tensor) -> bool:
    """Whether the value given to a log density has been rounded to single precision."""
    return _float_type(op) == "float32" or is_widened(value)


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

    takes_missing = False
    """Whether an array of observations may have NaN or masked values."""

    def __new__(cls, name: str, *args: Any, observed: Any = None, **kwargs: Any) -> Tensor:
        graph, area = fixed_graph(args[0] if args else kwargs.pop("W", None)), kwargs.get("area")
        if isinstance(area, Iterator):
            area = kwargs["area"] = list(area)
        check_same_rows(kwargs | {"observed": observed})
        places = None if area is None else cls.place_rows(area, graph)
        rows, by_id = (graph.n, graph) if places is None else (len(places), None)
        dims = [dimension(each) for each in convert_dims(kwargs.get("dims")) or ()]
        check_areas_last(repr(name), dims, rows, by_id, "dims")
        if dims and places is not None:
            warn_of_mislabelled_rows(dims[-1], places, graph)
        if isinstance(observed, pd.Series) and area is None:
            check_tables(graph, observed=observed)
        elif observed is not None:
            check_areas_last("The observed response", axes_of(observed), rows, by_id)
        values = None if observed is None else current_value(observed)
        if values is not None and values.ndim:
            # Left to PyMC, the data's length would go unchecked whenever dims are given.
            check_rows("The observed response", values.shape[-1], rows)
            gaps = np.isnan(values) & cls.takes_missing & (not isinstance(observed, Variable))
            check_finite("The observed response", np.where(gaps, 0.0, values))
        return cls._register(name, graph, *args[1:], observed=observed, **kwargs)

    @classmethod
    def _register(cls, name: str, graph: ArealGraph, *args: Any, **kwargs: Any) -> Tensor:
        """Add the variable to the model, once its arguments have passed the checks above."""
        return super().__new__(cls, name, graph, *args, **kwargs)

    @classmethod
    def place_rows(cls, area: Any, graph: ArealGraph) -> np.ndarray:
        raise TypeError(
            f"{cls.__name__} has one value an area and takes no area=. Index it by the position "
            "of each row's area, as in phi[positions]."
        )


def fixed_graph(W: Any) -> ArealGraph:
    if isinstance(W, Variable):
        raise TypeError(
            "The graph is read once, so W cannot be a pm.Data or another tensor. Pass an "
            "ArealGraph or the matrix itself, and build a new model for a new graph."
        )
    return as_graph(W)


def dimension(name: Any) -> Axis:
    model = pm.Model.get_context(False)
    if model is None or name not in model.dim_lengths:
        return Axis(None, name)
    labels = model.coords.get(name)
    if labels is None:
        return Axis(_length(model.dim_lengths[name]), name)
    return Axis(len(labels), name, pd.Index(labels))


def _length(length: Any) -> int | None:
    return None if (value := evaluated(length)) is None else int(value)


def axes_of(data: Any) -> list[Axis]:
    """Of an array, a table or a tensor, with whatever names and labels it or the model has."""
    if isinstance(data, pd.Series | pd.DataFrame):
        return [Axis(len(labels), labels.name, labels) for labels in data.axes]
    if isinstance(data, xr.DataArray):
        return [Axis(size, name, data.indexes.get(name)) for name, size in data.sizes.items()]
    if not isinstance(data, Variable):
        return [Axis(length) for length in np.shape(data)]
    if data.ndim == 0:
        return []
    lengths = map(_length, constant_fold(tuple(data.shape), raise_not_constant=False))
    model = pm.Model.get_context(False)
    named = model is not None and model.named_vars.get(data.name) is data
    dims = (named and model.named_vars_to_dims.get(data.name)) or [None] * data.ndim
    return [dimension(d)._replace(length=length) for d, length in zip(dims, lengths, strict=True)]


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
    next_rng, noise = standard(pm.Normal, rng, (*batch, len(laplacian.edges.weights)))
    return next_rng, Callback(laplacian.field_from_edge_noise, laplacian.n)(noise)


def is_constant(value: Tensor) -> bool:
    return all(isinstance(root, Constant) for root in graph_inputs([value]))


def evaluated(value: Any) -> np.ndarray | None:
    """What an expression of constants and pm.Data comes to now; None for any other expression."""
    if not isinstance(value, Variable):
        return np.asarray(value)
    for root in graph_inputs([value]):
        is_data = isinstance(root, SharedVariable) and hasattr(root.type, "dtype")
        if not (is_data or isinstance(root, Constant)):
            return None
    found = value.data if isinstance(value, Constant) else value.eval(mode=Mode("py", None))
    # pm.set_data masks a NaN, which NumPy's checks would then pass over.
    return current_value(found) if isinstance(found, np.ma.MaskedArray) else found


def constant_value(value: Any) -> np.ndarray | None:
    """The numbers in an array or constant expression; None if they can change."""
    if not isinstance(value, Variable):
        return np.asarray(value, dtype=float)
    if not is_constant(value):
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


def check_mean_axes(name: str, mean: Any, areas: int, graph: ArealGraph | None) -> None:
    """`graph` is None if area= places the rows."""
    shape = mean.type.shape if isinstance(mean, Variable) else np.shape(mean)
    one_a_map = shape[-1:] == (1,) and shape != (areas, 1)
    if not one_a_map:
        check_areas_last(name, axes_of(mean), areas, graph)


def checked_mu(mu: Any, areas: int, graph: ArealGraph | None) -> Tensor:
    check_mean_axes("mu", mu, areas, graph)
    mu = pt.atleast_1d(as_float(0.0 if mu is None else mu))
    if (values := current_value(mu)) is not None:
        check_finite("mu", values)
    if mu.type.shape[-1] == 1:
        return mu + np.zeros(areas)
    check_rows("mu", mu.type.shape[-1] or areas, areas)
    return mu


def check_area_axis(shape: Any, areas: int, graph: ArealGraph | None) -> None:
    """PyMC drops the last entry of a vector's shape unread, so a wrong one would pass."""
    if shape is None:
        return
    shape = convert_shape(shape)
    if len(shape) == 0:
        raise ValueError(f"The last axis must hold the {areas} areas, but the shape is ().")
    last = shape[-1].eval(mode="FAST_COMPILE") if isinstance(shape[-1], Variable) else shape[-1]
    if last != areas:
        check_areas_last("The variable", [Axis(_length(n)) for n in shape], areas, graph, "shape")
    check_rows("The variable (by its shape, dims or observed data)", int(last), areas)


def varies_by_area(value: Tensor, areas: int, kwargs: dict[str, Any]) -> bool:
    """Whether a parameter that is one number a map seems to have been given one an area."""
    shape, size = convert_shape(kwargs.get("shape")), convert_size(kwargs.get("size"))
    if shape is None and size is None:
        return bool(value.ndim > 0 and value.type.shape[-1] == areas)
    return bool(value.ndim > (len(size) if shape is None else len(shape) - 1))
