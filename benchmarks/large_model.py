"""What a fit gives, and what a model block costs, at 85,000 areas."""

import logging
import time
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any
from unittest.mock import patch

import numpy as np
import pymc as pm

import pymc_icar as pmi
from benchmarks import problems
from benchmarks.measure import least_ess, median_seconds, print_machine, timed, verdict, worst_error
from benchmarks.model_block import integrated
from pymc_icar._compat import groups_of, make_idata


def report(label: str, work: Callable[[], Any]) -> Any:
    seconds, result = timed(work)
    print(f"{seconds:6.1f} s  {label}", flush=True)
    return result


def longest_silence(work: Callable[[], Any]) -> float:
    """Between the start, each update of a progress bar, and the end."""
    times = [time.perf_counter()]

    def bar(*_: Any) -> Any:
        return nullcontext(lambda done: times.append(time.perf_counter()))

    with patch("pymc_icar._progress._bar", bar):
        work()
    return float(np.diff([*times, time.perf_counter()]).max())


if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    print_machine()
    problems.delaunay(1000).fit().effects()
    problem = problems.delaunay(85_000)
    result = report("fit, with 400 draws", lambda: problem.fit(draws=100, progressbar=True))
    report("effects()", result.effects)
    report("predict()", result.predict)
    silence = longest_silence(lambda: report("loo()", result.loo))
    print(f"Longest time without progress in loo(), in seconds: {silence:.1f}")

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

    with integrated(problem, graph):
        few = report("pm.sample of the integrated form", lambda: pm.sample(100, **options))
        tau_alone = {"posterior": groups_of(few)["posterior"]}
        block, fit = median_seconds(
            lambda: pmi.recover_effects(make_idata(tau_alone)), result.sample_effects, repeats=5
        )
    print(f"400 draws of every effect: {block:.1f} s from a block, {fit:.1f} s from the fit")
    print(verdict(block / fit, at_most=1))
