"""BYM2MixingPrior against the definition of its distance."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_icar as pmi
from tests import cases
from tests.dense_counts import mixing_cdf

W = cases.GRAPHS["disconnected"]


@pytest.mark.parametrize("statement", [{}, {"bound": 0.8, "probability": 0.3}])
def test_density_gradient_and_draws(statement):
    cdf, step = mixing_cdf(W, **statement), 1e-4
    prior, rho = pmi.BYM2MixingPrior.dist(W, **statement, size=20_000), pt.vector()
    assert stats.kstest(pm.draw(prior, random_seed=1), cdf).pvalue > 0.001

    points = np.array([0.01, 0.3, 0.5, 0.9, 0.99])
    before, at, after = (cdf(points + shift) for shift in (-step, 0, step))
    density = (after - before) / (2 * step)
    logp = pm.logp(prior, rho)
    np.testing.assert_allclose(logp.eval({rho: points}), np.log(density), atol=1e-3)
    slopes = pt.grad(logp.sum(), rho).eval({rho: points})
    np.testing.assert_allclose(slopes, (after - 2 * at + before) / step**2 / density, rtol=0.01)
    ends = logp.eval({rho: [-0.1, 0, 1, 1.1]})
    assert np.isfinite(ends).tolist() == [False, True, True, False]


def test_in_a_model():
    with pm.Model(coords={"field": list("abc")}) as model:
        pmi.BYM2MixingPrior("rho", W, dims="field")
    np.testing.assert_array_equal(model.initial_point()["rho_logodds__"], np.zeros(3))


@pytest.mark.parametrize(
    "given", [{"bound": 1}, {"probability": 0}, {"bound": [0.2, 0.3]}, {"bound": pt.scalar()}]
)
def test_bad_statements_are_refused(given):
    with pytest.raises(ValueError, match="one fixed number strictly between 0 and 1"):
        pmi.BYM2MixingPrior.dist(W, **given)
