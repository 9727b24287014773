"""What a fit gives, and what a model block costs, at 85,000 areas."""

import logging
from collections.abc import Callable
from typing import Any

import pymc as pm

import pymc_icar as pmi
from benchmarks import problems
from benchmarks.measure import least_ess, print_machine, timed, worst_error


def report(label: str, work: Callable[[], Any]) -> Any:
    seconds, result = timed(work)
    print(f"{seconds:6.1f} s  {label}", flush=True)
    return result


if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    print_machine()
    problems.delaunay(1000).fit().effects()
    problem = problems.delaunay(85_000)
    result = report("fit, with 400 draws", lambda: problem.fit(draws=100))
    report("effects()", result.effects)
    report("predict()", result.predict)
    report("sample_effects()", result.sample_effects)
    report("loo()", result.loo)

    graph, (X, y) = result.graph, problem.arrays()
    phi = report("SumZeroICAR(scale=True)", lambda: pmi.SumZeroICAR.dist(graph, scale=True))
    report("100 draws of it, and their logp", lambda: pm.logp(phi, pm.draw(phi, 100, 1)).eval())
    with pm.Model():
        beta, sigma2 = pm.Flat("beta", shape=X.shape[1]), pmi.LogFlat("sigma2")
        tau = report("ReferencePrior", lambda: pmi.ReferencePrior("tau", W=graph, X=X))
        pmi.MarginalICAR("y", W=graph, X=X, beta=beta, sigma2=sigma2, tau=tau, observed=y)
        step = report("SGS(), which tabulates MarginalICAR", pmi.SGS)
        options = {"chains": 4, "cores": 2, "random_seed": 1, "progressbar": False}
        idata = report("pm.sample, 4 x 1000 draws", lambda: pm.sample(step=step, **options))
    error = worst_error(idata, result.summary())
    print(f"ESS {least_ess(idata):.0f}, medians within {error:.3f} widths")
