"""Compiled coupling from the past (Propp & Wilson 1996) for a binary Markov random field.

Area i is 1 with log odds field[i] + eta * (the weighted sum of its neighbours). Gibbs sweeps are
run from `depth` sweeps before the present on a lower and an upper bound of every possible start.
If the bounds agree at the present, that state is an exact draw; if not, the depth is doubled.

The uniform of a site update is a hash of the draw's key, the time and the area. So a deeper run
reuses the random numbers without storing them, and the draw does not depend on the depths tried.
"""

from typing import NamedTuple

import numpy as np

from pymc_icar._compiled import compiled


class Links(NamedTuple):
    """The adjacency matrix by rows. Unsigned indices are faster."""

    starts: np.ndarray
    neighbours: np.ndarray
    weights: np.ndarray


DONE, PAUSED, GAVE_UP = range(3)
# All in sweeps. An array of one such record is what compiled code can change in place.
CLOCK = np.dtype(
    [
        ("depth", float),  # Of the current run.
        ("left", float),  # Of that run; zero between draws.
        ("first_depth", float),  # Of the next draw's first run.
        ("max_sweeps", float),
        ("budget", float),  # Until a pause.
    ]
)

# An area's two bounds share a word, so that one pass over its neighbours counts both.
_SHIFT = np.uint64(32)
_LOWER = np.uint64(2**32 - 1)
_UNKNOWN = np.uint64(2**32)
_STRIDE = np.uint64(0x9E3779B97F4A7C15)


@compiled
def _scramble(word: np.uint64) -> np.uint64:
    """The output function of the SplitMix64 generator."""
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@compiled
def _uniform(word: np.uint64) -> float:
    return (np.int64(_scramble(word) >> np.uint64(12)) + 0.5) * 2.0**-52


@compiled
def _tabulate(starts: np.ndarray, field: np.ndarray, eta: float, table: np.ndarray) -> None:
    """Each area's probability of a 1, for each count of neighbours that are 1."""
    factor, slot = np.exp(-eta), 0
    for i in range(len(field)):
        odds_against = np.exp(-field[i])
        for count in range(starts[i + 1] - starts[i] + 1):
            if not 1e-300 < odds_against < 1e300:
                odds_against = np.exp(-field[i] - eta * count)
            table[slot] = 1 / (1 + odds_against)
            odds_against *= factor
            slot += 1


@compiled
def _sweep_counts(
    links: Links, table: np.ndarray, repels: bool, word: np.uint64, bounds: np.ndarray
) -> None:
    starts, neighbours, _ = links
    for i in range(len(bounds)):
        counts = np.uint64(0)
        for k in range(starts[i], starts[i + 1]):
            counts += bounds[neighbours[k]]
        least, most = counts & _LOWER, counts >> _SHIFT
        if repels:
            least, most = most, least
        word += _STRIDE
        uniform, row = _uniform(word), starts[i] + np.uint64(i)
        lower, upper = uniform < table[row + least], uniform < table[row + most]
        bounds[i] = np.uint64(lower) | np.uint64(upper) << _SHIFT


@compiled
def _sweep_weights(
    links: Links, field: np.ndarray, eta: float, word: np.uint64, bounds: np.ndarray
) -> None:
    starts, neighbours, weights = links
    for i in range(len(bounds)):
        least = most = 0.0
        for k in range(starts[i], starts[i + 1]):
            least += weights[k] * np.int64(bounds[neighbours[k]] & _LOWER)
            most += weights[k] * np.int64(bounds[neighbours[k]] >> _SHIFT)
        if eta < 0:
            least, most = most, least
        word += _STRIDE
        uniform = _uniform(word)
        needed = np.log(uniform / (1 - uniform)) - field[i]
        bounds[i] = np.uint64(needed < eta * least) | np.uint64(needed < eta * most) << _SHIFT


@compiled
def couple(
    links: Links,
    field: np.ndarray,
    eta: float,
    key: np.uint64,
    table: np.ndarray,
    bounds: np.ndarray,
    clocks: np.ndarray,
) -> int:
    """Begin a draw, or resume a PAUSED one. When DONE, `bounds` holds its zeros and ones.

    `table` is working space, or empty if the weights are not all 1.
    """
    clock = clocks[0]
    if clock["left"] == 0:
        clock["depth"] = clock["left"] = min(np.ceil(clock["first_depth"]), clock["max_sweeps"])
        # This and the rise below settle where about one draw in six needs a second run.
        clock["first_depth"] = max(1.0, clock["first_depth"] * 0.98)
        if len(table):
            _tabulate(links.starts, field, eta, table)
    while clock["budget"] > 0:
        if clock["left"] == clock["depth"]:
            for i in range(len(bounds)):
                bounds[i] = _UNKNOWN
        word = _scramble(key + np.uint64(clock["left"]) * _STRIDE)
        if len(table):
            _sweep_counts(links, table, eta < 0, word, bounds)
        else:
            _sweep_weights(links, field, eta, word, bounds)
        clock["left"] -= 1
        clock["budget"] -= 1
        if clock["left"] > 0:
            continue
        unknown = 0
        for i in range(len(bounds)):
            unknown += bounds[i] == _UNKNOWN
            bounds[i] &= _LOWER
        if unknown == 0:
            return DONE
        if clock["depth"] == clock["max_sweeps"]:
            return GAVE_UP
        if clock["depth"] < 2 * clock["first_depth"]:
            clock["first_depth"] *= 1.12
        clock["depth"] = clock["left"] = min(2 * clock["depth"], clock["max_sweeps"])
    return PAUSED
