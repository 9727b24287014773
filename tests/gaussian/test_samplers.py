import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_icar as pmi
from tests import cases, dense
from tests.cases import GRAPHS, columbus, counties, sat, simulate
from tests.checks import assert_draws_have_quantiles, assert_moment, parameter_draws
from tests.distributions.helpers import interpreting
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
        *(one_stack(case, "nuts") for case in KNOWN),
    ],
)
def test_known_posteriors(case, method):
    (rows, expected), draws = KNOWN[case], {"sgs": 10_000, "nuts": 2000}[method]
    columns = parameter_draws(case().fit(method=method, draws=draws).idata)
    assert_draws_have_quantiles([columns[row] for row in rows], expected)


@pytest.mark.filterwarnings("ignore::pymc_icar.ReliabilityWarning")
def test_the_density_that_nuts_samples_is_the_posterior(monkeypatch):
    """A chain for each of three points: the point, then a step up and down each axis."""
    case, step, heights = columbus(), 1e-5, []
    shifts = step * np.vstack([np.zeros(5), np.eye(5), -np.eye(5)])
    points = np.random.default_rng(0).normal(size=(3, 1, 5)) + shifts

    def visit(model, names, *_):
        outputs = [model.logp(), *model.replace_rvs_by_values([model[name] for name in names])]
        function = model.compile_fn(outputs, inputs=model.value_vars)
        found = [
            function({"scaled": z[:3], "total_log__": z[3], "tau_log__": z[4]})
            for z in points.reshape(-1, 5)
        ]
        logp, *values = (np.reshape(v, (3, 11, *v[0].shape)) for v in zip(*found, strict=True))
        heights.extend(logp[:, 0])
        return dict(zip(names, values, strict=True)), {}

    monkeypatch.setattr("pymc_icar.models._nuts.sample_model", visit)
    with interpreting():
        *beta, sigma2, tau = parameter_draws(case.fit(method="nuts", chains=3, draws=11).idata)
    W, gaps = case.graph.adjacency, []
    for height, x in zip(heights, np.dstack([*beta, np.log(sigma2), np.log(tau)]), strict=True):
        normal = stats.multivariate_normal(
            case.X @ x[0, :3], dense.covariance(W, *np.exp(x[0, 3:]))
        )
        expected = normal.logpdf(case.y) + dense.log_reference_prior(W, case.X, x[0, 4])
        gaps.append(height - expected - np.linalg.slogdet((x[1:6] - x[6:]) / (2 * step))[1])
    assert np.ptp(gaps) < 1e-6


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
@pytest.mark.parametrize("name", [one_stack("weighted"), "disconnected"])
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
