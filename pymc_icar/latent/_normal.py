"""A Gaussian response. Its sites are its likelihoods, so one pass is exact:

log p(y) = log p(y | the mean) + (log|Q| - log|P| - mean' Q mean) / 2.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymc_icar.latent._hyperparameters import Hyper
from pymc_icar.latent._propagation import Model, Sweep
from pymc_icar.latent._tilted import Likelihood, Tilted


@dataclass(frozen=True)
class NormalLikelihood(Likelihood):
    """`low` is the response, and `size` its weight."""

    def tilted(
        self,
        centre: np.ndarray,
        slope: np.ndarray,
        precision: np.ndarray,
        dispersion: float,
        power: float = 1.0,
    ) -> Tilted:
        site, gap = self.size / dispersion, self.low - self.offset - centre
        variance = 1 / (precision + power * site)
        mean, height = variance * (slope + power * site * gap), np.log(site / (2 * np.pi)) / 2
        at_mean = height - site * (gap - mean) ** 2 / 2
        log_mass = power * at_mean + mean * (slope - precision * mean / 2)
        log_mass += np.log(2 * np.pi * variance) / 2
        expected, zero = at_mean - site * variance / 2, np.zeros(len(gap))
        return Tilted(log_mass, site, site * gap, variance, zero, zero, expected)

    def first_sites(self, dispersion: float) -> np.ndarray:
        return self.size / dispersion * np.array([np.ones(len(self.low)), self.low - self.offset])


class NormalModel(Model):
    least_variance = 1e-60

    def propagate(self, hyper: Hyper, sites: np.ndarray) -> Iterator[Sweep]:
        """The sites that are given are not needed."""
        rows, dispersion = self.likelihood, self.dispersion(hyper)
        sites = rows.first_sites(dispersion)
        with np.errstate(all="ignore"):
            normal, log_ratio = self.at_sites(hyper, sites)
            eta = self.rows(normal).mean + rows.offset
            log_ratio += rows.family.log_density(rows.low, eta, rows.size, dispersion).sum()
        if not np.isfinite(log_ratio):
            raise np.linalg.LinAlgError("A pass has overflowed.")
        yield Sweep(log_ratio, normal, sites, 0.0, np.zeros(0))
