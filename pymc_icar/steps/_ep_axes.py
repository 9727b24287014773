"""A model's hyperparameters as the engine's axes, with the prior of the model's own log density.

What each one does is found by moving it alone along its line. One that takes some variance from
nothing to a lot is laid out as the log of that standard deviation, whether the model has it as an
sd, a variance or a precision. So it is searched and integrated as a fit's sigma is.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pymc_icar._memory import chunks
from pymc_icar.distributions._base import Tensor
from pymc_icar.latent import _hyperparameters as usual
from pymc_icar.latent._hyperparameters import Axes, Hyper, Hyperparameter
from pymc_icar.latent._normal import NormalLikelihood
from pymc_icar.steps._ep_reading import Reading
from pymc_icar.steps._ep_terms import DISPERSION, Placed, Terms
from pymc_icar.steps._numeric import Points
from pymc_icar.steps._reading import Unreadable

_FINE = np.linspace(-80, 80, 3201)
_EVERY = 20
_COARSE = _FINE[::_EVERY]
# Of a log sd, in units of a large effect; and of a logit. They are those of `_hyperparameters`.
_LEAST_EFFECT, _LEAST_NOISE, _GREATEST_EFFECT = -18, -10, 6
_BOUNDS = -25.0, 20.0
_LEAST_RANGE_OF_A_SCALE = 4.0
# In log density: down to where a prior is looked at, and how far from a cubic a smooth one lies.
_DEPTH, _KINK = 10.0, 2e-3


class _Slice(NamedTuple):
    """Along one axis, with the others at zero."""

    heights: np.ndarray
    """Of the prior, on the fine grid. The rest are on the coarse one."""
    logs: np.ndarray
    """Of each scale."""
    rhos: np.ndarray
    natural: np.ndarray
    """Of every element of every hyperparameter."""


def _moves(values: np.ndarray) -> np.ndarray:
    """Whether each column changes down the rows."""
    return np.ptp(values, axis=0) > 1e-9 * np.abs(values).max(axis=0, initial=1e-290)


def _is_smooth(heights: np.ndarray) -> bool:
    with np.errstate(invalid="ignore"):
        gaps = np.abs(np.convolve(heights, np.array([1, 0, -9, 16, -9, 0, 1]) / 16, "valid"))
    return not (
        gaps[(heights > heights.max() - _DEPTH)[3:-3] & (abs(_FINE[3:-3]) < 20)] > _KINK
    ).any()


def _peaks(heights: np.ndarray) -> np.ndarray:
    """Highest first. An improper prior may have none."""
    middle, before, after = heights[1:-1], heights[:-2], heights[2:]
    with np.errstate(invalid="ignore"):
        bent = (middle > before) & (middle >= after) & (2 * middle - before - after > 1e-7)
    found = np.flatnonzero(bent & (middle > heights.max() - _DEPTH) & np.isfinite(before + after))
    return _FINE[1 + found[np.argsort(-middle[found])][:3]]


def _mean_squares(placed: Placed) -> np.ndarray:
    """The variance that each entry of `placed.sd` adds to an average row, over its square."""
    part, rows = placed.part, placed.design.shape[0]
    if part.is_separable:
        columns = placed.design @ part.basis
        return np.ravel((columns * columns).sum(axis=0))[: len(placed.sd)] / rows
    # An island of an ICAR adds none, and a Leroux effect is counted once.
    alive = np.diff(sp.csr_array(part.basis).indptr) * (part.kind != "level") > 0
    total = (placed.design * placed.design).sum(axis=0) @ alive
    return np.full(len(placed.sd), total / rows / len(placed.sd))


class ModelAxes(Axes):
    """A point is `origin + stretch * free`, where `free` is on the model's own lines."""

    def __init__(self, reading: Reading, terms: Terms) -> None:
        self._reading, self._terms, self._space = reading, terms, reading.space
        self._priors = [reading.logps[x] for x in (*reading.roles.hyper, *reading.model.potentials)]
        self._rhos = {rho.name: (rho, each) for each in terms.parts for rho in each.part.rhos}
        self._elements = [
            (rv, k) for rv in reading.roles.hyper for k in range(reading.probes[rv][0].size)
        ]
        self._variances = self._variances_by_scale()
        self._owners = [
            (rv, k) for rv, own in self._space.axes.items() for k in range(own.stop - own.start)
        ]
        slices = [self._slice(axis) for axis in range(self._space.size)]
        self._order = np.array(sorted(range(len(slices)), key=lambda a: self._rank(slices[a])), int)
        self._origin, self._stretch = np.zeros(len(slices)), np.ones(len(slices))
        axes = [self._axis(place, slices[axis]) for place, axis in enumerate(self._order)]
        super().__init__(self._paired(axes, [slices[axis] for axis in self._order]))
        moved = np.reshape(
            [_moves(slices[a].natural) for a in self._order], (len(axes), len(self._elements))
        )
        self.own_axes = {
            element: place
            for place, axis in enumerate(self._order)
            if moved[:, self._elements.index(element := self._owners[axis])].sum() == 1
        }
        """The elements of hyperparameters that are a function of one axis."""
        self.variables = list(dict.fromkeys(self._owners[axis][0] for axis in self._order))

    def points(self, hyper: np.ndarray) -> Points:
        """From a row a point."""
        free = np.empty_like(hyper)
        free[:, self._order] = (hyper - self._origin) / self._stretch
        return self._space.at(free)

    def scales(self, points: Points) -> np.ndarray:
        return self._reading.linear.scales.logs(points)

    def scales_at(self, hyper: np.ndarray) -> np.ndarray:
        """In pieces, since a scale may be one element of a tensor with many."""
        parts = chunks(len(hyper), self._reading.linear.width + len(self._terms.covariates))
        return np.vstack([self.scales(self.points(hyper[part])) for part in parts])

    @np.errstate(all="ignore")
    def named(self, hyper: np.ndarray) -> Hyper:
        points = self.points(hyper[None])
        logs, observations = self.scales(points)[0], self._reading.observations
        named = dict(zip(self._rhos, self._rho_lines(points)[0].tolist(), strict=True))
        for each in self._terms.parts:
            log_sd = np.log(each.sd) + logs[each.scale]
            named[each.part.name] = log_sd[0] if len(log_sd) == 1 else log_sd
        if observations.spread:
            constant, scale = observations.spread
            power = 2 if isinstance(observations.likelihood, NormalLikelihood) else -2
            named[DISPERSION] = (constant * np.exp(logs[scale])) ** power
        return named

    def log_prior(self, hyper: np.ndarray) -> np.ndarray:
        heights = self.heights(self.points(np.atleast_2d(hyper))) - np.log(self._stretch).sum()
        return heights if hyper.ndim == 2 else heights[0]

    def heights(self, points: Points) -> np.ndarray:
        """Of the prior, on the model's own lines."""
        with np.errstate(all="ignore"):
            total = sum(
                (points.flat(each).sum(axis=1) for each in self._priors), np.zeros(points.count)
            )
        return np.where(np.isfinite(total), total, -np.inf)

    @np.errstate(all="ignore")
    def _rho_lines(self, points: Points) -> np.ndarray:
        lines = [rho.to_line(points.flat(rho.tensor)[:, rho.at]) for rho, _ in self._rhos.values()]
        return np.reshape(lines, (len(lines), points.count)).T

    def _variances_by_scale(self) -> np.ndarray:
        """At the first probe, in units of a large effect."""
        observations, unit = self._reading.observations, 1.0
        rows, noise_unit = observations.likelihood, 1.0
        if isinstance(rows, NormalLikelihood):
            X, left = self._terms.covariates, rows.low - rows.offset
            left = left - X @ np.linalg.lstsq(X, left, rcond=None)[0]
            unit = np.mean(left**2) or 1.0
            noise_unit = (
                np.mean(rows.size * (left - np.average(left, weights=rows.size)) ** 2) or 1.0
            )
        variances = np.zeros(len(self._reading.linear.scales))
        for each in self._terms.parts:
            np.add.at(variances, each.scale, _mean_squares(each) * each.sd**2 / unit)
        if observations.spread:
            variances[observations.spread[1]] += observations.spread[0] ** 2 / noise_unit
        return variances

    def _slice(self, axis: int) -> _Slice:
        free, rv = np.outer(_FINE, np.arange(self._space.size) == axis), self._owners[axis][0]
        heights, found = self.heights(self._space.at(free)), []
        for part in chunks(len(_COARSE), self._reading.linear.width + len(self._terms.covariates)):
            points = self._space.at(free[::_EVERY][part])
            natural = np.hstack([points.flat(each) for each in self._reading.roles.hyper])
            found.append((self.scales(points), self._rho_lines(points), natural))
        logs, rhos, natural = map(np.vstack, zip(*found, strict=True))
        likely = (heights > heights.max() - _DEPTH) & (np.abs(_FINE) <= -_BOUNDS[0])
        valid = np.isfinite(np.hstack([logs, rhos])).all(axis=1)
        beside = np.convolve(likely, [1, 1, 1], "same") > 0
        if not np.isfinite(heights.max()) or np.isinf(heights[beside]).any():
            raise Unreadable(
                f"the density of {rv.name!r} drops to zero at a bound that its transform does not "
                "know, as from a Potential. Give a bound with pm.Truncated."
            )
        if not valid[likely[::_EVERY] & (np.abs(_COARSE) < 12)].all() or not valid.any():
            raise Unreadable(
                f"the prior of {rv.name!r} allows values at which a sigma or a rho is out of its "
                "range. Give it a prior with that range."
            )
        steps = np.diff(logs[valid], axis=0)
        if (
            self._space.transforms[rv] is None
            and ((steps > 1e-9).any(0) & (steps < -1e-9).any(0)).any()
        ):
            raise Unreadable(f"two values of {rv.name!r} give one scale. Give it a positive prior.")
        blank = partial(np.where, valid[:, None])
        middle = valid & (np.abs(_COARSE) < 4) if (valid & (np.abs(_COARSE) < 4)).any() else valid
        return _Slice(heights, blank(logs, np.nan), blank(rhos, np.nan), natural[middle])

    def _changed(self, values: np.ndarray) -> np.ndarray:
        values = values[~np.isnan(values).any(axis=1)]
        return np.ptp(values, axis=0) > 1e-9

    def _log_sd(self, own: _Slice) -> tuple[np.ndarray, np.ndarray] | None:
        """Some of the coarse grid, and there the log of the sd that the axis sets, if it sets one."""
        with np.errstate(all="ignore"):
            changed = self._changed(own.logs)
            log_sd = np.log(np.exp(2 * own.logs[:, changed]) @ self._variances[changed]) / 2
        grid, log_sd = _COARSE[np.isfinite(log_sd)], log_sd[np.isfinite(log_sd)]
        if len(grid) < 2 or abs(log_sd[-1] - log_sd[0]) < _LEAST_RANGE_OF_A_SCALE:
            return None
        steps = np.sign(log_sd[-1] - log_sd[0]) * np.diff(log_sd)
        return (grid, log_sd) if (steps > -1e-9).all() else None

    def _driven(self, own: _Slice) -> list[int]:
        """The parts whose prior it changes, by their places."""
        scales, rhos = self._changed(own.logs), self._changed(own.rhos)
        blended = [
            each for (_, each), moves in zip(self._rhos.values(), rhos, strict=True) if moves
        ]
        names = {each.part.name for each in blended}
        parts = enumerate(self._terms.parts)
        return [k for k, each in parts if scales[each.scale].any() or each.part.name in names]

    def _rank(self, own: _Slice) -> tuple[int, bool]:
        """As in a fit: term by term, each sigma before its rho, and then the dispersion."""
        return min(self._driven(own), default=len(self._terms.parts)), self._log_sd(own) is None

    def _natural(self, place: int, line: np.ndarray) -> np.ndarray:
        hyper = np.tile(self._origin, (np.size(line), 1))
        hyper[:, place] = np.ravel(line)
        rv, element = self._owners[self._order[place]]
        return self.points(hyper).flat(rv)[:, element].reshape(np.shape(line))

    def _axis(self, place: int, own: _Slice) -> Hyperparameter:
        rv, element = self._owners[self._order[place]]
        peaks, finite = _peaks(own.heights), _FINE[np.isfinite(own.heights)]
        mode = peaks[0] if len(peaks) else 0.0
        starts = [0.0 if np.interp(0, _FINE, own.heights) > own.heights.max() - 5 else mode]
        bounds = [min(_BOUNDS[0], mode - 15), max(_BOUNDS[1], mode + 15)]
        step, tail, stretch, origin = usual.STEP_OF_LOGIT, 0, 1.0, 0.0
        if found := self._log_sd(own):
            grid, log_sd = found
            side, slopes = int(np.sign(log_sd[-1] - log_sd[0])), np.abs(np.diff(log_sd))
            # Far out, rounding error can be steeper still.
            steepest = int(np.argmax(slopes * (np.abs(grid[1:]) < 20)))
            step, tail, stretch = usual.STEP_OF_LOG_SD, -side, slopes[steepest]
            origin = side * log_sd[steepest] - stretch * grid[steepest]
            where = partial(np.interp, xp=log_sd[::side], fp=grid[::side])
            at_mode = float(np.interp(mode, grid, log_sd)) if len(peaks) else 0.0
            driven = [self._terms.parts[k].part for k in self._driven(own)]
            levels = list(usual.starts_of_log_sd(at_mode))
            levels += [np.log(each.wiggly) for each in driven if each.wiggly > 1][:1]
            # A bounded prior may not reach one.
            starts = [
                where(x) if log_sd.min() + 0.3 < x < log_sd.max() - 0.3 else mode for x in levels
            ]
            is_noise = not driven and isinstance(
                self._reading.observations.likelihood, NormalLikelihood
            )
            least = min(_LEAST_NOISE, at_mode - 7) if is_noise else min(_LEAST_EFFECT, at_mode - 12)
            greatest = max(_GREATEST_EFFECT, min(at_mode + 2, 2 * _GREATEST_EFFECT))
            bounds = sorted(where([least, greatest]))
        else:
            for (rho, _), line in zip(self._rhos.values(), own.rhos.T, strict=True):
                known = np.isfinite(line) & (np.abs(_COARSE) < 6)
                if rho.name.endswith("ar1") and (np.diff(line[known]) > 0).all():
                    reached = [
                        x for x in usual.STARTS_OF_DISTANCE if line[known][0] < x < line[known][-1]
                    ]
                    starts = [np.interp(x, line[known], _COARSE[known]) for x in reached] or starts
                    bounds = [-50, 50]
        self._origin[place], self._stretch[place] = origin, stretch
        starts += list(peaks) * (len(peaks) > 1)
        low, high = origin + stretch * np.clip(bounds, finite[0], finite[-1])
        return Hyperparameter(
            self._reading.labels(rv)[element],
            partial(self._natural, place),
            np.zeros_like,
            tuple(dict.fromkeys(float(origin + stretch * each) for each in starts)),
            (low, high),
            step,
            tail,
            smooth=_is_smooth(own.heights),
        )

    def _paired(self, axes: list[Hyperparameter], slices: list[_Slice]) -> list[Hyperparameter]:
        """An autoregression's distance is given the name of its sigma, and no lattice."""
        pairs, near = list(zip(axes, slices, strict=True)), np.abs(_COARSE) < 4
        for place, (axis, own) in enumerate(pairs):
            if any(
                np.allclose(line[near], _COARSE[near]) and name.endswith("ar1")
                for name, line in zip(self._rhos, own.rhos.T, strict=True)
            ):
                sigmas = (
                    a.name
                    for a, s in pairs
                    if a.tail < 0 and set(self._driven(s)) & set(self._driven(own))
                )
                axes[place] = replace(axis, scale=next(sigmas, None), smooth=False)
        return axes
