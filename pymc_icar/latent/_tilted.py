"""Each row's tilted density: its likelihood times a normal cavity.

In d, the distance of eta from a `centre`, the cavity is exp(slope d - precision d^2 / 2). That form
allows a flat one, as when a row alone determines a coefficient.

The integrals are by the trapezoid rule, outwards from the mode until nothing is left. Its error
falls geometrically with the step, and it follows a density with one long tail and one cliff, as of
a count of zero, which a Gauss-Hermite rule of any usual size does not.

The site that matches the tilted mean and variance is, by Stein's identity, the regression of the
likelihood's score on eta under that density. Found so, it keeps its digits when it is a millionth
of the cavity, and log-concavity makes its precision positive. The third cumulant likewise is

    variance * E[(d - mean)^2 * (the score's residual from that regression)].
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from pymc_icar._compiled import compiled_unchecked
from pymc_icar.latent._count_kernel import log_ways, row_density

# The likelihoods are analytic within pi / 2 of the real line, which bounds the step at about 0.6.
_SHARPNESS = 2.5
_NEGLIGIBLE = 1e-8
_MOST_MOVES = 200
_MOST_POINTS = 5000


class Tilted(NamedTuple):
    log_mass: np.ndarray
    site_precision: np.ndarray
    site_slope: np.ndarray
    """At the centre."""
    variance: np.ndarray
    third: np.ndarray
    fourth: np.ndarray
    """Cumulants."""
    log_likelihood: np.ndarray
    """Its expectation."""

    @property
    def cubic(self) -> np.ndarray:
        """The third derivative of the log likelihood, as the marginal feels it."""
        return self.third / (self.variance**2 * self.variance)

    @property
    def quartic(self) -> np.ndarray:
        return self.fourth / (self.variance**2) ** 2


@dataclass(frozen=True)
class Likelihood:
    """Of counts that lie in low..high. Here eta leaves out the offset."""

    family: Any
    low: np.ndarray
    high: np.ndarray
    size: np.ndarray
    offset: np.ndarray

    def of_rows(self, rows: np.ndarray) -> Self:
        names = "low", "high", "size", "offset"
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def tilted(
        self,
        centre: np.ndarray,
        slope: np.ndarray,
        precision: np.ndarray,
        dispersion: float,
        power: float = 1.0,
    ) -> Tilted:
        """`power` is that of the likelihood. Other than 1, it serves `log_mass` alone."""
        rows = self.low, self.high, self.size, centre + self.offset, slope, precision
        return Tilted(*_tilt(self.family.code, float(dispersion), power, *rows))

    def first_sites(self, dispersion: float) -> np.ndarray:
        """Precisions and shifts: Laplace's, at rates that are shrunk towards the overall one."""
        family, count = self.family, (self.low + self.high) / 2
        exposure, kept = family.exposure(self.size, self.offset)
        # A proper prior allows data with no event, or with nothing else.
        events = np.clip(count.sum(), 0.1, family.greatest(self.size).sum() - 0.1)
        rate = events / exposure.sum()
        prior_exposure = 1 / family.variance(rate, np.ones(1), np.inf)
        shrunk = (count + prior_exposure * rate) / (exposure + prior_exposure)
        eta = family.link(shrunk) - kept
        score, precision = family.slopes(count, eta + self.offset, self.size, dispersion)
        # A range says no more than its width does.
        vagueness = 1 + precision * np.log((self.high + 0.5) / (self.low + 0.5)) ** 2 / 4
        return np.array([precision, precision * eta + score]) / vagueness


@compiled_unchecked
def _tilt(
    family: int,
    alpha: float,
    power: float,
    lows: np.ndarray,
    highs: np.ndarray,
    sizes: np.ndarray,
    centres: np.ndarray,
    slopes: np.ndarray,
    precisions: np.ndarray,
) -> np.ndarray:
    """The fields of `Tilted`, a row each."""
    result = np.empty((7, len(lows)))
    for i in range(len(lows)):
        low, high, size, precision = lows[i], highs[i], sizes[i], precisions[i]

        # Near the mode, by Newton's method within a bracket.
        mode, below, above, reach = 0.0, -np.inf, np.inf, 2.0
        top = top_score = bend = pull = mu = 0.0
        for attempt in range(_MOST_MOVES):
            eta = centres[i] + mode
            mu = np.exp(eta)
            top, top_score, bend = row_density(family, low, high, size, alpha, eta, mu)
            bend = max(bend, 0.0)
            pull = slopes[i] - precision * mode
            rise, curvature = pull + power * top_score, precision + power * bend
            if rise * rise <= 0.25 * curvature < np.inf or attempt == _MOST_MOVES - 1:
                break
            below, above = (mode, above) if rise > 0 else (below, mode)
            move = rise / curvature
            if not abs(move) < reach:
                move, reach = reach if rise > 0 else -reach, 2 * reach
            mode = mode + move if below < mode + move < above else (below + above) / 2

        # The upper end of a range is a cliff as steep as that count's likelihood.
        cliffs = _SHARPNESS + (high if high > low else 0.0)
        step = 1 / np.sqrt(precision + power * (bend + cliffs))
        # Sums of the density times powers of t, the distance from the mode; of those times the
        # score, less its value at the mode; and of the density times the log likelihood.
        m0, m1, m2, m3, m4 = 1.0, 0.0, 0.0, 0.0, 0.0
        s0 = s1 = s2 = gain = 0.0
        growth = np.exp(step)
        for stride, factor in ((step, growth), (-step, 1 / growth)):
            t, rate = 0.0, mu
            for _ in range(_MOST_POINTS):
                t += stride
                eta = centres[i] + mode + t
                rate = rate * factor if abs(eta) < 500 else np.exp(eta)
                value, score, _ = row_density(family, low, high, size, alpha, eta, rate)
                weight = np.exp(power * (value - top) + t * (pull - precision * t / 2))
                if not weight > 0:
                    break
                first, second, score = weight * t, weight * t * t, score - top_score
                m0, m1, m2 = m0 + weight, m1 + first, m2 + second
                m3, m4 = m3 + second * t, m4 + second * t * t
                s0, s1, s2 = s0 + weight * score, s1 + first * score, s2 + second * score
                gain += weight * (value - top)
                if weight * (1 + abs(score) * step) < _NEGLIGIBLE:
                    break

        mean, s0, s1, s2 = m1 / m0, s0 / m0, s1 / m0, s2 / m0
        variance = m2 / m0 - mean**2
        third = m3 / m0 - 3 * mean * variance - mean**3
        fourth = m4 / m0 - 4 * mean * third - 6 * mean**2 * variance - mean**4
        site = max(mean * s0 - s1, 0.0) / variance
        residual = s2 - 2 * mean * s1 + (mean**2 - variance) * s0 + site * third
        top += log_ways(family, low, size, alpha)
        result[0, i] = power * top + mode * (slopes[i] - precision * mode / 2) + np.log(m0 * step)
        result[1, i] = site
        result[2, i] = top_score + s0 + site * (mode + mean)
        result[3, i] = variance
        result[4, i] = variance * residual
        result[5, i] = fourth - 3 * variance**2
        result[6, i] = top + gain / m0
    return result
