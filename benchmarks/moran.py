"""The Moran basis: Hughes's infant mortality fit against a bare eigh, and the basis at scale."""

import os
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.linalg

import pymc_icar as pmi
from benchmarks import problems
from benchmarks.counts import cpu_timed
from benchmarks.measure import print_machine, verdict
from pymc_icar.graph._moran import moran_basis

FORMULA = "deaths ~ I(low_weight / births) + black + hispanic + gini + affluence + stability"


def infant() -> None:
    folder = Path(os.environ["PYMC_ICAR_DATA"]) / "infant"
    table = pd.read_csv(folder / "infant.csv")
    graph = pmi.ArealGraph.from_edges(pd.read_csv(folder / "infant_edges.csv"), n=len(table))
    options = {"family": "poisson", "spatial": "moran", "offset": np.log(table["births"])}
    fit = partial(pmi.fit, FORMULA, table, graph, **options, random_seed=1)
    fit(chains=1, draws=10, tune=100)
    eigh, _ = cpu_timed(partial(scipy.linalg.eigh, graph.laplacian.toarray()))
    print(f"Infant mortality: eigh {eigh:.2f} s of CPU")
    for name, run in (("defaults", {}), ("4 x 500 draws", {"draws": 500, "tune": 300})):
        seconds, result = cpu_timed(partial(fit, **run))
        summary = result.summary()
        print(
            f"  {name}: {seconds:.2f} s, least bulk ESS {summary['ess_bulk'].min():.0f} and tail "
            f"ESS {summary['ess_tail'].min():.0f}, {verdict(seconds / eigh, at_most=5)}"
        )


def basis(problem: problems.Problem) -> None:
    graph, (X, _) = problem.build(), problem.arrays()
    seconds, found = cpu_timed(partial(moran_basis, graph._operator, X, 50, 0))
    M, Q = found.vectors, np.linalg.qr(X)[0]
    moved = graph.adjacency @ M
    error = np.abs(moved - Q @ (Q.T @ moved) - M @ (M.T @ moved)).max()
    print(f"{problem.name}: 50 vectors in {seconds:.1f} s of CPU, residual {error:.0e}")


if __name__ == "__main__":
    print_machine()
    infant()
    basis(problems.delaunay(85_000))
    basis(problems.lattice(292))
