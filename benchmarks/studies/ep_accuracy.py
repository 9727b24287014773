"""method="ep" against long runs of NUTS, on public and simulated data, and where it should fail.

Usage: python -m benchmarks.studies.ep_accuracy FOLDER [part of a name ...]

The folder keeps what each chain gave, so a second run fits by expectation propagation alone.
"""

import pickle
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pymc_icar as pmi
from benchmarks import count_problems as problems
from benchmarks.count_problems import simulated, variant
from benchmarks.problems import Problem

PROBABILITIES = [0.025, 0.5, 0.975]
BATCHES = 20
GRID = partial(pmi.ArealGraph.lattice, 14, 14)
VAGUE = pmi.PCPrior(sigma=(100, 0.5))


def ordinary() -> Iterator[Problem]:
    scotland, carolina, infant = problems.scotland(), problems.north_carolina(), problems.infant()
    yield scotland
    yield problems.scotland("islands")
    yield variant(scotland, "ICAR", spatial="icar")
    yield variant(scotland, "Leroux", spatial="leroux")
    yield variant(scotland, "negative binomial", family="negative_binomial")
    yield variant(
        scotland, "negative binomial, no effect", family="negative_binomial", spatial="none"
    )
    yield carolina
    shares = replace(carolina, formula="SID74 ~ I(NWBIR74 / BIR74)")
    yield variant(shares, "binomial", family="binomial", trials="BIR74")
    yield simulated("Half an event an area", GRID, 0.5, 0.8)
    yield simulated("A tenth of an event a row, 5 rows an area", GRID, 0.1, 0.8, rows_an_area=5)
    yield simulated("Half an event an area, no effect", GRID, 0.5, 1e-3)
    yield simulated("One 0 or 1 an area", GRID, 1, 1.5, family="bernoulli")
    yield simulated("Suppressed from 1 to 9", GRID, 6, 0.7, suppressed=(1, 9))
    binary = simulated("One 0 or 1 an area", GRID, 1, 1.5, family="bernoulli")
    yield variant(binary, "ICAR", spatial="icar")
    wide = pmi.GammaPrior(noise=(1, 1), spatial=(1, 0.1))
    yield variant(binary, "20 Moran vectors", spatial="moran", attractive=20, prior=wide)
    yield variant(
        simulated("Half an event an area", GRID, 0.5, 1.5, 1), "strong ICAR", spatial="icar"
    )
    yield simulated("Five 0s or 1s an area", GRID, 0.3, 1, rows_an_area=5, family="bernoulli")
    yield with_category("Four events in a category", 4)
    yield problems.new_york()
    yield infant
    yield variant(infant, "50 Moran vectors", spatial="moran")
    yield variant(infant, "with heterogeneity", spatial="moran", heterogeneity=True)


def with_category(name: str, events: int) -> Problem:
    problem = simulated(name, GRID, 0.5, 0.5)
    table = problem.table.assign(rare=problem.table.index % 10 == 0)
    table.loc[table["rare"], "y"] = 1.0 * (np.arange(table["rare"].sum()) < events)
    return replace(problem, formula=problem.formula + " + rare", table=table)


def hard() -> Iterator[Problem]:
    yield with_category("Two events in a category", 2)
    yield with_category("One event in a category", 1)
    binary = simulated("Nearly separated", GRID, 1, 0.5, family="bernoulli")
    x = binary.table["x"]
    y = (x > 0) ^ x.index.isin(x.abs().nsmallest(4).index)
    yield replace(binary, formula="y ~ x", table=binary.table.assign(y=1.0 * y))
    for sigma in 2, 4:
        wide = simulated(f"Half an event an area, sigma {sigma}", GRID, 0.5, sigma)
        yield variant(wide, "vague", prior=VAGUE)
    for sigma in 1.4, 1.8, 2.5:
        yield simulated(
            f"A tenth of an event a row, sigma {sigma}", GRID, 0.1, sigma, rows_an_area=5
        )
    # The chains take their longest trajectories here.
    binary = simulated("One 0 or 1 an area", GRID, 1, 1.5, family="bernoulli")
    yield variant(binary, "vague", prior=VAGUE, draws=1000)
    for power in 6, 9:
        yield variant(
            simulated(f"1e{power} events", GRID, 10.0**power, 0.5), "each area", draws=1000
        )


def quietly(work: Callable[[], Any]) -> tuple[Any, list[str]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pmi.ReliabilityWarning)
        warnings.simplefilter("ignore", pmi.DisconnectedGraphWarning)
        return work(), [str(each.message) for each in caught]


def with_errors(draws: np.ndarray) -> np.ndarray:
    """The quantiles of each column, and their Monte Carlo errors by batches."""
    batches = [np.quantile(each, PROBABILITIES, axis=0) for each in np.array_split(draws, BATCHES)]
    errors = np.std(batches, axis=0, ddof=1) / np.sqrt(BATCHES)
    return np.array([np.quantile(draws, PROBABILITIES, axis=0), errors])


def by_nuts(problem: Problem) -> dict[str, Any]:
    draws = problem.options.get("draws", 10_000 if len(problem.table) < 1000 else 2500)
    fit, warned = quietly(partial(problem.fit, method="nuts", draws=draws, tune=500))
    solved = fit._solved
    table, parameters = solved.data.table, [each.ravel() for each in solved.columns().values()]
    effects = solved.effect_draws(np.arange(fit.graph.n))
    eta = solved.covariate_draws(table.X) + effects[table.area] + table.offset[:, None]
    return {
        "draws": 4 * draws,
        "warned": warned,
        "parameters": with_errors(np.transpose(parameters)),
        "rows": with_errors(solved.distribution.mean(eta, table.size[:, None]).T),
        "effects": with_errors(effects.T),
    }


def excess(found: Any, reference: np.ndarray) -> np.ndarray:
    """For each column, the worst error beyond twice the Monte Carlo error, in interval widths."""
    quantiles, errors = reference
    beyond = np.maximum(np.abs(found - quantiles) - 2 * errors, 0).max(axis=0)
    return beyond / np.maximum(quantiles[2] - quantiles[0], 1e-300)


def three_quantiles(summarise: Callable[..., pd.DataFrame]) -> list[pd.Series]:
    ends = summarise(prob=0.95)
    return [ends["lower"], summarise(prob=1e-9)["lower"], ends["upper"]]


def compare(problem: Problem, reference: dict[str, Any]) -> None:
    fit, warned = quietly(problem.fit)
    summary = fit.summary()
    errors = excess(summary[["lower", "estimate", "upper"]].T.to_numpy(), reference["parameters"])
    rows = excess(three_quantiles(partial(fit.predict, noise=False)), reference["rows"])
    effects = np.zeros(1)
    if fit.spatial != "none":
        effects = excess(three_quantiles(fit.effects), reference["effects"])
    print(
        f"| {problem.name} | {reference['draws']:,} | {errors.max():.3f} | "
        f"{np.quantile(rows, 0.9):.3f}, {rows.max():.3f} | "
        f"{np.quantile(effects, 0.9):.3f}, {effects.max():.3f} | {'yes' if warned else 'no'} |",
        flush=True,
    )
    notes = [f"worst: {summary.index[errors.argmax()]}"] * bool(errors.max() > 0.01)
    for note in *notes, *warned, *(f"NUTS: {each}" for each in reference["warned"]):
        print(f"    {note}", file=sys.stderr)


def with_references(
    problems: Iterable[Problem], by_nuts: Callable[[Problem], dict[str, Any]]
) -> Iterator[tuple[Problem, dict[str, Any]]]:
    """Those that the command line names, each with what its chain gave, kept in the folder."""
    folder, parts = Path(sys.argv[1]), sys.argv[2:]
    folder.mkdir(exist_ok=True)
    for problem in problems:
        if parts and not any(part in problem.name for part in parts):
            continue
        if not (path := folder / f"{problem.name}.pkl").exists():
            path.write_bytes(pickle.dumps(by_nuts(problem)))
        yield problem, pickle.loads(path.read_bytes())


if __name__ == "__main__":
    print("| Data | Draws | Worst parameter | Rows: 90%, worst | Effects: 90%, worst | Warns |")
    for problem, reference in with_references([*ordinary(), *hard()], by_nuts):
        compare(problem, reference)
