import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_icar as pmi
from tests import cases, dense
from tests.cases import GRAPHS, any_weights, columbus, counties, sat, simulate
from tests.checks import (
    assert_draws_have_quantiles,
    assert_quantiles,
    parameter_draws,
    quantile_table,
)
from tests.marks import slow

pytestmark = pytest.mark.filterwarnings("ignore::pymc_icar.DisconnectedGraphWarning")


@pytest.mark.without_pymc
@pytest.mark.parametrize(
    ("case", "prior", "rows", "expected"),
    [
        (columbus, "reference", slice(None), cases.COLUMBUS_REFERENCE),
        (columbus, "approximate", slice(None), cases.COLUMBUS_APPROXIMATE),
        (sat, "reference", [1, 3], cases.SAT_SLOPE_AND_TAU),
        slow(counties, "reference", slice(None), cases.COUNTIES_REFERENCE),
    ],
)
def test_known_posteriors(engine, case, prior, rows, expected):
    assert_quantiles(quantile_table(case().fit(prior=prior, engine=engine))[rows], expected, 1e-3)


@pytest.mark.slow
@pytest.mark.without_pymc
@given(any_weights, st.sampled_from([1e-3, 0.1, 1, 1e3]), st.sampled_from(cases.LAYOUTS))
def test_any_graph_and_rows_match_dense_quadrature(engine, W, tau, layout):
    case = simulate(W, tau, layout=layout)
    assert_quantiles(quantile_table(case.fit(engine=engine)), case.dense().quantiles(), 1e-6)


@pytest.mark.without_pymc
@pytest.mark.parametrize("tau", [1e-3, 0.03, 1, 30, 1e3])
@pytest.mark.parametrize("layout", ["plain", "one missing", "everything"])
@pytest.mark.parametrize("sizes", [[9], slow([500]), slow([300, 150, 3, 1, 1])])
def test_the_engines_agree(sizes, layout, tau):
    case = simulate(cases.random_weights(sizes, weighted=len(sizes) > 1), tau, layout=layout)
    sparse, spectral = (quantile_table(case.fit(engine=name)) for name in ("sparse", "spectral"))
    assert_quantiles(sparse, spectral, 1e-6)


def test_draws_are_independent_and_from_the_posterior():
    columns = parameter_draws(columbus().fit(draws=10_000).idata)
    assert_draws_have_quantiles(columns, cases.COLUMBUS_REFERENCE, least_ess=35_000)


def test_pure_noise(engine):
    case = simulate(cases.random_weights([60]), tau=np.inf)
    assert_quantiles(quantile_table(case.fit(engine=engine)), case.dense().quantiles(), 1e-5)


def test_a_response_that_is_nearly_all_spatial_effect(engine):
    case = simulate(cases.random_weights([60]), tau=1e-12)
    assert_quantiles(quantile_table(case.fit(engine=engine)), case.dense().quantiles(), 1e-5)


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


def test_a_complete_graph_is_refused(engine):
    with pytest.raises(ValueError, match="tau is not identified"):
        simulate(1 - np.eye(12)).fit(engine=engine)


def test_the_leaves_of_a_star_are_refused(engine):
    graph = pmi.ArealGraph.from_edges([(0, leaf) for leaf in range(1, 300)])
    table = pd.DataFrame({"y": np.r_[np.nan, np.sin(np.arange(299))]})
    with pytest.raises(ValueError, match="tau is not identified"):
        pmi.fit("y ~ 1", table, graph, engine=engine)


def test_the_smallest_map(engine):
    case = cases.Case("y ~ 1", pd.DataFrame({"y": [0.3, -1, 2]}), pmi.ArealGraph.lattice(1, 3))
    assert_quantiles(quantile_table(case.fit(engine=engine)), case.dense().quantiles(), 1e-6)


def test_a_coefficient_for_every_area_is_refused(engine):
    case = simulate(GRAPHS["irregular"], layout="repeated")
    with pytest.raises(ValueError, match="tau is not identified"):
        cases.Case("y ~ C(area)", case.table, case.graph).fit(engine=engine)


def test_nearly_equal_repeats_put_the_posterior_far_out_in_the_tail(engine):
    case = simulate(GRAPHS["irregular"], layout="weighted")
    noise = 1e-4 * np.random.default_rng(0).normal(size=30)
    table = pd.concat([case.table, case.table.assign(y=case.y + noise)])
    case = cases.Case(case.formula, table, case.graph)
    expected = case.dense(psi=np.arange(-26, -14, 0.04)).quantiles()
    assert_quantiles(quantile_table(case.fit(engine=engine)), expected, 1e-5)


def test_a_centred_response_without_an_intercept_is_refused():
    case = simulate(GRAPHS["irregular"])
    centred = cases.Case("y ~ 0 + a", case.table - case.table.mean(), case.graph)
    with pytest.raises(ValueError, match="improper posterior"):
        centred.fit()
