"""The conditional autoregression of Leroux, Lei & Breslow."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import _support_point
from pymc.distributions.transforms import _default_transform

from pymc_icar.distributions._base import (
    FixedDataRV,
    MapDistribution,
    Tensor,
    evaluated,
    fixed_graph,
    log_density,
    standard,
)
from pymc_icar.distributions._blend import Blend, checked_parameters
from pymc_icar.distributions._callback import Callback, with_last
from pymc_icar.distributions._levels import ContrastsAndLevels
from pymc_icar.distributions._sum_zero import roughness
from pymc_icar.graph._use import laplacian_of


def _check_rho(rho: np.ndarray) -> None:
    if not (inside := (rho >= 0) & (rho < 1)).all():
        raise ValueError(
            f"Leroux needs 0 <= rho < 1, not {np.ravel(rho[~inside])[0]:.7g}: at 1 the level of "
            "the map has infinite variance. Keep rho in that range, or use SumZeroICAR for rho = 1."
        )


class LerouxMap(Blend):
    def leroux_field(self, packed: np.ndarray) -> np.ndarray:
        """From standard normals by edge and by area, and then rho, to a field with sigma = 1.

        With tau = rho / (1 - rho) and B B' = H, the sources sqrt(tau) B z + z' have covariance
        tau H + I, so solving with that matrix leaves its inverse.
        """
        laplacian, flat = self.laplacian, packed.reshape(-1, packed.shape[-1])
        by_edge, by_area, rho = np.split(flat, [-laplacian.n - 1, -1], axis=1)
        _check_rho(rho)
        tau = rho / (1 - rho)
        sources = np.sqrt(tau) * (by_edge @ laplacian.incidence.T) + by_area
        contrasts = self.smooth.function(np.hstack([sources, tau]))
        levels = by_area @ laplacian.null_basis.T @ laplacian.null_basis
        return ((contrasts + levels) / np.sqrt(1 - rho)).reshape(*packed.shape[:-1], laplacian.n)


class LerouxRV(FixedDataRV):
    name = "leroux"
    extended_signature = "[rng],[size],(),()->[rng],(n)"
    _print_name = ("Leroux", "\\operatorname{Leroux}")

    @classmethod
    def draw(cls, fixed: LerouxMap, rng: Any, batch: tuple[Any, ...], *params: Tensor) -> Any:
        (sigma, rho), n = params, fixed.laplacian.n
        rng, noise = standard(pm.Normal, rng, (*batch, len(fixed.laplacian.edges.weights) + n))
        return rng, sigma[..., None] * Callback(fixed.leroux_field, n)(with_last(noise, rho))


class Leroux(MapDistribution):
    r"""Leroux's conditional autoregression, between independent areas and the ICAR.

    .. math::

        \phi \sim N\left(0,\; \sigma^2 (\rho H + (1 - \rho) I)^{-1}\right)

    with :math:`H` the graph's Laplacian. The density is normalised. Its log determinant is
    tabulated once, so that it and its gradient cost O(edges). Draws are exact. PyMC imputes
    missing observations.

    Nothing sums to zero. An island is independent with variance :math:`\sigma^2 / (1 - \rho)`,
    and the mean of a component of :math:`m` areas has :math:`1 / m` of that variance.

    Parameters
    ----------
    W : ArealGraph, or anything that ArealGraph takes
    sigma : tensor_like of float, default 1
        The scale. A vector gives that many independent fields, with the areas on the last axis.
    rho : tensor_like of float
        From 0, for independent areas, up to but not including 1. One number a field.

    Examples
    --------
    >>> import pymc as pm, pymc_icar as pmi
    >>> with pm.Model():
    ...     sigma, rho = pm.HalfNormal("sigma"), pm.Uniform("rho")
    ...     phi = pmi.Leroux("phi", W=pmi.ArealGraph.lattice(3, 4), sigma=sigma, rho=rho)
    >>> phi.type.shape
    (12,)
    """

    rv_type = LerouxRV
    rv_op = LerouxRV.rv_op
    takes_missing = True

    @classmethod
    def dist(cls, W: Any, sigma: Any = 1.0, rho: Any = None, **kwargs: Any) -> Tensor:
        graph = fixed_graph(W)
        sigma, rho = checked_parameters("Leroux", sigma, rho, graph, kwargs)
        if (now := evaluated(rho)) is not None:
            _check_rho(now)
        return super().dist([sigma, rho], fixed=LerouxMap(laplacian_of(graph)), **kwargs)


def leroux_logp(blend: Blend, value: Tensor, sigma: Tensor, rho: Tensor) -> Tensor:
    laplacian = blend.laplacian
    squares = rho * roughness(laplacian, value) + (1 - rho) * pt.sum(value**2, axis=-1)
    log_det = blend.log_det(rho) + laplacian.n_components * pt.log1p(-rho)
    return (log_det - laplacian.n * pt.log(2 * np.pi * sigma**2) - squares / sigma**2) / 2


@log_density(LerouxRV)
def _logp(op: Any, value: Tensor, sigma: Tensor, rho: Tensor) -> Tensor:
    value = pt.specify_shape(value, (*[None] * (value.ndim - 1), op.fixed.laplacian.n))
    logp = leroux_logp(op.fixed, value, sigma, rho)
    return check_parameters(logp, sigma > 0, rho >= 0, rho < 1, msg="sigma > 0, 0 <= rho < 1")


@_support_point.register(LerouxRV)
def _zeros(op: Any, rv: Tensor, *inputs: Any) -> Tensor:
    return pt.zeros_like(rv)


@_default_transform.register(LerouxRV)
def _transform(op: Any, rv: Tensor) -> ContrastsAndLevels:
    return ContrastsAndLevels(op.fixed.laplacian, rv.dtype)
