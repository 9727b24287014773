import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot as plt
from scipy import stats
from scipy.linalg import null_space
from scipy.optimize import minimize

import pymc_icar as pmi
from tests import cases, dense, dense_car
from tests.cases import GRAPHS, columbus, simulate, weights_of
from tests.checks import (
    assert_draws_have_quantiles,
    assert_quantiles,
    parameter_draws,
    quantile_table,
)
from tests.marks import one_stack

pytestmark = pytest.mark.filterwarnings("ignore::pymc_icar.DisconnectedGraphWarning")

PRESETS = {
    "carbayes": ((0.001, 0.001), (0.001, 0.001)),
    "best": ((0.001, 0.001), (0.1, 0.1)),
    "inla": ((1, 5e-5), (1, 5e-5)),
}
FIRM = ((3, 2), (2, 4))


def known(case, hyperparameters, **options):
    options |= {name: case.table[name].to_numpy() for name in case.rows}
    return dense.GammaPosterior(case.graph.adjacency, case.X, case.y, *hyperparameters, **options)


@pytest.mark.parametrize("prior", PRESETS)
@pytest.mark.parametrize("layout", ["plain", one_stack("missing")])
def test_each_preset_matches_dense_quadrature(prior, layout):
    case = simulate(GRAPHS["irregular"], layout=layout)
    expected = known(case, PRESETS[prior]).quantiles()
    for engine in ("spectral", "sparse"):
        assert_quantiles(quantile_table(case.fit(prior=prior, engine=engine)), expected, 1e-5)


@pytest.mark.slow
@pytest.mark.without_pymc
@settings(max_examples=6)
@given(cases.any_weights, st.sampled_from(cases.LAYOUTS), st.tuples(*[st.floats(0.01, 20)] * 4))
def test_any_hyperparameters(W, layout, numbers):
    case, prior = simulate(W, layout=layout), (numbers[:2], numbers[2:])
    actual = quantile_table(case.fit(prior=pmi.GammaPrior(*prior)))
    assert_quantiles(actual, known(case, prior).quantiles(), 1e-5)


def test_sigma2_and_the_effects_without_assuming_conjugacy():
    case = simulate(GRAPHS["weighted"], layout="everything")
    result, posterior = case.fit(prior=pmi.GammaPrior(*FIRM)), known(case, FIRM)
    mass = posterior.joint.sum(axis=0) / posterior.joint.sum()
    ends = np.log(quantile_table(result)[-2])
    below = np.interp(ends, posterior.log_sigma2, np.cumsum(mass) - mass / 2)
    np.testing.assert_allclose(below, dense.PROBABILITIES, atol=2e-4)
    np.testing.assert_allclose(result.effects(), posterior.effects(), atol=1e-5)


def test_both_modes_of_inla_are_found(engine):
    case = columbus()
    posterior, result = known(case, PRESETS["inla"]), case.fit(prior="inla", engine=engine)
    weak, strong = (posterior.weights[side * posterior.psi > 8].sum() for side in (1, -1))
    assert min(weak, strong) > 0.03
    assert_quantiles(np.log(quantile_table(result)[-2:]), np.log(posterior.quantiles()[-2:]), 1e-5)
    share = (result.idata.posterior["tau"] > np.exp(8)).mean()
    assert abs(share - weak) < 4 * np.sqrt(weak * (1 - weak) / 4000)


def test_a_mode_that_the_likelihood_alone_rules_out_is_found():
    case = simulate(cases.random_weights([500]), tau=0.003)
    options = {"prior": pmi.GammaPrior((1, 1), (200, 1e-4))}
    sparse, spectral = (case.fit(engine=e, **options) for e in ("sparse", "spectral"))
    assert spectral.summary().loc["tau", "lower"] > 1e4
    assert_quantiles(quantile_table(sparse), quantile_table(spectral), 1e-5)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_any_units_of_the_response(engine, unit):
    """The spatial precision keeps its prior when the data's scale is far from what it allows."""
    case = simulate(GRAPHS["irregular"], tau=np.inf)
    sigma2, tau = quantile_table(case.assign(y=unit * case.y).fit(prior="inla", engine=engine))[-2:]
    assert np.all(np.diff([sigma2, tau]) > 0)
    assert 1e-6 < min(sigma2[1], sigma2[1] / tau[1]) < 1e-3


@pytest.mark.parametrize("method", ["sgs", one_stack("nuts")])
def test_the_samplers(method):
    case = simulate(GRAPHS["irregular"])
    result = case.fit(prior=pmi.GammaPrior(*FIRM), method=method, tune=400)
    assert_draws_have_quantiles(parameter_draws(result.idata), known(case, FIRM).quantiles())


def test_a_method_that_may_miss_a_mode_says_so():
    with pytest.warns(pmi.ReliabilityWarning) as caught:
        columbus().fit(prior="inla", method="sgs", draws=100)
    assert any("separate modes" in str(each.message) for each in caught)


def test_the_mode_and_its_information():
    case = simulate(GRAPHS["irregular"])
    with pytest.warns(pmi.ReliabilityWarning, match="large-sample"):
        lower, mode, upper = quantile_table(case.fit(prior=pmi.GammaPrior(*FIRM), method="spm")).T
    prior, W = known(case, FIRM).log_prior, case.graph.adjacency

    def objective(x):
        covariance = dense.covariance(W, *np.exp(x[3:]))
        return -stats.multivariate_normal.logpdf(case.y, case.X @ x[:3], covariance) - prior(*x[3:])

    best = minimize(objective, np.zeros(5)).x
    np.testing.assert_allclose(np.r_[mode[:3], np.log(mode[3:])], best, atol=1e-4)
    share = np.eye(30) - np.linalg.inv(dense.covariance(W, 1, mode[-1]))
    fisher = np.array([[30, -share.trace()], [-share.trace(), (share**2).sum()]]) / 2
    steps, signs = 1e-3 * np.eye(2), [(i, j) for i in (1, -1) for j in (1, -1)]
    curvature = [
        [sum(i * j * prior(*(best[3:] + i * a + j * b)) for i, j in signs) / 4e-6 for a in steps]
        for b in steps
    ]
    sd = np.sqrt(np.diag(np.linalg.inv(fisher - curvature)))
    np.testing.assert_allclose(np.log(upper / lower)[3:], 2 * 1.959964 * sd, rtol=1e-4)


@pytest.mark.parametrize("prior", ["independence_jeffreys", "jeffreys_rule"])
def test_the_jeffreys_priors_are_refused(prior):
    with pytest.raises(ValueError, match=r'improper posterior.*prior="reference"'):
        columbus().fit(prior=prior)


@pytest.mark.parametrize("noise", [(0, 1), (1, -1), (1, np.inf), (1, np.nan), 1, (1, 2, 3), "12"])
def test_bad_hyperparameters(noise):
    with pytest.raises(ValueError, match="noise must be a positive shape and rate"):
        pmi.GammaPrior(noise, (1, 1))


def test_a_prior_object_is_printed_and_saved(tmp_path):
    result = columbus().fit(prior=pmi.GammaPrior(*FIRM))
    assert "Gamma(shape 3, rate 2) on 1/sigma2, Gamma(shape 2, rate 4) on tau/sigma2" in repr(
        result
    )
    result.idata.to_netcdf(tmp_path / "fit.nc")
    assert pickle.loads(pickle.dumps(result)).prior == result.prior


def test_icar_densities_follow_their_definitions(engine):
    case, tau = simulate(GRAPHS["weighted"]), np.array([1e-3, 0.2, 3, 400])
    table = pmi.prior_density(case.graph, case.X, values=tau, engine=engine)
    field, contrasts = dense.pseudo_inverse(case.graph.adjacency), null_space(case.X.T)
    gamma, xi = np.linalg.eigvalsh(field), np.linalg.eigvalsh(contrasts.T @ field @ contrasts)
    jeffreys = (gamma / (tau[:, None] + gamma)).std(axis=1) / tau
    ratio = (1 + xi / tau[:, None]).prod(axis=1) / (1 + gamma / tau[:, None]).prod(axis=1)
    expected = {
        "reference": np.exp(dense.log_reference_prior(case.graph.adjacency, case.X, np.log(tau)))
        / tau,
        "independence_jeffreys": jeffreys,
        "jeffreys_rule": np.sqrt(ratio) * jeffreys,
    }
    for name, density in expected.items():
        np.testing.assert_allclose(table[name] / density, table[name].iloc[1] / density[1], 1e-5)
    for name, ((shape, rate), (other_shape, other_rate)) in PRESETS.items():
        density = stats.betaprime.pdf(tau, other_shape, shape, scale=rate / other_rate)
        np.testing.assert_allclose(table[name], density, rtol=1e-9)


def test_proper_densities_are_normalised():
    tau = np.exp(np.arange(-25, 25, 0.25))
    priors = ["reference", "approximate", pmi.GammaPrior(*FIRM)]
    table = pmi.prior_density(GRAPHS["irregular"], priors=priors, values=tau)
    np.testing.assert_allclose(0.25 * tau @ table.to_numpy(), 1, rtol=1e-6)


def test_car_densities_follow_their_definitions(engine):
    case = simulate(GRAPHS["weighted"])
    table = pmi.prior_density(case.graph, case.X, spatial="car", engine=engine).iloc[::10]
    W = weights_of(case.graph)
    for name, density in table.items():
        expected = [dense_car.log_prior(name, W, case.X, rho) for rho in table.index]
        assert np.ptp(np.log(density) - expected) < 1e-6
    assert table["uniform"].iloc[0] == pytest.approx(1 / np.ptp(case.graph.rho_range))


@pytest.mark.parametrize("name", GRAPHS)
def test_what_tau_means(engine, name):
    W, values = GRAPHS[name], [0.01, 0.7, 50]
    divergence = pmi.kl_divergence(W, values, engine=engine)
    correlation = pmi.neighbor_correlation(W, values)
    first, second = map(correlation.index.get_level_values, ("first", "second"))
    assert len(correlation) == (W[first, second] > 0).sum() == (W > 0).sum() / 2
    for tau in values:
        omega = dense.covariance(W, 1, tau)
        expected = (np.linalg.inv(omega).trace() - len(W) + np.linalg.slogdet(omega)[1]) / 2
        assert divergence[tau] == pytest.approx(expected / len(W), rel=1e-5)
        sd = np.sqrt(np.diag(omega))
        expected = (omega / np.outer(sd, sd))[first, second]
        np.testing.assert_allclose(correlation[tau], expected, atol=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda W: pmi.kl_divergence(W, [1, 0]), "tau must be"),
        (lambda W: pmi.neighbor_correlation(W, np.nan), "tau must be"),
        (lambda W: pmi.prior_density(W, values=0.9, spatial="car"), "rho must be.*between -0.35"),
        (lambda W: pmi.prior_density(W, priors="uniform"), "Choose from"),
        (lambda W: pmi.compare_priors("y ~ 1", pd.DataFrame(), W, "inla"), "list or dict"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call(GRAPHS["lattice"])


def test_a_comparison_has_each_fit_and_its_plot():
    case = columbus()
    comparison = pmi.compare_priors(case.formula, case.table, prob=0.9)
    assert list(comparison.fits) == ["reference", "carbayes", "best"]
    alone = case.fit(prior="best")
    pd.testing.assert_frame_equal(
        comparison.table.loc["best"],
        pd.concat([alone.summary(0.9).iloc[:-1], alone.summary(0.9, hpd=True).iloc[-1:]]),
        check_names=False,
    )
    axes = comparison.plot()
    assert [ax.get_title() for ax in axes] == list(alone.summary().index)
    drawn = [segment[:, 0] for segment in axes[1].collections[0].get_segments()]
    np.testing.assert_allclose(drawn, comparison.table.xs("beta[INC]", level=1)[["lower", "upper"]])
    plt.close("all")


def test_a_comparison_of_named_car_priors():
    case = columbus()
    priors = {"flat": "uniform", "default": "auto"}
    table = pmi.compare_priors(case.formula, case.table, priors=priors, spatial="car").table
    assert table.loc[("default", "rho"), "estimate"] == pytest.approx(0.160953, abs=1e-6)
    assert table.loc[("flat", "rho"), "estimate"] < 0.15
