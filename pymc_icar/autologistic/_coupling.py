"""Exact draws of the autologistic model, in pieces of bounded work."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from pymc_icar._checks import check_count
from pymc_icar.autologistic import _coupling_kernel as kernel

# In visits to an area or a link. A piece is a fraction of a second: compiled code cannot see
# Ctrl-C. By default a draw is given up after some ten seconds, whatever the size of the map.
PIECE = 2**27
_DEFAULT_WORK = 2**33
_DEFAULT_SWEEPS = (2**10, 2**22)


class CouplingError(RuntimeError):
    """An exact draw needs more sweeps than are allowed."""


def random_keys(rng: np.random.Generator, count: int) -> np.ndarray:
    return rng.integers(2**64, size=count, dtype=np.uint64)


class Network:
    """A graph as the kernels read it: weights in units of their mean, and eta to match."""

    def __init__(self, adjacency: sp.csr_array, max_sweeps: int | None = None) -> None:
        self.n: int = adjacency.shape[0]
        self.unweighted = bool(np.ptp(adjacency.data) == 0)
        self.unit = float(adjacency.data[0] if self.unweighted else adjacency.data.mean())
        self.adjacency = adjacency.copy()
        self.adjacency.data /= self.unit
        starts, neighbours = adjacency.indptr.astype(np.uint64), adjacency.indices.astype(np.uint32)
        self.links = kernel.Links(starts, neighbours, self.adjacency.data)
        self.sweep_work: int = self.n + adjacency.nnz
        if max_sweeps is None:
            affordable = 2 ** int(np.log2(_DEFAULT_WORK / self.sweep_work))
            max_sweeps = int(np.clip(affordable, *_DEFAULT_SWEEPS))
        check_count("max_sweeps", max_sweeps)
        self.max_sweeps = int(max_sweeps)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Old pickles hold the links as a plain tuple.
        vars(self).update(state, links=kernel.Links(*state["links"]))

    def gave_up(self, eta: float, remedy: str = "") -> CouplingError:
        return CouplingError(
            f"No exact draw at eta = {eta / self.unit:.4g}: coupling from the past had not "
            f"coalesced from max_sweeps={self.max_sweeps:,} sweeps back. The work can grow "
            "exponentially with the dependence, and an inexact draw is never substituted. Raise "
            f"max_sweeps and keep the seed{remedy}."
        )


class Coupler:
    """The working state of one series of draws."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.table = np.empty(network.sweep_work if network.unweighted else 0)
        self.bounds = np.empty(network.n, dtype=np.uint64)
        self.clock = np.zeros(1, kernel.CLOCK)
        self.clock["first_depth"] = 12
        self.clock["max_sweeps"] = min(network.max_sweeps, 2**52)
        self.new_piece()

    def new_piece(self) -> None:
        self.clock["budget"] = max(1, PIECE // self.network.sweep_work)

    def spend(self, sweeps: int) -> None:
        """Count other work against this piece."""
        self.clock["budget"] -= sweeps

    def attempt(self, field: np.ndarray, eta: float, key: np.uint64) -> np.ndarray | None:
        """The draw, or None if the piece ran out: then call again, in a new piece."""
        state = self.table, self.bounds, self.clock
        status = kernel.couple(self.network.links, field, float(eta), key, *state)
        if status == kernel.GAVE_UP:
            raise self.network.gave_up(eta)
        return self.bounds.astype(float) if status == kernel.DONE else None

    def draw(self, field: np.ndarray, eta: float, key: np.uint64) -> np.ndarray:
        while (values := self.attempt(field, eta, key)) is None:
            self.new_piece()
        return values
