"""Pickles that were made under another SciPy or ArviZ."""

import pickle
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import xarray as xr

from pymc_icar._compat import DATA_TREES, groups_of, make_idata
from pymc_icar.regression._comparison import PriorComparison
from pymc_icar.results._fit import Fit

# SciPy's splines with what is inside them, and what ArviZ 1 caches on the draws.
_NOT_NEEDED = (
    "scipy.interpolate._bsplines",
    "scipy._lib",
    "scipy._external",
    "arviz_stats.accessors",
)


class _Dropped:
    """Stands in for one of those. Its owner is rebuilt without it."""

    def __init__(self, *_: Any) -> None: ...

    def __setstate__(self, state: Any) -> None: ...


class _InferenceData(xr.DataTree):
    """Stands in for that of ArviZ 0, and turns into what ArviZ 1 has in its place."""

    __slots__ = ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__class__ = xr.DataTree  # type: ignore[assignment]
        names = *state["_groups"], *state["_groups_warmup"]
        root = xr.Dataset(attrs=state.get("_attrs"))
        xr.DataTree.__init__(self, root, {name: xr.DataTree(state[name]) for name in names})


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module.startswith(_NOT_NEEDED):
            return _Dropped
        if DATA_TREES and module.startswith("arviz") and name == "InferenceData":
            return _InferenceData
        if module.startswith("joblib.numpy_pickle"):
            raise ImportError("joblib.dump wrote it, so it needs joblib.load")
        return super().find_class(module, name)


def _contents(value: Any) -> Iterator[Any]:
    yield value
    if isinstance(value, PriorComparison):
        value = value.fits
    if isinstance(value, dict | list | tuple):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _contents(each)


def unpickled(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            found = _Unpickler(file).load()
    except MemoryError:
        raise
    except (AttributeError, ImportError) as error:
        raise ValueError(
            f"{path} is a pickle that cannot be opened here ({error}). Open it where it was made, "
            "with this release of pymc_icar, and write each fit with Fit.save."
        ) from error
    except Exception as error:  # A pickle runs any code.
        raise ValueError(
            f"{path} is not a pickle, or is truncated or damaged ({type(error).__name__}: "
            f"{error}). Restore it from a copy."
        ) from error
    contents = list(_contents(found))
    if not any(type(each).__module__.startswith("pymc_icar.") for each in contents):
        raise ValueError(
            f"{path} is not a saved fit: it is a pickle of a {type(found).__name__}, with nothing "
            "of pymc_icar's. Open it with pickle.load."
        )
    for each in contents:
        if isinstance(each, Fit) and (old := vars(each).get("idata")) is not None:
            each.idata = make_idata(groups_of(old))
            each.idata.attrs = old.attrs
    return found
