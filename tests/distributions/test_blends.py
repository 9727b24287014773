"""BYM2 and Leroux against their covariance matrices."""

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pymc.exceptions import ImputationWarning
from pymc.logprob.utils import ParameterValueError
from scipy import stats

import pymc_icar as pmi
from tests import cases, dense
from tests.dense_counts import bym2_covariance, leroux_covariance
from tests.distributions.helpers import assert_normal_moments, central_differences
from tests.marks import one_stack

W = cases.random_weights([6, 3, 1], seed=2, weighted=True)
N = len(W)
GRAPH = pmi.ArealGraph(W, ids=list("abcdefghij"))
COORDS = {"area": GRAPH.ids, "field": ["first", "second"]}
Y = np.random.default_rng(0).normal(size=N)
COVARIANCES = {pmi.BYM2: bym2_covariance, pmi.Leroux: leroux_covariance}
both = pytest.mark.parametrize("effect", COVARIANCES)


def dense_logp(effect, W, value, sigma, rho):
    covariance = COVARIANCES[effect](W, sigma, rho)
    log_det = np.linalg.slogdet(2 * np.pi * covariance)[1]
    return -(log_det + value @ np.linalg.solve(covariance, value)) / 2


def check_density(effect, W, rhos):
    """With its gradient in sigma, rho and one direction of the value."""
    value, direction = np.random.default_rng(1).normal(size=(2, len(W)))
    x = pt.vector(shape=(3,))
    logp = pm.logp(effect.dist(W, x[0], x[1]), value + x[2] * direction)
    function = pytensor.function([x], [logp, pt.grad(logp, x)])

    def expected(x):
        return dense_logp(effect, W, value + x[2] * direction, x[0], x[1])

    for rho in rhos:
        point = np.array([0.7, rho, 0.0])
        found, gradient = function(point)
        np.testing.assert_allclose(found, expected(point), rtol=1e-9)
        slopes = central_differences(expected, point, 1e-6 * (1 - rho) ** 0.5)
        np.testing.assert_allclose(gradient, slopes, rtol=1e-5, atol=1e-5)


@both
@settings(max_examples=2)
@given(W=cases.any_weights, rho=st.floats(0.01, 0.99))
def test_density_and_gradient_on_any_graph(effect, W, rho):
    check_density(effect, W, [0, rho, 0.999])


@both
@pytest.mark.parametrize("graph", ["sparse", one_stack("lattice"), one_stack("light")])
def test_density_and_gradient_from_each_source_of_determinants(effect, graph, monkeypatch):
    monkeypatch.setattr("pymc_icar.engines._blend.is_small_or_dense", lambda *_: False)
    monkeypatch.setattr("pymc_icar.graph._laplacian.decompose", None)
    graphs = {"lattice": cases.GRAPHS["lattice"], "light": W / 1e4}
    check_density(effect, graphs.get(graph, W), [0, 1e-9, 0.4, 0.999])


def test_leroux_next_to_the_icar():
    rho, values = 1 - 1e-13, np.linalg.eigvalsh(dense.laplacian(W))[3:]
    expected = (np.log(values).sum() + 3 * np.log(1 - rho) - N * np.log(2 * np.pi)) / 2
    assert pm.logp(pmi.Leroux.dist(W, 1, rho), np.zeros(N)).eval() == pytest.approx(expected, 1e-10)


def test_bym2_at_one_is_the_scaled_icar_with_free_islands():
    field = pmi.BYM2.dist(W, 0.7, 1)
    draw = pm.draw(field, random_seed=1)
    singular = stats.multivariate_normal(cov=bym2_covariance(W, 0.7, 1), allow_singular=True)
    found = pm.logp(field, np.stack([draw, Y])).eval()
    np.testing.assert_allclose(found, [singular.logpdf(draw), -np.inf])


@both
def test_draws_of_several_fields(effect):
    sigmas, rhos = [0.5, 2, 1], [0, 0.6, 1 if effect is pmi.BYM2 else 1 - 1e-9]
    draws = pm.draw(effect.dist(W, sigmas, rhos, shape=(20_000, 3, N)), random_seed=1)
    for field, (sigma, rho) in enumerate(zip(sigmas, rhos, strict=True)):
        assert_normal_moments(draws[:, field], 0, COVARIANCES[effect](W, sigma, rho))
    # Near the ICAR, the levels would hide an error in the contrasts.
    contrasts = dense.laplacian(W) @ dense.pseudo_inverse(W)
    linked = contrasts[W.any(axis=1)]
    expected = bym2_covariance(W, 1, 1) if effect is pmi.BYM2 else dense.pseudo_inverse(W)
    assert_normal_moments(draws[:, 2] @ linked.T, 0, linked @ expected @ linked.T)


@both
def test_densities_broadcast(effect):
    sigmas, rhos = np.array([0.5, 2]), np.array([0.2, 0.6])
    expected = [dense_logp(effect, W, Y, *each) for each in zip(sigmas, rhos, strict=True)]
    np.testing.assert_allclose(pm.logp(effect.dist(W, sigmas, rhos), Y).eval(), expected)
    by_value = pm.logp(effect.dist(W, 2, 0.6), np.stack([Y, -Y])).eval()
    np.testing.assert_allclose(by_value, [expected[1]] * 2)


@both
def test_prior_draws_in_a_model(effect):
    with pm.Model(coords=COORDS | {"copy": range(5000)}):
        rho = pm.Data("rho", [0.1, 0.9], dims="field")
        effect("phi", GRAPH, sigma=[[0.5], [2]], rho=rho, dims=("copy", "field", "area"))
        phi = pm.sample_prior_predictive(2, random_seed=1).prior["phi"]
    assert phi.dims[2:] == ("copy", "field", "area")
    draws = phi.to_numpy().reshape(-1, 2, N)
    assert_normal_moments(draws[:, 0], 0, COVARIANCES[effect](W, 0.5, 0.1))
    assert_normal_moments(draws[:, 1], 0, COVARIANCES[effect](W, 2, 0.9))


def test_bym2_names_its_parts_after_itself():
    with pm.Model(coords=COORDS) as model:
        pmi.BYM2("a", GRAPH, rho=0, dims="area")
        with pm.Model("inner"):
            implied = pmi.BYM2("a", GRAPH, [1, 2, 3], 1)
            sized = pmi.BYM2("b", GRAPH, rho=0.5, size=4)
    names = ["a", "inner::a", "inner::b"]
    assert [each.name for each in model.deterministics] == names
    assert [rv.name for rv in model.free_RVs] == [f"{n}_{part}" for n in names for part in "uv"]
    assert model.named_vars_to_dims == dict.fromkeys(["a_u", "a_v", "a"], ("area",))
    assert (implied.type.shape, sized.type.shape) == ((3, N), (4, N))


def test_leroux_is_sampled_in_coordinates_that_keep_its_density():
    with pm.Model() as model:
        phi = pmi.Leroux("phi", W, 0.7, 0.4, shape=(2, N), initval=np.stack([Y, 2 * Y]))
    model = cloudpickle.loads(cloudpickle.dumps(model))
    point, transform = model.initial_point(), model.rvs_to_transforms[model["phi"]]
    expected = sum(dense_logp(pmi.Leroux, W, each, 0.7, 0.4) for each in (Y, 2 * Y))
    assert model.compile_logp()(point) == pytest.approx(expected)
    axes = transform.backward(np.eye(N), *phi.owner.inputs).eval()
    np.testing.assert_allclose(axes @ axes.T, np.eye(N), atol=1e-12)
    np.testing.assert_allclose(axes[-3:] @ dense.laplacian(W), 0, atol=1e-12)


@both
def test_observed_values_with_a_gap(effect):
    with pm.Model() as model, pytest.warns(ImputationWarning):
        effect("y", W, 0.7, 0.4, observed=np.r_[np.nan, Y[1:]])
    found = model.compile_logp()({"y_unobserved": Y[:1]})
    assert found == pytest.approx(dense_logp(effect, W, Y, 0.7, 0.4))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("effect", "observed"), [(pmi.BYM2, None), (pmi.BYM2, Y), (pmi.Leroux, None)]
)
def test_single_precision(effect, observed):
    results = []
    for dtype in ("float32", "float64"):
        with pytensor.config.change_flags(floatX=dtype), pm.Model() as model:
            rho = pmi.BYM2MixingPrior("rho", W)
            phi = effect("phi", W, pm.HalfNormal("sigma"), rho, observed=observed)
            pm.Normal("z", phi, observed=Y)
            assert {each.dtype for each in [phi, *model.basic_RVs, *model.value_vars]} == {dtype}
            point = {key: x + np.float32(0.25) for key, x in model.initial_point().items()}
            results.append(model.compile_fn([model.logp(), model.dlogp()])(point))
            results[-1] += pm.draw([rho, effect.dist(W, 0.7, 0.4)], random_seed=1)
    for single, double in zip(*results, strict=True):
        np.testing.assert_allclose(single, double, rtol=2e-5, atol=2e-6)


@both
@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        ({"rho": None}, TypeError, "needs rho"),
        ({"rho": -0.1}, ValueError, "between 0, .* and 1, .* use ProperCAR"),
        ({"rho": [0.5, np.nan]}, ValueError, "rho must lie between"),
        ({"rho": lambda: pm.Data("rho", 1.5)}, ValueError, "not at 1.5"),
        ({"tau": 2}, TypeError, "takes no tau=. Give its scale as sigma="),
        ({"sigma": 0}, ValueError, "sigma must be positive"),
        ({"sigma": np.ones(N)}, ValueError, "sigma .* cannot vary by area"),
        ({"sigma": np.ones(N), "dims": ("field", "area")}, ValueError, "cannot vary by area"),
        ({"rho": lambda: pm.Uniform("rho", dims="area")}, ValueError, "rho .* cannot vary by area"),
        ({"dims": ("area", "field")}, ValueError, "'phi' has dims .* areas belong on the last"),
        ({"dims": "reversed"}, ValueError, "another order"),
        ({"shape": N + 1}, ValueError, "11 rows"),
        ({"observed": pd.Series(Y, GRAPH.ids[::-1])}, ValueError, "another order"),
        ({"W": lambda: pm.Data("W", W)}, TypeError, "W cannot be a pm.Data"),
        ({"area": [0, 1]}, TypeError, "takes no area="),
    ],
)
def test_bad_arguments_leave_nothing_in_the_model(effect, given, error, message):
    with pm.Model(coords=COORDS | {"reversed": GRAPH.ids[::-1]}) as model:
        given = {name: value() if callable(value) else value for name, value in given.items()}
        with pytest.raises(error, match=message):
            effect("phi", **{"W": GRAPH, "rho": 0.5} | given)
    assert not any(name.startswith("phi") for name in model.named_vars)


def test_what_only_one_of_them_refuses():
    with pytest.raises(ValueError, match="use SumZeroICAR for rho = 1"):
        pmi.Leroux.dist(W, rho=1)
    for option in {"initval": Y}, {"default_transform": None}:
        with pm.Model(), pytest.raises(TypeError, match="Deterministic of 'phi_u' and 'phi_v'"):
            pmi.BYM2("phi", W, rho=0.5, **option)
    with pytest.raises(TypeError, match="No model on context stack"):
        pmi.BYM2("phi", W, rho=0.5)


@both
def test_a_random_rho_outside_its_range_has_no_density_and_no_draw(effect):
    field = effect.dist(W, rho=pm.Uniform.dist(1.1, 1.2))
    with np.errstate(invalid="ignore"), pytest.raises(ValueError, match="0 <= rho <"):
        pm.draw(field)
    rho = pt.scalar()
    with np.errstate(invalid="ignore"), pytest.raises(ParameterValueError, match="0 <= rho <"):
        pm.logp(effect.dist(W, rho=rho), Y).eval({rho: 1.5})


@both
def test_a_sampler_rejects_a_negative_sigma(effect):
    with pm.Model() as model:
        pm.Normal("y", effect("phi", W, pm.Normal("sigma", initval=-1), 0.5), observed=Y)
    with np.errstate(invalid="ignore"):
        assert not np.isfinite(model.compile_logp()(model.initial_point()))
