"""BYM2 and Leroux under NUTS, against known posteriors."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_icar as pmi
from tests import cases, dense
from tests.checks import assert_draws_have_quantiles, quantile_table
from tests.dense_counts import bym2_covariance, leroux_covariance, mixing_cdf, public_data
from tests.distributions.helpers import default_backend, sample
from tests.marks import one_stack

pytestmark = pytest.mark.slow
W = cases.random_weights([7, 3, 1], seed=3, weighted=True)
Y = 1.5 * np.random.default_rng(1).normal(size=len(W))
AREAS = [np.argmin(W.sum(axis=1)), np.argmax(W.sum(axis=1))]
# From 40,000 draws. Rows: the intercept, the slope, sigma and rho.
SCOTLAND = [
    [-0.489, -0.239, 0.005],
    [0.135, 0.396, 0.648],
    [0.349, 0.478, 0.652],
    [0.382, 0.829, 0.993],
]


def nuts(sampler, draws, **options):
    """Only the gradient is worth compiling, which the other two samplers do for themselves."""
    if sampler == "pymc":
        start = pm.modelcontext(None).initial_point()
        with default_backend():
            options["step"] = pm.NUTS(initial_point=start)
    return sample(draws, tune=300, nuts_sampler=sampler, **options)


def known_quantiles(covariance, rho_cdf):
    """Of sigma, rho and two effects, by quadrature with the effect integrated out."""
    sigma_edges, rho_edges = np.linspace(0, 5, 201), np.linspace(0, 1, 201)
    sigmas, rhos = ((edges[1:] + edges[:-1]) / 2 for edges in (sigma_edges, rho_edges))
    totals = np.multiply.outer(sigmas**2, [covariance(W, 1, rho) for rho in rhos]) + np.eye(len(W))
    precisions = np.linalg.inv(totals)
    weights = np.outer(np.diff(stats.lognorm(0.3).cdf(sigma_edges)), np.diff(rho_cdf(rho_edges)))
    weights *= np.exp(-(np.linalg.slogdet(totals)[1] + precisions @ Y @ Y) / 2)
    weights /= weights.sum()
    cdfs = [
        (np.r_[0, weights.sum(axis=1).cumsum()], sigma_edges),
        (np.r_[0, weights.sum(axis=0).cumsum()], rho_edges),
    ]
    grid = np.linspace(-6, 6, 121)
    for area in AREAS:
        mean, sd = Y[area] - precisions[..., area, :] @ Y, (1 - precisions[..., area, area]) ** 0.5
        cdfs.append(([np.sum(weights * stats.norm.cdf(x, mean, sd)) for x in grid], grid))
    return [np.interp(dense.PROBABILITIES, *each) for each in cdfs]


@pytest.fixture(scope="module")
def expected():
    return {
        "bym2": known_quantiles(bym2_covariance, mixing_cdf(W)),
        "leroux": known_quantiles(leroux_covariance, lambda rho: rho),
    }


@pytest.mark.parametrize("sampler", ["pymc", one_stack("nutpie"), "numpyro"])
def test_both_effects_have_their_known_posteriors(sampler, expected):
    """In one model, which compiles once."""
    with pm.Model(coords={"area": range(len(W))}):
        sigma = pm.LogNormal("sigma", 0, 0.3, shape=2)
        bym2 = pmi.BYM2("bym2", W, sigma[0], pmi.BYM2MixingPrior("bym2_rho", W), dims="area")
        leroux = pmi.Leroux("leroux", W, sigma[1], pm.Uniform("leroux_rho"), dims="area")
        pm.Normal("y", pm.math.stack([bym2, leroux]), observed=[Y, Y])
        posterior = nuts(sampler, 1000).posterior
    for index, name in enumerate(expected):
        sigma, rho, phi = (posterior[key].to_numpy() for key in ("sigma", f"{name}_rho", name))
        columns = [sigma[..., index], rho, *np.moveaxis(phi, -1, 0)[AREAS]]
        assert_draws_have_quantiles(columns, expected[name])


def lip_cancer(edges):
    table, graph = public_data("scotland_lip", "scotland_lip", edges)
    with pm.Model(edges):
        rho = pmi.BYM2MixingPrior("rho", W=graph)
        phi = pmi.BYM2("phi", W=graph, sigma=pm.Exponential("sigma", np.log(100)), rho=rho)
        eta = pm.Flat("a") + pm.Flat("b") * table["aff"].to_numpy() / 10 + phi
        pm.Poisson("y", table["expected"].to_numpy() * pm.math.exp(eta), observed=table["observed"])
    return table, graph


@pytest.mark.one_stack
def test_a_bym2_block_equals_the_fit_on_scotland():
    with pm.Model():
        lip_cancer("edges_connected")
        table, graph = lip_cancer("edges_islands")
        idata = nuts("numpyro", 2000)
    assert idata.sample_stats["diverging"].mean() < 0.002
    formula = "observed ~ I(aff / 10) + offset(log(expected))"
    fit = pmi.fit(formula, table, graph, family="poisson", spatial="bym2", progressbar=False)
    for edges, expected in ("edges_connected", SCOTLAND), ("edges_islands", quantile_table(fit)):
        columns = [idata.posterior[f"{edges}::{name}"] for name in ("a", "b", "sigma", "rho")]
        assert_draws_have_quantiles([each.to_numpy() for each in columns], expected)
