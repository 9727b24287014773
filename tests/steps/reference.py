"""The posterior under a normal prior on beta and any prior on the variances, on a dense grid."""

import numpy as np
from scipy import stats
from scipy.optimize import brentq

from pymc_icar._compat import make_idata
from pymc_icar._idata import dataset
from tests import dense


def quantiles(case, log_prior, beta_prior, sigma2=(0.02, 20), tau=(0.003, 300), cells=120):
    """Rows for the coefficients, then for sigma2 and tau unless held by equal bounds.

    `log_prior` is the density of (sigma2, tau), and `beta_prior` gives beta's mean and covariance
    at those values. The bounds must hold all the mass.
    """
    edges = [np.linspace(*np.log(b), cells + 1 if b[0] < b[1] else 2) for b in (sigma2, tau)]
    sigma2s, taus = (np.exp((each[1:] + each[:-1]) / 2) for each in edges)
    X, y, spatial = case.X, case.y, dense.pseudo_inverse(case.graph.adjacency)
    log_weights, means, variances = [], [], []
    for each in sigma2s:
        priors = [beta_prior(each, value) for value in taus]
        mean, covariance = (np.array(part) for part in zip(*priors, strict=True))
        total = each * (np.eye(len(y)) + spatial / taus[:, None, None]) + X @ covariance @ X.T
        precision, residual = np.linalg.inv(total), y - mean @ X.T
        weighted = np.einsum("kij,kj->ki", precision, residual)
        deviance = np.linalg.slogdet(total)[1] + (residual * weighted).sum(axis=1)
        log_weights.append(log_prior(each, taus) + np.log(each * taus) - deviance / 2)
        cross = covariance @ X.T
        means.append(mean + np.einsum("kij,kj->ki", cross, weighted))
        variances.append(np.diagonal(covariance - cross @ precision @ cross.mT, 0, 1, 2))
    weights = np.exp(log_weights - np.max(log_weights))
    weights /= weights.sum()

    def coefficient(mean, variance, probability):
        def excess(x):
            return (stats.norm.cdf(x, mean, variance**0.5) * weights).sum() - probability

        return brentq(excess, -100, 100)

    columns = zip(np.moveaxis(means, -1, 0), np.moveaxis(variances, -1, 0), strict=True)
    rows = [[coefficient(*column, q) for q in dense.PROBABILITIES] for column in columns]
    for bounds, marginal in zip(edges, (weights.sum(axis=1), weights.sum(axis=0)), strict=True):
        if len(marginal) > 1:
            rows.append(np.exp(np.interp(dense.PROBABILITIES, np.r_[0, marginal.cumsum()], bounds)))
    return np.array(rows)


def posterior_of(**draws):
    """One chain of these draws, in the container that pm.sample returns."""
    arrays = {name: np.asarray(values, float)[None] for name, values in draws.items()}
    return make_idata({"posterior": dataset(arrays, {}, {})})
