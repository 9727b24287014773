"""The quick quantiles, against bisection on SciPy's distributions."""

import numpy as np
import pytest
from scipy import special, stats
from scipy.optimize import brentq

from pymc_icar.gaussian._marginals import (
    StudentMixture,
    Vectorised,
    inverse_gamma_mixture,
    shortest,
    student,
)
from tests import cases

PROBABILITIES = [1e-14, 1e-9, 1e-4, 0.025, 0.2999, 0.3001, 0.5, 0.975, 1 - 1e-4, 1 - 1e-9]
_T = np.linspace(-1, 1, 601)


def _bump(centre, sd):
    heights = np.exp(-(((_T - centre) / sd) ** 2) / 2)
    return heights / heights.sum()


# Weights, locations and scales. With 601 components the rough first pass is taken.
MIXTURES = {
    "single": (np.ones(1), np.array([3.0]), np.array([0.2])),
    "smooth": (_bump(0, 0.2), _T, np.exp(_T)),
    "funnel": (_bump(0.3, 0.3), 0 * _T, np.exp(12 * _T)),
    "two modes": (0.3 * _bump(-0.7, 0.05) + 0.7 * _bump(0.6, 0.05), 20 * _T, 0.3 + 0 * _T),
    "spike that the first pass skips": (
        0.3 * (np.arange(601) == 4) + 0.7 * (np.arange(601) == 540),
        15 * _T,
        np.exp(6 * _T - 5),
    ),
    "two components": (np.array([0.3, 0.7]), np.array([-25.0, 9.0]), np.array([1e-6, 2.0])),
}


def _bisect(components, weights, probability):
    """In whichever tail keeps the digits."""
    low, high = components.ppf(probability).min(), components.ppf(probability).max()
    while low < (middle := (low + high) / 2) < high:
        if probability < 0.5:
            below = components.cdf(middle) @ weights < probability
        else:
            below = components.sf(middle) @ weights > 1 - probability
        low, high = (middle, high) if below else (low, middle)
    return middle


def _assert_inverts(quantile, components, weights):
    for probability in PROBABILITIES:
        found = quantile(probability)
        tail = (components.cdf if probability < 0.5 else components.sf)(found) @ weights
        # A probability near 1 is itself known only to a few units in the last place.
        expected = min(probability, 1 - probability)
        assert tail == pytest.approx(expected, rel=1e-7, abs=1e-15 * (probability > 0.5))
    for probability in (1e-9, 0.2999, 0.3001, 0.975):
        slow = _bisect(components, weights, probability)
        assert quantile(probability) == pytest.approx(slow, rel=1e-8)


@pytest.mark.parametrize("dof", [2, 46, 1000, np.inf])
@pytest.mark.parametrize("name", MIXTURES)
def test_student_mixture(name, dof):
    weights, location, scale = MIXTURES[name]
    quantile = StudentMixture(weights, location[None], scale[None], dof).row(0)
    _assert_inverts(quantile, stats.t(dof, location, scale), weights)


@pytest.mark.parametrize("dof", [2, 1000])
@pytest.mark.parametrize("name", MIXTURES)
def test_many_student_mixtures_at_once(name, dof):
    weights, location, scale = MIXTURES[name]
    rows = np.array([0 * location, location, -location]), np.array([scale, scale, scale[::-1]])
    mixtures = StudentMixture(weights, *rows, dof)
    _assert_inverts(lambda p: mixtures.quantile(p)[1], stats.t(dof, location, scale), weights)


@pytest.mark.parametrize("dof", [3, 999, 1000, 85_000, 1e7, np.inf])
def test_student_s_distribution(dof):
    t = np.linspace(-8, 8, 161)
    cdf, pdf = student(dof, t)
    np.testing.assert_allclose(cdf, stats.t.cdf(t, dof), rtol=1e-8)
    np.testing.assert_allclose(cdf, stats.t.cdf(t, dof), rtol=0, atol=1e-12)
    np.testing.assert_allclose(pdf, stats.t.pdf(t, dof), rtol=1e-7)


@pytest.mark.parametrize("shape", [1, 23, 5000])
@pytest.mark.parametrize("name", MIXTURES)
def test_inverse_gamma_mixture(name, shape):
    weights, location, scale = MIXTURES[name]
    scale = scale * np.exp(location)
    quantile = inverse_gamma_mixture(weights, shape, scale)
    _assert_inverts(quantile, stats.invgamma(shape, scale=scale), weights)


def test_an_infinite_quantile_is_refused():
    weights, location, scale = MIXTURES["smooth"]
    mixture = StudentMixture(weights, location[None], scale[None], 5)
    for quantile in (mixture.row(0), mixture.quantile, inverse_gamma_mixture(weights, 5, scale)):
        with pytest.raises(ValueError, match="too extreme"):
            quantile(1.0)


@pytest.mark.parametrize("prob", [0.1, 0.95, 1 - 1e-6])
@pytest.mark.parametrize("sd", [0.05, 1.0])
def test_the_shortest_interval_has_equal_density_at_its_ends(sd, prob):
    # A lognormal density is the same at logs equally far from -sd^2.
    half = brentq(lambda h: special.ndtr(sd - h) + special.ndtr(-sd - h) - (1 - prob), 0, 20)
    expected = np.exp(-(sd**2) + sd * np.array([-half, half]))
    found = shortest(Vectorised(lambda p: np.exp(sd * special.ndtri(p))), prob)
    np.testing.assert_allclose(found, expected, atol=1e-5 * np.ptp(expected), rtol=0)


def test_the_shortest_interval_of_a_falling_density_starts_at_zero():
    lower, upper = shortest(Vectorised(lambda p: -np.log1p(-p)), 0.95)
    assert (lower, upper) == pytest.approx((0, np.log(20)), abs=1e-6)


def test_the_shortest_interval_leaves_out_a_small_far_mode():
    x = np.linspace(-40, 8, 200_001)
    cdf = 0.04 * special.ndtr(x + 30) + 0.96 * special.ndtr(x)
    half = special.ndtri((1 + 0.95 / 0.96) / 2)
    found = shortest(Vectorised(lambda p: np.interp(p, cdf, x)), 0.95)
    assert found == pytest.approx((-half, half), abs=1e-3)


# Columbus by Brent's root finder and bounded search: the median, equal tails, and shortest ends.
BY_BRENT = [
    [62.476311879, 53.202373031, 72.396783456, 53.055865306, 72.241297108],
    [-1.0176732437, -1.8182725688, -0.26333500476, -1.809048546, -0.25450934217],
    [-0.33078650844, -0.53733751613, -0.12371082677, -0.53745430044, -0.12382786268],
    [43.66905515, 2.2323227841, 133.8952711, 2.4116576821e-06, 118.40553428],
    [0.18787341924, 0.0054166914234, 6.7961450216, 3.7078871498e-09, 3.2590197273],
]


def test_a_summary_is_what_brents_methods_give():
    fit, expected = cases.columbus().fit(), np.array(BY_BRENT)
    np.testing.assert_allclose(fit.summary(), expected[:, :3], rtol=1e-9)
    # That search stops within about 1e-5 of the best share of the tails.
    gaps = fit.summary(hpd=True)[["lower", "upper"]].to_numpy() - expected[:, 3:]
    assert (np.abs(gaps) < 1e-5 * np.diff(expected[:, 3:])).all()
