"""Leave-one-out results whose rows az.compare pairs rightly, or not at all.

ArviZ pairs the rows of two models by position, whatever their labels. The groups of a fit's
`.idata` have the order of its PyMC model, which with one row an area is the graph's, so two fits
need not agree.
"""

import traceback
from dataclasses import dataclass
from itertools import combinations
from typing import Any, Self

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

from pymc_icar._compat import groups_of, make_idata, set_group
from pymc_icar._idata import storable_labels
from pymc_icar.data._data import RegressionData
from pymc_icar.graph._ids import ascending, comparable

_KEY = "pymc_icar_rows"
_POINTWISE = ("elpd_i", "loo_i")


class _UnpairedError(ValueError):
    def __str__(self) -> str:
        """ArviZ 0 raises it again with a message of its own, which names no cause."""
        return str(self.__cause__ or self.args[0])


@dataclass(frozen=True, eq=False)
class _Rows:
    """Kept in xarray's `encoding`, which no file stores.

    ArviZ carries that of coordinates into its results, and xarray copies all but that of an index.
    """

    table: pd.DataFrame
    """Each row's area and response, by its label."""

    def __deepcopy__(self, memo: Any) -> Self:
        """az.compare has no hook for a check, but it starts by copying its argument."""
        for frame, _ in traceback.walk_stack(None):
            in_arviz = frame.f_globals.get("__name__", "").startswith("arviz")
            if in_arviz and frame.f_code.co_name == "compare":
                _check_pairs(frame.f_locals.get("compare_dict", {}))
        return self


def _pointwise(result: Any) -> Any:
    return next((getattr(result, name) for name in _POINTWISE if hasattr(result, name)), None)


def _rows_of(model: Any) -> pd.DataFrame | None:
    """Of a result or of draws, in their order. One from elsewhere has labels and no columns."""
    densities = _pointwise(model)
    if densities is None and "y" in getattr(model, "log_likelihood", ()):
        densities = model.log_likelihood["y"]
    dims = [dim for dim in ("area", "row") if dim in getattr(densities, "indexes", ())]
    if densities is None or len(dims) != 1:
        return None
    labels, rows = densities.indexes[dims[0]], densities[dims[0]].encoding.get(_KEY)
    known = rows is not None and rows.table.index.is_unique and labels.isin(rows.table.index).all()
    return (rows.table.loc[labels] if known else pd.DataFrame(index=labels)).set_axis(
        comparable(labels)
    )


def _pair_up(one: pd.DataFrame, other: pd.DataFrame) -> bool:
    if len(one) != len(other):
        return True  # ArviZ refuses these itself.
    same_labels = one.index.equals(other.index)
    if "y" not in one or "y" not in other:
        return same_labels or set(one.index) != set(other.index)
    first, second = (each["y"].rank().to_numpy() for each in (one, other))
    if np.array_equal(first, second) or np.allclose(one["y"], other["y"], 1e-6, 0):
        return True
    # Otherwise one response may be a rate or a residual of the other, but not the other reordered.
    reordered = np.allclose(np.sort(one["y"]), np.sort(other["y"]), 1e-6, 0)
    return same_labels and np.array_equal(one["area"], other["area"]) and not reordered


def _check_pairs(models: dict[Any, Any]) -> None:
    known = {name: rows for name, model in models.items() if (rows := _rows_of(model)) is not None}
    for (first, one), (second, other) in combinations(known.items(), 2):
        if not _pair_up(one, other):
            raise _UnpairedError(
                f"The rows of {first!r} and {second!r} do not pair up: they are other rows, or in "
                "another order. Fit both to the same rows with the same ids, and compare the "
                "results of .loo(), which are sorted by id."
            )


def _group(idata: Any, name: str) -> xr.Dataset:
    return xr.Dataset(idata[name].data_vars, attrs=idata[name].attrs)


def _set_guarded(
    idata: Any, densities: xr.Dataset, data: RegressionData
) -> tuple[_Rows, np.ndarray | None]:
    """Also returns the order that sorts the rows by id, unless they are sorted."""
    dim = data.row_dim
    areas = comparable(data.ids).to_numpy()[data.rows.area]
    rows = _Rows(pd.DataFrame({"area": areas, "y": data.y}, densities.indexes[dim]))
    densities[dim].encoding[_KEY] = densities["y"].encoding[_KEY] = rows
    order = ascending(densities.indexes[dim])
    if unsorted := (np.diff(order) != 1).any():
        flag = xr.Variable((), False, encoding={_KEY: rows})
        densities = densities.assign_coords(sorted_by_id=flag)
    set_group(idata, "log_likelihood", densities)
    return rows, order if unsorted else None


def guard_again(idata: Any, data: RegressionData) -> None:
    """After a file, unless the user has put other rows in that group."""
    densities, dim = groups_of(idata)["log_likelihood"], data.row_dim
    labels = pd.Index(storable_labels(data.coords[dim]))
    if "y" in densities and dim in densities["y"].dims and labels.equals(densities.get_index(dim)):
        _set_guarded(idata, densities, data)


def cross_validate(
    idata: Any, densities: xr.Dataset, data: RegressionData, options: dict[str, Any]
) -> Any:
    """Add the densities to `idata` as they are, and give ArviZ's estimate with its rows sorted."""
    dim = data.row_dim
    labels = densities.indexes[dim]
    if "observed_data" in idata and not labels.equals(idata.observed_data.indexes[dim]):
        # A pickled fit may have brought this group in another order.
        set_group(idata, "observed_data", _group(idata, "observed_data").sel({dim: labels}))
    rows, order = _set_guarded(idata, densities, data)
    ordered = densities if order is None else densities.isel({dim: order})
    groups = {"posterior": _group(idata, "posterior"), "log_likelihood": ordered}
    result = az.loo(make_idata(groups), **({"pointwise": True} | options))
    if (pointwise := _pointwise(result)) is not None:
        pointwise.encoding[_KEY] = rows
    return result
