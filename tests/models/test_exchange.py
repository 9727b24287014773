"""The Bayesian autologistic fit, against posteriors that can be computed exactly."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logsumexp

import pymc_icar as pmi
from pymc_icar.autologistic import _coupling, _exchange
from tests import autologistic_reference as reference
from tests.cases import GRAPHS, Case
from tests.checks import assert_draws_have_quantiles
from tests.dense import PROBABILITIES

EXCHANGE = {"family": "bernoulli", "spatial": "autologistic", "method": "exchange"}
PRIOR = pmi.AutologisticPrior(beta_sd=1.5, eta=(-1, 2))
TABLE = pd.DataFrame(
    {
        "y": [1, 1, 0, 1, 0, 0, 0, 1, 0],
        "x": [0.9, -0.2, 0.3, 1.4, -0.8, 0.1, -1.1, 0.2, 0.6],
        "known": np.linspace(-0.6, 0.3, 9),
    }
)
LATTICE = Case("y ~ x", TABLE, pmi.ArealGraph.lattice(3, 3))
_UPPER = np.triu(GRAPHS["lattice"]) * np.random.default_rng(1).uniform(0.2, 1, (9, 9))
WEIGHTED = Case("y ~ x", TABLE, pmi.ArealGraph(_UPPER + _UPPER.T))

short_on_purpose = pytest.mark.filterwarnings("ignore:The (chains disagree|posterior of eta piles)")


def columns(fit):
    beta, eta = (fit.idata.posterior[name].to_numpy() for name in ("beta", "eta"))
    return [*np.moveaxis(beta, -1, 0), eta]


def log_likelihoods(case, theta, offset):
    """Of all 512 states, for each row of theta."""
    linear = offset + theta[:, :-1] @ case.X.T
    return reference.log_probabilities(case.graph.adjacency.toarray(), linear, theta[:, -1:])


def enumerated(case, prior, axes, offset=0.0):
    """The grid, its log posterior, and the log likelihood of all states."""
    theta = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    likelihoods = log_likelihoods(case, theta, offset)
    log_prior = -(theta[:, :-1] ** 2).sum(axis=1) / (2 * prior.beta_sd**2)
    density = log_prior + likelihoods[:, reference.state_numbers(case.y)]
    return (density - logsumexp(density)).reshape([len(axis) for axis in axes]), likelihoods


@cache
def weighted():
    axes = [reference.midpoints(*each) for each in ((-5, 5, 50), (-4, 6, 50), (-1, 2, 12))]
    density, likelihoods = enumerated(WEIGHTED, PRIOR, axes, TABLE["known"].to_numpy())
    own = reference.state_numbers(WEIGHTED.y)
    exact = likelihoods[:, own], likelihoods[:, own ^ 2 ** np.arange(9)[::-1]]
    fit = WEIGHTED.fit(**EXCHANGE, prior=PRIOR, offset="known", draws=2000)
    return fit, reference.grid_quantiles(density, axes, PROBABILITIES), density.ravel(), *exact


@pytest.mark.parametrize("margin", [None, -1.0], ids=["default screen", "screen everywhere"])
def test_default_priors_on_three_by_three_match_enumeration(margin, monkeypatch):
    if margin is not None:
        monkeypatch.setattr(_exchange, "screen_margin", lambda size: margin)
    case = Case("y ~ 1", TABLE, LATTICE.graph)
    axes = [reference.midpoints(-8, 8, 200), reference.midpoints(0, 2, 40)]
    density, _ = enumerated(case, pmi.AutologisticPrior(), axes)
    fit = case.fit(**EXCHANGE, draws=4000)
    assert_draws_have_quantiles(
        columns(fit), reference.grid_quantiles(density, axes, PROBABILITIES), least_ess=2000
    )
    assert "Normal(0, sd 1000) on beta, Uniform(0, 2) on eta" in repr(fit)


def test_weights_offsets_and_repulsion_match_enumeration():
    fit, quantiles, *_ = weighted()
    assert_draws_have_quantiles(columns(fit), quantiles, least_ess=1500)


def test_dic_and_loo_match_enumeration():
    fit, _, density, own, flipped = weighted()
    theta = np.column_stack([each.ravel() for each in columns(fit)])
    at_mean = log_likelihoods(WEIGHTED, theta.mean(axis=0)[None], TABLE["known"].to_numpy())
    at_mean = -2 * at_mean[0, reference.state_numbers(WEIGHTED.y)]
    mean = np.exp(density) @ (-2 * own)
    error = np.sqrt(np.exp(density) @ (-2 * own - mean) ** 2 / 2000)
    dic = fit.dic()
    assert dic["mean_deviance"] == pytest.approx(mean, abs=4 * error)
    assert dic["dic"] == pytest.approx(2 * dic["mean_deviance"] - at_mean)

    # p(y_i | the rest) is p(y) over p(y) + p(y with area i flipped), each integrated over theta.
    exact = -np.logaddexp(0, logsumexp(density[:, None] + flipped - own[:, None], axis=0))
    loo = fit.loo()
    pointwise = loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i
    weights = np.exp(-fit.idata.log_likelihood["y"].to_numpy().reshape(-1, 9))
    errors = weights.std(axis=0) / weights.mean(axis=0) / np.sqrt(2000)
    np.testing.assert_array_less(abs(pointwise.to_numpy() - exact), 4 * errors)


def test_results_are_means_over_the_draws():
    fit = pickle.loads(pickle.dumps(weighted()[0]))
    theta = np.column_stack([each.ravel() for each in columns(fit)])
    linear = TABLE["known"].to_numpy() + theta[:, :2] @ WEIGHTED.X.T
    A = WEIGHTED.graph.adjacency.toarray()
    p = reference.conditional_probabilities(A, WEIGHTED.y, linear, theta[:, 2:])
    phi = fit.sample_effects().posterior["phi"].to_numpy().reshape(-1, 9)
    np.testing.assert_allclose(expit(linear + phi), p)
    np.testing.assert_allclose(fit.fitted(), p.mean(axis=0))
    np.testing.assert_allclose(fit.residuals()["response"], WEIGHTED.y - p.mean(axis=0))
    np.testing.assert_allclose(fit.covariance(), np.cov(theta.T))
    for table, values in ((fit.predict(noise=False, prob=0.8), p), (fit.effects(0.8), phi)):
        expected = [
            values.mean(axis=0),
            values.std(axis=0),
            *np.quantile(values, [0.1, 0.9], axis=0),
        ]
        np.testing.assert_allclose(table[["mean", "sd", "lower", "upper"]].T, expected)
    np.testing.assert_allclose(fit.effects()["prob_positive"], (phi > 0).mean(axis=0))


@short_on_purpose
def test_separate_modes_get_their_exact_shares():
    """On a ring, several intercepts give the same model, whose constant is a matrix's trace."""
    y = np.tile(np.repeat([0, 1], [7, 7]), 8)
    n, prior = len(y), pmi.AutologisticPrior(beta_sd=2, eta=(3.2, 3.6))
    ring = pmi.ArealGraph.from_edges([(i, (i + 1) % n) for i in range(n)])
    axes = [reference.midpoints(-6, 6, 1200), reference.midpoints(*prior.eta, 40)]
    beta, eta = np.meshgrid(*axes, indexing="ij")
    field = beta - 2 * eta * expit(beta)
    both = np.exp(field + eta)
    gap = np.sqrt((1 - both) ** 2 + 4 * np.exp(field))
    largest, other = (1 + both + gap) / 2, (1 + both - gap) / 2
    density = y.sum() * field + eta * (y @ np.roll(y, 1)) - (beta / prior.beta_sd) ** 2 / 2
    density -= n * np.log(largest) + np.log1p((other / largest) ** n)
    with pytest.warns(pmi.ReliabilityWarning, match="separate modes"):
        fit = Case("y ~ 1", pd.DataFrame({"y": y}), ring).fit(**EXCHANGE, prior=prior, tune=300)
    expected = reference.grid_quantiles(density, axes, PROBABILITIES)
    assert_draws_have_quantiles(columns(fit), expected, least_ess=300)
    with pytest.raises(ValueError, match=r"2\*\*112 maps.*loo"):
        fit.dic()


@short_on_purpose
def test_workers_pieces_and_the_bound_leave_the_chains_alone(monkeypatch):
    options = EXCHANGE | {"prior": PRIOR, "draws": 20, "tune": 20, "chains": 3}
    expected = columns(LATTICE.fit(**options, n_jobs=2))
    monkeypatch.setattr(_coupling, "PIECE", 700)
    np.testing.assert_array_equal(
        columns(LATTICE.fit(**options, n_jobs=1, max_sweeps=999)), expected
    )
    assert not np.array_equal(columns(LATTICE.fit(**options, n_jobs=1, random_seed=2)), expected)
    with pytest.raises(RuntimeError, match=r"max_sweeps=2 .*never substituted.*narrow"):
        LATTICE.fit(**options, max_sweeps=2)


@short_on_purpose
def test_tolerance_stops_the_chains_or_says_that_it_did_not():
    options = EXCHANGE | {"prior": PRIOR, "tune": 200}
    fit = LATTICE.fit(**options, tolerance=0.018, draws=50_000)
    sd, ess = np.sqrt(np.diag(fit.covariance())), fit.summary()["ess_bulk"]
    assert 0.018 / 1.5 < (sd / np.sqrt(ess)).max() < 0.018 * 1.5
    with pytest.warns(pmi.ReliabilityWarning, match=r"all 500 draws.*above tolerance=0.001"):
        assert columns(LATTICE.fit(**options, tolerance=0.001, draws=500))[0].shape == (4, 500)


@short_on_purpose
def test_separation_needs_a_chosen_prior():
    case = LATTICE.assign(x=TABLE["y"] + 0.1 * TABLE["x"])
    with pytest.raises(ValueError, match=r"Separation.*'x'.*AutologisticPrior"):
        case.fit(**EXCHANGE)
    with pytest.warns(pmi.ReliabilityWarning, match="Separation.*Only the prior"):
        fit = case.fit(**EXCHANGE, prior=PRIOR, tune=100, draws=200)
    assert 0.5 < fit.summary().loc["beta[x]", "estimate"] < 4


def test_a_posterior_against_the_limit_is_reported():
    stripes = pd.DataFrame({"y": np.arange(36) // 18})
    case = Case("y ~ 1", stripes, pmi.ArealGraph.lattice(6, 6))
    with pytest.warns(pmi.ReliabilityWarning, match="upper limit, 0.5"):
        case.fit(**EXCHANGE, prior=pmi.AutologisticPrior(eta=(0, 0.5)), tune=200)


@pytest.mark.parametrize(
    "options", [{"beta_sd": 0}, {"beta_sd": [1, 2]}, {"eta": 2}, {"eta": (1, 0)}, {"eta": "02"}]
)
def test_bad_priors(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
        pmi.AutologisticPrior(**options)
