"""The SGS step beside NUTS, both under pm.sample on one marginal model."""

import logging
from typing import Any

import pymc as pm

import pymc_icar as pmi
from benchmarks import problems
from benchmarks.measure import least_ess, print_machine, timed, worst_error

SAMPLERS = {
    "SGS step": lambda: {"step": pmi.SGS()},
    "PyMC's NUTS": lambda: {"nuts_sampler": "pymc"},
    "nutpie": lambda: {"nuts_sampler": "nutpie"},
}


def sample(model: pm.Model, sampler: str, draws: int) -> Any:
    with model:
        return pm.sample(
            draws,
            tune=draws,
            chains=4,
            cores=2,
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
            **SAMPLERS[sampler](),
        )


def compare(problem: problems.Problem) -> None:
    result = problem.fit()
    print(problem.name)
    for sampler in SAMPLERS:
        sample(result.model, sampler, 20)  # Fills PyTensor's cache.
        seconds, idata = timed(lambda name=sampler: sample(result.model, name, 1000))
        ess, error = least_ess(idata), worst_error(idata, result.summary())
        print(
            f"  {sampler}: {seconds:.1f} s, ESS {ess:.0f}, {ess / seconds:.0f} a second, "
            f"medians within {error:.3f} widths"
        )


if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    print_machine()
    compare(problems.lattice(60))
    compare(problems.counties())
