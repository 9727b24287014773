import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.utils import ParameterValueError
from pymc.model.transform.optimization import freeze_dims_and_data
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs
from scipy import stats

import pymc_icar as pmi
from tests import dense
from tests.cases import GRAPHS, any_weights, random_weights
from tests.distributions.helpers import (
    assert_normal_moments,
    central_differences,
    disconnected_on_purpose,
)

pytestmark = disconnected_on_purpose
every_graph = pytest.mark.parametrize("W", GRAPHS.values(), ids=GRAPHS)
LATTICE, PIECES = GRAPHS["lattice"], GRAPHS["disconnected"]


def fields(W, *batch):
    return np.random.default_rng(0).normal(size=(*batch, len(W))) @ dense.pseudo_inverse(W)


def singular_normal(covariance):
    return stats.multivariate_normal(cov=covariance, allow_singular=True)


def transform_of(W):
    with pm.Model() as model:
        phi = pmi.SumZeroICAR("phi", W=W)
    return model.rvs_to_transforms[phi]


@every_graph
def test_logp_is_scipys_singular_normal(W):
    values = fields(W, 3)
    expected = singular_normal(1.7**2 * dense.pseudo_inverse(W)).logpdf(values)
    logp = pm.logp(pmi.SumZeroICAR.dist(W, sigma=1.7), values).eval()
    np.testing.assert_allclose(logp, expected, rtol=1e-10)


@settings(max_examples=10)
@given(any_weights, st.floats(-6, 6))
def test_logp_on_any_graph_and_in_any_unit(W, power):
    sigma, value = 10.0**power, fields(W)
    reference = singular_normal(dense.pseudo_inverse(W))
    expected = reference.logpdf(value) - reference.cov_object.rank * np.log(sigma)
    logp = pm.logp(pmi.SumZeroICAR.dist(W, sigma=sigma), sigma * value).eval()
    np.testing.assert_allclose(logp, expected, rtol=1e-9, atol=1e-9)


def test_each_component_must_sum_to_zero():
    labels = pmi.ArealGraph(PIECES).components
    first, second = (labels == label for label in np.argsort(np.bincount(labels))[-2:])
    island = np.bincount(labels)[labels] == 1
    shifts = np.array([np.ones(len(PIECES)), first / first.sum() - second / second.sum(), island])
    logp = pm.logp(pmi.SumZeroICAR.dist(PIECES), fields(PIECES) + 1e-4 * shifts).eval()
    assert (logp == -np.inf).all()


@every_graph
def test_gradient(W):
    phi, sigma, value = pt.dvector(), pt.dscalar(), fields(W)
    logp = pm.logp(pmi.SumZeroICAR.dist(W, sigma=sigma), phi)
    gradient = pt.concatenate([pt.grad(logp, phi), pt.grad(logp, sigma)[None]])
    H = dense.laplacian(W)
    expected = np.r_[-H @ value / 4, value @ H @ value / 8 - np.linalg.matrix_rank(H) / 2]
    np.testing.assert_allclose(gradient.eval({phi: value, sigma: 2.0}), expected, atol=1e-10)


def test_model_gradient_through_the_transform():
    with pm.Model() as model:
        pmi.SumZeroICAR("phi", W=PIECES, sigma=0.8)
    logp, gradient = model.compile_logp(), model.compile_dlogp()
    free = np.random.default_rng(0).normal(size=len(PIECES) - 4)
    expected = central_differences(lambda x: logp({"phi_zerosum__": x}), free)
    np.testing.assert_allclose(gradient({"phi_zerosum__": free}), expected, atol=1e-6)


def test_logp_holds_nothing_larger_than_the_edges_and_needs_no_spectrum(monkeypatch):
    monkeypatch.delattr(np.linalg, "eigh")
    graph = pmi.ArealGraph.lattice(41, 43)
    with pm.Model() as model:
        pmi.SumZeroICAR("phi", W=graph, sigma=pm.HalfNormal("sigma"))
    inputs = graph_inputs([model.logp(), model.dlogp()])
    sizes = [np.size(root.data) for root in inputs if isinstance(root, Constant)]
    assert max(sizes) == graph.n_edges


@settings(max_examples=10)
@given(any_weights)
def test_transform_is_an_isometry_onto_the_support(W):
    transform, projector = transform_of(W), dense.laplacian(W) @ dense.pseudo_inverse(W)
    axes = np.eye(round(np.trace(projector)))
    basis = transform.backward(axes).eval()
    np.testing.assert_allclose(basis @ basis.T, axes, atol=1e-12)
    np.testing.assert_allclose(basis.T @ basis, projector, atol=1e-9)
    np.testing.assert_allclose(transform.forward(basis).eval(), axes, atol=1e-12)
    np.testing.assert_array_equal(transform.log_jac_det(axes).eval(), np.zeros(len(axes)))


@every_graph
def test_density_of_the_free_values_is_a_normalised_gaussian(W):
    with pm.Model() as model:
        phi = pmi.SumZeroICAR("phi", W=W, sigma=0.6)
    free = np.random.default_rng(0).normal(size=model.initial_point()["phi_zerosum__"].size)
    basis = model.rvs_to_transforms[phi].backward(np.eye(len(free))).eval()
    covariance = 0.6**2 * np.linalg.inv(basis @ dense.laplacian(W) @ basis.T)
    expected = stats.multivariate_normal(cov=covariance).logpdf(free)
    np.testing.assert_allclose(model.compile_logp()({"phi_zerosum__": free}), expected)


@every_graph
def test_draws_have_the_covariance_of_the_density(W):
    draws = pm.draw(pmi.SumZeroICAR.dist(W, sigma=2.0, size=20_000), random_seed=1)
    assert_normal_moments(draws, 0, 4 * dense.pseudo_inverse(W))
    assert np.isfinite(pm.logp(pmi.SumZeroICAR.dist(W, sigma=2.0), draws[:100]).eval()).all()


def test_seed_fixes_the_draws_and_each_draw_is_new():
    phi = pmi.SumZeroICAR.dist(LATTICE)
    first, again, other = (pm.draw(phi, 2, random_seed=seed) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert (first != other).all()
    assert (first[0] != first[1]).all()


@every_graph
def test_scale_gives_each_component_a_typical_variance_of_sigma_squared(W):
    spatial, labels = dense.pseudo_inverse(W), pmi.ArealGraph(W).components
    for label in np.flatnonzero(np.bincount(labels) > 1):
        block = np.ix_(labels == label, labels == label)
        spatial[block] /= stats.gmean(np.diag(spatial[block]))
    phi, value = pmi.SumZeroICAR.dist(W, sigma=3.0, scale=True, size=20_000), fields(W)
    assert_normal_moments(pm.draw(phi, random_seed=1), 0, 9 * spatial)
    expected = singular_normal(9 * spatial).logpdf(value)
    np.testing.assert_allclose(pm.logp(phi, value[None]).eval(), expected)


def test_scale_leaves_the_graph_as_it_was():
    graph = pmi.ArealGraph(LATTICE)
    pmi.SumZeroICAR.dist(graph, scale=True)
    np.testing.assert_array_equal(graph.adjacency.toarray(), LATTICE)


@pytest.mark.parametrize(
    ("options", "batch"),
    [
        ({}, ()),
        ({"shape": 9}, ()),
        ({"size": 2}, (2,)),
        ({"shape": (4, 2, 9)}, (4, 2)),
        ({"sigma": [1.0, 2.0]}, (2,)),
        ({"sigma": [[1.0], [2.0]]}, (2,)),
        ({"sigma": [1.0, 2.0], "shape": (3, 2, 9)}, (3, 2)),
        ({"sigma": np.ones(9), "shape": (9, 9)}, (9,)),
        ({"sigma": [1.0], "shape": (3, 9)}, (3,)),
    ],
)
def test_batch_shapes(options, batch):
    with pm.Model() as model:
        phi = pmi.SumZeroICAR("phi", W=LATTICE, **options)
    assert phi.type.shape == pm.draw(phi).shape == (*batch, 9)
    point = model.initial_point()
    assert point["phi_zerosum__"].shape == (*batch, 8)
    assert model.compile_logp(sum=False)(point)[0].shape == batch
    assert pm.draw(change_dist_size(phi, (5,), expand=True)).shape == (5, *batch, 9)


def test_fields_of_a_batch_are_independent_and_have_their_own_sigma():
    sigma, spatial, values = np.array([0.5, 3.0]), dense.pseudo_inverse(PIECES), fields(PIECES, 2)
    draws = pm.draw(pmi.SumZeroICAR.dist(PIECES, sigma, size=(20_000, 2)), random_seed=1)
    assert_normal_moments(draws.reshape(20_000, -1), 0, np.kron(np.diag(sigma**2), spatial))
    expected = [singular_normal(sigma[k] ** 2 * spatial).logpdf(values[k]) for k in range(2)]
    logp = pm.logp(pmi.SumZeroICAR.dist(PIECES, sigma), values).eval()
    np.testing.assert_allclose(logp, expected)


def test_prior_and_posterior_predictive_with_dims():
    coords = {"slope": ["a", "b"], "area": list("ABCDEFGHI")}
    with pm.Model(coords=coords):
        sigma = pm.LogNormal("sigma", dims="slope")
        phi = pmi.SumZeroICAR("phi", W=LATTICE, sigma=sigma, dims=("slope", "area"))
        pmi.SumZeroICAR("seen", W=LATTICE, sigma=sigma[0], observed=fields(LATTICE), dims="area")
        pm.Deterministic("unit", phi / sigma[:, None], dims=("slope", "area"))
        prior = pm.sample_prior_predictive(1000, random_seed=1).prior
        given = prior["sigma"].to_dataset()
        seen = pm.sample_posterior_predictive(given, random_seed=2, progressbar=False)
    assert prior["phi"].dims == ("chain", "draw", "slope", "area")
    assert list(prior["area"]) == coords["area"]
    spatial = dense.pseudo_inverse(LATTICE)
    assert_normal_moments(prior["unit"].to_numpy().reshape(-1, 9), 0, spatial)
    unit = seen.posterior_predictive["seen"] / prior["sigma"].sel(slope="a")
    assert_normal_moments(unit.to_numpy()[0], 0, spatial)


@pytest.mark.parametrize(
    "copy",
    [pm.Model.copy, freeze_dims_and_data, lambda m: cloudpickle.loads(cloudpickle.dumps(m))],
    ids=["copied", "frozen", "pickled"],
)
def test_two_graphs_of_one_size_stay_apart_in_a_copy_of_the_model(copy):
    graphs = {"a": LATTICE, "b": 100 * LATTICE}
    with pm.Model(coords={"draws": range(5000), "area": range(9)}) as model:
        for name, W in graphs.items():
            pmi.SumZeroICAR(name, W=W, dims=("draws", "area"), default_transform=None)
    model = copy(model)
    draws = dict(zip(graphs, pm.draw([model.a, model.b], random_seed=1), strict=True))
    logps = model.compile_logp([model.a, model.b], sum=False)(draws)
    for (name, W), logp in zip(graphs.items(), logps, strict=True):
        assert_normal_moments(draws[name], 0, dense.pseudo_inverse(W))
        expected = singular_normal(dense.pseudo_inverse(W)).logpdf(draws[name])
        np.testing.assert_allclose(logp, expected)


def test_disconnected_graph_warns():
    with pytest.warns(pmi.DisconnectedGraphWarning, match="2 components.*islands"):
        pmi.SumZeroICAR.dist(random_weights([5, 1]))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"sigma": 0}, ValueError, "sigma must be positive"),
        ({"sigma": [1, np.nan]}, ValueError, "sigma must be positive and finite"),
        ({"sigma": np.ones(9)}, ValueError, "cannot vary by area"),
        ({"sigma": np.ones(9), "dims": "area"}, ValueError, "cannot vary by area"),
        ({"scale": 2.0}, TypeError, "Give the scale as sigma"),
        ({"shape": 8}, ValueError, "8 rows but W has 9 areas"),
        ({"shape": (9, 2)}, ValueError, "2 rows but W has 9 areas"),
        ({"shape": ()}, ValueError, "last axis must hold the 9 areas"),
        ({"dims": "other"}, ValueError, "4 rows but W has 9 areas"),
        ({"observed": np.zeros(8)}, ValueError, "8 rows but W has 9 areas"),
        ({"observed": np.zeros(8), "dims": "area"}, ValueError, "8 rows but W has 9 areas"),
        ({"observed": np.r_[np.nan, np.zeros(8)]}, ValueError, "not finite in the rows 0"),
        ({"W": np.triu(LATTICE)}, ValueError, "not symmetric"),
        ({"W": -LATTICE}, ValueError, "negative weights"),
        ({"W": LATTICE[:4]}, ValueError, "square matrix"),
        ({"W": 0 * LATTICE}, ValueError, "None of the 9 areas in W has a neighbour"),
    ],
)
def test_bad_input(options, error, message):
    with (
        pm.Model(coords={"area": range(9), "other": range(4)}),
        pytest.raises(error, match=message),
    ):
        pmi.SumZeroICAR("phi", **{"W": LATTICE} | options)


def test_symbolic_sigma_is_checked_when_evaluated():
    sigma = pt.dscalar()
    logp = pm.logp(pmi.SumZeroICAR.dist(LATTICE, sigma), np.zeros(9))
    with np.errstate(invalid="ignore"), pytest.raises(ParameterValueError, match="sigma > 0"):
        logp.eval({sigma: -1.0})
