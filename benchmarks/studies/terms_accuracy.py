"""method="ep" against long runs of NUTS, for formulas with terms.

Usage: python -m benchmarks.studies.terms_accuracy FOLDER [part of a name ...]

The folder keeps what each chain gave, so a second run fits by expectation propagation alone. An
entry is the worst error of a median or a 95% limit, in widths of that interval; and then the worst
beyond twice the Monte Carlo error, which should be at most 0.03.
"""

import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pymc_icar as pmi
from benchmarks.problems import Problem, delaunay_edges
from benchmarks.studies.ep_accuracy import (
    excess,
    quietly,
    three_quantiles,
    with_errors,
    with_references,
)
from pymc_icar.results._levels import level_design

AREAS, YEARS, DRAWS = 36, 7, 5000
MAP = partial(pmi.ArealGraph.from_edges, delaunay_edges(AREAS))
MAIN = {"bym2(area)": 0.4, "rw1(year)": 0.2}
MIXED = {"bym2(area)": 0.7}


def simulated(
    name: str,
    sigma: dict[str, float],
    rho: dict[str, Any] | None,
    expected: float = 10,
    family: str = "poisson",
    **noise: float,
) -> Problem:
    """A row for each area and year, whose exposures vary about `expected`."""
    rng = np.random.default_rng([2021, *name.encode()])
    table = pd.MultiIndex.from_product([range(AREAS), range(YEARS)], names=["area", "year"])
    x, spread = rng.standard_normal((2, len(table)))
    table = table.to_frame(index=False).assign(x=x, g=rng.integers(12, size=len(x)))
    table["o"] = np.log(expected) + spread / 2
    formula = " + ".join(["y ~ x + offset(o)", *sigma])
    options = {"family": family, "area": "area", "spatial": "none"}
    beta = [0, 0.3, *[0.05] * ("rw2(year)" in sigma)]
    truth = {"beta": beta, "sigma": sigma, "rho": rho, "random_seed": rng} | noise
    table["y"] = pmi.simulate(formula, table, MAP(), **options, **truth, progressbar=False)
    return Problem(name, formula, table, MAP, options)


def problems() -> Iterator[Problem]:
    yield simulated("Type I, 10 events", MAIN | {"iid(area):iid(year)": 0.15}, MIXED)
    yield simulated("Type II, 0.5 events", MAIN | {"iid(area):rw1(year)": 0.3}, MIXED, 0.5)
    yield simulated("Type III, 0.5 events", MAIN | {"icar(area):iid(year)": 0.3}, MIXED, 0.5)
    yield simulated("Type IV, 10 events", MAIN | {"icar(area):rw1(year)": 0.15}, MIXED)
    both = "leroux(area):ar1(year)"
    yield simulated("Leroux by AR(1)", {both: 0.5}, {both: (0.8, 0.7)})
    yield simulated("Second-order walk", {"bym2(area)": 0.4, "rw2(year)": 0.1}, MIXED, 3)
    yield simulated("Varying slope", {"bym2(area)": 0.4, "x:icar(area)": 0.2}, MIXED, 3)
    grouped = {"icar(area)": 0.6, "iid(g)": 0.7}
    yield simulated("Grouped intercept, Bernoulli", grouped, None, 1, "bernoulli")
    panel = MAIN | {"icar(area):rw1(year)": 0.15}
    yield simulated("Gaussian panel", panel, MIXED, 1, "gaussian", sigma2=0.09)
    many = {"bym2(area)": 0.4, "ar1(year)": 0.2, "icar(area):rw1(year)": 0.15}
    many |= {"iid(g)": 0.2, "x:iid(area)": 0.1}
    rho = MIXED | {"ar1(year)": 0.6}
    yield simulated("Negative binomial, 8 scalars", many, rho, 10, "negative_binomial", alpha=10)


def by_nuts(problem: Problem) -> dict[str, Any]:
    fit, warned = quietly(partial(problem.fit, method="nuts", draws=DRAWS, tune=500))
    solved, table = fit._solved, fit._data.table
    eta = solved.covariate_draws(table.X) + level_design(table.effects) @ solved.latent
    return {
        "table": problem.table,
        "warned": warned,
        "least ESS": fit.summary()[["ess_bulk", "ess_tail"]].min(axis=None),
        "divergences": solved.stats["diverging"].sum(),
        "parameters": with_errors(np.transpose([v.ravel() for v in solved.columns().values()])),
        "levels": with_errors(solved.latent.T),
        "rows": with_errors(eta.T),
    }


def predictors(fit: pmi.Fit, prob: float) -> pd.DataFrame:
    """Without their offsets."""
    parts = fit._solved.posterior.predictors(fit._solved._table_places())
    return pd.concat(pd.DataFrame(mixture.interval(prob)) for _, mixture in parts)


def levels(fit: pmi.Fit, prob: float) -> pd.DataFrame:
    tables = {term: fit.effects(prob, term=term).reset_index(drop=True) for term in fit.terms}
    return pd.concat(tables)


def compare(problem: Problem, reference: dict[str, Any]) -> None:
    # The reference's own data, in case simulate() has changed since.
    fit, warned = quietly(replace(problem, table=reference["table"]).fit)
    summary, p = fit.summary()[["lower", "estimate", "upper"]], len(fit._data.coefficients)
    by_level, by_row = (three_quantiles(partial(each, fit)) for each in (levels, predictors))
    parts = [
        (summary[:p].T, reference["parameters"][..., :p], summary.index[:p]),
        (summary[p:].T, reference["parameters"][..., p:], summary.index[p:]),
        (by_level, reference["levels"], by_level[0].index),
        (by_row, reference["rows"], [f"row {k}" for k in problem.table.index]),
    ]
    entries, notes = [], []
    for found, (quantiles, errors), names in parts:
        whole, beyond = (excess(np.array(found), (quantiles, e)) for e in (0, errors))
        entries.append(f"{whole.max():.3f}, {beyond.max():.3f}")
        for k in np.argsort(-beyond)[: min(3, (beyond > 0.02).sum())]:
            ends = np.array(found)[:, k].round(4), quantiles[:, k].round(4)
            notes.append(f"{names[k]}: {beyond[k]:.3f}; EP {ends[0]}, NUTS {ends[1]}")
    own = "" if fit.integration_error is None else f"{fit.integration_error:.3f}"
    chain = f"{reference['least ESS']:.0f}, {reference['divergences']}"
    entries = [problem.name, chain, *entries, own, "yes" if warned else "no"]
    print(f"| {' | '.join(entries)} |", flush=True)
    for note in *notes, *warned, *(f"NUTS: {each}" for each in reference["warned"]):
        print(f"    {note}", file=sys.stderr)


if __name__ == "__main__":
    print(
        "| Data | Least ESS, divergences | Coefficients | Hyperparameters | Levels | Rows "
        "| integration_error | Warns |"
    )
    for problem, reference in with_references(problems(), by_nuts):
        compare(problem, reference)
