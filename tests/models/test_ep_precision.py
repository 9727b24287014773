"""A huge map keeps its nodes in single precision, which must change nothing that is read."""

import numpy as np
import pytest

import pymc_icar as pmi
from tests import cases
from tests.dense_counts import simulate
from tests.marks import one_stack

W = cases.random_weights([16, 3, 1], seed=4)


def _nodes_and_readings(level, path):
    table, options = simulate(W, "poisson", level=level)
    fit = pmi.fit("y ~ x", table, **options, spatial="bym2", draws=50, random_seed=1)
    fit.save(path)
    fit = pmi.load(path)
    # The diagnostics are of ranks, which the last digit of a draw can swap.
    summary = fit.summary()[["estimate", "lower", "upper"]]
    tables = summary, fit.effects(), fit.relative_risk(), fit.predict(noise=False)
    draws = fit.sample_effects().posterior["phi"]
    readings = [*tables, draws, fit.dic(), fit._solved.cross_validated()]
    return fit._solved.posterior.conditionals, [np.asarray(each, float) for each in readings]


@pytest.mark.parametrize(("level", "kind"), [(1.5, np.float32), one_stack(14, np.float64)])
def test_the_nodes_of_a_huge_map_are_halved_where_that_is_harmless(
    level, kind, monkeypatch, tmp_path
):
    _, expected = _nodes_and_readings(level, tmp_path / "double.nc")
    monkeypatch.setattr("pymc_icar.latent._propagation._HUGE_FROM", 0)
    nodes, found = _nodes_and_readings(level, tmp_path / "single.nc")
    assert all(node.site_precision.dtype == kind for node in nodes)
    for own, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(own, other, rtol=1e-5, atol=1e-5)
