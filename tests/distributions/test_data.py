"""What is read once, given as a pm.Data."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytest
from pymc.distributions.shape_utils import change_dist_size
from pymc.model.fgraph import clone_model

import pymc_icar as pmi

LATTICE = pmi.ArealGraph.lattice(2, 3)
AREA = np.array([5, 0, 1, 1, 2, 3, 4, 0])
X = np.ones((8, 1))
Y = np.sin(np.arange(8.0)) + AREA
CHANGED = "'area' in area= has changed.*Build the model again"


def named(ids):
    return pmi.ArealGraph(LATTICE, ids=ids)


def marginal(graph=LATTICE, **options):
    return pmi.MarginalICAR.dist(graph, sigma2=0.5, tau=2, **options)


def regression():
    with pm.Model() as model:
        area, beta = pm.Data("area", AREA), pm.Flat("beta", shape=1)
        data = {"X": pm.Data("X", X), "observed": pm.Data("response", Y)}
        pmi.MarginalICAR("y", LATTICE, beta=beta, sigma2=1, tau=2, area=area, **data)
    return model


@pytest.mark.parametrize(
    ("ids", "held"),
    [
        (range(6), AREA),
        (range(6, 0, -1), 6 - AREA),
        (list("abcdef"), AREA),
        (range(100, 106), AREA),
        ([f"0{i}" for i in range(100, 106)], AREA + 100.0),
    ],
)
def test_area_holds_ids_or_positions(ids, held):
    with pm.Model():
        given = marginal(named(ids), area=pm.Data("area", held))
    expected = pm.draw(marginal(area=AREA), random_seed=1)
    np.testing.assert_array_equal(pm.draw(given, random_seed=1), expected)


@pytest.mark.parametrize(
    ("ids", "held", "error", "message"),
    [
        (range(1, 7), AREA, ValueError, "area holds 0, which are not areas of W"),
        (2**40 + 99 + np.arange(6), 2**40 + 99 + AREA, ValueError, "int32.*cannot hold.*positions"),
        (range(6), AREA[:, None], TypeError, "one-dimensional"),
    ],
)
def test_bad_area(ids, held, error, message):
    with pm.Model(), pytest.raises(error, match=message):
        marginal(named(ids), area=pm.Data("area", held))


def test_densities_and_draws_raise_while_the_areas_differ():
    def outputs(area):
        y = marginal(area=area)
        tau = pmi.ReferencePrior.dist(LATTICE, X[:7], area=area[:7])
        return [pm.logp(y, Y), pm.logp(tau, 0.5), change_dist_size(y, 2), tau]

    with pm.Model():
        area = pm.Data("area", AREA)
        functions = [pytensor.function([], each) for each in outputs(area)]
        for other in (AREA[::-1], AREA[:3]):
            pm.set_data({"area": other})
            for function in functions:
                with pytest.raises(ValueError, match=CHANGED):
                    function()
        pm.set_data({"area": AREA})
    for function, expected in zip(functions[:2], outputs(AREA), strict=False):
        np.testing.assert_allclose(function(), expected.eval())


@pytest.mark.parametrize(
    "copy", [clone_model, lambda model: cloudpickle.loads(cloudpickle.dumps(model))]
)
def test_a_copy_watches_its_own_data(copy):
    model = regression()
    with copy(model) as other:
        density = other.compile_logp()
        pm.set_data({"area": AREA[:7], "X": X[:7], "response": Y[:7]})
    for use in (other.logp, lambda: density({"beta": np.ones(1)})):
        with pytest.raises(ValueError, match=CHANGED):
            use()
    model.set_data("response", Y + 1)
    assert pmi.SGS(model=model)


@pytest.mark.filterwarnings("ignore::pymc_icar.ReliabilityWarning")
def test_sgs_and_spm():
    with regression():
        step, laplace = pmi.SGS(), pmi.spm(draws=1, chains=1, progressbar=False)
        np.testing.assert_array_equal(laplace.idata.constant_data["area"], AREA)
        pm.set_data({"area": AREA[::-1]})
        for use in (step.reset_tuning, pmi.SGS, pmi.spm):
            with pytest.raises(ValueError, match=CHANGED):
                use()


@pytest.mark.slow
def test_jax_does_not_skip_the_check():
    pytest.importorskip("jax")
    with pm.Model():
        tau = pmi.ReferencePrior.dist(LATTICE, X, area=pm.Data("area", AREA))
        density = pytensor.function([], pm.logp(tau, 0.5), mode="JAX")
        assert np.isfinite(density())
        pm.set_data({"area": AREA[::-1]})
    with pytest.raises(Exception, match=CHANGED):
        np.asarray(density())


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda data: marginal(weights=data), "weights must be fixed.*Pass an array"),
        (lambda data: marginal(offset=data), "offset must be fixed.*part of mu="),
        (lambda data: pmi.ProperCAR.dist(LATTICE, rho=0, weights=data), "Pass an array"),
        (lambda data: pmi.SumZeroICAR("phi", W=data), r"W cannot be a pm\.Data"),
        (lambda data: pmi.CARJeffreysPrior("rho", W=data), r"W cannot be a pm\.Data"),
        (lambda data: pmi.SumZeroICAR("phi", LATTICE, area=data), "takes no area=. Index it"),
    ],
)
def test_other_arguments_say_what_to_pass(build, message):
    with pm.Model(), pytest.raises(TypeError, match=message):
        build(pm.Data("data", np.ones(6)))
