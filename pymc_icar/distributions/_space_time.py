"""Interactions of space and time, whose covariance is a Kronecker product."""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import _support_point
from pymc.distributions.shape_utils import convert_dims
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import Transform

from pymc_icar._checks import check_choice
from pymc_icar.distributions._base import (
    FixedDataRV,
    MapDistribution,
    Tensor,
    axes_of,
    check_area_axis,
    dimension,
    evaluated,
    fixed_graph,
    log_density,
    was_single,
)
from pymc_icar.distributions._blend import check_scale_is_sigma, check_sigma
from pymc_icar.distributions._periods import (
    agreed_periods,
    by_field,
    periods_of_shape,
    warn_of_uneven_periods,
)
from pymc_icar.distributions._precision import double_precision, widen
from pymc_icar.distributions._space import SPACES, Space
from pymc_icar.distributions._sum_zero import are_zero
from pymc_icar.distributions._time import Time, check_correlation, check_periods, check_rho
from pymc_icar.distributions._transform import component_sums
from pymc_icar.graph._areal import ArealGraph
from pymc_icar.graph._use import laplacian_of, warn_if_disconnected


class Factors(NamedTuple):
    time: Time
    space: Space


def _checked(result: Tensor, *params: Tensor, **options: Any) -> Tensor:
    sigma, rho_space, rho_time = params
    conditions = sigma > 0, rho_space >= 0, rho_space < 1, pt.abs(rho_time) < 1
    message = "sigma > 0, 0 <= rho_space < 1, -1 < rho_time < 1"
    return check_parameters(result, *conditions, msg=message, **options)


class SpaceTimeICARRV(FixedDataRV):
    """A rho that its kind does not have is 0."""

    name = "space_time_icar"
    extended_signature = "[rng],[size],(),(),()->[rng],(t,n)"
    _print_name = ("SpaceTimeICAR", "\\operatorname{SpaceTimeICAR}")

    @classmethod
    def draw(cls, fixed: Factors, rng: Any, batch: tuple[Any, ...], *params: Tensor) -> Any:
        (time, space), (sigma, rho_space, rho_time) = fixed, params
        sigma = _checked(sigma, *params, can_be_replaced_by_ninf=False)
        rng, maps = space.draw(rng, (*batch, time.rank), sigma[..., None], rho_space[..., None])
        return rng, time.colour(maps, rho_time)


class SpaceTimeICAR(MapDistribution):
    r"""An effect of shape (periods, areas), by default Knorr-Held's interaction of type IV.

    .. math::

        \operatorname{cov}(\delta_{si}, \delta_{tj}) = \sigma^2 K^{time}_{st} K^{space}_{ij}

    The density is normalised on the values that meet the constraints of both kinds, and draws are
    exact. A transform imposes the constraints and makes the periods independent. No matrix over
    the areas is dense.

    Parameters
    ----------
    W : ArealGraph, or anything that ArealGraph takes
    periods : int, optional
        The number of equally spaced periods. By default that of dims, shape or observed.
    sigma : tensor_like of float, default 1
        The scale. A vector gives that many independent fields, on an axis before the periods.
    space : {"icar", "leroux", "iid"}, default "icar"
        "icar" is ``SumZeroICAR(scale=True)``: in each period it sums to zero on each component,
        and is zero on an island. "leroux" is :class:`Leroux`.
    time : {"rw1", "rw2", "ar1", "iid"}, default "rw1"
        A random walk is scaled so that the geometric mean of its variances is 1. It sums to zero
        in each area, and "rw2" has no linear trend either. "ar1" is stationary, with variance 1.
    rho_space : tensor_like of float
        For "leroux" only: from 0 up to but not including 1. One number a field.
    rho_time : tensor_like of float
        For "ar1" only: the correlation of successive periods, strictly between -1 and 1; see
        :class:`AR1CorrelationPrior`. One number a field.

    Examples
    --------
    >>> import pymc as pm, pymc_icar as pmi
    >>> graph = pmi.ArealGraph.lattice(3, 4)
    >>> with pm.Model(coords={"year": range(2015, 2020), "area": graph.ids}):
    ...     delta = pmi.SpaceTimeICAR("delta", W=graph, dims=("year", "area"))
    >>> delta.type.shape
    (5, 12)
    """

    rv_type = SpaceTimeICARRV
    rv_op = SpaceTimeICARRV.rv_op

    @classmethod
    def _register(cls, name: str, graph: ArealGraph, *args: Any, **kwargs: Any) -> Tensor:
        """PyMC hands `dist` only one of the shape, the dims and the data, so all are compared."""
        periods = args[0] if args else kwargs.pop("periods", None)
        if dims := [dimension(each) for each in convert_dims(kwargs.get("dims")) or ()]:
            periods = agreed_periods(periods, dims, "dims")
            if kwargs.get("time") != "iid":
                warn_of_uneven_periods(dims[-2])
        if kwargs["observed"] is not None:
            periods = agreed_periods(periods, axes_of(kwargs["observed"]), "observed")
        return super()._register(name, graph, periods, *args[1:], **kwargs)

    @classmethod
    def dist(
        cls,
        W: Any,
        periods: int | None = None,
        sigma: Any = 1.0,
        *,
        space: str = "icar",
        time: str = "rw1",
        rho_space: Any = None,
        rho_time: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        graph = fixed_graph(W)
        check_scale_is_sigma("SpaceTimeICAR", kwargs)
        if foreign := kwargs.keys() & {"rho", "scale"}:
            raise TypeError(
                f"SpaceTimeICAR takes no {min(foreign)}=. It has rho_space= and rho_time=, and its "
                "ICAR and random walks are always scaled."
            )
        check_area_axis(kwargs.get("shape"), graph.n, graph)
        count, guard = periods_of_shape(periods, kwargs.get("shape"))
        check_periods(time, count)
        check_choice("space", space, SPACES)
        check_rho("rho_space", rho_space, "space", space, "leroux")
        check_rho("rho_time", rho_time, "time", time, "ar1")
        core = count, graph.n
        params = [
            by_field("sigma", sigma, core, kwargs),
            by_field("rho_space", 0 if rho_space is None else rho_space, core, kwargs),
            by_field("rho_time", 0 if rho_time is None else rho_time, core, kwargs),
        ]
        _check_values(*params)
        if space == "icar":
            warn_if_disconnected(graph)
        fixed = Factors(Time(time, int(count)), Space(space, laplacian_of(graph)))
        return super().dist(params, fixed=fixed, guard=guard, **kwargs)


def _check_values(sigma: Tensor, rho_space: Tensor, rho_time: Tensor) -> None:
    """Numbers and pm.Data are checked now, and random variables by the log density."""
    check_sigma(sigma)
    if (now := evaluated(rho_space)) is not None and not ((now >= 0) & (now < 1)).all():
        raise ValueError(f"rho_space must be at least 0 and below 1, not {now}. At 1 use 'icar'.")
    if (now := evaluated(rho_time)) is not None:
        check_correlation("rho_time", now)


@log_density(SpaceTimeICARRV)
def _logp(op: Any, value: Tensor, sigma: Tensor, rho_space: Tensor, rho_time: Tensor) -> Tensor:
    (time, space), single = op.fixed, was_single(op, value)
    value = pt.specify_shape(value, (*[None] * (value.ndim - 2), time.periods, space.areas))
    by_row = space.logp(time.whiten(value, rho_time), sigma[..., None], rho_space[..., None])
    logp = by_row.sum(axis=-1) - space.rank * time.log_det(rho_time) / 2

    # On the value as given, since whitening magnifies its rounding errors.
    held = [time.trends(value)] if time.order else []
    if space.kind == "icar":
        held.append(component_sums(value, space.laplacian.labels, space.laplacian.n_components))
    for sums in held:
        logp = pt.switch(are_zero(sums, value, sigma, single, axis=(-2, -1)), logp, -np.inf)
    return _checked(logp, sigma, rho_space, rho_time)


@_support_point.register(SpaceTimeICARRV)
def _zeros(op: Any, rv: Tensor, *inputs: Any) -> Tensor:
    return pt.zeros_like(rv)


class WhitenedTime(Transform):
    """To independent maps, one for each dimension of time, each in its own free coordinates."""

    name = "whitened"
    ndim_supp = 2

    def __init__(self, factors: Factors, dtype: str) -> None:
        self._time, self._dtype = factors.time, dtype
        self._isometry, self._columns = factors.space.isometry(), factors.space.rank

    @staticmethod
    def _rho(inputs: tuple[Any, ...]) -> Tensor:
        _rng, _size, _sigma, _rho_space, rho_time, *_guard = inputs
        return widen(rho_time)

    def forward(self, value: Tensor, *inputs: Any) -> Tensor:
        with double_precision():
            maps = self._time.whiten(widen(pt.as_tensor(value)), self._rho(inputs))
        free = maps if self._isometry is None else self._isometry.forward(maps)
        return free.astype(self._dtype)

    def backward(self, value: Tensor, *inputs: Any) -> Tensor:
        free = widen(pt.as_tensor(value))
        maps = free if self._isometry is None else self._isometry.backward(free)
        with double_precision():
            return self._time.colour(maps, self._rho(inputs)).astype(self._dtype)

    def log_jac_det(self, value: Tensor, *inputs: Any) -> Tensor:
        log_det = self._columns * self._time.log_det(self._rho(inputs)) / 2
        return (pt.zeros_like(pt.sum(value, axis=(-2, -1))) + log_det).astype(self._dtype)


@_default_transform.register(SpaceTimeICARRV)
def _transform(op: Any, rv: Tensor) -> WhitenedTime:
    return WhitenedTime(op.fixed, rv.dtype)
