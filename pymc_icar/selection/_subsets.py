"""Fractional Bayes factors and information criteria of any subset of a design's columns.

The Bayes factors are those of Porter, Franck & Ferreira (2024).
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import BarycentricInterpolator, make_interp_spline

from pymc_icar._memory import require_floats
from pymc_icar._messages import ReliabilityWarning, warn
from pymc_icar.engines._base import MARGIN_ABOVE, MARGIN_BELOW
from pymc_icar.engines._design import Design
from pymc_icar.engines._icar import ICAREngine
from pymc_icar.engines._moments import residual_traces
from pymc_icar.gaussian._grid import GridDensity
from pymc_icar.gaussian._priors import (
    DEFAULT_A,
    check_identified,
    suits_approximation,
    weight_scale,
)
from pymc_icar.selection import _subset_kernel as kernel
from pymc_icar.selection._subset_kernel import Workspace

# Sixteen nodes this far apart interpolate functions analytic for |Im psi| < pi to nine digits.
_STEP = 0.3
_TAILS = 19.0
_WORST_CONDITION = 1e9


class Scores(NamedTuple):
    """A row a subset; the model without the effect, then the one with it."""

    log_score: np.ndarray
    aic: np.ndarray
    bic: np.ndarray
    dic: np.ndarray


def training_fraction(design: Design, given: float | None) -> float:
    """Every model's fractional likelihood must integrate: over beta, and as tau -> 0."""
    n, p = design.basis.shape
    rank, spatial_columns = design.rows.rank, p - len(design.null_rows)
    # With rows that the effect cannot reach, the prior is flat as tau -> 0.
    bound = max(p / n, spatial_columns / rank if design.unreached else 0)
    least = max((p + 1) / n, (spatial_columns + 1) / rank if design.unreached else 0)
    if least >= 1:
        raise ValueError("Too few rows or areas for so many candidates: none is left to test on.")
    if given is not None and not bound * (1 + 1e-9) < given < 1:
        raise ValueError(
            f"training_fraction must be below 1 and above {bound:.6g} for {p} coefficients, and it "
            f"is {given:g}. The least whole training sample, the default, is {least:.6g} "
            f"({least * n:.4g}/{n})."
        )
    return least if given is None else given


def _grid(engine: ICAREngine) -> np.ndarray:
    design, (low, high) = engine.design, engine.bounds
    start = low + MARGIN_BELOW - _TAILS - np.log(engine.n) / 2
    if design.unreached:
        # sigma2, and tau with it, can be as small as the noise that the effect cannot reach.
        start += min(0.0, np.log(design.unreached_norm**2 / design.unreached) + 4)
    return np.arange(max(start, low), high - MARGIN_ABOVE + _TAILS, _STEP)


class Scorer:
    """`optional` lists the columns that a subset may leave out."""

    def __init__(self, engine: ICAREngine, optional: np.ndarray, fraction: float) -> None:
        self.engine, self.optional, self._fraction = engine, optional, fraction
        self._psi = psi = _grid(engine)
        design, n, count = engine.design, engine.n, len(optional)
        self.workspace_floats = 3 * (count + 1) * count**2 * (len(psi) + 1)
        require_floats(self.workspace_floats, f"Comparing {count} columns", "Offer fewer terms.")
        engine.cover(psi[0], psi[-1])
        moments = engine.moments(psi)
        statistics, traces, once, twice = residual_traces(design, moments)
        check_identified(n - engine.p, psi, statistics)

        theta, spread = statistics.theta()
        # Row j is the direction that deleting coefficient j adds to the residual space.
        duals = design.beta_per_theta[optional] @ np.concatenate([spread, np.eye(engine.p)[None]])
        once, twice = (np.concatenate([each, 0 * each[:1]]) for each in (once, twice))
        forms = [
            duals @ middle @ duals.mT for middle in (np.eye(engine.p), once, twice - once @ once)
        ]
        _warn_if_nearly_collinear(forms[0][-1])
        self._forms = np.moveaxis(np.array(forms), 1, -1)
        self._estimates = design.beta(np.vstack([theta, np.zeros(engine.p)]))[:, optional].T
        sums = [statistics.log_det_gram, statistics.sum_of_squares, *traces]
        self._sums = np.column_stack([sums, [0, n - engine.p, 0, 0]])

        self._log_det = np.ascontiguousarray(statistics.log_det)
        self._curves = _spm_curves(psi, moments.spatial_traces(design.rows.rank), design)
        # No posterior of psi has a standard deviation below sqrt(8 / n).
        points = int(np.ceil(_STEP * np.sqrt(n / 8)))
        stencil = np.arange(kernel.STENCIL) - (kernel.STENCIL // 2 - 1)
        lagrange = BarycentricInterpolator(stencil, np.eye(kernel.STENCIL), rng=0)
        self._fine = np.ascontiguousarray(lagrange(np.arange(points) / points))
        self._powers = _power_series(stencil[:-1])

    def workspace(self) -> Workspace:
        stacks = []
        for full in (self._forms, self._estimates, self._sums):
            stacks.append(np.empty((len(self.optional) + 1, *full.shape)))
            stacks[-1][0] = full
        return Workspace(*stacks, *np.empty((2, len(self._psi))))

    def score(self, included: np.ndarray, workspace: Workspace) -> Scores:
        """`included` has a row a subset and a column for each of `optional`."""
        design, n = self.engine.design, self.engine.n
        always = self.engine.p - len(self.optional)
        fixed = self._log_det, self._curves, self._fine, self._powers
        log_score, deviance, variances = kernel.score(
            np.ascontiguousarray(included), workspace, *fixed, n, always, self._fraction
        )
        if not np.isfinite(log_score).all():
            raise ValueError("Some models cannot be scored, as their columns are nearly collinear.")
        constant = n + n * np.log(2 * np.pi * design.scale**2 / n)
        constant -= np.log(design.rows.weights).sum()
        deviance += constant
        p = always + included.sum(axis=1, keepdims=True)
        parameters = p + np.array([1, 2])
        effective = p + np.column_stack([np.ones(len(p)), variances])
        return Scores(
            log_score,
            deviance + 2 * parameters,
            deviance + np.log(n) * parameters,
            deviance + 2 * effective,
        )

    def psi_density(self, included: np.ndarray, workspace: Workspace) -> GridDensity:
        """The posterior of psi in one subset's spatial model."""
        self.score(included[None], workspace)
        heights = workspace.heights
        near = np.flatnonzero(heights > heights.max() - 40)[[0, -1]] + np.array([-1, 1])
        low, high = self._psi[np.clip(near, 0, len(heights) - 1)]
        nodes = np.arange(low, high, min(0.1, self.engine.n**-0.5))
        on_grid = np.column_stack([heights, workspace.squared_prior])
        likelihood, squared_prior = make_interp_spline(self._psi, on_grid, k=7)(nodes).T
        return GridDensity(nodes, likelihood + np.log(np.abs(squared_prior) + 1e-300) / 2)


def _power_series(points: np.ndarray) -> np.ndarray:
    """From values to the coefficients of their polynomial, without inverting a Vandermonde."""
    others = [np.delete(points, i) for i in range(len(points))]
    rows = [
        np.poly(rest)[::-1] / np.prod(1.0 * x - rest)
        for x, rest in zip(points, others, strict=True)
    ]
    return np.ascontiguousarray(np.transpose(rows))


def _spm_curves(psi: np.ndarray, traces: np.ndarray, design: Design) -> np.ndarray:
    """SPM's log prior, and the trace of the variances' information times their covariance."""
    rows = design.rows
    centred = psi - np.log(DEFAULT_A) - (0 if suits_approximation(rows) else weight_scale(rows))
    log_prior = centred - 2 * np.logaddexp(0, centred)
    from_prior = 2 * np.exp(log_prior)
    from_data = np.maximum(traces[:, 1] - traces[:, 0] ** 2 / rows.n, 0) / 2
    return np.array([log_prior, 1 + from_data / (from_data + from_prior)])


def _warn_if_nearly_collinear(covariance: np.ndarray) -> None:
    unit = np.sqrt(np.diag(covariance))
    if len(unit) and np.linalg.cond(covariance / unit / unit[:, None]) > _WORST_CONDITION:
        warn(
            "The candidates are so nearly collinear that the models' probabilities may be off in "
            "their third digit. Centre the variables of powers and interactions, or drop a term.",
            ReliabilityWarning,
        )
