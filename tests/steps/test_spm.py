from functools import cache

import arviz as az
import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pymc_icar as pmi
from tests import cases, dense
from tests.distributions.helpers import assert_normal_moments, central_differences, regression
from tests.marks import one_stack, slow

pytestmark = pytest.mark.filterwarnings("ignore:SPM is a large-sample:pymc_icar.ReliabilityWarning")


def spm(model=None, **options):
    return pmi.spm(model, **{"draws": 1, "chains": 1, "progressbar": False} | options)


@cache
def shared(case, prior, information):
    return spm(regression(case(), prior), information=information)


def mode(result):
    return np.r_[result.mode["beta"], result.mode["sigma2"], result.mode["tau"]]


def unconstrained(rows):
    return np.concatenate([rows[:-2], np.log(rows[-2:])])


def assert_same_covariance(actual, expected, tolerance):
    sd = np.sqrt(np.diag(expected))
    np.testing.assert_allclose((actual - expected) / np.outer(sd, sd), 0, atol=tolerance)


@pytest.mark.parametrize(
    ("case", "expected"),
    [(cases.columbus, cases.COLUMBUS_MODE), one_stack(cases.counties, cases.COUNTIES_MODE)],
    ids=["columbus", "counties"],
)
def test_known_modes(case, expected):
    actual = mode(shared(case, "approximate", "observed"))
    # The known values have six decimals.
    np.testing.assert_allclose(actual, expected, rtol=1e-5, atol=5e-7)


@pytest.mark.parametrize("prior", ["approximate", slow("reference")])
def test_agrees_with_the_profiled_fit(prior):
    case = cases.columbus()
    result = shared(cases.columbus, prior, "expected")
    summary = case.fit(method="spm", prior=prior).summary()
    np.testing.assert_allclose(mode(result), summary["estimate"], rtol=1e-6)
    lower, upper = unconstrained(summary[["lower", "upper"]].to_numpy()).T
    sd = (upper - lower) / (2 * stats.norm.ppf(0.975))
    np.testing.assert_allclose(np.sqrt(np.diag(result.covariance)), sd, rtol=1e-6)


def test_expected_information_is_fishers_plus_the_priors_curvature():
    case = cases.columbus()
    result = shared(cases.columbus, "approximate", "expected")
    W, X, (sigma2, tau) = case.graph.adjacency, case.X, mode(result)[-2:]
    precision = np.linalg.inv(dense.covariance(W, sigma2, tau))
    changes = [np.eye(49), -precision @ dense.pseudo_inverse(W) * sigma2 / tau]
    information = np.zeros((5, 5))
    information[:3, :3] = X.T @ precision @ X
    information[3:, 3:] = [[np.trace(a @ b) / 2 for a in changes] for b in changes]
    information[4, 4] += tau / (0.5 + tau) ** 2
    assert_same_covariance(result.covariance, np.linalg.inv(information), 1e-8)


@pytest.mark.parametrize("prior", ["approximate", slow("reference")])
def test_observed_information_is_the_hessian_of_the_dense_density(prior):
    case = cases.columbus()
    W, X, y = case.graph.adjacency, case.X, case.y
    log_prior = getattr(dense, f"log_{prior}_prior")
    result = shared(cases.columbus, prior, "observed")
    centre, root = unconstrained(mode(result)), np.linalg.cholesky(result.covariance)

    def density(z):
        x = centre + root @ z
        covariance = dense.covariance(W, *np.exp(x[3:]))
        return stats.multivariate_normal(X @ x[:3], covariance).logpdf(y) + log_prior(W, X, x[4])

    def gradient(z):
        return central_differences(density, z, 3e-4)

    np.testing.assert_allclose(gradient(np.zeros(5)), 0, atol=1e-6)
    hessian = central_differences(gradient, np.zeros(5), 3e-4)
    np.testing.assert_allclose(hessian, -np.eye(5), atol=1e-5)


@pytest.mark.slow
@pytest.mark.one_stack
@pytest.mark.parametrize("column", ["CRIME", "INC"])
@pytest.mark.parametrize(("unit", "shift"), [(1e6, 0), (1e-6, 0), (1, 1e6)])
def test_units_change_the_answer_only_as_they_should(column, unit, shift):
    case = cases.columbus()
    changed = case.assign(**{column: unit * case.table[column] + shift})
    result = spm(regression(changed, "approximate"), information="expected")
    beta, (sigma2, tau) = mode(result)[:3], mode(result)[3:]
    if column == "CRIME":
        back = np.r_[(beta - [shift, 0, 0]) / unit, sigma2 / unit**2, tau]
        factors = np.array([1 / unit, 1 / unit, 1, 1])
    else:
        back = np.r_[beta[0] + shift * beta[1], unit * beta[1], beta[2], sigma2, tau]
        factors = np.array([unit, 1, 1, 1])
    np.testing.assert_allclose(back, cases.COLUMBUS_MODE, rtol=1e-5)
    lower, upper = unconstrained(case.fit(method="spm").summary()[["lower", "upper"]].to_numpy()).T
    sd = np.sqrt(np.diag(result.covariance))[1:] * factors
    np.testing.assert_allclose(sd, (upper - lower)[1:] / (2 * stats.norm.ppf(0.975)), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.one_stack
@settings(max_examples=3)
@given(st.integers(0, 2**16), st.floats(-4, 4))
def test_agrees_with_the_profiled_fit_on_simulated_maps(seed, psi):
    case = cases.simulate(cases.random_weights([40], seed, weighted=True), np.exp(psi), seed)
    expected = case.fit(method="spm").summary()["estimate"]
    np.testing.assert_allclose(mode(spm(regression(case, "approximate"))), expected, rtol=1e-5)


def test_exact_for_a_gaussian_model_with_an_explicit_effect():
    W, y = cases.GRAPHS["lattice"], np.sin(range(9))
    with pm.Model(coords={"area": list("ABCDEFGHI")}):
        phi = pmi.SumZeroICAR("phi", W=W, dims="area")
        pm.Normal("y", pm.Deterministic("mean", phi + 1, dims="area"), observed=y, dims="area")
        result = spm(draws=1000, chains=2, random_seed=1)
    covariance = np.eye(9) - np.linalg.inv(dense.covariance(W, 1, 1))
    np.testing.assert_allclose(result.mode["mean"], 1 + covariance @ y)
    draws = result.idata.posterior["phi"]
    assert draws.sizes == {"chain": 2, "draw": 1000, "area": 9}
    assert_normal_moments(draws.to_numpy().reshape(-1, 9), covariance @ y, covariance)
    np.testing.assert_array_equal(result.idata.observed_data["y"], y)
    assert "phi[A]" in az.summary(result.idata).index


def test_the_mode_includes_the_jacobian_and_is_labelled():
    with pm.Model(coords={"coef": ["a", "b"]}):
        pm.Normal("beta", [1, 2], [3, 4], dims="coef")
        pm.Gamma("rate", 3, 2)
        result, again = spm(random_seed=1), spm(random_seed=1)
    assert result.mode["rate"] == pytest.approx(1.5)
    assert list(result.covariance.columns) == ["beta[a]", "beta[b]", "rate_log__"]
    np.testing.assert_allclose(result.covariance, np.diag([9, 16, 1 / 3]), atol=1e-9)
    np.testing.assert_array_equal(result.idata.posterior["beta"], again.idata.posterior["beta"])


def test_expected_information_adds_up_over_a_batch_of_maps():
    W, y = cases.GRAPHS["lattice"], np.sin(np.arange(27)).reshape(3, 9)
    with pm.Model():
        pmi.MarginalICAR("y", W=W, mu=pm.Flat("mu"), sigma2=2, tau=1, observed=y)
        result = spm(information="expected")
    np.testing.assert_allclose(result.covariance, [[2 / 27]])


@pytest.mark.parametrize("start", [-2.0, 2.0])
def test_initvals_choose_between_modes(start):
    with pm.Model():
        x = pm.Flat("x")
        pm.Potential("wells", -((x**2 - 1) ** 2))
        assert spm(initvals={"x": start}).mode["x"] == pytest.approx(np.sign(start))


def test_leaves_a_start_at_a_saddle():
    with pm.Model():
        x = pm.Flat("x")
        pm.Potential("wells", -((x**2 - 1) ** 2))
        assert abs(spm().mode["x"]) == pytest.approx(1)


def test_warns_below_400_areas(recwarn):
    for rows, cols in ((20, 20), (19, 21)):
        graph = pmi.ArealGraph.lattice(rows, cols)
        with pm.Model():
            pmi.MarginalICAR(
                "y", graph, mu=pm.Flat("mu"), sigma2=1, tau=1, observed=np.ones(graph.n)
            )
            spm()
    (warning,) = (each for each in recwarn if each.category is pmi.ReliabilityWarning)
    assert "399 areas" in str(warning.message)
    assert warning.filename == __file__


def unidentified():
    pm.Normal("known")
    pm.Normal("y", pm.Flat("a") + pm.Flat("b"), observed=[1.0, 2.0])


@pytest.mark.parametrize(
    ("build", "options", "message"),
    [
        (lambda: None, {}, "no free variables"),
        (lambda: pm.Poisson("count", 3), {}, "'count' are discrete"),
        (lambda: pm.Normal("x"), {"information": "expected"}, "needs an observed MarginalICAR"),
        (lambda: pm.Normal("x"), {"information": "fisher"}, "information='fisher' is not"),
        (lambda: pm.Normal("x"), {"draws": 0}, "draws must be a whole number"),
        (lambda: pm.Normal("x"), {"chains": 1.5}, "chains must be a whole number"),
        (
            lambda: pm.Gamma("x", 3, 1, default_transform=None),
            {"initvals": {"x": -1}},
            "density is zero at the start",
        ),
        (unidentified, {}, "no peak.* along 'a', 'b'\\."),
        (lambda: pm.Flat("x"), {}, "no peak.* along 'x'"),
        (lambda: (pm.Normal("x"), pm.Flat("unused")), {}, "no peak.* along 'unused'\\."),
        (lambda: (pm.Normal("x"), pm.HalfFlat("rising")), {}, "no peak.* along 'rising_log__'\\."),
        (lambda: pm.Bernoulli("y", logit_p=pm.Flat("x"), observed=[1, 1]), {}, "no peak.* 'x'"),
    ],
)
def test_errors(build, options, message):
    with pm.Model():
        build()
        with pytest.raises(ValueError, match=message):
            spm(**options)
