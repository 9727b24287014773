"""Counts that are known only to lie in a range: the posterior, its results, and the refusals."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_icar as pmi
from pymc_icar.latent import _densities
from pymc_icar.models import _count_nuts
from pymc_icar.results._file import read
from tests import cases
from tests.checks import assert_draws_have_quantiles
from tests.dense_counts import range_logp, scaled_covariance, simulate, weighted_quantiles
from tests.distributions.helpers import central_differences, interpreted  # noqa: F401
from tests.marks import one_stack, slow

pytestmark = pytest.mark.filterwarnings(
    "ignore:Estimated shape parameter", "ignore:The inplace keyword in DataFrame"
)
W = cases.random_weights([12], seed=1, weighted=True)
QUICK = {"random_seed": 1, "progressbar": False, "chains": 1, "draws": 50, "tune": 150}
FAMILIES = ["poisson", "binomial", "negative_binomial"]


def example(family, suppressed=(1, 4), area=None):
    """Also each row's least and greatest count."""
    table, options = simulate(W, family, 1, area, level=1.0 * (family != "binomial"))
    if family == "binomial":
        # A range that is cut at its trials.
        table.loc[0, ["y", "n"]] = 2, 3
    hidden = table["y"].between(*suppressed)
    assert 2 < hidden.sum() < len(table) - 2
    low, high = (table["y"].mask(hidden, end).to_numpy() for end in suppressed)
    options |= QUICK | {"suppressed": suppressed, "method": "nuts"}
    return table.assign(y=table["y"].mask(hidden)), options, low, high


def unsampled(table, **options):
    """A fit, and the density that it would have sampled."""
    targets = []

    def keep(target, request):
        targets.append(target)
        return np.zeros((1, 1, target.kept_size)), {}

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_count_nuts, "sample_whitened", keep)
        patch.setattr("pymc_icar.latent._whitening._MOST_KNOTS", 16)
        return pmi.fit("y ~ x", table, **options | {"draws": 1}), targets[0]


@pytest.mark.parametrize("family", FAMILIES)
def test_the_samplers_likelihood(family):
    table, options, low, high = example(family)
    rows = unsampled(table, spatial="none", **options)[1]._rows
    gaps = []
    for *eta, x in np.random.default_rng(0).normal(size=(3, len(table) + 1)):
        hyper, eta = np.full(4, x), np.array(eta)
        expected = range_logp(family, low, high, eta, table["n"].to_numpy(), np.exp(-2 * x))
        gaps.append(_densities.likelihood(rows, hyper, eta, np.zeros(4)) - expected.sum())
    np.testing.assert_allclose(gaps, gaps[0], rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("family", "spatial"),
    [("poisson", "bym2"), ("binomial", "moran"), ("negative_binomial", "icar")],
)
def test_the_samplers_gradient(family, spatial):
    table, options, *_ = example(family, area=cases.random_rows(len(W), "everything", 1)[0])
    options |= {"attractive": 2} if spatial == "moran" else {}
    target = unsampled(table, spatial=spatial, **options)[1]
    evaluate, z = target.evaluator(), target.start(np.random.default_rng(0))
    expected = central_differences(lambda z: evaluate(z).log_density, z)
    np.testing.assert_allclose(evaluate(z).gradient, expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("family", ["poisson", *map(one_stack, ["binomial", "negative_binomial"])])
def test_the_draws_have_the_posterior(family):
    """Against draws from the prior, weighted by the likelihood."""
    table, options, low, high = example(family)
    rng, draws = np.random.default_rng(0), 100_000
    sigma, spread = rng.exponential(1 / np.log(100), (2, draws, 1))
    phi = sigma * rng.multivariate_normal(np.zeros(12), scaled_covariance(W), draws, method="eigh")
    proposal = stats.t(4, 1.0 * (family != "binomial"), 0.3)
    beta = proposal.rvs((draws, 1), random_state=rng)
    eta, trials = beta + table["o"].to_numpy() + phi, table["n"].to_numpy()
    log_weights = -proposal.logpdf(beta[:, 0])
    for i in range(len(table)):
        log_weights += range_logp(family, low[i], high[i], eta[:, i], trials[i], spread[:, 0] ** -2)
    weights = np.exp(log_weights - log_weights.max())
    assert weights.sum() ** 2 / (weights**2).sum() > 5000
    columns = [beta, sigma, *[spread**-2] * (family == "negative_binomial")]
    fit = pmi.fit("y ~ 1", table, **options | {"draws": 5000, "tune": 400})
    expected = [weighted_quantiles(each[:, 0], log_weights) for each in columns]
    assert_draws_have_quantiles(fit._solved.columns().values(), expected)


@pytest.mark.parametrize("family", [slow("poisson"), "binomial", slow("negative_binomial")])
def test_the_pymc_model(family):
    table, options, low, high = example(family)
    model = unsampled(table, spatial="none", **options)[0].model
    logp, gradient = model.compile_logp(model["y"], sum=False), model.compile_dlogp(model["beta"])
    others = {"alpha_log__": np.log(3.0)} if family == "negative_binomial" else {}

    def expected(beta):
        eta = (table["o"] + beta[0] + beta[1] * table["x"]).to_numpy()
        return range_logp(family, low, high, eta, table["n"].to_numpy(), 3.0)

    # In the last, every Poisson probability is below the smallest float.
    for beta in np.array([[0.5, 1.0], [-10, 0.0], [8, 0.5]]):
        np.testing.assert_allclose(logp({"beta": beta} | others)[0], expected(beta), 1e-9, 1e-12)
        slopes = central_differences(lambda beta: expected(beta).sum(), beta)
        np.testing.assert_allclose(gradient({"beta": beta} | others), slopes, rtol=1e-5)


@pytest.fixture(scope="module")
def fitted():
    table, options, low, high = example("negative_binomial")
    return pmi.fit("y ~ x", table, **options), table, options, low, high


def test_the_results(fitted):
    fit, table, _, low, high = fitted
    hidden, draws = table["y"].isna().to_numpy(), fit.sample_effects().posterior
    beta, phi, alpha = (draws[name].to_numpy()[0] for name in ("beta", "phi", "alpha"))
    eta = table["o"].to_numpy() + beta[:, :1] + beta[:, 1:] * table["x"].to_numpy() + phi
    terms = range_logp(fit.family, low, high, eta, alpha=alpha[:, None])
    at_mean = range_logp(fit.family, low, high, eta.mean(axis=0), alpha=stats.gmean(alpha))
    fit.loo()
    np.testing.assert_allclose(fit.idata.log_likelihood["y"][0], terms, atol=1e-7)
    assert fit.dic()["mean_deviance"] == pytest.approx(-2 * terms.sum(axis=1).mean())
    assert fit.dic()["p_d"] == pytest.approx(2 * (at_mean.sum() - terms.sum(axis=1).mean()))

    residuals = fit.residuals()
    assert (residuals.isna().to_numpy() == hidden[:, None]).all()
    gaps, known = residuals["response"].dropna().to_numpy(), W[~hidden][:, ~hidden]
    gaps = gaps - gaps.mean()
    morans_i = len(gaps) / known.sum() * (gaps @ known @ gaps) / (gaps @ gaps)
    assert residuals.attrs["morans_i"]["response"] == pytest.approx(morans_i)

    idata = fit.sample_posterior_predictive()
    np.testing.assert_array_equal(idata.observed_data["y"], table["y"])
    assert (idata.posterior_predictive["y"] % 1 == 0).all()
    assert fit.predict().notna().all(axis=None)
    rows = f"{(~hidden).sum()} with a response and {hidden.sum()} suppressed (1 to 4), in 12 areas"
    assert rows in repr(fit)


def test_comparisons_pair_suppressed_rows(fitted):
    fit, table, options, low, _ = fitted
    plain = pmi.fit("y ~ x", table, spatial="none", **options)
    assert len(az.compare({"icar": fit.loo(), "none": plain.loo()})) == 2
    assert len(pmi.compare_loo({"icar": fit, "none": plain})) == 2
    filled = pmi.fit("y ~ x", table.assign(y=low), spatial="none", **options)
    with pytest.raises(ValueError, match="do not pair up"):
        az.compare({"range": fit.loo(), "filled": filled.loo()})
    with pytest.raises(ValueError, match="the responses differ"):
        pmi.compare_loo({"range": fit, "filled": filled})


@pytest.mark.slow
def test_pymc_predicts_and_scores_with_the_model(fitted):
    _, table, options, *_ = fitted
    fit = pmi.fit("y ~ x", table, spatial="none", **options)
    new = pm.sample_posterior_predictive(fit.idata, fit.model, progressbar=False, random_seed=1)
    assert (new.posterior_predictive["y"] % 1 == 0).all()
    np.testing.assert_array_equal(new.observed_data["y"], table["y"])
    terms = pm.compute_log_likelihood(
        fit.idata, model=fit.model, extend_inferencedata=False, progressbar=False
    )
    np.testing.assert_allclose(terms["y"], fit._solved.log_likelihood(), atol=1e-6)


def test_a_file_keeps_the_range_under_a_kind_of_its_own(fitted, tmp_path):
    fit, path = fitted[0], tmp_path / "fit.nc"
    fit.save(path)
    assert read(path)[0]["posterior"]["kind"] != "draws"
    loaded = pmi.load(path)
    assert repr(loaded) == repr(fit)
    pd.testing.assert_series_equal(loaded.dic(), fit.dic())


def test_rows_that_say_nothing_are_left_out():
    table, options, *_ = example("binomial")
    fit = unsampled(table, spatial="none", **options | {"suppressed": (0, 4)})[0]
    np.testing.assert_array_equal(fit._data.fitted, np.flatnonzero(table.eval("n > 4 or y == y")))
    table, options, *_ = example("poisson")
    table["y"] = table["y"].fillna(2).mask(table.index < 2)
    table.loc[:1, "o"] = -np.inf
    ranged, plain = (pmi.fit("y ~ x", table, **options | {"suppressed": s}) for s in [(0, 4), None])
    assert repr(ranged) == repr(plain)


NAN = np.nan
TABLE = pd.DataFrame(
    {"y": [0, NAN, 12, NAN, 20, 0], "n": [5, 3, 30, 20, 40, 9], "g": list("abcbca")}, list("uvwxyz")
)
BINOMIAL = {"family": "binomial", "trials": "n"}


@pytest.mark.parametrize(
    ("options", "columns", "message"),
    [
        ({"family": "gaussian"}, {}, "not for family='gaussian'"),
        ({"family": "bernoulli", "spatial": "autologistic"}, {}, "not for family='bernoulli'"),
        ({"fractional": True}, {}, "whole counts, which fractional"),
        *[
            ({"suppressed": given}, {}, "two whole, finite numbers")
            for given in (9, True, "19", (1, 2, 3), (1, 9.5), (1, np.inf), (None, 9), (NAN, 9))
        ],
        ({"suppressed": (9, 1)}, {}, r"empty range.*\(1, 9\)"),
        ({"suppressed": (-1, 9)}, {}, "negative"),
        ({"suppressed": (0, 1000)}, {}, "wider than 1000"),
        (BINOMIAL | {"suppressed": (4, 9)}, {}, "exceeds trials in the rows 'v'\\."),
        (BINOMIAL, {"n": [5, 3, 30, NAN, 40, 9]}, "trials is missing.* rows 'x'\\."),
        ({"family": "binomial", "formula": "cbind(y, n) ~ 1"}, {}, "cbind cannot give"),
        ({"offset": [0, -np.inf, 0, 0, 0, 0]}, {}, "exposure is zero.* rows 'v'\\."),
        ({}, {"y": NAN}, "missing in every row"),
        ({}, {"y": ["0", "<12", "12", "<12", "20", "0"]}, "suppressed="),
        ({"suppressed": (0, 9)}, {"y": [0, NAN, 0, NAN, 0, 0]}, "zero, or suppressed"),
        (
            {"suppressed": (0, 9), "formula": "y ~ g"},
            {"y": [11, NAN, 12, NAN, 20, 0]},
            "Separation.* rows 'v', 'x'.*suppressed range",
        ),
    ],
)
def test_what_is_refused(options, columns, message):
    usual = {"formula": "y ~ 1", "family": "poisson", "suppressed": (1, 9), "method": "nuts"}
    with pytest.raises(ValueError, match=message):
        pmi.fit(data=TABLE.assign(**columns), W=pmi.ArealGraph.lattice(2, 3), **usual | options)
