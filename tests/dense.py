"""Slow references written from the definitions, with dense matrices and none of the package."""

import numpy as np
from scipy import stats
from scipy.interpolate import make_interp_spline
from scipy.linalg import null_space
from scipy.optimize import brentq
from scipy.sparse.csgraph import connected_components

PROBABILITIES = (0.025, 0.5, 0.975)


def laplacian(W):
    W = W.toarray() if hasattr(W, "toarray") else np.asarray(W, dtype=float)
    return np.diag(W.sum(axis=1)) - W


def pseudo_inverse(W):
    """H+, with the null space taken from the components and not from a threshold."""
    H = laplacian(W)
    _, labels = connected_components(H != 0, directed=False)
    means = (labels[:, None] == labels) / np.bincount(labels)[labels]
    return np.linalg.inv(H + means) - means


def covariance(W, sigma2, tau):
    return sigma2 * (np.eye(W.shape[0]) + pseudo_inverse(W) / tau)


def log_reference_prior(W, X, psi):
    """Keefe, Ferreira & Franck (2019), Eq. 19, as a density of psi = log tau; not normalised."""
    complement = null_space(X.T)
    xi = np.maximum(np.linalg.eigvalsh(complement.T @ pseudo_inverse(W) @ complement), 0)
    tau = np.exp(np.asarray(psi))[..., None]
    # The shares and their complements have one variance; the smaller keeps more digits.
    shares = np.where(tau > np.median(xi), xi, tau) / (tau + xi)
    return 0.5 * np.log(len(xi) * shares.var(axis=-1))


def log_approximate_prior(W, X, psi):
    return psi - 2 * np.log(0.5 + np.exp(psi))


class Posterior:
    """Under a flat prior on beta and 1 / sigma2, by brute force on a grid of psi."""

    def __init__(self, W, X, y, log_prior=log_reference_prior, psi=None):
        self.psi = np.arange(-24, 26, 0.08) if psi is None else psi
        self.X, self.y, self.spatial = X, y, pseudo_inverse(W)
        self.dof = len(y) - X.shape[1]
        rows = [self._given(np.exp(value)) for value in self.psi]
        log_likelihood, self.beta, self.beta_variance, self.squares = map(
            np.array, zip(*rows, strict=True)
        )
        log_density = log_likelihood + log_prior(W, X, self.psi)
        self.weights = np.exp(log_density - log_density.max())
        self.weights /= self.weights.sum()

    def omega(self, tau):
        return np.eye(len(self.y)) + self.spatial / tau

    def _given(self, tau):
        X, y, omega = self.X, self.y, self.omega(tau)
        gram = X.T @ np.linalg.solve(omega, X)
        beta = np.linalg.solve(gram, X.T @ np.linalg.solve(omega, y))
        squares = (y - X @ beta) @ np.linalg.solve(omega, y - X @ beta)
        log_dets = np.linalg.slogdet(omega)[1] + np.linalg.slogdet(gram)[1]
        log_likelihood = -(log_dets + self.dof * np.log(squares)) / 2
        return log_likelihood, beta, np.diag(np.linalg.inv(gram)), squares

    def _student_quantiles(self, location, variance, probabilities):
        scale = np.sqrt(variance * self.squares / self.dof)
        mixture = stats.t(self.dof, location, scale)
        return [self._solve(mixture.cdf, mixture.ppf(q), q) for q in probabilities]

    def _solve(self, cdf, candidates, probability):
        low, high = candidates.min(), candidates.max()
        margin = 1e-6 * (high - low) + 1e-12 * abs(high)
        return brentq(
            lambda x: cdf(x) @ self.weights - probability, low - margin, high + margin, xtol=1e-300
        )

    def quantiles(self, probabilities=PROBABILITIES):
        """A row for each coefficient, then sigma2 and tau."""
        rows = [
            self._student_quantiles(location, variance, probabilities)
            for location, variance in zip(self.beta.T, self.beta_variance.T, strict=True)
        ]
        sigma2 = stats.invgamma(self.dof / 2, scale=self.squares / 2)
        rows.append([self._solve(sigma2.cdf, sigma2.ppf(q), q) for q in probabilities])
        cdf = make_interp_spline(self.psi, self.weights, k=5).antiderivative()
        ends = self.psi[[0, -1]]
        psi = [brentq(lambda x, q: cdf(x) / cdf(ends[1]) - q, *ends, (q,)) for q in probabilities]
        rows.append(np.exp(psi))
        return np.array(rows)

    def effects(self):
        """Columns mean, sd, lower, upper and prob_positive, from the joint law of phi and y."""
        X, means, variances = self.X, [], []
        for tau in np.exp(self.psi):
            prior, precision = self.spatial / tau, np.linalg.inv(self.omega(tau))
            projector = precision - precision @ X @ np.linalg.solve(
                X.T @ precision @ X, X.T @ precision
            )
            # prior = Omega - I, written so that nothing large is subtracted as tau -> 0.
            smoother = np.eye(len(X)) - precision if tau < 1 else prior @ precision
            through_beta = smoother @ X @ np.linalg.solve(X.T @ precision @ X, X.T @ smoother)
            means.append(prior @ projector @ self.y)
            variances.append(np.diag(smoother + through_beta))
        table = np.zeros((len(X), 5))
        for area in np.flatnonzero(np.diag(self.spatial) > 0):
            location, variance = np.array(means)[:, area], np.array(variances)[:, area]
            mean = location @ self.weights
            second = (location - mean) ** 2 + variance * self.squares / (self.dof - 2)
            scale = np.sqrt(variance * self.squares / self.dof)
            table[area] = (
                mean,
                np.sqrt(second @ self.weights),
                *self._student_quantiles(location, variance, (0.025, 0.975)),
                stats.t.sf(0, self.dof, location, scale) @ self.weights,
            )
        return table
