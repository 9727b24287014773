"""The covariance K of one period's map, for each kind of space."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from pymc_icar.distributions._base import Tensor, standard
from pymc_icar.distributions._leroux import LerouxMap, LerouxRV, leroux_logp
from pymc_icar.distributions._levels import ContrastsAndLevels
from pymc_icar.distributions._sum_zero import SumZeroICARRV, contrasts_logp
from pymc_icar.distributions._transform import ComponentZeroSum
from pymc_icar.graph._laplacian import Laplacian

SPACES = ("icar", "leroux", "iid")


class Space:
    """Acts on the last axis. Only "leroux" reads `rho`."""

    def __init__(self, kind: str, laplacian: Laplacian) -> None:
        self.kind, self.areas = kind, laplacian.n
        self.laplacian = laplacian.scaled() if kind == "icar" else laplacian
        self.rank = laplacian.rank if kind == "icar" else laplacian.n
        self._blend = LerouxMap(laplacian)

    def draw(self, rng: Any, batch: tuple[Any, ...], sigma: Tensor, rho: Tensor) -> Any:
        if self.kind == "icar":
            return SumZeroICARRV.draw(self.laplacian, rng, batch, sigma)
        if self.kind == "leroux":
            return LerouxRV.draw(self._blend, rng, batch, sigma, rho)
        rng, noise = standard(pm.Normal, rng, (*batch, self.areas))
        return rng, sigma[..., None] * noise

    def logp(self, value: Tensor, sigma: Tensor, rho: Tensor) -> Tensor:
        """Of a value that is taken to meet the constraints."""
        if self.kind == "icar":
            return contrasts_logp(self.laplacian, value, sigma)
        if self.kind == "leroux":
            return leroux_logp(self._blend, value, sigma, rho)
        squares = pt.sum(value**2, axis=-1)
        return -(self.areas * pt.log(2 * np.pi * sigma**2) + squares / sigma**2) / 2

    def isometry(self) -> Transform | None:
        """The default transform of one map, in double precision."""
        if self.kind == "icar":
            return ComponentZeroSum(self.laplacian)
        return ContrastsAndLevels(self.laplacian, "float64") if self.kind == "leroux" else None
