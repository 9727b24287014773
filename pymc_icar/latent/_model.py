"""A generalised linear model with Gaussian effects:

    eta = offset + Z coefficients + (structured u + independent v)[area]

u is the scaled sum-zero ICAR and v is standard normal. Z holds the covariates, then any Moran
vectors. theta holds those of the hyperparameters that the model has, each on the whole line.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from pymc_icar.graph._laplacian import Laplacian
from pymc_icar.latent._families import Discrete
from pymc_icar.latent._mixing import MixingPrior
from pymc_icar.latent._moran import MoranPrior

# theta is log sigma, logit rho, the x of MoranPrior and log(1 / sqrt(alpha)), in this order.
HYPERPARAMETERS = ("sigma", "rho", "tau_s", "alpha")


@dataclass(frozen=True)
class LatentModel:
    family: Discrete
    y: np.ndarray
    size: np.ndarray
    offset: np.ndarray
    area: np.ndarray
    Z: np.ndarray
    covariate_precision: np.ndarray
    """Of the normal prior on the covariates' coefficients; zero if that is flat."""
    gammas: dict[str, tuple[float, float]]
    """The shape and rate of exp(theta), for sigma and alpha."""
    laplacian: Laplacian | None = None
    mixing: MixingPrior | None = None
    moran: MoranPrior | None = None

    @property
    def names(self) -> list[str]:
        present = {*self.gammas, self.mixing and "rho", self.moran and "tau_s"}
        return [name for name in HYPERPARAMETERS if name in present]

    def natural(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        """The hyperparameters by name, from the last axis of theta."""
        maps = {"rho": expit, "alpha": lambda x: np.exp(-2 * x)}
        return {name: maps.get(name, np.exp)(theta[..., k]) for k, name in enumerate(self.names)}

    def log_prior(self, theta: np.ndarray) -> float:
        total = 0.0
        for name, x in zip(self.names, theta, strict=True):
            if name in self.gammas:
                total += self.gammas[name][0] * x - self.gammas[name][1] * np.exp(x)
            elif prior := self.mixing or self.moran:
                total += prior.log_density(x)
        return total

    def scales(self, theta: np.ndarray) -> tuple[float, float, np.ndarray]:
        """`structured`; `independent` on the mainland; and `independent` in each area."""
        assert self.laplacian is not None
        sigma = np.exp(theta[0])
        if self.mixing is None:
            return sigma, 0.0, np.zeros(self.laplacian.n)
        independent = sigma * np.sqrt(expit(-theta[1]))
        by_area = np.full(self.laplacian.n, independent)
        by_area[self.laplacian.islands] = sigma
        return sigma * np.sqrt(expit(theta[1])), independent, by_area

    def moran_variances(self, theta: np.ndarray) -> np.ndarray:
        return self.moran.variances(theta[0]) if self.moran else np.zeros(0)
