import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.utils import ParameterValueError
from pymc.model.transform.optimization import freeze_dims_and_data
from pytensor.graph.basic import Constant
from scipy import stats

import pymc_icar as pmi
from tests import dense
from tests.cases import GRAPHS, any_weights, simulate
from tests.distributions.helpers import (
    assert_normal_moments,
    central_differences,
    disconnected_on_purpose,
    regression,
)

pytestmark = disconnected_on_purpose
every_graph = pytest.mark.parametrize("W", GRAPHS.values(), ids=GRAPHS)
LATTICE, PIECES = GRAPHS["lattice"], GRAPHS["disconnected"]
BETA = np.array([0.5, 1.5, -2.0])
SMALL = simulate(LATTICE)


def dense_logp(W, y, mean, sigma2=1.3, tau=0.4):
    return stats.multivariate_normal(mean, dense.covariance(W, sigma2, tau)).logpdf(y)


def constant_sizes(model):
    function = model.compile_fn([model.logp(), model.dlogp()]).f
    variables = function.maker.fgraph.variables
    return [np.size(each.data) for each in variables if isinstance(each, Constant)]


@every_graph
@pytest.mark.parametrize("form", ["X and beta", "mu", "scalar mu", "no mean"])
def test_logp_is_the_dense_normal(W, form):
    case = simulate(W)
    options, mean = {
        "X and beta": ({"X": case.X, "beta": BETA}, case.X @ BETA),
        "mu": ({"mu": case.X @ BETA}, case.X @ BETA),
        "scalar mu": ({"mu": 2}, np.full(len(W), 2.0)),
        "no mean": ({}, np.zeros(len(W))),
    }[form]
    y, value = pmi.MarginalICAR.dist(W, sigma2=1.3, tau=0.4, **options), pt.dvector()
    logps = pm.logp(y, case.y).eval(), pm.logp(y, value).eval({value: case.y})
    np.testing.assert_allclose(logps, dense_logp(W, case.y, mean), rtol=1e-11)


@settings(max_examples=10)
@given(any_weights, st.floats(-8, 8), st.floats(-8, 8))
def test_logp_on_any_graph(W, log_sigma2, psi):
    case, variances = simulate(W), {"sigma2": np.exp(log_sigma2), "tau": np.exp(psi)}
    logp = pm.logp(pmi.MarginalICAR.dist(W, X=case.X, beta=BETA, **variances), case.y).eval()
    np.testing.assert_allclose(logp, dense_logp(W, case.y, case.X @ BETA, **variances), rtol=1e-8)


def test_gradient_of_the_model():
    case = simulate(PIECES)

    def expected(x):
        likelihood = dense_logp(PIECES, case.y, case.X @ x[:3], *np.exp(x[3:]))
        return likelihood + dense.log_approximate_prior(None, None, x[4])

    point = {"beta": BETA, "sigma2_log__": 0.3, "tau_log__": -0.7}
    gradient = regression(case, "approximate").compile_dlogp()(point)
    np.testing.assert_allclose(
        gradient, central_differences(expected, np.r_[BETA, 0.3, -0.7]), rtol=1e-6
    )


@pytest.mark.parametrize("in_data", [("X",), ("y",), ("X", "y")])
def test_follows_set_data(in_data):
    old, new = simulate(PIECES), simulate(PIECES, seed=1)
    with pm.Model() as model:
        X, y = (pm.Data(k, getattr(old, k)) if k in in_data else getattr(new, k) for k in "Xy")
        beta = pm.Flat("beta", shape=3)
        pmi.MarginalICAR("seen", W=PIECES, X=X, beta=beta, sigma2=1.3, tau=0.4, observed=y)
        logp = model.compile_logp()
        pm.set_data({name: getattr(new, name) for name in in_data})
    np.testing.assert_allclose(logp({"beta": BETA}), dense_logp(PIECES, new.y, new.X @ BETA))


@pytest.mark.slow
@pytest.mark.parametrize("source", ["array", "pandas", "frozen data"])
def test_the_rotation_stays_out_of_the_compiled_function(source):
    case = simulate(pmi.ArealGraph.lattice(10, 12))
    with pm.Model(coords={"area": range(120), "coef": list("abc")}) as model:
        X, y = {
            "array": (case.X, case.y),
            "pandas": (pd.DataFrame(case.X), pd.Series(case.y)),
            "frozen data": (pm.Data("X", case.X), pm.Data("response", case.y)),
        }[source]
        priors = {"sigma2": pmi.LogFlat("sigma2"), "tau": pmi.ApproxReferencePrior("tau")}
        beta = pm.Flat("beta", dims="coef")
        pmi.MarginalICAR("y", W=case.graph, X=X, beta=beta, observed=y, dims="area", **priors)
    if source == "frozen data":
        assert max(constant_sizes(model)) == 120 * 119
        model = freeze_dims_and_data(model)
    assert max(constant_sizes(model)) == 120 * 3


@every_graph
@pytest.mark.parametrize("form", ["X and beta", "mu"])
def test_draws_are_in_the_maps_order(W, form):
    X = simulate(W).X
    mean = {"mu": X @ BETA} if form == "mu" else {"X": X, "beta": BETA}
    y = pmi.MarginalICAR.dist(W, sigma2=1.3, tau=0.1, size=20_000, **mean)
    assert_normal_moments(pm.draw(y, random_seed=1), X @ BETA, dense.covariance(W, 1.3, 0.1))


def test_prior_and_posterior_predictive_with_dims():
    with pm.Model(coords={"area": list("ABCDEFGHI")}):
        beta, scale = pm.Normal("beta", shape=3), pm.LogNormal("scale")
        # One variable as two parameters.
        variances = {"sigma2": scale, "tau": scale}
        pmi.MarginalICAR(
            "y", LATTICE, X=SMALL.X, beta=beta, observed=SMALL.y, dims="area", **variances
        )
        idata = pm.sample_prior_predictive(1000, random_seed=1)
        given = idata.prior["beta"].to_dataset().assign(scale=0 * idata.prior["scale"] + 2)
        again = pm.sample_posterior_predictive(given, random_seed=2, progressbar=False)
    assert list(idata.prior_predictive["area"]) == list("ABCDEFGHI")
    mean = given["beta"].to_numpy()[0] @ SMALL.X.T
    residuals = again.posterior_predictive["y"].to_numpy()[0] - mean
    assert_normal_moments(residuals, 0, dense.covariance(LATTICE, 2, 2))

    scales, residuals = idata.prior["scale"].to_numpy()[0], idata.prior_predictive["y"][0] - mean
    roots = np.linalg.cholesky([dense.covariance(LATTICE, each, each) for each in scales])
    white = np.linalg.solve(roots, residuals.to_numpy()[..., None])[..., 0]
    assert_normal_moments(white, 0, np.eye(9))


@pytest.mark.parametrize("form", ["X and beta", "mu"])
def test_a_batch_of_maps(form):
    betas, sigma2, tau = np.array([BETA, -BETA]), np.array([1.0, 2.0]), np.array([0.3, 5.0])
    means, values = betas @ SMALL.X.T, np.array([SMALL.y, SMALL.y[::-1]])
    mean = {"mu": means} if form == "mu" else {"X": SMALL.X, "beta": betas}
    y = pmi.MarginalICAR.dist(LATTICE, sigma2=sigma2, tau=tau, **mean)
    expected = [dense_logp(LATTICE, values[k], means[k], sigma2[k], tau[k]) for k in range(2)]
    np.testing.assert_allclose(pm.logp(y, values).eval(), expected)
    draws = pm.draw(change_dist_size(y, (20_000,), expand=True), random_seed=1)
    for k in range(2):
        assert_normal_moments(draws[:, k], means[k], dense.covariance(LATTICE, sigma2[k], tau[k]))


def test_unobserved_it_starts_at_its_mean():
    with pm.Model() as model:
        pmi.MarginalICAR("y", W=LATTICE, X=SMALL.X, beta=BETA, sigma2=1, tau=1, shape=(2, 9))
    np.testing.assert_allclose(model.initial_point()["y"], [SMALL.X @ BETA] * 2)


def test_disconnected_graph_warns():
    with pytest.warns(pmi.DisconnectedGraphWarning, match="4 components"):
        pmi.MarginalICAR.dist(PIECES, sigma2=1, tau=1)


def spoiled(values, value):
    return np.where(np.arange(9) == 4, value, values.T).T


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"X": None}, "X and beta together"),
        ({"mu": 0}, "mu alone"),
        ({"X": SMALL.X[:8]}, "X has 8 rows but W has 9 areas"),
        ({"X": SMALL.X[:, 0]}, "column of ones"),
        ({"X": spoiled(SMALL.X, np.inf)}, "Column 0 of X is missing or not finite in the rows 4"),
        ({"beta": BETA[:2]}, "Give beta shape=3"),
        ({"beta": 1.0}, "Give beta shape=3"),
        ({"X": None, "beta": None, "mu": np.ones(8)}, "mu has 8 rows"),
        ({"X": None, "beta": None, "mu": np.ones((9, 1))}, "mu has shape \\(9, 1\\)"),
        ({"X": None, "beta": None, "mu": spoiled(SMALL.y, np.nan)}, "mu is missing"),
        ({"sigma2": -1}, "sigma2 must be positive"),
        ({"tau": np.inf}, "tau must be positive and finite"),
        ({"sigma2": np.ones(9)}, "sigma2 is one number a map"),
        ({"sigma2": np.ones(9), "dims": "area"}, "sigma2 is one number a map"),
        ({"observed": SMALL.y[:8]}, "response has 8 rows"),
        ({"observed": SMALL.y[:8], "dims": "area"}, "response has 8 rows"),
        ({"observed": SMALL.y[:, None]}, "response has shape \\(9, 1\\)"),
        ({"observed": spoiled(SMALL.y, np.inf)}, "not finite in the rows 4"),
        ({"observed": np.full(9, np.nan)}, "missing in every row"),
        ({"observed": [SMALL.y, spoiled(SMALL.y, np.nan)]}, "rows 4 are missing in some maps"),
        ({"observed": spoiled(SMALL.y, np.nan), "shape": 8}, "has 8 rows"),
        ({"W": np.triu(LATTICE)}, "not symmetric"),
    ],
)
def test_bad_input(options, message):
    good = {"W": LATTICE, "X": SMALL.X, "beta": BETA, "sigma2": 1, "tau": 1, "observed": SMALL.y}
    with pm.Model(coords={"area": range(9)}), pytest.raises(ValueError, match=message):
        pmi.MarginalICAR("y", **good | options)


def test_collinear_columns_are_named_under_a_flat_prior_and_allowed_under_a_proper_one():
    X = pd.DataFrame(SMALL.X, columns=["one", "a", "b"]).assign(twice=lambda t: 2 * t["a"])
    with pytest.raises(ValueError, match="columns 'a', 'twice' are collinear"):
        pmi.MarginalICAR.dist(LATTICE, X=X, beta=pm.Flat.dist(shape=4), sigma2=1, tau=1)
    y = pmi.MarginalICAR.dist(LATTICE, X=X, beta=pm.Normal.dist(shape=4), sigma2=1, tau=1)
    assert y.type.shape == (9,)


def test_symbolic_variances_are_checked_when_evaluated():
    tau = pt.dscalar()
    logp = pm.logp(pmi.MarginalICAR.dist(LATTICE, sigma2=1, tau=tau), SMALL.y)
    with pytest.raises(ParameterValueError, match="tau > 0"):
        logp.eval({tau: -100.0})


def test_labelled_values_in_another_order_than_the_graph_are_refused():
    graph = pmi.ArealGraph(LATTICE, list("abcdefghi"))
    table, variances = SMALL.table.set_axis(graph.ids)[::-1], {"sigma2": 1, "tau": 1}
    with pm.Model(coords={"area": table.index}):
        with pytest.raises(ValueError, match="observed has the areas in another order"):
            pmi.MarginalICAR("y", graph, **variances, observed=table["y"])
        with pytest.raises(ValueError, match="X has the areas in another order"):
            pmi.MarginalICAR("y", graph, X=table[["a"]], beta=[1], **variances)
        with pytest.raises(ValueError, match="X has the areas in another order"):
            pmi.ReferencePrior("tau", graph, table[["a"]])
        with pytest.raises(ValueError, match="dimension 'area' has the areas in another order"):
            pmi.SumZeroICAR("phi", graph, dims="area")
        y = pmi.MarginalICAR("y", graph, **variances, area=table.index, observed=table["y"])
    np.testing.assert_allclose(
        pm.logp(y, table["y"].to_numpy()).eval(), dense_logp(LATTICE, SMALL.y, 0 * SMALL.y, 1, 1)
    )
