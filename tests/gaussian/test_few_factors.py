"""The sparse engine's short cuts cost no accuracy, and its cores change no result."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import pymc_icar as pmi
from pymc_icar.cholesky import _analysis
from pymc_icar.cholesky._factor import Factor
from pymc_icar.engines._choice import make_engine
from pymc_icar.gaussian import _effects
from pymc_icar.gaussian._posterior import _same_hill
from pymc_icar.gaussian._thinning import Thinning, thinning
from pymc_icar.graph._use import laplacian_of
from tests.cases import Case, random_rows, random_weights
from tests.marks import slow

pytestmark = [
    pytest.mark.without_pymc,
    pytest.mark.filterwarnings("ignore::pymc_icar.DisconnectedGraphWarning"),
]
# The standard deviations of the effect and of the noise.
SIGNALS = {"noise": (0, 1), "weak": (0.5, 1), "even": (1.5, 1), "no noise": (1, 0)}


@cache
def graph_of(*sizes):
    return pmi.ArealGraph(random_weights(sizes))


def case_of(graph, signal, layout="plain", formula="y ~ x"):
    rng, (effect, noise) = np.random.default_rng(3), SIGNALS[signal]
    phi = laplacian_of(graph).field_from_edge_noise(rng.normal(size=graph.n_edges))
    area, weights = random_rows(graph.n, layout)
    x = rng.normal(size=len(area)) + 0.3
    y = x + effect * phi[area] + noise * rng.normal(size=len(area)) / np.sqrt(weights)
    return Case(formula, pd.DataFrame({"y": y, "x": x, "area": area, "weights": weights}), graph)


@pytest.fixture
def factors(monkeypatch):
    made, make = [], Factor.__init__
    monkeypatch.setattr(Factor, "__init__", lambda *given: made.append(make(*given)))
    return made


@pytest.mark.parametrize("signal", SIGNALS)
def test_one_series_serves_any_signal(signal, factors):
    case = case_of(graph_of(900), signal)
    sparse = case.fit(engine="sparse")
    assert len(sparse._solved.algebra._pieces) == 1
    assert len(factors) <= 36
    found, expected = (
        each.summary()[["estimate", "lower", "upper"]]
        for each in (sparse, case.fit(engine="spectral"))
    )
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("layout", ["plain", "one missing"])
def test_the_reference_prior_keeps_its_digits_in_both_tails(layout, monkeypatch):
    """Without the extra nodes of a small map."""
    monkeypatch.setattr("pymc_icar.engines._pieces._SMALL_BELOW_ROWS", 1)
    path = pmi.ArealGraph(np.eye(500, k=1) + np.eye(500, k=-1))
    design, psi = case_of(path, "even", layout).fit()._solved.algebra.design, np.arange(-25.0, 30)
    sparse, spectral = (
        make_engine(design, name).statistics(psi).reference for name in ("sparse", "spectral")
    )
    np.testing.assert_allclose(np.sqrt(sparse / spectral), 1, atol=1e-4)


@pytest.mark.parametrize(
    ("sizes", "signal", "layout", "formula"),
    [
        ((300,), "noise", "plain", "y ~ x"),
        slow((300,), "no noise", "plain", "y ~ x"),
        slow((300,), "no noise", "plain", "y ~ 0 + x"),
        slow((300,), "no noise", "missing", "y ~ x"),
        ((300,), "noise", "everything", "y ~ x"),
        slow((250, 30, 1), "noise", "plain", "y ~ x"),
    ],
)
def test_a_few_values_of_tau_give_what_all_do(sizes, signal, layout, formula, monkeypatch):
    def read():
        fit = case_of(graph_of(*sizes), signal, layout, formula).fit(engine="spectral")
        tables = fit.effects(), fit.effects(0.5), fit.predict(), fit.predict(noise=False)
        return fit._solved, [each.to_numpy() for each in tables], fit.fitted()

    solved, tables, fitted = read()
    nodes = solved.nodes
    assert len(thinning(solved.algebra, nodes.psi, nodes.theta, nodes.spread).psi) < 50
    assert len(nodes.psi) > 50
    monkeypatch.setattr(_effects, "thinning", lambda _, *whole: Thinning(*whole))
    _, expected_tables, expected_fitted = read()
    np.testing.assert_allclose(fitted, expected_fitted, atol=1e-9)
    for table, expected in zip(tables, expected_tables, strict=True):
        np.testing.assert_allclose(table, expected, rtol=1e-7, atol=1e-7 * expected[:, 1].max())


@pytest.mark.parametrize("options", [{}, {"spatial": "car"}, {"family": "poisson"}])
def test_the_number_of_cores_changes_no_bit(options, monkeypatch):
    def read(cores):
        for module in "cholesky._analysis", "gaussian._effects", "latent._integration":
            monkeypatch.setattr(f"pymc_icar.{module}.cores", lambda: cores)
        graph = pmi.ArealGraph.lattice(32, 33, "queen")
        rng = np.random.default_rng(0)
        table = pd.DataFrame({"y": rng.poisson(np.exp(2 + np.sin(np.arange(graph.n) / 50)))})
        fit = pmi.fit("y ~ 1", table, graph, random_seed=1, **options)
        assert _analysis.cores() == cores
        return fit.summary().to_numpy().tobytes(), fit.effects().to_numpy().tobytes()

    assert read(1) == read(3)


@pytest.mark.parametrize("end", [1.9 - 1e-12, 1.9, 1.9 + 1e-12, 1.95])
def test_only_the_slopes_beside_the_range_are_passed_over(end):
    fine = np.linspace(-4, 6, 101)
    same = _same_hill(fine, np.maximum(-((fine - 1) ** 2), -((fine - 4) ** 2)), 0.5, end)
    assert fine[same] == pytest.approx(np.arange(-14, 26) / 10)
