"""A perfect draw against a bare eigendecomposition, and the efficiency of the Bayesian fit."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pymc_icar as pmi
from benchmarks.measure import median_seconds, print_machine, timed, verdict

ETA = 0.6
DRAWS = 200
# 5 ms on a machine where the eigendecomposition takes 4 s.
TARGET = 0.005 / 4


def gradient(side: int) -> tuple[pmi.ArealGraph, pd.DataFrame, np.ndarray]:
    """The example of Hughes (2014): the coordinates of a unit square, with coefficients of 2."""
    north, east = np.indices((side, side)).reshape(2, -1) / (side - 1) - 0.5
    table = pd.DataFrame({"east": east, "north": north})
    return pmi.ArealGraph.lattice(side, side), table, 2 * east + 2 * north


def perfect_draw() -> None:
    graph, _, logit_mu = gradient(50)
    weights = graph.adjacency
    weights.data = np.random.default_rng(1).uniform(0.5, 1.5, weights.nnz)
    plain, weighted = (
        pm.compile([], pmi.Autologistic.dist(W, logit_mu, ETA), random_seed=1)
        for W in (graph, (weights + weights.T) / 2)
    )
    laplacian = pmi.ArealGraph.lattice(37, 83).laplacian.toarray()
    eigh, *totals = median_seconds(
        lambda: np.linalg.eigh(laplacian),
        lambda: [plain() for _ in range(DRAWS)],
        lambda: [weighted() for _ in range(DRAWS)],
        repeats=3,
    )
    print(f"eigh of {len(laplacian)} areas {eigh:.2f} s")
    for name, total in zip(("50 x 50", "50 x 50, weighted"), totals, strict=True):
        seconds = total / DRAWS
        print(
            f"  one draw, {name}: {1e3 * seconds:.2f} ms, {verdict(seconds / eigh, at_most=TARGET)}"
        )


def bayesian_fit() -> None:
    graph, table, logit_mu = gradient(20)
    table["y"] = pm.draw(pmi.Autologistic.dist(graph, logit_mu, ETA), random_seed=1)

    def fit(**options: int) -> pmi.Fit:
        model = {"family": "bernoulli", "spatial": "autologistic", "method": "exchange"}
        return pmi.fit("y ~ 0 + east + north", table, graph, random_seed=1, **model, **options)

    fit()
    for n_jobs in (1, -1):
        seconds, result = timed(lambda n_jobs=n_jobs: fit(n_jobs=n_jobs))
        ess = min(float(each.min()) for each in az.ess(result.idata).data_vars.values())
        print(
            f"exchange, 20 x 20, n_jobs={n_jobs}: {seconds:.1f} s with training, "
            f"least ESS {ess:.0f}, {ess / seconds:.0f} ESS/s"
        )


if __name__ == "__main__":
    print_machine()
    perfect_draw()
    bayesian_fit()
