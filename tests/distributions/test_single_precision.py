"""Under floatX="float32" the variables are single, and the numbers are those of float64."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import scipy.sparse as sp

import pymc_icar as pmi
from pymc_icar.latent._mixing import MixingPrior
from pymc_icar.models._count_models import _icar_effect
from tests.distributions.helpers import disconnected_on_purpose, sample

GRAPH = pmi.ArealGraph.lattice(3, 3)
PIECES = pmi.ArealGraph(sp.block_diag([GRAPH.adjacency, [[0, 1], [1, 0]], [[0]]]))
RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(9), RNG.normal(size=9)])
Y = (X[:, 1] + RNG.normal(size=9) + np.arange(9) / 2).astype("float32").astype(float)
MARGINAL = {"sigma2": 0.7, "tau": 0.3}

VARIABLES = {
    "SumZeroICAR": lambda: pmi.SumZeroICAR("v", PIECES, sigma=0.3),
    "MoranEffect": lambda: pmi.MoranEffect("v", GRAPH, X, tau=0.3, attractive=2),
    "ProperCAR": lambda: pmi.ProperCAR("v", GRAPH, mu=Y, sigma2=0.7, rho=0.3),
    "MarginalICAR": lambda: pmi.MarginalICAR("v", GRAPH, mu=Y, engine="sparse", **MARGINAL),
    "ReferencePrior": lambda: pmi.ReferencePrior("v", GRAPH, X),
    "ApproxReferencePrior": lambda: pmi.ApproxReferencePrior("v"),
    "CARJeffreysPrior": lambda: pmi.CARJeffreysPrior("v", GRAPH),
}


def precision(dtype):
    return pytensor.config.change_flags(floatX=dtype)


@pytest.mark.slow
@disconnected_on_purpose
@pytest.mark.parametrize("name", VARIABLES)
def test_variables_are_single_and_agree_with_double(name):
    results = []
    for dtype in ("float32", "float64"):
        with precision(dtype), pm.Model() as model:
            rv, (value,) = VARIABLES[name](), model.value_vars
            start = model.initial_point()[value.name]
            assert rv.dtype == value.dtype == start.dtype == dtype
            density = model.compile_fn([model.logp(), model.dlogp()])
            results.append(density({value.name: start + np.float32(0.25)}))
            if name != "CARJeffreysPrior":
                results[-1].append(pm.draw(rv, random_seed=1))
    for single, double in zip(*results, strict=True):
        np.testing.assert_allclose(single, double, rtol=2e-5, atol=2e-6)


def test_draws_on_a_large_map_are_on_the_support():
    with precision("float32"):
        field = pmi.SumZeroICAR.dist(pmi.ArealGraph.lattice(200, 200))
        draw = pm.draw(field, random_seed=1)
        on, off = pm.logp(field, np.stack([draw, draw + np.float32(0.01)])).eval()
    assert on.dtype == "float32"
    assert np.isfinite(on)
    assert off == -np.inf


def test_a_single_value_of_a_double_variable_is_on_the_support():
    field = pmi.SumZeroICAR.dist(GRAPH)
    assert np.isfinite(pm.logp(field, field.astype("float32")).eval())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_icar.ReliabilityWarning")
def test_spm_agrees_with_double_far_from_zero():
    results = []
    for dtype in ("float32", "float64"):
        with precision(dtype), pm.Model():
            mean, sigma = pm.Flat("mean"), pm.HalfNormal("sigma")
            pm.Normal("y", mean, sigma, observed=np.round(8 * Y) / 8 + 2**15)
            results.append(pmi.spm(draws=1, chains=1, progressbar=False))
    single, double = results
    for name, value in double.mode.items():
        np.testing.assert_allclose(single.mode[name], value, rtol=1e-5)
    np.testing.assert_allclose(single.covariance, double.covariance, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("options", [{}, {"spatial": "car", "prior": "uniform"}])
def test_the_model_of_a_fit_is_single(options):
    table = pd.DataFrame({"y": Y, "x": X[:, 1]})
    with precision("float32"):
        model = pmi.fit("y ~ x", table, GRAPH, draws=10, progressbar=False, **options).model
    assert {each.dtype for each in model.basic_RVs + model.value_vars} == {"float32"}


def test_a_mixing_share_that_rounds_to_an_end_makes_no_false_peak():
    mixing = MixingPrior(first=0.0, cubics=np.zeros((1, 4)))
    data = SimpleNamespace(graph=GRAPH, rows=SimpleNamespace(laplacian=GRAPH._operator))
    with precision("float32"), pm.Model(coords={"area": GRAPH.ids}) as model:
        _icar_effect(data, {"sigma": (1, 1)}, mixing)
        density = model.compile_fn(model.logp(model["rho"]))
    for near, far in ((15, 18), (-80, -120)):
        assert density({"rho_logodds__": far}) < density({"rho_logodds__": near}) + 1


def test_steps():
    with precision("float32"), pm.Model():
        beta, tau = pm.Normal("beta", shape=2), pmi.ApproxReferencePrior("tau")
        pmi.MarginalICAR("y", GRAPH, X=X, beta=beta, sigma2=1, tau=tau, observed=Y)
        pm.Normal("z", pmi.SumZeroICAR("phi", GRAPH), observed=Y)
        posterior = sample(3, tune=2, chains=1, step=[pmi.SGS(), pmi.CenteredGibbs()]).posterior
    for values in posterior.data_vars.values():
        assert values.dtype == "float32"
        assert np.isfinite(values).all()
