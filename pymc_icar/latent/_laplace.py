"""The normal approximation to a latent model's coefficients and effects, given theta.

It only chooses the sampler's coordinates: its errors cost speed, and never bias the draws.
"""

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular

from pymc_icar.graph._cholesky import Qdldl, require_factor
from pymc_icar.latent._model import LatentModel

_MOST_STEPS = 50
_NONE = np.zeros(0)


@dataclass
class Normal:
    """The approximation as a chain of conditionals: the coefficients, then u, then v."""

    coefficients: np.ndarray
    root: np.ndarray
    """Upper triangular; times its transpose, the coefficients' covariance."""
    log_det: float
    u: np.ndarray = field(default_factory=_NONE.copy)
    effects: np.ndarray = field(default_factory=_NONE.copy)
    """u and v times their scales."""
    u_slopes: np.ndarray = field(default_factory=_NONE.copy)
    """How the mean of u moves with each column of `root`."""
    u_noise: tuple[np.ndarray, ...] = ()
    """The factor's entries and reciprocal root pivots; the direction that removes each
    component's sum; and that sum's reciprocal standard deviation."""
    evidence: tuple[np.ndarray, ...] = ()
    """Each area's weight, weighted working response and weighted covariates."""

    @property
    def point(self) -> np.ndarray:
        """It gives the same eta at any theta, so it is a safe start for another."""
        return np.concatenate([self.coefficients, self.effects])


class Laplace:
    def __init__(self, model: LatentModel) -> None:
        self.model, laplacian = model, model.laplacian
        self.areas = 0 if laplacian is None else laplacian.n
        if laplacian is None:
            return
        n, rows = laplacian.n, len(model.y)
        require_factor(n, laplacian.matrix.nnz, model.Z.shape[1] + 2)
        # Below the least positive eigenvalue, and enough to factor a component without data.
        ridge = sp.diags_array(0.3 / laplacian.sizes[laplacian.labels])
        self._prior = sp.csr_array(laplacian.matrix + ridge)
        self._upper = sp.triu(self._prior, format="csc")
        self._upper.sort_indices()
        self.cholesky = Qdldl(self._upper)
        self._to_areas = sp.csr_array((np.ones(rows), (model.area, np.arange(rows))), (n, rows))

    def start(self) -> np.ndarray:
        """Least squares on the link's scale, and no effect."""
        model, p = self.model, len(self.model.covariate_precision)
        linked = np.log(model.y + 0.5) - model.offset
        if model.family.rate(np.zeros(1))[0] < 1:
            linked -= np.log(model.size - model.y + 0.5)
        point = np.zeros(model.Z.shape[1] + 2 * self.areas)
        point[:p] = np.linalg.lstsq(model.Z[:, :p], linked)[0]
        return point

    def _evaluate(self, theta: np.ndarray, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density of a point and the data, and eta less its offset."""
        model, p = self.model, len(self.model.covariate_precision)
        coefficients, smooth, rough = np.split(point, np.cumsum([model.Z.shape[1], self.areas]))
        eta, variances = model.Z @ coefficients, model.moran_variances(theta)
        penalty = coefficients[:p] @ model.covariate_precision @ coefficients[:p]
        penalty += (coefficients[p:] ** 2 / variances + np.log(variances)).sum()
        if self.areas:
            structured, _, independent = model.scales(theta)
            eta += (smooth + rough)[model.area]
            u, v = smooth / structured, rough / np.where(independent > 0, independent, 1)
            penalty += u @ (self._prior @ u) + v @ v
        alpha = model.natural(theta).get("alpha")
        with np.errstate(over="ignore"):
            terms = model.family.log_density(model.y, eta + model.offset, model.size, alpha)
            return float(terms.sum() - penalty / 2), eta

    def approximate(self, theta: np.ndarray, point: np.ndarray) -> tuple[Normal, float]:
        """By Newton's method from `point`; also the approximate log posterior of theta."""
        height, eta = self._evaluate(theta, point)
        for _ in range(_MOST_STEPS):
            normal = self._linearised(theta, eta)
            step, before = normal.point - point, height
            for halvings in range(30):
                trial = self._evaluate(theta, point + step / 2**halvings)
                if trial[0] >= before - 1e-6:
                    point, (height, eta) = point + step / 2**halvings, trial
                    break
            if height - before < 1e-2:
                break
        return normal, height - normal.log_det / 2 + self.model.log_prior(theta)

    def _linearised(self, theta: np.ndarray, eta: np.ndarray) -> Normal:
        model, p = self.model, len(self.model.covariate_precision)
        alpha = model.natural(theta).get("alpha")
        score, weights = model.family.slopes(model.y, eta + model.offset, model.size, alpha)
        weighted = np.column_stack([weights[:, None] * model.Z, weights * eta + score])
        # The coefficients' precision, with the right-hand side as its last column.
        system = model.Z.T @ weighted
        system[:p, :p] += model.covariate_precision
        moran = np.arange(p, len(system))
        system[moran, moran] += 1 / model.moran_variances(theta)
        if model.laplacian is None:
            return _solved(system)

        structured, _, independent = model.scales(theta)
        mass, sums = self._to_areas @ weights, self._to_areas @ weighted
        kept = 1 / (1 + independent**2 * mass)
        system -= sums[:, :-1].T @ ((independent**2 * kept)[:, None] * sums)
        values = self._upper.data.copy()
        values[self._upper.indptr[1:] - 1] += structured**2 * kept * mass
        pivots, sources = self.cholesky.factor(values), (structured * kept)[:, None] * sums
        solved = self.cholesky.solve(np.column_stack([sources, np.ones(self.areas)]))
        labels, totals = model.laplacian.labels, model.laplacian.membership @ solved
        direction = solved[:, -1] / totals[labels, -1]
        smoothed = solved[:, :-1] - direction[:, None] * totals[labels, :-1]

        normal = _solved(system - sources[:, :-1].T @ smoothed)
        normal.log_det += np.log(pivots / kept).sum() + np.log(totals[:, -1]).sum()
        residual = np.r_[-normal.coefficients, 1.0]
        normal.u, normal.u_slopes = smoothed @ residual, -(smoothed[:, :-1] @ normal.root).T
        v = independent * kept * (sums @ residual - mass * structured * normal.u)
        normal.effects = np.r_[structured * normal.u, independent * v]
        normal.u_noise = self.cholesky.triangle()[2], pivots**-0.5, direction, totals[:, -1] ** -0.5
        normal.evidence = mass, sums[:, -1], sums[:, :-1].T
        return normal


def _solved(system: np.ndarray) -> Normal:
    precision = system[:, :-1]
    # Rounding error must not make a nearly flat direction negative.
    lower = np.linalg.cholesky(precision + np.diag(1e-12 * np.diagonal(precision) + 1e-30))
    root = solve_triangular(lower, np.eye(len(lower)), lower=True, check_finite=False).T
    return Normal(root @ (system[:, -1] @ root), root, 2 * np.log(np.diagonal(lower)).sum())
