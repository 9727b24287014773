"""Section 7.2 of Ferreira, Porter & Franck (2021): exact, SGS, SPM and INLA's default priors."""

from typing import Any

import numpy as np
import pandas as pd

import pymc_icar as pmi
from benchmarks.studies.panels import plot_against_tau
from benchmarks.studies.runner import cell_arguments, grid, normal_covariates, run_cells

TAU = (0.1, 0.5, 1, 10)
# The cells of their Figures 2 to 4.
SHOWN = grid(side=(7, 20, 60, 40), sigma2=(100,), tau=TAU)
ALL = grid(side=(7, 10, 20, 30, 40, 50, 60), sigma2=(100, 1), tau=TAU)
FITS: dict[str, dict[str, Any]] = {
    "exact": {},
    # 15,000 sweeps, of which 5,000 tune.
    "sgs": {"method": "sgs", "chains": 1, "tune": 1000, "draws": 2000},
    "spm": {"method": "spm"},
    "inla priors": {"prior": "inla"},
}


def study(
    rng: np.random.Generator, size: dict[str, Any], side: int, sigma2: float, tau: float
) -> pd.DataFrame:
    graph = pmi.ArealGraph.lattice(side, side)
    return pmi.coverage(
        *normal_covariates(graph, 2),
        graph,
        beta=[1, 2, 5],
        sigma2=sigma2,
        tau=tau,
        fits=FITS,
        parameters=["beta[Intercept]", "beta[x1]", "sigma2", "sigma2/tau", "tau"],
        random_seed=rng,
        **size,
    )


if __name__ == "__main__":
    options = cell_arguments(__doc__, 1000)
    results = run_cells("ferreira", ALL if options.all_cells else SHOWN, study, options)
    shown = results[results["sigma2"] == 100]
    for measure in ("coverage", "width", "rmse"):
        rows = [(name, measure) for name in ("sigma2", "sigma2/tau", "beta[x1]")]
        plot_against_tau(shown, rows, options.output / f"ferreira-{measure}.png")
    table = shown.pivot(index=["parameter", "side", "tau"], columns="fit", values="coverage")
    print(table.to_string())
