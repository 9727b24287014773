"""What a formula can call: formulaic's transforms, and R's usual functions under R's names."""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, stateful_transform
from scipy import special

from pymc_icar._messages import listing
from pymc_icar.regression._columns import check_not_time

_LARGEST_INTEGER = 2.0**62


def arithmetic(name: str, left: Any, right: Any) -> Any:
    """NumPy's would wrap a large product of integers round, and make True + True one."""
    operation = getattr(operator, name)
    kinds = {np.asarray(each).dtype.kind for each in (left, right)}
    arrays = any(hasattr(each, "dtype") for each in (left, right))
    if not (arrays and kinds <= set("biu")) or (name == "mul" and kinds == {"b"}):
        return operation(left, right)
    rounded = operation(np.multiply(left, 1.0), np.multiply(right, 1.0))
    if np.any(np.abs(rounded) > _LARGEST_INTEGER) or (name == "pow" and np.any(np.less(right, 0))):
        return rounded
    return operation(np.add(left, 0), np.add(right, 0))


def _log(x: Any, base: float | None = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _kept(statistic: Callable[..., Any]) -> Callable[..., Any]:
    """The statistic of the fitted rows, also when new rows are predicted."""

    def kept(x: Any, *probs: Any, na_rm: bool = True, _state: Any = None, **named: Any) -> Any:
        if "value" not in _state:
            _state["value"] = statistic(np.asarray(x, float), *probs, **named)
        return _state["value"]

    return stateful_transform(kept)


def _label(level: Any) -> str:
    """As R writes it, with no ".0" on a whole number."""
    return f"{level:.15g}" if isinstance(level, float) else str(level)


def _as_character(x: Any) -> pd.Series:
    return pd.Series(x).astype(object).map(_label, na_action="ignore").astype(object)


def _as_numeric(x: Any) -> pd.Series:
    x = pd.Series(x)
    check_not_time(x.name, x)
    if isinstance(x.dtype, pd.CategoricalDtype):
        raise ValueError(
            "as.numeric of a factor could mean its labels or their ranks. For the labels write "
            "as.numeric(as.character(x))."
        )
    return pd.to_numeric(x, errors="coerce").astype(float)


@stateful_transform
def _factor(x: Any, levels: Any = None, labels: Any = None, _state: Any = None) -> pd.Series:
    x = pd.Series(x)
    if levels is None and labels is None:
        return x.astype("category")
    if levels is None:
        levels = _state.setdefault("levels", list(x.astype("category").cat.categories))
    # R compares them as text, so that "2" names the level 2.
    known = pd.Index([_label(level) for level in levels], object)
    names = known if labels is None else pd.Index(list(labels))
    if len(names) != len(known):
        raise ValueError(f"There are {len(names)} labels for {len(known)} levels.")
    return pd.Series(pd.Categorical.from_codes(known.get_indexer(_as_character(x)), names))


@stateful_transform
def _relevel(x: Any, ref: Any, _state: Any = None) -> pd.Series:
    x = pd.Series(x).astype("category")
    if "first" not in _state:
        levels = list(x.cat.categories)
        names = [_label(level) for level in levels]
        if isinstance(ref, int) and 1 <= ref <= len(levels):
            _state["first"] = levels[ref - 1]
        elif _label(ref) in names:
            _state["first"] = levels[names.index(_label(ref))]
        else:
            raise ValueError(f"ref={ref!r} is not among the levels {listing(names)}.")
    first = _state["first"]
    return x.cat.set_categories([first, *(each for each in x.cat.categories if each != first)])


@stateful_transform
def _cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    _state: Any = None,
) -> pd.Series:
    x = _as_numeric(x).to_numpy()
    if np.size(breaks) == 1:
        edges = np.linspace(np.nanmin(x), np.nanmax(x), int(np.ravel(breaks)[0]) + 1)
        edges[[0, -1]] += np.array([-1, 1]) * np.ptp(edges) / 1000
        breaks = _state.setdefault("breaks", edges)
    edges = np.sort(np.asarray(breaks, float))
    codes = np.searchsorted(edges, x, "left" if right else "right") - 1
    codes[codes == len(edges) - 1] = -1
    opening, closing = (np.full(len(edges) - 1, mark) for mark in ("(]" if right else "[)"))
    if include_lowest and right:
        codes[x == edges[0]] = 0
        opening[0] = "["
    elif include_lowest:
        codes[x == edges[-1]] = len(edges) - 2
        closing[-1] = "]"
    if labels is False:
        return pd.Series(np.where(codes < 0, np.nan, codes + 1))
    if labels is None:
        labels = map("{}{:.7g},{:.7g}{}".format, opening, edges[:-1], edges[1:], closing)
    elif len(labels) != len(edges) - 1:
        raise ValueError(f"There are {len(labels)} labels for {len(edges) - 1} intervals.")
    return pd.Series(pd.Categorical.from_codes(codes, list(labels)))


@stateful_transform
def _natural_spline(x: Any, df: int = 1, knots: Any = None, _state: Any = None) -> Any:
    """The curves of R's ns, from the same knots, in another basis."""
    if knots is None:
        knots = _state.setdefault("inner", np.quantile(x, np.linspace(0, 1, df + 1)[1:-1]))
    state = _state.setdefault("spline", {})
    spline: Any = TRANSFORMS["cr"]
    return spline(x, knots=np.ravel(knots), constraints="center", _state=state)


def _interaction(*factors: Any) -> pd.Series:
    labels = [_as_character(each) for each in factors]
    joined = reduce(lambda first, second: first + "." + second, labels)
    if joined.nunique() < len(pd.concat(labels, axis=1).dropna().drop_duplicates()):
        raise ValueError("Two combinations have the same label. Write the interaction as a:b.")
    return joined.astype("category")


_NUMPY = "sqrt log1p expm1 sin cos tan sinh cosh tanh floor sign trunc".split()  # noqa: SIM905
R_FUNCTIONS: dict[str, Any] = {
    **{name: getattr(np, name) for name in _NUMPY},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sinh", "cosh", "tanh")},
    "log": _log,
    "ceiling": np.ceil,
    "logit": special.logit,
    "qlogis": special.logit,
    "plogis": special.expit,
    "qnorm": special.ndtri,
    "pnorm": special.ndtr,
    "pmin": lambda *values: reduce(np.minimum, values),
    "pmax": lambda *values: reduce(np.maximum, values),
    "mean": _kept(lambda x: np.nanmean(x)),
    "median": _kept(lambda x: np.nanmedian(x)),
    "sd": _kept(lambda x: np.nanstd(x, ddof=1)),
    "var": _kept(lambda x: np.nanvar(x, ddof=1)),
    "quantile": _kept(lambda x, probs=(0, 0.25, 0.5, 0.75, 1): np.nanquantile(x, probs)),
    "c": lambda *values: np.hstack(values),
    "ifelse": lambda test, yes, no: np.where(test, yes, no),
    "is.na": pd.isna,
    "as.numeric": _as_numeric,
    "as.double": _as_numeric,
    "as.integer": lambda x: np.trunc(_as_numeric(x)),
    "as.character": _as_character,
    "factor": _factor,
    "as.factor": _factor,
    "relevel": _relevel,
    "cut": _cut,
    "interaction": _interaction,
    "ns": _natural_spline,
}
R_CONSTANTS = {
    "TRUE": True,
    "FALSE": False,
    "T": True,
    "F": False,
    "NULL": None,
    "NA": np.nan,
    "Inf": np.inf,
    "pi": np.pi,
}
