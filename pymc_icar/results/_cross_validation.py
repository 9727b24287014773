"""Leave-one-out results whose rows az.compare pairs rightly, or not at all.

ArviZ pairs the rows of two models by position, whatever their labels. The groups of a fit's
`.idata` have the order of its PyMC model, which with one row an area is the graph's, so two fits
need not agree.
"""

import traceback
from dataclasses import dataclass
from itertools import combinations
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from pymc_icar._compat import DATA_TREES, groups_of, set_group, with_fields
from pymc_icar._idata import storable_labels
from pymc_icar.data._data import RegressionData
from pymc_icar.graph._ids import ascending, comparable
from pymc_icar.results._smoothing import loo_in_pieces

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
    if densities is None and hasattr(model, "log_likelihood"):
        variables = model.log_likelihood.data_vars
        densities = next(iter(variables.values())) if len(variables) == 1 else variables.get("y")
    dims = [
        dim
        for dim in getattr(densities, "indexes", ())
        if dim in ("area", "row") or _KEY in densities[dim].encoding
    ]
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
                "results of .loo(), which are sorted by id; or use pmi.compare_loo, which takes "
                "fits and model blocks with their rows in any order."
            )


def in_area_order(name: Any, result: Any) -> Any:
    """A copy of a pointwise result, with its rows sorted by area and then by response."""
    rows = _rows_of(result)
    if rows is None or "y" not in rows or (pointwise := _pointwise(result)) is None:
        raise ValueError(
            f"The areas of the rows of {name!r} are not known. Pass a Fit, or the draws of one map "
            "after pmi.compute_log_likelihood, which has to be called again on draws from a file."
        )
    rows = rows.reset_index(drop=True).sort_values(["area", "y"])
    ordered = xr.DataArray(pointwise.to_numpy()[rows.index], {"row": np.arange(len(rows))})
    ordered["row"].encoding[_KEY] = ordered.encoding[_KEY] = _Rows(rows.reset_index(drop=True))
    return with_fields(result, {"elpd_i" if DATA_TREES else "loo_i": ordered})


def guarded(group: xr.Dataset, name: str, areas: np.ndarray, y: np.ndarray) -> xr.Dataset:
    """A log likelihood group whose `name`, of one map, carries each row's area and response."""
    dim = group[name].dims[-1]
    labels = group.indexes[dim]
    rows = _Rows(pd.DataFrame({"area": comparable(pd.Index(areas)).to_numpy(), "y": y}, labels))
    group[dim].encoding[_KEY] = group[name].encoding[_KEY] = rows
    if (np.diff(ascending(labels)) == 1).all():
        return group
    return group.assign_coords(sorted_by_id=xr.Variable((), False, encoding={_KEY: rows}))


def _set_guarded(idata: Any, densities: xr.Dataset, data: RegressionData) -> _Rows:
    densities = guarded(densities, "y", data.ids.to_numpy()[data.rows.area], data.y)
    set_group(idata, "log_likelihood", densities)
    return densities["y"].encoding[_KEY]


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
    labels, groups = densities.indexes[dim], groups_of(idata)
    if "observed_data" in groups and not labels.equals(groups["observed_data"].indexes[dim]):
        # A pickled fit may have brought this group in another order.
        set_group(idata, "observed_data", groups["observed_data"].sel({dim: labels}))
    rows, order = _set_guarded(idata, densities, data), ascending(labels)
    result = loo_in_pieces(groups["posterior"], densities, order, {"pointwise": True} | options)
    if (pointwise := _pointwise(result)) is not None:
        pointwise.encoding[_KEY] = rows
    return result
