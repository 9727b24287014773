"""Chains of the exchange algorithm: their starts, their training, and when they stop."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag

from pymc_icar._progress import progress
from pymc_icar._workers import Workers, workers
from pymc_icar.autologistic import _exchange_kernel as kernel
from pymc_icar.autologistic._coupling import Coupler
from pymc_icar.autologistic._coupling_kernel import GAVE_UP, PAUSED
from pymc_icar.autologistic._exchange_kernel import ACCEPTED, DEPTH, PARAMETERS
from pymc_icar.autologistic._exchange_proposal import Mode, Proposal
from pymc_icar.autologistic._model import AutologisticPrior
from pymc_icar.autologistic._pseudolikelihood import (
    Penalty,
    Point,
    Problem,
    inverse_information,
    summits,
)

# A step forgets at a rate of about 1 / (3 * parameters), so draws are nearly independent.
STEPS_PER_PARAMETER = 3
_BLOCK_FLOATS = 2**16
_FIRST_CHECK = 400
_BATCHES = 10
_START_ATTEMPTS = 40
_LEAST_START_SCREEN = -3


class ExchangeDraws(NamedTuple):
    sample: np.ndarray
    """The user's (beta, eta), by chain and draw."""
    stats: dict[str, np.ndarray]
    modes: list[Mode]


def _with_prior(problem: Problem, prior: AutologisticPrior) -> Problem:
    """Penalised by the prior, with a normal for eta's uniform, so that a mode always exists."""
    to_beta = problem.to_user[:-1, :-1] / prior.beta_sd
    lower, upper = np.multiply(prior.eta, problem.network.unit)
    mean = np.append(np.zeros(len(to_beta)), (lower + upper) / 2)
    precision = block_diag(to_beta.T @ to_beta, 12 / (upper - lower) ** 2)
    return replace(problem, penalty=Penalty(mean, precision))


class _Chain:
    def __init__(
        self,
        problem: Problem,
        target: kernel.Target,
        parameters: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self.coupler, self.target, self.rng = Coupler(problem.network), target, rng
        self.parameters = parameters
        self.thin = STEPS_PER_PARAMETER * len(parameters)

    def plan(self, proposal: Proposal, draws: int) -> Self:
        self.proposal = proposal
        self.component, self.z = proposal.locate(self.parameters, self.rng)
        self.done, self.total, self.kept, self.step = 0, draws, 0, 0
        self.block: np.ndarray = np.empty((0, 0))
        self.rows: list[np.ndarray] = []
        """A row a draw: its last step's, with the share accepted and the greatest depth."""
        return self

    def advance(self) -> Self:
        coupler, size = self.coupler, len(self.parameters)
        coupler.new_piece()
        while self.kept < self.total:
            if self.step == len(self.block):
                draws = min(self.total - self.kept, 1 + _BLOCK_FLOATS // (self.thin * size))
                self.noise = self.proposal.noise(draws * self.thin, self.rng)
                self.block, self.step = np.empty((draws * self.thin, size + 2)), 0
            fixed = coupler.network.links, self.target, self.proposal.mixture, self.noise
            state = coupler.table, coupler.bounds, coupler.clock, self.z, self.component, self.step
            status, self.component, self.step, eta = kernel.run(*fixed, *state, self.block)
            self.done = self.kept + self.step // self.thin
            if status == GAVE_UP:
                raise coupler.network.gave_up(
                    eta,
                    ", narrow the range of eta with prior=AutologisticPrior(eta=...), or use "
                    'method="pseudolikelihood"',
                )
            if status == PAUSED:
                break
            steps = self.block.reshape(-1, self.thin, size + 2)
            rows = steps[:, -1].copy()
            rows[:, ACCEPTED] = steps[..., ACCEPTED].mean(axis=1)
            rows[:, DEPTH] = steps[..., DEPTH].max(axis=1)
            self.rows.append(rows)
            self.parameters = rows[-1, PARAMETERS].copy()
            self.kept = self.done
        return self


def _target(problem: Problem, prior: AutologisticPrior, mode: Point) -> kernel.Target:
    assert problem.penalty is not None
    lower, upper = (limit * problem.network.unit for limit in prior.eta)
    inside = np.append(mode.parameters[:-1], np.clip(mode.parameters[-1], lower, upper))
    floor = replace(problem, penalty=None).at(inside).value - screen_margin(len(inside))
    pull = problem.network.adjacency @ problem.y
    data = problem.X, problem.offset, problem.y, pull
    return kernel.Target(*data, problem.penalty.precision, lower, upper, floor)


def screen_margin(size: int) -> float:
    """Three standard deviations out, for a pseudolikelihood that counts each link twice."""
    return size + 3 * np.sqrt(2 * size)


def _starts(
    problem: Problem,
    target: kernel.Target,
    proposal: Proposal,
    count: int,
    rng: np.random.Generator,
) -> list[np.ndarray]:
    """Spread over the modes, so that R-hat shows it if the chains cannot move between them."""
    starts, field = [], np.empty(len(problem.y))
    for chain in range(count):
        mode = chain % len(proposal.centres)
        for attempt in range(_START_ATTEMPTS):
            k = mode if attempt < _START_ATTEMPTS // 2 else 0
            covariance = proposal.covariances[k]
            start = rng.multivariate_normal(proposal.centres[k], covariance, method="cholesky")
            if not target.lower < start[-1] < target.upper:
                nearest = np.clip(start[-1], target.lower, target.upper)
                inwards = min(np.sqrt(covariance[-1, -1]), target.upper - target.lower)
                start[-1] = nearest + np.sign(nearest - start[-1]) * inwards * rng.uniform(0.1, 0.9)
            # Exact draws may be out of reach where the screen is low.
            if kernel.screen(problem.network.links, target, start, field) > _LEAST_START_SCREEN:
                break
        starts.append(start)
    return starts


def monte_carlo_errors(draws: np.ndarray) -> np.ndarray:
    """Of the means, by batch means about the grand mean, so that chains that disagree count."""
    chains, length, size = draws.shape
    batches = min(_BATCHES, length)
    if chains * batches < 2:
        return np.full(size, np.inf)
    means = draws[:, length % batches :].reshape(chains * batches, -1, size).mean(axis=1)
    return means.std(axis=0, ddof=1) / np.sqrt(len(means))


def _run(
    pool: Workers, chains: list[_Chain], proposal: Proposal, draws: int, report: Callable
) -> np.ndarray:
    chains[:] = pool.finish([chain.plan(proposal, draws) for chain in chains], report)
    return np.stack([np.vstack(chain.rows) for chain in chains])


def sample_exchange(
    problem: Problem,
    prior: AutologisticPrior,
    shape: tuple[int, int],
    tune: int,
    tolerance: float | None,
    rng: np.random.Generator,
    n_jobs: int | None,
) -> ExchangeDraws:
    problem = _with_prior(problem, prior)
    count, draws = shape
    size = len(problem.to_user)
    modes = [summit.point for summit in summits(problem)]
    modes = [mode for mode in modes if modes[0].value - mode.value < 2 * (size + 3)]
    target = _target(problem, prior, modes[0])
    proposal = Proposal(
        np.array([mode.parameters for mode in modes]),
        np.array([inverse_information(mode) for mode in modes]),
        np.full(len(modes), 1 / len(modes)),
        reach=min(1.0, 2 / size),
    )
    starts = zip(_starts(problem, target, proposal, count, rng), rng.spawn(count), strict=True)
    chains = [_Chain(problem, target, *start) for start in starts]
    total = count * (tune + draws)
    with workers(n_jobs) as pool, progress("Sampling", total) as advance:
        for length in np.diff([0, *(tune // 2**k for k in range(4, -1, -1))]):
            if length:
                rows = np.vstack(list(_run(pool, chains, proposal, int(length), advance)))
                proposal = proposal.trained(rows[:, PARAMETERS], rows[:, ACCEPTED].mean())
        first = draws if tolerance is None else min(draws, _FIRST_CHECK)
        rows = _run(pool, chains, proposal, first, advance)
        while (length := rows.shape[1]) < draws:
            if monte_carlo_errors(rows[..., PARAMETERS] @ problem.to_user.T).max() <= tolerance:
                break
            more = _run(pool, chains, proposal, min(length // 4, draws - length), advance)
            rows = np.concatenate([rows, more], axis=1)
    stats = {"accepted": rows[..., ACCEPTED].copy(), "sweeps": rows[..., DEPTH].astype(np.int64)}
    parameters = rows[..., PARAMETERS]
    separate = proposal.separate_modes(parameters.reshape(-1, size))
    return ExchangeDraws(parameters @ problem.to_user.T, stats, separate)
