"""The search and the lattice, on densities whose integrals and quantiles are known."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp

from pymc_icar.latent._hyperparameters import Axes, Hyperparameter
from pymc_icar.latent._lattice import Lattice
from pymc_icar.latent._propagation import Sweep
from pymc_icar.latent._search import Surface, find_modes
from pymc_icar.latent._tabulated import Tabulated
from tests.checks import assert_quantiles
from tests.dense import PROBABILITIES


def lattice_of(log_density, axes, starts=(0.0,), bounds=(-40, 40), most=5000, **shapes):
    sites = np.ones((2, 1))
    listed = [
        Hyperparameter(name, np.exp, lambda _: 0.0, starts, bounds, *shapes.get(name, ()))
        for name in axes
    ]
    model = SimpleNamespace(
        hyperparameters=listed,
        axes=Axes(listed),
        propagate=lambda hyper, _: [Sweep(log_density(**hyper), None, sites, 0.0, None)],
        likelihood=SimpleNamespace(first_sites=lambda _: sites),
        dispersion=lambda _: 1.0,
        is_huge=False,
        climbs_by_sites=False,
        compact=lambda sweep: sweep,
        sites_of=lambda sweep: sweep.sites,
        named=lambda hyper: dict(zip(axes, hyper, strict=True)),
    )
    surface = Surface(model, 1, lambda: None)
    return Lattice(surface, find_modes(surface), 7.0, most)


def assert_integrates(lattice, *marginals, share=0.005):
    assert logsumexp(lattice.log_masses) == pytest.approx(0, abs=0.01)
    found = [Tabulated(*lattice.marginal(k)).quantile(PROBABILITIES) for k in range(len(marginals))]
    assert_quantiles(np.array(found), np.array([m.ppf(PROBABILITIES) for m in marginals]), share)
    assert not lattice.too_coarse().any()
    assert (lattice.cut_off() == 0).all()


@given(
    mean=st.floats(-5, 3),
    sds=st.tuples(*[st.sampled_from([0.003, 0.1, 1.5])] * 2),
    correlation=st.floats(-0.9, 0.9),
)
def test_a_normal_of_any_scale(mean, sds, correlation):
    def log_density(x, y):
        first, second, left = (x - mean) / sds[0], (y - 1) / sds[1], 1 - correlation**2
        squares = first**2 + (second - correlation * first) ** 2 / left
        return -squares / 2 - np.log(2 * np.pi * sds[0] * sds[1] * left**0.5)

    marginals = stats.norm(mean, sds[0]), stats.norm(1, sds[1])
    assert_integrates(lattice_of(log_density, "xy"), *marginals)


@pytest.mark.parametrize("steepness", [1, 2, 4])
def test_a_long_tail_before_a_cliff(steepness):
    """As of log sigma when there is no effect; and a logit with two long tails."""
    scale, share = stats.loggamma(1 / steepness, -3, 1 / steepness), stats.logistic(1)
    lattice = lattice_of(
        lambda x, y: scale.logpdf(x) + share.logpdf(y), "xy", x=(0.6, -1), y=(1.6,)
    )
    assert_integrates(lattice, scale, share)


def test_a_bent_ridge():
    def log_density(x, y):
        return -(x**2 + ((y - x**2 / 2) / 0.3) ** 2) / 2 - np.log(2 * np.pi * 0.3)

    assert_integrates(lattice_of(log_density, "xy"), stats.norm())


def test_two_modes_with_nothing_between():
    def log_density(x):
        return np.logaddexp(*stats.norm.logpdf(x, [-3, 7], [0.2, 0.5]) + np.log([0.8, 0.2]))

    lattice = lattice_of(log_density, "x", starts=(-2.0, 8.0))
    quantiles = Tabulated(*lattice.marginal(0)).quantile([0.4, 0.9])
    np.testing.assert_allclose(quantiles, [-3, 7], atol=0.02)


@pytest.mark.parametrize("limit", [{"bounds": (-1.5, 40)}, {"most": 4}])
def test_mass_that_is_out_of_reach_is_measured(limit):
    assert lattice_of(lambda x: stats.logistic.logpdf(x), "x", **limit).cut_off()[0] > 0.05


def test_a_peak_beside_a_plateau_does_not_ring():
    knots = [-4.74, -2.66, -1.23, -0.24, 0.46, 0.96, 1.33, 1.6, 1.82, 2.0, 2.15, 2.29, 2.41]
    heights = [-9.67, -7.57, -6.34, -5.7, -5.45, -5.04, -3.65, 1.64, 3.02, 2.11, 0.22, -2.12, -4.82]
    found = Tabulated(np.array(knots), np.array(heights)).quantile(PROBABILITIES)
    np.testing.assert_allclose(found, [1.56, 1.82, 2.1], atol=0.04)
