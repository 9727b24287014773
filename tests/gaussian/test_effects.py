from functools import cache

import numpy as np
import pytest

from pymc_icar import _memory
from pymc_icar.gaussian._grid import GridDensity
from tests import dense
from tests.cases import GRAPHS, columbus, counties, simulate
from tests.checks import assert_draws_have_quantiles
from tests.marks import slow

pytestmark = pytest.mark.filterwarnings("ignore::pymc_icar.DisconnectedGraphWarning")


@cache
def known_case(name, layout):
    case = simulate(GRAPHS[name], layout=layout)
    return case, case.dense().effects()


@pytest.mark.without_pymc
@pytest.mark.parametrize("layout", [slow("plain"), "everything"])
@pytest.mark.parametrize("name", GRAPHS)
def test_summaries_match_the_joint_law(engine, name, layout):
    case, expected = known_case(name, layout)
    np.testing.assert_allclose(case.fit(engine=engine).effects(), expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.without_pymc
def test_the_short_rule_for_a_sharp_posterior_matches_the_whole_grid(monkeypatch):
    result = counties().fit()
    assert len(result._solved.solution.effect_nodes().psi) < 8
    monkeypatch.setattr(
        GridDensity, "coarse_rule", lambda psi: (psi.nodes[::4], 4 * psi.weights[::4])
    )
    effects = counties().fit().effects()
    monkeypatch.undo()
    np.testing.assert_allclose(result.effects(), effects, atol=1e-7)


@pytest.mark.parametrize("name", [slow("weighted"), "disconnected"])
def test_draws_match_the_joint_law_and_sum_to_zero(engine, name):
    case, expected = known_case(name, "plain")
    phi = case.fit(draws=5000, engine=engine).sample_effects().posterior["phi"].to_numpy()
    for component in range(case.graph.n_components):
        total = phi[..., case.graph.components == component].sum(axis=-1)
        np.testing.assert_allclose(total, 0, atol=1e-9)
    linked = expected[:, 1] > 0
    errors = (phi.mean(axis=(0, 1)) - expected[:, 0])[linked] / expected[linked, 1]
    assert np.abs(errors).max() < 4 / np.sqrt(20_000)
    limits = np.column_stack([expected[:, 2], np.median(phi, axis=(0, 1)), expected[:, 3]])
    assert_draws_have_quantiles(np.moveaxis(phi, -1, 0)[linked], limits[linked])


@pytest.mark.filterwarnings("ignore::pymc_icar.ReliabilityWarning")
def test_spm_holds_the_variances_at_the_mode():
    case = columbus()
    result = case.fit(method="spm")
    *beta, sigma2, tau = result.summary()["estimate"]
    omega = dense.covariance(case.graph.adjacency, 1, tau)
    expected = (omega - np.eye(49)) @ np.linalg.solve(omega, case.y - case.X @ beta)
    np.testing.assert_allclose(result.effects()["mean"], expected, atol=1e-7 * np.sqrt(sigma2))


def test_draws_beyond_memory_are_refused(monkeypatch):
    result = columbus().fit(draws=20_000)
    monkeypatch.setattr(_memory, "available_bytes", lambda: 10**7)
    with pytest.raises(MemoryError, match=r"80,000 draws of 49 effects needs 0.03 GB.*effects\(\)"):
        result.sample_effects()
