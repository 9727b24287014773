"""Model blocks on the sparse engine, and with general rows."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_icar as pmi
from tests import dense
from tests.cases import GRAPHS, Case, simulate
from tests.checks import assert_draws_have_quantiles, parameter_draws
from tests.distributions.helpers import (
    assert_normal_moments,
    central_differences,
    default_backend,
    disconnected_on_purpose,
    regression,
    sample,
)
from tests.marks import one_stack

pytestmark = [disconnected_on_purpose, pytest.mark.filterwarnings("ignore:SPM is a large-sample")]
GENERAL = simulate(GRAPHS["disconnected"], layout="everything")
PLAIN = simulate(GRAPHS["lattice"])
POINT = np.array([0.5, 1.5, -2.0, 0.3, -0.7])


def covariance(case, sigma2, tau):
    root = np.sqrt(case.table.get("weights", np.ones(len(case.y))))
    return sigma2 * case.dense(psi=np.zeros(1)).omega(tau) / np.outer(root, root)


def dense_logp(case, x):
    normal = stats.multivariate_normal(case.X @ x[:3], covariance(case, *np.exp(x[3:])))
    return normal.logpdf(case.y)


def distribution(case, x, form, engine, offset=None):
    mean = {"mu": case.X @ x[:3]} if form == "mu" else {"X": case.X, "beta": x[:3]}
    rows = {name: case.table[name] for name in case.rows}
    variances = {"sigma2": pt.exp(x[3]), "tau": pt.exp(x[4])}
    return pmi.MarginalICAR.dist(
        case.graph, **mean, **variances, **rows, offset=offset, engine=engine
    )


@pytest.mark.parametrize("form", ["mu", "X and beta"])
@pytest.mark.parametrize("case", [one_stack(PLAIN), GENERAL], ids=["lattice", "general"])
def test_logp_and_gradient_are_those_of_the_dense_normal(engine, case, form):
    x, offset = pt.vector(shape=(5,)), np.arange(len(case.y))
    logp = pm.logp(distribution(case, x, form, engine, offset), case.y + offset)
    function = pytensor.function([x], [logp, pt.grad(logp, x)])
    for psi in (-9, -0.7, 12):
        point = np.r_[POINT[:4], psi]
        np.testing.assert_allclose(function(point)[0], dense_logp(case, point), rtol=1e-8)
    expected = central_differences(lambda at: dense_logp(case, at), POINT)
    np.testing.assert_allclose(function(POINT)[1], expected, rtol=1e-6)


# The table under numba is left to the nutpie fits, since it is slow to compile.
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::numba.NumbaPerformanceWarning")
@pytest.mark.parametrize(("form", "mode"), [("mu", "NUMBA"), ("mu", "JAX"), ("X and beta", "JAX")])
def test_gradients_on_other_backends(form, mode):
    x = pt.vector(shape=(5,))
    logp = pm.logp(distribution(GENERAL, x, form, "sparse"), GENERAL.y)
    if mode == "JAX":
        import jax
        from pymc.sampling.jax import get_jaxified_graph

        density = get_jaxified_graph([x], [logp])
        gradient = jax.jit(jax.grad(lambda at: density(at)[0]))(POINT)
    else:
        # As users have it.
        with pytensor.config.change_flags(numba__fastmath=True):
            gradient = pm.compile([x], pt.grad(logp, x), mode=mode)(POINT)
    expected = central_differences(lambda at: dense_logp(GENERAL, at), POINT)
    np.testing.assert_allclose(gradient, expected, rtol=1e-6)


def test_batches_of_maps_and_of_parameters():
    points, values = np.array([POINT, -POINT]), np.array([PLAIN.y, 2 * PLAIN.y])
    beta, (sigma2, tau) = points[:, :3], np.exp(points[:, 3:].T)
    y = pmi.MarginalICAR.dist(
        PLAIN.graph, X=PLAIN.X, beta=beta, sigma2=sigma2, tau=tau, engine="sparse"
    )
    np.testing.assert_allclose(pm.logp(y, PLAIN.y).eval(), [dense_logp(PLAIN, x) for x in points])
    expected = [dense_logp(PLAIN.assign(y=each), x) for each, x in zip(values, points, strict=True)]
    np.testing.assert_allclose(pm.logp(y, values).eval(), expected)


def test_the_table_continues_below_its_range():
    x = np.r_[PLAIN.y.mean(), 0, 0, -58, -66]  # A smaller sigma2 would magnify the mean's rounding.
    logps = [pm.logp(distribution(PLAIN, x, "X", e), PLAIN.y).eval() for e in ("sparse", "auto")]
    np.testing.assert_allclose(*logps, atol=1e-3)


def test_draws_of_general_rows():
    y = distribution(GENERAL, POINT, "X and beta", "auto", offset=3.0)
    draws = pm.draw(pm.distributions.shape_utils.change_dist_size(y, 10_000), random_seed=1)
    assert_normal_moments(draws, 3 + GENERAL.X @ POINT[:3], covariance(GENERAL, *np.exp(POINT[3:])))


def test_the_reference_prior_of_general_rows(engine):
    rows, psi = {name: GENERAL.table[name].to_numpy() for name in GENERAL.rows}, np.arange(-9.0, 9)
    tau = pmi.ReferencePrior.dist(GENERAL.graph, GENERAL.X, **rows, engine=engine)
    expected = dense.log_reference_prior(GENERAL.graph.adjacency, GENERAL.X, psi, **rows)
    np.testing.assert_allclose(pm.logp(tau, np.exp(psi)).eval() + psi, expected, atol=1e-5)


@pytest.mark.slow
def test_the_step_samples_general_rows():
    with default_backend(), regression(GENERAL, engine="sparse"):
        idata = sample(3000, step=pmi.SGS())
    assert_draws_have_quantiles(parameter_draws(idata), GENERAL.dense().quantiles())


@pytest.mark.slow
@pytest.mark.parametrize("form", ["mu", one_stack("X and beta")])
def test_spm_agrees_with_the_fit(form):
    with pm.Model():
        beta, sigma2 = pm.Flat("beta", shape=3), pmi.LogFlat("sigma2")
        x = pt.concatenate([beta, pt.log(pt.stack([sigma2, pmi.ApproxReferencePrior("tau")]))])
        y = distribution(GENERAL, x, form, "sparse")
        pm.modelcontext(None).register_rv(y, "y", observed=GENERAL.y)
        laplace = pmi.spm(information="expected", draws=1, chains=1)
    table = GENERAL.fit(method="spm").summary(prob=2 * stats.norm.cdf(1) - 1).to_numpy(copy=True)
    np.testing.assert_allclose(
        np.hstack([laplace.mode[k] for k in ("beta", "sigma2", "tau")]), table[:, 0], rtol=1e-5
    )
    table[-2:] = np.log(table[-2:])
    np.testing.assert_allclose(
        np.sqrt(np.diag(laplace.covariance)), table[:, 2] - table[:, 0], rtol=1e-5
    )


@pytest.mark.slow
def test_the_hessian_through_a_sparse_solve():
    x = pt.vector(shape=(5,))
    gradient = pt.grad(pm.logp(distribution(GENERAL, x, "mu", "sparse"), GENERAL.y), x)
    function = pytensor.function([x], [gradient, pt.grad(gradient[4], x)])
    expected = central_differences(lambda at: function(at)[0][4], POINT)
    np.testing.assert_allclose(function(POINT)[1], expected, rtol=1e-6)


@pytest.mark.slow
def test_a_fit_to_general_rows_gives_its_model_and_runs_nuts():
    shifted = GENERAL.assign(y=GENERAL.y + 7)
    model = shifted.fit(offset=7).model
    point = {"beta": POINT[:3], "sigma2_log__": POINT[3], "tau_log__": POINT[4]}
    assert model.compile_logp(model["y"])(point) == pytest.approx(dense_logp(GENERAL, POINT))
    with default_backend():
        idata = shifted.fit(offset=7, method="nuts", engine="sparse", draws=2000).idata
    assert_draws_have_quantiles(parameter_draws(idata), GENERAL.dense().quantiles())


@pytest.mark.slow
def test_a_large_map_needs_no_eigendecomposition(monkeypatch):
    monkeypatch.delattr("pymc_icar.graph._laplacian.decompose")
    graph = pmi.ArealGraph.lattice(40, 50, "queen")
    phi = pm.draw(pmi.SumZeroICAR.dist(graph, scale=True), random_seed=1)
    noise = np.random.default_rng(0).normal(size=graph.n)
    case = Case("y ~ 1", PLAIN.table.reindex(range(graph.n)).assign(y=3 * phi + noise), graph)
    with default_backend(), regression(case):
        idata = sample(1500, step=pmi.SGS())
    exact = case.fit().summary()[["lower", "estimate", "upper"]].to_numpy()
    assert_draws_have_quantiles(parameter_draws(idata), exact)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"area": [0, 1, 12]}, ValueError, "rows 12 of data are not areas"),
        ({"area": "county"}, TypeError, "fixed sequence"),
        ({"weights": np.arange(9)}, ValueError, "weights of the rows 0 are not positive"),
        ({"offset": [1, 2]}, ValueError, r"offset has shape \(2,\) for 9 rows"),
        ({"weights": pt.vector()}, TypeError, "fixed numbers"),
        ({"engine": "dense"}, ValueError, "Choose from"),
    ],
)
def test_bad_rows(options, error, message):
    with pytest.raises(error, match=message):
        pmi.MarginalICAR.dist(PLAIN.graph, sigma2=1, tau=1, **options)
