"""An observed ProperCAR at each posterior draw."""

import numpy as np
from pymc.distributions.distribution import PartialObservedRV

from pymc_icar.distributions._base import Tensor, axes_of, evaluated, parameters
from pymc_icar.distributions._car import check_rho
from pymc_icar.gaussian._loo import normal_log_density
from pymc_icar.steps._dims import area_axis
from pymc_icar.steps._model_draws import Labelled, ModelDraws
from pymc_icar.steps._observed import Observed, merged


class ObservedCAR(Observed):
    """Given the other areas, one is normal about mu + phi, with phi = rho W r / root weight.

    Here r is the residual times the root weight. Missing values are those that the sampler drew.
    """

    def __init__(self, rv: Tensor, draws: ModelDraws, siblings: list[Tensor]) -> None:
        whole = unsplit(rv)
        super().__init__(rv, whole, draws, siblings)
        self.name = rv.name if whole is rv else rv.name.removesuffix("_observed")
        self._mask = None if whole is rv else evaluated(rv.owner.inputs[1])
        shape = (self.y if self._mask is None else self._mask).shape
        self.maps = shape[:-1]
        draws.require(6 * int(np.prod(shape)), f"Keeping the residuals of {self.name!r}")
        self.areas = self._observed(np.broadcast_to(self._ids().to_numpy(), (1, *shape)))[0]
        values = self.y
        if self._mask is not None:
            flat = merged(self._mask.ravel(), self.y, draws.of(rv.owner.outputs[1]))
            values = flat.reshape(-1, *shape)
        mu, sigma2, rho = parameters(whole)
        car, rho = self.fixed, self._by_map(rho)
        check_rho(car.whole.limits, rho)
        residuals = values - self._by_map(mu, 1)
        weighted = (car.root_weights * residuals).reshape(-1, self.n_areas)
        sums = (car.laplacian.adjacency @ weighted.T).T.reshape(residuals.shape)
        self._phi = rho[..., None] * sums / car.root_weights
        self._errors = self._observed(residuals - self._phi)
        sigma = np.sqrt(self._positive("sigma2", sigma2))
        self._sd = self._observed(sigma[..., None] / car.root_weights)

    @property
    def n_areas(self) -> int:
        return self.fixed.whole.n

    def _observed(self, values: np.ndarray) -> np.ndarray:
        return values if self._mask is None else values[:, ~self._mask]

    def effects(self) -> dict[str, Labelled]:
        model, name = self.draws.model, self.name_of("phi")
        axes = axes_of(model.named_vars[self.name])
        axis, order = area_axis(model, self._ids(), axes, np.arange(self.n_areas), name)
        phi = self._phi if order is None else self._phi[..., order]
        return {name: Labelled(phi, [*axes[:-1], axis])}

    def log_densities(self) -> np.ndarray:
        return normal_log_density(self._errors, self._sd)

    def replicates(self, leave_out: bool) -> np.ndarray:
        return self.draws.rng(f"{self.name} replicated").normal(self.y - self._errors, self._sd)


def unsplit(rv: Tensor) -> Tensor:
    """The variable that PyMC split into an observed and a missing part, if it did."""
    return rv.owner.inputs[0] if isinstance(rv.owner.op, PartialObservedRV) else rv
