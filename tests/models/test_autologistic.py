"""The autologistic fit by pseudolikelihood, and what either method refuses."""

import pickle
import subprocess
import sys
from functools import cache

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit, ndtri

import pymc_icar as pmi
from pymc_icar.autologistic import _coupling
from tests import autologistic_reference as reference
from tests.cases import Case, data_path, random_weights
from tests.distributions.helpers import central_differences

MODEL = {"family": "bernoulli", "spatial": "autologistic"}
QUICK = MODEL | {"chains": 1, "draws": 50}


@cache
def irregular(n=150):
    """Weighted, with an island and an offset, and the rows in another order than the areas."""
    rng, A = np.random.default_rng(4), random_weights([n - 1, 1], weighted=True) / 3
    x, known = rng.normal(size=(2, n))
    table = pd.DataFrame({"x": 50 + 10 * x, "known": known / 2, "area": np.arange(n)})
    table["y"] = rng.random(n) < expit(x + known / 2)
    return Case("y ~ x", table.sample(frac=1, random_state=1), pmi.ArealGraph(A))


def slow_parts(case):
    table = case.table.sort_index()
    X = np.column_stack([np.ones(len(table)), table["x"]])
    return case.graph.adjacency.toarray(), 1.0 * table["y"].to_numpy(), X, table["known"].to_numpy()


def test_pepper():
    table = pd.read_csv(data_path("pepper/pepper.csv")).query("field == 'F2'")
    table = table.sort_values(["row", "quadrat"]).reset_index(drop=True)
    case = Case("disease ~ leaf", table, pmi.ArealGraph.lattice(20, 20))
    with pytest.warns(pmi.ReliabilityWarning, match="nearly as high at Intercept = 0.73"):
        fit = case.fit(**MODEL, intervals="bootstrap", draws=500)
    summary = fit.summary()
    # The values of ngspatial 1.2-2, whose optimiser stops at about four decimals.
    np.testing.assert_allclose(summary["estimate"], [-2.725558, 0.125370, 1.271005], atol=1e-4)
    assert "its log is -113.426" in repr(fit)
    # Each of its limits leaves 2.5% outside, within the Monte Carlo error of 500 and 2000 maps.
    limits = np.array([[-3.49, -2.19], [-0.17, 0.35], [0.62, 1.86]])
    draws = np.dstack([fit.idata.posterior["beta"], fit.idata.posterior["eta"]]).reshape(-1, 3)
    outside = [(draws < limits[:, 0]).mean(axis=0), (draws > limits[:, 1]).mean(axis=0)]
    np.testing.assert_allclose(
        outside, 0.025, atol=3 * np.sqrt(0.025 * 0.975 * (1 / 500 + 1 / 2000))
    )
    np.testing.assert_allclose(summary[["lower", "upper"]].T, np.quantile(draws, [0.025, 0.975], 0))


def test_the_estimate_and_results_follow_the_definitions():
    case = irregular()
    fit = pickle.loads(pickle.dumps(case.fit(**QUICK, offset="known")))
    A, y, X, offset = slow_parts(case)
    best = minimize(
        lambda theta: -reference.log_pseudolikelihood(A, y, offset + X @ theta[:2], theta[2]),
        np.zeros(3),
        method="Nelder-Mead",
        options={"xatol": 1e-8, "fatol": 1e-12, "maxfev": 5000},
    ).x
    np.testing.assert_allclose(fit.summary()["estimate"], best, atol=1e-5)

    linear = offset + X @ best[:2]
    p = reference.conditional_probabilities(A, y, linear, best[2])
    expected = {
        "response": y - p,
        "pearson": (y - p) / np.sqrt(p * (1 - p)),
        "deviance": np.sign(y - p) * np.sqrt(-2 * (y * np.log(p) + (1 - y) * np.log(1 - p))),
    }
    assert fit.residuals().index.equals(case.table.index)
    np.testing.assert_allclose(fit.residuals().sort_index(), pd.DataFrame(expected), atol=1e-5)
    np.testing.assert_allclose(fit.fitted().sort_index(), p, atol=1e-5)
    np.testing.assert_allclose(expit(linear + fit.effects()["mean"]), p, atol=1e-5)

    new = case.table.sort_index().head(3).assign(x=[-100, 50, 200])
    odds = np.log(p / (1 - p))[:3] + best[1] * (new["x"] - X[:3, 1])
    predicted = fit.predict(new)
    np.testing.assert_allclose(predicted["mean"], expit(odds), atol=1e-5)
    np.testing.assert_allclose(predicted["sd"] ** 2, expit(odds) * expit(-odds), atol=1e-5)
    assert predicted[["lower", "upper"]].to_numpy().tolist() == [[0, 0], [0, 1], [1, 1]]
    for criterion in (fit.dic, fit.loo):
        with pytest.raises(ValueError, match='method="exchange"'):
            criterion()


def test_the_sandwich_matches_enumeration():
    y = np.array([1.0, 1, 0, 0, 1, 0, 0, 1, 1, 1, 0, 0])
    case = Case("y ~ 1", pd.DataFrame({"y": y}), pmi.ArealGraph.lattice(3, 4))
    fit, A = case.fit(**MODEL, intervals="sandwich", draws=5000), case.graph.adjacency.toarray()
    best = fit.summary()["estimate"].to_numpy()

    def score(theta, maps):
        return central_differences(
            lambda t: reference.log_pseudolikelihood(A, maps, np.full(12, t[0]), t[1]), theta, 1e-4
        )

    bread = np.linalg.inv(central_differences(lambda theta: score(theta, y), best, 1e-4))
    influence = bread @ score(best, reference.states(12))
    products = influence[:, None] * influence
    mass = np.exp(reference.log_probabilities(A, np.full(12, best[0]), best[1]))
    errors = np.sqrt((products**2 @ mass - (products @ mass) ** 2) / 20_000)
    np.testing.assert_array_less(abs(fit.covariance().to_numpy() - products @ mass), 4 * errors)
    reach = ndtri(0.95) * np.sqrt(np.diag(fit.covariance()))
    np.testing.assert_allclose(fit.summary(0.9)["upper"], best + reach)


@pytest.mark.parametrize("intervals", ["sandwich", "bootstrap"])
def test_any_number_of_workers_gives_the_same_fit(intervals, monkeypatch):
    options = QUICK | {"intervals": intervals}
    expected = irregular().fit(**options, n_jobs=1).summary()
    monkeypatch.setattr(_coupling, "PIECE", 2**15)
    pd.testing.assert_frame_equal(
        irregular().fit(**options, n_jobs=7).summary(), expected, check_exact=True
    )
    assert not irregular().fit(**options, random_seed=2, n_jobs=1).summary().equals(expected)


@pytest.mark.slow
@pytest.mark.one_stack
def test_without_pymc_and_on_a_backend_of_processes():
    script = """
import sys, joblib, numpy as np, pandas as pd, pymc_icar as pmi
table = pd.DataFrame({"y": np.random.default_rng(1).random(100) < 0.5})
def fit():
    return pmi.fit("y ~ 1", table, pmi.ArealGraph.lattice(10, 10), family="bernoulli",
                   spatial="autologistic", draws=10, random_seed=1)
with joblib.parallel_config("multiprocessing", n_jobs=2):
    apart = fit().summary()
assert apart.equals(fit().summary()) and "pymc" not in sys.modules
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def test_a_configured_backend_gets_the_work():
    class Counting(joblib.parallel.ThreadingBackend):
        def configure(self, n_jobs=1, *args, **kwargs):
            asked.append(n_jobs)
            return super().configure(n_jobs, *args, **kwargs)

    asked = []
    with joblib.parallel_config(Counting(), n_jobs=3):
        irregular().fit(**QUICK)
    assert asked == [3]


def test_separated_bootstrap_maps_are_kept_and_reported():
    y = np.isin(np.arange(36), [0, 1, 9, 22, 31])
    case = Case("y ~ 1", pd.DataFrame({"y": y}), pmi.ArealGraph.lattice(6, 6))
    with pytest.warns(pmi.ReliabilityWarning, match=r"Separation: \d+ of 50 bootstrap maps"):
        fit = case.fit(**QUICK, intervals="bootstrap")
    eta, separated = fit.idata.posterior["eta"], fit.idata.sample_stats["separated"].to_numpy()
    assert fit.summary().loc["eta", "lower"] < -10
    assert fit.covariance().loc["eta", "eta"] == pytest.approx(
        eta.to_numpy()[~separated].var(ddof=1)
    )
    assert f"{separated.sum()} bootstrap maps are separated" in repr(fit)


def test_separation_by_a_category_names_it():
    table = irregular().table
    case = irregular().assign(rare=table["y"] & (table["area"] < 8))
    areas = ", ".join(map(str, sorted(case.table.query("rare")["area"])))
    with pytest.raises(ValueError, match=f"Separation.*columns 'rare' .* areas {areas},"):
        Case("y ~ x + rare", case.table, case.graph).fit(**QUICK)


@pytest.mark.parametrize(
    "y", [np.indices((6, 6)).sum(axis=0).ravel() % 2, np.arange(36) // 18, np.arange(36) == 14]
)
def test_separation_by_the_neighbours(y):
    with pytest.raises(ValueError, match=r"Separation.*neighbours"):
        Case("y ~ 1", pd.DataFrame({"y": y}), pmi.ArealGraph.lattice(6, 6)).fit(**QUICK)


def test_giving_up_stops_the_fit_and_keeps_the_estimate():
    with pytest.raises(RuntimeError, match=r"max_sweeps=1 .*estimate, Intercept = -"):
        irregular().fit(**QUICK, max_sweeps=1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.assign(y=(1.0 * t["y"]).mask(t["area"] == 7)), "areas 7 have no response"),
        (lambda t: t.query("area != 7"), "areas 7 have no response"),
        (lambda t: pd.concat([t, t.loc[[7]]]), "areas 7 have several"),
        (lambda t: t.assign(y=(1.0 * t["y"]).mask(t["area"] == 7, 2)), "is 2.0 in the rows 7"),
        (lambda t: t.assign(y=1), "1 in every area"),
        (lambda t: t.assign(x=3), "collinear"),
    ],
)
def test_bad_tables(change, message):
    with pytest.raises(ValueError, match=message):
        Case("y ~ x", change(irregular().table), irregular().graph).fit(**QUICK)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "nuts"}, "'pseudolikelihood', 'exchange'"),
        ({"intervals": "wald"}, "'sandwich', 'bootstrap'"),
        ({"tolerance": 0.1}, "tolerance= belongs to method='exchange'"),
        ({"prior": pmi.AutologisticPrior()}, "prior= belongs to method='exchange'"),
        ({"method": "exchange", "intervals": "sandwich"}, "intervals= belongs"),
        ({"method": "exchange", "tolerance": 0}, "tolerance must be"),
        ({"method": "exchange", "prior": "reference"}, "AutologisticPrior"),
        ({"engine": "sparse"}, "Drop engine"),
        ({"max_sweeps": 0}, "max_sweeps must be"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"draws": 2}, "Raise draws"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        irregular().fit(**QUICK | options)
