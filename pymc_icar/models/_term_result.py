"""A regression with any number of effects, known by expectation propagation or by draws.

Where one effect has an entry an area, these have all the levels of all their effects, end to end.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pymc_icar._memory import chunks, require_floats
from pymc_icar._parallel import one_blas_thread, ordered_map
from pymc_icar._progress import progress, track
from pymc_icar.data._data import RegressionData, TableRows
from pymc_icar.data._effects import Effect
from pymc_icar.data._record import Record
from pymc_icar.latent._cells import Cells
from pymc_icar.latent._posterior import Posterior
from pymc_icar.latent._terms import Places
from pymc_icar.models._ep_result import SolvedByEP, effect_columns, summarise_effects
from pymc_icar.models._ep_risk import risks_by_quadrature
from pymc_icar.models._latent_result import SolvedLatent
from pymc_icar.models._risk import Pooling
from pymc_icar.models._sampled import SolvedByDraws
from pymc_icar.models._term_algebra import EffectPrior
from pymc_icar.models._term_spec import TermSpec, has_free_level, sums_of
from pymc_icar.results._draws import joined, summarise_draws
from pymc_icar.results._levels import level_design, level_slices, observed_levels
from pymc_icar.results._solved import Description


def _line(data: RegressionData, effect: Effect) -> np.ndarray:
    """By level and coefficient: the straight line that belongs to a main rw2, or else zeros."""
    return np.outer(effect.line, np.equal(data.coefficients, str(effect.trend)))


class SolvedTerms(SolvedLatent):
    spec: Any

    def _which(self, label: str) -> int:
        return [effect.label for effect in self.data.table.effects].index(label)

    def _about_observed(self, label: str) -> tuple[np.ndarray, np.ndarray]:
        """Each level's share of the mean that a trend leaves out; and its X, less that mean."""
        effect = self.data.table.effects[self._which(label)]
        seen, line = observed_levels(self.data, effect), _line(self.data, effect)
        return seen / seen.sum(), line - line[seen].mean(axis=0)

    def _require_effect(self) -> None:
        """It always has one."""

    def variances_by_term(self) -> np.ndarray:
        data, beta = self.data, self.sample["beta"].reshape(self.count, -1)
        effects, result = data.table.effects, np.empty((len(data.table.effects), self.count))
        design = level_design(effects)[data.fitted]
        terms = [
            (own, design[:, own], _line(data, e))
            for e, own in zip(effects, level_slices(effects), strict=True)
        ]
        for draws, values in self.effects_in_pieces(np.random.default_rng(self.seed)):
            for k, (own, picking, line) in enumerate(terms):
                for part in chunks(len(draws), data.rows.n):
                    at_rows = picking @ (values[part, own].T + line @ beta[draws[part]].T)
                    result[k, draws[part]] = at_rows.var(axis=0)
        return result

    def area_risks(self, pooling: Pooling, threshold: float, prob: float) -> dict[str, np.ndarray]:
        table, pool, family = self.data.table, pooling.matrix, pooling.family
        require_floats(
            self.count * pool.shape[0],
            f"Keeping {self.count:,} draws of {pool.shape[0]:,} risks",
            "Fit with fewer draws, or name in by= every column that has an effect.",
        )
        design, beta = level_design(table.effects), self.sample["beta"].reshape(self.count, -1)
        is_stratum, level = np.zeros((2, design.shape[1]))
        for effect, own in zip(table.effects, level_slices(table.effects), strict=True):
            is_stratum[own] = effect.label in pooling.strata
            level[own] = has_free_level(effect) / effect.size
        risks = np.empty((pool.shape[0], self.count))
        for draws, values in self.effects_in_pieces(np.random.default_rng(self.seed)):
            for part in chunks(len(draws), len(table.area)):
                fixed = table.X @ beta[draws[part]].T + pooling.offset[:, None]
                events = pool @ family.rate(fixed + design @ values[part].T)
                if pooling.relative_to == "covariates":
                    fixed += values[part] @ level + design @ (is_stratum * values[part]).T
                    fixed -= table.X @ (pooling.lines * beta[draws[part]]).T
                risks[:, draws[part]] = events / (
                    pool @ pooling.reference_rates(fixed, slice(None))
                )
        parts = self.parts(len(risks), "Summarising")
        return joined(summarise_draws(risks[part], prob, prob_exceeds=threshold) for part in parts)

    def model(self) -> Any:
        from pymc_icar.models._term_models import build_model

        return build_model(self.spec)

    def _common_record(self) -> Record:
        return {"description": vars(self.description), "seed": self.seed} | self.spec.record()


class TermsByEP(SolvedTerms, SolvedByEP):
    def term_effects(self, label: str, prob: float) -> dict[str, np.ndarray]:
        cell = self.spec.cells.of_levels[self._which(label)]
        X = np.zeros((len(cell), len(self.data.coefficients)))
        return summarise_effects(self.posterior, Places(cell, X), prob)

    def trend(self, label: str, prob: float) -> dict[str, np.ndarray]:
        which, (shares, X) = self._which(label), self._about_observed(label)
        places = Places(self.spec.cells.of_levels[which], X)
        if shares.all() and self.data.table.effects[which].structures[0].kind != "ar1":
            return summarise_effects(self.posterior, places, prob)
        with one_blas_thread():
            return effect_columns(self.posterior.about_their_mean(places, shares), prob)

    def _levels(self) -> Places:
        cell = np.concatenate(self.spec.cells.of_levels)
        return Places(cell, np.zeros((len(cell), len(self.data.coefficients))))

    def _table_places(self) -> Places:
        return Places(self.spec.cells.of_rows, self.data.table.X)

    def _at(self, rows: TableRows) -> tuple[Posterior, Places]:
        """New cells take a factor at each node. The sites stay as they are."""
        data, known = self.data, self.posterior
        if rows is data.table:
            return known, self._table_places()
        effects = tuple(map(_with_levels_of, data.table.effects, rows.effects))
        cells = Cells([effect.size for effect in effects], sums_of(effects), sums_of(rows.effects))
        if cells.count == known.model.cells:
            return known, Places(cells.of_extra, rows.X)
        table = replace(data.table, effects=effects)
        model = replace(self.spec, data=replace(data, table=table)).propagated(cells)

        def conditional(node: int) -> Any:
            sites = known.model.sites_in(known.conditionals[node]).astype(float)
            return model.at_sites(model.named(known.hyper[node]), sites)[0]

        conditionals = []
        with progress("Placing new rows", len(known.weights)) as advance:
            workers = model.sparse.precision.analysis.workers()
            for each in ordered_map(conditional, range(len(known.weights)), workers):
                conditionals.append(each)
                advance()
        posterior = Posterior(model, known.hyper, known.weights, conditionals)
        return posterior, Places(cells.of_extra, rows.X)

    def area_risks(self, pooling: Pooling, threshold: float, prob: float) -> dict[str, np.ndarray]:
        risks = risks_by_quadrature(self.posterior, self._table_places(), pooling, threshold, prob)
        return risks or super().area_risks(pooling, threshold, prob)

    def own_record(self) -> Record:
        effects = {effect.label: {} for effect in self.data.table.effects}  # type: ignore[var-annotated]
        return self._posterior_record() | {"kind": "terms_ep", "effects": effects}

    @staticmethod
    def _restored_spec(data: RegressionData, record: Record) -> Any:
        return TermSpec.restored(data, record)


def _with_levels_of(fitted: Effect, new: Effect) -> Effect:
    """New rows may have added groups."""
    codes = np.ravel_multi_index(np.unravel_index(fitted.codes, fitted.shape), new.shape)
    return replace(fitted, structures=new.structures, codes=codes)


@dataclass(eq=False)
class TermsByDraws(SolvedTerms, SolvedByDraws):
    spec: Any = None

    @classmethod
    def of(
        cls,
        spec: TermSpec,
        words: Description,
        sample: dict[str, np.ndarray],
        stats: dict[str, np.ndarray],
        latent: np.ndarray,
        seed: int,
    ) -> Self:
        """`latent` has a row a level, and a column a draw."""
        what = spec.data, spec.spatial, spec.family.name, "nuts", spec.priors, words
        return cls(*what, sample, stats, latent, None, {}, seed, spec)

    def _draws_of(self, label: str) -> np.ndarray:
        assert self.latent is not None
        return self.latent[level_slices(self.data.table.effects)[self._which(label)]]

    def term_effects(self, label: str, prob: float) -> dict[str, np.ndarray]:
        draws = self._draws_of(label)
        parts = self.parts(len(draws), "Summarising")
        return joined(summarise_draws(draws[part], prob, prob_positive=0) for part in parts)

    def trend(self, label: str, prob: float) -> dict[str, np.ndarray]:
        draws, (shares, X) = self._draws_of(label), self._about_observed(label)
        return summarise_draws(
            draws - shares @ draws + self.covariate_draws(X), prob, prob_positive=0
        )

    def _effects_at(self, rows: TableRows) -> Callable[[np.ndarray], np.ndarray]:
        pairs = list(zip(self.data.table.effects, rows.effects, strict=True))
        design, every = level_design(rows.effects), self.latent
        if any(old.shape != new.shape for old, new in pairs):
            rng = np.random.default_rng([self.seed, 1])
            every = np.vstack([self._extended(old, new, rng) for old, new in pairs])
        return lambda own: design[own] @ every

    def _extended(self, old: Effect, new: Effect, rng: np.random.Generator) -> np.ndarray:
        """New groups get their prior. Each row is summarised alone, so its variance is enough."""
        draws = self._draws_of(old.label)
        if new.shape == old.shape:
            return draws
        require_floats(3 * new.size * self.count, "Drawing new groups", "Take fewer at once.")
        prior, names = EffectPrior(new, self.data.rows.laplacian), new.parameters[1:]
        rhos = np.reshape([self.sample[name] for name in names], (len(names), self.count))
        distinct, which = np.unique(
            np.vstack([rhos, np.zeros(self.count)]), axis=1, return_inverse=True
        )
        variances = [
            prior.at(dict(zip(names, each, strict=False))).covariances()[0]
            for each in track(list(distinct.T), "Drawing new groups")
        ]
        sd = np.sqrt(np.maximum(variances, 0)).T[:, which.ravel()] * self.sample[new.sigma].ravel()
        result = (sd * rng.standard_normal(sd.shape)).reshape(*new.shape, -1)
        result[tuple(map(slice, old.shape))] = draws.reshape(*old.shape, -1)
        return result.reshape(new.size, -1)

    def own_record(self) -> Record:
        by_label = {e.label: {"draws": self._draws_of(e.label)} for e in self.data.table.effects}
        return self._common_record() | {"kind": "terms_draws", "effects": by_label}

    @classmethod
    def restored(cls, data: RegressionData, record: Record) -> Self:
        latent = np.vstack([record["effects"][e.label]["draws"] for e in data.table.effects])
        spec, words = TermSpec.restored(data, record), Description(**record["description"])
        return cls.of(spec, words, record["draws"], record["stats"], latent, record["seed"])
