"""Formulas with terms, against dense covariances and quadrature."""

from itertools import islice, product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.interpolate import PchipInterpolator
from scipy.special import logsumexp, softmax

import pymc_icar as pmi
from pymc_icar.data._data import prepare
from pymc_icar.latent import _products
from pymc_icar.latent._families import family_named
from pymc_icar.latent._posterior import Posterior
from pymc_icar.latent._skewness import Skewness
from pymc_icar.latent._terms import Places
from pymc_icar.models._terms import specified
from pymc_icar.results._solved import Request
from tests import cases, dense_ep, dense_terms
from tests.checks import assert_quantiles, quantile_table
from tests.dense import PROBABILITIES
from tests.dense_counts import mixing_cdf, weighted_quantiles
from tests.dense_terms import Normal, mixture_quantiles, panel, structure_covariance
from tests.marks import slow

pytestmark = [
    pytest.mark.without_pymc,
    pytest.mark.filterwarnings("ignore::pymc_icar.DisconnectedGraphWarning"),
]

SEEDED = {"random_seed": 1, "progressbar": False, "draws": 50, "chains": 1}
W = cases.random_weights([5, 3, 1], seed=2, weighted=True)
TABLE = panel(len(W), 5, keep=0.8)
IN_SPACE, IN_TIME = ["icar", "bym2", "leroux", "iid"], ["rw1", "rw2", "ar1", "iid"]
TERMS = [f"{kind}(area)" for kind in IN_SPACE] + [f"{kind}(t)" for kind in IN_TIME]
TERMS += [f"{space}(area):{time}(t)" for space, time in product(IN_SPACE, IN_TIME)]
TERMS += ["x:icar(area)", "x:leroux(area)", "x:iid(g)", "rw1(g):rw2(t)", "icar(area):ar1(g):rw1(t)"]


def stated(formula, table, W, family="gaussian", se=None):
    request = Request("none", family_named(family), "ep", "auto", "auto", (1, 1), 0, None)
    return specified(prepare(formula, table, W, "area", None, None, se=se), request)


def at_random(model, seed):
    """Hyperparameters on the line, and as the summary has them."""
    line = np.random.default_rng(seed).normal(-0.3, 0.8, len(model.hyperparameters))
    natural = {
        each.name: each.natural(x) for each, x in zip(model.hyperparameters, line, strict=True)
    }
    return model.named(line), natural


def assert_as_dense(labels, table, W, seed):
    spec = stated(f"y ~ x + {' + '.join(labels)}", table, W, se="se")
    model, X = spec.propagated(), spec.data.table.X
    hyper, values = at_random(model, seed)
    (sweep,) = model.propagate(hyper, None)
    parts = [dense_terms.term(label, table, W, values) for label in labels]
    K = sum(A @ own @ A.T for A, own in parts)
    exact = Normal(table["y"].to_numpy(), X, K, table["se"] ** 2)
    assert sweep.log_evidence == pytest.approx(exact.log_evidence, abs=1e-7)
    wanted = [(spec.cells.of_rows, X, K, np.diagonal(K))]
    for cell, (A, own) in zip(spec.cells.of_levels, parts, strict=True):
        wanted.append((cell, np.zeros((len(cell), X.shape[1])), own @ A.T, np.diagonal(own)))
    for cell, covariates, *prior in wanted:
        found = sweep.conditional.normals(*model.design(Places(cell, covariates)))
        expected = exact.moments(*prior, covariates)
        np.testing.assert_allclose([found.mean, found.variance], expected, 1e-6, 1e-8)


@pytest.mark.parametrize("small", [1, 3])
@pytest.mark.parametrize("label", TERMS)
def test_each_term_has_its_dense_covariance(label, small, monkeypatch):
    """Components of up to `small` areas are in wavelets, and the others have constraints."""
    monkeypatch.setattr(_products, "_SMALL_COMPONENT", small)
    assert_as_dense([label], TABLE, W, len(label))


@settings(max_examples=12)
@given(
    labels=st.tuples(*(st.sampled_from(each) for each in (TERMS[:4], TERMS[4:8], TERMS[8:]))),
    sizes=st.lists(st.integers(1, 5), max_size=3),
    years=st.integers(4, 7),
    seed=st.integers(0, 99),
)
def test_sums_of_terms_on_any_map(labels, sizes, years, seed):
    W = cases.random_weights([4, *sizes], seed, weighted=True)
    assert_as_dense(labels, panel(len(W), years, seed), W, seed)


def test_a_trend_about_the_mean_of_some_periods():
    spec = stated("y ~ x + ar1(t)", TABLE, W, se="se")
    model, shares = spec.propagated(), np.array([1, 1, 0, 1, 0]) / 3
    hyper, values = at_random(model, 0)
    (sweep,) = model.propagate(hyper, None)
    posterior = Posterior(model, np.array([list(hyper.values())]), np.ones(1), [sweep.conditional])
    found = posterior.about_their_mean(Places(spec.cells.of_levels[0], np.zeros((5, 2))), shares)
    (A, K), centring = dense_terms.term("ar1(t)", TABLE, W, values), np.eye(5) - shares
    exact = Normal(TABLE["y"].to_numpy(), spec.data.table.X, A @ K @ A.T, TABLE["se"] ** 2)
    expected = exact.moments(centring @ K @ A.T, np.diagonal(centring @ K @ centring.T))
    np.testing.assert_allclose([found.mean, found.sd**2], expected, 1e-6)


def converged(spec, hyper):
    model = spec.propagated()
    sweeps = model.propagate(hyper, model.likelihood.first_sites(1.0))
    return model, next(sweep for sweep in islice(sweeps, 60) if sweep.error < 1e-5)


def test_counts_reach_the_dense_fixed_point():
    labels = ["bym2(area)", "rw1(t)", "icar(area):rw1(t)", "x:iid(g)"]
    spec = stated(f"count ~ 1 + {' + '.join(labels)}", TABLE, W, "poisson")
    hyper, values = at_random(spec.propagated(), 0)
    model, sweep = converged(spec, hyper)
    rows = TABLE.iloc[spec.data.fitted]
    K = sum(A @ own @ A.T for A, own in (dense_terms.term(k, rows, W, values) for k in labels))
    exact = dense_ep.propagate(
        K + 1e6, lambda eta: stats.poisson.logpmf(rows["count"], np.exp(eta))
    )
    found = model.rows(sweep.conditional)
    np.testing.assert_allclose(found.mean, exact.mean, atol=1e-5)
    np.testing.assert_allclose(found.variance, np.diagonal(exact.covariance), 1e-4)
    flat = exact.log_evidence + np.log(2 * np.pi * 1e6) / 2
    assert sweep.log_evidence - sweep.by_pairs == pytest.approx(flat, abs=1e-4)


def test_rows_that_share_a_level_correct_the_evidence_and_the_skewness():
    """With the effect of time all but absent, each area is an integral over one line."""
    areas, years, sigma = 30, 6, 0.9
    table = panel(areas, years)
    rng = np.random.default_rng(1)
    table["count"] = rng.poisson(0.4 * np.exp(sigma * rng.standard_normal(areas))[table["area"]])
    spec = stated("count ~ 1 + iid(area) + rw1(t)", table, cases.ring(areas), "poisson")
    model, sweep = converged(spec, {"sigma[iid(area)]": np.log(sigma), "sigma[rw1(t)]": -9.0})

    level, effect = np.linspace(-2.5, 0.8, 100)[:, None, None], np.linspace(-6, 6, 300)[:, None]
    eta, totals = level + effect, table.groupby("area")["count"].sum().to_numpy()
    joint = totals * eta - years * np.exp(eta) + stats.norm.logpdf(effect, 0, sigma)
    by_area = logsumexp(joint, axis=1, keepdims=True) + np.log(12 / 299)
    by_level = by_area.sum(axis=2, keepdims=True)
    exact = (
        logsumexp(by_level) + np.log(3.3 / 99) + (stats.poisson.logpmf(table["count"], 1) + 1).sum()
    )
    assert abs(sweep.log_evidence - exact) < abs(sweep.by_pairs) / 4
    assert abs(sweep.by_pairs) > 0.05

    weights = softmax(joint, axis=1) * softmax(by_level)
    skewness = Skewness(model, sweep.conditional)
    rows = spec.cells.of_rows[np.unique(table["area"], return_index=True)[1]]
    for cell, X, values in (spec.cells.of_levels[0], 0, effect), (rows, 1, eta):
        gaps = values - (weights * values).sum(axis=(0, 1))
        second, third = ((weights * gaps**k).sum(axis=(0, 1)) for k in (2, 3))
        normals = sweep.conditional.normals(*model.design(Places(cell, np.full((areas, 1), X))))
        ratios, skews, _ = skewness.corrections(normals, cell)
        np.testing.assert_allclose(skews, third / second**1.5, 0.25)
        np.testing.assert_allclose(ratios**2 * normals.variance, second, 0.02)


@pytest.mark.slow
def test_a_gaussian_panel_against_a_dense_grid():
    table, W = panel(8, 4), cases.ring(8)
    fit = pmi.fit("y ~ x + icar(area) + ar1(t)", table, W, se="se", **SEEDED)
    rate, ar_rate = np.log(100) / table["y"].std(ddof=0), np.log(2) / np.sqrt(-np.log(0.75))
    # Equal steps of each prior's distribution function, but for a stretch of the sigmas' tails.
    steps = (np.arange(30) + 0.5) / 30
    sigmas, distances = (
        1.5 * steps**2,
        stats.laplace.ppf((np.arange(20) + 0.5) / 20, 0, 1 / ar_rate),
    )
    rhos = np.sign(distances) * np.sqrt(1 - np.exp(-(distances**2)))
    X, y = np.column_stack([np.ones(len(table)), table["x"]]), table["y"].to_numpy()
    space = structure_covariance("icar", W, 8)[np.ix_(table["area"], table["area"])]
    lags, heights = np.abs(np.subtract.outer(*[table["t"].to_numpy()] * 2)), []
    noise, moments = table["se"].to_numpy() ** 2, []
    for first, second, rho in product(sigmas, sigmas, rhos):
        K = first**2 * space + second**2 * rho**lags
        exact = Normal(y, X, K, noise)
        heights.append(exact.log_evidence + np.log(first * second) / 2 - rate * (first + second))
        moments.append(exact.moments(K[:4], np.diagonal(K)[:4], X[:4]))
    grid = np.reshape(heights, (30, 30, 20))
    found = quantile_table(fit)
    for axis in (0, 1):
        marginal = np.cumsum(softmax(logsumexp(grid, (1 - axis, 2))))
        ends = PchipInterpolator(np.linspace(0, 1, 31), np.append(0, marginal))(
            np.linspace(0, 1, 3001)
        )
        expected = 1.5 * np.interp(PROBABILITIES, ends, np.linspace(0, 1, 3001)) ** 2
        assert_quantiles(found[[2 + axis]], expected[None], 0.015)
    below = np.append(0, np.cumsum(softmax(logsumexp(grid, (0, 1)))))
    distance = np.sign(found[4]) * np.sqrt(-np.log1p(-(found[4] ** 2)))
    reached = np.interp(stats.laplace.cdf(distance, 0, 1 / ar_rate), np.linspace(0, 1, 21), below)
    np.testing.assert_allclose(reached, PROBABILITIES, atol=0.01)
    rows = mixture_quantiles(np.array(heights), *np.moveaxis(moments, 1, 0), [0.025, 0.975])
    assert_quantiles(fit.predict(noise=False)[["lower", "upper"]].to_numpy()[:4], rows, 0.01)
    assert fit.integration_error < 0.015


@pytest.mark.parametrize("spatial", ["bym2", slow("leroux"), "icar"])
def test_fay_herriot_against_dense_quadrature(spatial):
    W = cases.random_weights([16, 5, 1], seed=4)
    table = panel(len(W), 1).sort_values("area").reset_index(drop=True)
    table.loc[3, ["y", "se"]] = np.nan
    fit = pmi.fit("y ~ x", table, W, spatial=spatial, se="se", **SEEDED)

    seen = table["y"].notna().to_numpy()
    y, noise = table["y"].to_numpy()[seen], table["se"].to_numpy()[seen] ** 2
    X, sigmas = np.column_stack([np.ones(len(W)), table["x"]]), ((np.arange(100) + 0.5) / 100) ** 2
    edges = np.sin(np.linspace(0, np.pi / 2, 2 if spatial == "icar" else 41)) ** 2
    rhos = (edges[1:] + edges[:-1]) / 2
    masses = np.diff(mixing_cdf(W)(edges) if spatial == "bym2" else edges)
    heights, moments = [], []
    for rho, mass in zip(rhos, masses, strict=True):
        shape = structure_covariance(spatial, W, len(W), rho)
        for sigma in sigmas:
            K = sigma**2 * shape
            exact = Normal(y, X[seen], K[np.ix_(seen, seen)], noise)
            heights.append(
                exact.log_evidence + np.log(mass * sigma**0.5) - np.log(100) * sigma / y.std()
            )
            rows = exact.moments(K[:, seen], np.diagonal(K), X)
            moments.append(np.hstack([[exact.beta, np.diagonal(exact.of_beta)], rows]))
    grid, heights = np.reshape(heights, (len(rhos), -1)), np.array(heights)
    heavy = heights > heights.max() - 12
    expected = mixture_quantiles(
        heights[heavy], *np.moveaxis(moments, 1, 0)[:, heavy], PROBABILITIES
    )
    scalars = [weighted_quantiles(sigmas, logsumexp(grid, 0))]
    if spatial != "icar":
        below = np.append(0, np.cumsum(softmax(logsumexp(grid, 1))))
        scalars.append(np.interp(PROBABILITIES, below, edges))
    assert_quantiles(quantile_table(fit), np.vstack([expected[:2], scalars]), 0.005)
    estimates = fit.predict(noise=False)[["lower", "upper"]].to_numpy()
    assert_quantiles(estimates, expected[2:, [0, -1]], 0.005)
    total = logsumexp(heights) + np.log(0.02 * np.log(100) / y.std())
    assert fit.log_marginal_likelihood == pytest.approx(total, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_a_gaussian_fit_does_not_depend_on_units_or_the_order_of_rows(unit):
    def summary(table):
        return quantile_table(pmi.fit("y ~ x + icar(area) + rw1(t)", table, W, **SEEDED))

    other = summary(TABLE.assign(y=unit * TABLE["y"])[::-1])
    assert_quantiles(other / unit ** np.c_[[1, 1, 1, 1, 2]], summary(TABLE), 0.003)


def one_series(term, y):
    t = np.arange(len(y))
    table = pd.DataFrame({"t": t, "area": t % 4, "y": y})
    return pmi.fit(f"y ~ {term}", table, cases.ring(4), area="area", spatial="none", **SEEDED)


def test_a_walk_that_follows_short_cycles_is_found_beyond_its_valley():
    y = np.sin(np.arange(260) * np.pi / 13) + 0.3 * np.random.default_rng(0).normal(size=260)
    summary = one_series("rw2(t)", y).summary()
    assert summary.loc["sigma2", "lower"] < 0.09 < summary.loc["sigma2", "upper"]


@pytest.mark.slow
def test_both_signs_of_a_correlation_are_weighed():
    """With every other period missing, the data say nothing of the sign."""
    t = np.arange(47)
    y = np.where(t % 2, np.nan, np.sin(t / 8) + 0.1 * np.random.default_rng(0).normal(size=47))
    lower, _, upper = quantile_table(one_series("ar1(t)", y))[2]
    assert upper > 0.9
    assert lower == pytest.approx(-upper, abs=0.005)


def test_one_term_is_the_fit_that_spatial_gives(monkeypatch):
    # So that both lattices have one centre.
    monkeypatch.setattr("pymc_icar.latent._propagation.Model.climbs_by_sites", False)
    options = SEEDED | {"family": "poisson"}
    formula = "count ~ x + offset(log(E))"
    for kind in ("bym2", "leroux"):
        plain = pmi.fit(formula, TABLE, W, spatial=kind, area="area", **options)
        term = pmi.fit(f"{formula} + {kind}(area)", TABLE, W, **options)
        assert list(term.summary().index[2:]) == [f"sigma[{kind}(area)]", f"rho[{kind}(area)]"]
        assert_quantiles(quantile_table(term), quantile_table(plain), 1e-4)
        pd.testing.assert_frame_equal(term.effects(), plain.effects(), atol=1e-3)
        risks = (each.relative_risk(relative_to="covariates") for each in (term, plain))
        pd.testing.assert_frame_equal(*risks, atol=1e-3)


def test_priors_by_label():
    tight = pmi.PCPrior(sigma=(1e-3, 0.01))
    fit = pmi.fit("y ~ x + (1 | g)", TABLE, W, area="area", prior={"iid(g)": tight}, **SEEDED)
    assert list(fit.summary().index[2:]) == ["sigma", "sigma[iid(g)]", "sigma2"]
    assert fit.summary().loc["sigma[iid(g)]", "estimate"] == pytest.approx(1.505e-4, rel=0.02)
    assert fit.prior["phi"].sigma == pytest.approx((TABLE["y"].std(ddof=0), 0.01))
    assert "P(sigma > 0.001) = 0.01 for iid(g)" in repr(fit)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("icar(area)", {"spatial": "bym2"}, "states all the effects"),
        ("iid(g)", {"spatial": "car", "area": "area"}, "spatial='car' takes neither"),
        ("1", {"spatial": "moran", "area": "area", "se": "se"}, "takes neither terms"),
        ("1", {"spatial": "none", "area": "area", "se": "se"}, "Fay and Herriot"),
        ("icar(area)", {"family": "poisson", "se": "se"}, "se= gives"),
        ("icar(area)", {"prior": "reference"}, "Pass a PCPrior"),
        ("icar(area)", {"prior": {"rw1(t)": pmi.PCPrior()}}, r"Choose from 'icar\(area\)'"),
        ("icar(area)", {"method": "exact"}, "Choose from 'auto', 'ep', 'nuts'"),
        ("icar(area) + I(2 * y)", {}, "fit it exactly"),
        ("icar(area) + iid(area):iid(t)", {}, r"iid\(area\):iid\(t\)"),
        ("icar(area) + C(t) + rw1(t)", {}, r"rw1\(t\)"),
    ],
)
def test_mistakes_are_named(formula, options, message):
    with pytest.raises(ValueError, match=message):
        pmi.fit(f"y ~ {formula}", TABLE, W, **options)


def test_a_gaussian_bym2_with_one_row_an_area_is_the_default_model():
    with pytest.raises(ValueError, match="default ICAR model"):
        pmi.fit("y ~ x", panel(len(W), 1), W, spatial="bym2", area="area")


def test_a_model_too_large_is_refused_before_it_is_built(monkeypatch):
    monkeypatch.setattr("pymc_icar._memory.available_bytes", lambda: 4 * 10**9)
    table = pd.DataFrame({"area": 0, "t": range(2000), "y": np.sin(range(2000))})
    with pytest.raises(MemoryError, match=r"5,000,000 effects, with 2,500 x 2,000 in icar.* GB"):
        pmi.fit("y ~ icar(area):rw1(t)", table, pmi.ArealGraph.lattice(50, 50))
