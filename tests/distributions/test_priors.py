import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from scipy import stats
from scipy.integrate import cumulative_simpson

import pymc_icar as pmi
from tests import dense
from tests.cases import GRAPHS, any_weights, columbus, random_weights, simulate
from tests.distributions.helpers import central_differences, regression

PSI = np.linspace(-9, 9, 37)
WIDE = np.arange(-40, 40, 0.02)


def log_density_of_psi(W, X, psi):
    return pm.logp(pmi.ReferencePrior.dist(W, X), np.exp(psi)).eval() + psi


def levels(W):
    labels = pmi.ArealGraph(W).components
    return np.eye(labels.max() + 1)[labels]


@pytest.mark.parametrize("W", GRAPHS.values(), ids=GRAPHS)
@pytest.mark.parametrize("columns", [[0], [0, 1, 2], [1, 2]], ids=["1", "1+a+b", "a+b"])
def test_reference_prior_is_the_definition(W, columns):
    X = simulate(W).X[:, columns]
    difference = log_density_of_psi(W, X, PSI) - dense.log_reference_prior(W, X, PSI)
    assert np.ptp(difference) < 1e-8


@settings(max_examples=8)
@given(any_weights)
def test_reference_prior_on_any_graph_depends_only_on_the_span_of_X(W):
    X = simulate(W).X
    mixed = X @ np.array([[1, 1e6, 0], [0, 1, 0], [0, 1, 1e-6]])
    difference = log_density_of_psi(W, mixed, PSI) - dense.log_reference_prior(W, X, PSI)
    assert np.ptp(difference) < 1e-7


@pytest.mark.parametrize("W", GRAPHS.values(), ids=GRAPHS)
def test_reference_prior_is_normalised_and_its_draws_follow_it(W):
    X = np.column_stack([levels(W), simulate(W).X[:, 1]])
    cdf = cumulative_simpson(np.exp(log_density_of_psi(W, X, WIDE)), x=WIDE, initial=0)
    assert cdf[-1] == pytest.approx(1, abs=1e-9)
    draws = pm.draw(pmi.ReferencePrior.dist(W, X, size=20_000), random_seed=1)
    assert stats.kstest(np.log(draws), lambda psi: np.interp(psi, WIDE, cdf)).pvalue > 0.001
    with pm.Model() as model:
        pmi.ReferencePrior("tau", W=W, X=X, shape=2)
    np.testing.assert_allclose(np.interp(model.initial_point()["tau_log__"], WIDE, cdf), 0.5, 1e-4)


def test_reference_prior_has_exponential_tails_in_log_tau():
    case, far = columbus(), np.array([25.0, 40, 55, 70, 200, 600])
    for psi in (far, -far):
        assert np.ptp(log_density_of_psi(case.graph, case.X, psi) + far) < 1e-7


def test_reference_prior_without_a_level_for_each_component_is_improper():
    W = GRAPHS["disconnected"]
    X = simulate(W).X
    assert np.ptp(log_density_of_psi(W, X, -np.array([30.0, 60, 200]))) < 1e-9
    with pytest.raises(NotImplementedError, match=r"improper.*ApproxReferencePrior"):
        pm.draw(pmi.ReferencePrior.dist(W, X))
    with pm.Model() as model:
        pmi.ReferencePrior("tau", W=W, X=X)
    assert abs(model.initial_point()["tau_log__"]) < 5


def test_gradient_of_the_reference_prior():
    case, psi = columbus(), pt.dvector()
    logp = pm.logp(pmi.ReferencePrior.dist(case.graph, case.X), pt.exp(psi)) + psi
    expected = central_differences(
        lambda x: dense.log_reference_prior(case.graph.adjacency, case.X, x).sum(), PSI, 1e-4
    )
    gradient = pt.grad(logp.sum(), psi).eval({psi: np.r_[PSI, -200, 200]})
    np.testing.assert_allclose(gradient, np.r_[expected, 1, -1], atol=1e-7)


def test_prior_and_likelihood_share_one_eigendecomposition(monkeypatch):
    # Weights that no other test has, so that their spectrum is not at hand.
    case, sizes, eigh = simulate(random_weights([37], seed=371, weighted=True)), [], np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda a: sizes.append(a.shape[-1]) or eigh(a))
    for name in ("eig", "eigvals", "eigvalsh"):
        monkeypatch.delattr(np.linalg, name)
    regression(case).logp()
    pmi.ReferencePrior.dist(case.graph.adjacency, case.X[:, :2])
    # The others are of the few columns of [X, y].
    assert [size for size in sizes if size > 4] == [37]


@pytest.mark.parametrize(
    ("W", "X", "message"),
    [
        (GRAPHS["lattice"], np.ones((8, 1)), "X has 8 rows but W has 9 areas"),
        (GRAPHS["lattice"], np.ones((9, 2)), "columns 0, 1 are collinear"),
        (GRAPHS["lattice"], np.eye(9, 8), "Too few rows"),
        (GRAPHS["lattice"], np.full((9, 1), np.nan), "not finite"),
        (1 - np.eye(9), np.ones((9, 1)), "tau is not identified"),
    ],
)
def test_reference_prior_bad_input(W, X, message):
    with pytest.raises(ValueError, match=message):
        pmi.ReferencePrior.dist(W, X)


def test_reference_prior_refuses_covariates_that_can_change():
    with pm.Model(), pytest.raises(TypeError, match=r"cannot be a pm\.Data"):
        pmi.ReferencePrior("tau", W=GRAPHS["lattice"], X=pm.Data("X", np.ones((9, 1))))


@pytest.mark.parametrize(("options", "a"), [({}, 0.5), ({"a": 3}, 3)])
def test_approximate_prior_is_a_lomax_distribution(options, a):
    tau, lomax = pmi.ApproxReferencePrior.dist(**options), stats.lomax(1, scale=a)
    values = np.exp(PSI)
    np.testing.assert_allclose(pm.logp(tau, values).eval(), lomax.logpdf(values))
    np.testing.assert_allclose(pm.logcdf(tau, values).eval(), lomax.logcdf(values))
    draws = pm.draw(pmi.ApproxReferencePrior.dist(size=20_000, **options), random_seed=1)
    assert stats.kstest(draws, lomax.cdf).pvalue > 0.001


def test_approximate_prior_with_a_vector_of_medians():
    with pm.Model() as model:
        implied = pmi.ApproxReferencePrior("implied", a=[1, 100])
        given = pmi.ApproxReferencePrior("given", a=[1, 100], shape=(20_000, 2))
    point = model.initial_point()
    np.testing.assert_allclose(np.exp(point["implied_log__"]), [1, 100])
    np.testing.assert_allclose(np.exp(point["given_log__"]), [[1, 100]] * 20_000)
    first, second = pm.draw(implied, random_seed=1)
    assert second != pytest.approx(100 * first)
    np.testing.assert_allclose(np.median(pm.draw(given, random_seed=1), axis=0), [1, 100], 0.06)


def test_approximate_prior_needs_a_positive_median():
    with pytest.raises(ValueError, match="a must be positive"):
        pmi.ApproxReferencePrior.dist(a=0)


def test_log_flat_is_flat_in_the_logarithm():
    np.testing.assert_allclose(pm.logp(pmi.LogFlat.dist(), np.exp(PSI)).eval(), -PSI, atol=1e-12)
    with pm.Model() as model:
        pmi.LogFlat("sigma2", shape=len(PSI))
    np.testing.assert_array_equal(model.initial_point()["sigma2_log__"], 0 * PSI)
    (logp,) = model.compile_logp(sum=False)({"sigma2_log__": PSI})
    np.testing.assert_allclose(logp, 0, atol=1e-12)


def test_log_flat_cannot_be_drawn_from():
    with pytest.raises(NotImplementedError, match="improper"):
        pm.draw(pmi.LogFlat.dist())


def test_no_prior_has_mass_below_zero():
    reference = pmi.ReferencePrior.dist(GRAPHS["lattice"], np.ones((9, 1)))
    with np.errstate(all="ignore"):
        for prior in (reference, pmi.ApproxReferencePrior.dist(), pmi.LogFlat.dist()):
            assert (pm.logp(prior, [-0.1, -5.0]).eval() == -np.inf).all()
