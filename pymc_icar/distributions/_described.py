"""What a CustomDist in a fit's model stands for, which its graph does not show."""

from typing import Any, NamedTuple

import numpy as np

from pymc_icar.graph._laplacian import Laplacian

_ATTRIBUTE = "pymc_icar_description"


class DescribedEffect(NamedTuple):
    """Its parameters are sigma, rho_space and rho_time."""

    kinds: tuple[str, ...]
    """Of each axis."""
    laplacian: Laplacian
    """Scaled, for an "icar"."""


class DescribedCounts(NamedTuple):
    """Its parameters are eta, and any trials or alpha."""

    family: str
    ranges: tuple[np.ndarray, np.ndarray] | None = None
    """The least and the greatest count of each row, if some are suppressed."""


def described(rv: Any, description: DescribedEffect | DescribedCounts) -> Any:
    setattr(rv.owner.op, _ATTRIBUTE, description)
    return rv


def description_of(rv: Any) -> DescribedEffect | DescribedCounts | None:
    return getattr(rv.owner.op, _ATTRIBUTE, None)
