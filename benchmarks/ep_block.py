"""pmi.ep on a BYM2 block: against nutpie on New York, and against fit on simulated maps.

Each time for New York is that of a first call in a new process, with whatever it compiles.
The last is that of the first call after an install, when numba and PyTensor have cached nothing.
"""

import logging
import os
from collections.abc import Callable
from functools import partial
from importlib import import_module
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import numpy as np
import pymc as pm

import pymc_icar as pmi
from benchmarks import count_problems
from benchmarks.disease_mapping import EFFECTS
from benchmarks.measure import median_seconds, print_machine, timed, verdict
from benchmarks.scale import in_a_process
from pymc_icar._parallel import prepare_for_threads

NAMES = ["a", "sigma", "rho"]
QUIET = {"random_seed": 1, "progressbar": False}
WANTED_ESS, PILOT_DRAWS = 1000, 5000


def block(graph: pmi.ArealGraph, exposure: Any, cases: Any) -> pm.Model:
    with pm.Model() as model:
        rho = pmi.BYM2MixingPrior("rho", W=graph)
        phi = pmi.BYM2("phi", W=graph, sigma=pm.Exponential("sigma", 4.6), rho=rho)
        pm.Poisson("y", np.array(exposure) * pm.math.exp(pm.Flat("a") + phi), observed=cases)
    return model


def import_untimed() -> None:
    """Both sides need ArviZ, and so any JAX."""
    import_module("arviz")
    prepare_for_threads()


def new_york() -> pm.Model:
    import_untimed()
    problem = count_problems.new_york()
    return block(problem.build(), problem.table["population"].clip(10), problem.table["events"])


def by_ep(draws: int) -> tuple[float, np.ndarray]:
    """Seconds to the summary and so many draws of every variable, and the quantiles."""
    model = new_york()

    def work() -> Any:
        result = pmi.ep(model, draws=draws // 4 or 1000, **QUIET)
        return result.summary(), result.idata if draws else None

    seconds, (summary, _) = timed(work)
    return seconds, summary.loc[NAMES, ["lower", "estimate", "upper"]].to_numpy()


def by_nutpie(draws: int) -> tuple[float, float, np.ndarray]:
    """Seconds, the least ESS, and the quantiles. A chain for each core wastes the least tuning."""
    import arviz as az

    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    options = {"chains": 2, "cores": 2, "compute_convergence_checks": False, **QUIET}
    seconds, idata = timed(
        partial(pm.sample, draws, nuts_sampler="nutpie", model=new_york(), **options)
    )
    columns = [idata.posterior[name].to_numpy() for name in NAMES]
    ends = [np.quantile(each, [0.025, 0.5, 0.975]) for each in columns]
    return seconds, min(float(az.ess(each)) for each in columns), np.array(ends)


def with_the_block(work: Callable[[int], Any], draws: int) -> float:
    """Seconds with those of writing the block, whose BYM2 compiles the factor that ep uses."""
    import_untimed()
    return timed(new_york)[0] + work(draws)[0]


def on_empty_caches(work: Callable[[int], Any], draws: int) -> float:
    with TemporaryDirectory() as folder:
        flags = f"base_compiledir={folder}/pytensor"
        with patch.dict(os.environ, NUMBA_CACHE_DIR=f"{folder}/numba", PYTENSOR_FLAGS=flags):
            return in_a_process(with_the_block, work, draws)


def against_nutpie() -> None:
    # These also fill the caches of numba and PyTensor.
    in_a_process(by_ep, 4)
    _, ess, ends = in_a_process(by_nutpie, PILOT_DRAWS)
    draws = round(PILOT_DRAWS * WANTED_ESS / ess)
    seconds, reached, _ = in_a_process(by_nutpie, draws)
    print(f"nutpie: {seconds:.1f} s for 2 x {draws} draws, whose ESS was {reached:.0f}")
    for own_draws in 0, WANTED_ESS, 4000:
        times, (own, *_) = zip(*(in_a_process(by_ep, own_draws) for _ in range(5)), strict=True)
        ratio = seconds / np.median(times)
        # More draws than nutpie's ESS are more than equal accuracy.
        outcome = verdict(ratio, at_least=20) if own_draws <= WANTED_ESS else f"ratio {ratio:.3g}"
        print(f"ep, the summary and {own_draws} draws: {np.median(times):.2f} s, {outcome}")
    gap = (np.abs(own - ends) / (ends[:, [2]] - ends[:, [0]])).max()
    print(
        f"Their quantiles differ by up to {gap:.3f} of an interval's width, at an ESS of {ess:.0f}"
    )
    theirs, ours = on_empty_caches(by_nutpie, draws), on_empty_caches(by_ep, WANTED_ESS)
    outcome = verdict(theirs / ours, at_least=20)
    print(f"On empty caches: nutpie {theirs:.1f} s, ep with its draws {ours:.1f} s, {outcome}")


def against_fit(areas: int) -> None:
    for label, (sigma, rho) in EFFECTS.items():
        problem = count_problems.irregular(areas, label, sigma, rho)
        fit = partial(problem.fit, problem.build())
        model = fit().model
        of_fit, of_block = median_seconds(
            lambda fit=fit: fit().summary(),
            lambda model=model: pmi.ep(model, **QUIET).summary(),
            repeats=3,
        )
        print(f"{problem.name}: ep {of_block:.2f} s, {of_block / of_fit:.2f} times fit", flush=True)


if __name__ == "__main__":
    print_machine()
    against_nutpie()
    for areas in 100, 10_000:
        against_fit(areas)
