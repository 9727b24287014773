"""A model that pmi.ep cannot fit is refused by name, and is never taken for another."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.stats import chi2

import pymc_icar as pmi
from benchmarks.blocks import BLOCKS
from pymc_icar.latent._terms import ICAR
from pymc_icar.latent._tilted import Likelihood
from pymc_icar.steps._ep_axes import ModelAxes

GRAPH = pmi.ArealGraph.lattice(4, 4)
Y, X = np.arange(16) % 5, np.linspace(-1, 1, 16)
ORDERED = pm.distributions.transforms.ordered


def phi(sigma=None):
    return pmi.SumZeroICAR("phi", GRAPH, pm.HalfNormal("sigma") if sigma is None else sigma)


def counts(eta, y=Y, name="y"):
    return pm.Poisson(name, pt.exp(eta), observed=y, shape=16)


def a_potential():
    counts(effect := phi())
    pm.Potential("smooth", -pt.abs(effect).sum())


def two_likelihoods():
    counts(effect := phi())
    counts(effect, name="other")


def two_loadings():
    counts(pm.HalfNormal("loading", shape=2)[Y % 2] * phi(1))


def a_hidden_bound():
    counts(phi(sigma := pm.HalfNormal("sigma")))
    pm.Potential("bound", pt.switch(sigma < 0.8, 0, -np.inf))


def a_bound_in_the_tail():
    counts(pm.Normal("v", 0, sigma := pm.HalfNormal("far", 0.2), shape=16), 3**Y)
    pm.Potential("bound", pt.switch(sigma < 0.9, 0, -np.inf))


def a_bound_in_a_corner():
    s, h = pm.HalfNormal("s"), pm.HalfNormal("h")
    counts(phi(s) + pm.Normal("v", 0, h, shape=16), 3**Y)
    pm.Potential("bound", pt.switch((s > 1.1) & (h > 1.1), -np.inf, 0))


def a_mean_that_is_a_scale():
    a = pm.Normal("a")
    counts(a + phi(pt.exp(a)))


def noise_and_errors():
    pm.Normal("y", phi(), pt.sqrt(pm.HalfNormal("s") ** 2 + X**2), observed=Y)


def correlated_slopes():
    root = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.Exponential.dist(1))[0]
    counts(pm.MvNormal("both", chol=root, shape=(5, 2))[Y, 0])


REFUSED = {
    "'b' goes through exp, so the predictor is not linear": lambda: counts(
        pt.exp(pm.Normal("b")) * X + phi()
    ),
    "'phi' goes through tanh": lambda: counts(pt.tanh(phi())),
    "'phi' goes through clip": lambda: counts(pt.clip(phi(), -20, 20)),
    "multiplies 'b', 'phi' together": lambda: counts(pm.Normal("b") * phi()),
    "'b' is StudentT, and a coefficient": lambda: counts(pm.StudentT("b", 3) * X + phi()),
    "'many' is Laplace": lambda: counts(pm.HalfNormal("s") * pm.Laplace("many", 0, 1, shape=16)),
    "'old' is ICAR.* pmi.SumZeroICAR": lambda: counts(pm.ICAR("old", W=GRAPH.adjacency.toarray())),
    "'b' has a transform": lambda: counts(pm.Normal("b", [0, 1], transform=ORDERED)[Y % 2]),
    "'k' is discrete": lambda: counts(pm.Bernoulli("k", 0.5) * phi()),
    "Potential 'smooth' depends on 'phi'": a_potential,
    "likelihoods 'other', 'y'": two_likelihoods,
    "no observed variable": phi,
    "'y' is StudentT, and must be Poisson": lambda: pm.StudentT("y", 4, mu=phi(), observed=Y),
    "'y' is a MarginalICAR.*SGS": lambda: pmi.MarginalICAR(
        "y", GRAPH, X=np.ones((16, 1)), tau=pm.Exponential("tau"), observed=Y
    ),
    "'phi' goes through add, where the mean must be exp": lambda: pm.Poisson(
        "y", 5 + phi(), observed=Y
    ),
    "'phi' .* must be invlogit": lambda: pm.Bernoulli(
        "y", pm.math.invprobit(phi()), observed=Y % 2
    ),
    "'phi' is multiplied by different hyperparameters": two_loadings,
    "'a' is flat, so": lambda: counts(pm.HalfNormal("s") * pm.Flat("a")),
    "'a' is in the predictor and also sets a variance": a_mean_that_is_a_scale,
    "made from 'b' can be zero or change its sign": lambda: counts(pm.Uniform("b", -1, 2) * phi()),
    "16 of them in 'local'": lambda: counts(pm.Normal("v", 0, pm.HalfCauchy("local", 1, shape=16))),
    "density of 'sigma' drops to zero.*pm.Truncated": a_hidden_bound,
    "density of 'far' drops to zero": a_bound_in_the_tail,
    "density of 'h', 's' drops to zero": a_bound_in_a_corner,
    "'u' is Uniform.*not shift the predictor": lambda: counts(
        pt.minimum(pm.Uniform("u", 0, 100), 1) + phi()
    ),
    "'b' goes through maximum": lambda: counts(pt.maximum(pm.Normal("b") - 2, 0) * X + phi()),
    "'year' goes through": lambda: counts(1.0 * (pm.Normal("year", 2012, 5) < 2012 + X) + phi()),
    "depends on 's' in different ways": lambda: counts(
        phi(0.06 * pt.maximum(pm.HalfNormal("s", 2.5), 5))
    ),
    "two values of 'u' give one scale": lambda: counts(phi(0.1 + pt.abs(pm.Uniform("u", -1, 2)))),
    "two values of 's' give one scale": lambda: counts(phi((s := pm.HalfNormal("s")) + 1 / s)),
    "'b' lies too far from zero": lambda: counts(phi(pt.exp((pm.Normal("b", 200) - 200) / 50))),
    "'turn' is an angle": lambda: counts(phi(pt.exp(pm.VonMises("turn", 0, 1)))),
    "prior of 'rho' allows": lambda: counts(
        pmi.Leroux("phi", GRAPH, rho=pm.Exponential("rho") / 5)
    ),
    "two values of 'b' give one scale": lambda: counts(phi(0.1 + pm.Normal("b") ** 2)),
    "the sigma of 'y' differs between rows": noise_and_errors,
    "the alpha of 'y' differs": lambda: pm.NegativeBinomial(
        "y", mu=pt.exp(phi()), alpha=pm.Exponential("alpha", shape=2)[Y % 2], observed=Y
    ),
    "covariance of 'both' is not one fixed matrix": correlated_slopes,
    "random draws that are no variable": lambda: counts(phi() + pm.Normal.dist()),
}


@pytest.mark.parametrize("reason", REFUSED)
def test_outside_the_rules(reason):
    with pm.Model() as model:
        REFUSED[reason]()
    with pytest.raises(ValueError, match=f"cannot fit this model: .*{reason}.*pm.sample"):
        pmi.ep(model)


def unused():
    counts(phi())
    pm.Flat("idle")


def an_unused_walk():
    counts(phi())
    pm.GaussianRandomWalk("walk", init_dist=pm.Flat.dist(), steps=3)


def jeffreys_noise(effect):
    pm.Normal("y", pm.Flat("a") + effect, pt.exp(pm.Flat("log_s")), observed=Y)


BAD_DATA = {
    r"'b\[0\]', 'b\[1\]' are collinear.*Normal prior": lambda: counts(
        np.c_[X, 2 * X] @ pm.Flat("b", shape=2)
    ),
    "Separation: .* by 'b' in the rows 0, 5, 10, 15": lambda: counts(
        pm.Flat("a") + pm.Flat("b") * (Y == 0)
    ),
    "is negative in the rows 0, 5": lambda: counts(phi(), Y - 1),
    "above its trials in the rows 4, 9": lambda: pm.Binomial("y", 3, logit_p=phi(), observed=Y),
    "although its mean is zero in the rows 4, 9": lambda: pm.Poisson(
        "y", (Y < 4) * pt.exp(phi()), observed=Y
    ),
    "not finite in the rows 1, 6, 11": lambda: counts(pm.Normal("b") * np.where(Y == 1, np.nan, X)),
    "not finite in the rows 2, 7, 12": lambda: pm.Poisson(
        "y", (1 - 2 * (Y == 2)) * pt.exp(phi()), observed=Y
    ),
    "'idle' has an improper prior": unused,
    "'walk' has an improper prior": an_unused_walk,
    "'alpha' has infinite mass": lambda: pm.NegativeBinomial(
        "y", mu=pt.exp(phi()), alpha=pm.HalfFlat("alpha"), observed=Y
    ),
    "'tau' has infinite mass": lambda: counts(phi(pm.HalfFlat("tau") ** -0.5)),
    "'log_s' has infinite mass": lambda: jeffreys_noise(phi()),
    r"'y' has the shape \(16, 1\).*df\['y'\]": lambda: pm.Poisson(
        "y", pt.exp(phi()), observed=pm.Data("column", Y[:, None])
    ),
    r"where 'phi', 'x' enter: .*\(15,\)": lambda: counts(phi() * pm.Data("x", X[1:])),
    "where 'area', 'phi' enter.*counts from 0": lambda: counts(
        phi()[pm.Data("area", np.arange(1, 17))]
    ),
}


@pytest.mark.parametrize("message", BAD_DATA)
def test_no_posterior(message):
    with pm.Model() as model:
        BAD_DATA[message]()
    with pytest.raises(ValueError, match=message):
        pmi.ep(model)


def test_an_improper_prior_on_noise_that_the_data_need_is_taken():
    with pm.Model() as model:
        jeffreys_noise(pm.Flat("b") * X)
    # The residual sum of squares over sigma squared is chi-squared.
    squares = np.linalg.lstsq(np.c_[np.ones(16), X], Y)[1][0]
    exact = np.log(squares / chi2.isf([0.5, 0.025, 0.975], 14)) / 2
    np.testing.assert_allclose(pmi.ep(model).summary().loc["log_s"].iloc[:3], exact, atol=0.005)


def test_probabilities_that_round_to_one_are_no_misreading():
    with pm.Model() as model:
        pm.Bernoulli(
            "y", logit_p=pm.Normal("v", 0, pm.HalfNormal("s", 100), shape=16), observed=Y % 2
        )
    with pytest.warns(pmi.ReliabilityWarning):
        assert pmi.ep(model).summary().loc["s", "estimate"] > 20


def test_arguments():
    with pytest.raises(TypeError, match="pass model="):
        pmi.ep()
    with pytest.raises(TypeError, match=r"not Fit.*\.model"):
        pmi.ep(pmi.fit("y ~ 1", pd.DataFrame({"y": Y}), GRAPH))
    with pytest.raises(ValueError, match="draws must be"):
        pmi.ep(BLOCKS["bym2"](), draws=0)
    with pytest.raises(ValueError, match=r"'phy', which the model does not.*'phi'"):
        pmi.ep(BLOCKS["bym2"](), var_names=["phy"])


@pytest.mark.parametrize(
    ("owner", "method", "spoil", "culprit"),
    [
        (Likelihood, "of_rows", lambda rows: replace(rows, offset=rows.offset + 1e-3), "'y' in"),
        (ICAR, "weights", lambda weights: 1.01 * weights, "'phi_u'"),
        (ModelAxes, "heights", lambda heights: 1.01 * heights, "the hyperparameters"),
    ],
)
def test_a_misreading_is_caught_by_the_models_own_density(
    monkeypatch, owner, method, spoil, culprit
):
    right = getattr(owner, method)
    monkeypatch.setattr(owner, method, lambda *arguments: spoil(right(*arguments)))
    with pytest.raises(ValueError, match=f"log density of {culprit}.*pm.sample"):
        pmi.ep(BLOCKS["bym2"]())
