"""Data sets, simulated problems and the posterior values that they are known to have."""

import os
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from hypothesis import strategies as st
from scipy.linalg import block_diag
from scipy.spatial import Delaunay
from shapely import box

import pymc_icar as pmi
from pymc_icar.__main__ import _example_map
from tests import dense, dense_car

# 2.5%, 50% and 97.5% quantiles by dense quadrature, good to about 1e-4 relative, and joint modes
# under the approximate prior. Rows: the coefficients, sigma2, tau.
COLUMBUS_REFERENCE = np.array(
    [
        [53.2024, 62.4763, 72.3968],
        [-1.81827, -1.01767, -0.26334],
        [-0.53734, -0.33079, -0.12371],
        [2.2323, 43.6691, 133.8953],
        [0.005417, 0.187873, 6.7963],
    ]
)
COLUMBUS_APPROXIMATE = np.array(
    [
        [53.1695, 62.4640, 72.2446],
        [-1.80283, -1.02013, -0.26890],
        [-0.53566, -0.32974, -0.12361],
        [3.2289, 47.9509, 127.8658],
        [0.007938, 0.223562, 3.7614],
    ]
)
COLUMBUS_MODE = np.array([61.767397, -0.951505, -0.337201, 36.504578, 0.156757])
# The proper CAR: INC, sigma2 and rho under the independence Jeffreys prior, and the maximum
# likelihood estimates of R's spatialreg 1.2-6.
COLUMBUS_CAR = np.array(
    [[-1.68913, -0.99828, -0.32352], [64.330, 95.298, 150.034], [0.119621, 0.160953, 0.163293]]
)
COLUMBUS_CAR_ML = np.array([54.313919, -0.988286, -0.282197, 87.653559, 0.158900])
SAT_SLOPE_AND_TAU = np.array([[-1.339737, -1.142787, -0.945494], [0.002769, 0.079813, 0.677546]])
_COUNTIES = np.array(
    [
        [11.50978, 11.73735, 11.96495, 11.737508],
        [0.004800, 0.009619, 0.014442, 0.009635],
        [-0.166849, -0.149099, -0.131350, -0.149109],
        [-0.160757, -0.122265, -0.083776, -0.122301],
        [-0.003355, 0.024229, 0.051804, 0.024193],
        [-0.244949, -0.223536, -0.202105, -0.223584],
        [0.134229, 0.151917, 0.169585, 0.151966],
        [0.053770, 0.068660, 0.083552, 0.068683],
        [0.011129, 0.025051, 0.038978, 0.025066],
        [0.003773, 0.004760, 0.005738, 0.004774],
        [0.09451, 0.136298, 0.188504, 0.137651],
    ]
)
COUNTIES_REFERENCE, COUNTIES_MODE = _COUNTIES[:, :3], _COUNTIES[:, 3]


@dataclass(frozen=True)
class Case:
    formula: str
    table: pd.DataFrame
    graph: pmi.ArealGraph

    @property
    def rows(self):
        """The general rows' arguments to fit, if the table has them."""
        return {name: name for name in ("area", "weights") if name in self.table}

    @property
    def X(self):
        return model_matrix(self.formula, pd.DataFrame(self.table)).rhs.to_numpy(dtype=float)

    @property
    def y(self):
        return model_matrix(self.formula, pd.DataFrame(self.table)).lhs.to_numpy(dtype=float)[:, 0]

    def fit(self, **options):
        options = {"random_seed": 1, "progressbar": False} | self.rows | options
        return pmi.fit(self.formula, self.table, self.graph, **options)

    def dense(self, **options):
        options |= {name: self.table[name].to_numpy() for name in self.rows}
        return dense.Posterior(self.graph.adjacency, self.X, self.y, **options)

    def dense_car(self, **options):
        weights = self.table["weights"].to_numpy() if "weights" in self.table else 1.0
        X, y = self.assign(y=0.0).X, self.table["y"].to_numpy()
        return dense_car.Posterior(weights_of(self.graph), X, y, weights=weights, **options)

    def assign(self, **columns):
        return Case(self.formula, self.table.assign(**columns), self.graph)


def data_path(name):
    if "PYMC_ICAR_DATA" not in os.environ:
        pytest.skip("PYMC_ICAR_DATA does not name the folder of public data sets")
    return Path(os.environ["PYMC_ICAR_DATA"]) / name


@cache
def columbus():
    table = gpd.read_file(_example_map())
    return Case("CRIME ~ INC + HOVAL", table, pmi.ArealGraph.from_geometry(table))


@cache
def sat():
    table = pd.read_csv(data_path("us_sat/states-sats48.txt"), sep="\t").reset_index(drop=True)
    edges = pd.read_csv(data_path("us_sat/edges_queen.csv"))
    return Case("VERBAL ~ PERCENT", table, pmi.ArealGraph.from_edges(edges))


@cache
def counties():
    table = pd.read_csv(data_path("us_counties_2017/us_counties_2017.csv"), dtype={"fips": str})
    edges = pd.read_csv(data_path("us_counties_2017/edges_queen_linked.csv"))
    table = table.assign(**{f"metro{code}": 1.0 * (table["rucc"] == code) for code in (1, 2, 3)})
    formula = (
        "log(median_income) ~ log(population) + log(pct_less_hs) + log(pct_hs)"
        " + log(pct_bachelor) + log(unemployment_rate) + metro1 + metro2 + metro3"
    )
    return Case(formula, table, pmi.ArealGraph.from_edges(edges))


def weights_of(graph):
    return graph.adjacency.toarray()


def squares(rows, cols, gap=0.0):
    cells = [box(j, -i, j + 1 - gap, 1 - i - gap) for i in range(rows) for j in range(cols)]
    return gpd.GeoDataFrame(geometry=cells)


def random_weights(sizes, seed=0, weighted=False):
    """Planar components of these sizes, with their areas shuffled together."""
    rng = np.random.default_rng(seed)
    blocks = []
    for size in sizes:
        block = np.eye(size, k=1)
        if size > 3:
            triangles = Delaunay(rng.random((size, 2))).simplices
            block = np.zeros((size, size))
            block[triangles, np.roll(triangles, 1, axis=1)] = 1
        block = np.triu(block + block.T > 0) * (rng.lognormal(size=block.shape) if weighted else 1)
        blocks.append(block + block.T)
    order = rng.permutation(sum(sizes))
    return block_diag(*blocks)[order][:, order].astype(float)


GRAPHS = {
    "lattice": pmi.ArealGraph.lattice(3, 3).adjacency.toarray(),
    "irregular": random_weights([30]),
    "weighted": random_weights([25], seed=1, weighted=True),
    "disconnected": random_weights([14, 9, 2, 1], seed=2, weighted=True),
}

any_weights = st.builds(
    random_weights,
    sizes=st.tuples(st.integers(8, 20), st.lists(st.integers(1, 6), max_size=3)).map(
        lambda sizes: [sizes[0], *sizes[1]]
    ),
    seed=st.integers(0, 2**16),
    weighted=st.booleans(),
)


def simulate(W, tau=0.5, seed=0, layout="plain"):
    """y ~ a + b with sigma2 = 1."""
    graph, rng = pmi.ArealGraph(W), np.random.default_rng(seed)
    if layout != "plain":
        area, weights = random_rows(graph.n, layout, seed)
        values, vectors = np.linalg.eigh(dense.pseudo_inverse(graph.adjacency) / tau)
        phi = vectors @ (np.sqrt(np.abs(values)) * rng.normal(size=graph.n))
        a, b, noise = rng.normal(size=(3, len(area)))
        y = 1 + 2 * a - b + phi[area] + noise / np.sqrt(weights)
        table = pd.DataFrame({"y": y, "a": a, "b": b, "area": area, "weights": weights})
        return Case("y ~ a + b", table, graph)
    a, b = rng.normal(size=(2, graph.n))
    error = np.linalg.cholesky(dense.covariance(graph.adjacency, 1, tau)) @ rng.normal(size=graph.n)
    return Case("y ~ a + b", pd.DataFrame({"y": 1 + 2 * a - b + error, "a": a, "b": b}), graph)


def simulate_car(W, psi=2.0, seed=0, missing=0, weighted=False):
    """y ~ a + b with sigma2 = 1, and rho at the logit psi of its range."""
    graph, rng = pmi.ArealGraph(W), np.random.default_rng(seed)
    W, (a, b, noise) = weights_of(graph), rng.normal(size=(3, graph.n))
    low, high = dense_car.rho_range(W)
    weights = rng.lognormal(1, size=graph.n) if weighted else 1.0
    covariance = dense_car.covariance(W, 1, low + (high - low) / (1 + np.exp(-psi)), weights)
    y = 1 + 2 * a - b + np.linalg.cholesky(covariance) @ noise
    y[rng.choice(graph.n, missing, replace=False)] = np.nan
    columns = {"y": y, "a": a, "b": b} | ({"weights": weights} if weighted else {})
    return Case("y ~ a + b", pd.DataFrame(columns), graph)


def ring(n):
    return np.roll(np.eye(n), 1, axis=1) + np.roll(np.eye(n), -1, axis=1)


LAYOUTS = ["plain", "weighted", "one missing", "missing", "repeated", "everything"]


def random_rows(areas, layout, seed=0):
    """Each row's area and weight."""
    rng, area = np.random.default_rng(seed), np.arange(areas)
    if layout == "one missing":
        area = area[1:]
    if layout in ("missing", "everything"):
        area = np.delete(area, rng.choice(areas, areas // 4, replace=False))
    if layout in ("repeated", "everything"):
        area = rng.permutation(np.r_[area, rng.choice(area, areas // 2)])
    weighted = layout in ("weighted", "everything")
    return area, 5 * rng.lognormal(size=len(area)) if weighted else np.ones(len(area))
