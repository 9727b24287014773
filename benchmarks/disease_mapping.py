"""Poisson BYM2 by expectation propagation, from the graph to the summary and the relative risks.

The unit is a bare eigh of the US counties' Laplacian. Each large map has a process of its own, so
that its peak memory is its own. Linux only.
"""

import argparse
from functools import partial
from pathlib import Path

import pandas as pd
from scipy.linalg import eigh

import pymc_icar as pmi
from benchmarks import count_problems, problems
from benchmarks.measure import median_seconds, print_machine, verdict
from benchmarks.scale import in_a_process, plot, seconds_and_peak

SIZES = (100, 1000, 10_000, 85_000, 1_000_000)
# By areas: the most time in units, and the most GB.
TARGETS = {85_000: (10, 2), 1_000_000: (150, 8)}
EFFECTS = {
    "a moderate effect": (0.3, 0.7),
    "a strong effect": (1.2, 0.5),
    "a weak effect": (0.05, 0.5),
    "a smooth effect": (0.5, 1.0),
    "no effect": (1e-6, 0.5),
}


def map_risks(problem: problems.Problem) -> None:
    fit = problem.fit()
    fit.summary()
    fit.relative_risk()


def alone(problem: problems.Problem) -> tuple[float, float]:
    map_risks(count_problems.irregular(1000))
    return seconds_and_peak(partial(map_risks, problem), once=len(problem.table) > 10_000)


def public_maps() -> float:
    """Returns the unit."""
    targets = {
        count_problems.scotland: 0.05,
        count_problems.new_york: 0.15,
        count_problems.spain: 0.6,
    }
    maps = [make() for make in targets]
    laplacian = problems.counties().build().laplacian.toarray()
    unit, *seconds = median_seconds(
        partial(eigh, laplacian), *(partial(map_risks, each) for each in maps)
    )
    print(f"eigh of the counties: {unit:.3g} s")
    for problem, own, target in zip(maps, seconds, targets.values(), strict=True):
        print(f"{problem.name}: {own:.3g} s, {verdict(own / unit, at_most=target)}", flush=True)
    return unit


def simulated_maps(sizes: list[int], unit: float) -> pd.DataFrame:
    rows = []
    for areas in sizes:
        # While it lives, the simulations share its factor. The timed processes do not.
        _graph = pmi.ArealGraph.from_edges(problems.delaunay_edges(areas))
        for label, (sigma, rho) in EFFECTS.items():
            problem = count_problems.irregular(areas, label, sigma, rho)
            seconds, peak = in_a_process(alone, problem)
            print(f"{problem.name}: {seconds:.3g} s, {peak:.2f} GB", flush=True)
            rows.append({"areas": areas, "label": label, "seconds": seconds, "peak": peak})
            if areas in TARGETS:
                most, memory = TARGETS[areas]
                print(f"  time: {verdict(seconds / unit, at_most=most)}")
                print(f"  memory: under {memory} GB: {'met' if peak < memory else 'MISSED'}")
    return pd.DataFrame(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=SIZES)
    parser.add_argument("--plot", type=Path, default=Path("docs/disease-mapping.png"))
    arguments = parser.parse_args()
    print_machine()
    plot(simulated_maps(arguments.sizes, public_maps()), arguments.plot)
