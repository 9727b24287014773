"""What BYM2 and Leroux share: both blend the ICAR and independence, with a weight rho."""

from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.shape_utils import convert_shape, convert_size
from pymc.pytensorf import constant_fold

from pymc_icar.distributions._base import Tensor, as_float, check_area_axis, evaluated
from pymc_icar.distributions._series import interpolate
from pymc_icar.distributions._smooth import Smooth
from pymc_icar.distributions._sum_zero import one_a_field, varying_by_area
from pymc_icar.engines._blend import BlendTable, tabulate_blend
from pymc_icar.engines._rows import Rows
from pymc_icar.graph._areal import ArealGraph
from pymc_icar.graph._laplacian import Laplacian


class Blend:
    """The matrix rho H + (1 - rho) I. Nothing is computed until it is needed."""

    def __init__(self, laplacian: Laplacian) -> None:
        self.laplacian = laplacian

    @cached_property
    def smooth(self) -> Smooth:
        return Smooth(Rows(self.laplacian))

    @cached_property
    def _table(self) -> BlendTable:
        return tabulate_blend(self.laplacian)

    def log_det(self, rho: Tensor) -> Tensor:
        """On the fields that sum to zero on each component."""
        a, b, edges, series = self._table
        z = pt.log((rho + a * (1 - rho)) / (rho + b * (1 - rho)))
        return interpolate(edges, series[:, None], z)[..., 0]


def check_scale_is_sigma(owner: str, kwargs: dict[str, Any]) -> None:
    if foreign := kwargs.keys() & {"tau", "sigma2", "mu"}:
        raise TypeError(
            f"{owner} takes no {min(foreign)}=. Give its scale as sigma=, which is 1 / sqrt of a "
            "precision, and add any mean to the effect."
        )


def check_sigma(sigma: Tensor) -> None:
    if (now := evaluated(sigma)) is not None and not (np.isfinite(now) & (now > 0)).all():
        raise ValueError(f"sigma must be positive and finite, not {now}.")


def checked_parameters(
    owner: str, sigma: Any, rho: Any, graph: ArealGraph, kwargs: dict[str, Any]
) -> list[Tensor]:
    """Numbers and pm.Data are checked now, and random variables by the log density."""
    check_area_axis(kwargs.get("shape"), graph.n, graph)
    check_scale_is_sigma(owner, kwargs)
    if rho is None:
        raise TypeError(f"{owner} needs rho, a number or a variable between 0 and 1.")
    sigma = _by_field("sigma", as_float(sigma), graph.n, kwargs)
    rho = _by_field("rho", as_float(rho), graph.n, kwargs)
    check_sigma(sigma)
    if (now := evaluated(rho)) is not None and not ((now >= 0) & (now <= 1)).all():
        raise ValueError(
            f"rho must lie between 0, for independent areas, and 1, for the ICAR, not at {now}. "
            "For negative dependence use ProperCAR."
        )
    return [sigma, rho]


def _by_field(name: str, value: Tensor, areas: int, kwargs: dict[str, Any]) -> Tensor:
    """Lengths that come from dims are not part of a variable's type, so they are looked up."""
    if value.ndim == 0:
        return value
    (length,) = constant_fold([value.shape[-1]], raise_not_constant=False)
    shape, size = convert_shape(kwargs.get("shape")), convert_size(kwargs.get("size"))
    fields = size if shape is None else shape[:-1]
    as_many_fields = bool(fields) and evaluated(fields[-1]) in (areas, None)
    if evaluated(length) == areas and not as_many_fields:
        raise varying_by_area(name)
    return one_a_field(name, value, areas, kwargs)
