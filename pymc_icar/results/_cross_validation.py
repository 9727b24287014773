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
from pymc_icar._idata import SAMPLE_DIMS, storable_labels
from pymc_icar.data._data import RegressionData
from pymc_icar.graph._ids import ascending, comparable, is_numbering
from pymc_icar.results._exact_loo import exact_loo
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


def _densities(model: Any) -> xr.DataArray | None:
    """Of a result or of draws, if they are of one map."""
    densities = _pointwise(model)
    if densities is None and hasattr(model, "log_likelihood"):
        variables = model.log_likelihood.data_vars
        densities = next(iter(variables.values())) if len(variables) == 1 else variables.get("y")
    dims = set(getattr(densities, "dims", ())).difference(SAMPLE_DIMS)
    return densities if len(dims) == 1 else None


def _row_dim(densities: xr.DataArray) -> Any:
    return next(dim for dim in densities.dims if dim not in SAMPLE_DIMS)


def _labels(densities: xr.DataArray) -> pd.Index:
    """A block's rows go by a coordinate such as y_area, if they have one."""
    dim = _row_dim(densities)
    for name, coordinate in densities.coords.items():
        if name != dim and str(name).endswith("_area") and coordinate.dims == (dim,):
            return pd.Index(coordinate.to_numpy())
    return densities.get_index(dim)


def _rows_of(model: Any) -> pd.DataFrame | None:
    """Of a result or of draws, in their order. One from elsewhere has labels and no columns."""
    if (densities := _densities(model)) is None:
        return None
    dim, labels = _row_dim(densities), _labels(densities)
    own, rows = densities.get_index(dim), densities[dim].encoding.get(_KEY)
    if rows is not None and rows.table.index.is_unique and own.isin(rows.table.index).all():
        return rows.table.loc[own].set_axis(comparable(labels))
    merely_count = is_numbering(labels) and labels.is_monotonic_increasing
    if merely_count and dim not in ("area", "row"):
        return None
    return pd.DataFrame(index=comparable(labels))


def same_responses(one: Any, other: Any) -> np.ndarray:
    """Some samplers keep their data in single precision. A suppressed count is NaN."""
    return np.isclose(np.asarray(one, float), np.asarray(other, float), 1e-6, 0, equal_nan=True)


def _pair_up(one: pd.DataFrame, other: pd.DataFrame) -> bool:
    if len(one) != len(other):
        return True  # ArviZ refuses these itself.
    same_labels = one.index.equals(other.index)
    if "y" not in one or "y" not in other:
        return same_labels or set(one.index) != set(other.index)
    first, second = (each["y"].rank().to_numpy() for each in (one, other))
    if np.array_equal(first, second, equal_nan=True) or same_responses(one["y"], other["y"]).all():
        return True
    if not np.array_equal(np.isnan(first), np.isnan(second)):
        # The probability of a range does not compare with that of a count.
        return False
    # Otherwise one response may be a rate or a residual of the other, but not the other reordered.
    shuffled = same_responses(np.sort(one["y"]), np.sort(other["y"])).all()
    return same_labels and np.array_equal(one["area"], other["area"]) and not shuffled


def _check_pairs(models: dict[Any, Any]) -> None:
    known = {name: rows for name, model in models.items() if (rows := _rows_of(model)) is not None}
    for (first, one), (second, other) in combinations(known.items(), 2):
        if not _pair_up(one, other):
            raise _UnpairedError(
                f"The rows of {first!r} and {second!r} do not pair up: they are other rows, or in "
                "another order. Fit both to the same rows with the same ids, and compare the "
                "fits' results of .loo(), which are sorted by id; or use pmi.compare_loo, which "
                "takes fits and model blocks with their rows in any order."
            )


def areas_and_responses(model: Any) -> pd.DataFrame | None:
    """Of each row of a result or of draws. Draws from a file, or from PyMC alone, have labels."""
    if (rows := _rows_of(model)) is not None and "y" in rows:
        return rows.reset_index(drop=True)
    densities = _densities(model)
    observed = getattr(model, "observed_data", {})
    if densities is None or densities.name not in observed:
        return None
    y, dim = observed[densities.name], _row_dim(densities)
    if y.dims != (dim,) or not y.get_index(dim).equals(densities.get_index(dim)):
        return None
    return pd.DataFrame({"area": comparable(_labels(densities)), "y": y.to_numpy()})


def reordered(result: Any, order: np.ndarray) -> Any:
    """A copy of a pointwise result, with its rows in this order and numbered."""
    ordered = xr.DataArray(_pointwise(result).to_numpy()[order], {"row": np.arange(len(order))})
    return with_fields(result, {"elpd_i" if DATA_TREES else "loo_i": ordered})


def guarded(group: xr.Dataset, name: str, areas: Any, y: np.ndarray) -> xr.Dataset:
    """A log likelihood group whose `name`, of one map, carries each row's area and response."""
    dim = group[name].dims[-1]
    labels = group.indexes[dim]
    rows = _Rows(pd.DataFrame({"area": comparable(pd.Index(areas)).to_numpy(), "y": y}, labels))
    group[dim].encoding[_KEY] = group[name].encoding[_KEY] = rows
    if (np.diff(ascending(labels)) == 1).all():
        return group
    return group.assign_coords(sorted_by_id=xr.Variable((), False, encoding={_KEY: rows}))


def _guarded_fit(densities: xr.Dataset, data: RegressionData) -> xr.Dataset:
    return guarded(densities, "y", data.ids.to_numpy()[data.rows.area], data.y)


def _set_guarded(idata: Any, densities: xr.Dataset, data: RegressionData) -> _Rows:
    densities = _guarded_fit(densities, data)
    set_group(idata, "log_likelihood", densities)
    return densities["y"].encoding[_KEY]


def guard_again(idata: Any, data: RegressionData) -> None:
    """After a file, unless the user has put other rows in that group."""
    densities, dim = groups_of(idata)["log_likelihood"], data.row_dim
    labels = pd.Index(storable_labels(data.coords[dim]))
    if "y" in densities and dim in densities["y"].dims and labels.equals(densities.get_index(dim)):
        _set_guarded(idata, densities, data)


def add_densities(idata: Any, densities: xr.Dataset, data: RegressionData) -> _Rows:
    """As they are, for the group log_likelihood."""
    dim = data.row_dim
    labels, groups = densities.indexes[dim], groups_of(idata)
    if "observed_data" in groups and not labels.equals(groups["observed_data"].indexes[dim]):
        # A pickled fit may have brought this group in another order.
        set_group(idata, "observed_data", groups["observed_data"].sel({dim: labels}))
    return _set_guarded(idata, densities, data)


def _with_rows(result: Any, rows: _Rows) -> Any:
    if (pointwise := _pointwise(result)) is not None:
        pointwise.encoding[_KEY] = rows
    return result


def cross_validate(
    idata: Any, densities: xr.Dataset, data: RegressionData, options: dict[str, Any]
) -> Any:
    """Add the densities to `idata`, and give ArviZ's estimate with its rows sorted."""
    rows, order = add_densities(idata, densities, data), ascending(densities.indexes[data.row_dim])
    posterior = groups_of(idata)["posterior"]
    return _with_rows(loo_in_pieces(posterior, densities, order, options), rows)


def exact_result(
    terms: xr.Dataset, lppd: float, samples: int, data: RegressionData, options: dict[str, Any]
) -> Any:
    """The same kind of result, from each row's log density given the others."""
    dim = data.row_dim
    rows = _guarded_fit(terms, data)["y"].encoding[_KEY]
    ordered = terms["y"].isel({dim: ascending(terms.indexes[dim])})
    return _with_rows(exact_loo(ordered, lppd, samples, options), rows)
