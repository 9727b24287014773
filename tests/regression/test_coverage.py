"""The coverage study, against plain fits to the same data and on every kind of worker."""

import os
import subprocess
import sys
import threading

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_icar as pmi
from pymc_icar.models import _icar
from tests import cases

GRAPH = pmi.ArealGraph(cases.GRAPHS["irregular"])
TABLE = pd.DataFrame(np.random.default_rng(0).lognormal(size=(30, 3)), columns=["x", "w", "o"])
ICAR = {"beta": [1, 2], "sigma2": 3, "tau": 0.4, "random_seed": 1}
CAR = ICAR | {"spatial": "car", "tau": None, "rho": 0.1}
COLUMNS = ["estimate", "lower", "upper"]
SGS = {"method": "sgs", "chains": 1, "tune": 50, "draws": 100}
small_on_purpose = pytest.mark.filterwarnings("ignore::pymc_icar.ReliabilityWarning")


def study(table=TABLE, **options):
    defaults = ICAR | {"replicates": 3, "n_jobs": 1, "summarize": False}
    return pmi.coverage("y ~ x", table, GRAPH, **defaults | options)


def plain_fit(replicate, truth=ICAR, table=TABLE, rows=None, **options):
    y = pmi.simulate("y ~ x", table, GRAPH, replicates=3, **truth, **rows or {})[replicate]
    options = {"spatial": truth.get("spatial", "icar"), "random_seed": 1} | options
    return pmi.fit("y ~ x", table.assign(y=y), GRAPH, **options, **rows or {})


@small_on_purpose
@pytest.mark.parametrize(
    ("truth", "options", "hpd"),
    [
        (ICAR, {}, False),
        (ICAR, {"prior": "carbayes"}, True),
        (ICAR, {"method": "spm"}, False),
        (ICAR, {"spatial": "none"}, False),
        (CAR, {"prior": "uniform"}, True),
        (CAR, {"method": "ml"}, False),
    ],
)
def test_each_replicate_is_a_plain_fit_to_the_simulated_data(truth, options, hpd):
    table = TABLE.assign(y=np.where(np.arange(30) == 4, np.nan, 0))
    rows = {"weights": "w", "offset": "o"}
    found = study(table, fits={"a": options}, prob=0.8, hpd=hpd, **truth, **rows).loc["a"]
    for replicate in (0, 2):
        expected = plain_fit(replicate, truth, table, rows, **options).summary(0.8, hpd=hpd)
        expected["truth"] = [1, 2, 3, truth["tau"] or truth["rho"]][: len(expected)]
        if "spatial" in options:
            expected = expected.iloc[:2]
        own = found.xs(replicate, level="replicate")
        assert list(own.index) == list(expected.index)
        np.testing.assert_allclose(own[list(expected)], expected, rtol=1e-12)


@small_on_purpose
def test_the_moran_model_is_studied_on_its_own_basis():
    truth = ICAR | {"spatial": "moran", "attractive": 4, "tau": None, "tau_s": 0.1}
    found = study(fits={"a": {}, "b": {"attractive": 2}}, weights="w", replicates=2, **truth)
    assert list(found.loc["b"].index.unique("parameter")) == ["beta[Intercept]", "beta[x]"]
    own = found.loc["a"].xs(1, level="replicate")
    expected = plain_fit(1, truth, rows={"weights": "w"}, attractive=4)
    assert list(own.index) == list(expected.summary().index)
    # Both are medians of 4000 independent draws.
    below = [(expected.idata.posterior[n] < own.loc[n, "estimate"]).mean() for n in own.index[2:]]
    np.testing.assert_allclose(below, 0.5, atol=4 * 0.5 * (2 / 4000) ** 0.5)


def test_only_the_named_parameters_get_the_shortest_interval():
    found, fit = study(hpd=["tau"], parameters=["tau", "sigma2"]), plain_fit(1)
    expected = [fit.summary(hpd=True).loc["tau"], fit.summary().loc["sigma2"]]
    np.testing.assert_allclose(found.xs(1, level="replicate")[COLUMNS], expected, rtol=1e-12)


@small_on_purpose
@pytest.mark.parametrize("method", ["exact", "spm", "sgs"])
def test_the_variance_of_the_effect_has_the_quantiles_of_a_fits_draws(method):
    options = {"method": method, "chains": 1, "draws": 20_000}
    found = study(fits={"a": options}, parameters=["sigma2/tau"], replicates=2, prob=0.8).iloc[1]
    assert found["truth"] == 3 / 0.4
    posterior = plain_fit(1, **options | {"method": method.replace("sgs", "exact")}).idata.posterior
    draws = (posterior["sigma2"] / posterior["tau"]).to_numpy()
    # Four standard errors of a median, with an effective 5000 draws in a chain.
    below = [(draws < found[name]).mean() for name in COLUMNS]
    np.testing.assert_allclose(
        below, [0.5, 0.1, 0.9], atol=4 * 0.5 * (1 / 5000 + 1 / 20_000) ** 0.5
    )


def assert_summarises(summary, rows):
    """Of one parameter, by the textbook formulas."""
    truth, estimate, lower, upper = rows[["truth", *COLUMNS]].dropna().to_numpy().T
    covered, error = (lower < truth) & (truth < upper), estimate - truth
    each = {"coverage": 1 * covered, "width": upper - lower, "bias": error, "mae": abs(error)}
    for name, values in each.items():
        assert summary[name] == pytest.approx(values.mean())
        assert summary[f"{name}_se"] == pytest.approx(stats.sem(values))
    assert summary["rmse"] ** 2 == pytest.approx((error**2).mean())
    assert 2 * summary["rmse"] * summary["rmse_se"] == pytest.approx(stats.sem(error**2))


def test_the_summary_is_of_the_replicates():
    options = {"replicates": 12, "prob": 0.4}
    summary, rows = study(summarize=True, **options), study(**options).loc["default"]
    assert list(summary["truth"]) == [1, 2, 3, 0.4]
    assert not summary[["failed", "warned"]].any(axis=None)
    for (_, name), own in summary.iterrows():
        assert_summarises(own, rows.loc[name])


def test_intervals_that_are_exact_in_theory_cover_as_often_as_they_claim():
    found = study(spatial="none", tau=None, weights="w", replicates=200, prob=0.7, summarize=True)
    np.testing.assert_allclose(found["coverage"], 0.7, atol=3.5 * (0.7 * 0.3 / 200) ** 0.5)


def break_fits(monkeypatch, broken, error):
    """Make the fits with these numbers raise, and return the list of those begun."""
    solve, calls = _icar.solve, []

    def flawed(data, request):
        calls.append(len(calls))
        if calls[-1] in broken:
            raise error
        return solve(data, request)

    monkeypatch.setattr(_icar, "solve", flawed)
    return calls


def test_failures_are_counted_and_left_out(monkeypatch):
    rows = study(replicates=6).loc["default"].loc["tau"].drop([0, 3])
    break_fits(monkeypatch, {0, 3}, ValueError("No peak."))
    with pytest.warns(pmi.ReliabilityWarning, match=r"(?s)failed on 2 of 6 .*2 like: No peak\."):
        summary = study(replicates=6, summarize=True).loc["default", "tau"]
    assert summary["failed"] == 2
    assert_summarises(summary, rows)


def test_warnings_come_once_with_their_count():
    with pytest.warns(pmi.ReliabilityWarning, match="'spm' warned on 3 of 3") as caught:
        found = study(fits={"exact": {}, "spm": {"method": "spm"}}, summarize=True)
    assert len(caught) == 1
    assert list(found["warned"]) == [0] * 4 + [3] * 4


def test_ctrl_c_is_not_taken_for_a_failed_fit(monkeypatch):
    calls = break_fits(monkeypatch, {2}, KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        study(replicates=50)
    assert calls == [0, 1, 2]


@pytest.mark.slow
@small_on_purpose
@pytest.mark.parametrize(
    ("truth", "fits"),
    [(ICAR, {"exact": {}, "sgs": SGS}), (CAR, {"exact": {}, "ml": {"method": "ml"}})],
)
def test_threads_change_nothing(truth, fits, monkeypatch):
    options = truth | {"fits": fits, "replicates": 7}
    expected, threads, svd = study(**options), set(), np.linalg.svd

    def noting_the_thread(*args, **kwargs):
        threads.add(threading.get_ident())
        return svd(*args, **kwargs)

    monkeypatch.setattr(np.linalg, "svd", noting_the_thread)
    with joblib.parallel_config("threading", n_jobs=3):
        found = study(**options, n_jobs=None)
    assert len(threads) > 1
    pd.testing.assert_frame_equal(found, expected, check_exact=True)
    assert not study(**options | {"random_seed": 2})["estimate"].isin(found["estimate"]).any()


# In a process of its own, so that no worker, socket or event loop outlives the test.
SCRIPT = f"""
import sys, joblib, numpy as np, pandas as pd, pymc_icar as pmi

def study(replicates=6, **options):
    table, graph = pd.DataFrame({{"x": np.arange(144)}}), pmi.ArealGraph.lattice(12, 12)
    return pmi.coverage("y ~ x", table, graph, **{ICAR}, summarize=False, replicates=replicates,
                        fits={{"exact": {{}}, "spm": {{"method": "spm"}}}}, **options)
"""
PROCESSES = """
expected = study(40, n_jobs=1)
assert study(40, n_jobs=2).equals(expected)
with joblib.parallel_config("multiprocessing", n_jobs=2):
    assert study(40).equals(expected)
assert "pymc" not in sys.modules
"""
DASK = """
from distributed import Client, LocalCluster

def tasks_run(dask_worker):
    return dask_worker.state.executed_count

local = {"host": "127.0.0.1", "dashboard_address": None,
         "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster) as client:
    with joblib.parallel_config("dask"):
        found = study()
        assert sum(client.run(tasks_run).values()) > 0
assert found.equals(study(n_jobs=1))
"""


@pytest.mark.slow
@pytest.mark.one_stack
@pytest.mark.parametrize("backend", ["processes", "dask"])
def test_other_processes_change_nothing(backend, tmp_path):
    if backend == "dask":
        pytest.importorskip("distributed", reason="the test extra is not installed")
    script = SCRIPT + (DASK if backend == "dask" else PROCESSES)
    environment = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(tmp_path)}
    command = [sys.executable, "-c", script]
    run = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicates": 1}, "replicates must be a whole number of at least 2"),
        ({"n_jobs": 0}, "n_jobs must be a number of workers"),
        ({"prob": 95}, "prob must lie"),
        ({"parameters": ["rho"]}, "parameters names 'rho'.*Choose from"),
        ({"hpd": ["x"]}, "hpd names 'x'"),
        ({"fits": ["spm"]}, "fits must be a dict"),
        ({"fits": {"method": "spm"}}, r"fits\['method'\] must be a dict"),
        ({"fits": {"a": {"family": "poisson"}}}, "some of the keys"),
        ({"fits": {"a": {"spatial": "sar"}}}, "Choose from 'icar', 'car', 'none'"),
        ({"fits": {"a": {"draws": 0}}}, "draws must be"),
        ({"fits": {"a": {"spatial": "none"}}, "parameters": ["tau"]}, "nothing to study"),
        ({"fits": {"a": {"method": "ml"}}, "replicates": 500}, "first 20 data sets: method='ml'"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        study(**options)
