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

from pymc_icar._compat import make_idata, set_group
from pymc_icar.graph._ids import ascending, comparable

_KEY = "pymc_icar_rows"
_POINTWISE = ("elpd_i", "loo_i")


class _UnpairedError(ValueError):
    def __str__(self) -> str:
        """ArviZ 0 raises it again with a message of its own, which names no cause."""
        return str(self.__cause__ or self.args[0])


@dataclass(frozen=True, eq=False)
class _Rows:
    """Kept in the `encoding` of pointwise terms, which no file stores."""

    labels: pd.Index
    responses: np.ndarray

    def pairs_with(self, other: Self) -> bool:
        """The same responses, or with the same labels a transform of them."""
        if len(self.labels) != len(other.labels):
            return True  # ArviZ refuses these itself.
        if np.array_equal(self.responses, other.responses):
            return True
        reordered = np.array_equal(np.sort(self.responses), np.sort(other.responses))
        return self.labels.equals(other.labels) and not reordered

    def __deepcopy__(self, memo: Any) -> Self:
        """az.compare has no hook for a check, but it starts by copying its argument."""
        for frame, _ in traceback.walk_stack(None):
            in_arviz = frame.f_globals.get("__name__", "").startswith("arviz")
            if in_arviz and frame.f_code.co_name == "compare":
                _check_pairs(frame.f_locals.get("compare_dict", {}))
        return self


def _pointwise(result: Any) -> Any:
    return next((getattr(result, name) for name in _POINTWISE if hasattr(result, name)), None)


def _rows_of(model: Any) -> _Rows | None:
    terms = _pointwise(model)
    if terms is None and "y" in getattr(model, "log_likelihood", ()):
        terms = model.log_likelihood["y"]
    return getattr(terms, "encoding", {}).get(_KEY)


def _check_pairs(models: dict[Any, Any]) -> None:
    known = {name: rows for name, model in models.items() if (rows := _rows_of(model))}
    for (first, one), (second, other) in combinations(known.items(), 2):
        if not one.pairs_with(other):
            raise _UnpairedError(
                f"The rows of {first!r} and {second!r} do not pair up: they are other rows, or in "
                "another order. Fit both to the same rows with the same ids, and compare the "
                "results of .loo(), which are sorted by id."
            )


def _group(idata: Any, name: str) -> xr.Dataset:
    return xr.Dataset(idata[name].data_vars, attrs=idata[name].attrs)


def cross_validate(
    idata: Any, terms: xr.Dataset, responses: np.ndarray, options: dict[str, Any]
) -> Any:
    """Add the terms to `idata` as they are, and give ArviZ's estimate with its rows sorted."""
    dim = terms["y"].dims[-1]
    labels = terms.indexes[dim]
    if "observed_data" in idata and not labels.equals(idata.observed_data.indexes[dim]):
        # A pickled fit may have brought this group in another order.
        set_group(idata, "observed_data", _group(idata, "observed_data").sel({dim: labels}))
    order = ascending(labels)
    ordered = terms if (np.diff(order) == 1).all() else terms.isel({dim: order})
    groups = {"posterior": _group(idata, "posterior"), "log_likelihood": ordered}
    terms["y"].encoding[_KEY] = _Rows(comparable(labels), responses)
    set_group(idata, "log_likelihood", terms)
    result = az.loo(make_idata(groups), **({"pointwise": True} | options))
    if (pointwise := _pointwise(result)) is not None:
        pointwise.encoding[_KEY] = _Rows(comparable(labels)[order], responses[order])
    return result
