"""What a sampled fit reports, recomputed from its draws with SciPy."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.special import logit

import pymc_icar as pmi
from tests import cases
from tests.dense_counts import relative_risks, response, simulate
from tests.distributions.helpers import interpreted  # noqa: F401
from tests.marks import one_stack

pytestmark = pytest.mark.filterwarnings("ignore::pymc_icar.ReliabilityWarning")
W = cases.weights_of(pmi.ArealGraph.lattice(4, 5))
QUICK = {"random_seed": 1, "progressbar": False, "chains": 2, "draws": 500, "tune": 150}
QUICK |= {"method": "nuts"}
MODELS = [
    ("poisson", "bym2"),
    one_stack(("binomial", "icar")),
    one_stack(("negative_binomial", "moran")),
]


class Case:
    """Shuffled and repeated rows, with one response missing and one row of no exposure."""

    def __init__(self, family, spatial):
        table, options = simulate(W, family, area=cases.random_rows(20, "everything")[0])
        table.loc[0, "y"] = np.nan
        table.loc[1, ["y", "n" if family == "binomial" else "o"]] = (
            0,
            (0, -np.inf)[family[0] != "b"],
        )
        options |= QUICK | {"W": cases.squares(4, 5), "spatial": spatial}
        self.family, self.table, self.used = family, table, table.index > 1
        self.fit = pmi.fit("y ~ x", table, **options, attractive=4 if spatial == "moran" else 50)
        draws = {k: v.to_numpy() for k, v in self.fit.sample_effects().posterior.data_vars.items()}
        self.phi, beta = draws["phi"].reshape(1000, 20), draws["beta"].reshape(1000, 2)
        self.alpha = draws["alpha"].reshape(-1, 1) if "alpha" in draws else np.ones((1, 1))
        self.covariates = beta[:, :1] + beta[:, 1:] * table["x"].to_numpy()
        self.eta = self.covariates + table["o"].to_numpy() + self.phi[:, table["area"]]
        self.y, self.trials = table["y"].to_numpy()[2:], table["n"].to_numpy()[2:]
        self.given_draws = response(family, self.eta[:, 2:], self.trials, self.alpha)


@pytest.fixture(scope="module", params=MODELS, ids=" ".join)
def case(request):
    with pytest.MonkeyPatch.context() as patch:
        # Several chunks, as on a large map.
        patch.setattr("pymc_icar._memory.chunks.__defaults__", (7000,))
        yield Case(*request.param)


def assert_summarises(table, draws, prob=0.95):
    expected = [
        draws.mean(0),
        draws.std(0),
        *np.quantile(draws, [0.5 - prob / 2, 0.5 + prob / 2], 0),
    ]
    np.testing.assert_allclose(table[["mean", "sd", "lower", "upper"]].T, expected, atol=1e-10)


def test_effects(case):
    effects = case.fit.effects(0.8)
    assert_summarises(effects, case.phi, 0.8)
    np.testing.assert_allclose(effects["prob_positive"], (case.phi > 0).mean(0))


def test_predictions(case):
    means, fit = case.given_draws.mean(), case.fit
    assert_summarises(fit.predict(noise=False)[2:], means)
    np.testing.assert_allclose(fit.fitted(), fit.predict(noise=False)["mean"])
    assert_summarises(fit.predict(case.table.iloc[[9, 4]], noise=False), means[:, [7, 2]])
    new = fit.predict(prob=0.8)
    assert (new.loc[1] == 0).all()
    assert new.loc[0, "upper"] > 0
    np.testing.assert_allclose(new["sd"][2:] ** 2, means.var(0) + case.given_draws.var().mean(0))
    for end, share in (("lower", 0.1), ("upper", 0.9)):
        error = 4 * np.sqrt(0.09 / 1000)
        assert (case.given_draws.cdf(new[end][2:]).mean(0) > share - error).all()
        assert (case.given_draws.cdf(new[end][2:] - 1).mean(0) < share + error).all()


def test_residuals(case):
    mean, alpha = case.given_draws.mean().mean(0), np.exp(np.median(np.log(case.alpha)))

    def centred_on(mean):
        with np.errstate(divide="ignore"):
            eta = logit(mean / case.trials) if case.family == "binomial" else np.log(mean)
        return response(case.family, eta, case.trials, alpha)

    gap, residuals = case.y - mean, case.fit.residuals()
    gain = centred_on(case.y).logpmf(case.y) - centred_on(mean).logpmf(case.y)
    expected = [gap, gap / centred_on(mean).std(), np.sign(gap) * np.sqrt(2 * gain)]
    np.testing.assert_allclose(residuals[["response", "pearson", "deviance"]][2:].T, expected, 1e-6)
    assert residuals[:2].isna().all(axis=None)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_dic_and_loo(case):
    terms, alpha = case.given_draws.logpmf(case.y), np.exp(np.log(case.alpha).mean())
    at_mean = response(case.family, case.eta[:, 2:].mean(0), case.trials, alpha).logpmf(case.y)
    mean, plugged = -2 * terms.sum(1).mean(), -2 * at_mean.sum()
    np.testing.assert_allclose(case.fit.dic(), [2 * mean - plugged, mean, mean - plugged], 1e-5)
    assert case.fit.loo().pareto_k.shape == case.y.shape
    found = case.fit.idata.log_likelihood["y"].to_numpy().reshape(terms.shape)
    np.testing.assert_allclose(found, terms, atol=1e-4)


@pytest.mark.parametrize("relative_to", ["overall", "offset", "covariates"])
def test_relative_risks(case, relative_to):
    table, fixed = case.table, case.table["o"].to_numpy() + case.covariates
    areas, expected = relative_risks(table, case.family, relative_to, case.used, case.eta, fixed)
    risk = case.fit.relative_risk(1.2, relative_to=relative_to, prob=0.9)
    assert_summarises(risk.loc[areas], expected, 0.9)
    np.testing.assert_allclose(risk["prob_exceeds"][areas], (expected > 1.2).mean(0))
    assert risk["mean"].notna().tolist() == [area in set(table["area"]) for area in range(20)]


def test_maps(case):
    ax = case.fit.plot_relative_risk("prob_exceeds", threshold=1.5)
    assert "exceeds 1.5" in ax.get_title()
    shown = np.ma.compressed(ax.collections[0].get_array())
    np.testing.assert_allclose(shown, case.fit.relative_risk(1.5)["prob_exceeds"].dropna())
    assert case.fit.plot_relative_risk().collections[0].norm(1.0) == pytest.approx(0.5)
    plt.close("all")


def test_it_pickles_with_its_model_built(case):
    assert set(case.fit.idata.posterior.data_vars) <= set(case.fit.model.named_vars)
    copy = pickle.loads(pickle.dumps(case.fit))
    assert repr(copy) == repr(case.fit)
    pd.testing.assert_frame_equal(copy.predict(), case.fit.predict())
    assert len(copy.covariance()) == len(copy.summary())


def test_what_a_fit_does_not_have():
    table, options = simulate(W, "poisson")
    plain = pmi.fit("y ~ x", table, spatial="none", **options | QUICK | {"offset": None})
    for call, message in [
        (plain.effects, "no spatial effect"),
        (plain.sample_effects, "no spatial effect"),
        (lambda: plain.relative_risk(relative_to="offset"), "no offset"),
        (lambda: plain.relative_risk(relative_to="mean"), "Choose from"),
        (lambda: plain.relative_risk(0), "positive ratio"),
        (lambda: plain.predict(table, trials=3), "belongs to family"),
        (lambda: plain.predict(table, weights=3), "takes no weights"),
        (lambda: plain.predict(table, offset=2500), "pass the logarithm"),
        (pmi.fit("y ~ x", table, W).relative_risk, "no relative risks for family='gaussian'"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
