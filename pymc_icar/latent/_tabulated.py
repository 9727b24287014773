"""A hyperparameter's posterior, from its log density at some knots or from its quantiles."""

import numpy as np
from scipy.interpolate import PchipInterpolator, make_interp_spline
from scipy.special import ndtri

SCORES = np.linspace(-3.6, 3.6, 37)
_SOFTENING = 20.0
_MOST_RINGING = 1.0


class Tabulated:
    """Beyond the knots the tails are exponential."""

    def __init__(self, knots: np.ndarray, heights: np.ndarray) -> None:
        if len(knots) == 1:
            self._values, self._cdf = np.repeat(knots, 2), np.array([0.0, 1.0])
            return
        # A scale's density ends in a cliff, beside which a spline of the heights would ring.
        depths = np.log(_SOFTENING + heights.max() - heights)
        softened = make_interp_spline(knots, depths, k=min(5, len(knots) - 1))
        places = np.linspace(0, len(knots) - 1, 48 * len(knots))
        values = np.interp(places, np.arange(len(knots)), knots)
        fine, falls = -np.exp(softened(values)), np.linspace(0.1, 25, 250)
        # A peak beside a plateau, as where another effect can stand in, makes it ring all the same.
        plain = -np.exp(PchipInterpolator(knots, depths)(values))
        if (fine - plain)[fine > fine.max() - _SOFTENING / 2].max() > _MOST_RINGING:
            near = np.abs(places - np.argmax(heights)) < 1
            fine = np.where(near, np.minimum(fine, plain + _MOST_RINGING), plain)
        if (slope := (heights[1] - heights[0]) / (knots[1] - knots[0])) > 0.1:
            values = np.concatenate([values[0] - falls[::-1] / slope, values])
            fine = np.concatenate([fine[0] - falls[::-1], fine])
        if (slope := (heights[-2] - heights[-1]) / (knots[-1] - knots[-2])) > 0.1:
            values = np.concatenate([values, values[-1] + falls / slope])
            fine = np.concatenate([fine, fine[-1] - falls])
        density = np.exp(fine - fine.max())
        cdf = np.append(0.0, np.cumsum(np.diff(values) * (density[1:] + density[:-1])))
        self._values, self._cdf = values, cdf / cdf[-1]

    def quantile(self, probability: np.ndarray) -> np.ndarray:
        return np.interp(probability, self._cdf, self._values)


class ByScores:
    """From its quantiles at the normal `SCORES`."""

    def __init__(self, quantiles: np.ndarray) -> None:
        self._line = make_interp_spline(SCORES, quantiles, k=1)

    def quantile(self, probability: np.ndarray) -> np.ndarray:
        return self._line(np.clip(ndtri(probability), -8, 8))


def marginal_of(table: np.ndarray) -> Tabulated | ByScores:
    """From a row of knots and a row of log densities, or from one row of quantiles."""
    return Tabulated(*table) if len(table) == 2 else ByScores(*table)
