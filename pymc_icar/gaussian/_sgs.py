"""Chains of the spectral Gibbs sampler: their state, their starts, and whole runs."""

import numpy as np

from pymc_icar._memory import chunks
from pymc_icar._progress import progress
from pymc_icar.engines._base import LogPrior
from pymc_icar.engines._table import NODES, Table, to_series
from pymc_icar.gaussian import _sgs_kernel as kernel
from pymc_icar.gaussian._draws import Draws
from pymc_icar.gaussian._posterior import Posterior

# A sweep costs far less than storing a draw, and a random walk needs several to forget.
SWEEPS_PER_DRAW = 5


class Chain:
    """One chain's position and proposal, in the arrays that the kernel works on."""

    def __init__(self, table: Table, move_variance: bool = True, move_psi: bool = True) -> None:
        self.table, self.size = table, float(table.engine.n)
        self.theta = np.zeros(table.engine.p)
        self.states = np.zeros(1, dtype=kernel.STATE)
        self._statistics = np.empty((2, table.series.shape[2]))
        self._prior_series = np.empty((0, NODES, 1))
        state = self.states[0]
        state["move_variance"], state["move_psi"] = move_variance, move_psi
        state["var_offset"] = 2 / table.engine.n
        state["var_psi"] = min(1.0, 100 / table.engine.n)
        state["log_scale"] = np.log(1.7)
        self.place(0.0, 0.0)

    def place(self, log_variance: float, psi: float) -> None:
        state = self.states[0]
        state["log_variance"], state["psi"], state["statistics_psi"] = log_variance, psi, np.nan
        state["accept"] = state["accepted"] = 0.0

    def dispersed_start(self, psi: float, rng: np.random.Generator) -> tuple[float, float]:
        """A random psi near this one, and a random log variance near the one it implies."""
        engine = self.table.engine
        if self.states[0]["move_psi"]:
            psi = float(np.clip(psi + rng.uniform(-2, 2), *engine.bounds))
        squares = self.table.statistics(np.array([psi])).sum_of_squares[0]
        return float(np.log(squares / (self.size - engine.p)) + rng.uniform(-1, 1)), psi

    def _arrays(self) -> tuple:
        table = self.table
        own = self.states, self.theta, self._statistics
        return (*own, self.size, table.edges, table.slots, table.series)

    def propose(self, prior_rows: np.ndarray, noise: np.ndarray) -> None:
        while (missing := kernel.propose(*self._arrays(), prior_rows, noise)) != kernel.READY:
            self.table.fill(np.array([missing]))

    def settle(self, log_prior_ratio: float, uniform: float, tune: bool) -> bool:
        return kernel.settle(self.states, self._statistics, log_prior_ratio, uniform, tune)

    def run(self, prior: LogPrior, draws: int, tune: bool, rng: np.random.Generator) -> np.ndarray:
        """A row a draw, with the columns that the kernel names."""
        p, sweeps = len(self.theta), draws * SWEEPS_PER_DRAW
        noise, uniforms = rng.standard_normal((sweeps, p + 2)), rng.random(sweeps)
        out, sweep = np.empty((draws, p + 4)), 0
        while True:
            sweep, missing = kernel.run(
                *self._arrays(), self._tabulate(prior), noise, uniforms, tune, sweep, out
            )
            if missing == kernel.READY:
                return out
            self.table.fill(np.array([missing]))

    def _tabulate(self, prior: LogPrior) -> np.ndarray:
        """The log prior's series, in the table's slots."""
        table = self.table
        for slot in range(len(self._prior_series), len(table.series)):
            (psi,) = table.nodes(np.flatnonzero(table.slots == slot))
            series = to_series(prior(psi, table.statistics(psi)))
            self._prior_series = np.concatenate([self._prior_series, series[None, :, None]])
        return self._prior_series


def sample_sgs(
    posterior: Posterior,
    shape: tuple[int, int],
    tune: int,
    rng: np.random.Generator,
) -> Draws:
    (chains, draws), p = shape, posterior.engine.p
    # Each piece is a fraction of a second: compiled code cannot see Ctrl-C.
    work = SWEEPS_PER_DRAW * (p + 1) ** 2
    tuning, keeping = chunks(tune, work), chunks(draws, work)
    out = np.empty((chains, draws, p + 4))
    with progress("Sampling", chains * (len(tuning) + len(keeping))) as advance:
        for rows, chain_rng in zip(out, rng.spawn(chains), strict=True):
            chain = Chain(posterior.table)
            chain.size = float(posterior.size)
            chain.place(*chain.dispersed_start(posterior.mode, chain_rng))
            for part in tuning:
                chain.run(posterior.prior, part.stop - part.start, True, chain_rng)
                advance()
            for part in keeping:
                rows[part] = chain.run(posterior.prior, part.stop - part.start, False, chain_rng)
                advance()
    stats = {"accept": out[..., kernel.ACCEPT], "accepted": out[..., kernel.ACCEPTED]}
    return Draws(out[..., kernel.THETA], out[..., kernel.LOG_VARIANCE], out[..., kernel.PSI], stats)
