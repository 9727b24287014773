"""What a fit by expectation propagation finds by quadrature, recomputed from its joint draws."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import pymc_icar as pmi
from tests import cases
from tests.dense_counts import relative_risks, response, simulate
from tests.marks import slow
from tests.stored.objects import assert_same_readings

pytestmark = [
    pytest.mark.without_pymc,
    pytest.mark.filterwarnings("ignore:The rows of an area differ"),
]
W = cases.random_weights([16, 3, 1], seed=4)
DRAWS = 20_000
MODELS = [
    ("poisson", "bym2"),
    slow(("binomial", "icar")),
    ("binomial", "leroux"),
    slow(("negative_binomial", "moran")),
]


class Case:
    """Shuffled and repeated rows, areas with none, and one response missing."""

    def __init__(self, family, spatial):
        table, options = simulate(W, family, area=cases.random_rows(20, "everything")[0], level=1.5)
        table.loc[0, "y"] = np.nan
        options |= {"spatial": spatial, "chains": 1, "draws": DRAWS, "random_seed": 1}
        if spatial == "moran":
            options |= {"attractive": 3, "prior": pmi.GammaPrior((1, 1), (2, 1))}
        self.family, self.spatial, self.table = family, spatial, table
        with pytest.warns(pmi.DisconnectedGraphWarning) if spatial == "icar" else np.errstate():
            self.fit = pmi.fit("y ~ x", table, **options)
        posterior = self.fit.sample_effects().posterior
        draws = {name: values.to_numpy()[0] for name, values in posterior.data_vars.items()}
        self.draws, self.phi = draws, draws["phi"]
        self.fixed = draws["beta"] @ [np.ones(len(table)), table["x"]] + table["o"].to_numpy()
        self.eta = self.fixed + self.phi[:, table["area"]]
        alpha = draws["alpha"][:, None] if "alpha" in draws else None
        self.given_draws = response(family, self.eta, table["n"].to_numpy(), alpha)


@pytest.fixture(scope="module", params=MODELS, ids=" ".join)
def case(request):
    with pytest.MonkeyPatch.context() as patch:
        # Several parts, as on a large map.
        patch.setattr("pymc_icar.latent._posterior._FLOATS_A_PART", 1000)
        yield Case(*request.param)


def assert_summarises(table, draws, prob=0.95, spread=True):
    """Within 0.02 of the interval's width, and about three Monte Carlo errors of an end."""
    ends = np.quantile(draws, [0.5 - prob / 2, 0.5 + prob / 2], 0)
    expected = dict(
        zip(["lower", "upper", "mean", "sd"], [*ends, draws.mean(0), draws.std(0)], strict=True)
    )
    for name in list(expected)[: 2 + 2 * spread]:
        assert (
            np.abs(table[name] - expected[name]) <= 0.035 * (ends[1] - ends[0]) + 1e-12
        ).all(), name


def test_effects(case):
    effects = case.fit.effects(0.8)
    # The level of a Leroux effect has no variance.
    assert_summarises(effects, case.phi, 0.8, spread=case.spatial != "leroux")
    np.testing.assert_allclose(effects["prob_positive"], (case.phi > 0).mean(0), atol=0.02)
    if case.spatial == "icar":
        np.testing.assert_allclose(case.phi @ (W.any(axis=1)), 0, atol=1e-10)


def test_the_draws_of_sigma_go_with_their_effects(case):
    """The mean square of an effect grows with its scale, as a long chain would have it."""
    scale = case.draws["sigma"] if "sigma" in case.draws else 1 / case.draws["tau_s"]
    spread = case.phi[:, W.any(axis=1)].std(axis=1)
    assert pd.Series(scale).corr(pd.Series(spread), "spearman") > 0.3


def test_predictions(case):
    means, fit = case.given_draws.mean(), case.fit
    assert_summarises(fit.predict(noise=False), means)
    np.testing.assert_allclose(fit.fitted(), fit.predict(noise=False)["mean"])
    some = fit.predict(case.table.iloc[[9, 4]], noise=False)
    pd.testing.assert_frame_equal(some, fit.predict(noise=False).iloc[[9, 4]], rtol=1e-5)
    new = fit.predict(prob=0.8)
    # The row with no response has so long a tail that its Monte Carlo error is about 4%.
    squares = (means - means.mean(0)) ** 2 + case.given_draws.var()
    variance, error = squares.mean(0), squares.std(0) / np.sqrt(DRAWS)
    assert (np.abs(new["sd"] ** 2 - variance) < 0.02 * variance + 4 * error).all()
    for end, share in (("lower", 0.1), ("upper", 0.9)):
        error = 4 * np.sqrt(0.09 / 4000 + 0.09 / DRAWS)
        assert (case.given_draws.cdf(new[end]).mean(0) > share - error).all()
        assert (case.given_draws.cdf(new[end] - 1).mean(0) < share + error).all()


@pytest.mark.parametrize("relative_to", ["overall", "offset", "covariates"])
def test_relative_risks(case, relative_to):
    level = case.phi.mean(axis=1, keepdims=True) * (case.spatial == "leroux")
    draws = case.table.index > 0, case.eta, case.fixed + level
    areas, expected = relative_risks(case.table, case.family, relative_to, *draws)
    risk = case.fit.relative_risk(1.05, relative_to=relative_to, prob=0.9)
    assert_summarises(risk.loc[areas], expected, 0.9)
    np.testing.assert_allclose(risk["prob_exceeds"][areas], (expected > 1.05).mean(0), atol=0.03)
    assert risk["mean"].notna().tolist() == [area in areas for area in range(20)]


def test_dic(case):
    terms = case.given_draws.logpmf(case.table["y"].fillna(0))[:, 1:].sum(axis=1)
    assert case.fit.dic()["mean_deviance"] == pytest.approx(-2 * terms.mean(), abs=0.3)


def test_the_terms_and_the_replicates_of_each_draw_agree_with_loo(case):
    loo = case.fit.loo()
    exact = (loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i).to_numpy()
    terms = case.fit.idata.log_likelihood["y"].to_numpy()[0]
    weights = np.exp(-terms - logsumexp(-terms, axis=0))
    errors = np.sqrt((weights**2).sum(axis=0))
    gaps = np.log(DRAWS) - logsumexp(-terms, axis=0) - exact
    # An outlier's harmonic mean has no usable Monte Carlo error.
    assert (errors < 0.02).sum() > 20
    assert (np.abs(gaps) < 0.01 + 4 * errors)[errors < 0.02].all()
    replicates = case.fit.sample_posterior_predictive(leave_out=True).posterior_predictive["y"]
    hits = replicates.to_numpy()[0] == case.table["y"].to_numpy()[1:]
    np.testing.assert_allclose((weights * hits).sum(axis=0), np.exp(exact), atol=0.02)


def test_a_file_and_a_pickle_hold_it_whole(case, tmp_path):
    def readings(fit):
        tables = fit.summary(), fit.relative_risk(), fit.predict(), fit.dic(), fit.residuals()
        return dict(enumerate(each.to_numpy() for each in tables)) | {
            "": fit.log_marginal_likelihood
        }

    fit = case.fit
    fit.save(tmp_path / "fit.nc")
    stored = pickle.dumps(fit)
    assert b"pymc_icar.latent" not in stored.replace(b"pymc_icar.latent._pc", b"")
    for copy in pmi.load(tmp_path / "fit.nc"), pickle.loads(stored):
        assert_same_readings(readings(copy), readings(fit))


@pytest.mark.parametrize("family", ["poisson", "binomial", "negative_binomial"])
def test_the_overall_rate_counts_suppressed_rows_at_their_expectation(family):
    """With one rate for all rows, the fitted events then add up to that total."""
    table, options = simulate(
        W, family, area=np.arange(400) % 20, level=-1.0 if family == "binomial" else 1.0
    )
    table["y"] = table["y"].mask(table["y"].between(1, 9))
    fit = pmi.fit("y ~ 1", table, spatial="none", suppressed=(1, 9), **options | {"offset": None})
    np.testing.assert_allclose(fit.relative_risk()["mean"], 1, atol=0.005)
