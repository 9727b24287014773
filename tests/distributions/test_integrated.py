"""MarginalICAR with beta, sigma2 or missing rows integrated out."""

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import null_space

import pymc_icar as pmi
from tests import dense
from tests.cases import GRAPHS, LAYOUTS, any_weights, random_rows, simulate
from tests.distributions.helpers import (
    assert_normal_moments,
    central_differences,
    disconnected_on_purpose,
)
from tests.marks import one_stack
from tests.steps.reference import posterior_of

pytestmark = disconnected_on_purpose
W = GRAPHS["lattice"]
SMALL = simulate(W)
GAPS = np.isin(np.arange(9), [2, 7])


def dense_logp(W, X, y, sigma2, tau, **rows):
    """By Bayes's rule at one beta and sigma2: likelihood times prior over posterior."""
    omega = dense.row_covariance(W, 1, tau, **rows)
    spread = np.linalg.inv(X.T @ np.linalg.solve(omega, X))
    best = spread @ X.T @ np.linalg.solve(omega, y)
    variance = sigma2 or 1.3
    logp = stats.multivariate_normal(X @ (best + 0.1), variance * omega).logpdf(y)
    logp -= stats.multivariate_normal(best, variance * spread).logpdf(best + 0.1)
    if sigma2 is None:
        squares = (y - X @ best) @ np.linalg.solve(omega, y - X @ best)
        posterior = stats.invgamma((len(y) - X.shape[1]) / 2, scale=squares / 2)
        logp -= np.log(variance) + posterior.logpdf(variance)
    return logp


@settings(max_examples=12)
@given(any_weights, st.sampled_from(LAYOUTS), st.sampled_from([None, 0.7]), st.floats(-5, 8))
def test_the_density_on_any_graph_and_rows(W, layout, sigma2, psi):
    area, weights = random_rows(len(W), layout)
    X, rng = np.ones((len(area), 2)), np.random.default_rng(0)
    X[:, 1], y, offset = 30 + 5 * rng.normal(size=(3, len(area)))
    rows, variances = {"area": area, "weights": weights}, {"sigma2": sigma2, "tau": np.exp(psi)}
    rv = pmi.MarginalICAR.dist(W, X=X, offset=offset, **variances, **rows)
    expected = dense_logp(W, X, y - offset, **variances, **rows)
    np.testing.assert_allclose(pm.logp(rv, y).eval(), expected, rtol=1e-7)


@pytest.mark.parametrize("sigma2", [None, 0.7])
def test_batches_and_gradients_on_each_engine(engine, sigma2):
    W = GRAPHS["disconnected"]
    X, maps = simulate(W).X, np.array([simulate(W, seed=k).y for k in (1, 2)])
    psi, at = pt.dvector(), np.array([-1.0, 2.0])
    rv = pmi.MarginalICAR.dist(W, X=X, sigma2=sigma2, tau=pt.exp(psi), engine=engine)
    logp = pm.logp(rv, maps)
    found, slopes = pytensor.function([psi], [logp, pytensor.grad(logp.sum(), psi)])(at)

    def expected(psi):
        pairs = zip(maps, np.exp(psi), strict=True)
        return np.array([dense_logp(W, X, y, sigma2, tau) for y, tau in pairs])

    np.testing.assert_allclose(found, expected(at), rtol=1e-7)
    np.testing.assert_allclose(slopes, central_differences(expected, at).sum(axis=1), rtol=1e-5)


@pytest.mark.parametrize("name", ["lattice", "disconnected"])
def test_below_the_table_the_density_keeps_its_slope(name):
    case = simulate(GRAPHS[name])
    rv = pmi.MarginalICAR.dist(case.graph, X=case.X, tau=np.exp([-30.0, -40, -200, -210]))
    steps = np.diff(pm.logp(rv, case.y).eval())
    np.testing.assert_allclose(steps[2], steps[0], atol=1e-5)
    np.testing.assert_allclose(steps[1], 16 * steps[0], atol=1e-4)


@pytest.mark.filterwarnings("ignore::pymc_icar.ReliabilityWarning")
@pytest.mark.parametrize("scale_free", [False, one_stack(True)])
def test_spm_takes_the_information_in_the_contrasts(scale_free):
    case = simulate(GRAPHS["irregular"], tau=0.2)
    with pm.Model():
        sigma2 = None if scale_free else pmi.LogFlat("sigma2")
        tau = pm.LogNormal("tau", 0, 2)
        pmi.MarginalICAR("y", case.graph, X=case.X, sigma2=sigma2, tau=tau, observed=case.y)
        laplace = pmi.spm(information="expected", draws=1, chains=1)

    def log_posterior(logs):
        sigma2 = None if scale_free else np.exp(logs[0])
        return (
            dense_logp(GRAPHS["irregular"], case.X, case.y, sigma2, np.exp(logs[-1]))
            - logs[-1] ** 2 / 8
        )

    mode = np.array([laplace.mode[name] for name in laplace.covariance.index])
    np.testing.assert_allclose(central_differences(log_posterior, mode), 0, atol=1e-6)
    contrasts = null_space(case.X.T)
    omega = contrasts.T @ dense.covariance(GRAPHS["irregular"], 1, np.exp(mode[-1])) @ contrasts
    dof = len(omega)
    slopes = [np.eye(dof), np.linalg.inv(omega) - np.eye(dof)]
    information = np.array([[np.trace(a @ b) / 2 for a in slopes] for b in slopes])
    if scale_free:
        # The variance of the score of the contrasts' direction, by simulation.
        z = np.random.default_rng(0).normal(size=(200_000, dof)) ** 2
        information = np.var(dof / 2 * z @ np.linalg.eigvalsh(slopes[1]) / z.sum(axis=1))[
            None, None
        ]
    information[-1, -1] += 1 / 4
    tolerance = 0.015 if scale_free else 1e-6
    np.testing.assert_allclose(laplace.covariance, np.linalg.inv(information), rtol=tolerance)


@pytest.mark.slow
@pytest.mark.one_stack
@pytest.mark.filterwarnings("ignore::pymc_icar.ReliabilityWarning")
def test_maps_that_share_tau_add_their_information():
    case, found = simulate(GRAPHS["irregular"], tau=0.2), []
    # Two copies under the square of the prior have one copy's mode.
    for maps in 1, 2:
        with pm.Model():
            tau = pm.LogNormal("tau", 0, 2 / np.sqrt(maps))
            pmi.MarginalICAR("y", case.graph, X=case.X, tau=tau, observed=[case.y] * maps)
            found.append(maps * pmi.spm(information="expected", draws=1, chains=1).covariance)
    np.testing.assert_allclose(*found, rtol=1e-6)


def test_pymc_draws_the_posterior_predictive_and_refuses_the_prior_one():
    X, y, omega = SMALL.X, SMALL.y, dense.covariance(W, 1, 0.5)
    with pm.Model() as model:
        tau = pmi.ApproxReferencePrior("tau")
        pmi.MarginalICAR("y", W, X=X, sigma2=2.0, tau=tau, observed=np.array([y, -3 * y]))
        idata = posterior_of(tau=np.full(600, 0.5))
        new = pm.sample_posterior_predictive(idata, random_seed=1, progressbar=False)
        with pytest.raises(NotImplementedError, match=r"flat prior.*improper"):
            pm.sample_prior_predictive(1)
    spread = np.linalg.inv(X.T @ np.linalg.solve(omega, X))
    mean = X @ spread @ X.T @ np.linalg.solve(omega, y)
    for k, factor in enumerate([1, -3]):
        draws = new.posterior_predictive["y"][0, :, k].to_numpy()
        assert_normal_moments(draws, factor * mean, 2 * (omega + X @ spread @ X.T))

    with pm.observe(model, {"y": np.array([y, y])}) as other:
        other.logp()
        with pytest.raises(NotImplementedError, match=r"Use pmi\.sample_posterior_predictive"):
            pm.sample_posterior_predictive(idata, progressbar=False)


def test_without_sigma2_the_predictive_draws_are_students():
    X, y, omega = SMALL.X, SMALL.y, dense.covariance(W, 1, 0.5)
    with pm.Model():
        pmi.MarginalICAR("y", W, X=X, tau=pm.Exponential("tau"), observed=y)
        idata = posterior_of(tau=np.full(1500, 0.5))
        new = pm.sample_posterior_predictive(idata, random_seed=1, progressbar=False)
    spread = np.linalg.inv(X.T @ np.linalg.solve(omega, X))
    mean = X @ spread @ X.T @ np.linalg.solve(omega, y)
    scale = (y - mean) @ np.linalg.solve(omega, y - mean) / 6 * (omega + X @ spread @ X.T)
    gaps = new.posterior_predictive["y"][0].to_numpy() - mean
    distances = np.sum(gaps * np.linalg.solve(scale, gaps.T).T, axis=1)
    assert stats.kstest(distances / 9, stats.f(9, 6).cdf).pvalue > 1e-4


def test_sgs_starts_each_step_from_sigma2_given_tau():
    """The sweeps that follow would hide most of an error here from a test of the chain."""
    X, y, omega = SMALL.X, SMALL.y, dense.covariance(W, 1, 0.5)
    with pm.Model():
        pmi.MarginalICAR("y", W, X=X, tau=pm.Exponential("tau"), observed=y)
        step = pmi.SGS(rng=1)
    contrasts = null_space(X.T)
    squares = y @ contrasts @ np.linalg.solve(contrasts.T @ omega @ contrasts, y @ contrasts)
    draws = np.exp([step._draw_log_variance(np.log(0.5)) + step._log_unit for _ in range(1000)])
    assert stats.kstest(draws, stats.invgamma(3, scale=squares / 2).cdf).pvalue > 1e-4


def test_data_that_change_are_tabulated_again_and_an_old_density_says_so():
    with pm.Model() as model:
        X, y = pm.Data("X", SMALL.X), pm.Data("response", SMALL.y)
        pmi.MarginalICAR("y", W, X=X, tau=2, observed=y)
        old, new = pytensor.function([], model.logp()), SMALL.y**2
        pm.set_data({"response": new})
        with pytest.raises(
            ValueError, match=r"'response' in observed= has changed.*Compile it again"
        ):
            old()
        pm.set_data({"X": SMALL.X**3})
        copy = cloudpickle.loads(cloudpickle.dumps(model))
        np.testing.assert_allclose(copy.logp().eval(), dense_logp(W, SMALL.X**3, new, None, 2))


@pytest.mark.parametrize(
    "build",
    [
        lambda X: (pmi.MarginalICAR, {"X": X, "beta": np.ones(3), "sigma2": 1, "tau": 1}),
        lambda X: (pmi.MarginalICAR, {"mu": X @ pm.Normal("b", shape=3), "sigma2": 1, "tau": 1}),
        lambda X: (pmi.MarginalICAR, {"X": X, "tau": 1}),
        lambda X: (pmi.ProperCAR, {"mu": X @ pm.Normal("b", shape=3), "rho": 0.1}),
    ],
)
def test_other_rows_in_a_pm_data_get_the_remedy(build):
    with pm.Model() as model:
        kind, options = build(pm.Data("X", SMALL.X))
        y = kind("y", W, **options, observed=pm.Data("response", SMALL.y))
        for response, fault in (SMALL.y[:4], "4 rows"), (np.where(GAPS, np.nan, 1), "missing"):
            pm.set_data({"response": response})
            with pytest.raises(ValueError, match=f"observed= now has {fault}.*NaN in observed"):
                model.logp()
        pm.set_data({"X": SMALL.X[:4], "response": SMALL.y[:4]})
        for use in (model.logp, lambda: pm.draw(y)):
            with pytest.raises(ValueError, match=r"'X'.*no longer has 9 rows.*NaN in observed"):
                use()


@pytest.mark.parametrize(
    "observed",
    [
        np.where(GAPS, np.nan, SMALL.y),
        np.ma.masked_array(SMALL.y, GAPS),
        pd.Series(SMALL.y, dtype="Float64").mask(GAPS),
    ],
    ids=["nan", "masked", "nullable"],
)
def test_missing_rows_are_integrated_out(observed):
    weights, offset, beta = np.linspace(1, 3, 9), np.arange(9.0), np.array([1, 2, -1.0])
    shared = {"W": W, "weights": weights, "offset": offset, "tau": 0.5, "observed": observed}
    with pm.Model(coords={"county": list("abcdefghi")}) as model:
        pmi.MarginalICAR("full", X=SMALL.X, beta=beta, sigma2=2, dims="county", **shared)
        pmi.MarginalICAR("any", mu=SMALL.X @ beta, sigma2=2, **shared)
        pmi.MarginalICAR("integrated", X=SMALL.X, **shared)
    y, X = (SMALL.y - offset)[~GAPS], SMALL.X[~GAPS]
    rows = {"area": np.flatnonzero(~GAPS), "weights": weights[~GAPS]}
    normal = stats.multivariate_normal(X @ beta, dense.row_covariance(W, 2, 0.5, **rows))
    expected = [normal.logpdf(y), normal.logpdf(y), dense_logp(W, X, y, None, 0.5, **rows)]
    np.testing.assert_allclose([term.eval() for term in model.logp(sum=False)], expected)
    assert model.coords["full_observed_dim_0"] == tuple("abdefgi")
    assert pm.draw(model["full_observed"]).shape == (7,)


def test_the_reference_prior_of_the_rows_with_a_response():
    psi, area = np.array([-2.0, 0, 3]), np.flatnonzero(~GAPS)
    prior = pmi.ReferencePrior.dist(W, SMALL.X, missing=GAPS)
    gap = (
        pm.logp(prior, np.exp(psi)).eval()
        + psi
        - dense.log_reference_prior(W, SMALL.X[area], psi, area)
    )
    np.testing.assert_allclose(gap, gap[0], atol=1e-7)
    with pytest.raises(ValueError, match="missing must be True or False for each of the 9 rows"):
        pmi.ReferencePrior.dist(W, SMALL.X, missing=[2, 7])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        (lambda: {"beta": np.ones(3)}, TypeError, "needs sigma2"),
        (lambda: {"X": None}, TypeError, "needs sigma2"),
        (lambda: {"X": SMALL.X * pm.Normal("a")}, ValueError, "X depends on a random variable"),
        (
            lambda: {"X": SMALL.table[["a", "b"]].assign(c=SMALL.table["b"])},
            ValueError,
            "'b', 'c' are collinear",
        ),
        (lambda: {"observed": None}, ValueError, "Give observed="),
        (
            lambda: {
                "X": SMALL.X[:, 1:] - SMALL.X[:, 1:].mean(axis=0),
                "observed": SMALL.y - SMALL.y.mean(),
            },
            ValueError,
            "improper posterior",
        ),
    ],
)
def test_bad_input(options, error, message):
    def density():
        pmi.MarginalICAR("y", W, **{"X": SMALL.X, "tau": 1, "observed": SMALL.y} | options())
        model.logp()

    with pm.Model() as model, pytest.raises(error, match=message):
        density()
