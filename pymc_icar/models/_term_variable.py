"""An effect as one free variable, so that predictive sampling can take it from a fit's draws."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from pymc_icar._messages import collected_warnings
from pymc_icar.data._effects import Effect
from pymc_icar.distributions._base import Tensor
from pymc_icar.distributions._bym2 import BYM2
from pymc_icar.distributions._described import DescribedEffect, described
from pymc_icar.distributions._leroux import Leroux
from pymc_icar.distributions._precision import double_precision, widen
from pymc_icar.distributions._space import Space
from pymc_icar.distributions._sum_zero import SumZeroICAR
from pymc_icar.graph._areal import ArealGraph
from pymc_icar.graph._use import laplacian_of
from pymc_icar.models._term_density import Maps, Parameters, normal_logp


class EffectVariable(Transform):
    """Its draws, its density, and its transform to independent maps.

    Those are non-centred while sigma is below what the data resolve, and centred above it. `mass`
    is the data's precision for a typical level.
    """

    name = "whitened"

    def __init__(self, effect: Effect, graph: ArealGraph, mass: float) -> None:
        self._effect, self._graph, self._mass = effect, graph, np.float64(mass)
        self._maps, self._dtype = Maps(effect), pytensor.config.floatX
        self._space = Space(self._maps.kind, laplacian_of(graph))
        self._rank = self._space.rank if self._maps.kind == "icar" else self._maps.areas
        self._isometry, self.ndim_supp = self._space.isometry(), len(effect.shape)

    def add(self, parameters: Parameters, dims: list[str]) -> Tensor:
        variable = pm.CustomDist(
            self._effect.label,
            *parameters,
            dist=self._draw,
            logp=self._logp,
            support_point=lambda rv, *_: pt.zeros(self._effect.shape, self._dtype),
            signature=f"(),(),()->({','.join(f'n{k}' for k in range(len(dims)))})",
            default_transform=self,
            dims=dims,
        )
        kinds = tuple(each.kind for each in self._effect.structures)
        return described(variable, DescribedEffect(kinds, self._space.laplacian))

    def _unit_maps(self, rho: Tensor) -> Tensor:
        kind, options = self._maps.kind, {"W": self._graph, "size": self._maps.count}
        if kind == "iid":
            return pm.Normal.dist(size=(self._maps.count, self._maps.areas))
        if kind != "icar":
            return (BYM2 if kind == "bym2" else Leroux).dist(rho=rho, **options)
        # The fit has already warned of components.
        with collected_warnings():
            return SumZeroICAR.dist(scale=True, **options)

    def _draw(self, sigma: Tensor, rho_space: Tensor, rho_time: Tensor, size: Any) -> Tensor:
        value = sigma * self._maps.colour(self._unit_maps(rho_space), rho_time)
        return pt.specify_shape(value, self._effect.shape).astype(self._dtype)

    def _logp(self, *inputs: Tensor) -> Tensor:
        value, sigma, rho_space, rho_time = map(widen, inputs)
        with double_precision():
            maps = self._maps.whiten(value, rho_time)
            if self._maps.kind == "iid":
                logp = normal_logp(maps, sigma)
            elif self._maps.kind == "bym2":
                logp = pm.logp(self._unit_maps(rho_space), maps / sigma)
                logp -= self._rank * pt.log(sigma)
            else:
                logp = self._space.logp(maps, sigma, rho_space)
            return (logp.sum() - self._maps.log_jacobian(self._rank, rho_time)).astype(self._dtype)

    def _scale_and_rho(self, inputs: tuple[Any, ...]) -> tuple[Tensor, Tensor]:
        _size, sigma, _rho_space, rho_time, *_rngs = inputs
        return widen(sigma) / pt.sqrt(1 + self._mass * widen(sigma) ** 2), widen(rho_time)

    def forward(self, value: Tensor, *inputs: Any) -> Tensor:
        scale, rho = self._scale_and_rho(inputs)
        maps = self._maps.whiten(widen(pt.as_tensor(value)), rho) / scale
        return (self._isometry.forward(maps) if self._isometry else maps).astype(self._dtype)

    def backward(self, value: Tensor, *inputs: Any) -> Tensor:
        (scale, rho), free = self._scale_and_rho(inputs), widen(pt.as_tensor(value))
        maps = self._isometry.backward(free) if self._isometry else free
        value = self._maps.colour(scale * maps, rho)
        return pt.specify_shape(value, self._effect.shape).astype(self._dtype)

    def log_jac_det(self, value: Tensor, *inputs: Any) -> Tensor:
        scale, rho = self._scale_and_rho(inputs)
        of_scale = self._rank * self._maps.count * pt.log(scale)
        return (of_scale + self._maps.log_jacobian(self._rank, rho)).astype(self._dtype)
