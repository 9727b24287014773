import numpy as np
import pandas as pd
import pytest

import pymc_icar as pmi
from tests import cases
from tests.cases import GRAPHS, columbus, counties, sat, simulate
from tests.checks import assert_draws_have_quantiles, assert_moment, parameter_draws
from tests.marks import one_stack

KNOWN = {
    columbus: (range(5), cases.COLUMBUS_REFERENCE),
    sat: ([1, 3], cases.SAT_SLOPE_AND_TAU),
    counties: (range(11), cases.COUNTIES_REFERENCE),
}


@pytest.mark.parametrize(
    ("case", "method"),
    [
        *((case, "sgs") for case in KNOWN),
        (columbus, "nuts"),
        one_stack(sat, "nuts"),
        one_stack(counties, "nuts"),
    ],
)
def test_known_posteriors(case, method):
    (rows, expected), draws = KNOWN[case], {"sgs": 10_000, "nuts": 2000}[method]
    columns = parameter_draws(case().fit(method=method, draws=draws).idata)
    assert_draws_have_quantiles([columns[row] for row in rows], expected)


@pytest.mark.parametrize("layout", ["plain", "everything"])
def test_sgs_on_the_sparse_engine(layout):
    case = simulate(GRAPHS["weighted"], layout=layout)
    columns = parameter_draws(case.fit(method="sgs", engine="sparse", draws=10_000).idata)
    assert_draws_have_quantiles(columns, case.dense().quantiles())


def test_sgs_under_the_approximate_prior():
    result = columbus().fit(method="sgs", prior="approximate", draws=10_000)
    assert_draws_have_quantiles(parameter_draws(result.idata), cases.COLUMBUS_APPROXIMATE)


@pytest.mark.filterwarnings("ignore::pymc_icar.DisconnectedGraphWarning")
@pytest.mark.parametrize("tau", [1e-6, 1, np.inf])
@pytest.mark.parametrize("name", ["weighted", "disconnected"])
def test_sgs_from_all_signal_to_all_noise(name, tau):
    case = simulate(GRAPHS[name], tau)
    columns = parameter_draws(case.fit(method="sgs", draws=10_000).idata)
    assert_draws_have_quantiles(columns, case.dense().quantiles())


def test_sgs_tunes_its_acceptance_rate():
    stats = columbus().fit(method="sgs").idata.sample_stats
    np.testing.assert_allclose(stats["accept"].mean("draw"), 0.35, atol=0.07)
    assert_moment((stats["accepted"] - stats["accept"]).to_numpy(), "mean", 0, least_ess=2000)


def test_chains_that_have_not_mixed_are_reported():
    """On so many areas the steps are far shorter than the starts are spread."""
    graph, table = pmi.ArealGraph.lattice(100, 100), pd.DataFrame(index=range(10_000))
    table["y"] = pmi.simulate("y ~ 1", table, graph, beta=[0], sigma2=1, tau=1, random_seed=1)
    with pytest.warns(pmi.ReliabilityWarning, match="chains disagree.*'tau'"):
        cases.Case("y ~ 1", table, graph).fit(method="sgs", draws=8, chains=8, tune=0)
