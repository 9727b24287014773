"""A Gaussian regression whose posterior is one-dimensional, as a Fit reads it."""

from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_icar._checks import check_weights
from pymc_icar.data._data import RegressionData, TableRows
from pymc_icar.gaussian._deviance import marginal_deviances
from pymc_icar.gaussian._draws import Draws
from pymc_icar.gaussian._effects import Targets, draw_effects, posterior_means, summarise
from pymc_icar.gaussian._exact import ExactPosterior
from pymc_icar.gaussian._gamma import PRESETS, GammaPrior
from pymc_icar.gaussian._loo import conditional_log_densities
from pymc_icar.gaussian._marginals import Quantile
from pymc_icar.gaussian._ml import MaximumLikelihood
from pymc_icar.gaussian._spm import ProfiledMode
from pymc_icar.results._residuals import gaussian_residuals
from pymc_icar.results._solved import Description, Solved

_METHODS = {
    "exact": "exact (quadrature; independent draws)",
    "sgs": "sgs (spectral Gibbs sampler)",
    "spm": "spm (normal approximation at the mode)",
    "nuts": "nuts",
    "ml": "ml (maximum likelihood)",
}
_PRIORS = {
    "approximate": "approximate reference",
    "independence_jeffreys": "independence Jeffreys",
}


def _describe_priors(spatial: str, prior: Any) -> str:
    if prior is None:
        return "none"
    if isinstance(gamma := PRESETS.get(prior, prior), GammaPrior):
        noise, effect = ("Gamma(shape {:g}, rate {:g})".format(*e) for e in astuple(gamma))
        return f"flat on beta, {noise} on 1/sigma2, {effect} on tau/sigma2"
    if prior == "jeffreys_rule":
        return "flat on beta, Jeffreys rule on sigma2 and rho"
    last = f", {_PRIORS.get(prior, prior)} on {'tau' if spatial == 'icar' else 'rho'}"
    return f"flat on beta, 1/sigma2 on sigma2{'' if spatial == 'none' else last}"


@dataclass(eq=False)
class SolvedGaussian(Solved):
    data: RegressionData
    solution: ExactPosterior | ProfiledMode | MaximumLikelihood
    sample: Draws
    spatial: str
    method: str
    prior: Any

    has_exact = True

    def __post_init__(self) -> None:
        self.family, self.engine = "gaussian", self.solution.table.engine.name
        self.stats, self.chained = self.sample.stats, self.method in ("sgs", "nuts")
        if isinstance(self.solution, MaximumLikelihood):
            self.max_log_likelihood = self.solution.log_likelihood

    def draws(self) -> dict[str, np.ndarray]:
        return self.sample.in_user_units(self.solution.table.engine)

    def quantiles(self) -> list[Quantile] | None:
        return None if self.chained else self.solution.quantiles()

    def describe(self) -> Description:
        priors = _describe_priors(self.spatial, self.prior)
        if self.spatial == "none":
            return Description("Gaussian regression without a spatial effect", priors, "exact")
        title = f"Gaussian {'ICAR' if self.spatial == 'icar' else 'proper CAR'} regression"
        method = f"{_METHODS[self.method]}, {self.engine} engine"
        if self.method == "ml":
            method = f"{method}, log likelihood {self.max_log_likelihood:.4f}"
            return Description(title, priors, method, "maximum likelihood", "Wald interval")
        estimate = "mode" if self.method == "spm" else "posterior median"
        return Description(title, priors, method, estimate)

    def _summarise(self, targets: Targets, prob: float) -> dict[str, np.ndarray]:
        nodes = self.solution.effect_nodes()
        return summarise(self.solution.table, nodes, targets, prob)

    def effects(self, prob: float) -> dict[str, np.ndarray]:
        return self._summarise(Targets(np.arange(self.data.graph.n)), prob)

    def draw_effects(self, rng: np.random.Generator) -> np.ndarray:
        return draw_effects(self.solution.table.engine, self.sample, rng)

    def predict(self, rows: TableRows, prob: float, noise: bool) -> dict[str, np.ndarray]:
        if noise:
            check_weights(rows.weights, rows.index, "Fill them in, or pass noise=False.")
        targets = Targets(rows.area, rows.X, 1 / rows.weights if noise else 0)
        columns = self._summarise(targets, prob)
        del columns["prob_positive"]
        return columns | {name: columns[name] + rows.offset for name in ("mean", "lower", "upper")}

    def _means(self) -> tuple[np.ndarray, np.ndarray]:
        return posterior_means(self.solution.table, self.solution.effect_nodes())

    def residuals(self) -> pd.DataFrame:
        beta, effect = self._means()
        sigma2 = self.solution.quantiles()[len(beta)](0.5)
        return gaussian_residuals(self.data, beta, effect, sigma2)

    def fitted(self) -> np.ndarray:
        (beta, effect), table = self._means(), self.data.table
        return table.offset + table.X @ beta + effect[table.area]

    def covariance(self) -> pd.DataFrame:
        matrix = super().covariance()
        if isinstance(self.solution, MaximumLikelihood):
            # That of the intervals, which the draws lack: they are cut to valid values.
            estimate, root = self.solution.normal()
            root[-2] /= estimate[-2]
            matrix.loc[:] = root @ root.T
        return matrix

    def deviances(self) -> tuple[float, float]:
        if self.method == "ml":
            raise ValueError(
                'DIC needs a posterior. Fit with method="exact", or use max_log_likelihood for AIC.'
            )
        return marginal_deviances(self.solution.table, self.sample)

    def log_likelihood(self) -> np.ndarray:
        return conditional_log_densities(self.solution.table.engine, self.sample)

    def model(self) -> Any:
        from pymc_icar.models._pymc import build_car_model, build_independent_model, build_model

        data = self.data.as_reported()
        if self.spatial == "none":
            return build_independent_model(data)
        if self.spatial == "car":
            return build_car_model(data, self.prior, self.engine)
        return build_model(data, self.prior, self.engine)
