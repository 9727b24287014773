"""The proper conditional autoregression."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import _support_point
from pytensor.graph.basic import Constant

from pymc_icar._checks import check_choice
from pymc_icar.distributions._base import (
    FixedDataRV,
    MapDistribution,
    Tensor,
    as_float,
    check_area_axis,
    check_positive,
    check_tables,
    checked_mu,
    fixed_graph,
    log_density,
    standard,
    varies_by_area,
)
from pymc_icar.distributions._callback import Callback, with_last
from pymc_icar.distributions._guards import current_response, rows_guard
from pymc_icar.distributions._layout import fixed_weights
from pymc_icar.distributions._series import interpolate
from pymc_icar.engines._car import whole_block
from pymc_icar.engines._car_block import RhoRange
from pymc_icar.engines._choice import ENGINES
from pymc_icar.engines._table import PANEL_WIDTH, panel_nodes, to_series
from pymc_icar.graph._areal import ArealGraph
from pymc_icar.graph._use import laplacian_of

# No floating-point rho lies further out than this in psi.
_EDGES = np.arange(-40, 41, PANEL_WIDTH)


def tabulate(function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """A function of psi as series by panel and degree."""
    psi = panel_nodes(_EDGES[:-1], PANEL_WIDTH).T
    return to_series(function(psi.ravel()).reshape(psi.shape)).T


def at_rho(limits: RhoRange, series: np.ndarray, rho: Tensor) -> Tensor:
    """The functions of which `series` is by panel, function and degree."""
    # Outside the range the caller's check must be what fails, and not a NaN as an index.
    below, above = (pt.maximum(gap, 1e-300) for gap in (rho - limits.low, limits.high - rho))
    return interpolate(_EDGES, series, pt.log(below) - pt.log(above))


def check_rho(limits: RhoRange, rho: np.ndarray) -> None:
    if not (inside := (limits.low < rho) & (rho < limits.high)).all():
        raise ValueError(
            f"rho must lie strictly between {limits.low:.7g} and {limits.high:.7g} on this graph, "
            f"not at {np.ravel(rho[~inside])[0]:.7g}. ArealGraph.rho_range gives that range."
        )


class CARMap:
    """What is fixed about a proper CAR: its graph, its weights and its engine."""

    ids: pd.Index | None = None

    def __init__(self, graph: ArealGraph, weights: Any, engine: str) -> None:
        check_choice("engine", engine, ENGINES)
        check_tables(graph, weights=weights)
        remedy = "Give every area a weight, even if its value is missing."
        self.root_weights = np.sqrt(fixed_weights(weights, graph.n, remedy))
        self.ids = graph.ids
        self.laplacian = laplacian_of(graph)
        self.whole = whole_block(self.laplacian, engine)

    @cached_property
    def log_det(self) -> np.ndarray:
        return tabulate(lambda psi: self.whole.determinant(psi).log_det)

    def proper_car_field(self, packed: np.ndarray) -> np.ndarray:
        """From standard normals and then rho, on the last axis, to a field with sigma2 = 1."""
        flat = packed.reshape(-1, packed.shape[-1])
        noise, rho = flat[:, :-1], flat[:, -1]
        check_rho(self.whole.limits, rho)
        fields = self.whole.draw(self.whole.limits.psi(rho), np.zeros(noise.shape), noise)
        return (fields / self.root_weights).reshape(*packed.shape[:-1], -1)


class ProperCARRV(FixedDataRV):
    name = "proper_car"
    extended_signature = "[rng],[size],(n),(),()->[rng],(n)"
    _print_name = ("ProperCAR", "\\operatorname{ProperCAR}")

    @classmethod
    def draw(cls, fixed: CARMap, rng: Any, batch: tuple[Any, ...], *params: Tensor) -> Any:
        (mu, sigma2, rho), n = params, fixed.whole.n
        rng, noise = standard(pm.Normal, rng, (*batch, n))
        packed = with_last(noise, rho)
        return rng, mu + pt.sqrt(sigma2)[..., None] * Callback(fixed.proper_car_field, n)(packed)


class ProperCAR(MapDistribution):
    r"""The proper conditional autoregression, normalised, as a likelihood or a latent effect.

    .. math::

        y \sim N\left(\mu,\; \sigma^2 D^{-1/2} (I - \rho W)^{-1} D^{-1/2}\right)

    with :math:`D` the diagonal matrix of `weights`. The log determinant is tabulated once, so the
    density and its gradient cost O(edges). Draws are exact. PyMC imputes missing observations.

    Parameters
    ----------
    W : ArealGraph, or anything that ArealGraph takes
    mu : tensor_like, default 0
    sigma2 : tensor_like of float, default 1
        An area's variance given its neighbours is ``sigma2 / weight``.
    rho : tensor_like of float
        Strictly within :attr:`ArealGraph.rho_range`, which is not (-1, 1).
    weights : array, optional
        Fixed numbers, one an area.
    engine : {"auto", "spectral", "sparse"}
        As in :func:`fit`.

    Examples
    --------
    >>> import pymc as pm, pymc_icar as pmi
    >>> graph = pmi.ArealGraph.lattice(3, 4)
    >>> with pm.Model():
    ...     rho = pm.Uniform("rho", *graph.rho_range)
    ...     phi = pmi.ProperCAR("phi", W=graph, mu=0, sigma2=1, rho=rho)
    """

    rv_type = ProperCARRV
    rv_op = ProperCARRV.rv_op
    takes_missing = True

    @classmethod
    def dist(
        cls,
        W: Any,
        mu: Any = 0.0,
        sigma2: Any = 1.0,
        rho: Any = None,
        *,
        weights: Any = None,
        engine: str = "auto",
        **kwargs: Any,
    ) -> Tensor:
        if rho is None:
            raise TypeError("ProperCAR needs rho, a number or variable within graph.rho_range.")
        graph = fixed_graph(W)
        check_area_axis(kwargs.get("shape"), graph.n, graph)
        mu = checked_mu(mu, graph.n, graph)
        fixed, sigma2, rho = CARMap(graph, weights, engine), as_float(sigma2), as_float(rho)
        check_positive("sigma2", sigma2)
        if isinstance(rho, Constant):
            check_rho(fixed.whole.limits, rho.data)
        for name, value in {"sigma2": sigma2, "rho": rho}.items():
            if varies_by_area(value, graph.n, kwargs):
                raise ValueError(
                    f"{name} is one number a map and cannot vary by area. For unequal variances "
                    "give weights; for several maps, a shape with the areas last."
                )
        return super().dist([mu, sigma2, rho], fixed=fixed, guard=rows_guard("mu", mu), **kwargs)


@log_density(ProperCARRV)
def _logp(op: Any, value: Tensor, *params: Tensor) -> Tensor:
    (mu, sigma2, rho), fixed = params, op.fixed
    limits, n, (first, second, edge) = fixed.whole.limits, fixed.whole.n, fixed.laplacian.edges
    current_response(value, n)
    value = pt.specify_shape(value, (*[None] * (value.ndim - 1), n))
    scaled = fixed.root_weights * (value - mu)
    products = pt.sum(edge * scaled[..., first] * scaled[..., second], axis=-1)
    squares = pt.sum(scaled**2, axis=-1) - 2 * rho * products
    log_det = at_rho(limits, fixed.log_det[:, None], rho)[..., 0] - n * pt.log(2 * np.pi * sigma2)
    logp = (log_det - squares / sigma2) / 2 + np.log(fixed.root_weights).sum()
    message = f"sigma2 > 0, {limits.low:.7g} < rho < {limits.high:.7g}"
    return check_parameters(logp, sigma2 > 0, rho > limits.low, rho < limits.high, msg=message)


@_support_point.register(ProperCARRV)
def _mean(op: Any, rv: Tensor, rng: Any, size: Any, mu: Tensor, *others: Tensor) -> Tensor:
    return (pt.zeros_like(rv) + mu).astype(rv.dtype)
