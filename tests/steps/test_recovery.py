"""recover_effects, compute_log_likelihood and sample_posterior_predictive: their numbers."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pymc_icar as pmi
from pymc_icar._compat import DATA_TREES, groups_of, make_idata, set_group
from pymc_icar._idata import dataset
from tests import dense, dense_car
from tests.cases import GRAPHS, LAYOUTS, Case, any_weights, random_rows, simulate, simulate_car
from tests.checks import assert_draws_have_quantiles, assert_moment, parameter_draws
from tests.distributions.helpers import (
    assert_normal_moments,
    default_backend,
    disconnected_on_purpose,
    sample,
)
from tests.marks import one_stack
from tests.steps.reference import posterior_of

pytestmark = [
    disconnected_on_purpose,
    pytest.mark.filterwarnings("ignore:Estimated shape parameter of Pareto"),
    pytest.mark.filterwarnings("ignore:The inplace keyword in DataFrame"),  # within ArviZ 0.23
]
BETA = np.array([1.0, 2, -1])
MEANS = {
    "design": lambda X, beta: {"X": X, "beta": beta},
    "data": lambda X, beta: {"X": pm.Data("X", X), "beta": beta},
    "mu": lambda X, beta: {"mu": X @ beta},
    "collinear": lambda X, beta: {"X": np.c_[X, X] / 2, "beta": pm.math.concatenate([beta, beta])},
    "random": lambda X, beta: {"X": X * beta, "beta": np.ones(3)},
}


class Problem:
    """Any rows, with an offset."""

    def __init__(self, W, layout):
        self.W, rng = W, np.random.default_rng(0)
        self.area, self.weights = random_rows(len(W), layout)
        self.X = np.c_[np.ones(len(self.area)), rng.normal(size=(len(self.area), 2))]
        self.offset, self.y = 4 * rng.normal(size=(2, len(self.area)))
        self.rows = {"area": self.area, "weights": self.weights}

    def model(self, mean, **options):
        with pm.Model() as model:
            pmi.MarginalICAR(
                "y",
                self.W,
                **MEANS[mean](self.X, pm.Normal("beta", shape=3)),
                sigma2=pm.HalfNormal("sigma") ** 2,
                tau=pm.Exponential("tau"),
                offset=self.offset,
                **{"observed": self.y} | self.rows | options,
            )
        return model

    def covariance(self, sigma, tau):
        return dense.row_covariance(self.W, sigma**2, tau, **self.rows)

    def effect(self, beta, sigma, tau):
        """Its mean and covariance, from its joint normal with the data."""
        prior = sigma**2 / tau * dense.pseudo_inverse(self.W)
        slopes = np.linalg.solve(self.covariance(sigma, tau), prior[self.area]).T
        return slopes @ (self.y - self.offset - self.X @ beta), prior - slopes @ prior[self.area]


def of(idata, group, name):
    return idata[group][name][0].to_numpy()


def assert_effects(problem, model):
    """Two values of the parameters in turn, so that a draw given the wrong ones would show."""
    values = {"beta": [BETA, 3 - BETA], "sigma": [0.5, 2], "tau": [0.3, 4]}
    idata = posterior_of(**{name: pair * 3000 for name, pair in values.items()})
    phi = of(pmi.recover_effects(idata, model=model, random_seed=1), "posterior", "phi")
    for k, parameters in enumerate(zip(*values.values(), strict=True)):
        mean, covariance = problem.effect(*parameters)
        assert_normal_moments(phi[k::2], mean, covariance)


@pytest.mark.parametrize("mean", ["design", "mu"])
@pytest.mark.parametrize("layout", [one_stack("plain"), "everything"])
def test_effects_have_their_conditional_distribution(engine, mean, layout):
    problem = Problem(GRAPHS["disconnected"], layout)
    assert_effects(problem, problem.model(mean, engine=engine))


@pytest.mark.parametrize("mean", ["data", "collinear", "random"])
def test_effects_under_other_means(mean):
    problem = Problem(GRAPHS["lattice"], "plain")
    assert_effects(problem, problem.model(mean))


def assert_terms(problem, model):
    rng = np.random.default_rng(1)
    beta, sigma, tau = rng.normal(size=(4, 3)), rng.lognormal(size=4), [0.01, 0.5, 0.52, 70]
    idata = pmi.compute_log_likelihood(posterior_of(beta=beta, sigma=sigma, tau=tau), model=model)
    for k, terms in enumerate(of(idata, "log_likelihood", "y")):
        mean, covariance = (
            problem.offset + problem.X @ beta[k],
            problem.covariance(sigma[k], tau[k]),
        )
        expected = stats.norm(*dense.left_out(problem.y, mean, covariance)).logpdf(problem.y)
        np.testing.assert_allclose(terms, expected, rtol=1e-6, atol=1e-6)


@settings(max_examples=10)
@given(any_weights, st.sampled_from(LAYOUTS), st.sampled_from(list(MEANS)))
def test_terms_on_any_graph_rows_and_mean(W, layout, mean):
    problem = Problem(W, layout)
    assert_terms(problem, problem.model(mean))


@pytest.mark.parametrize("mean", ["design", "mu"])
def test_terms_on_each_engine(engine, mean):
    problem = Problem(GRAPHS["disconnected"], "everything")
    assert_terms(problem, problem.model(mean, engine=engine))


def test_replicates_go_with_the_recovered_effect_or_with_the_other_rows():
    problem = Problem(GRAPHS["lattice"], "everything")
    idata = posterior_of(beta=[BETA] * 4000, sigma=[2] * 4000, tau=[0.3] * 4000)
    mean = problem.offset + problem.X @ BETA
    with problem.model("design"):
        pmi.sample_posterior_predictive(idata, leave_out=True)
        centre, sd = dense.left_out(problem.y, mean, problem.covariance(2, 0.3))
        assert_normal_moments(of(idata, "posterior_predictive", "y"), centre, np.diag(sd**2))
        # One seed for both, as users give.
        pmi.sample_posterior_predictive(pmi.recover_effects(idata, random_seed=1), random_seed=1)
    phi = of(idata, "posterior", "phi")[:, problem.area]
    noise = of(idata, "posterior_predictive", "y") - mean - phi
    assert_normal_moments(noise, 0, np.diag(4 / problem.weights))
    assert (
        abs(np.corrcoef(noise, phi, rowvar=False)[: len(mean), len(mean) :]).max() < 4.5 / 4000**0.5
    )


def block(case, form="integrated", **options):
    """The model of case.fit(), whose response may have gaps."""
    X, y = case.assign(y=0.0).X, case.table["y"]
    layout = {name: case.table[name] for name in case.rows} | {"W": case.graph} | options
    with pm.Model() as model:
        tau = pmi.ReferencePrior("tau", X=X, missing=y.isna(), **layout)
        beta = pm.Flat("beta", shape=3) if form == "full" else None
        sigma2 = None if form == "integrated" else pmi.LogFlat("sigma2")
        pmi.MarginalICAR("y", X=X, beta=beta, sigma2=sigma2, tau=tau, observed=y, **layout)
    return model


def with_gaps(case):
    return case.assign(y=case.table["y"].mask(case.table.index.isin([1, 8, 20])))


def assert_intervals(draws, table):
    """By chain, draw and area or row, against a fit's quadrature."""
    for column, (_, row) in zip(np.moveaxis(draws, -1, 0), table.iterrows(), strict=True):
        assert_moment(column, "mean", row["mean"])
        assert_moment(1.0 * (column < row["lower"]), "mean", 0.025)
        assert_moment(1.0 * (column > row["upper"]), "mean", 0.025)


def test_from_exact_draws_of_tau_the_rest_is_the_dense_posterior_and_the_fit():
    case = simulate(GRAPHS["irregular"], layout="everything")
    fit, exact = case.fit(chains=1, draws=20_000), case.dense()
    idata = posterior_of(tau=of(fit.idata, "posterior", "tau"))
    pmi.recover_effects(idata, model=block(case), random_seed=1)
    assert_draws_have_quantiles(parameter_draws(idata), exact.quantiles())
    np.testing.assert_allclose(fit.effects(), exact.effects(), atol=2e-3)
    assert_intervals(idata.posterior["phi"].to_numpy()[..., ::3], fit.effects()[::3])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "nuts"),
    [*((form, False) for form in ("integrated", "flat", "full")), ("flat", True)],
)
def test_sampled_with_missing_responses_a_block_equals_the_fit(form, nuts):
    case = with_gaps(simulate(GRAPHS["irregular"], layout="everything"))
    fit = case.fit()
    with block(case, form), default_backend():
        idata = pmi.recover_effects(sample(2000, **{} if nuts else {"step": pmi.SGS()}))
    expected = fit.summary()[["lower", "estimate", "upper"]].to_numpy()
    assert_draws_have_quantiles(parameter_draws(idata), expected)
    gaps, whole = case.table["y"].isna(), idata.posterior["y"].to_numpy()
    assert idata.posterior["y_unobserved_dim_0"].to_numpy().tolist() == [1, 8, 20]
    assert_intervals(idata.posterior["y_unobserved"].to_numpy(), fit.predict()[gaps])
    np.testing.assert_array_equal(whole[..., gaps], idata.posterior["y_unobserved"])
    np.testing.assert_array_equal(whole[1, 5, ~gaps], case.table["y"].dropna())


@pytest.mark.parametrize("layout", ["plain", "everything"])
def test_at_the_draws_of_a_fit_a_block_has_its_terms_and_compares_with_it(layout):
    case = with_gaps(simulate(GRAPHS["irregular"], layout=layout))
    fit = case.fit(chains=2, draws=200)
    theirs, idata = fit.loo(), make_idata({"posterior": groups_of(fit.idata)["posterior"]})
    pmi.compute_log_likelihood(idata, model=block(case))
    np.testing.assert_allclose(idata.log_likelihood["y_observed"], fit.idata.log_likelihood["y"])
    for pair in (az.loo(idata, pointwise=True), theirs), (idata, fit.idata):
        table = az.compare(dict(zip(("block", "fit"), pair, strict=True)), method="pseudo-BMA")
        np.testing.assert_allclose(table[["elpd_diff", "dse"]], 0, atol=1e-5)


def test_a_comparison_never_pairs_other_rows():
    case = simulate(GRAPHS["irregular"])
    ids = np.random.default_rng(0).permutation(30) + 100
    case = Case(case.formula, case.table.set_axis(ids), pmi.ArealGraph(case.graph, ids))
    fit = case.fit(chains=2, draws=200)
    theirs, idata = fit.loo(), make_idata({"posterior": groups_of(fit.idata)["posterior"]})
    pmi.compute_log_likelihood(idata, model=block(case))
    with pytest.raises(ValueError, match=r"do not pair up.*pmi\.compare_loo"):
        az.compare({"block": az.loo(idata, pointwise=True), "fit": theirs})
    table = az.compare({"block": idata, "fit": fit.idata}, method="pseudo-BMA")
    np.testing.assert_allclose(table["dse"], 0, atol=1e-5)


@pytest.mark.parametrize("layout", ["missing", "everything"])
def test_compare_loo_pairs_rows_in_any_order(layout):
    case = simulate(GRAPHS["irregular"], layout=layout)
    fit = case.fit(chains=2, draws=200)
    shuffled = Case(case.formula, case.table.sample(frac=1, random_state=0), case.graph)
    idata = make_idata({"posterior": groups_of(fit.idata)["posterior"]})
    pmi.compute_log_likelihood(idata, model=block(shuffled))
    models = {"draws": idata, "result": az.loo(idata, pointwise=True), "fit": fit}
    np.testing.assert_allclose(pmi.compare_loo(models, method="pseudo-BMA")["dse"], 0, atol=1e-5)
    other = case.assign(y=case.table["y"][::-1].to_numpy()).fit(chains=2, draws=200)
    logs = case.assign(y=np.exp(case.table["y"] / 9)).fit(chains=2, draws=200)
    for each in other, logs:
        with pytest.raises(ValueError, match="do not pair up: the responses differ in the areas"):
            pmi.compare_loo({"block": idata, "other": each})
    with pytest.raises(TypeError, match=r"dict by name.*not a list"):
        pmi.compare_loo([idata, fit])
    with pytest.raises(ValueError, match="areas of the rows of 'bare' are not known"):
        pmi.compare_loo({"bare": posterior_of(tau=[1]), "fit": fit})


@pytest.mark.parametrize("dim", ["county", "y_dim_0"])
def test_draws_from_a_file_or_from_pymc_alone_are_paired_by_their_labels(dim, tmp_path):
    case = simulate(GRAPHS["irregular"])
    ids = np.random.default_rng(0).permutation(30) + 100
    case = Case(case.formula, case.table.set_axis(ids), pmi.ArealGraph(case.graph, ids))
    fit = case.fit(chains=2, draws=200)
    theirs, groups = fit.loo(), groups_of(fit.idata)
    labels = {dim: ids} if dim == "county" else {dim: range(30), "y_area": (dim, ids)}
    for name in "log_likelihood", "observed_data":
        groups[name] = groups[name].rename(area=dim).assign_coords(labels)
    make_idata(groups).to_netcdf(tmp_path / "draws.nc")
    idata = az.from_netcdf(tmp_path / "draws.nc")
    for each in idata, az.loo(idata, pointwise=True):
        with pytest.raises(ValueError, match=r"do not pair up.*pmi\.compare_loo"):
            az.compare({"block": each, "fit": theirs})
    table = pmi.compare_loo({"block": idata, "fit": fit}, method="pseudo-BMA")
    np.testing.assert_allclose(table["dse"], 0, atol=1e-5)
    numbered = simulate(GRAPHS["irregular"]).fit(chains=2, draws=200)
    with pytest.raises(ValueError, match=r"one has the areas '100', .* and the other '0', "):
        pmi.compare_loo({"block": idata, "fit": numbered})


@pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")  # within ArviZ
def test_loo_pit_is_the_probability_below_each_row_given_the_others():
    problem = Problem(GRAPHS["lattice"], "plain")
    with problem.model("design") as model:
        idata = posterior_of(
            beta=BETA + np.random.default_rng(0).normal(0, 1e-3, (4000, 3)),
            sigma=[4] * 4000,
            tau=[0.1] * 4000,
        )
        set_group(idata, "observed_data", dataset({"y": problem.y}, {}, model.coords, leading=()))
        pmi.sample_posterior_predictive(pmi.compute_log_likelihood(idata), leave_out=True)
    set_group(idata, "posterior", groups_of(idata)["posterior"][["beta"]])
    found = az.loo_pit(idata)["y"] if DATA_TREES else az.loo_pit(idata, y="y")
    moments = dense.left_out(
        problem.y, problem.offset + problem.X @ BETA, problem.covariance(4, 0.1)
    )
    np.testing.assert_allclose(found, stats.norm(*moments).cdf(problem.y), atol=4 * 0.5 / 4000**0.5)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("missing", [0, 3])
def test_proper_car(missing):
    W, count = GRAPHS["weighted"], 3000
    case = simulate_car(W, missing=missing, weighted=True)
    X, y, weights = (
        case.assign(y=0.0).X,
        case.table["y"].to_numpy(),
        case.table["weights"].to_numpy(),
    )
    seen, rho = ~np.isnan(y), 0.8 * case.graph.rho_range[1]
    with pm.Model():
        mu = X @ pm.Flat("beta", shape=3)
        pmi.ProperCAR("y", W, mu, 2.0, pm.Uniform("rho"), weights=weights, observed=y)
        idata = posterior_of(
            beta=[BETA] * count,
            rho=[rho] * count,
            **{"y_unobserved": [range(missing)] * count} if missing else {},
        )
        pmi.sample_posterior_predictive(pmi.compute_log_likelihood(pmi.recover_effects(idata)))
    filled, name = y.copy(), "y_observed" if missing else "y"
    filled[~seen] = range(missing)
    mean, sd = dense.left_out(filled, X @ BETA, dense_car.covariance(W, 2, rho, weights))
    np.testing.assert_allclose(of(idata, "posterior", "phi")[0], mean - X @ BETA)
    np.testing.assert_allclose(
        of(idata, "log_likelihood", name)[0], stats.norm(mean, sd).logpdf(filled)[seen]
    )
    assert_normal_moments(
        of(idata, "posterior_predictive", name), mean[seen], np.diag(sd[seen] ** 2)
    )


@pytest.mark.parametrize("spatial", ["icar", "car"])
def test_the_model_of_a_fit_gives_its_terms(spatial):
    fit = simulate_car(GRAPHS["irregular"], weighted=True).fit(spatial=spatial, chains=1, draws=100)
    fit.loo()
    theirs = fit.idata.log_likelihood["y"].copy()
    pmi.compute_log_likelihood(fit.idata, model=fit.model)
    xr.testing.assert_allclose(fit.idata.log_likelihood["y"], theirs)


def test_each_map_of_a_batch_has_its_own_effect_terms_and_coefficients():
    problem = Problem(GRAPHS["lattice"], "plain")
    maps, taus = np.array([problem.y, 5 - problem.y[::-1]]), [0.3, 4]
    with pm.Model(coords={"year": [2020, 2021], "county": list("abcdefghi")}):
        tau = pm.Exponential("tau", dims="year")
        pmi.MarginalICAR(
            "y", problem.W, X=problem.X, sigma2=4, tau=tau, observed=maps, dims=("year", "county")
        )
        idata = pmi.compute_log_likelihood(pmi.recover_effects(posterior_of(tau=[taus] * 3000)))
    assert idata.posterior["beta"].dims[2:] == ("year", "coef")
    assert (
        idata.posterior["phi"].dims[2:] == idata.log_likelihood["y"].dims[2:] == ("year", "county")
    )
    beta, phi = of(idata, "posterior", "beta"), of(idata, "posterior", "phi")
    for k, (y, tau) in enumerate(zip(maps, taus, strict=True)):
        X, covariance = problem.X, problem.covariance(2, tau)
        spread = np.linalg.inv(X.T @ np.linalg.solve(covariance, X))
        assert_normal_moments(beta[:, k], spread @ X.T @ np.linalg.solve(covariance, y), spread)
        problem.y, problem.offset = y, 0
        means = np.array([problem.effect(each, 2, tau)[0] for each in np.r_[np.eye(3), [[0] * 3]]])
        centred = phi[:, k] - means[-1] - beta[:, k] @ (means[:-1] - means[-1])
        assert_normal_moments(centred, 0, problem.effect(BETA, 2, tau)[1])
        expected = stats.norm(*dense.left_out(y, X @ beta[7, k], covariance)).logpdf(y)
        np.testing.assert_allclose(of(idata, "log_likelihood", "y")[7, k], expected)
