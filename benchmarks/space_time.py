"""Poisson BYM2, a random walk and type IV, from the graph to the summary and the relative risks.

The unit is a bare eigh of the US counties' Laplacian. Each panel has a process of its own, so that
its peak memory is its own. Linux only.
"""

import argparse
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.linalg import eigh

import pymc_icar as pmi
from benchmarks import problems
from benchmarks.disease_mapping import map_risks
from benchmarks.measure import median_seconds, print_machine, verdict
from benchmarks.scale import in_a_process, seconds_and_peak

TERMS = "bym2(area)", "rw1(time)", "icar(area):rw1(time)"
FORMULA = "y ~ 1 + offset(log(E)) + " + " + ".join(TERMS)
# Each term's sigma, and rho.
EFFECTS = {
    "moderate effects": ((0.3, 0.1, 0.1), 0.7),
    "strong, smooth effects": ((1.0, 0.5, 0.5), 1.0),
    "weak effects": ((0.05, 0.02, 0.02), 0.5),
    "no effect": ((1e-6, 1e-6, 1e-6), 0.5),
}


def public_panel(name: str, folder: str, table: str) -> problems.Problem:
    path = problems.data_folder(folder)
    build = partial(pmi.ArealGraph.from_edges, pd.read_csv(path / "edges.csv"))
    return problems.Problem(name, FORMULA, pd.read_csv(path / table), build, {"family": "poisson"})


def ohio() -> problems.Problem:
    return public_panel("Ohio, 88 x 21", "ohio_lung", "ohio_lung.csv")


def spain() -> problems.Problem:
    return public_panel("Spain, 7907 x 25", "spain_municipalities", "lung_panel.csv.gz")


def counties(effects: str) -> problems.Problem:
    """One expected case in 3000 people a year: 9 in the median county."""
    base, (sigmas, rho) = problems.counties(), EFFECTS[effects]
    graph, E = base.build(), base.table["population"].to_numpy() / 3000
    table = pd.DataFrame({"area": np.tile(graph.ids, 10), "E": np.tile(E, 10)})
    table["time"] = np.repeat(range(10), graph.n)
    truth = {"beta": [0], "sigma": dict(zip(TERMS, sigmas, strict=True)), "rho": rho}
    table["y"] = pmi.simulate(FORMULA, table, graph, family="poisson", random_seed=1, **truth)
    own = {"formula": FORMULA, "table": table, "options": {"family": "poisson"}}
    return replace(base, name=f"US counties x 10, {effects}", **own)


def alone(problem: problems.Problem) -> tuple[float, float]:
    map_risks(ohio())
    return seconds_and_peak(partial(map_risks, problem), once=len(problem.table) > 10_000)


if __name__ == "__main__":
    # The panels, the most time in units, and the most GB.
    targets = {
        "ohio": ([ohio], 1.5, None),
        "counties": ([partial(counties, each) for each in EFFECTS], 20, 3),
        "spain": ([spain], 300, 10),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panels", nargs="+", choices=targets, default=list(targets))
    chosen = parser.parse_args().panels
    print_machine()
    laplacian = problems.counties().build().laplacian.toarray()
    (unit,) = median_seconds(partial(eigh, laplacian), repeats=3)
    print(f"eigh of the counties: {unit:.3g} s")
    for makers, most, most_gb in map(targets.get, chosen):
        for problem in (make() for make in makers):
            seconds, peak = in_a_process(alone, problem)
            memory = (
                f" (under {most_gb}: {'met' if peak < most_gb else 'MISSED'})" if most_gb else ""
            )
            print(f"{problem.name}: {seconds:.3g} s, {verdict(seconds / unit, at_most=most)}")
            print(f"  {peak:.2f} GB{memory}", flush=True)
