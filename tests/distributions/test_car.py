import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.logprob.utils import ParameterValueError
from scipy import special, stats

import pymc_icar as pmi
from tests import cases, dense, dense_car
from tests.cases import GRAPHS, columbus, ring, simulate_car, weights_of
from tests.checks import assert_draws_have_quantiles, parameter_draws
from tests.distributions.helpers import (
    assert_normal_moments,
    central_differences,
    default_backend,
    sample,
)
from tests.marks import slow


def spread_over(W, psi):
    low, high = dense_car.rho_range(W)
    return low + (high - low) * special.expit(np.array(psi, dtype=float))


@pytest.mark.parametrize("name", GRAPHS)
def test_the_density_is_normalised_over_the_whole_range(engine, name):
    W, rng = GRAPHS[name], np.random.default_rng(0)
    (mu, value), weights = rng.normal(size=(2, len(W))), rng.lognormal(size=len(W))
    rho = np.r_[0, spread_over(W, [-14, -5, -0.3, 2, 7, 14])]
    expected = [
        stats.multivariate_normal.logpdf(value, mu, dense_car.covariance(W, 1.7, each, weights))
        for each in rho
    ]
    distribution = pmi.ProperCAR.dist(W, mu, 1.7, rho, weights=weights, engine=engine)
    np.testing.assert_allclose(pm.logp(distribution, value).eval(), expected, rtol=1e-8)


def test_draws_have_the_covariance_of_the_density(engine):
    W, weights = GRAPHS["disconnected"], np.linspace(0.5, 3, 26)
    rho, mu = spread_over(W, [-3, 4]), np.arange(26.0)
    distribution = pmi.ProperCAR.dist(
        W, mu, 2, rho, weights=weights, engine=engine, size=(20_000, 2)
    )
    draws = pm.draw(distribution, random_seed=1)
    for k in range(2):
        assert_normal_moments(draws[:, k], mu, dense_car.covariance(W, 2, rho[k], weights))


@pytest.mark.filterwarnings("ignore:Skipping Check")
@pytest.mark.parametrize("mode", ["FAST_COMPILE", slow("JAX")])
def test_gradients(mode):
    W, point = GRAPHS["irregular"], pt.vector()
    rho = pmi.CARJeffreysPrior.dist(W)
    logp = pm.logp(pmi.ProperCAR.dist(W, 1, point[0], point[1]), np.sin(range(30)))
    logp += pm.logp(rho, point[1])
    function = pytensor.function([point], [logp, pt.grad(logp, point)], mode=mode)
    for x in ([1.3, 0.0], [0.4, 0.17]):
        expected = central_differences(lambda x: function(x)[0], np.array(x), 1e-7)
        np.testing.assert_allclose(function(np.array(x))[1], expected, rtol=1e-5)


@pytest.mark.parametrize("kind", ["independence_jeffreys", "jeffreys_rule", "reference"])
def test_the_priors_follow_their_definitions(engine, kind):
    case = simulate_car(GRAPHS["weighted"], weighted=True)
    W, weights = weights_of(case.graph), case.table["weights"].to_numpy()
    rho, rule = spread_over(W, [-12, -3, 0, 1, 6, 12]), kind == "jeffreys_rule"
    options = {"kind": kind, "weights": weights, "engine": engine, "sigma2": 1.0 if rule else None}
    logp = pm.logp(pmi.CARJeffreysPrior.dist(W, case.X, **options), rho).eval()
    expected = [dense_car.log_prior(kind, W, np.sqrt(weights)[:, None] * case.X, r) for r in rho]
    assert np.ptp(logp - expected) < 1e-6


@pytest.mark.parametrize("prior", ["jeffreys_rule", "uniform", "reference"])
def test_the_model_of_a_fit_has_its_joint_density(prior):
    case = simulate_car(GRAPHS["irregular"], missing=4, weighted=True)
    model = cloudpickle.loads(cloudpickle.dumps(case.fit(spatial="car", prior=prior).model))
    W, weights, X = weights_of(case.graph), case.table["weights"].to_numpy(), case.assign(y=0.0).X
    logp, rng, gaps = model.compile_logp(jacobian=False), np.random.default_rng(0), []
    for _ in range(3):
        point = {name: rng.normal(size=v.shape) for name, v in model.initial_point().items()}
        y = case.table["y"].to_numpy(copy=True)
        y[np.isnan(y)] = point["y_unobserved"]
        sigma2, rho = np.exp(point["sigma2_log__"]), spread_over(W, point["rho_interval__"])
        covariance = dense_car.covariance(W, sigma2, rho, weights)
        expected = stats.multivariate_normal.logpdf(y, X @ point["beta"], covariance)
        expected += dense_car.log_prior(prior, W, np.sqrt(weights)[:, None] * X, rho)
        expected -= (2.5 if prior == "jeffreys_rule" else 1) * np.log(sigma2)
        gaps.append(logp(point) - expected)
    assert np.ptp(gaps) < 1e-7


@pytest.mark.slow
def test_nuts_has_the_posterior_of_columbus():
    with default_backend(), columbus().fit(spatial="car").model:
        idata = sample(2500, nuts_sampler="nutpie", target_accept=0.9)
    _, income, _, sigma2, rho = parameter_draws(idata, "rho")
    assert_draws_have_quantiles([income, sigma2, rho], cases.COLUMBUS_CAR)


def test_a_latent_effect_has_prior_draws():
    graph = pmi.ArealGraph.lattice(3, 4)
    with pm.Model(coords={"area": graph.ids}):
        rho = pm.Uniform("rho", *graph.rho_range)
        pmi.ProperCAR("phi", graph, 0, 1, rho, dims="area")
        prior = pm.sample_prior_predictive(400, random_seed=1).prior
    phi, rho = prior["phi"].to_numpy()[0], prior["rho"].to_numpy()[0]
    squares = (phi**2).sum(axis=1) - rho * (phi @ weights_of(graph) * phi).sum(axis=1)
    assert stats.kstest(squares, stats.chi2(12).cdf).pvalue > 0.01


@pytest.mark.slow
@pytest.mark.one_stack
def test_sgs_samples_the_model_of_a_fit_with_gamma_priors():
    case, numbers = cases.simulate(GRAPHS["irregular"]), ((3, 2), (2, 4))
    with case.fit(prior=pmi.GammaPrior(*numbers)).model:
        idata = sample(900, tune=200, step=pmi.SGS())
    known = dense.GammaPosterior(case.graph.adjacency, case.X, case.y, *numbers)
    assert_draws_have_quantiles(parameter_draws(idata), known.quantiles())


W = GRAPHS["lattice"]


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: pmi.ProperCAR.dist(W, rho=0.9), ValueError, "between -0.3535534 and 0.3535534"),
        (lambda: pmi.ProperCAR.dist(W), TypeError, "needs rho"),
        (lambda: pmi.ProperCAR.dist(W, 0, -1, 0.1), ValueError, "sigma2 must be positive"),
        (lambda: pmi.ProperCAR.dist(W, 0, np.ones(9), 0.1), ValueError, "cannot vary by area"),
        (lambda: pmi.ProperCAR.dist(W, np.ones(4), 1, 0.1), ValueError, "4 rows"),
        (lambda: pmi.ProperCAR.dist(W, rho=0, weights=np.arange(9)), ValueError, "rows 0 are not"),
        (lambda: pm.draw(pmi.ProperCAR.dist(W, rho=pm.Normal.dist(5))), ValueError, "rho_range"),
        (
            lambda: pm.logp(pmi.ProperCAR.dist(W, rho=pytensor.shared(0.5)), np.ones(9)).eval(),
            ParameterValueError,
            "< rho <",
        ),
        (lambda: pm.draw(pmi.CARJeffreysPrior.dist(W)), NotImplementedError, "improper"),
        (lambda: pmi.CARJeffreysPrior.dist(W, kind="reference"), ValueError, "Pass them as X"),
        (lambda: pmi.CARJeffreysPrior.dist(W, kind="jeffreys_rule"), ValueError, "needs sigma2"),
        (lambda: pmi.CARJeffreysPrior.dist(ring(8), np.ones((8, 1))), ValueError, "jeffreys_rule"),
    ],
)
def test_refusals(build, error, message):
    with pytest.raises(error, match=message):
        build()


def test_a_vector_of_jeffreys_priors_has_a_starting_point():
    with pm.Model() as model:
        pmi.CARJeffreysPrior("rho", W=pmi.ArealGraph.lattice(3, 4), shape=3)
    np.testing.assert_allclose(model.initial_point()["rho_interval__"], np.zeros(3), atol=1e-12)
