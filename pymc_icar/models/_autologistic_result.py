"""A fitted autologistic model, as a Fit reads it.

Fitted values, predictions and residuals are conditional on the neighbours' observed responses.
An area's "effect" is what those add to its log odds: eta times the sum of w (y - mu).
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy.special import expit, log_expit, ndtri

from pymc_icar._memory import chunks, require_floats
from pymc_icar._progress import showing, track
from pymc_icar.autologistic._exchange import monte_carlo_errors
from pymc_icar.autologistic._model import (
    MOST_ENUMERATED,
    AutologisticPrior,
    exact_log_likelihood,
)
from pymc_icar.data._data import RegressionData, TableRows
from pymc_icar.data._effects import ONE_EFFECT
from pymc_icar.data._record import Record
from pymc_icar.gaussian._loo import LOO_COPIES
from pymc_icar.gaussian._marginals import Quantile
from pymc_icar.results._draws import joined, summarise_draws
from pymc_icar.results._residuals import residual_table
from pymc_icar.results._solved import Description, EffectPieces, Solved

_TITLE = "Centred autologistic regression"


@dataclass(eq=False)
class _SolvedAutologistic(Solved):
    data: RegressionData
    sample: np.ndarray
    """Of (beta, eta), by chain and draw."""
    stats: dict[str, np.ndarray]
    max_sweeps: int

    spatial, family, engine = "autologistic", "bernoulli", "coupling"
    recorded: ClassVar[tuple[str, ...]]
    """The fields that a file holds, besides the draws."""

    def own_record(self) -> Record:
        # The effect follows from the draws and the data.
        own = {name: getattr(self, name) for name in self.recorded}
        return {"kind": self.method, "effects": {ONE_EFFECT: {}}} | own

    @classmethod
    def restored(cls, data: RegressionData, record: Record) -> Self:
        sample = np.dstack([record["draws"]["beta"], record["draws"]["eta"]])
        return cls(data, sample, record["stats"], **{name: record[name] for name in cls.recorded})

    @property
    def _flat(self) -> np.ndarray:
        return self.sample.reshape(-1, self.sample.shape[-1])

    @property
    @abstractmethod
    def _averaged(self) -> np.ndarray:
        """The rows of (beta, eta) over which means are taken."""

    def draws(self) -> dict[str, np.ndarray]:
        return {"beta": self.sample[..., :-1].copy(), "eta": self.sample[..., -1].copy()}

    def _effects(
        self, areas: np.ndarray, parameters: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Parts of `areas`, with their effects by area and row of parameters."""
        adjacency = self.data.graph.adjacency
        X, y, offset = self.data.X, self.data.y, self.data.offset
        parts = chunks(len(areas), len(parameters) * (1 + adjacency.nnz // len(y)))
        for part in track(parts, "Summing over neighbours"):
            rows = adjacency[areas[part]]
            near = np.unique(rows.indices)
            mu = expit(offset[near, None] + X[near] @ parameters[:, :-1].T)
            yield part, parameters[:, -1] * (rows[:, near] @ (y[near, None] - mu))

    def _log_odds(
        self, rows: TableRows, parameters: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray]]:
        for part, effects in self._effects(rows.area, parameters):
            yield part, effects + rows.offset[part, None] + rows.X[part] @ parameters[:, :-1].T

    def _means(self, rows: TableRows, sign: Any = 1) -> np.ndarray:
        """Of the probability of a 1, or with a negative sign of a 0."""
        means, signs = np.empty(len(rows.area)), np.broadcast_to(sign, len(rows.area))
        for part, odds in self._log_odds(rows, self._averaged):
            means[part] = expit(signs[part, None] * odds).mean(axis=1)
        return means

    def effects(self, prob: float) -> dict[str, np.ndarray]:
        areas = np.arange(self.data.graph.n)
        draws = self._effects(areas, self._flat)
        columns = joined(summarise_draws(each, prob, prob_positive=0) for _, each in draws)
        if len(self._averaged) == 1:
            for part, effects in self._effects(areas, self._averaged):
                columns["mean"][part] = effects[:, 0]
        return columns

    def _by_draw(self, work: str, copies: int, convert: Callable[..., np.ndarray]) -> np.ndarray:
        count, n = len(self._flat), self.data.graph.n
        work = f"{work} {n:,} areas over {count:,} draws"
        require_floats(copies * count * n, work, "Fit with fewer draws.")
        result = np.empty((count, n))
        for part, effects in self._effects(np.arange(n), self._flat):
            result[:, part] = convert(part, effects.T)
        return result.reshape(*self.sample.shape[:2], n)

    def draw_effects(self, rng: np.random.Generator) -> np.ndarray:
        return self._by_draw("Keeping the effects of", 1, lambda _, effects: effects)

    def effects_in_pieces(self, rng: np.random.Generator) -> EffectPieces:
        areas = np.arange(self.data.graph.n)
        for part in chunks(len(self._flat), len(areas)):
            with showing(False):  # The caller counts the draws.
                effects = np.vstack([each for _, each in self._effects(areas, self._flat[part])])
            yield np.arange(part.start, part.stop), effects.T

    def fitted(self) -> np.ndarray:
        return self._means(self.data.table)

    def predict(self, rows: TableRows, prob: float, noise: bool) -> dict[str, np.ndarray]:
        if rows.trials is not None or (rows.weights != 1).any():
            raise ValueError("A response of 0 or 1 has no weights or trials. Drop them.")
        mean, tail = self._means(rows), (1 - prob) / 2
        if noise or not len(mean):
            ends = {"lower": 1.0 * (1 - mean < tail), "upper": 1.0 * (mean > tail)}
            return {"mean": mean, "sd": np.sqrt(mean * (1 - mean))} | ends
        draws = self._log_odds(rows, self._flat)
        return joined(summarise_draws(expit(odds), prob) for _, odds in draws) | {"mean": mean}

    def residuals(self) -> pd.DataFrame:
        sign = 2 * self.data.responses - 1
        hit, miss = (self._means(self.data.table, side) for side in (sign, -sign))
        with np.errstate(divide="ignore"):
            deviance, pearson = np.sqrt(np.abs(2 * np.log(hit))), np.sqrt(miss / hit)
        columns = {"response": miss, "pearson": pearson, "deviance": deviance}
        return residual_table(self.data, {name: sign * size for name, size in columns.items()})

    def model(self) -> Any:
        import pymc as pm

        from pymc_icar.distributions._autologistic import Autologistic

        data, prior = self.data, self.prior
        with pm.Model(coords=data.coords, model=None) as model:
            if prior is None:
                beta, eta = pm.Flat("beta", dims="coef"), pm.Flat("eta")
            else:
                beta = pm.Normal("beta", 0, prior.beta_sd, dims="coef")
                eta = pm.Uniform("eta", *prior.eta)
            logit_mu = data.offset + pm.math.dot(data.X, beta)
            Autologistic(
                "y", data.graph, logit_mu, eta, self.max_sweeps, observed=data.y, dims="area"
            )
        return model


@dataclass(eq=False)
class SolvedPseudolikelihood(_SolvedAutologistic):
    """The sample holds bootstrap estimates, or normal draws with the sandwich covariance."""

    intervals: str
    estimate: np.ndarray
    estimate_covariance: np.ndarray
    log_pseudolikelihood: float

    method, prior, chained = "pseudolikelihood", None, False
    recorded = "max_sweeps", "intervals", "estimate", "estimate_covariance", "log_pseudolikelihood"

    @property
    def _averaged(self) -> np.ndarray:
        return self.estimate[None]

    def _quantile(self, k: int, probability: float) -> float:
        # A summary asks for the estimate as the median, which a bootstrap's own is not.
        if self.intervals == "bootstrap" and probability != 0.5:
            return float(np.quantile(self.sample[..., k], probability))
        return self.estimate[k] + np.sqrt(self.estimate_covariance[k, k]) * ndtri(probability)

    def quantiles(self) -> list[Quantile]:
        return [partial(self._quantile, k) for k in range(len(self.estimate))]

    def covariance(self) -> pd.DataFrame:
        names = list(self.columns())
        return pd.DataFrame(self.estimate_covariance, names, names, copy=True)

    def describe(self) -> Description:
        separated = int(np.sum(self.stats.get("separated", 0)))
        note = f"; {separated} bootstrap maps are separated" if separated else ""
        return Description(
            _TITLE,
            "none",
            f"pseudolikelihood (its log is {self.log_pseudolikelihood:.3f}{note})",
            "maximum pseudolikelihood",
            f"{self.intervals} confidence interval",
        )

    def deviances(self) -> tuple[float, float]:
        raise ValueError(
            "DIC needs a posterior and a likelihood, and a pseudolikelihood fit has neither. Fit "
            'with method="exchange" and compare models by loo().'
        )

    def log_likelihood(self) -> np.ndarray:
        raise ValueError(
            "LOO reweights draws of a posterior, and a pseudolikelihood fit has none. Fit with "
            'method="exchange".'
        )


@dataclass(eq=False)
class SolvedExchange(_SolvedAutologistic):
    prior: AutologisticPrior

    method, chained = "exchange", True
    recorded = "max_sweeps", "prior"

    @property
    def _averaged(self) -> np.ndarray:
        return self._flat

    def describe(self) -> Description:
        lower, upper = self.prior.eta
        error = monte_carlo_errors(self.sample).max()
        return Description(
            _TITLE,
            f"Normal(0, sd {self.prior.beta_sd:g}) on beta, Uniform({lower:g}, {upper:g}) on eta",
            f"exchange (exact auxiliary draws; Monte Carlo errors up to {error:.2g})",
        )

    def deviances(self) -> tuple[float, float]:
        data = self.data
        if data.graph.n > MOST_ENUMERATED:
            raise ValueError(
                f"DIC needs the likelihood, whose constant is a sum over 2**{data.graph.n} maps. "
                f"It is computed for up to {MOST_ENUMERATED} areas. Compare models by loo(), which "
                "needs no constant."
            )
        parameters = np.vstack([self._flat, self._flat.mean(axis=0)])
        linear = data.offset + parameters[:, :-1] @ data.X.T
        deviances = -2 * exact_log_likelihood(
            data.graph.adjacency, data.y, linear, parameters[:, -1]
        )
        return float(deviances[:-1].mean()), float(deviances[-1])

    def log_likelihood(self) -> np.ndarray:
        """An area given all the others is a logistic regression, so these are exact."""
        X, offset, sign = self.data.X, self.data.offset, 2 * self.data.y - 1

        def densities(part: slice, effects: np.ndarray) -> np.ndarray:
            return log_expit(sign[part] * (effects + offset[part] + self._flat[:, :-1] @ X[part].T))

        return self._by_draw("Cross-validating", LOO_COPIES, densities)
