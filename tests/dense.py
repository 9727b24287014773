"""Slow references written from the definitions, with dense matrices and none of the package."""

from functools import partial

import numpy as np
from scipy import special, stats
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


def loadings(W, area=None, weights=None):
    """The effect's coefficient in each row, once rows are multiplied by their root weights."""
    matrix = np.eye(W.shape[0])[slice(None) if area is None else area]
    return matrix if weights is None else np.sqrt(weights)[:, None] * matrix


def row_covariance(W, sigma2, tau, area=None, weights=None):
    """Of the rows as they are given, not multiplied by their root weights."""
    placed = loadings(W, area)
    noise = np.eye(len(placed)) if weights is None else np.diag(1 / weights)
    return sigma2 * (noise + placed @ pseudo_inverse(W) @ placed.T / tau)


def left_out(y, mean, covariance):
    """The mean and standard deviation of each entry of a normal vector, given the others."""
    moments = []
    for i in range(len(y)):
        rest = np.arange(len(y)) != i
        slopes = np.linalg.solve(covariance[np.ix_(rest, rest)], covariance[rest, i])
        variance = covariance[i, i] - slopes @ covariance[rest, i]
        moments.append([mean[i] + slopes @ (y - mean)[rest], np.sqrt(variance)])
    return np.transpose(moments)


def log_reference_prior(W, X, psi, area=None, weights=None):
    """Keefe, Ferreira & Franck (2019), Eq. 19, as a density of psi = log tau; not normalised."""
    whitened = X if weights is None else np.sqrt(weights)[:, None] * X
    contrasts = null_space(whitened.T).T @ loadings(W, area, weights)
    xi = np.linalg.eigvalsh(contrasts @ pseudo_inverse(W) @ contrasts.T)
    xi[xi < 1e-13 * xi.max()] = 0
    tau = np.exp(np.asarray(psi))[..., None]
    # The shares and their complements have one variance; the smaller keeps more digits.
    shares = np.where(tau > np.median(xi), xi, tau) / (tau + xi)
    return 0.5 * np.log(len(xi) * shares.var(axis=-1))


def log_approximate_prior(W, X, psi, area=None, weights=None):
    return psi - 2 * np.log(0.5 + np.exp(psi))


class Posterior:
    """Under a flat prior on beta and 1 / sigma2, by brute force on a grid of psi."""

    def __init__(self, W, X, y, log_prior=log_reference_prior, psi=None, area=None, weights=None):
        self.psi = np.arange(-24, 26, 0.08) if psi is None else psi
        root = np.ones(len(y)) if weights is None else np.sqrt(weights)
        self.X, self.y = root[:, None] * X, root * y
        self.field, self.loadings = pseudo_inverse(W), loadings(W, area, weights)
        self.spatial = self.loadings @ self.field @ self.loadings.T
        self.dof = len(y) - X.shape[1]
        rows = [self._given(np.exp(value)) for value in self.psi]
        log_likelihood, self.beta, self.beta_variance, self.squares = map(
            np.array, zip(*rows, strict=True)
        )
        log_density = log_likelihood + log_prior(W, X, self.psi, area, weights)
        self.weights = np.exp(log_density - log_density.max())
        self.weights /= self.weights.sum()

    def parameter(self, psi):
        return np.exp(psi)

    def omega(self, tau):
        return np.eye(len(self.y)) + self.spatial / tau

    def _given(self, tau):
        X, y, omega = self.X, self.y, self.omega(tau)
        products = X.T @ np.linalg.solve(omega, np.column_stack([X, y]))
        gram = products[:, :-1]
        beta = np.linalg.solve(gram, products[:, -1])
        squares = (y - X @ beta) @ np.linalg.solve(omega, y - X @ beta)
        log_dets = np.linalg.slogdet(omega)[1] + np.linalg.slogdet(gram)[1]
        log_likelihood = -(log_dets + self.dof * np.log(squares)) / 2
        return log_likelihood, beta, np.diag(np.linalg.inv(gram)), squares

    def log_fractional_scores(self, fraction, log_prior):
        """log(m_1 / m_b) without the effect and with it: Porter, Franck & Ferreira (2024)."""
        n, p = self.X.shape

        def log_c(b, squares):
            power = (n * b - p) / 2
            return special.gammaln(power) - n * b / 2 * np.log(b) - power * np.log(np.pi * squares)

        omegas = np.array([self.omega(tau) for tau in np.exp(self.psi)])
        log_det = np.linalg.slogdet(omegas)[1]
        shared = log_prior - np.linalg.slogdet(self.X.T @ np.linalg.solve(omegas, self.X))[1] / 2
        whole, part = (
            special.logsumexp(log_c(b, self.squares) - b * log_det / 2 + shared)
            for b in (1, fraction)
        )
        plain = self._given(np.inf)[-1]
        return log_c(1, plain) - log_c(fraction, plain), whole - part

    def _student_quantiles(self, location, variance, probabilities):
        scale = np.sqrt(variance * self.squares / self.dof)
        return self._mixture_quantiles(
            partial(special.stdtr, self.dof),
            special.stdtrit(self.dof, probabilities),
            location,
            scale,
            probabilities,
        )

    def _mixture_quantiles(self, cdf, standard, location, scale, probabilities):
        """Over psi, of a distribution with this cdf and these quantiles, shifted and scaled."""
        # The rest is lost in rounding.
        kept = self.weights > 1e-18
        location, scale, weights = location[kept], scale[kept], self.weights[kept]

        def excess(x, probability):
            return cdf((x - location) / scale) @ weights - probability

        quantiles = []
        for probability, each in zip(probabilities, standard, strict=True):
            low, high = (end(location + scale * each) for end in (np.min, np.max))
            margin = 1e-6 * (high - low) + 1e-12 * abs(high)
            ends = low - margin, high + margin
            quantiles.append(brentq(excess, *ends, (probability,), xtol=1e-300))
        return quantiles

    def quantiles(self, probabilities=PROBABILITIES):
        """A row for each coefficient, then sigma2 and tau."""
        rows = [
            self._student_quantiles(location, variance, probabilities)
            for location, variance in zip(self.beta.T, self.beta_variance.T, strict=True)
        ]
        sigma2, scale = stats.invgamma(self.dof / 2), self.squares / 2
        standard = sigma2.ppf(probabilities)
        rows.append(self._mixture_quantiles(sigma2.cdf, standard, 0 * scale, scale, probabilities))
        cdf = make_interp_spline(self.psi, self.weights, k=5).antiderivative()
        ends = self.psi[[0, -1]]
        psi = [brentq(lambda x, q: cdf(x) / cdf(ends[1]) - q, *ends, (q,)) for q in probabilities]
        rows.append(self.parameter(np.array(psi)))
        return np.array(rows)

    def effects(self):
        """Columns mean, sd, lower, upper and prob_positive."""
        areas = len(self.field)
        return self.predictions(np.zeros((areas, self.X.shape[1])), np.arange(areas), 0)

    def predictions(self, X, area, noise):
        """The same of X beta + phi[area] + noise, from the joint precision of beta and phi."""
        values, vectors = np.linalg.eigh(self.field)
        kept = values > 1e-12 * values.max()
        fields = vectors[:, kept] * np.sqrt(values[kept])
        seen, wanted = np.hstack([self.X, self.loadings @ fields]), np.hstack([X, fields[area]])
        prior_root = np.eye(seen.shape[1])[X.shape[1] :]
        means, variances = [], []
        for tau in np.exp(self.psi):
            Q, R = np.linalg.qr(np.vstack([seen, np.sqrt(tau) * prior_root]))
            spread = np.linalg.solve(R.T, wanted.T).T
            means.append(spread @ Q[: len(seen)].T @ self.y)
            variances.append((spread**2).sum(axis=1) + noise)
        return self.tabulate(np.array(means), np.array(variances))

    def tabulate(self, means, variances):
        """From the means and variances over sigma2, with a row for each psi."""
        table = np.zeros((means.shape[1], 5))
        for row in np.flatnonzero(variances.max(axis=0) > 1e-12):
            location, variance = means[:, row], variances[:, row]
            mean = location @ self.weights
            second = (location - mean) ** 2 + variance * self.squares / (self.dof - 2)
            scale = np.sqrt(variance * self.squares / self.dof)
            table[row] = (
                mean,
                np.sqrt(second @ self.weights),
                *self._student_quantiles(location, variance, (0.025, 0.975)),
                special.stdtr(self.dof, location / scale) @ self.weights,
            )
        return table


class GammaPosterior(Posterior):
    """Under Gamma(shape, rate) priors on 1 / sigma2 and on tau / sigma2."""

    def __init__(self, W, X, y, noise, spatial, psi=None, area=None, weights=None):
        psi = np.arange(-26, 28, 0.08) if psi is None else psi
        super().__init__(W, X, y, lambda *_: 0, psi, area, weights)
        self.noise, self.spatial_prior = noise, spatial
        # The joint density of (log sigma2, psi) is summed over a grid; no conjugacy is assumed.
        log_sigma2 = np.arange(-30, 30, 0.02)
        likelihood = np.array([self._given(tau)[0] for tau in np.exp(psi)])[:, None]
        likelihood += self.dof / 2 * np.log(self.squares)[:, None]
        likelihood = (
            likelihood - (self.dof * log_sigma2 + self.squares[:, None] / np.exp(log_sigma2)) / 2
        )
        self.joint = np.exp(
            (joint := likelihood + self.log_prior(log_sigma2, psi[:, None])) - joint.max()
        )
        self.weights = self.joint.sum(axis=1) / self.joint.sum()
        self.log_sigma2 = log_sigma2
        # Keefe et al., Section 5.3: sigma2 given tau is inverse gamma.
        self.dof += 2 * (noise[0] + spatial[0])
        self.squares = self.squares + 2 * (noise[1] + spatial[1] * np.exp(psi))

    def log_prior(self, log_sigma2, psi):
        return sum(
            stats.gamma.logpdf(np.exp(log_precision), shape, scale=1 / rate) + log_precision
            for (shape, rate), log_precision in [
                (self.noise, -log_sigma2),
                (self.spatial_prior, psi - log_sigma2),
            ]
        )
