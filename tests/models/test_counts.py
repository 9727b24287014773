"""Count and binary fits against known posteriors, and the data that they refuse."""

import _thread
from itertools import count

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.special import logit

import pymc_icar as pmi
from pymc_icar.latent._whitening import Whitened
from pymc_icar.results._diagnostics import warn_if_unreliable
from tests import cases, dense
from tests.checks import assert_draws_have_quantiles, assert_moment
from tests.dense_counts import (
    PriorDraws,
    public_data,
    simulate,
)
from tests.distributions.helpers import disconnected_on_purpose, interpreted  # noqa: F401
from tests.marks import one_stack

W = cases.random_weights([5, 2, 1], seed=1, weighted=True)
QUICK = {"method": "nuts", "chains": 1, "draws": 20, "tune": 100, "random_seed": 1}
QUICK |= {"progressbar": False}


@pytest.fixture(params=["nutpie", "pymc"])
def sampler(request, monkeypatch):
    if request.param == "pymc":
        monkeypatch.setattr("pymc_icar.models._density_nuts.find_spec", lambda name: None)


AREAS = np.flatnonzero(W.any(axis=1))[:2]


@disconnected_on_purpose
@pytest.mark.parametrize(
    ("family", "spatial"),
    [("poisson", "bym2"), one_stack("binomial", "bym2"), one_stack("negative_binomial", "icar")],
)
def test_the_draws_have_the_posterior(family, spatial):
    table, options = simulate(W, family)
    table.loc[AREAS[0], "y"] = np.nan
    run = {"chains": 2, "draws": 2000, "tune": 400}
    fit = pmi.fit("y ~ 1", table, spatial=spatial, **options | QUICK | run)
    phi = fit.sample_effects().posterior["phi"].to_numpy()
    columns = [*fit._solved.columns().values(), *np.moveaxis(phi, -1, 0)[AREAS]]
    assert_draws_have_quantiles(columns, PriorDraws(W, table, family, spatial).quantiles(AREAS))
    assert phi[..., ~W.any(axis=1)].any() == (spatial == "bym2")


def test_both_samplers_on_a_beta_posterior(sampler):
    table = pd.DataFrame({"y": [1, 0, 0, 1, 1, 1, 0, 1]})
    options = QUICK | {"family": "bernoulli", "spatial": "none"}
    fit = pmi.fit("y ~ 1", table, W, **options | {"draws": 2500, "tune": 200})
    expected = logit(stats.beta(5, 3).ppf(dense.PROBABILITIES))
    assert_draws_have_quantiles(fit._solved.columns().values(), [expected])
    assert fit.idata.sample_stats["diverging"].shape == (1, 2500)


@pytest.mark.filterwarnings("ignore::pymc_icar.ReliabilityWarning")
def test_a_seed_reproduces_a_fit_and_nothing_else_changes(sampler):
    table, options = simulate(W, "poisson")
    copy, state = table.copy(), np.random.get_state()[1].copy()  # noqa: NPY002
    options |= QUICK | {"spatial": "bym2", "chains": 2, "tune": 20}
    first, again, other = (
        pmi.fit("y ~ x", table, **options | {"random_seed": seed}).predict() for seed in (1, 1, 2)
    )
    assert first.equals(again)
    assert not first.equals(other)
    assert table.equals(copy)
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002


def test_ctrl_c_stops_the_chains(sampler, monkeypatch):
    evaluator, calls = Whitened.evaluator, count()

    def interrupting(self):
        evaluate = evaluator(self)

        def wrapped(z):
            if next(calls) == 200:
                _thread.interrupt_main()
            return evaluate(z)

        return wrapped

    monkeypatch.setattr(Whitened, "evaluator", interrupting)
    table, options = simulate(W, "poisson")
    with pytest.raises(KeyboardInterrupt):
        pmi.fit("y ~ x", table, spatial="none", **options | QUICK | {"chains": 2, "draws": 20_000})
    assert next(calls) < 20_000


def test_bad_chains_are_reported():
    table, options = simulate(W, "poisson", level=6)
    with pytest.warns(pmi.ReliabilityWarning, match="chains disagree.*Raise draws and tune"):
        pmi.fit("y ~ x", table, spatial="bym2", **options | QUICK | {"chains": 4, "tune": 0})


def test_chains_that_never_move_disagree():
    stuck = np.repeat([[0.1], [0.7], [0.3], [0.9]], 20, axis=1)
    with pytest.warns(pmi.ReliabilityWarning, match="chains disagree"):
        warn_if_unreliable({"sigma": stuck}, {}, False)


@pytest.mark.parametrize("spatial", ["icar", one_stack("bym2")])
def test_one_huge_count_is_fitted(spatial):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"y": np.r_[100_000, rng.poisson(2, 71)], "x": rng.normal(size=72)})
    options = QUICK | {"family": "poisson", "spatial": spatial, "draws": 700, "tune": 200}
    fit = pmi.fit("y ~ x", table, pmi.ArealGraph.lattice(8, 9), **options)
    first = fit.predict(noise=False).iloc[0]
    draws = fit.sample_effects().posterior
    beta, phi = (draws[name].to_numpy() for name in ("beta", "phi"))
    means = np.exp(beta @ [1, table["x"][0]] + phi[..., 0])
    np.testing.assert_allclose(first[["mean", "sd"]], [means.mean(), means.std()])
    # The neighbours pull the mean down by a few counts.
    assert_moment(means, "mean", 100_000, slack=20, least_ess=100)
    assert_moment(means, "sd", 100_000**0.5, least_ess=80)


def test_expected_cases_that_were_not_logged_are_reported():
    rng = np.random.default_rng(0)
    expected = 1 + rng.exponential(6, 100)
    table = pd.DataFrame({"y": rng.poisson(expected), "area": np.arange(100) % 8})
    options = QUICK | {"family": "poisson", "spatial": "none", "area": "area"}
    with pytest.warns(pmi.ReliabilityWarning, match="pass their logarithm"):
        pmi.fit("y ~ 1", table, W, offset=expected, **options)
    pmi.fit("y ~ 1", table, W, offset=np.log(300 * expected), **options)


def test_predictive_sampling_takes_alpha_from_the_fit():
    counts = np.random.default_rng(0).negative_binomial(1, 1 / 21, 400)
    table = pd.DataFrame({"y": counts, "area": np.arange(400) % 8})
    options = QUICK | {"family": "negative_binomial", "spatial": "none", "area": "area"}
    fit = pmi.fit("y ~ 1", table, W, **options)
    new = pm.sample_posterior_predictive(fit.idata, fit.model, random_seed=1, progressbar=False)
    assert float(new.posterior_predictive["y"].std()) == pytest.approx(counts.std(), rel=0.15)


def test_the_model_of_a_fit_is_the_bym2_block(monkeypatch):
    table, options = simulate(W, "poisson")
    prior = pmi.PCPrior(rho=(0.3, 0.6))
    fit = pmi.fit("y ~ 1", table, spatial="bym2", prior=prior, **options | QUICK)
    with pm.Model() as block:
        rho = pmi.BYM2MixingPrior("rho", W, bound=0.3, probability=0.6)
        phi = pmi.BYM2("phi", W, pm.Exponential("sigma", np.log(100)), rho)
        eta = pm.Flat("beta", shape=1) + table["o"].to_numpy() + phi
        pm.Poisson("y", pm.math.exp(eta), observed=table["y"])
    monkeypatch.delattr("pymc_icar.latent._mixing.MixingPrior.of")
    assert sorted(fit.model.named_vars) == ["beta", "phi", "rho", "sigma", "u", "v", "y"]
    rng = np.random.default_rng(0)
    point = {name: rng.normal(size=x.shape) for name, x in block.initial_point().items()}
    renamed = {name.removeprefix("phi_"): x for name, x in point.items()}
    assert fit.model.compile_logp()(renamed) == pytest.approx(block.compile_logp()(point), 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("edges", ["edges_connected", "edges_islands"])
@pytest.mark.without_pymc
def test_scotland_with_default_settings(edges):
    table, graph = public_data("scotland_lip", "scotland_lip", edges)
    options = {"family": "poisson", "spatial": "bym2", "offset": np.log(table["expected"])}
    fit = pmi.fit("observed ~ I(aff / 10)", table, graph, **options, method="nuts", random_seed=1)
    assert fit.summary()["r_hat"].max() < 1.01
    assert not fit.idata.sample_stats["diverging"].any()
    assert "P(sigma > 1) = 0.01 and P(rho < 0.5) = 0.667" in repr(fit)


@pytest.mark.slow
@pytest.mark.without_pymc
def test_new_york_matches_the_stan_case_study():
    table, graph = public_data("nyc_injuries", "nyc_injuries", "edges")
    options = {"family": "poisson", "spatial": "bym2"} | QUICK | {"draws": 700, "tune": 200}
    with np.errstate(divide="ignore"), pytest.raises(ValueError, match="exposure is zero"):
        pmi.fit("events ~ 1", table, graph, offset=np.log(table["population"]), **options)
    offset = np.log(table["population"].clip(lower=10))
    posterior = pmi.fit("events ~ 1", table, graph, offset=offset, **options).idata.posterior
    published = {"beta": (-6.61, 0.023), "rho": (0.540, 0.040), "sigma": (1.18, 0.034)}
    for name, (mean, sd) in published.items():
        draws = posterior[name].to_numpy().ravel()
        # The published intercept is rounded to a fifth of its sd.
        assert_moment(draws, "mean", mean, slack=0.3 * sd, least_ess=250)
        assert_moment(draws, "sd", sd, slack=0.03 * sd, least_ess=150)


@pytest.mark.parametrize(
    ("family", "columns", "message"),
    [
        ("poisson", {"y": [1, 2, 0.5, 1, 1, -1, 1, 1]}, "not a whole number in the rows 2, 5"),
        ("poisson", {"y": 0}, "zero in every row"),
        ("poisson", {"y": [0, 0, 0, 1, 2, 3, 0, 1], "x": [1] * 3 + [0] * 5}, "'x' .* 0, 1, 2,"),
        ("poisson", {"y": 1, "o": [-np.inf] + [0] * 7}, r"exposure is zero .* rows 0\."),
        ("poisson", {"y": 0, "o": -np.inf}, "any exposure"),
        ("poisson", {"o": [np.nan] + [0] * 7}, "offset is missing"),
        ("poisson", {"o": 2500}, "pass the logarithm"),
        ("poisson", {"x": 1}, "collinear"),
        ("poisson", {"y": [2, 0, 0, 0] * 2, "x": 1e9 + np.arange(8) % 4}, "rows 1, 2, 3, 5, 6, 7,"),
        ("bernoulli", {"y": [0, 1, 2, 1, 0, 1, 0, 1]}, "neither 0 nor 1 in the rows 2"),
        ("bernoulli", {"y": 1}, "a success in every trial"),
        ("bernoulli", {"y": [0] * 4 + [1] * 4, "x": range(8)}, "Separation"),
        ("binomial", {"y": 2, "n": [1] + [5] * 7}, "exceeds trials in the rows 0"),
        ("binomial", {"y": 1, "n": [2.5, np.nan] + [5] * 6}, "trials is .* rows 0, 1"),
        ("binomial", {"o": -np.inf}, "offset is missing"),
    ],
)
def test_bad_data_are_named(family, columns, message):
    table, options = simulate(W, family)
    with pytest.raises(ValueError, match=message):
        pmi.fit("y ~ x", table.assign(**columns), spatial="bym2", **options)


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        ({"method": "exact"}, ValueError, "Choose from 'auto', 'ep', 'nuts'"),
        ({"prior": "reference"}, ValueError, "or pass a PCPrior"),
        ({"engine": "spectral"}, ValueError, "engine='spectral' is not"),
        ({"tune": 10**11, "method": "nuts"}, MemoryError, "fewer draws"),
        ({"spatial": "icar"}, pmi.DisconnectedGraphWarning, "3 components"),
    ],
)
def test_bad_arguments(given, error, message):
    table, options = simulate(W, "poisson")
    with pytest.raises(error, match=message):
        pmi.fit("y ~ x", table, **options | {"spatial": "bym2"} | given)
