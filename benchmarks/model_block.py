"""One regression in a model block, written in full and integrated, under each sampler."""

import logging
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

import pymc_icar as pmi
from benchmarks import problems
from benchmarks.measure import least_ess, print_machine, timed, verdict, worst_error

SAMPLERS = {
    "SGS step": lambda: {"step": pmi.SGS()},
    "PyMC's NUTS": lambda: {"nuts_sampler": "pymc"},
    "nutpie": lambda: {"nuts_sampler": "nutpie"},
}


def integrated(problem: problems.Problem, graph: pmi.ArealGraph) -> pm.Model:
    X, y = problem.arrays()
    with pm.Model() as model:
        tau = pmi.ReferencePrior("tau", W=graph, X=X)
        pmi.MarginalICAR("y", W=graph, X=X, tau=tau, observed=y)
    return model


def sample(model: pm.Model, sampler: str, draws: int, seed: int = 1) -> Any:
    """With beta and sigma2, which one form has to recover."""
    with model:
        idata = pm.sample(
            draws,
            tune=draws,
            chains=4,
            cores=2,
            random_seed=seed,
            progressbar=False,
            compute_convergence_checks=False,
            **SAMPLERS[sampler](),
        )
        return pmi.recover_effects(idata, var_names=["beta", "sigma2"])


def compare(problem: problems.Problem) -> dict[tuple[str, str], float]:
    """The ESS a second of each form and sampler."""
    result, speeds = problem.fit(), {}
    print(problem.name)
    for form, model in {
        "full": result.model,
        "integrated": integrated(problem, result.graph),
    }.items():
        for sampler in SAMPLERS:
            sample(model, sampler, 20)  # Fills PyTensor's cache.
            seeds = range(1, 6 if sampler == "nutpie" else 2)  # The target is about nutpie.
            times, runs = zip(
                *(timed(partial(sample, model, sampler, 1000, k)) for k in seeds), strict=True
            )
            seconds, ess = np.mean(times), np.mean([least_ess(idata) for idata in runs])
            error = max(worst_error(idata, result.summary()) for idata in runs)
            speeds[form, sampler] = ess / seconds
            print(
                f"  {form}, {sampler}: {seconds:.1f} s, ESS {ess:.0f}, {ess / seconds:.0f} a "
                f"second, medians within {error:.3f} widths"
            )
    seconds, _ = timed(lambda: pmi.recover_effects(runs[0], model=model, progressbar=False))
    print(f"  The effects at those draws: {seconds:.1f} s")
    return speeds


if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    print_machine()
    compare(problems.lattice(60))
    speeds = compare(problems.counties())
    ratio = speeds["integrated", "nutpie"] / speeds["full", "nutpie"]
    print(f"Integrated against full, under nutpie: {verdict(ratio, at_least=10)}")
