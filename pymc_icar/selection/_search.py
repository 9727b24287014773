"""The posterior over sets of terms: by enumeration, or by a stochastic search."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, logsumexp

from pymc_icar._memory import available_bytes
from pymc_icar._parallel import cores, ordered_map
from pymc_icar._progress import track
from pymc_icar.selection._subset_kernel import Workspace
from pymc_icar.selection._subsets import Scorer

_CHUNK = 2**13
_CHAINS = 8
AVERAGED_MODELS = 2000


@dataclass(frozen=True)
class ModelSpace:
    """A set of terms is a boolean row. A model is such a row, and then whether it is spatial."""

    term_of_column: np.ndarray
    needs: np.ndarray
    """needs[i, j]: term i may be in only if term j is."""
    log_size_prior: np.ndarray
    """Of one set, by its number of terms."""
    spatial_prior: float

    def valid(self, sets: np.ndarray) -> np.ndarray:
        dependants, required = np.nonzero(self.needs)
        return ~(sets[..., dependants] & ~sets[..., required]).any(axis=-1)

    def evaluate(self, sets: np.ndarray, scorer: Scorer, workspace: Workspace) -> "Models":
        """Each set without the effect, then with it."""
        scores = scorer.score(sets[:, self.term_of_column], workspace)
        prior = self.log_size_prior[sets.sum(axis=1), None] + self.log_spatial_prior
        flags = np.column_stack([np.repeat(sets, 2, axis=0), np.tile([False, True], len(sets))])
        criteria = np.stack([scores.aic, scores.bic, scores.dic], -1).reshape(-1, 3)
        return Models(flags, (scores.log_score + prior).ravel(), criteria)

    @cached_property
    def log_spatial_prior(self) -> np.ndarray:
        return np.log([1 - self.spatial_prior, self.spatial_prior])


@dataclass(frozen=True)
class Models:
    flags: np.ndarray
    log_weight: np.ndarray
    criteria: np.ndarray
    """The columns are AIC, BIC and DIC."""

    def take(self, rows: np.ndarray) -> "Models":
        return Models(self.flags[rows], self.log_weight[rows], self.criteria[rows])

    @staticmethod
    def joined(parts: list["Models"]) -> "Models":
        fields = zip(*((part.flags, part.log_weight, part.criteria) for part in parts), strict=True)
        return Models(*map(np.concatenate, fields))

    def best(self, count: int) -> "Models":
        """The most probable, and also the best by each criterion."""
        by_criterion = np.nan_to_num(self.criteria, nan=np.inf).argmin(axis=0)
        rows = np.union1d(np.argsort(-self.log_weight, kind="stable")[:count], by_criterion)
        return self.take(rows[np.argsort(-self.log_weight[rows], kind="stable")])


class Sample:
    """A bounded sample of a stream of weighted models whose sums are unbiased: priority sampling.

    Heavy models, and all of a short stream, keep their own weights.
    """

    def __init__(self, n_terms: int) -> None:
        self._flags, self._keys = np.empty((0, n_terms + 1), bool), np.empty((0, 2))

    def add(self, flags: np.ndarray, log_weight: np.ndarray, rng: np.random.Generator) -> None:
        priority = log_weight + rng.standard_exponential(len(flags))
        keys = np.vstack([self._keys, np.column_stack([priority, log_weight])])
        kept = np.argsort(-keys[:, 0])[: AVERAGED_MODELS + 1]
        self._flags, self._keys = np.vstack([self._flags, flags])[kept], keys[kept]

    def weighted(self) -> tuple[np.ndarray, np.ndarray]:
        priority, log_weight = self._keys.T
        threshold = priority[-1] if len(priority) > AVERAGED_MODELS else -np.inf
        log_weight = np.maximum(log_weight[:AVERAGED_MODELS], threshold)
        return self._flags[:AVERAGED_MODELS], np.exp(log_weight - logsumexp(log_weight))


@dataclass(frozen=True)
class Outcome:
    """`inclusion` and its Monte Carlo `error` end with the spatial effect."""

    best: Models
    log_total: float
    inclusion: np.ndarray
    error: np.ndarray
    coverage: float
    scored: int
    sample: Sample


def enumerate_models(
    space: ModelSpace, scorer: Scorer, most: int, rng: np.random.Generator
) -> Outcome:
    n_terms = len(space.needs)

    def chunk(start: int) -> Models:
        numbers = np.arange(start, min(start + _CHUNK, 2**n_terms))
        # The last terms change fastest, so neighbours share most of their deletions.
        sets = (numbers[:, None] >> np.arange(n_terms)[::-1]) & 1 == 0
        return space.evaluate(sets[space.valid(sets)], scorer, scorer.workspace())

    starts, sample = range(0, 2**n_terms, _CHUNK), Sample(n_terms)
    workers = max(1, min(cores(), available_bytes() // (16 * scorer.workspace_floats + 1)))
    best: list[Models] = []
    log_total, inclusion, scored = -np.inf, np.zeros(n_terms + 1), 0
    chunks = ordered_map(chunk, starts, workers)
    for _, models in zip(track(starts, "Scoring models"), chunks, strict=True):
        if len(models.flags):
            before, log_total = log_total, np.logaddexp(log_total, logsumexp(models.log_weight))
            inclusion *= np.exp(before - log_total)
            inclusion += np.exp(models.log_weight - log_total) @ models.flags
            best, scored = [Models.joined([*best, models]).best(most)], scored + len(models.flags)
            sample.add(models.flags, models.log_weight, rng)
    return Outcome(best[0], log_total, np.minimum(inclusion, 1), 0 * inclusion, 1.0, scored, sample)


def search_models(
    space: ModelSpace,
    scorer: Scorer,
    most: int,
    steps: int,
    rng: np.random.Generator,
) -> Outcome:
    """Metropolis chains over sets, with the choice of a spatial effect summed out.

    The coverage is the share of one chain's draws that the other chains had also scored, which
    estimates the probability of the sets found.
    """
    n_terms = len(space.needs)
    workspace = scorer.workspace()
    found: dict[bytes, Models] = {}
    scored_by: dict[bytes, set[int]] = {}

    def log_weight(candidate: np.ndarray, chain: int) -> float:
        if not space.valid(candidate):
            return -np.inf
        if (key := candidate.tobytes()) not in found:
            found[key] = space.evaluate(candidate[None], scorer, workspace)
        scored_by.setdefault(key, set()).add(chain)
        return float(np.logaddexp(*found[key].log_weight))

    # From the empty set to the full one, so that the chains' agreement means something.
    states = rng.random((_CHAINS, n_terms)) < np.linspace(0, 1, _CHAINS)[:, None]
    states |= states @ space.needs
    heights = [log_weight(state, chain) for chain, state in enumerate(states)]
    visits: list[list[bytes]] = [[] for _ in states]
    for step in track(range(-(steps // 4), steps), "Searching models"):
        for chain, state in enumerate(states):
            # Flipping two terms lets one stand in for another.
            candidate = state.copy()
            candidate[rng.integers(n_terms, size=1 + (rng.random() < 0.3))] ^= True
            height = log_weight(candidate, chain)
            if height - heights[chain] > -rng.standard_exponential():
                states[chain], heights[chain] = candidate, height
            if step >= 0:
                visits[chain].append(states[chain].tobytes())

    models, order = Models.joined(list(found.values())), {key: i for i, key in enumerate(found)}
    odds = np.diff(models.log_weight.reshape(-1, 2))[:, 0]
    split = np.column_stack([expit(-odds), expit(odds)])
    counts = np.array(
        [np.bincount([order[key] for key in keys], minlength=len(order)) for keys in visits]
    )
    shares = (counts[:, :, None] * split).reshape(_CHAINS, -1) / steps
    by_chain, pooled = shares @ models.flags, shares.mean(axis=0)
    coverage = float(counts.sum(axis=0) @ [len(scored_by[key]) > 1 for key in found] / counts.sum())
    sample = Sample(n_terms)
    sample.add(models.flags[pooled > 0], np.log(pooled[pooled > 0]), rng)
    return Outcome(
        best=models.best(most),
        log_total=logsumexp(models.log_weight) - np.log(max(coverage, 1 / counts.sum())),
        inclusion=np.minimum(by_chain.mean(axis=0), 1),
        error=by_chain.std(axis=0, ddof=1) / np.sqrt(_CHAINS),
        coverage=coverage,
        scored=len(models.flags),
        sample=sample,
    )
