"""Section 5 of Keefe, Ferreira & Franck (2019): the reference prior against two gamma priors."""

from typing import Any

import numpy as np
import pandas as pd

import pymc_icar as pmi
from benchmarks.studies.panels import plot_against_tau
from benchmarks.studies.runner import cell_arguments, grid, normal_covariates, run_cells

TAU = (0.01, 0.032, 0.1, 0.32, 1, 3.2, 10)
# The cells of their Figures 2 and 3.
SHOWN = grid(side=(5, 7, 10), neighbors=("rook",), p=(6,), tau=TAU)
ALL = grid(side=(5, 7, 10), neighbors=("rook", "queen"), p=(6, 1), tau=(*TAU, *range(20, 101, 10)))
BETA = {1: [1], 6: [-3, -2, -1, 1, 2, 3]}


def study(
    rng: np.random.Generator, size: dict[str, Any], side: int, neighbors: str, p: int, tau: float
) -> pd.DataFrame:
    graph = pmi.ArealGraph.lattice(side, side, neighbors=neighbors)
    return pmi.coverage(
        *normal_covariates(graph, p - 1),
        graph,
        beta=BETA[p],
        sigma2=2,
        tau=tau,
        fits={prior: {"prior": prior} for prior in ("reference", "carbayes", "best")},
        parameters=["beta[x1]" if p > 1 else "beta[Intercept]", "sigma2", "tau"],
        hpd=["tau"],
        random_seed=rng,
        **size,
    )


if __name__ == "__main__":
    options = cell_arguments(__doc__, 1000)
    results = run_cells("keefe", ALL if options.all_cells else SHOWN, study, options)
    shown = results[(results["neighbors"] == "rook") & (results["p"] == 6)]
    rows = [("tau", "coverage"), ("tau", "width"), ("tau", "rmse"), ("sigma2", "coverage")]
    plot_against_tau(shown, rows, options.output / "keefe.png")
    table = shown.pivot(index=["parameter", "side", "tau"], columns="fit", values="coverage")
    print(table.to_string())
