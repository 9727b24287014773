"""The compiled exchange algorithm (Murray, Ghahramani & MacKay 2006) with delayed acceptance.

A proposal first faces a screen, a cheap function that is flat where the posterior lives.
Only one that passes needs an exact draw, with which the normalising constants cancel. The second
test divides the screen out again, so the chain is exact whatever the screen is.

Random numbers come in as arrays, so a step whose draw was paused can be resumed.
"""

from typing import NamedTuple

import numpy as np

from pymc_icar._compiled import compiled
from pymc_icar.autologistic._coupling_kernel import DONE, PAUSED, Links, couple

DEGREES_OF_FREEDOM = 8.0
STAY = -1
# The columns of a step's row: its parameters, whether it was accepted, and its draw's depth.
PARAMETERS, ACCEPTED, DEPTH = slice(-2), -2, -1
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
    """Multivariate t components, each of centre + root @ z. Heights are weights over |root|."""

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
def screen(links: Links, target: Target, parameters: np.ndarray, field: np.ndarray) -> float:
    """Fill in the field, and return the log of the screen.

    It has two factors. One is the probability of y given that the map is y or its negative, which
    vanishes where the model prefers the opposite phase: just where coupling is slowest. The other
    is the root of the pseudolikelihood, capped.
    """
    starts, neighbours, weights = links
    n, p = target.X.shape
    eta = parameters[-1]
    mu = np.empty(n)
    for i in range(n):
        field[i] = target.offset[i]
        for a in range(p):
            field[i] += target.X[i, a] * parameters[a]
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
    target: Target, mixture: Mixture, component: int, z: np.ndarray, parameters: np.ndarray
) -> float:
    """Fill in the parameters, and return the log of the prior's density over the mixture's."""
    size, squares, log_density = len(z), 0.0, -np.inf
    for a in range(size):
        parameters[a] = mixture.centres[component, a]
        for b in range(size):
            parameters[a] += mixture.roots[component, a, b] * z[b]
    for a in range(size - 1):
        for b in range(size - 1):
            squares += parameters[a] * target.precision[a, b] * parameters[b]
    for k in range(len(mixture.centres)):
        spread = DEGREES_OF_FREEDOM
        for a in range(size):
            whitened = 0.0
            for b in range(size):
                whitened += mixture.inverse_roots[k, a, b] * (parameters[b] - mixture.centres[k, b])
            spread += whitened * whitened
        part = mixture.log_heights[k] - (DEGREES_OF_FREEDOM + size) / 2 * np.log(spread)
        log_density = np.logaddexp(log_density, part)
    return -squares / 2 - log_density


@compiled
def run(
    links: Links,
    target: Target,
    mixture: Mixture,
    noise: Noise,
    table: np.ndarray,
    bounds: np.ndarray,
    clocks: np.ndarray,
    z: np.ndarray,
    component: int,
    step: int,
    out: np.ndarray,
) -> tuple[int, int, int, float]:
    """Move z and its component from `step` on. Return a status, those two and the last eta tried.

    The proposal is reversible for the mixture: z is autoregressive, and the component is kept or
    drawn afresh. `out` gets a row a step.
    """
    starts, neighbours, weights = links
    clock = clocks[0]
    size, n = len(z), len(bounds)
    parameters, new_parameters, new_z = np.empty(size), np.empty(size), np.empty(size)
    field, new_field = np.empty(n), np.empty(n)
    weight = _weigh(target, mixture, component, z, parameters)
    screened = screen(links, target, parameters, field)
    while step < len(out):
        if clock["budget"] <= 0:
            return PAUSED, component, step, parameters[-1]
        spread = DEGREES_OF_FREEDOM
        for a in range(size):
            spread += z[a] * z[a]
        for a in range(size):
            new_z[a] = noise.memory[step] * z[a] + np.sqrt(spread) * noise.shocks[step, a]
        new_component = component if noise.components[step] == STAY else noise.components[step]
        new_weight = _weigh(target, mixture, new_component, new_z, new_parameters)
        eta, new_screened = new_parameters[-1], -np.inf
        if target.lower < eta < target.upper:
            new_screened = screen(links, target, new_parameters, new_field)
        out[step, ACCEPTED] = out[step, DEPTH] = 0.0
        if noise.log_uniforms[step, 0] < new_screened - screened:
            status = couple(links, new_field, eta, noise.keys[step], table, bounds, clocks)
            if status != DONE:
                return status, component, step, eta
            log_ratio = new_weight - weight - (new_screened - screened)
            for i in range(n):
                drawn, pull = float(bounds[i]), 0.0
                for k in range(starts[i], starts[i + 1]):
                    pull += weights[k] * np.int64(bounds[neighbours[k]])
                log_ratio += (target.y[i] - drawn) * (new_field[i] - field[i])
                log_ratio += (
                    (eta - parameters[-1]) * (target.y[i] * target.pull[i] - drawn * pull) / 2
                )
            out[step, DEPTH] = clock["depth"]
            if noise.log_uniforms[step, 1] < log_ratio:
                out[step, ACCEPTED] = 1.0
                weight, component, screened = new_weight, new_component, new_screened
                field, new_field = new_field, field
                for a in range(size):
                    z[a], parameters[a] = new_z[a], new_parameters[a]
        for a in range(size):
            out[step, a] = parameters[a]
        clock["budget"] -= _SCREEN_SWEEPS
        step += 1
    return DONE, component, step, parameters[-1]
