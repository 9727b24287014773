"""Simulated responses, against the models' dense definitions."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_icar as pmi
from tests import cases, dense, dense_car

REPLICATES = 2000
LATTICE = pmi.ArealGraph.lattice(4, 4)
TABLE = pd.DataFrame({"x": np.arange(16.0)})


def draw(formula="y ~ x", table=TABLE, graph=LATTICE, **options):
    defaults = {"beta": [1, 2], "sigma2": 3, "tau": 0.4, "random_seed": 1}
    return pmi.simulate(formula, table, graph, **defaults | options)


def assert_normal(draws, mean, covariance):
    """Whitened by the claimed distribution, the draws must be independent standard normals."""
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws.to_numpy().T - mean).T)
    (n, count), scatter = white.shape, white @ white.T / white.shape[1]
    assert stats.chi2(n).sf(count * (white.mean(axis=1) ** 2).sum()) > 1e-4
    # The likelihood ratio against any other covariance.
    ratio = count * (np.trace(scatter) - np.linalg.slogdet(scatter)[1] - n)
    assert stats.chi2(n * (n + 1) / 2).sf(ratio) > 1e-4
    assert stats.kstest(white.ravel(), "norm").pvalue > 1e-4


def design(n):
    x, offset = np.random.default_rng(0).normal(size=(2, n))
    return pd.DataFrame({"x": x, "offset": offset}), 1 + 2 * x + offset


@pytest.mark.filterwarnings("ignore::pymc_icar.DisconnectedGraphWarning")
@pytest.mark.parametrize(
    ("name", "layout"),
    [("lattice", "plain"), ("weighted", "everything"), ("disconnected", "weighted")],
)
def test_icar_has_the_models_distribution(name, layout):
    W = cases.GRAPHS[name]
    area, weights = cases.random_rows(len(W), layout)
    table, mean = design(len(area))
    table = table.assign(area=area)
    rows = {"area": "area", "weights": weights, "offset": "offset"}
    draws = draw(table=table, graph=W, replicates=REPLICATES, **rows)
    effect = dense.pseudo_inverse(W)[np.ix_(area, area)] / 0.4
    assert_normal(draws, mean, 3 * (np.diag(1 / weights) + effect))


@pytest.mark.parametrize(("end", "share"), [(0, 0.7), (1, 0.98)])
def test_car_has_the_models_distribution(end, share):
    W = cases.GRAPHS["weighted"]
    rho, (table, mean) = share * dense_car.rho_range(W)[end], design(len(W))
    rng = np.random.default_rng(1)
    area, weights = rng.permutation(len(W)), rng.lognormal(size=len(W))
    rows = {"area": "area", "weights": weights[area], "offset": "offset"}
    model = {"spatial": "car", "tau": None, "rho": rho}
    draws = draw(table=table.assign(area=area), graph=W, replicates=REPLICATES, **rows, **model)
    assert_normal(draws, mean, dense_car.covariance(W, 3, rho, weights)[np.ix_(area, area)])


def test_without_an_effect_rows_are_independent():
    (table, mean), weights = design(16), np.linspace(0.2, 5, 16)
    options = {"spatial": "none", "tau": None, "weights": weights, "offset": "offset"}
    assert_normal(draw(table=table, replicates=REPLICATES, **options), mean, np.diag(3 / weights))
