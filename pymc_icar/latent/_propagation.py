"""Expectation propagation for a sum of Gaussian terms, at one value of the hyperparameters.

Without its offset, a row's linear predictor is eta = Z b + (A x)[cell]. The dense terms' b is the
border, and the sparse terms' x is the field. Rows of one cell have the same design in the field.
Each likelihood is replaced by a site exp(shift eta - precision eta^2 / 2), and a sweep

1. factors the field's precision given b, and eliminates the field to get the border's;
2. takes each row's site out of its marginal N(m, v), which leaves its cavity;
3. finds the site that gives the marginal the moments of the cavity times the likelihood.

With Q the prior precision, P the posterior one, and I the integral that `Tilted.log_mass` holds,

    log p(y) = sum(log I - log(2 pi v) / 2) + (log|Q| - log|P| - mean' Q mean) / 2.

No site appears in it by itself, so a precision may be zero or huge. It is stationary in the sites.
What it misses is led by pairs of rows (Opper, Paquet & Winther 2013). With c their covariance, and
g and h each row's `Tilted.cubic` and `Tilted.quartic`, a pair adds

    g g' c^3 / 6 + h h' c^4 / 24.

That is added for the pairs within a cell, whose covariance is nearly all of their variance, and
for those that share a level of a term (see `_groups`).
Before convergence a pair also adds f f' c, with f the change of a site's slope. That is added for
all pairs, so sites that come from a neighbouring node are often good enough as they are.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dtrtri

from pymc_icar.latent._groups import Groups, pair_sums, powers
from pymc_icar.latent._hyperparameters import Axes, Hyper, Hyperparameter
from pymc_icar.latent._sparse_part import Field, SparsePart
from pymc_icar.latent._terms import Places, Sum, Term, at_levels
from pymc_icar.latent._tilted import Likelihood, Tilted

# A sweep has converged once it moves no variance by the first of these, as a share; no mean by the
# second, in standard deviations; and the squares of all its moves add up to less than the third.
# The means' move is carried out, and is nearly exact while the variances stand still.
_VARIANCE_TOLERANCE = 0.01
_MEAN_TOLERANCE = 0.2
_TOTAL_TOLERANCE = 0.5
_MOST_SWEEPS = 100
_LEAST_SHARE = 0.05
_FLAT_CAVITY = 1e-12
"""The least share of a row's precision that its cavity is given. Less is rounding error."""
_HUGE_FROM = 200_000
_COMPACT_CAVITY = 1e-3


class Conditional(NamedTuple):
    """The normal approximation given the hyperparameters."""

    dispersion: float
    mean: np.ndarray
    root: np.ndarray
    """The border is mean + root z, with z standard normal."""
    cell_mean: np.ndarray
    cell_slopes: np.ndarray
    cell_variance: np.ndarray
    """Given z, the field adds N(cell_mean + cell_slopes z, cell_variance) to a cell."""
    site_precision: np.ndarray
    site_slope: np.ndarray
    """At the row's mean."""
    loadings: np.ndarray = np.zeros((0, 0))
    """By term and cell, if there are `Groups`."""

    def normals(self, Z: np.ndarray, cell: np.ndarray | None) -> "Normals":
        """Of Z b, plus the field in these cells if any are given."""
        mean, slopes = Z @ self.mean, Z @ self.root
        if cell is None:
            return Normals(mean, slopes, np.zeros(len(Z)))
        slopes += self.cell_slopes.take(cell, axis=0)
        return Normals(mean + self.cell_mean[cell], slopes, self.cell_variance[cell].astype(float))


class Normals(NamedTuple):
    """Quantities that are N(mean + slopes z, given) when the border is known."""

    mean: np.ndarray
    slopes: np.ndarray
    given: np.ndarray

    @property
    def variance(self) -> np.ndarray:
        return self.given + np.einsum("ij,ij->i", self.slopes, self.slopes)


class Sweep(NamedTuple):
    log_evidence: float
    conditional: Conditional
    sites: np.ndarray
    """The next ones: a row of precisions and a row of shifts."""
    error: float
    """How far they moved, in tolerances."""
    moves: np.ndarray
    """Of each row's marginal, in its own units."""
    by_pairs: float = 0.0
    """The part of `log_evidence` that corrects it."""


def cavity_precision(variance: np.ndarray, site_precision: np.ndarray) -> np.ndarray:
    return np.maximum(1 / variance - site_precision, _FLAT_CAVITY / variance)


class Model:
    """The terms, the likelihood, and where its rows lie."""

    least_variance = 1e-20

    def __init__(
        self,
        terms: Sequence[Term],
        likelihood: Likelihood,
        places: Places,
        cells: int,
        dispersion: Hyperparameter | None = None,
        groups: Groups | None = None,
        axes: Axes | None = None,
    ) -> None:
        self.likelihood, self._dispersion, self.groups = likelihood, dispersion, groups
        listed = [*Sum(terms).hyperparameters, *filter(None, [dispersion])]
        self.axes = axes or Axes(list({each.name: each for each in listed}.values()))
        self.hyperparameters, self.named = self.axes.hyperparameters, self.axes.named
        self.border = Sum([term for term in terms if term.dense])
        sparse = [term for term in terms if not term.dense]
        self.field = Sum(sparse) if sparse else None
        self.cells = cells if sparse else 1
        self.Z, self.cell = self.design(places)
        rows = np.arange(len(self.cell))
        self.to_cells = sp.csr_array(
            (np.ones(len(rows)), (self.cell, rows)), (self.cells, len(rows))
        )
        self._has_pairs = bool(groups) or (bool(sparse) and np.bincount(self.cell).max() > 1)
        self._border_contrasts = self.border.contrasts().toarray()

    def design(self, places: Places) -> tuple[np.ndarray, np.ndarray]:
        """Z and the cells."""
        return self.border.design(places), places.cell * (self.field is not None)

    def dispersion(self, hyper: Hyper) -> float:
        own = self._dispersion
        return float(own.natural(np.array(hyper[own.name]))) if own else 1.0

    @cached_property
    def sparse(self) -> SparsePart:
        assert self.field is not None
        return SparsePart(self.field, at_levels(np.arange(self.cells)))

    def rows(self, conditional: Conditional) -> Normals:
        """A row that no term reaches gets a variance all the same, so that it has a cavity."""
        rows = conditional.normals(self.Z, self.cell)
        return rows._replace(given=np.maximum(rows.given, self.least_variance))

    def tilted(self, conditional: Conditional, power: float = 1.0) -> tuple[Tilted, np.ndarray]:
        """Of the fitted rows; and the precisions of their cavities."""
        rows = self.rows(conditional)
        precision = cavity_precision(rows.variance, conditional.site_precision)
        cavity = rows.mean, -conditional.site_slope.astype(float), precision
        return self.likelihood.tilted(*cavity, conditional.dispersion, power), precision

    @property
    def is_huge(self) -> bool:
        return max(len(self.Z), self.cells) >= _HUGE_FROM

    def sites_of(self, sweep: Sweep) -> np.ndarray:
        """Its next sites. If those were let go, nearly the same from its conditional."""
        return sweep.sites if sweep.sites.size else self.sites_in(sweep.conditional)

    def sites_in(self, own: Conditional) -> np.ndarray:
        shift = own.site_slope + own.site_precision * self.rows(own).mean
        return np.array([own.site_precision, shift])

    def compact(self, sweep: Sweep) -> Sweep:
        """On a huge map the nodes are most of the memory, so they are kept in single precision.

        A cavity is a difference, so that is done only if each keeps four of its digits.
        """
        own = sweep.conditional
        if not self.is_huge:
            return sweep
        if (own.site_precision * self.rows(own).variance > 1 - _COMPACT_CAVITY).any():
            return sweep
        long = Conditional._fields[3:]
        own = own._replace(**{name: getattr(own, name).astype(np.float32) for name in long})
        return sweep._replace(conditional=own, sites=sweep.sites.astype(np.float32))

    def propagate(self, hyper: Hyper, sites: np.ndarray) -> Iterator[Sweep]:
        """Sweeps, for as long as they are wanted. Raises LinAlgError if one breaks down."""
        share, sites = 1.0, np.asarray(sites, float)
        sweep = self.sweep(hyper, sites)
        yield sweep
        for _ in range(_MOST_SWEEPS - 1):
            trial = sites + share * (sweep.sites - sites)
            try:
                found = self.sweep(hyper, trial)
            except np.linalg.LinAlgError:
                if share <= _LEAST_SHARE:
                    raise
                share /= 4
                continue
            # All sites move at once, so together they can overshoot.
            shrinks = found.error < sweep.error
            share = min(1.0, 1.15 * share) if shrinks else max(0.6 * share, _LEAST_SHARE)
            sites, sweep = trial, found
            yield sweep

    def sweep(self, hyper: Hyper, sites: np.ndarray) -> Sweep:
        with np.errstate(all="ignore"):
            sweep = self._sweep(hyper, sites, self._factored(hyper, sites[0]))
        if not np.isfinite(sweep.log_evidence + sweep.error):
            raise np.linalg.LinAlgError("A sweep has overflowed.")
        return sweep

    def _factored(self, hyper: Hyper, precision: np.ndarray) -> Field:
        if self.field is None:
            return Field()
        return self.sparse.factored(hyper, self.to_cells @ precision)

    def _normal(self, hyper: Hyper, sites: np.ndarray, field: Field) -> tuple[Conditional, float]:
        """Step 1, without variances or `site_slope`; and (log|Q| - log|P| - mean' Q mean) / 2."""
        (precision, shift), Z = sites, self.Z
        contrasts, weights = self._border_contrasts, self.border.weights(hyper)
        # The last column is the right-hand side.
        weighted = np.column_stack([precision[:, None] * Z, shift])
        sums = self.to_cells @ weighted
        solved, smoothed = field.solve(sums)
        system = Z.T @ weighted - sums[:, :-1].T @ smoothed
        lower = np.linalg.cholesky(system[:, :-1] + (weights * contrasts.T) @ contrasts)
        root = dtrtri(lower, lower=True)[0].T
        mean = root @ (system[:, -1] @ root)
        residual = np.append(-mean, 1.0)
        cells = smoothed @ residual, smoothed[:, :-1] @ -root, np.zeros(self.cells)
        normal = Conditional(
            self.dispersion(hyper), mean, root, *cells, precision.copy(), np.zeros(0)
        )
        of_border = self.border.log_det(hyper) - weights @ (contrasts @ mean) ** 2
        of_field = field.log_prior_ratio(solved @ residual)
        return normal, (of_border + of_field) / 2 - np.log(np.diagonal(lower)).sum()

    def _with_variances(self, normal: Conditional, field: Field) -> Conditional:
        covariances = field.covariances()
        variance = np.maximum(covariances.sum(axis=0), 0.0)
        loadings = self.groups.loadings(covariances, variance) if self.groups else normal.loadings
        return normal._replace(cell_variance=variance, loadings=loadings)

    def at_sites(self, hyper: Hyper, sites: np.ndarray) -> tuple[Conditional, float]:
        """As `_normal`, but whole, with the sites as they are."""
        field = self._factored(hyper, sites[0])
        normal, log_ratio = self._normal(hyper, sites, field)
        slope = sites[1] - sites[0] * self.rows(normal).mean
        return self._with_variances(normal, field)._replace(site_slope=slope), log_ratio

    @property
    def climbs_by_sites(self) -> bool:
        """Whether `evidence_of_sites` has the evidence's slopes, and spares enough to be used."""
        return self.groups is not None and self._dispersion is None

    def evidence_of_sites(self, hyper: Hyper, sites: np.ndarray) -> float:
        """Less a constant, if they were the likelihoods. It needs no selected inverse."""
        normal, log_ratio = self._normal(hyper, sites, self._factored(hyper, sites[0]))
        eta = self.rows(normal).mean
        return log_ratio + eta @ (sites[1] - sites[0] * eta / 2)

    def _sweep(self, hyper: Hyper, sites: np.ndarray, field: Field) -> Sweep:
        normal, log_evidence = self._normal(hyper, sites, field)
        normal = self._with_variances(normal, field)
        (precision, shift), rows = sites, self.rows(normal)
        variance, slope = rows.variance, shift - precision * rows.mean
        cavity = rows.mean, -slope, cavity_precision(variance, precision)
        tilted = self.likelihood.tilted(*cavity, normal.dispersion)

        # The new slopes move the mean. With the factor at hand, that costs one solve.
        force, stiffening = tilted.site_slope - slope, tilted.site_precision - precision
        cell_move = field.solve((self.to_cells @ force)[:, None])[1][:, 0]
        z = force @ rows.slopes
        move = cell_move[self.cell] + rows.slopes @ z
        normal = normal._replace(
            mean=normal.mean + normal.root @ z,
            cell_mean=normal.cell_mean + cell_move + normal.cell_slopes @ z,
            site_slope=tilted.site_slope - precision * move,
        )

        by_pairs = self._by_pairs(tilted, normal) if self._has_pairs else 0.0
        log_evidence += tilted.log_mass.sum() - np.log(2 * np.pi * variance).sum() / 2
        log_evidence += by_pairs + force @ (move - force * variance) / 2

        cell_stiffening = self.to_cells @ stiffening
        cell_change = cell_stiffening * normal.cell_variance
        if self.groups:
            cell_change += self.groups.by_level(normal.loadings**2 * cell_stiffening)
        border_change = (stiffening * rows.slopes.T) @ rows.slopes
        steps = np.abs(move) / np.sqrt(variance)
        error = max(
            max(np.abs(cell_change).max(), np.abs(border_change).max()) / _VARIANCE_TOLERANCE,
            max(np.abs(z).max(), steps.max()) / _MEAN_TOLERANCE,
            np.sqrt((abs(force @ move) + cell_change @ cell_change / 2) / _TOTAL_TOLERANCE),
        )
        moves = steps + np.abs(stiffening) * variance
        shift = tilted.site_slope + tilted.site_precision * rows.mean
        sites = np.array([tilted.site_precision, shift])
        return Sweep(log_evidence, normal, sites, error, moves, by_pairs)

    def _by_pairs(self, tilted: Tilted, normal: Conditional) -> float:
        total = 0.0
        for power, values, divisor in (3, tilted.cubic, 12), (4, tilted.quartic, 48):
            sums, pairs = pair_sums(self.to_cells, values)
            total += pairs @ normal.cell_variance**power / divisor
            if self.groups:
                total += self.groups.across_cells(sums * powers(normal.loadings, power)) / divisor
        return total
