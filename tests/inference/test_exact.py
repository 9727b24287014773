import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests import cases, dense
from tests.cases import GRAPHS, any_weights, columbus, counties, sat, simulate
from tests.checks import (
    assert_draws_have_quantiles,
    assert_quantiles,
    parameter_draws,
    quantile_table,
)

pytestmark = pytest.mark.filterwarnings("ignore::pymc_icar.DisconnectedGraphWarning")


@pytest.mark.parametrize(
    ("case", "prior", "rows", "expected"),
    [
        (columbus, "reference", slice(None), cases.COLUMBUS_REFERENCE),
        (columbus, "approximate", slice(None), cases.COLUMBUS_APPROXIMATE),
        (sat, "reference", [1, 3], cases.SAT_SLOPE_AND_TAU),
        (counties, "reference", slice(None), cases.COUNTIES_REFERENCE),
    ],
)
def test_known_posteriors(case, prior, rows, expected):
    assert_quantiles(quantile_table(case().fit(prior=prior))[rows], expected, 1e-3)


@settings(max_examples=12)
@given(any_weights, st.sampled_from([1e-3, 0.1, 1, 1e3]))
def test_any_graph_matches_dense_quadrature(W, tau):
    case = simulate(W, tau)
    assert_quantiles(quantile_table(case.fit()), case.dense().quantiles(), 1e-5)


def test_draws_are_independent_and_from_the_posterior():
    columns = parameter_draws(columbus().fit(draws=10_000).idata)
    assert_draws_have_quantiles(columns, cases.COLUMBUS_REFERENCE, least_ess=35_000)


def test_pure_noise():
    case = simulate(cases.random_weights([60]), tau=np.inf)
    assert_quantiles(quantile_table(case.fit()), case.dense().quantiles(), 1e-5)


def test_a_response_that_is_nearly_all_spatial_effect():
    case = simulate(cases.random_weights([60]), tau=1e-12)
    assert_quantiles(quantile_table(case.fit()), case.dense().quantiles(), 1e-5)


def test_a_response_that_the_covariates_nearly_reproduce():
    case = simulate(GRAPHS["irregular"])
    beta = np.array([5.0, -3.0, 2.0])
    actual = quantile_table(case.assign(y=case.X @ beta + 1e-9 * case.y).fit())
    actual[:3] = (actual[:3] - beta[:, None]) / 1e-9
    actual[3] /= 1e-18
    assert_quantiles(actual, case.dense().quantiles(), 1e-4)


def test_hpd_intervals_hold_their_probability_and_are_the_shortest():
    posterior, summary = columbus().dense(), columbus().fit().summary(0.9, hpd=True)
    below = np.linspace(1e-6, 0.1 - 1e-6, 41)
    widths = posterior.quantiles(below + 0.9) - posterior.quantiles(below)
    np.testing.assert_allclose(summary["upper"] - summary["lower"], widths.min(axis=1), rtol=1e-3)


def test_the_approximate_prior_on_a_disconnected_graph():
    case = simulate(GRAPHS["disconnected"])
    expected = case.dense(log_prior=dense.log_approximate_prior).quantiles()
    assert_quantiles(quantile_table(case.fit(prior="approximate")), expected, 1e-5)


def test_a_complete_graph_is_refused():
    with pytest.raises(ValueError, match="tau is not identified"):
        simulate(1 - np.eye(12)).fit()


def test_a_centred_response_without_an_intercept_is_refused():
    case = simulate(GRAPHS["irregular"])
    centred = cases.Case("y ~ 0 + a", case.table - case.table.mean(), case.graph)
    with pytest.raises(ValueError, match="improper posterior"):
        centred.fit()
