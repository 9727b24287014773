"""The hyperparameters integrated by the trapezoid rule, on a lattice that grows to fit them.

From each mode the lattice spreads to the neighbours of every node that still matters, so it follows
a bent ridge or a long tail. An axis whose steps prove too coarse is halved. Its steps lengthen
away from the mode, since the logarithm of a scale has an exponential tail, and so has a logit.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, product
from math import expm1
from typing import NamedTuple, Self

import numpy as np
from scipy.special import softmax

from pymc_icar.latent._hyperparameters import Hyperparameter
from pymc_icar.latent._search import ROUGH, Mode, Point, Surface

Index = tuple[int, ...]

_STEP_IN_SDS = 1.5
_STRETCH = 6.0
_STRETCH_OF_A_TAIL = 2.5
_TAILS_FROM_STEP = 0.12
# A normal density's second difference is its squared step in standard deviations. At this one the
# rule is right to 1%.
_COARSEST_BEND = 3.6
_MOST_HALVINGS = 4


@dataclass
class Axis:
    """Its steps grow both ways from the centre, or towards a `tail` and shrink the other way."""

    centre: float
    step: float
    stretch: float
    """In steps."""
    tail: int = 0

    @classmethod
    def covering(cls, hyperparameter: Hyperparameter, centre: float, sds: Sequence[float]) -> Self:
        """`sds` has one for each mode."""
        step = min(_STEP_IN_SDS * min(sds), hyperparameter.longest_step)
        if len(sds) > 1:
            return cls(centre, step, 1e3)
        if hyperparameter.tail and not hyperparameter.cuts_tail and step > _TAILS_FROM_STEP:
            return cls(centre, step, _STRETCH_OF_A_TAIL, hyperparameter.tail)
        return cls(centre, step, _STRETCH)

    def value(self, index: np.ndarray) -> np.ndarray:
        t, tail = index / self.stretch, self.tail
        warped = (t + tail * np.expm1(tail * t)) / 2 if tail else np.sinh(t)
        return self.centre + self.step * self.stretch * warped

    def width(self, index: np.ndarray) -> np.ndarray:
        t = index / self.stretch
        return self.step * ((1 + np.exp(self.tail * t)) / 2 if self.tail else np.cosh(t))


class Neighbours(NamedTuple):
    """Log weights by node and axis, relative to that node's; NaN where there is no such node."""

    below: np.ndarray
    above: np.ndarray


def _moved(index: Index, *moves: tuple[int, int]) -> Index:
    moved = list(index)
    for axis, amount in moves:
        moved[axis] += amount
    return tuple(moved)


def _next_rise(masses: dict[Index, float], index: Index, axis: int, side: int) -> float | None:
    """Of the log mass in one more step, from the two before it, if it is concave."""
    last, before = (masses.get(_moved(index, (axis, -k * side)), -np.inf) for k in (1, 2))
    if last == -np.inf:
        return None
    rise = masses[index] - last
    return rise + (min(rise - last + before, 0.0) if before > -np.inf and rise < 0 else 0.0)


class Lattice:
    """It leaves out nodes that promise a log weight more than `drop` below the heaviest."""

    def __init__(
        self, surface: Surface, modes: Sequence[Mode], drop: float, most_nodes: int
    ) -> None:
        self._surface, self._drop, self._most_nodes = surface, drop, most_nodes
        modes = [mode for mode in modes if mode.height > modes[0].height - 2 * drop]
        centre, self._top = modes[0].hyper, modes[0].height
        sds = np.transpose([mode.sd for mode in modes])
        self.axes = list(map(Axis.covering, surface.model.hyperparameters, centre, sds))
        steps = [axis.step for axis in self.axes]
        self._moves = list(product(range(len(centre)), (-1, 1)))
        self.points: dict[Index, Point] = {}
        self._spread({tuple(map(round, (m.hyper - centre) / steps)): m.sites for m in modes[::-1]})
        for _ in range(_MOST_HALVINGS):
            if not (coarse := self.too_coarse()).any() or 2 * len(self.points) > most_nodes:
                break
            self._halve(int(np.argmax(self._bends() * coarse)))
            self._spread({})
        self._beyond = self._tails()
        self.log_masses = self._log_masses() + np.log1p(self._beyond.sum(axis=1))
        """They sum to the marginal likelihood."""

    @property
    def weights(self) -> np.ndarray:
        return softmax(self.log_masses)

    def _hyper(self, index: Index) -> np.ndarray:
        return np.array([axis.value(np.array(k)) for axis, k in zip(self.axes, index, strict=True)])

    def _halve(self, which: int) -> None:
        axis = self.axes[which]
        axis.step, axis.stretch = axis.step / 2, axis.stretch * 2
        self.points = {_moved(at, (which, at[which])): each for at, each in self.points.items()}

    def _spread(self, wave: dict[Index, np.ndarray]) -> None:
        """A wave's first sites come from earlier waves alone, so threads change nothing."""
        while True:
            if wave:
                found = self._surface.points([*map(self._hyper, wave)], wave.values(), self._slack)
                self.points.update(zip(wave, found, strict=True))
            self._top = max(point.height for point in self.points.values())
            fresh = {index for index, _ in self._wanted()} - self.points.keys()
            if not fresh or len(self.points) + len(fresh) > self._most_nodes:
                return
            latest = set(wave)
            wave = {index: self._first_sites(index) for index in sorted(fresh)}
            if self._surface.model.is_huge:
                self._let_go_of_sites(self.points.keys() - latest)

    def _let_go_of_sites(self, indices: set[Index]) -> None:
        """They are a quarter of a node's memory, and one behind the front seldom lends them."""
        for index in indices:
            if sweep := (point := self.points[index]).sweep:
                self.points[index] = point._replace(sweep=sweep._replace(sites=np.zeros(0)))

    def _wanted(self) -> Iterator[tuple[Index, Index]]:
        """Nodes that promise to matter, each with the node that leads to it.

        Each marginal also gets a knot beyond its last that matters. A slope is followed uphill from
        far below, since a ridge may have turned.
        """
        masses = self._masses_by_index()
        floor, best = max(masses.values()) - self._drop, {}
        for index in sorted(masses, key=masses.__getitem__):
            best.update(dict.fromkeys(enumerate(index), index))
        for index, mass in masses.items():
            for axis, side in self._moves if mass > floor - 4 * self._drop else ():
                rise = _next_rise(masses, index, axis, side) or 0.0
                leads = best[axis, index[axis]] == index
                if rise > 0 or mass + (0 if leads else rise) > floor:
                    yield _moved(index, (axis, side)), index

    def _slack(self, height: float) -> float:
        """A node of little weight needs less accuracy, but enough to show that it has little."""
        return float(np.exp(np.clip((self._top - height) / 5, 0, np.log(ROUGH))))

    def _first_sites(self, index: Index) -> np.ndarray:
        """From the highest neighbour, extrapolated across a square or along a line if possible."""

        def sites(*moves: tuple[int, int]) -> np.ndarray | None:
            point = self.points.get(_moved(index, *moves))
            return self._surface.model.sites_of(point.sweep) if point and point.sweep else None

        moves = [move for move in self._moves if sites(move) is not None]
        moves.sort(key=lambda move: -self.points[_moved(index, move)].height)
        nearest = sites(moves[0])
        assert nearest is not None
        for one, other in [*combinations(moves, 2), *zip(moves, moves, strict=True)]:
            first, second, behind = sites(one), sites(other), sites(one, other)
            if first is not None and second is not None and behind is not None:
                guess = first + second - behind
                return np.where(guess[0] > nearest[0] / 3, guess, nearest)
        return nearest

    @property
    def indices(self) -> np.ndarray:
        return np.array(list(self.points), int).reshape(len(self.points), len(self.axes))

    def _log_masses(self) -> np.ndarray:
        widths = [axis.width(index) for axis, index in zip(self.axes, self.indices.T, strict=True)]
        return np.array([point.height for point in self.points.values()]) + np.log(widths).sum(0)

    def _masses_by_index(self) -> dict[Index, float]:
        return dict(zip(self.points, self._log_masses().tolist(), strict=True))

    def _tails(self) -> np.ndarray:
        """By node and axis: the mass beyond the lattice's end, over that of its last node."""
        masses = self._masses_by_index()
        tails = np.zeros((len(masses), len(self.axes)))
        for (node, index), (axis, side) in product(enumerate(masses), self._moves):
            if _moved(index, (axis, side)) not in masses:
                rise = _next_rise(masses, index, axis, side)
                tails[node, axis] += 1 / expm1(min(max(-rise, 0.7), 50)) if rise is not None else 0
        return tails

    def neighbours(self) -> Neighbours:
        masses = self._log_masses()
        known = {at: mass for at, mass in zip(self.points, masses, strict=True) if mass > -np.inf}
        around = [[known.get(_moved(at, m), np.nan) for m in self._moves] for at in self.points]
        own = np.where(masses > -np.inf, masses, np.nan)
        relative = np.reshape(around, (len(masses), -1, 2)) - own[:, None, None]
        return Neighbours(relative[..., 0], relative[..., 1])

    def _bends(self) -> np.ndarray:
        below, above = self.neighbours()
        return softmax(self._log_masses()) @ np.clip(np.nan_to_num(-below - above), 0, 25)

    def too_coarse(self) -> np.ndarray:
        return self._bends() > _COARSEST_BEND

    def cut_off(self) -> np.ndarray:
        """On each axis, the weight of the nodes that should have had a neighbour and have none."""
        weights, lost = dict(zip(self.points, self.weights, strict=True)), np.zeros(len(self.axes))
        for index, source in self._wanted():
            if index not in self.points or self.points[index].sweep is None:
                lost += weights[source] * np.not_equal(index, source)
        return lost

    def marginal(self, which: int) -> np.ndarray:
        """Of one hyperparameter: a row of values on the line, and a row of log densities."""
        own, axis = self.indices[:, which], self.axes[which]
        masses = self._log_masses() + np.log1p(np.delete(self._beyond, which, axis=1).sum(axis=1))
        reached = own[masses > -np.inf]
        knots = np.arange(reached.min(), reached.max() + 1)
        heights = np.full(len(knots), -np.inf)
        np.logaddexp.at(heights, reached - knots[0], masses[masses > -np.inf] - masses.max())
        # Between two modes there may be no node at all.
        heights[heights == -np.inf] = -3 * self._drop
        return np.array([axis.value(knots), heights - np.log(axis.width(knots))])
