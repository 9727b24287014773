"""The terms of a formula from their definitions, as dense covariances."""

import re
from functools import reduce

import numpy as np
import pandas as pd
from scipy.special import ndtr, softmax

from tests.dense_counts import bym2_covariance, leroux_covariance, scaled_covariance


def structure_covariance(kind, W, levels, rho=None):
    """`levels` is their number, for a kind that is not on the graph."""
    if kind in ("rw1", "rw2"):
        D = np.diff(np.eye(levels), int(kind[-1]), axis=0)
        K = np.linalg.pinv(D) @ np.linalg.pinv(D).T
        return K / np.exp(np.log(np.diagonal(K)).mean())
    if kind == "ar1":
        return rho ** np.abs(np.subtract.outer(np.arange(levels), np.arange(levels)))
    if kind in ("bym2", "leroux"):
        return (bym2_covariance if kind == "bym2" else leroux_covariance)(W, 1.0, rho)
    return np.eye(levels) if kind == "iid" else scaled_covariance(W)


def term(label, table, W, values):
    """Its design and its levels' covariance. Columns hold 0, 1, 2..., and `values` are by row."""
    factors, codes = [], 0
    for kind, column in re.findall(r"(\w+)\((\w+)\)", label):
        levels = len(W) if column == "area" else table[column].max() + 1
        own = f"rho_{'time' if kind == 'ar1' else 'space'}[{label}]"
        rho = values.get(own, values.get(f"rho[{label}]"))
        factors.append(structure_covariance(kind, W, levels, rho))
        codes = codes * levels + table[column].to_numpy()
    K = values[f"sigma[{label}]"] ** 2 * reduce(np.kron, factors)
    slope = table[["x"]].to_numpy() if label.startswith("x:") else 1.0
    return slope * np.eye(len(K))[codes], K


def panel(areas, years, seed=0, keep=1.0):
    """Out of order. `y` is Gaussian with standard errors `se`, and `count` has exposures `E`."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        [(a, t) for a in range(areas) for t in range(years)], columns=["area", "t"]
    )
    table = table.sample(frac=keep, random_state=seed)
    table["g"] = rng.permutation(len(table)) % 3
    table["x"], noise = rng.standard_normal((2, len(table)))
    table["se"], table["E"] = rng.uniform(0.3, 0.6, len(table)), rng.uniform(5, 15, len(table))
    eta = 0.3 * table["x"] + np.sin(table["area"] / 2) / 2 + np.cos(table["t"]) / 4
    eta += np.sin(table["area"]) * table["t"] / 8
    return table.assign(
        y=eta + noise * table["se"], count=1.0 * rng.poisson(table["E"] * np.exp(eta))
    )


class Normal:
    """y = X beta + u + noise, with beta flat and u of covariance K."""

    def __init__(self, y, X, K, noise):
        inverse = np.linalg.inv(K + np.diag(noise))
        self.of_beta = np.linalg.inv(X.T @ inverse @ X)
        self._gain = self.of_beta @ X.T @ inverse
        self._residual, self._y = inverse - inverse @ X @ self._gain, y
        self.beta = self._gain @ y
        log_dets = np.linalg.slogdet(inverse)[1] + np.linalg.slogdet(self.of_beta)[1]
        freedom = len(y) - X.shape[1]
        self.log_evidence = (log_dets - y @ self._residual @ y - freedom * np.log(2 * np.pi)) / 2

    def moments(self, cross, variance, X=None):
        """The means and variances of X beta + v, where v has this covariance with u."""
        X = np.zeros((len(cross), len(self.beta))) if X is None else X
        variance = variance - (cross @ self._residual * cross).sum(axis=1)
        variance += (X * (X @ self.of_beta - 2 * cross @ self._gain.T)).sum(axis=1)
        return X @ self.beta + cross @ self._residual @ self._y, variance


def mixture_quantiles(log_weights, means, variances, probabilities):
    """`means` has a row a component. The result has a row a quantity."""
    weights, sds = softmax(log_weights), np.sqrt(np.maximum(variances, 1e-30))[..., None]
    low, high = (means - 6 * sds[..., 0]).min(0)[:, None], (means + 6 * sds[..., 0]).max(0)[:, None]
    for _ in range(30):
        middle = (low + high) / 2
        below = np.tensordot(weights, ndtr((middle - means[..., None]) / sds), 1) < probabilities
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return low
