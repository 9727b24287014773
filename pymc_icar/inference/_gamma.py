"""Gamma priors on the precisions of the noise and of the spatial effect."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class GammaPrior:
    """Independent gamma priors on two precisions, for ``fit(prior=...)``.

    Unlike the objective priors, they depend on the units of the response.

    Parameters
    ----------
    noise : (shape, rate)
        For the precision of the independent noise, ``1 / sigma2``.
    spatial : (shape, rate)
        For the precision of the spatial effect, ``tau / sigma2`` in the ICAR model.

    Examples
    --------
    >>> import pymc_icar as pmi
    >>> pmi.GammaPrior(noise=(1, 0.01), spatial=(0.5, 0.0005))
    GammaPrior(noise=(1.0, 0.01), spatial=(0.5, 0.0005))
    """

    noise: tuple[float, float]
    spatial: tuple[float, float]

    def __post_init__(self) -> None:
        for name in ("noise", "spatial"):
            given = getattr(self, name)
            try:
                shape, rate = map(float, given)
            except (TypeError, ValueError):
                shape = rate = np.nan
            if isinstance(given, str) or not (0 < shape < np.inf and 0 < rate < np.inf):
                raise ValueError(
                    f"{name} must be a positive shape and rate, such as (1, 0.01), not {given!r}."
                )
            object.__setattr__(self, name, (shape, rate))
