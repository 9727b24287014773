"""The regressions that the benchmarks fit."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from formulaic import model_matrix
from scipy.spatial import Delaunay

import pymc_icar as pmi
from pymc_icar.graph._use import laplacian_of


@dataclass(frozen=True)
class Problem:
    """`build` makes the graph anew: while one is alive, equal graphs share its factorisations."""

    name: str
    formula: str
    table: pd.DataFrame
    build: Callable[[], pmi.ArealGraph]
    options: dict[str, Any] = field(default_factory=dict)

    def fit(self, graph: pmi.ArealGraph | None = None, **options: Any) -> pmi.Fit:
        options = {"random_seed": 1, "progressbar": False} | self.options | options
        return pmi.fit(self.formula, self.table, graph or self.build(), **options)

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        y, X = model_matrix(self.formula, self.table)
        return X.to_numpy(dtype=float), y.to_numpy(dtype=float)[:, 0]


def _icar(tau: float, graph: pmi.ArealGraph, rng: np.random.Generator) -> np.ndarray:
    return laplacian_of(graph).field_from_edge_noise(rng.standard_normal(graph.n_edges)) / tau**0.5


def _waves(graph: pmi.ArealGraph, _: np.random.Generator) -> np.ndarray:
    """Far smoother than any ICAR effect. For Delaunay graphs."""
    east, north = delaunay_points(graph.n).T
    return 2 * np.sin(12 * east) * np.cos(9 * north)


SIGNALS = {
    "tau = 0.01": partial(_icar, 0.01),
    "tau = 0.5": partial(_icar, 0.5),
    "tau = 3": partial(_icar, 3.0),
    "a smooth signal": _waves,
    "pure noise": lambda *_: 0.0,
}


def simulated(
    name: str, build: Callable[[], pmi.ArealGraph], covariates: int, signal: str = "tau = 0.5"
) -> Problem:
    """Standard normal covariates, every coefficient 1 and sigma2 = 1."""
    graph, rng = build(), np.random.default_rng(2021)
    effect = SIGNALS[signal](graph, rng)
    table = pd.DataFrame(rng.standard_normal((graph.n, covariates))).add_prefix("x")
    formula = "y ~ " + " + ".join(table)
    y = 1 + table.sum(axis=1) + effect + rng.standard_normal(graph.n)
    return Problem(name, formula, table.assign(y=y), build)


def lattice(side: int, covariates: int = 2) -> Problem:
    build = partial(pmi.ArealGraph.lattice, side, side)
    return simulated(f"{side} x {side} lattice", build, covariates)


def delaunay_points(areas: int) -> np.ndarray:
    """Uniform and in no order, which is the worst case for the memory cache."""
    return np.random.default_rng(1).random((areas, 2))


@cache
def delaunay_edges(areas: int) -> np.ndarray:
    triangles = Delaunay(delaunay_points(areas)).simplices
    sides = np.column_stack([triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()])
    return np.unique(np.sort(sides, axis=1), axis=0)


def delaunay(areas: int, covariates: int = 8, signal: str = "tau = 0.5") -> Problem:
    build = partial(pmi.ArealGraph.from_edges, delaunay_edges(areas))
    return simulated(f"Delaunay graph of {areas:,} areas", build, covariates, signal)


def data_folder(name: str) -> Path:
    if "PYMC_ICAR_DATA" not in os.environ:
        raise SystemExit(f"Set PYMC_ICAR_DATA to the folder that holds {name}.")
    return Path(os.environ["PYMC_ICAR_DATA"]) / name


def counties() -> Problem:
    folder = data_folder("us_counties_2017")
    table = pd.read_csv(folder / "us_counties_2017.csv")
    table = table.assign(**{f"metro{code}": 1.0 * (table["rucc"] == code) for code in (1, 2, 3)})
    formula = (
        "log(median_income) ~ log(population) + log(pct_less_hs) + log(pct_hs)"
        " + log(pct_bachelor) + log(unemployment_rate) + metro1 + metro2 + metro3"
    )
    edges = pd.read_csv(folder / "edges_queen_linked.csv")
    return Problem("US counties", formula, table, partial(pmi.ArealGraph.from_edges, edges))
