"""Variables that differ in what is fixed about them are never taken for one another."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytest
from pymc.model.fgraph import clone_model
from pytensor.graph import FunctionGraph
from pytensor.graph.rewriting.basic import MergeOptimizer

import pymc_icar as pmi

ROOK, QUEEN = pmi.ArealGraph.lattice(3, 3), pmi.ArealGraph.lattice(3, 3, "queen")
X = np.column_stack([np.ones(9), np.sin(np.arange(9))])
JEFFREYS = {"W": ROOK, "X": X, "kind": "reference"}
MARGINAL = {"W": ROOK, "sigma2": 1, "tau": 1}
PAIRS = [
    (pmi.CARJeffreysPrior, {"W": ROOK}, {"W": QUEEN}),
    (pmi.CARJeffreysPrior, JEFFREYS, {"X": X[:, :1]}),
    (pmi.CARJeffreysPrior, JEFFREYS, {"kind": "independence_jeffreys"}),
    (pmi.CARJeffreysPrior, JEFFREYS, {"weights": np.arange(1, 10)}),
    (pmi.MarginalICAR, MARGINAL, {"engine": "sparse"}),
    (pmi.MarginalICAR, MARGINAL, {"W": QUEEN}),
    (pmi.ReferencePrior, {"W": ROOK, "X": X}, {"X": X[:, :1]}),
    (pmi.SumZeroICAR, {"W": ROOK}, {"scale": True}),
    (pmi.SpaceTimeICAR, {"W": ROOK, "periods": 3}, {"W": QUEEN}),
    (pmi.AR1CorrelationPrior, {}, {"bound": 0.9}),
    (pmi.ProperCAR, {"W": ROOK, "rho": 0.1}, {"W": QUEEN}),
    (pmi.MoranEffect, {"W": ROOK, "X": X, "attractive": 1}, {"W": QUEEN}),
    (pmi.Autologistic, {"W": ROOK, "logit_mu": 0, "eta": 0.1}, {"W": QUEEN}),
]


@pytest.mark.parametrize(("distribution", "given", "change"), PAIRS)
def test_ops_are_unequal_and_not_merged(distribution, given, change):
    rng = pytensor.shared(np.random.default_rng(0))
    first, second = (distribution.dist(**each, rng=rng) for each in (given, given | change))
    assert first.owner.op == first.owner.op
    assert first.owner.op != second.owner.op
    graph = FunctionGraph(outputs=[first, second])
    MergeOptimizer().rewrite(graph)
    assert graph.outputs[0] is not graph.outputs[1]


def test_two_in_one_model_keep_their_own_densities_and_draws():
    def build(**graphs):
        with pm.Model() as model:
            for name, graph in graphs.items():
                pmi.CARJeffreysPrior(f"rho_{name}", graph, default_transform=None)
                pmi.ProperCAR(name, graph, rho=0.15)
        return model

    def results(model):
        point = {name: np.full_like(value, 0.1) for name, value in model.initial_point().items()}
        names = [rv.name for rv in model.free_RVs]
        logps = dict(zip(names, model.compile_logp(sum=False)(point), strict=True))
        maps = [rv for rv in model.free_RVs if rv.ndim]
        return logps | {f"{rv.name} drawn": pm.draw(rv, random_seed=1) for rv in maps}

    both = build(rook=ROOK, queen=QUEEN)
    copied = clone_model(cloudpickle.loads(cloudpickle.dumps(both)))
    assert copied["rho_rook"].owner.op != copied["rho_queen"].owner.op
    together = results(copied)
    for name, alone in (results(build(rook=ROOK)) | results(build(queen=QUEEN))).items():
        np.testing.assert_allclose(together[name], alone)
