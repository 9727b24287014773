"""The centred autologistic model, slowly, from its definition."""

from itertools import product

import numpy as np
from scipy.special import expit, logsumexp
from scipy.stats import chi2


def states(n):
    return np.array(list(product([0.0, 1.0], repeat=n)))


def state_numbers(maps):
    return (maps @ 2 ** np.arange(maps.shape[-1])[::-1]).astype(int)


def log_probabilities(A, linear, eta):
    """Of every state, on the last axis."""
    Z = states(len(A))
    energy = linear @ Z.T - eta * (expit(linear) @ A @ Z.T) + eta / 2 * (Z @ A * Z).sum(axis=1)
    return energy - logsumexp(energy, axis=-1, keepdims=True)


def conditional_probabilities(A, y, linear, eta):
    return expit(linear + eta * ((y - expit(linear)) @ A))


def log_pseudolikelihood(A, y, linear, eta):
    p = conditional_probabilities(A, y, linear, eta)
    return np.log(np.where(y == 1, p, 1 - p)).sum(axis=-1)


def assert_distributed(maps, A, linear, eta):
    """Pearson's test over all states, with the rarest pooled, at a level of 1 in 10,000."""
    expected = len(maps) * np.exp(log_probabilities(A, linear, eta))
    counts = np.bincount(state_numbers(maps), minlength=len(expected))
    rare = expected <= max(5, expected.min())
    counts, expected = (np.append(each[~rare], each[rare].sum()) for each in (counts, expected))
    statistic = ((counts - expected) ** 2 / expected).sum()
    assert chi2.sf(statistic, len(counts) - 1) > 1e-4, f"{statistic:.0f} on {len(counts)} cells"


def midpoints(lower, upper, count):
    return lower + (np.arange(count) + 0.5) * (upper - lower) / count


def grid_quantiles(log_density, axes, probabilities):
    """Of each margin of a density on a grid of midpoints."""
    mass, rows = np.exp(log_density - logsumexp(log_density)), []
    for k, axis in enumerate(axes):
        margin = np.moveaxis(mass, k, 0).reshape(len(axis), -1).sum(axis=1)
        edges = axis[0] + (np.arange(len(axis) + 1) - 0.5) * (axis[1] - axis[0])
        rows.append(np.interp(probabilities, np.append(0, margin.cumsum()), edges))
    return np.array(rows)
