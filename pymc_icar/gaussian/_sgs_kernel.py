"""The compiled sweep of the spectral Gibbs sampler (Ferreira, Porter & Franck 2021, Section 5).

A sweep is `propose`, then `settle` with the prior's part of the acceptance ratio. `run` loops
over the two for a tabulated prior; the PyMC step calls them with the model's own priors.

The joint move is a random walk in (log variance - log S, psi), with S the weighted sum of
squares at the current theta. That follows the curved ridge between the two variances, and is a
shear of (log variance, psi): symmetric, with unit Jacobian. The target is the density of the
logs, which supplies the factor that the paper's printed ratio lacks.

Random numbers come in as arrays, so a sweep that stops for a missing panel can be repeated.
"""

import numpy as np

from pymc_icar._compiled import compiled
from pymc_icar.engines._table import LOG_DET, ROOT

STATE = np.dtype(
    [
        (name, np.float64)
        for name in (
            *("log_variance", "psi", "offset"),
            *("new_log_variance", "new_psi", "new_offset", "log_ratio"),
            *("statistics_psi", "accept", "accepted"),
            *("tuned", "log_scale", "mean_offset", "mean_psi", "var_offset", "cov", "var_psi"),
        )
    ]
    + [("move_variance", np.bool_), ("move_psi", np.bool_)],
    align=True,
)
READY = -1
# The columns of a draw. The last two are the mean acceptance probability and the share accepted.
THETA, LOG_VARIANCE, PSI, ACCEPT, ACCEPTED = slice(-4), -4, -3, -2, -1
# Where the root starts in a row of a Table.
_ROOT = ROOT.start
_TARGET_ACCEPTANCE = 0.35


@compiled
def _panel(edges: np.ndarray, psi: float) -> int:
    return min(int((psi - edges[0]) / (edges[1] - edges[0])), len(edges) - 2)


@compiled
def _interpolate(
    edges: np.ndarray, slots: np.ndarray, series: np.ndarray, psi: float, out: np.ndarray
) -> int:
    """Fill `out` and return READY, or return the panel that is missing."""
    panel = _panel(edges, psi)
    slot = slots[panel]
    if slot < 0:
        return panel
    x = 2 * (psi - edges[panel]) / (edges[1] - edges[0]) - 1
    out[:] = 0.0
    before, polynomial = x, 1.0
    for degree in range(series.shape[1]):
        for column in range(len(out)):
            out[column] += polynomial * series[slot, degree, column]
        before, polynomial = polynomial, 2 * x * polynomial - before
    return READY


@compiled
def _draw_theta(
    root: np.ndarray, sd: float, prior_rows: np.ndarray, noise: np.ndarray, theta: np.ndarray
) -> None:
    """The Gibbs step. A normal prior is extra rows of data, rotated into the flattened root."""
    p = len(theta)
    size = p + 1
    if len(prior_rows):
        root = root.copy()
    for extra in range(len(prior_rows)):
        row = sd * prior_rows[extra]
        for i in range(p):
            length = np.hypot(root[i * size + i], row[i])
            cosine, sine = root[i * size + i] / length, row[i] / length
            for j in range(i, size):
                upper = root[i * size + j]
                root[i * size + j] = cosine * upper + sine * row[j]
                row[j] = cosine * row[j] - sine * upper
    for i in range(p - 1, -1, -1):
        value = root[i * size + p] + sd * noise[i]
        for j in range(i + 1, p):
            value -= root[i * size + j] * theta[j]
        theta[i] = value / root[i * size + i]


@compiled
def _log_sum_of_squares(root: np.ndarray, theta: np.ndarray) -> float:
    p = len(theta)
    total = 0.0
    for i in range(p + 1):
        value = root[i * (p + 1) + p]
        for j in range(i, p):
            value -= root[i * (p + 1) + j] * theta[j]
        total += value * value
    return np.log(total)


@compiled
def propose(
    states: np.ndarray,
    theta: np.ndarray,
    statistics: np.ndarray,
    n: float,
    edges: np.ndarray,
    slots: np.ndarray,
    series: np.ndarray,
    prior_rows: np.ndarray,
    noise: np.ndarray,
) -> int:
    """Draw theta, propose the variances, and leave the log likelihood ratio in the state.

    `statistics` holds a table row for the current psi and one for the proposal. `noise` is p + 2
    standard normals. Returns READY, or a panel to compute before calling again.
    """
    state = states[0]
    both = state.move_variance and state.move_psi
    scale = np.exp(state.log_scale)
    psi_step = scale * np.sqrt(state.var_psi) * noise[-1] if state.move_psi else 0.0
    slope = state.cov / state.var_psi if both else 0.0
    spread = np.sqrt(max(state.var_offset - slope * state.cov, 1e-6 * state.var_offset))
    offset_step = slope * psi_step + scale * spread * noise[-2] if state.move_variance else 0.0
    inside = edges[0] <= state.psi + psi_step <= edges[-1]
    state.new_psi = state.psi + psi_step if inside else state.psi

    current, proposed = statistics[0], statistics[1]
    if state.statistics_psi != state.psi:
        missing = _interpolate(edges, slots, series, state.psi, current)
        if missing != READY:
            return missing
        state.statistics_psi = state.psi
    missing = _interpolate(edges, slots, series, state.new_psi, proposed)
    if missing != READY:
        return missing

    _draw_theta(current[_ROOT:], np.exp(state.log_variance / 2), prior_rows, noise, theta)
    log_squares = _log_sum_of_squares(current[_ROOT:], theta)
    new_log_squares = _log_sum_of_squares(proposed[_ROOT:], theta)
    state.offset = state.log_variance - (log_squares if both else 0.0)
    state.new_offset = state.offset + offset_step
    state.new_log_variance = state.new_offset + (new_log_squares if both else 0.0)
    deviance_change = (
        n * (state.new_log_variance - state.log_variance)
        + (proposed[LOG_DET] - current[LOG_DET])
        + np.exp(new_log_squares - state.new_log_variance)
        - np.exp(log_squares - state.log_variance)
    )
    state.log_ratio = -deviance_change / 2 if inside else -np.inf
    return READY


@compiled
def settle(
    states: np.ndarray, statistics: np.ndarray, log_prior_ratio: float, uniform: float, tune: bool
) -> bool:
    """Accept or reject, given the ratio of the prior densities of (log variance, psi)."""
    state = states[0]
    log_ratio = state.log_ratio + log_prior_ratio
    probability = 0.0 if np.isnan(log_ratio) else np.exp(min(log_ratio, 0.0))
    accepted = uniform < probability
    state.accept += probability
    if accepted:
        state.accepted += 1
        state.log_variance, state.offset = state.new_log_variance, state.new_offset
        state.psi = state.statistics_psi = state.new_psi
        for column in range(statistics.shape[1]):
            statistics[0, column] = statistics[1, column]
    if tune and (state.move_variance or state.move_psi):
        # Adaptive Metropolis, with a gain that forgets the walk in from a far start.
        if state.tuned == 0:
            state.mean_offset, state.mean_psi = state.offset, state.psi
        state.tuned += 1
        state.log_scale += (probability - _TARGET_ACCEPTANCE) * (state.tuned + 10) ** -0.6
        gain = 4 / (state.tuned + 100)
        offset, psi = state.offset - state.mean_offset, state.psi - state.mean_psi
        state.mean_offset += gain * offset
        state.mean_psi += gain * psi
        state.var_offset += gain * (offset * offset - state.var_offset)
        state.cov += gain * (offset * psi - state.cov)
        state.var_psi += gain * (psi * psi - state.var_psi)
    return accepted


@compiled
def run(
    states: np.ndarray,
    theta: np.ndarray,
    statistics: np.ndarray,
    n: float,
    edges: np.ndarray,
    slots: np.ndarray,
    series: np.ndarray,
    prior_series: np.ndarray,
    noise: np.ndarray,
    uniforms: np.ndarray,
    tune: bool,
    start: int,
    out: np.ndarray,
) -> tuple[int, int]:
    """Sweep under a flat prior on theta and log variance, from sweep `start` on.

    Each row of `out` gets a draw after an equal share of the sweeps. Returns the sweep reached, and
    READY or the panel that stopped it.
    """
    state = states[0]
    p, per_row = len(theta), len(noise) // len(out)
    flat, log_priors = np.empty((0, p + 1)), np.empty((2, 1))
    for sweep in range(start, len(noise)):
        missing = propose(states, theta, statistics, n, edges, slots, series, flat, noise[sweep])
        if missing != READY:
            return sweep, missing
        _interpolate(edges, slots, prior_series, state.psi, log_priors[0])
        _interpolate(edges, slots, prior_series, state.new_psi, log_priors[1])
        settle(states, statistics, log_priors[1, 0] - log_priors[0, 0], uniforms[sweep], tune)
        if (sweep + 1) % per_row == 0:
            row = sweep // per_row
            for j in range(p):
                out[row, j] = theta[j]
            out[row, LOG_VARIANCE], out[row, PSI] = state.log_variance, state.psi
            out[row, ACCEPT], out[row, ACCEPTED] = state.accept / per_row, state.accepted / per_row
            state.accept = state.accepted = 0.0
    return len(noise), READY
