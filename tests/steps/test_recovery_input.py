"""What follows the sampling of a block: its names, dims and seeds, and what it refuses."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from pymc.model.transform.optimization import freeze_dims_and_data

import pymc_icar as pmi
from pymc_icar._compat import groups_of, set_group
from tests.cases import GRAPHS, simulate, squares
from tests.distributions.helpers import sample
from tests.steps.reference import posterior_of

IDS = list("abcdefghi")
GRAPH = pmi.ArealGraph(GRAPHS["lattice"], IDS)
CASE = simulate(GRAPHS["lattice"])
X, Y = CASE.table[["a", "b"]].assign(one=1.0), CASE.y
every_function = pytest.mark.parametrize(
    "function", [pmi.recover_effects, pmi.compute_log_likelihood, pmi.sample_posterior_predictive]
)


def likelihood(name="y", **options):
    model = pm.modelcontext(None)
    tau = model["tau"] if model.name_for("tau") in model.named_vars else pm.Exponential("tau")
    return pmi.MarginalICAR(name, GRAPH, **{"X": X, "tau": tau, "observed": Y} | options)


def taus():
    return posterior_of(tau=[0.5, 1, 2])


def labels(idata, name):
    variable = idata.posterior[name]
    return {dim: variable[dim].to_numpy().tolist() for dim in variable.dims[2:]}


@pytest.mark.parametrize(
    ("coords", "options", "phi", "beta"),
    [
        ({}, {}, {"area": IDS}, {"coef": ["a", "b", "one"]}),
        ({"county": IDS, "term": list(X)}, {"dims": "county"}, {"county": IDS}, {"term": list(X)}),
        ({"coef": list("xyz")}, {"X": X.to_numpy()}, {"area": IDS}, {"coef": list("xyz")}),
        ({"coef": [1], "area": [2]}, {}, {"phi_area": IDS}, {"beta_coef": list(X)}),
        ({"area": IDS[::-1]}, {"area": IDS[::-1], "dims": "area"}, {"area": IDS[::-1]}, None),
        (
            {"county": IDS, "row": range(9)},
            {"area": ["a"] * 2 + IDS[2:], "dims": "row"},
            {"county": IDS},
            None,
        ),
    ],
)
def test_the_model_s_own_dims_are_used(coords, options, phi, beta):
    with pm.Model(coords=coords):
        likelihood(**options)
        idata = pmi.recover_effects(taus())
    assert labels(idata, "phi") == phi
    assert beta is None or labels(idata, "beta") == beta


def test_a_dimension_with_the_ids_in_another_order_gets_its_own_values():
    results = []
    for ids in IDS, IDS[3:] + IDS[:3]:
        with pm.Model(coords={"county": ids}):
            likelihood()
            results.append(pmi.sample_posterior_predictive(pmi.recover_effects(taus())))
    first, second = map(groups_of, results)
    xr.testing.assert_equal(first["posterior"], second["posterior"].sel(county=IDS))
    xr.testing.assert_equal(first["posterior_predictive"], second["posterior_predictive"])


@pytest.mark.parametrize("gaps", [[], [2, 6]])
def test_rows_in_any_order_are_mapped_on_their_own_areas(gaps):
    order, shapes = np.roll(range(9), 4), squares(3, 3).assign(name=IDS)
    y = np.where(np.isin(range(9), gaps), np.nan, Y)
    with pm.Model():
        likelihood(X=X.to_numpy()[order], area=np.array(IDS)[order], observed=y[order])
        idata = pmi.sample_posterior_predictive(pmi.recover_effects(sample(2, 2, step=pmi.SGS())))
    (observed,) = idata.observed_data.data_vars.values()
    (replicates,) = idata.posterior_predictive.data_vars.values()
    like = [replicates[0, 0].copy(data=observed.to_numpy())]
    for values in observed, *like, *([idata.posterior["y"][0, 0]] if gaps else []):
        ax = pmi.plot_map(values, shapes)
        np.testing.assert_allclose(
            ax.collections[0].get_array()[np.isfinite(y) if values.size == 9 else slice(None)],
            y[np.isfinite(y)],
        )
        plt.close(ax.figure)


def test_rows_on_the_map_s_dimension_in_another_order_warn_and_are_mapped_rightly():
    order, shapes = np.roll(range(9), 4), squares(3, 3).set_axis(IDS)
    rows = {"X": X.to_numpy()[order], "area": np.array(IDS)[order], "observed": Y[order]}
    with pm.Model(coords={"county": IDS}):
        with pytest.warns(pmi.ReliabilityWarning, match="'county' labels the rows 'a', 'b'.*'f'"):
            likelihood(dims="county", **rows)
        replicates = pmi.sample_posterior_predictive(taus()).posterior_predictive["y"]
    ax = pmi.plot_map(replicates[0, 0].copy(data=Y[order]), shapes)
    np.testing.assert_allclose(ax.collections[0].get_array(), Y)
    plt.close(ax.figure)


def test_draws_that_have_passed_may_gain_variables_but_not_change_their_model():
    with pm.Model() as model:
        likelihood()
        idata = pmi.recover_effects(taus())
        set_group(
            idata, "posterior", groups_of(idata)["posterior"].assign(own=lambda d: 2 * d["tau"])
        )
        assert "own" in pmi.compute_log_likelihood(idata).posterior
    with pytest.raises(ValueError, match="draws of 'tau', 'own', which are not variables"):
        pmi.recover_effects(idata, model=pm.do(model, {"tau": 50.0}))
    with pytest.raises(TypeError, match="pass model="):
        pmi.recover_effects(idata)


def test_names_never_replace_the_model_s_own():
    with pm.Model():
        pm.Normal("phi")
        likelihood()
        idata = pmi.recover_effects(posterior_of(tau=[1, 2], phi=[7, 8]))
        assert set(idata.posterior.data_vars) == {"tau", "phi", "y_phi", "beta", "sigma2"}
        np.testing.assert_array_equal(idata.posterior["phi"], [[7, 8]])
    with pm.Model():
        likelihood("u"), likelihood("v", X=X[["one"]], sigma2=1)
        pm.Normal("w", observed=[0.0, 1.0])
        idata = pmi.compute_log_likelihood(pmi.recover_effects(taus()), progressbar=False)
    assert set(idata.posterior.data_vars) == {
        "tau",
        "u_beta",
        "u_sigma2",
        "u_phi",
        "v_beta",
        "v_phi",
    }
    sizes = {name: terms.shape[2] for name, terms in idata.log_likelihood.data_vars.items()}
    assert sizes == {"u": 9, "v": 9, "w": 2}
    with pm.Model("inner") as model:
        likelihood(observed=np.r_[np.nan, Y[1:]])
    idata = pmi.recover_effects(posterior_of(**{"inner::tau": [1]}), model=model)
    added = {"tau", "phi", "beta", "sigma2", "y", "y_unobserved"}
    assert set(idata.posterior.data_vars) == {f"inner::{name}" for name in added}


def test_after_pymc_s_own_predictive_sampling_the_names_are_the_same():
    with pm.Model():
        likelihood()
        idata = sample(2, 2, step=pmi.SGS())
        pm.sample_posterior_predictive(idata, extend_inferencedata=True, progressbar=False)
        assert "phi" in pmi.recover_effects(idata).posterior


def test_var_names_leaves_out_the_rest_and_changes_no_value():
    with pm.Model():
        likelihood(observed=np.r_[np.nan, Y[1:]])
        whole = groups_of(pmi.recover_effects(taus()))["posterior"]
        for names in ["beta", "sigma2"], ["y_unobserved"]:
            part = groups_of(pmi.recover_effects(taus(), var_names=names))["posterior"]
            xr.testing.assert_equal(part, whole[list({"tau", "beta", "sigma2", *names})])
        again = pmi.recover_effects(pmi.recover_effects(taus()), var_names=["phi"], random_seed=2)
        assert not again.posterior["y_unobserved"].equals(whole["y_unobserved"])
        with pytest.raises(ValueError, match=r"var_names has 'u', but.*'sigma2', 'phi'"):
            pmi.recover_effects(taus(), var_names=["u"])


def test_a_seed_or_else_the_draws_decide_the_result_in_any_order_of_calls():
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    with pm.Model() as model:
        likelihood()
        seeded = [
            pmi.recover_effects(taus(), random_seed=seed).posterior["phi"] for seed in (1, 1, 2)
        ]
        plain = pmi.recover_effects(taus()).posterior["phi"]
        later = pmi.recover_effects(pmi.compute_log_likelihood(taus())).posterior["phi"]
    frozen = pmi.recover_effects(taus(), model=freeze_dims_and_data(model)).posterior["phi"]
    assert seeded[0].equals(seeded[1])
    assert not seeded[0].equals(seeded[2])
    assert plain.equals(later)
    assert plain.equals(frozen)
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


@pytest.mark.filterwarnings("ignore::pymc_icar.ReliabilityWarning")
def test_after_spm_and_on_selected_draws_in_place_of_pymc_s_single_term():
    with pm.Model():
        likelihood()
        idata = pmi.spm(draws=6, chains=2).idata
        set_group(idata, "posterior", groups_of(idata)["posterior"].isel(draw=slice(3, None)))
        pm.compute_log_likelihood(idata, progressbar=False)
        pmi.compute_log_likelihood(pmi.recover_effects(idata))
    for variable in idata.posterior["phi"], idata.log_likelihood["y"]:
        assert variable.shape == (2, 3, 9)
        assert variable["draw"].to_numpy().tolist() == [3, 4, 5]
        assert np.isfinite(variable).all()


@every_function
@pytest.mark.parametrize(
    ("draws", "message"),
    [
        ({"tau": [1]}, "no draws of the model's 'b', only of 'tau'"),
        ({"tau": [1], "b": [[1, 2]]}, r"draws of 'b' have the sizes.*shape is \(3,\)"),
        ({"tau": [[1, 2]], "b": [[1, 2, 3]]}, "draws of 'tau' have the sizes"),
        ({"tau": [1], "b": [[1, 2, 3]], "s": [1]}, "'s', which are not variables of the model"),
        ({"tau": [np.nan], "b": [[1, 2, 3]]}, "draws of 'tau' are missing"),
        ({"tau": [-1], "b": [[1, 2, 3]]}, "tau of 'y' is not positive at some draws of 'tau'"),
    ],
)
def test_draws_of_another_model_are_named(function, draws, message):
    with pm.Model(), pytest.raises(ValueError, match=message):  # noqa: PT012
        likelihood(beta=pm.Flat("b", shape=3), sigma2=1)
        function(posterior_of(**draws))


def test_draws_of_other_data_or_labels_are_refused_and_left_as_they_were():
    with pm.Model() as model:
        likelihood(X=pm.Data("X", X.to_numpy()), observed=pm.Data("response", Y))
        idata = sample(5, tune=5, step=pmi.SGS())
        for name, other, message in [
            ("X", 2 * X.to_numpy(), "'X' no longer holds.*NaN in observed"),
            ("X", X.to_numpy()[:4], "'X'.*no longer has 9 rows"),
            ("response", np.r_[np.nan, Y[1:]], "'response' no longer|values of 'y' are not those"),
        ]:
            before = model[name].get_value()
            pm.set_data({name: other})
            with pytest.raises(ValueError, match=message):
                pmi.recover_effects(idata)
            pm.set_data({name: before})
    with pm.Model(), pytest.raises(ValueError, match="values of 'y' are not those"):  # noqa: PT012
        likelihood(observed=Y[::-1])
        pmi.recover_effects(idata)
    assert set(idata.posterior.data_vars) == {"tau"}
    with pm.Model():
        likelihood()
        pmi.recover_effects(idata)
    with pm.Model(), pytest.raises(ValueError, match="'coef' of 'beta' has 'one', 'a', 'b'"):  # noqa: PT012
        likelihood(X=X[["one", "a", "b"]])
        pmi.recover_effects(idata)


@every_function
def test_a_model_without_such_a_likelihood_is_described(function):
    with pm.Model():
        pm.Poisson("cases", pm.math.exp(pmi.ProperCAR("effect", GRAPH, rho=0.1)), observed=range(9))
        with pytest.raises(ValueError, match="'cases' is a Poisson, 'effect' has no observed="):
            function(taus())


def test_other_objects_than_draws_and_work_too_large(monkeypatch):
    with pm.Model():
        likelihood()
        for wrong in CASE.fit(draws=1), groups_of(taus())["posterior"]:
            with pytest.raises(TypeError, match=r"what pm\.sample returns.*\.idata"):
                pmi.recover_effects(wrong)
        with pytest.raises(ValueError, match="no posterior group"):
            pmi.recover_effects(taus().sel(chain=0))
        with pytest.raises(ValueError, match="tau reaches 1e-90"):
            pmi.recover_effects(posterior_of(tau=[1e-90]))
        monkeypatch.setattr("pymc_icar._memory.available_bytes", lambda: 10**6)
        with pytest.raises(MemoryError, match="fewer draws"):
            pmi.recover_effects(posterior_of(tau=np.ones(300_000)))
