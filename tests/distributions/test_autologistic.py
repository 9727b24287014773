"""Autologistic in a model block."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.special import logsumexp

import pymc_icar as pmi
from tests import autologistic_reference as reference
from tests.cases import GRAPHS, Case, random_weights
from tests.distributions.helpers import default_backend, sample

LATTICE, WEIGHTED = GRAPHS["lattice"], 2 * random_weights([5, 1], weighted=True)
LINEAR = np.linspace(-1, 0.5, 9)


def test_each_map_of_a_batch_has_its_own_parameters():
    linear, eta = np.array([LINEAR[:6], -LINEAR[3:]]), np.array([0.4, -0.3])
    maps = pm.draw(pmi.Autologistic.dist(WEIGHTED, linear, eta, size=(5000, 2)), random_seed=1)
    assert (maps.shape, maps.dtype) == ((5000, 2, 6), np.int64)
    for k in range(2):
        reference.assert_distributed(maps[:, k], WEIGHTED, linear[k], eta[k])


@pytest.mark.slow
def test_compiled_draws_match_enumeration_and_follow_the_seed():
    with default_backend():
        draw = pm.compile([], pmi.Autologistic.dist(LATTICE, LINEAR, 0.8, size=100), random_seed=1)
        reference.assert_distributed(np.vstack([draw() for _ in range(100)]), LATTICE, LINEAR, 0.8)
    one = pmi.Autologistic.dist(LATTICE, 0, 0.8, size=5)
    first, again, other = (pm.draw(one, random_seed=seed) for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize(("A", "eta"), [(LATTICE, 0.7), (WEIGHTED, -0.4)])
def test_logp_is_normalised(A, eta):
    linear, states = LINEAR[: len(A)], reference.states(len(A)).astype(int)
    logp = pm.logp(
        pmi.Autologistic.dist(A, linear, eta), np.vstack([states, states[-1] * 2])
    ).eval()
    np.testing.assert_allclose(logp[:-1], reference.log_probabilities(A, linear, eta))
    assert logsumexp(logp) == pytest.approx(0, abs=1e-12)


def test_the_model_of_a_small_fit_has_its_posterior():
    table = pd.DataFrame({"y": [1, 1, 0, 1, 0, 0, 0, 1, 0], "known": LINEAR})
    fit = Case("y ~ 1", table, pmi.ArealGraph(LATTICE)).fit(
        family="bernoulli",
        spatial="autologistic",
        method="exchange",
        prior=pmi.AutologisticPrior(2, (-1, 3)),
        offset="known",
        tune=200,
    )

    def slow(beta, logit):
        eta = -1 + 4 / (1 + np.exp(-logit))
        likelihood = reference.log_probabilities(LATTICE, LINEAR + beta, eta)
        prior = -(beta**2) / 8 - np.log(8 * np.pi) / 2 + np.log((eta + 1) * (3 - eta) / 16)
        return prior + likelihood[reference.state_numbers(table["y"].to_numpy())]

    point = {"beta": np.array([0.3]), "eta_interval__": -0.2}
    gradient = [slow(0.3 + a, -0.2 + b) - slow(0.3 - a, -0.2 - b) for a, b in 1e-5 * np.eye(2)]
    assert fit.model.compile_logp()(point) == pytest.approx(slow(0.3, -0.2))
    np.testing.assert_allclose(fit.model.compile_dlogp()(point), np.divide(gradient, 2e-5), 1e-6)


def test_a_large_map_is_drawn_but_never_sampled():
    table = pd.DataFrame({"y": np.random.default_rng(1).random(64) < 0.3})
    case = Case("y ~ 1", table, pmi.ArealGraph.lattice(8, 8))
    fit = case.fit(family="bernoulli", spatial="autologistic", chains=1, draws=20)
    with fit.model:
        drawn = pm.sample_posterior_predictive(fit.idata, random_seed=1, progressbar=False)
        with pytest.raises(ValueError, match=r'2\*\*64 maps.*method="exchange"'):
            sample(10)
    maps = drawn.posterior_predictive["y"]
    assert maps.sizes == {"chain": 1, "draw": 20, "area": 64}
    assert 0.15 < maps.mean() < 0.45


def test_an_unobserved_map_has_a_start():
    with pm.Model() as model:
        pmi.Autologistic("z", W=LATTICE, logit_mu=LINEAR, eta=0.5, shape=(2, 9))
    np.testing.assert_array_equal(model.initial_point()["z"], [LINEAR > 0] * 2)


def test_a_draw_gives_up_or_is_refused():
    with pytest.raises(RuntimeError, match="max_sweeps=50 "):
        pm.draw(pmi.Autologistic.dist(LATTICE, 0, 30, max_sweeps=50), random_seed=1)
    with pm.Model(), pytest.raises(ValueError, match="not finite"):
        pm.draw(pmi.Autologistic.dist(LATTICE, 0, pm.Data("eta", 1e308) + np.inf))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"logit_mu": np.zeros(8)}, "8 entries"),
        ({"logit_mu": np.zeros((9, 1))}, "Flatten"),
        ({"logit_mu": np.nan}, "logit_mu must be finite"),
        ({"eta": np.ones(9)}, "cannot vary by area"),
        ({"max_sweeps": 1.5}, "max_sweeps must be"),
        ({"shape": 8}, "8 rows"),
        ({"observed": np.r_[0.5, np.ones(7), np.nan]}, "positions 0, 8"),
    ],
)
def test_bad_arguments(options, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        pmi.Autologistic("y", **{"W": LATTICE, "logit_mu": 0, "eta": 0.5} | options)
