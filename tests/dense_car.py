"""The proper CAR of De Oliveira (2009) from its definitions, with dense matrices."""

import numpy as np
from scipy import special
from scipy.linalg import null_space

from tests import dense


def rho_range(W):
    return 1 / np.linalg.eigvalsh(W)[[0, -1]]


def covariance(W, sigma2, rho, weights=1.0):
    root = np.sqrt(weights) * np.ones(len(W))
    return sigma2 * np.linalg.inv(np.eye(len(W)) - rho * W) / np.outer(root, root)


def log_prior(name, W, X, rho):
    """His Theorem 1 and Remark 4, as densities of rho, which may be an array. X is weighted."""
    rho = np.asarray(rho, dtype=float)[..., None]
    if name == "uniform":
        return 0 * rho[..., 0]
    if name == "reference":
        # The information in the contrasts L'y, whose covariance is L' Q^-1 L.
        values, vectors = np.linalg.eigh(W)
        rotated, precisions = vectors.T @ null_space(X.T), 1 - rho * values
        rotated[np.abs(rotated).max(axis=1) < 1e-10] = 0
        basis = np.linalg.qr(rotated / np.sqrt(precisions)[..., None])[0]
        v = np.linalg.eigvalsh(basis.mT * (values / precisions)[..., None, :] @ basis)
    else:
        values = np.linalg.eigvalsh(W)
        v = values / (1 - rho * values)
    rule = 0
    if name == "jeffreys_rule":
        rule = np.linalg.slogdet(X.T @ (np.eye(len(W)) - rho[..., None] * W) @ X)[1]
    return (np.log(v.shape[-1] * v.var(axis=-1)) + rule) / 2


class Posterior(dense.Posterior):
    """y may have NaN. The tails beyond the grid hold about 1e-5 of the mass."""

    def __init__(self, W, X, y, prior="independence_jeffreys", weights=1.0, step=0.15):
        self.W, self.root = W, np.sqrt(weights) * np.ones(len(y))
        self.seen, self.low, self.high = ~np.isnan(y), *rho_range(W)
        self.whole_X = self.root[:, None] * X
        self.X, self.y = self.whole_X[self.seen], (self.root * y)[self.seen]
        self.psi = np.arange(-30, 30, step)
        self.dof = len(self.y) - X.shape[1] * (prior != "jeffreys_rule")
        self.rho = self.parameter(self.psi)
        rows = [self._given(rho) for rho in self.rho]
        log_density, self.beta, self.beta_variance, self.squares = map(
            np.array, zip(*rows, strict=True)
        )
        log_density += log_prior(prior, W, self.whole_X, self.rho)
        log_density += np.log((self.rho - self.low) * (self.high - self.rho))
        self.weights = special.softmax(log_density)

    def parameter(self, psi):
        return self.low + (self.high - self.low) * special.expit(psi)

    def precision(self, rho):
        """Of the observed values: the Schur complement."""
        Q, seen = np.eye(len(self.W)) - rho * self.W, self.seen
        cross = Q[~seen][:, seen]
        return Q[seen][:, seen] - cross.T @ np.linalg.solve(Q[~seen][:, ~seen], cross)

    def _given(self, rho):
        X, y, P = self.X, self.y, self.precision(rho)
        gram = X.T @ P @ X
        beta = np.linalg.solve(gram, X.T @ P @ y)
        squares = (y - X @ beta) @ P @ (y - X @ beta)
        log_dets = np.linalg.slogdet(gram)[1] - np.linalg.slogdet(P)[1]
        log_likelihood = -(log_dets + self.dof * np.log(squares)) / 2
        return log_likelihood, beta, np.diag(np.linalg.inv(gram)), squares

    def _linear(self, target):
        """Summaries of target(rho) @ [beta, missing errors, observed errors], for each row."""
        p, gaps = self.X.shape[1], (~self.seen).sum()
        # The errors on the whole map are y + shift @ [beta, missing errors].
        shift, y = np.zeros((len(self.W), p + gaps)), np.zeros(len(self.W))
        shift[self.seen, :p], shift[~self.seen, p:], y[self.seen] = -self.X, np.eye(gaps), self.y
        means, variances = [], []
        for rho in self.rho:
            Q = np.eye(len(self.W)) - rho * self.W
            spread = np.linalg.inv(shift.T @ Q @ shift)
            on_beta, on_errors = target(rho)
            slopes = on_errors @ shift + np.pad(on_beta, ((0, 0), (0, gaps)))
            means.append(on_errors @ y - slopes @ spread @ shift.T @ Q @ y)
            variances.append(np.diag(slopes @ spread @ slopes.T))
        return self.tabulate(np.array(means), np.array(variances))

    def effects(self):
        return self._linear(lambda rho: (0 * self.whole_X, rho * self.W / self.root[:, None]))

    def missing_responses(self):
        X, errors = self.whole_X / self.root[:, None], np.diag(1 / self.root)
        return self._linear(lambda rho: (X[~self.seen], errors[~self.seen]))
