"""The parametric bootstrap at the pseudolikelihood estimate: of the score, or of the estimate."""

from dataclasses import replace
from typing import Self

import numpy as np

from pymc_icar._progress import progress
from pymc_icar._workers import workers
from pymc_icar.autologistic._coupling import Coupler, random_keys
from pymc_icar.autologistic._pseudolikelihood import Point, Problem, climb, inverse_information

# Roughly what a score and a refit cost: in sweeps, and in work that does not grow with the map.
_OTHER_WORK = {False: (10, 2**15), True: (80, 2**19)}


class _Replicates:
    """Each depends on its key alone, so it does not matter how the keys are shared out."""

    def __init__(
        self, problem: Problem, parameters: np.ndarray, keys: np.ndarray, refit: bool
    ) -> None:
        self.problem, self.parameters, self.keys, self.refit = problem, parameters, keys, refit
        self.coupler, self.field = Coupler(problem.network), problem.field(parameters)
        self.done, self.total = 0, len(keys)
        self.results = np.empty((len(keys), len(parameters)))
        self.finite = np.ones(len(keys), dtype=bool)

    def advance(self) -> Self:
        self.coupler.new_piece()
        sweeps, overhead = _OTHER_WORK[self.refit]
        while self.done < self.total:
            y = self.coupler.attempt(self.field, self.parameters[-1], self.keys[self.done])
            if y is None:
                break
            replicate = replace(self.problem, y=y)
            if self.refit:
                point, self.finite[self.done] = climb(replicate, self.parameters)
                self.results[self.done] = point.parameters
            else:
                self.results[self.done] = replicate.at(self.parameters).score
            self.coupler.spend(sweeps + overhead // self.problem.network.sweep_work)
            self.done += 1
        return self


def replicate(
    problem: Problem,
    parameters: np.ndarray,
    count: int,
    refit: bool,
    rng: np.random.Generator,
    n_jobs: int | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The estimates or else the scores of exact draws at `parameters`, and which are finite.

    A replicate with no finite estimate stands where its climb ended, far out on the side that it
    ran off to, so that it still counts in the quantiles.
    """
    keys = random_keys(rng, count)
    with workers(n_jobs) as pool, progress("Simulating maps", count) as advance:
        shares = np.array_split(keys, min(pool.count, count))
        tasks = pool.finish(
            [_Replicates(problem, parameters, each, refit) for each in shares], advance
        )
    return np.vstack([task.results for task in tasks]), np.hstack([task.finite for task in tasks])


def sandwich(estimate: Point, scores: np.ndarray) -> np.ndarray:
    """Godambe's covariance. The scores have mean zero, so they are not centred."""
    influence = scores @ inverse_information(estimate)
    return influence.T @ influence / len(scores)
