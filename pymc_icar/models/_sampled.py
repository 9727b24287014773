"""A regression of any family that is known by draws of its coefficients and effects."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from pymc_icar._memory import chunks, require_floats
from pymc_icar.data._data import RegressionData, TableRows
from pymc_icar.data._effects import ONE_EFFECT
from pymc_icar.data._record import Record
from pymc_icar.gaussian._loo import LOO_COPIES
from pymc_icar.graph._moran import MoranBasis
from pymc_icar.latent._mixing import MixingPrior
from pymc_icar.latent._ranges import range_log_density
from pymc_icar.models._count_data import check_predictable
from pymc_icar.models._latent_result import SolvedLatent, count_quantiles
from pymc_icar.models._risk import Pooling
from pymc_icar.results._draws import joined, summarise_draws
from pymc_icar.results._levels import effects_of
from pymc_icar.results._solved import Description, EffectPieces


class LatentDraws(NamedTuple):
    sample: dict[str, np.ndarray]
    """Each parameter, by chain and draw."""
    stats: dict[str, np.ndarray]
    latent: np.ndarray
    """The effects or the Moran weights, with a column a draw."""


@dataclass(eq=False)
class SolvedByDraws(SolvedLatent):
    data: RegressionData
    spatial: str
    family: str
    method: str
    prior: Any
    description: Description
    sample: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]
    latent: np.ndarray | None
    """A column a draw: each area's effect, or with a `basis` the weights of its vectors."""
    basis: np.ndarray | None
    model_parts: dict[str, Any]
    seed: int

    def __post_init__(self) -> None:
        self.chained = self.method == "nuts"

    def effect_draws(self, area: np.ndarray) -> np.ndarray:
        if self.latent is None:
            return np.zeros((len(area), self.count))
        return self.latent[area] if self.basis is None else self.basis[area] @ self.latent

    def _effects_at(self, rows: TableRows) -> Callable[[np.ndarray], np.ndarray]:
        """From positions among these rows to their draws."""
        return lambda own: self.effect_draws(rows.area[own])

    def _predictors(
        self, rows: TableRows, which: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """A few rows at a time: their positions, draws of eta, and sizes as a column."""
        effects = self._effects_at(rows)
        for part in self.parts(len(which), "Summarising"):
            own = which[part]
            eta = self.covariate_draws(rows.X[own]) + effects(own)
            yield own, eta + rows.offset[own, None], rows.size[own, None]

    def _dispersion(self) -> np.ndarray | None:
        name = self.distribution.dispersion
        return self.sample[name].ravel() if name else None

    def typical_dispersion(self, median: bool = True) -> Any:
        if (draws := self._dispersion()) is None:
            return None
        return np.exp((np.median if median else np.mean)(np.log(draws)))

    def mean_coefficients(self) -> np.ndarray:
        return self.sample["beta"].mean(axis=(0, 1))

    def mean_predictor(self) -> np.ndarray:
        parts = self._predictors(self.data.table, self.data.fitted)
        return np.concatenate([eta.mean(axis=1) for _, eta, _ in parts])

    def effects(self, prob: float) -> dict[str, np.ndarray]:
        self._require_effect()
        areas = np.arange(self.data.graph.n)
        draws = (self.effect_draws(areas[part]) for part in self.parts(len(areas), "Summarising"))
        return joined(summarise_draws(each, prob, prob_positive=0) for each in draws)

    def effects_in_pieces(self, rng: np.random.Generator) -> EffectPieces:
        n = sum(effect.size for effect in effects_of(self.data))
        for part in chunks(self.count, n):
            indices = np.arange(part.start, part.stop)
            if self.latent is None:
                yield indices, np.zeros((len(indices), n))
            else:
                own = self.latent[:, part]
                yield indices, (own if self.basis is None else self.basis @ own).T

    def _predict(self, rows: TableRows, prob: float, noise: bool) -> dict[str, np.ndarray]:
        check_predictable(rows, self.distribution, self.data.fractional, noise)
        family, dispersion = self.distribution, self._dispersion()
        rng, parts = np.random.default_rng(self.seed), []
        for _, eta, size in self._predictors(rows, np.arange(len(rows.index))):
            mean = family.mean(eta, size)
            columns = summarise_draws(mean, prob)
            if noise:
                variance = family.variance(mean, size, dispersion).mean(axis=1)
                ends = count_quantiles(family.draw(mean, size, dispersion, rng), prob)
                columns |= {"sd": np.sqrt(columns["sd"] ** 2 + variance)} | ends
            parts.append(columns)
        return joined(parts)

    def _fitted(self) -> np.ndarray:
        parts = self._predictors(self.data.table, np.arange(len(self.data.responses)))
        return np.concatenate([self.distribution.mean(*part[1:]).mean(axis=1) for part in parts])

    def _log_density(
        self, own: np.ndarray, eta: np.ndarray, size: np.ndarray, dispersion: Any
    ) -> np.ndarray:
        low, high = self.data.range_of(own[:, None])
        return range_log_density(self.distribution, low, high, eta, size, dispersion)

    def deviances(self) -> tuple[float, float]:
        density, mean, at_mean = self._log_density, 0.0, 0.0
        for own, eta, size in self._predictors(self.data.table, self.data.fitted):
            centre = eta.mean(axis=1, keepdims=True)
            mean += density(own, eta, size, self._dispersion()).sum() / self.count
            at_mean += density(own, centre, size, self.typical_dispersion(median=False)).sum()
        return -2 * mean, -2 * at_mean

    def log_likelihood(self) -> np.ndarray:
        data = self.data
        require_floats(
            LOO_COPIES * self.count * data.rows.n,
            f"Cross-validating {data.rows.n:,} rows over {self.count:,} draws",
            "Fit with fewer draws.",
        )
        result, done = np.empty((self.count, data.rows.n)), 0
        for own, eta, size in self._predictors(data.table, data.fitted):
            terms = self._log_density(own, eta, size, self._dispersion())
            result[:, done : done + len(own)] = terms.T
            done += len(own)
        return result.reshape(*self.shape, -1)

    def area_risks(self, pooling: Pooling, threshold: float, prob: float) -> dict[str, np.ndarray]:
        return self._risks_by_draws(self.effect_draws, pooling, threshold, prob)

    def own_record(self) -> Record:
        basis = self.model_parts.get("basis")
        effect = {"draws": self.latent, "basis": basis and vars(basis)}
        # Releases that know only "draws" would take these for other models.
        extended = self.data.suppressed is not None or self.spatial == "leroux"
        return self._common_record() | {
            "kind": "extended_draws" if extended else "draws",
            "effects": {} if self.latent is None else {ONE_EFFECT: effect},
        }

    @classmethod
    def restored(cls, data: RegressionData, record: Record) -> Self:
        effect = record["effects"].get(ONE_EFFECT, {"draws": None, "basis": None})
        basis = MoranBasis(**effect["basis"]) if effect["basis"] else None
        mixing = record["mixing"] and MixingPrior(**record["mixing"])
        priors = {"gammas": record["gammas"], "mixing": mixing, "beta_sd": record["beta_sd"]}
        return cls(
            data,
            **{name: record[name] for name in ("spatial", "family", "method", "prior", "stats")},
            description=Description(**record["description"]),
            sample=record["draws"],
            latent=effect["draws"],
            basis=basis.vectors if basis else None,
            model_parts=priors | {"basis": basis},
            seed=record["seed"],
        )
