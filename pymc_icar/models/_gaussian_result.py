"""A Gaussian regression whose posterior is one-dimensional, as a Fit reads it."""

from abc import abstractmethod
from dataclasses import astuple
from typing import Any

import numpy as np
import pandas as pd

from pymc_icar._checks import check_weights
from pymc_icar.data._data import TableRows
from pymc_icar.engines._base import Engine
from pymc_icar.gaussian._draws import Draws
from pymc_icar.gaussian._effects import (
    EffectNodes,
    Targets,
    draw_effects,
    effect_pieces,
    posterior_means,
    summarise,
)
from pymc_icar.gaussian._gamma import PRESETS, GammaPrior
from pymc_icar.gaussian._loo import conditional_log_densities, left_out_changes
from pymc_icar.gaussian._marginals import Quantile
from pymc_icar.gaussian._parameters import JointNormal, MixtureOverPsi
from pymc_icar.results._residuals import gaussian_residuals
from pymc_icar.results._solved import Description, EffectPieces, Solved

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


class GaussianResult(Solved):
    """Summaries come from the `marginals`; all that is by area or row needs the `algebra` too."""

    family, has_exact = "gaussian", True

    @property
    @abstractmethod
    def marginals(self) -> MixtureOverPsi | JointNormal: ...

    @property
    @abstractmethod
    def algebra(self) -> Engine: ...

    @property
    @abstractmethod
    def nodes(self) -> EffectNodes: ...

    sample: Draws
    """In the coordinates of the `algebra`, as the `nodes` are."""

    @property
    def chained(self) -> bool:  # type: ignore[override]
        return self.method in ("sgs", "nuts")

    def quantiles(self) -> list[Quantile] | None:
        return None if self.chained else self.marginals.quantiles()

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

    def effects(self, prob: float) -> dict[str, np.ndarray]:
        return summarise(self.algebra, self.nodes, Targets(np.arange(self.data.graph.n)), prob)

    def draw_effects(self, rng: np.random.Generator) -> np.ndarray:
        return draw_effects(self.algebra, self.sample, rng)

    def effects_in_pieces(self, rng: np.random.Generator) -> EffectPieces:
        return effect_pieces(self.algebra, self.sample, rng)

    def predict(self, rows: TableRows, prob: float, noise: bool) -> dict[str, np.ndarray]:
        if noise:
            check_weights(rows.weights, rows.index, "Fill them in, or pass noise=False.")
        targets = Targets(rows.area, rows.X, 1 / rows.weights if noise else 0)
        columns = summarise(self.algebra, self.nodes, targets, prob)
        del columns["prob_positive"]
        return columns | {name: columns[name] + rows.offset for name in ("mean", "lower", "upper")}

    def residuals(self) -> pd.DataFrame:
        beta, effect = posterior_means(self.algebra, self.nodes)
        sigma2 = self.marginals.quantiles()[len(beta)](0.5)
        return gaussian_residuals(self.data, beta, effect, sigma2)

    def fitted(self) -> np.ndarray:
        beta, effect = posterior_means(self.algebra, self.nodes)
        table = self.data.table
        return table.offset + table.X @ beta + effect[table.area]

    def covariance(self) -> pd.DataFrame:
        matrix = super().covariance()
        if self.method == "ml" and isinstance(normal := self.marginals, JointNormal):
            # That of the intervals, which the draws lack: they are cut to valid values.
            root = normal.root.copy()
            root[-2] /= normal.mean[-2]
            matrix.loc[:] = root @ root.T
        return matrix

    @abstractmethod
    def _deviances(self) -> tuple[float, float]: ...

    def deviances(self) -> tuple[float, float]:
        if self.method == "ml":
            raise ValueError(
                'DIC needs a posterior. Fit with method="exact", or use max_log_likelihood for AIC.'
            )
        return self._deviances()

    def log_likelihood(self) -> np.ndarray:
        return conditional_log_densities(self.algebra, self.sample)

    def left_out_replicates(self, rng: np.random.Generator) -> np.ndarray:
        return self.data.y + left_out_changes(self.algebra, self.sample, rng)

    def model(self) -> Any:
        from pymc_icar.models._pymc import build_car_model, build_independent_model, build_model

        data = self.data.as_reported()
        if self.spatial == "none":
            return build_independent_model(data)
        if self.spatial == "car":
            return build_car_model(data, self.prior, self.engine)
        return build_model(data, self.prior, self.engine)
