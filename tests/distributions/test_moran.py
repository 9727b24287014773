"""MoranEffect against the singular normal distribution that it is."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_icar as pmi
from tests import cases
from tests.dense_counts import moran_covariance, moran_spectrum
from tests.distributions.helpers import assert_normal_moments, central_differences

W = cases.GRAPHS["weighted"]
X = np.column_stack([np.ones(25), np.random.default_rng(0).normal(size=25)])
M = moran_spectrum(W, X)[1][:, [0, 1, 2, 3, -1]]
COUNTS = {"attractive": 4, "repulsive": 1}


def test_the_density_on_and_off_the_span():
    fields = np.random.default_rng(1).normal(size=(2, 5)) @ M.T
    effect = pmi.MoranEffect.dist(W, X, tau=[0.5, 3.0], **COUNTS)
    expected = [
        stats.multivariate_normal(cov=moran_covariance(W, M) / tau, allow_singular=True).logpdf(x)
        for tau, x in zip([0.5, 3.0], fields, strict=True)
    ]
    np.testing.assert_allclose(pm.logp(effect, fields).eval(), expected)
    assert np.isneginf(pm.logp(effect, fields + 0.01).eval()).all()


def test_draws():
    draws = pm.draw(pmi.MoranEffect.dist(W, X, 2.0, size=20_000, **COUNTS), random_seed=1)
    assert_normal_moments(draws, 0, moran_covariance(W, M) / 2)


def test_a_sampler_sees_one_value_a_vector():
    with pm.Model(coords={"area": range(25)}) as model:
        phi = pmi.MoranEffect("phi", W=W, X=pd.DataFrame(X), tau=2.0, dims="area", **COUNTS)
        pm.Poisson("y", pm.math.exp(phi), observed=np.arange(25) % 3)
    assert model.initial_point()["phi_moran__"].shape == (5,)
    logp, delta = model.compile_logp(), np.linspace(-1, 1, 5)
    expected = central_differences(lambda x: logp({"phi_moran__": x}), delta)
    np.testing.assert_allclose(model.compile_dlogp()({"phi_moran__": delta}), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"X": X[1:]}, "24 rows but W has 25"),
        ({"tau": -1.0}, "tau must be positive"),
        ({"tau": np.ones(25)}, "cannot vary by area"),
        ({"attractive": 50}, "Ask for at most"),
        ({"shape": 5}, "5 rows"),
    ],
)
def test_mistakes(given, message):
    with pytest.raises(ValueError, match=message):
        pmi.MoranEffect.dist(**{"W": W, "X": X} | COUNTS | given)


def test_covariates_that_can_change_are_refused():
    with pm.Model(), pytest.raises(TypeError, match="cannot change"):
        pmi.MoranEffect("phi", W=W, X=pm.Data("X", X), **COUNTS)
