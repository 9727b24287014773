"""Integration through the surrogate, on densities that a fine grid can integrate."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.special import logsumexp

from pymc_icar._parallel import one_blas_thread
from pymc_icar.latent._hyperparameters import Axes, standard_deviation
from pymc_icar.latent._integration import _Scattered
from pymc_icar.latent._propagation import Sweep
from pymc_icar.latent._scatter import Scatter
from pymc_icar.latent._search import Surface, find_modes
from pymc_icar.latent._tabulated import marginal_of
from tests.checks import assert_quantiles
from tests.dense import PROBABILITIES
from tests.dense_counts import weighted_quantiles
from tests.marks import slow

pytestmark = pytest.mark.without_pymc

RATE = 4.6
LINE = np.linspace(-11, 1.5, 1000)
# By pairs of sds: how each variance that the data see loads on them, its degrees of freedom and
# its estimate. One is strong and one absent; they trade along an L; both are weak.
PAIRS = [
    ([[100, 0], [0, 100]], [200, 10], [26, 1]),
    ([[100, 80], [2, 10]], [60, 5], [10, 1.5]),
    ([[20, 0], [10, 30]], [4, 8], [2, 3]),
]


def evidence_of(pair, line):
    loadings, freedom, estimates = map(np.array, pair)
    variances = 1 + np.exp(2 * line) @ loadings.T
    return -(np.log(variances) + estimates / variances) @ freedom / 2


def integrated(evidence, axes):
    names, sites = [f"s{k}" for k in range(axes)], np.ones((2, 1))
    sigmas = [standard_deviation(name, RATE) for name in names]
    model = SimpleNamespace(
        hyperparameters=sigmas,
        axes=Axes(sigmas),
        propagate=lambda hyper, _: [
            Sweep(evidence(np.array([*hyper.values()])), None, sites, 0.0, None)
        ],
        likelihood=SimpleNamespace(first_sites=lambda _: sites),
        dispersion=lambda _: 1.0,
        climbs_by_sites=False,
        compact=lambda sweep: sweep,
        named=lambda hyper: dict(zip(names, hyper, strict=True)),
    )
    surface = Surface(model, 1, lambda: None)
    with one_blas_thread():
        modes = find_modes(surface)
        return _Scattered(model, Scatter(surface, modes, 64), modes)


def on_a_grid(pair):
    """The log evidence, and each sd's quantiles."""
    grid = np.stack(np.meshgrid(LINE, LINE, indexing="ij"), axis=-1)
    heights = evidence_of(pair, grid) + (np.log(RATE) + grid - RATE * np.exp(grid)).sum(axis=-1)
    quantiles = [weighted_quantiles(np.exp(LINE), logsumexp(heights, axis)) for axis in (1, 0)]
    return logsumexp(heights) + 2 * np.log(LINE[1] - LINE[0]), quantiles


@pytest.mark.parametrize("count", [2, slow(3)])
def test_marginals_nodes_and_draws(count):
    pairs = PAIRS[:count]
    found = integrated(lambda x: sum(map(evidence_of, pairs, x.reshape(-1, 2))), 2 * count)
    masses, quantiles = zip(*map(on_a_grid, pairs), strict=True)
    actual = np.exp([marginal_of(table).quantile(PROBABILITIES) for table in found.tables])
    assert_quantiles(actual, np.vstack(quantiles), 0.02)
    assert found.log_evidence == pytest.approx(sum(masses), abs=0.02)
    assert found.error < 0.02
    assert not list(found.doubts())

    nodes, draws = found.draw(8000, np.random.default_rng(0))
    assert np.ptp(np.bincount(nodes)) < 70
    traded = np.exp(draws[2:4]), np.exp(found.posterior.hyper.T[2:4])
    assert np.corrcoef(traded[0])[0, 1] < -0.8
    np.testing.assert_allclose(*map(np.corrcoef, traded), atol=0.05)
    tied = [
        np.corrcoef(*both)[0, 1] for both in zip(draws, found.posterior.hyper[nodes].T, strict=True)
    ]
    assert min(tied) > 0.6


def test_a_surface_that_cannot_be_learnt_is_reported(monkeypatch):
    monkeypatch.setattr("pymc_icar.latent._scatter._MOST_ROUNDS", 1)
    found = integrated(lambda x: evidence_of(PAIRS[2], x) + 2 * np.sin(40 * np.exp(x)).prod(), 2)
    assert found.error > 0.03
    assert "has not settled" in next(found.doubts())
