"""pmi.ep against fits, long chains, and dense posteriors written from the definition."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import expit, logsumexp, softmax

import pymc_icar as pmi
from benchmarks.blocks import BLOCKS
from benchmarks.studies.ep_blocks import errors
from tests import cases
from tests.checks import assert_moment, assert_quantiles, quantile_table
from tests.dense import PROBABILITIES
from tests.marks import one_stack, slow

SEEDED = {"random_seed": 1, "progressbar": False}
GRAPH = pmi.ArealGraph.lattice(3, 4)
POISSON, BY_AREA = {"family": "poisson"}, {"area": "area"}


def panel():
    rng, area, t = np.random.default_rng(0), np.repeat(np.arange(12), 6), np.tile(np.arange(6), 12)
    table = pd.DataFrame(
        {"area": area, "t": t, "x": rng.normal(size=72), "g": rng.integers(5, size=72)}
    )
    eta = 0.3 * table["x"] + 0.6 * np.sin(area / 2) + 0.2 * np.sin(t) + 0.2 * rng.normal(size=72)
    table["y"], table["b"] = rng.poisson(4 * np.exp(eta)), rng.binomial(20, expit(eta))
    table["z"], table["se"] = 100 * eta + 30 * rng.normal(size=72), rng.uniform(20, 40, 72)
    table["hidden"] = table["y"].where(~table["y"].between(1, 3))
    return table


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + offset(x / 9)", POISSON | BY_AREA | {"spatial": "bym2"}),
        ("b ~ x", BY_AREA | {"family": "binomial", "trials": 20, "spatial": "leroux"}),
        ("I(1 * (b > 10)) ~ x", BY_AREA | {"family": "bernoulli", "spatial": "icar"}),
        ("y ~ x", BY_AREA | {"family": "negative_binomial", "spatial": "none"}),
        (
            "y ~ x",
            POISSON
            | BY_AREA
            | {"spatial": "moran", "attractive": 3, "prior": pmi.GammaPrior((1, 1), (2, 1))},
        ),
        ("z ~ x", BY_AREA | {"spatial": "bym2", "se": "se"}),
        ("z ~ x", BY_AREA | {"spatial": "none"}),
        ("z ~ x + icar(area):rw1(t)", {}),
        ("hidden ~ x + x:icar(area) + iid(g)", POISSON | {"suppressed": (1, 3)}),
        slow("I(1.1 * y) ~ x", BY_AREA | {"family": "negative_binomial", "fractional": True}),
        one_stack(
            "I(0.9 * b) ~ x", BY_AREA | {"family": "binomial", "trials": 19.5, "fractional": True}
        ),
        one_stack(
            "y ~ x",
            POISSON
            | BY_AREA
            | {
                "spatial": "moran",
                "attractive": 3,
                "heterogeneity": True,
                "prior": pmi.GammaPrior((2, 1), (2, 1)),
            },
        ),
        one_stack(
            "I(z / 100) ~ x",
            BY_AREA
            | {"spatial": "moran", "attractive": 3, "prior": pmi.GammaPrior((2, 1), (2, 1))},
        ),
        one_stack(
            "y ~ x + bym2(area) + rw1(t) + icar(area):rw1(t)", {"family": "negative_binomial"}
        ),
        one_stack("y ~ x + leroux(area) + rw2(t)", POISSON),
        one_stack("y ~ x + icar(area) + ar1(t)", POISSON),
        slow("y ~ x + leroux(area):ar1(t)", POISSON),
        one_stack("y ~ x + icar(area) + iid(area):iid(t)", POISSON),
        one_stack("y ~ x + icar(area):iid(t) + x:iid(g)", POISSON),
        one_stack("y ~ x + icar(area) + iid(area):rw1(t)", POISSON),
        one_stack("z ~ x + iid(g)", BY_AREA | {"spatial": "bym2", "weights": "se"}),
    ],
)
def test_the_model_of_a_fit_gives_that_fit(formula, options):
    fit = pmi.fit(formula, panel(), GRAPH, **options, **SEEDED)
    result = pmi.ep(fit.model, draws=10, **SEEDED)
    expected, found = fit.summary(), result.summary()
    assert [row for row in found.index if row not in expected.index] in (
        [],
        [f"delta_h[{k}]" for k in range(3)],
    )
    ends = ["lower", "estimate", "upper"]
    # Where the two place their nodes differently, each has its own error of integration.
    tolerance = 0.002 if fit.integration_error is None and fit.spatial != "moran" else 0.015
    assert_quantiles(found.loc[expected.index, ends].to_numpy(), quantile_table(fit), tolerance)
    if fit.method == "ep":
        assert result.log_marginal_likelihood == pytest.approx(
            fit.log_marginal_likelihood, abs=0.02
        )


def test_islands_and_left_out_rows_are_those_of_the_fit():
    W, table = cases.random_weights([8, 3, 1], seed=4), panel().query("t == 0")
    fit = pmi.fit("y ~ x", table, W, spatial="bym2", draws=10, **POISSON, **BY_AREA, **SEEDED)
    result = pmi.ep(fit.model, draws=10, **SEEDED)
    pd.testing.assert_index_equal(result.summary().columns, fit.summary().columns)
    assert_quantiles(quantile_table(result), quantile_table(fit), 0.002)
    shortest = (
        each.summary(0.8, hpd=True)[["lower", "upper"]].to_numpy() for each in (result, fit)
    )
    assert_quantiles(*shortest, 0.02)
    np.testing.assert_allclose(terms_of(result.loo()), terms_of(fit.loo()), atol=0.002)


def terms_of(loo):
    return np.asarray(loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i)


QUICK_BLOCKS = {"bym_with_gamma_precisions", "centred_leroux_binomial", "hierarchical_bernoulli"}


@pytest.mark.parametrize("name", [name if name in QUICK_BLOCKS else slow(name) for name in BLOCKS])
def test_blocks_agree_with_long_chains(name):
    of_summary, of_draws, warned = errors(name, draws=5000)
    assert warned == []
    assert of_summary.max() < 0.03, of_summary.idxmax()
    assert of_draws.max() < 0.03, of_draws.idxmax()


GROUP, NOISE = np.repeat(np.arange(5), [1, 2, 3, 5, 9]), np.linspace(0.5, 1.5, 20)
Y = np.random.default_rng(2).normal(np.array([2.5, 0, 1, 2, 0.5])[GROUP], NOISE)


class DenseGroups:
    """y ~ N(mean + sigma z[GROUP], NOISE^2), with mean ~ N(1, 2^2), on a fine grid of sigma."""

    def __init__(self, prior):
        log_sigma, Z = np.linspace(-9, 4, 1301), np.eye(5)[GROUP]
        self.sigma = np.exp(log_sigma)
        self._covariances = 4 + self.sigma[:, None, None] ** 2 * (Z @ Z.T) + np.diag(NOISE**2)
        self._log_masses = prior(self.sigma) + log_sigma + np.log(0.01)
        self.weights, inverses = softmax(self.heights()), np.linalg.inv(self._covariances)
        self.z_mean = self.sigma[:, None] * (inverses @ (Y - 1) @ Z)
        self.z_variance = 1 - self.sigma[:, None] ** 2 * np.einsum("ij,sik,kj->sj", Z, inverses, Z)

    def heights(self, rows=slice(None)):
        covariances, left = self._covariances[:, rows][:, :, rows], (Y - 1)[rows]
        squares = np.linalg.solve(covariances, left) @ left
        return self._log_masses - (squares + np.linalg.slogdet(2 * np.pi * covariances)[1]) / 2

    def quantiles(self):
        return np.interp(PROBABILITIES, np.cumsum(self.weights) - self.weights / 2, self.sigma)


def groups(sigma, centred=False):
    mean = pm.Normal("mean", 1, 2)
    if centred:
        levels = pm.Normal("levels", mean, sigma, shape=5)
        pm.Deterministic("z", (levels - mean) / sigma)
    else:
        levels = pm.Deterministic("levels", mean + sigma * pm.Normal("z", shape=5))
    pm.Normal("y", levels[GROUP], NOISE, observed=Y)


def bimodal():
    parts = [pm.LogNormal.dist(-1.2, 0.3), pm.LogNormal.dist(0.3, 0.3)]
    return pm.Mixture("s", [0.5, 0.5], parts)


def penalised():
    pm.Potential("penalty", np.log(3) - 2 * (s := pm.Exponential("s")))
    return s


def bimodal_density(s):
    return np.log(stats.lognorm(0.3, 0, np.exp([[-1.2], [0.3]])).pdf(s).mean(axis=0) + 1e-300)


# A way to write sigma, its inverse, and the log density that sigma then has.
PRIORS = {
    "half-normal": (lambda: pm.HalfNormal("s", 2), None, stats.halfnorm(0, 2).logpdf),
    "precision": (
        lambda: pm.Gamma("s", 0.001, 0.001) ** -0.5,
        lambda s: s**-0.5,
        lambda s: stats.gamma(0.001, 0, 1000).logpdf(s**-2) + np.log(2 / s**3),
    ),
    "variance": (
        lambda: pt.sqrt(pm.InverseGamma("s", 2, 1)),
        np.sqrt,
        lambda s: stats.invgamma(2).logpdf(s**2) + np.log(2 * s),
    ),
    "wide uniform": (lambda: pm.Uniform("s", 0, 1000), None, stats.uniform(0, 1000).logpdf),
    "tight bound": (
        lambda: pm.Uniform("s", 0, np.exp(-1.005)),
        None,
        stats.uniform(0, np.exp(-1.005)).logpdf,
    ),
    "flat": (lambda: pm.HalfFlat("s"), None, np.zeros_like),
    "normal log": (
        lambda: pt.exp(pm.Normal("s", -1, 2)),
        np.exp,
        stats.lognorm(2, 0, np.exp(-1)).logpdf,
    ),
    "kinked": (
        lambda: pt.exp(pm.Laplace("s", -1, 0.3)),
        np.exp,
        stats.loglaplace(1 / 0.3, 0, np.exp(-1)).logpdf,
    ),
    "narrow": (lambda: pm.LogNormal("s", 1, 0.1), None, stats.lognorm(0.1, 0, np.e).logpdf),
    "untransformed": (
        lambda: pm.Gamma("s", 2, 1, default_transform=None),
        None,
        stats.gamma(2).logpdf,
    ),
    "mixture": (bimodal, None, bimodal_density),
    "potential": (penalised, None, stats.expon(0, 1 / 3).logpdf),
}


@pytest.mark.parametrize("name", PRIORS)
def test_any_prior_of_sigma_against_dense_quadrature(name):
    write, to_sigma, density = PRIORS[name]
    with pm.Model():
        groups(write())
        result = pmi.ep(draws=10, **SEEDED)
    dense, found = DenseGroups(density), quantile_table(result)[1]
    found = np.sort(to_sigma(found)) if to_sigma else found
    assert_quantiles(found[None], dense.quantiles()[None], 0.01)
    assert result.log_marginal_likelihood == pytest.approx(logsumexp(dense.heights()), abs=0.02)


@pytest.mark.parametrize("centred", [False, True])
def test_a_draw_of_an_effect_belongs_to_its_own_sigma(centred):
    with pm.Model():
        groups(pm.HalfNormal("sigma", 2), centred)
        result = pmi.ep(draws=20_000, **SEEDED)
    dense, posterior = DenseGroups(stats.halfnorm(0, 2).logpdf), result.idata.posterior
    z, sigma = posterior["z"].to_numpy(), posterior["sigma"].to_numpy()
    squares = dense.z_mean**2 + dense.z_variance
    for k in 0, 4:
        assert_moment(z[..., k], "mean", dense.weights @ dense.z_mean[:, k], slack=0.01)
        assert_moment(z[..., k] ** 2, "mean", dense.weights @ squares[:, k], slack=0.015)
        effect = dense.weights @ (dense.sigma**2 * squares[:, k])
        assert_moment((sigma * z[..., k]) ** 2, "mean", effect, slack=0.03 * effect)
    others = (np.delete(np.arange(20), row) for row in range(20))
    expected = [logsumexp(dense.heights()) - logsumexp(dense.heights(rows)) for rows in others]
    np.testing.assert_allclose(terms_of(result.loo()), expected, atol=0.01)


def walks():
    steps = np.tril(np.ones((6, 6))) * np.r_[2, [0.5] * 5]
    start = pm.Normal.dist(1, 2)
    walk = pm.GaussianRandomWalk("x", 0.2, 0.5, init_dist=start, shape=(2, 6))
    return walk.ravel(), np.tile(1 + 0.2 * np.arange(6), 2), np.kron(np.eye(2), steps @ steps.T)


def zero_sums():
    centring = np.kron(np.eye(3) - 1 / 3, np.eye(4) - 1 / 4)
    return pm.ZeroSumNormal("x", 2, n_zerosum_axes=2, shape=(3, 4)).ravel(), 0, 4 * centring


def leroux_less_its_mean():
    phi, centring = pmi.Leroux("x", GRAPH, 2, 0.8), np.eye(12) - 1 / 12
    covariance = 4 * np.linalg.inv(0.8 * GRAPH.laplacian.toarray() + 0.2 * np.eye(12))
    return phi - phi.mean(), 0, centring @ covariance @ centring


def bym2_less_its_mean():
    phi, centring = pmi.BYM2("x", GRAPH, 2, 0.6), np.eye(12) - 1 / 12
    smooth = np.linalg.pinv(GRAPH.laplacian.toarray(), 1e-9)
    covariance = 4 * (0.6 * smooth / stats.gmean(np.diag(smooth)) + 0.4 * np.eye(12))
    centring += np.outer(np.arange(12) / 9, np.ones(12))
    return phi - phi.mean() + np.arange(12) / 9 * phi.sum(), 0, centring @ covariance @ centring.T


def unequal_less_their_mean():
    sds, centring = np.linspace(1, 3, 12), np.eye(12) - 1 / 12
    x = pm.Normal("x", 0, sds)
    return (
        x - x.mean() + pm.ZeroSumNormal("other", shape=12),
        0,
        centring * sds**2 @ centring + centring,
    )


def maps_by_year():
    small = pmi.ArealGraph.lattice(2, 2)
    covariance = np.kron(np.eye(3), np.linalg.pinv(small.laplacian.toarray(), 1e-9))
    return pmi.SumZeroICAR("x", small, shape=(3, 4)).ravel(), 0, covariance


def neighbours_mean():
    lag = GRAPH.adjacency.toarray() / 4
    covariance = lag @ np.linalg.pinv(GRAPH.laplacian.toarray(), 1e-9) @ lag
    return lag @ pmi.SumZeroICAR("x", GRAPH), 0, covariance


def intercepts_and_slopes():
    group, x, sds = np.arange(12) % 3, np.linspace(-1, 1, 12), np.array([1, 3])
    both = pm.Normal("x", pm.MvNormal("mean", [1, 0], [[1, 0.5], [0.5, 1]]), sds, shape=(60, 2))
    covariance = (group[:, None] == group) * (1 + 9 * np.outer(x, x))
    covariance += 1 + np.outer(x, x) + 0.5 * np.add.outer(x, x)
    return both[group, 0] + both[group, 1] * x, 1, covariance


@pytest.mark.parametrize(
    "write",
    [
        walks,
        zero_sums,
        leroux_less_its_mean,
        bym2_less_its_mean,
        unequal_less_their_mean,
        maps_by_year,
        neighbours_mean,
        intercepts_and_slopes,
    ],
)
@pytest.mark.parametrize("long", [4, 50])
def test_each_normal_variable_against_its_dense_covariance(write, long, monkeypatch):
    for module in "linear", "priors", "terms":
        monkeypatch.setattr(f"pymc_icar.steps._ep_{module}.LONG", long)
    with pm.Model():
        eta, mean, covariance = write()
        pm.Normal("y", pm.Deterministic("eta", eta), 0.7, observed=Y[:12])
        result = pmi.ep(draws=2000, **SEEDED)
    total, mean = covariance + 0.49 * np.eye(12), mean + np.zeros(12)
    expected = stats.multivariate_normal(mean, total).logpdf(Y[:12])
    assert result.log_marginal_likelihood == pytest.approx(expected, abs=1e-6)
    gain, draws = covariance @ np.linalg.inv(total), result.idata.posterior["eta"].to_numpy()
    for k in 0, 7:
        assert_moment(draws[..., k], "mean", (mean + gain @ (Y[:12] - mean))[k])
        assert_moment(draws[..., k], "sd", np.sqrt(0.49 * gain[k, k]))


def test_taking_off_the_mean_of_a_large_map_leaves_it_sparse():
    graph, found = pmi.ArealGraph.lattice(30, 30), []
    y = np.random.default_rng(1).poisson(np.exp(1 + np.sin(np.arange(900) / 40)))
    for centred in 0, 1:
        with pm.Model():
            phi = pmi.BYM2("phi", graph, pm.HalfNormal("sigma"), 0.5)
            pm.Poisson("y", pt.exp(pm.Flat("a") + phi - centred * phi.mean()), observed=y)
            result = pmi.ep(draws=10, **SEEDED)
        found.append(quantile_table(result)[1:])
    assert result._solution.draws.posterior.model.border.size == 2
    # A flat intercept takes up the mean, so sigma keeps its posterior.
    assert_quantiles(*found, 0.002)


def test_no_events_under_a_proper_prior_and_rows_without_exposure():
    with pm.Model():
        exposure = np.r_[0, np.full(9, 0.05)]
        pm.Poisson("y", exposure * pt.exp(pm.Normal("a", 0, 0.5)), observed=np.zeros(10, int))
        result = pmi.ep(draws=10, **SEEDED)
    a = np.linspace(-4, 4, 4001)
    weights = softmax(-2 * a**2 - 0.45 * np.exp(a))
    expected = np.interp(PROBABILITIES, np.cumsum(weights) - weights / 2, a)
    assert_quantiles(quantile_table(result), expected[None], 0.005)
    assert terms_of(result.loo())[0] == 0


def test_single_precision():
    expected = quantile_table(pmi.ep(BLOCKS["bym_with_gamma_precisions"](), draws=10, **SEEDED))
    with pytensor.config.change_flags(floatX="float32"):
        result = pmi.ep(BLOCKS["bym_with_gamma_precisions"](), draws=10, **SEEDED)
    assert result.idata.posterior["u"].dtype == "float32"
    assert_quantiles(quantile_table(result), expected, 1e-3)


def test_a_doubt_names_the_models_own_coefficient_and_pm_sample():
    with pm.Model(coords={"kind": ["usual", "rare"]}):
        beta, kind = pm.Flat("beta", dims="kind"), np.arange(20) // 15
        pm.Poisson("y", pt.exp(beta[kind]), observed=np.r_[np.full(15, 5), 1, 0, 0, 0, 0])
        with pytest.warns(pmi.ReliabilityWarning, match=r"'beta\[rare\]'.* against pm.sample"):
            pmi.ep(draws=10, **SEEDED)
