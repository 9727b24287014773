"""The compiled exchange algorithm (Murray, Ghahramani & MacKay 2006) with delayed acceptance.

A proposal first faces a screen, a cheap function of theta that is flat where the posterior lives.
Only one that passes needs an exact draw, with which the normalising constants cancel. The second
test divides the screen out again, so the chain is exact whatever the screen is.

Random numbers come in as arrays, so a step whose draw was paused can be resumed.
"""

from typing import NamedTuple

import numpy as np

from pymc_icar._compiled import compiled
from pymc_icar.autologistic._coupling_kernel import BUDGET, DEPTH, DONE, PAUSED, Links, couple

DEGREES_OF_FREEDOM = 8.0
STAY = -1
# What weighing a proposal costs, in sweeps.
_SCREEN_SWEEPS = 6


class Target(NamedTuple):
    """The data and the prior. `pull` is A y, and the screen is flat above `floor`."""

    X: np.ndarray
    offset: np.ndarray
    y: np.ndarray
    pull: np.ndarray
    precision: np.ndarray
    lower: float
    upper: float
    floor: float


class Mixture(NamedTuple):
    """Multivariate t components: theta = centre + root @ z. Heights are weights over |root|."""

    centres: np.ndarray
    roots: np.ndarray
    inverse_roots: np.ndarray
    log_heights: np.ndarray


class Noise(NamedTuple):
    """For each step: the proposal's parts, two log uniforms and the key of the exact draw."""

    components: np.ndarray
    """Where to move to, or STAY."""
    memory: np.ndarray
    shocks: np.ndarray
    log_uniforms: np.ndarray
    keys: np.ndarray


@compiled
def screen(links: Links, target: Target, theta: np.ndarray, field: np.ndarray) -> float:
    """Fill in the field, and return the log of the screen.

    It has two factors. One is the probability of y given that the map is y or its negative, which
    vanishes where the model prefers the opposite phase: just where coupling is slowest. The other
    is the root of the pseudolikelihood, capped.
    """
    starts, neighbours, weights = links
    (n, p), eta = target.X.shape, theta[-1]
    mu = np.empty(n)
    for i in range(n):
        field[i] = target.offset[i]
        for a in range(p):
            field[i] += target.X[i, a] * theta[a]
        mu[i] = 1 / (1 + np.exp(-field[i]))
    flipped, pseudo, product = 0.0, 0.0, 1.0
    for i in range(n):
        degree = 0.0
        for k in range(starts[i], starts[i + 1]):
            field[i] -= eta * weights[k] * mu[neighbours[k]]
            degree += weights[k]
        sign = 2 * target.y[i] - 1
        flipped -= sign * (field[i] + eta * degree / 2)
        margin = sign * (field[i] + eta * target.pull[i])
        pseudo += min(margin, 0.0)
        # One logarithm serves many areas.
        product *= 1 + np.exp(-abs(margin))
        if product > 1e300 or i == n - 1:
            pseudo, product = pseudo - np.log(product), 1.0
    phase = -max(flipped, 0.0) - np.log1p(np.exp(-abs(flipped)))
    return phase + min(pseudo - target.floor, 0.0) / 2


@compiled
def _weigh(
    target: Target, mixture: Mixture, component: int, z: np.ndarray, theta: np.ndarray
) -> float:
    """Fill in theta, and return the log of the prior's density over the mixture's."""
    size, squares, log_density = len(z), 0.0, -np.inf
    for a in range(size):
        theta[a] = mixture.centres[component, a]
        for b in range(size):
            theta[a] += mixture.roots[component, a, b] * z[b]
    for a in range(size - 1):
        for b in range(size - 1):
            squares += theta[a] * target.precision[a, b] * theta[b]
    for k in range(len(mixture.centres)):
        spread = DEGREES_OF_FREEDOM
        for a in range(size):
            whitened = 0.0
            for b in range(size):
                whitened += mixture.inverse_roots[k, a, b] * (theta[b] - mixture.centres[k, b])
            spread += whitened * whitened
        term = mixture.log_heights[k] - (DEGREES_OF_FREEDOM + size) / 2 * np.log(spread)
        log_density = np.logaddexp(log_density, term)
    return -squares / 2 - log_density


@compiled
def run(
    links: Links,
    target: Target,
    mixture: Mixture,
    noise: Noise,
    table: np.ndarray,
    bounds: np.ndarray,
    clock: np.ndarray,
    z: np.ndarray,
    component: int,
    step: int,
    out: np.ndarray,
) -> tuple[int, int, int, float]:
    """Move z and its component from `step` on. Return a status, those two and the last eta tried.

    The proposal is reversible for the mixture: z is autoregressive, and the component is kept or
    drawn afresh. Each row of `out` gets theta, whether the step was accepted, and its draw's depth.
    """
    starts, neighbours, weights = links
    size, n = len(z), len(bounds)
    theta, new_theta, new_z = np.empty(size), np.empty(size), np.empty(size)
    field, new_field = np.empty(n), np.empty(n)
    weight = _weigh(target, mixture, component, z, theta)
    screened = screen(links, target, theta, field)
    while step < len(out):
        if clock[BUDGET] <= 0:
            return PAUSED, component, step, theta[-1]
        spread = DEGREES_OF_FREEDOM
        for a in range(size):
            spread += z[a] * z[a]
        for a in range(size):
            new_z[a] = noise.memory[step] * z[a] + np.sqrt(spread) * noise.shocks[step, a]
        new_component = component if noise.components[step] == STAY else noise.components[step]
        new_weight = _weigh(target, mixture, new_component, new_z, new_theta)
        eta, new_screened = new_theta[-1], -np.inf
        if target.lower < eta < target.upper:
            new_screened = screen(links, target, new_theta, new_field)
        out[step, size] = out[step, size + 1] = 0.0
        if noise.log_uniforms[step, 0] < new_screened - screened:
            status = couple(links, new_field, eta, noise.keys[step], table, bounds, clock)
            if status != DONE:
                return status, component, step, eta
            log_ratio = new_weight - weight - (new_screened - screened)
            for i in range(n):
                drawn, pull = float(bounds[i]), 0.0
                for k in range(starts[i], starts[i + 1]):
                    pull += weights[k] * np.int64(bounds[neighbours[k]])
                log_ratio += (target.y[i] - drawn) * (new_field[i] - field[i])
                log_ratio += (eta - theta[-1]) * (target.y[i] * target.pull[i] - drawn * pull) / 2
            out[step, size + 1] = clock[DEPTH]
            if noise.log_uniforms[step, 1] < log_ratio:
                out[step, size] = 1.0
                weight, component, screened = new_weight, new_component, new_screened
                field, new_field = new_field, field
                for a in range(size):
                    z[a], theta[a] = new_z[a], new_theta[a]
        for a in range(size):
            out[step, a] = theta[a]
        clock[BUDGET] -= _SCREEN_SWEEPS
        step += 1
    return DONE, component, step, theta[-1]
