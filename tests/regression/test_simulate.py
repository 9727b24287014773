"""Simulated responses, against the models' dense definitions."""

import numpy as np
import pandas as pd
import pytest

import pymc_icar as pmi
from tests import cases, dense, dense_car, dense_counts
from tests.checks import assert_normal

REPLICATES = 2000
LATTICE = pmi.ArealGraph.lattice(4, 4)
TABLE = pd.DataFrame({"x": np.arange(16.0)})


def draw(formula="y ~ x", table=TABLE, graph=LATTICE, **options):
    defaults = {"beta": [1, 2], "sigma2": 3, "tau": 0.4, "random_seed": 1}
    return pmi.simulate(formula, table, graph, **defaults | options)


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


def test_the_moran_model_has_its_distribution():
    W = cases.GRAPHS["weighted"]
    (table, mean), weights = design(len(W)), np.linspace(0.2, 5, len(W))
    M = dense_counts.moran_spectrum(W, np.c_[np.ones(len(W)), table["x"]])[1][:, :4]
    model = {"spatial": "moran", "attractive": 4, "tau": None, "tau_s": 0.1}
    rows = {"weights": weights, "offset": "offset"}
    draws = draw(table=table, graph=W, replicates=REPLICATES, **rows, **model)
    assert_normal(draws, mean, np.diag(3 / weights) + dense_counts.moran_covariance(W, M) / 0.1)


def test_a_seed_gives_the_numbers_of_earlier_releases():
    found = draw(graph=cases.GRAPHS["irregular"], table=design(30)[0])
    np.testing.assert_allclose(found[:3], [2.74988999487, 2.95492342445, 2.88005565042], rtol=1e-9)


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
        ({"spatial": "sar"}, "Choose from 'icar', 'car', 'none'"),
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
