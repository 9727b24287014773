"""Fitting many simulated responses to one prepared design, on any joblib backend."""

from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pymc_icar._messages import collected_warnings
from pymc_icar._progress import showing
from pymc_icar._workers import spread
from pymc_icar.data._data import RegressionData
from pymc_icar.gaussian._marginals import estimate_and_interval
from pymc_icar.graph._areal import ArealGraph
from pymc_icar.graph._use import warn_if_disconnected
from pymc_icar.latent._families import Gaussian
from pymc_icar.models import _car, _icar
from pymc_icar.regression._fit import has_terms
from pymc_icar.regression._refit import refit
from pymc_icar.regression._truth import Truth
from pymc_icar.results._diagnostics import warn_if_unreliable
from pymc_icar.results._solved import Request

EFFECT_VARIANCE = "sigma2/tau"
# An analysis that fails on this many data sets from the start is taken to be a mistake.
_PATIENCE = 20
_KEPT_IN_WORKER: list[Any] = []


class Outcome(NamedTuple):
    values: np.ndarray
    """A row a parameter: estimate, lower, upper. NaN if the fit failed."""
    error: str
    warnings: tuple[str, ...]


def _graph_warnings(data: RegressionData) -> list[str]:
    with collected_warnings() as messages:
        warn_if_disconnected(data.graph)
    return messages


@dataclass(frozen=True)
class Analysis:
    """One way to fit a data set, and what to read off it."""

    label: str
    options: dict[str, Any]
    """Checked keywords of fit()."""
    hpd: dict[str, bool]
    """The parameters wanted, and whether each gets the shortest interval."""
    prob: float

    def through_fit(self, data: RegressionData) -> bool:
        """Otherwise it is a Gaussian model that needs no draws, and may have sigma2/tau."""
        family, spatial = self.options["family"], self.options["spatial"]
        return family != "gaussian" or spatial == "moran" or has_terms(data, family, spatial)

    def _fitted(self, data: RegressionData, rng: np.random.Generator) -> dict[str, Any]:
        """What a summary is made from, without its diagnostics."""
        solved = refit(data, self.options, rng)
        columns = solved.columns()
        return dict(zip(columns, solved.quantiles() or columns.values(), strict=True))

    def _solved(self, data: RegressionData, rng: np.random.Generator) -> dict[str, Any]:
        options = dict(self.options)
        del options["family"]
        shape = options.pop("chains"), options.pop("draws")
        # Only chains are summarised by their draws.
        shape = shape if options["method"] in ("sgs", "nuts") else (1, 1)
        request = Request(family=Gaussian(), shape=shape, rng=rng, **options)
        solved: Any = (_car if request.spatial == "car" else _icar).solve(data, request)
        marginals = solved.columns()
        if solved.chained:
            warn_if_unreliable(marginals, solved.stats, solved.has_exact)
        else:
            marginals = dict(zip(marginals, solved.quantiles(), strict=True))
        if EFFECT_VARIANCE in self.hpd:
            marginals[EFFECT_VARIANCE] = (
                marginals["sigma2"] / marginals["tau"]
                if solved.chained
                else solved.marginals.effect_variance()
            )
        return marginals

    def run(self, data: RegressionData, rng: np.random.Generator) -> Outcome:
        values, error = np.full((len(self.hpd), 3), np.nan), ""
        with collected_warnings() as messages, showing(False):
            try:
                marginals = (self._fitted if self.through_fit(data) else self._solved)(data, rng)
                found = [
                    estimate_and_interval(marginals[name], self.prob, hpd)
                    for name, hpd in self.hpd.items()
                ]
                if not np.isfinite(found).all():
                    raise ValueError("An estimate or the end of an interval is not finite.")
                values[:] = found
            except (ValueError, ArithmeticError) as failure:
                error = str(failure) or repr(failure)
        # The study gives those once. Counted, they would hide how often the data were at fault.
        of_graph = _graph_warnings(data) if messages and self.through_fit(data) else []
        own = dict.fromkeys(each for each in messages if each not in of_graph)
        return Outcome(values, error, tuple(own))


@dataclass
class _Job:
    """What every replicate shares."""

    data: RegressionData
    analyses: list[Analysis]

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A graph's spectrum and factors last only while some copy of it does.
        vars(self).update(state)
        _KEPT_IN_WORKER[:] = [self.data.rows.laplacian]

    def run(self, replicate: tuple[np.ndarray, int]) -> list[Outcome]:
        # As a pair: Dask would scatter a bare array, and lose it with the worker that held it.
        responses, seed = replicate
        data = replace(self.data, responses=responses)
        return [each.run(data, np.random.default_rng(seed)) for each in self.analyses]


def outcomes(
    truth: Truth, analyses: list[Analysis], replicates: int, n_jobs: int | None
) -> Generator[list[Outcome], None, None]:
    """Of each replicate in turn. The first run here, so that a mistake is refused at once.

    All data sets are drawn here too: the eigenvectors of a tied eigenvalue differ between machines.
    """
    data = truth.data
    without_shapes = ArealGraph(data.graph.adjacency, ids=data.graph.ids)
    job = _Job(replace(data, graph=without_shapes, geometry=None), analyses)
    inputs = ((truth.responses(k), int(truth.rng(k, 1).integers(2**63))) for k in range(replicates))

    untried = set(range(len(analyses)))
    for count, each in enumerate(inputs, 1):
        results = job.run(each)
        untried = {k for k in untried if results[k].error}
        if untried and count == min(_PATIENCE, replicates):
            first = min(untried)
            raise ValueError(
                f"The fit {analyses[first].label!r} failed on each of the first {count} data "
                f"sets: {results[first].error}"
            )
        yield results
        if not untried:
            break

    yield from spread(_Job.run, ((job, each) for each in inputs), n_jobs)
