"""A Gaussian regression whose posterior is one-dimensional, as a Fit reads it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_icar.engines._rows import check_weights
from pymc_icar.inference._draws import Draws
from pymc_icar.inference._effects import Targets, draw_effects, posterior_means, summarise
from pymc_icar.inference._exact import ExactPosterior
from pymc_icar.inference._loo import conditional_log_densities
from pymc_icar.inference._marginals import Quantile
from pymc_icar.inference._posterior import Posterior
from pymc_icar.inference._spm import ProfiledMode
from pymc_icar.regression._data import RegressionData, TableRows
from pymc_icar.regression._residuals import gaussian_residuals
from pymc_icar.regression._solved import Description, Solved

_METHODS = {
    "exact": "exact (quadrature; independent draws)",
    "sgs": "sgs (spectral Gibbs sampler)",
    "spm": "spm (normal approximation at the mode)",
    "nuts": "nuts",
}


@dataclass(eq=False)
class SolvedGaussian(Solved):
    data: RegressionData
    posterior: Posterior
    solution: ExactPosterior | ProfiledMode
    sample: Draws
    spatial: str
    method: str
    prior: Any
    progressbar: bool

    def __post_init__(self) -> None:
        self.family, self.engine = "gaussian", self.posterior.engine.name
        self.stats, self.chained = self.sample.stats, self.method in ("sgs", "nuts")

    def draws(self) -> dict[str, np.ndarray]:
        draws = self.sample.in_user_units(self.posterior.engine.design)
        if self.spatial == "none":
            del draws["tau"]
        return draws

    def quantiles(self) -> list[Quantile] | None:
        return None if self.chained else self.solution.quantiles()[: len(self.columns())]

    def describe(self) -> Description:
        priors = "flat on beta, 1/sigma2 on sigma2"
        if self.spatial == "none":
            return Description("Gaussian regression without a spatial effect", priors, "exact")
        tau_prior = "reference" if self.prior == "reference" else "approximate reference"
        return Description(
            "Gaussian ICAR regression",
            f"{priors}, {tau_prior} on tau",
            f"{_METHODS[self.method]}, {self.engine} engine",
            "mode" if self.method == "spm" else "posterior median",
        )

    def _summarise(self, targets: Targets, prob: float) -> dict[str, np.ndarray]:
        nodes = self.solution.effect_nodes()
        return summarise(self.posterior.table, nodes, targets, prob, self.progressbar)

    def effects(self, prob: float) -> dict[str, np.ndarray]:
        return self._summarise(Targets(np.arange(self.data.graph.n)), prob)

    def draw_effects(self, rng: np.random.Generator) -> np.ndarray:
        return draw_effects(self.posterior.engine, self.sample, rng, self.progressbar)

    def predict(self, rows: TableRows, prob: float, noise: bool) -> dict[str, np.ndarray]:
        if noise:
            check_weights(rows.weights, rows.index, "Fill them in, or pass noise=False.")
        targets = Targets(rows.area, rows.X, 1 / rows.weights if noise else 0)
        columns = self._summarise(targets, prob)
        del columns["prob_positive"]
        return columns | {name: columns[name] + rows.offset for name in ("mean", "lower", "upper")}

    def residuals(self) -> pd.DataFrame:
        nodes = self.solution.effect_nodes()
        beta, effect = posterior_means(self.posterior.table, nodes, self.progressbar)
        sigma2 = self.solution.quantiles()[len(beta)](0.5)
        return gaussian_residuals(self.data, beta, effect, sigma2)

    def log_likelihood(self) -> np.ndarray:
        return conditional_log_densities(self.posterior.engine, self.sample, self.progressbar)

    def model(self) -> Any:
        from pymc_icar.regression._pymc import build_independent_model, build_model

        if self.spatial == "none":
            return build_independent_model(self.data)
        return build_model(self.data, self.prior, self.engine)
