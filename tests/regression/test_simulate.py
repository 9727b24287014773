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


@pytest.mark.parametrize("model", [{}, {"spatial": "car", "tau": None, "rho": 0.2}])
def test_a_seed_fixes_each_data_set_however_many_are_drawn(model):
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    many = draw(replicates=5, **model)
    pd.testing.assert_frame_equal(draw(replicates=2, **model), many.iloc[:, :2], check_exact=True)
    np.testing.assert_array_equal(draw(**model), many[0])
    assert (draw(random_seed=2, **model) != many[0]).all()
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


def test_rows_keep_their_labels_and_a_missing_response_stays_missing():
    ids = list("abcdefghijklmnop")
    graph, table = pmi.ArealGraph(LATTICE.adjacency, ids=ids), TABLE.set_axis(ids)
    expected, backwards = draw(table=table, graph=graph), table.iloc[::-1]
    pd.testing.assert_series_equal(draw(table=backwards, graph=graph), expected.iloc[::-1])
    assert list(backwards) == ["x"]
    gaps = draw(table=table.assign(y=table["x"].where(table["x"] != 2)), graph=graph)
    assert (gaps.name, list(gaps.index[gaps.isna()])) == ("y", ["c"])


@pytest.mark.parametrize("left", ["log(y)", "np.log(y)", "I(y / (1 + x))", "`a b`"])
def test_draws_are_of_the_whole_left_side(left):
    np.testing.assert_array_equal(draw(f"{left} ~ x"), draw())


def test_coefficients_by_name():
    summary = pd.Series({"beta[x]": 2.0, "beta[Intercept]": 1.0})
    for beta in ({"x": 2, "Intercept": 1}, summary):
        np.testing.assert_array_equal(draw(beta=beta), draw())


def test_a_disconnected_graph_gets_its_warning():
    W = cases.GRAPHS["disconnected"]
    with pytest.warns(pmi.DisconnectedGraphWarning):
        draw(table=design(len(W))[0], graph=W)


CAR = {"spatial": "car", "tau": None}
TWICE = pd.DataFrame({"x": np.arange(32.0), "area": np.arange(32) % 16})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"beta": [1]}, "a finite number for each of 'Intercept', 'x'"),
        ({"beta": [1, np.nan]}, "a finite number"),
        ({"beta": {"x": 1, "z": 2}}, "the coefficients are 'Intercept', 'x'"),
        ({"sigma2": 0}, "sigma2 must be a positive number"),
        ({"tau": None}, "tau must be a positive number"),
        ({"rho": 0.1}, "rho= belongs to spatial='car'"),
        ({"spatial": "none"}, "tau= belongs to spatial='icar'"),
        ({"spatial": "bym2"}, "Choose from 'icar', 'car', 'none'"),
        (CAR | {"rho": 0.31}, "rho_range, -0.309017 to 0.309017"),
        (CAR | {"rho": 0.1, "table": TWICE, "area": "area"}, "several rows"),
        ({"replicates": 0}, "replicates must be a whole number"),
        # A stand-in for the response must never become a covariate.
        ({"formula": "I(y / z) ~ z"}, "cannot be evaluated"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        draw(**options)


def test_more_data_sets_than_memory_holds_are_refused():
    with pytest.raises(MemoryError, match="Ask for fewer"):
        draw(replicates=10**13)
