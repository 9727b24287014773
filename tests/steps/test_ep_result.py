"""What follows pmi.ep: its draws under PyMC and ArviZ, its summary, and its pickle."""

import pickle

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr

import pymc_icar as pmi
from benchmarks.blocks import BLOCKS, GRAPH, Rows
from pymc_icar._compat import groups_of
from tests.checks import assert_moment
from tests.steps.test_ep import SEEDED, terms_of

NAME = "bym_with_gamma_precisions"


@pytest.fixture(scope="module")
def model():
    return BLOCKS[NAME]()


@pytest.fixture
def result(model):
    return pmi.ep(model, draws=200, chains=2, **SEEDED)


def test_every_variable_has_the_models_name_dims_and_values(model, result):
    groups = groups_of(result.idata)
    posterior = groups["posterior"]
    assert set(posterior) == {each.name for each in model.unobserved_RVs}
    assert posterior["mu"].dims == ("chain", "draw", "area")
    assert posterior["beta"].sel(coef="x").shape == (2, 200)
    assert set(groups["constant_data"]) == {"X", "E"}
    np.testing.assert_array_equal(groups["observed_data"]["y"], model["cases"].get_value())
    np.testing.assert_allclose(posterior["u"].sum("area"), 0, atol=1e-10)
    theirs = pm.compute_deterministics(posterior, model=model, progressbar=False)
    for name, values in theirs.items():
        np.testing.assert_allclose(posterior[name], values, 1e-10)


def test_pymcs_predictions_keep_the_effects_and_follow_new_data():
    with pm.Model(coords={"month": pd.period_range("2020-01", periods=6, freq="M")}):
        effect, E = pm.Normal("effect", 0, 3, dims="month"), pm.Data("E", np.ones(6), dims="month")
        y = 1000 * np.arange(1, 7)
        pm.Poisson("y", E * pt.exp(effect), observed=y, dims="month")
        result = pmi.ep(draws=50, **SEEDED)
        # The draws are made only now, of the data as they were.
        pm.set_data({"E": np.full(6, 2.0)})
        replicates = pm.sample_posterior_predictive(result.idata, **SEEDED).posterior_predictive
        # On PyMC 5, the model now lists its observed variable twice.
        again = pmi.ep(draws=50, **SEEDED)
    np.testing.assert_array_equal(result.idata.constant_data["E"], 1)
    np.testing.assert_allclose(replicates["y"].mean(["chain", "draw"]), 2 * y, 0.02)
    np.testing.assert_allclose(np.exp(again.summary()["estimate"]), y / 2, 0.01)


@pytest.mark.filterwarnings("ignore:Data in y contains missing")
def test_missing_responses_and_other_variables_that_only_follow():
    y = np.ma.masked_array([40, 50, 0, 60], [0, 0, 1, 0])
    with pm.Model() as model:
        a = pm.Normal("a", 0, 10)
        pm.Poisson("y", np.array([1, 1, 2, 1]) * pt.exp(a), observed=y)
        pm.Deterministic("twice", 2 * pm.Normal("new", a, pm.Exponential("wide", 1)))
    posterior = pmi.ep(model, draws=500, **SEEDED).idata.posterior
    assert_moment(posterior["y_unobserved"].to_numpy()[..., 0], "mean", 100, slack=0.2)
    assert_moment(posterior["y_unobserved"].to_numpy()[..., 0], "sd", np.sqrt(100 + 600 / 9))
    np.testing.assert_array_equal(posterior["y"][..., 2], posterior["y_unobserved"][..., 0])
    np.testing.assert_array_equal(posterior["y"][..., 3], 60)
    assert_moment((posterior["twice"] / 2 - posterior["a"]).to_numpy(), "sd", np.sqrt(2))


def test_arviz_and_the_summary_of_any_variable(result):
    assert az.summary(result.idata, var_names=["beta"]).index.tolist() == ["beta[one]", "beta[x]"]
    table = result.summary(0.8, var_names=["share", "tau_u", "both"])
    assert table.index[[0, 1, -1]].tolist() == ["share", "tau_u", "both[35]"]
    expected = np.quantile(result.idata.posterior["both"][..., 35], [0.5, 0.1, 0.9])
    np.testing.assert_allclose(table.loc["both[35]"][:3], expected)
    with pytest.raises(ValueError, match=r"'nothing'.*Choose from 'beta'"):
        result.summary(var_names=["nothing"])
    assert "beta[x]" in repr(result)
    assert "tau_v" in result._repr_html_()


def test_a_seed_fixes_the_draws_and_no_seed_the_summary(model, result):
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    same = pmi.ep(model, draws=200, chains=2, var_names=["mu"], **SEEDED)
    other = pmi.ep(model, draws=10, random_seed=2)
    assert list(same.idata.posterior) == ["mu"]
    np.testing.assert_array_equal(same.idata.posterior["mu"], result.idata.posterior["mu"])
    np.testing.assert_array_equal(other.summary().iloc[:, :3], result.summary().iloc[:, :3])
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


@pytest.mark.parametrize("name", ["centred_leroux_binomial", "moran"])
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_arvizs_loo_of_the_draws_is_near_the_exact_one(name):
    result = pmi.ep(BLOCKS[name](), **SEEDED)
    exact = terms_of(result.loo())
    assert np.abs(terms_of(az.loo(result.idata, pointwise=True)) - exact).mean() < 0.03
    with pytest.raises(TypeError, match="takes no 'mixture'"):
        result.loo(mixture=True)


def test_it_is_compared_with_a_fit(model, result):
    rows = Rows(1)
    table = pd.DataFrame({"y": model["cases"].get_value(), "E": rows.E})
    fit = pmi.fit("y ~ offset(log(E))", table, GRAPH, family="poisson", draws=10, **SEEDED)
    assert pmi.compare_loo({"fit": fit, "block": result}).index[0] == "block"
    assert az.compare({"fit": fit.loo(), "block": result.loo()}).index[0] == "block"


@pytest.mark.filterwarnings("ignore:Data in y contains missing", "ignore:invalid value .* in cast")
@pytest.mark.parametrize("layout", ["long", "wide", "missing"])
def test_rows_pair_up_with_a_fits_in_any_layout(layout):
    graph = pmi.ArealGraph.lattice(3, 3)
    y = np.random.default_rng(0).poisson(20.0, (9, 2)).astype(float)
    y[4, 1] = np.nan if layout == "missing" else y[4, 1]
    table = pd.DataFrame({"y": y.T.ravel(), "area": np.tile(graph.ids, 2)})
    fit = pmi.fit("y ~ 1", table, graph, family="poisson", area="area", draws=10, **SEEDED)
    with pm.Model(coords={"area": graph.ids, "year": [1, 2], "row": table["area"]}):
        phi = pmi.BYM2("phi", W=graph, sigma=pm.HalfNormal("sigma", 0.1), rho=0.5)
        mu = pt.exp(pm.Flat("a") + phi)
        if layout == "long":
            pm.Poisson("y", pt.tile(mu, 2), observed=table["y"], dims="row")
        else:
            pm.Poisson("y", mu[:, None], observed=y, dims=("area", "year"))
        result = pmi.ep(draws=10, **SEEDED)
    compared = pmi.compare_loo({"fit": fit, "block": result})
    # Rows that were paired wrongly would differ by as much as two rows do.
    assert compared["dse"].max() < compared["se"].min() / 3


def test_a_pickle_holds_the_results_and_no_model(result):
    stored = pickle.dumps(result)
    assert b"pytensor" not in stored
    again = pickle.loads(stored)
    pd.testing.assert_frame_equal(again.summary(), result.summary())
    xr.testing.assert_equal(
        groups_of(again.idata)["posterior"], groups_of(result.idata)["posterior"]
    )
    np.testing.assert_array_equal(terms_of(again.loo()), terms_of(result.loo()))


def test_draws_that_do_not_fit_in_memory_leave_the_summary(model, monkeypatch):
    result = pmi.ep(model, draws=5000, **SEEDED)
    monkeypatch.setattr("pymc_icar._memory.available_bytes", lambda: 10**6)
    with pytest.raises(MemoryError, match=r"20,000 draws.*var_names="):
        _ = result.idata
    assert len(result.summary()) == 4
    with pytest.warns(UserWarning, match="log_likelihood was left out"):
        assert len(terms_of(result.loo())) == 36
