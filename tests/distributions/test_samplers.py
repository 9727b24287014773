"""The distributions under real backends and gradient-based samplers."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_icar as pmi
from tests import dense
from tests.cases import COLUMBUS_REFERENCE, GRAPHS, columbus, random_weights
from tests.checks import assert_draws_have_quantiles, parameter_draws
from tests.distributions.helpers import (
    assert_normal_moments,
    default_backend,
    disconnected_on_purpose,
    sample,
)
from tests.marks import one_stack

pytestmark = [pytest.mark.slow, disconnected_on_purpose]


def every_sampler(*on_both_stacks):
    """Between them, the tests must run each sampler and each form on both."""
    names = ["pymc", "nutpie", "numpyro"]
    cases = [name if name in on_both_stacks else one_stack(name) for name in names]
    return pytest.mark.parametrize("sampler", cases)


def nuts(sampler, draws, **options):
    with default_backend():
        return sample(draws, nuts_sampler=sampler, **options)


@every_sampler("numpyro")
def test_marginal_model_has_the_posterior_of_columbus(sampler):
    """Written without the funnel between sigma2 and the intercept, whose neck NUTS misses."""
    case = columbus()
    X, y = case.X, case.y
    with pm.Model():
        tau = pmi.ReferencePrior("tau", W=case.graph, X=X)
        sigma2 = pm.Deterministic("sigma2", pmi.LogFlat("total") * tau / (0.25 + tau))
        slopes, error = pm.Flat("slopes", shape=2), pm.math.sqrt(sigma2 / len(y))
        intercept = y.mean() - (X[:, 1:].mean(axis=0) * slopes).sum() + error * pm.Flat("z")
        pm.Potential("jacobian", pm.math.log(error))
        beta = pm.Deterministic("beta", pm.math.concatenate([intercept[None], slopes]))
        pmi.MarginalICAR("y", W=case.graph, X=X, beta=beta, sigma2=sigma2, tau=tau, observed=y)
        idata = nuts(sampler, 2000, target_accept=0.9)
    assert_draws_have_quantiles(parameter_draws(idata), COLUMBUS_REFERENCE)


@every_sampler("nutpie")
def test_the_integrated_form_reaches_the_lower_tail_of_sigma2_on_columbus(sampler):
    case = columbus()
    with pm.Model():
        tau = pmi.ReferencePrior("tau", W=case.graph, X=case.X)
        pmi.MarginalICAR("y", W=case.graph, X=case.X, tau=tau, observed=case.y)
        idata = pmi.recover_effects(nuts(sampler, 10_000))
    assert not idata.sample_stats["diverging"].any()
    assert_draws_have_quantiles(parameter_draws(idata), COLUMBUS_REFERENCE, least_ess=2000)


@every_sampler("pymc", "nutpie")
def test_explicit_effect_has_its_known_posterior(sampler):
    """With sigma unknown, so that a wrong normalising constant would show."""
    W = random_weights([7, 3, 1], seed=3, weighted=True)
    spatial, prior = dense.pseudo_inverse(W), stats.lognorm(0.5)
    y = np.random.default_rng(1).normal(size=len(W))
    with pm.Model(coords={"area": range(len(W))}):
        phi = pmi.SumZeroICAR("phi", W=W, sigma=pm.LogNormal("sigma", 0, 0.5), dims="area")
        pm.Normal("y", phi, 0.5, observed=y)
        posterior = nuts(sampler, 2000, target_accept=0.95).posterior

    # Equally likely values of sigma, weighted by the likelihood with phi integrated out.
    sigmas = prior.ppf(np.arange(0.5, 2000) / 2000)
    covariances = sigmas[:, None, None] ** 2 * spatial + 0.25 * np.eye(len(W))
    weights = np.array([stats.multivariate_normal(cov=each).pdf(y) for each in covariances])
    weights /= weights.sum()
    smoothers = np.eye(len(W)) - 0.25 * np.linalg.inv(covariances)
    means, variances = smoothers @ y, 0.25 * np.diagonal(smoothers, axis1=1, axis2=2)
    linked, grid = np.flatnonzero(W.any(axis=0)), np.linspace(-4, 4, 801)
    expected = [np.interp(dense.PROBABILITIES, weights.cumsum() - weights / 2, sigmas)]
    for area in linked:
        cdf = stats.norm.cdf(grid[:, None], means[:, area], variances[:, area] ** 0.5) @ weights
        expected.append(np.interp(dense.PROBABILITIES, cdf, grid))

    draws = posterior["phi"].to_numpy()
    columns = [posterior["sigma"].to_numpy(), *np.moveaxis(draws[..., linked], -1, 0)]
    assert_draws_have_quantiles(columns, expected)
    np.testing.assert_allclose(draws @ dense.laplacian(W) @ spatial, draws, atol=1e-12)


@pytest.mark.filterwarnings("ignore:The RandomType SharedVariables")
@pytest.mark.parametrize("mode", ["NUMBA", "JAX"])
def test_draws_on_other_backends(mode):
    W, X = GRAPHS["lattice"], np.ones((9, 1))
    variables = [
        pmi.SumZeroICAR.dist(W, size=10_000),
        pmi.SumZeroICAR.dist(4 * W, size=10_000),
        pmi.MarginalICAR.dist(W, sigma2=2, tau=0.5, size=10_000),
        pmi.ReferencePrior.dist(W, X, size=10_000),
    ]
    phi, tighter, y, tau = pm.draw(variables, random_seed=1, mode=mode)
    assert_normal_moments(phi, 0, dense.pseudo_inverse(W))
    assert_normal_moments(tighter, 0, dense.pseudo_inverse(4 * W))
    assert_normal_moments(y, 0, dense.covariance(W, 2, 0.5))
    assert stats.ks_2samp(tau, pm.draw(variables[-1], random_seed=2)).pvalue > 0.001
