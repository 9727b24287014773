"""The compiled log pseudolikelihood of the centred autologistic model, with its derivatives."""

import numpy as np

from pymc_icar._compiled import compiled
from pymc_icar.autologistic._coupling_kernel import Links


@compiled
def evaluate(
    links: Links,
    X: np.ndarray,
    offset: np.ndarray,
    y: np.ndarray,
    parameters: np.ndarray,
    work: np.ndarray,
    score: np.ndarray,
    information: np.ndarray,
) -> float:
    """Return the value at the parameters, and add to `score` and the lower `information`.

    `work` has a row for each of three numbers an area.
    """
    starts, neighbours, weights = links
    n, p = X.shape
    eta = parameters[-1]
    linear, mu, residual = work[0], work[1], work[2]
    slope = np.empty(len(parameters))
    for i in range(n):
        linear[i] = offset[i]
        for a in range(p):
            linear[i] += X[i, a] * parameters[a]
        mu[i] = 1 / (1 + np.exp(-linear[i]))

    value = 0.0
    for i in range(n):
        for a in range(p):
            slope[a] = X[i, a]
        slope[p] = 0.0
        for k in range(starts[i], starts[i + 1]):
            j = neighbours[k]
            slope[p] += weights[k] * (y[j] - mu[j])
            pull = eta * weights[k] * mu[j] * (1 - mu[j])
            for a in range(p):
                slope[a] -= pull * X[j, a]
        sign = 2 * y[i] - 1
        margin = sign * (linear[i] + eta * slope[p])
        odds = np.exp(-abs(margin))
        value += min(margin, 0.0) - np.log1p(odds)
        residual[i] = sign * (odds if margin > 0 else 1.0) / (1 + odds)
        variance = odds / ((1 + odds) * (1 + odds))
        for a in range(p + 1):
            score[a] += residual[i] * slope[a]
            for b in range(a + 1):
                information[a, b] += variance * slope[a] * slope[b]

    # Centring makes the log odds curved in the parameters.
    for i in range(n):
        pull = 0.0
        for k in range(starts[i], starts[i + 1]):
            pull += weights[k] * residual[neighbours[k]]
        pull *= mu[i] * (1 - mu[i])
        for a in range(p):
            information[p, a] += pull * X[i, a]
            for b in range(a + 1):
                information[a, b] += eta * pull * (1 - 2 * mu[i]) * X[i, a] * X[i, b]
    return value
