"""Replicates of the fitted rows, against each model's definition."""

import pickle
import warnings
from functools import partial

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.special import expit

import pymc_icar as pmi
from pymc_icar import _memory, _progress
from pymc_icar._compat import DATA_TREES, groups_of, set_group, set_posterior_variable
from pymc_icar._streams import own_stream
from tests import dense, dense_car, short_fits
from tests.autologistic_reference import conditional_probabilities
from tests.cases import GRAPHS, simulate, simulate_car, weights_of
from tests.checks import assert_moment
from tests.marks import slow

pytestmark = pytest.mark.filterwarnings(
    "ignore::pymc_icar.ReliabilityWarning", "ignore::pymc_icar.DisconnectedGraphWarning"
)
GENERAL = simulate(GRAPHS["disconnected"], layout="everything")
RUN = {"chains": 2, "draws": 400}


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(_memory.chunks, "__defaults__", (5000,))


def replicates(fit, **options):
    idata = fit.sample_posterior_predictive(**options)
    assert idata is fit.idata
    y, observed = idata.posterior_predictive["y"], idata.observed_data["y"]
    assert y.dims == ("chain", "draw", *observed.dims)
    assert y.dtype == observed.dtype
    xr.align(y, observed, idata.posterior["beta"], join="exact")
    return y


def rows_of(table, y):
    return table.loc[y[y.dims[-1]].to_numpy()]


def linear(fit, rows, names):
    X = np.column_stack([np.ones(len(rows)), rows[names]])
    return fit.idata.posterior["beta"].to_numpy() @ X.T + np.asarray(rows.get("offset", 0))


def scalar(fit, name):
    return fit.idata.posterior[name].to_numpy()[..., None]


def assert_standard(z):
    """Independent N(0, 1): the sum of squares of the rows' means finds a row out of place."""
    z = np.asarray(z).reshape(-1, z.shape[-1])
    assert_moment(z.ravel(), "mean", 0)
    assert_moment(z.ravel(), "sd", 1)
    for scores in (z, (z**2 - 1) / np.sqrt(2)):
        assert stats.chi2.sf(len(z) * (scores.mean(axis=0) ** 2).sum(), z.shape[1]) > 1e-4
    for products in (z[1:] * z[:-1], z[:, 1:] * z[:, :-1]):
        assert_moment(products.ravel(), "mean", 0)


def assert_counts_follow(y, law):
    below, uniform = law.cdf(y - 1), np.random.default_rng(0).random(y.shape)
    assert_standard(stats.norm.ppf(below + uniform * (law.cdf(y) - below)))


def general_case():
    rng, n = np.random.default_rng(1), len(GENERAL.table)
    offset = rng.normal(size=n)
    case = GENERAL.assign(offset=offset, y=(GENERAL.table["y"] + offset).mask(np.arange(n) == 3))
    case.table.index = rng.permutation(n) + 100
    return case


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"spatial": "none"},
        {"method": "spm"},
        slow({"method": "sgs"}),
        slow({"spatial": "moran", "attractive": 4}),
    ],
    ids=str,
)
def test_gaussian_rows_are_noise_around_the_kept_effects(options):
    case = general_case()
    fit = case.fit(offset="offset", **RUN | options)
    # The same seed throughout must not tie the noise to the effects.
    phi = fit.sample_effects(random_seed=1).posterior["phi"].to_numpy()
    y = replicates(fit, random_seed=1)
    rows = rows_of(case.table, y)
    assert list(rows.index) == sorted(case.table.dropna().index)
    error = y.to_numpy() - linear(fit, rows, ["a", "b"]) - phi[..., rows["area"]]
    assert_standard(error * np.sqrt(rows["weights"].to_numpy() / scalar(fit, "sigma2")))


@pytest.mark.parametrize("engine", ["spectral", slow("sparse")])
def test_without_kept_effects_they_are_drawn_given_the_data(engine):
    case = general_case()
    fit = case.fit(offset="offset", engine=engine, **RUN)
    y = replicates(fit, random_seed=1)
    assert "phi" not in fit.idata.posterior
    rows = rows_of(case.table, y)
    area, mean = rows["area"].to_numpy(), linear(fit, rows, ["a", "b"])
    noise = np.diag(1 / rows["weights"])
    prior = dense.pseudo_inverse(case.graph.adjacency)[np.ix_(area, area)]
    prior = prior / scalar(fit, "tau")[..., None]
    gain = prior @ np.linalg.inv(prior + noise)
    mean = mean + (gain @ (rows["y"].to_numpy() - mean)[..., None])[..., 0]
    root = np.linalg.cholesky(scalar(fit, "sigma2")[..., None] * (gain @ noise + noise))
    assert_standard(np.linalg.solve(root, (y.to_numpy() - mean)[..., None])[..., 0])


@pytest.mark.parametrize("method", ["exact", "ml"])
def test_a_car_draws_each_area_given_its_observed_neighbours(method):
    case = simulate_car(GRAPHS["irregular"], missing=4, weighted=True)
    case = case.assign(y=20 * case.table["y"])
    fit = case.fit(spatial="car", method=method, **RUN)
    y, seen = replicates(fit), case.table["y"].notna().to_numpy()
    root, W = np.sqrt(case.table["weights"].to_numpy()), weights_of(case.graph)
    rho, mean = scalar(fit, "rho")[..., None], linear(fit, case.table[seen], ["a", "b"])
    errors = (root[seen] * (case.table["y"][seen].to_numpy() - mean))[..., None]
    # The missing neighbours have their law given the observed areas.
    links, hidden = rho * W[seen][:, ~seen], np.linalg.inv(np.eye(4) - rho * W[~seen][:, ~seen])
    through = links @ hidden @ links.swapaxes(-1, -2)
    centre = (rho * W[seen][:, seen] + through) @ errors
    factor = np.linalg.cholesky(scalar(fit, "sigma2")[..., None] * (np.eye(26) + through))
    gaps = (root[seen] * (y.to_numpy() - mean))[..., None] - centre
    assert_standard(np.linalg.solve(factor, gaps)[..., 0])


def count_table(family):
    rng, n = np.random.default_rng(2), len(GENERAL.table)
    table = general_case().table.drop(columns="weights").assign(n=rng.integers(1, 30, n))
    eta = table["offset"] + table["a"] / 2 + np.sin(table["area"])
    if family in ("binomial", "bernoulli"):
        table["n"] = 1 if family == "bernoulli" else table["n"].mask(np.arange(n) == 5, 0)
        counts = rng.binomial(table["n"], expit(eta))
    else:
        table.loc[table.index[5], "offset"] = -np.inf
        counts = rng.poisson(5 * np.exp(eta) * rng.gamma(3, 1 / 3, n)) * (np.arange(n) != 5)
    return table.assign(y=np.where(table["y"].isna(), np.nan, counts))


def count_fit(table, family, **options):
    options |= {"trials": "n"} if family == "binomial" else {}
    given = {"area": "area", "offset": "offset", "tune": 100, "random_seed": 1} | RUN | options
    return pmi.fit("y ~ a", table, GENERAL.graph, family=family, progressbar=False, **given)


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("poisson", {"spatial": "bym2"}),
        ("binomial", {"spatial": "icar"}),
        ("negative_binomial", {"spatial": "none"}),
        slow("bernoulli", {"spatial": "none"}),
        slow("poisson", {"spatial": "moran", "attractive": 4, "heterogeneity": True}),
    ],
    ids=str,
)
def test_counts_follow_their_family(family, options):
    table = count_table(family)
    fit = count_fit(table, family, **options)
    y = replicates(fit)
    rows = rows_of(table, y)
    assert y.dtype == np.int64
    assert len(rows) == len(table) - 1 - (family != "bernoulli")
    np.testing.assert_array_equal(fit.idata.observed_data["y"], rows["y"])
    eta = linear(fit, rows, ["a"])
    if options["spatial"] != "none":
        eta += fit.sample_effects().posterior["phi"].to_numpy()[..., rows["area"]]
    law = stats.binom(rows["n"], expit(eta))
    if family == "poisson":
        law = stats.poisson(np.exp(eta))
    elif family == "negative_binomial":
        law = stats.nbinom(alpha := scalar(fit, "alpha"), alpha / (alpha + np.exp(eta)))
    assert_counts_follow(y.to_numpy(), law)


def test_fractional_trials_end_in_a_part_of_a_trial():
    table = count_table("binomial")
    table[["y", "n"]] *= 0.37
    fit = count_fit(table, "binomial", spatial="none", fractional=True)
    y = replicates(fit)
    rows = rows_of(table, y)
    whole, part = np.divmod(rows["n"].to_numpy(), 1)
    p, last = expit(linear(fit, rows, ["a"])), y.to_numpy() % 1 > 0
    np.testing.assert_allclose(y % 1, part * last)
    assert_counts_follow(y.to_numpy() // 1, stats.binom(whole, p))
    assert_counts_follow(1 * last, stats.bernoulli(p))


def test_fractional_counts_keep_their_fractions():
    table = count_table("poisson").eval("y = y * 0.7")
    fit = count_fit(table, "poisson", spatial="none", fractional=True)
    y = replicates(fit)
    rows = rows_of(table, y)
    np.testing.assert_array_equal(fit.idata.observed_data["y"], rows["y"])
    assert_counts_follow(y.to_numpy(), stats.poisson(np.exp(linear(fit, rows, ["a"]))))


@pytest.mark.parametrize("method", ["pseudolikelihood", slow("exchange")])
def test_an_autologistic_area_is_drawn_given_its_observed_neighbours(method):
    table, graph = short_fits.example()
    options = {"family": "bernoulli", "spatial": "autologistic", "method": method}
    fit = short_fits.fit("present", **options, chains=2, draws=200)
    A, y = weights_of(graph), table["present"].to_numpy()
    p = conditional_probabilities(A, y, linear(fit, table, ["x"]), scalar(fit, "eta"))
    assert_counts_follow(replicates(fit).to_numpy(), stats.bernoulli(p))


def test_the_stream_is_apart_from_others_of_the_same_seed():
    own = own_stream(1, "replicates").random(50)
    seeded = np.random.default_rng(np.random.default_rng(1).integers(2**63))
    for other in (np.random.default_rng(1), seeded, *np.random.default_rng(1).spawn(3)):
        assert not np.isin(own, other.random(1000)).any()


@pytest.mark.parametrize("options", [{}, slow({"response": "count", "family": "poisson"})], ids=str)
def test_seeds_pickles_and_files(options, tmp_path):
    fit = short_fits.fit(**options)
    fit.save(tmp_path / "before.nc")
    copies = pickle.loads(pickle.dumps(fit)), pmi.load(tmp_path / "before.nc")
    first = replicates(fit)
    fit.save(tmp_path / "after.nc")
    kept = pmi.load(tmp_path / "after.nc").idata.posterior_predictive["y"]
    for y in (*map(replicates, (fit, *copies)), kept):
        xr.testing.assert_allclose(y, first)
        assert y.dtype == first.dtype
    seeded = replicates(fit, random_seed=5)
    assert seeded.equals(replicates(fit, random_seed=np.random.default_rng(5)))
    assert not seeded.equals(first)


def test_observed_data_in_another_order_are_put_right():
    fit = GENERAL.fit(draws=5)
    observed = groups_of(fit.idata)["observed_data"].assign(own=lambda group: 2 * group["y"])
    set_group(fit.idata, "observed_data", observed.isel(row=slice(None, None, -1)))
    replicates(fit)
    assert groups_of(fit.idata)["observed_data"].equals(observed)


def test_effects_that_are_not_the_fits_are_refused():
    fit = short_fits.fit()
    phi = fit.sample_effects().posterior["phi"]
    first = replicates(fit)
    set_posterior_variable(fit.idata, "phi", phi.transpose("area", ...))
    assert replicates(fit).equals(first)
    posterior = groups_of(fit.idata)["posterior"]
    for change in ({"draw": slice(5)}, {"area": slice(None, None, -1)}, {"area": 0}):
        set_group(fit.idata, "posterior", posterior.isel(change))
        with pytest.raises(ValueError, match="no longer has the fit's 1 chains, 10 draws and 49"):
            fit.sample_posterior_predictive()
    del fit.idata
    assert replicates(fit).shape == first.shape


def test_too_many_are_refused_before_the_work(monkeypatch):
    fit = short_fits.fit(draws=50_000)
    monkeypatch.setattr(_memory, "available_bytes", lambda: 10**7)
    with pytest.raises(MemoryError, match=r"50,000 replicates of 49 rows needs 0\.02 GB"):
        fit.sample_posterior_predictive()
    assert "posterior_predictive" not in fit.idata


@pytest.mark.parametrize("shown", [True, False])
def test_progress(shown, monkeypatch, capsys):
    fit = short_fits.fit(progressbar=shown)
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", -1)
    fit.sample_posterior_predictive()
    assert ("Drawing replicates" in capsys.readouterr().err) == shown


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_arviz_draws_its_checks(family):
    response = "y" if family == "gaussian" else "count"
    fit = short_fits.fit(response, family=family, chains=2, draws=100)
    idata = fit.sample_posterior_predictive()
    plots = (
        [az.plot_ppc_dist] if DATA_TREES else [partial(az.plot_ppc, num_pp_samples=9), az.plot_bpv]
    )
    if DATA_TREES and family == "poisson":
        plots = [az.plot_ppc_rootogram]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # ArviZ's own, of Pareto shapes and deprecations
        for plot in plots:
            plot(idata)
            assert any(ax.has_data() for ax in plt.gcf().axes)
            plt.close("all")
        fit.loo()
        pit = az.loo_pit(idata)["y"] if DATA_TREES else az.loo_pit(idata, y="y")
    assert pd.Series(np.asarray(pit)).between(0, 1).sum() == 49


@pytest.mark.parametrize("spatial", ["icar", "car"])
def test_left_out_replicates_are_each_row_given_the_others(spatial):
    W = GRAPHS["irregular"]
    case = simulate(W, layout="everything") if spatial == "icar" else simulate_car(W, missing=4)
    fit = case.fit(spatial=spatial, offset=np.arange(len(case.table)) / 9, chains=1, draws=120)
    y = replicates(fit, leave_out=True)
    rows, scores = rows_of(case.table.assign(offset=np.arange(len(case.table)) / 9), y), []
    last = scalar(fit, "tau" if spatial == "icar" else "rho").ravel()
    for k, (mean, sigma2) in enumerate(
        zip(linear(fit, rows, ["a", "b"])[0], scalar(fit, "sigma2").ravel(), strict=True)
    ):
        if spatial == "icar":
            covariance = dense.row_covariance(
                W, sigma2, last[k], rows["area"].to_numpy(), rows["weights"].to_numpy()
            )
        else:
            covariance = dense_car.covariance(W, sigma2, last[k])[np.ix_(rows.index, rows.index)]
        centre, sd = dense.left_out(rows["y"].to_numpy(), mean, covariance)
        scores.append((y[0, k].to_numpy() - centre) / sd)
    assert_standard(np.array(scores))
