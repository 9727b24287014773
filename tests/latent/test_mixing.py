"""The penalised-complexity priors against their definitions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import cumulative_simpson, simpson
from scipy.special import expit, logit

import pymc_icar as pmi
from pymc_icar.graph._use import laplacian_of
from pymc_icar.latent._mixing import MixingPrior, MixingQuantiles
from tests import cases
from tests.dense_counts import mixing_cdf


def assert_is_the_definition(W, bound, probability):
    scaled = pmi.ArealGraph(W)._operator.scaled()
    prior, x = MixingPrior.of(scaled, bound, probability), np.linspace(-25, 25, 1001)
    density, cdf = (
        np.exp([prior.log_density(each) for each in x]),
        mixing_cdf(W, bound, probability),
    )
    np.testing.assert_allclose(
        cumulative_simpson(density, x=x, initial=0), cdf(expit(x)), atol=1e-4
    )
    tails = np.array([-12.0, 12.0])
    expected = np.log((cdf(expit(tails + 0.01)) - cdf(expit(tails - 0.01))) / 0.02)
    np.testing.assert_allclose([prior.log_density(each) for each in tails], expected, atol=0.03)


@pytest.mark.slow
@pytest.mark.without_pymc
@settings(max_examples=15)
@given(W=cases.any_weights, bound=st.floats(0.2, 0.8), probability=st.floats(0.3, 0.9))
def test_the_prior_of_rho_on_any_graph(W, bound, probability):
    assert_is_the_definition(W, bound, probability)


@pytest.mark.parametrize("shape", [(20, 20), (1, 300), (1, 2)])
def test_the_default_on_a_lattice_a_path_and_a_pair(shape):
    assert_is_the_definition(cases.weights_of(pmi.ArealGraph.lattice(*shape)), 0.5, 2 / 3)


@pytest.mark.parametrize("heaviest", [1e4, 1e6])
@pytest.mark.parametrize("probability", [0.1, 2 / 3])
def test_one_heavy_link_puts_off_the_upper_tail(heaviest, probability):
    weights = np.r_[heaviest, np.ones(8)]
    assert_is_the_definition(np.diag(weights, 1) + np.diag(weights, -1), 0.5, probability)


def test_a_prior_that_keeps_rho_tiny():
    W = cases.weights_of(pmi.ArealGraph.lattice(5, 5))
    prior = MixingPrior.of(pmi.ArealGraph(W)._operator.scaled(), 1e-4, 0.9)
    x = np.linspace(-30, logit(1e-4), 1001)
    assert simpson(np.exp([*map(prior.log_density, x)]), x=x) == pytest.approx(0.9, abs=1e-4)


@pytest.mark.parametrize("statement", [(0.5, 2 / 3), (1e-4, 0.9), (0.999, 0.01)])
def test_quantiles_invert_the_density_far_into_both_tails(statement):
    prior = MixingPrior.of(pmi.ArealGraph.lattice(5, 5)._operator.scaled(), *statement)
    x = np.linspace(-55, 45, 20_001)
    below = cumulative_simpson(np.exp([*map(prior.log_density, x)]), x=x, initial=0)
    below /= below[-1]
    inside = (below > 1e-11) & (below < 1 - 1e-6)
    quantile = MixingQuantiles(prior).rho_quantile
    np.testing.assert_allclose(logit(quantile(below[inside])), x[inside], atol=1e-5)
    assert quantile(np.array(0.0)) == 0


@pytest.mark.parametrize(
    "given", [{"sigma": 1}, {"sigma": (0, 0.1)}, {"rho": (1, 0.5)}, {"overdispersion": (1, 1)}]
)
def test_bad_statements_are_refused(given):
    with pytest.raises(ValueError, match=f"{next(iter(given))} must be a bound"):
        pmi.PCPrior(**given)


def test_a_bound_beyond_the_table_is_not_met_in_silence():
    with pytest.warns(pmi.ReliabilityWarning, match=r"bound of at most 0\.999"):
        MixingPrior.of(laplacian_of(pmi.ArealGraph.lattice(3, 3)).scaled(), 0.9999, 0.5)
