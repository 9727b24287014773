"""Time and peak memory from 100 to 1,000,000 areas, against one SciPy splu. Linux only.

Each measurement has a process of its own, so that its peak memory is its own.
"""

import argparse
import multiprocessing
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import scipy.sparse as sp
from matplotlib.figure import Figure
from scipy.sparse.linalg import splu

import pymc_icar as pmi
from benchmarks import problems
from benchmarks.measure import median_seconds, print_machine, timed, verdict

SIZES = (100, 1000, 10_000, 85_000, 1_000_000)
MOST_GB = 3


def target(areas: int, signal: str) -> float | None:
    return {85_000: 10 if signal == "pure noise" else 5, 1_000_000: 2}.get(areas)


def in_a_process(job: Callable[..., Any], *arguments: Any) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(job, arguments)


def seconds_and_peak(work: Callable[[], Any], once: bool) -> tuple[float, float]:
    seconds = timed(work)[0] if once else median_seconds(work, repeats=3)[0]
    peak = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    return seconds, int(peak) * 1024 / 1e9


def factorise(problem: problems.Problem) -> tuple[float, float]:
    matrix = (problem.build().laplacian + sp.eye_array(len(problem.table))).tocsc()
    options = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    work = partial(splu, matrix, "MMD_AT_PLUS_A", **options)
    return seconds_and_peak(work, once=len(problem.table) >= 100_000)


def fit(problem: problems.Problem) -> tuple[float, float]:
    problems.delaunay(1000).fit().summary()
    return seconds_and_peak(lambda: problem.fit().summary(), once=len(problem.table) >= 100_000)


def measure_all(sizes: list[int]) -> pd.DataFrame:
    rows = []
    for areas in sizes:
        # While it lives, the simulations share its factor. The timed processes do not.
        _graph = pmi.ArealGraph.from_edges(problems.delaunay_edges(areas))
        jobs = {
            "one splu": (factorise, partial(problems.delaunay, areas)),
            **{
                each: (fit, partial(problems.delaunay, areas, 8, each)) for each in problems.SIGNALS
            },
            "square lattice": (fit, partial(problems.lattice, round(areas**0.5), 8)),
        }
        for label, (job, problem) in jobs.items():
            seconds, peak = in_a_process(job, problem())
            print(f"{areas:>9,} areas, {label}: {seconds:.3g} s, {peak:.2f} GB", flush=True)
            rows.append({"areas": areas, "label": label, "seconds": seconds, "peak": peak})
            if label == "one splu":
                unit = seconds
            elif label in problems.SIGNALS and (most := target(areas, label)):
                print(f"  time: {verdict(seconds / unit, at_most=most)}")
                print(f"  memory: under {MOST_GB} GB: {'met' if peak < MOST_GB else 'MISSED'}")
    return pd.DataFrame(rows)


def plot(results: pd.DataFrame, path: Path) -> None:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    titles = {"seconds": "Time (s)", "peak": "Peak memory of the process (GB)"}
    for axes, (column, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        for label, rows in results.groupby("label", sort=False):
            style = "k--" if label == "one splu" else "o-"
            axes.loglog(rows["areas"], rows[column], style, label=label)
        axes.set(xlabel="Areas", title=title)
        axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=SIZES)
    parser.add_argument("--plot", type=Path, default=Path("docs/scale.png"))
    arguments = parser.parse_args()
    print_machine()
    plot(measure_all(arguments.sizes), arguments.plot)
