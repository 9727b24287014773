"""What a formula can call: formulaic's transforms, and R's usual functions under R's names."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.transforms import stateful_transform
from scipy import special
from scipy.interpolate import CubicSpline

from pymc_icar._messages import listing
from pymc_icar.data._columns import check_not_time
from pymc_icar.data._operators import as_character, label_of


def _on_numbers(function: Callable[..., Any]) -> Callable[..., Any]:
    """NumPy would work on a flag in half precision."""
    return lambda *values: function(*(np.multiply(each, 1.0) for each in values))


def _log(x: Any, base: float | None = None) -> Any:
    return np.log(np.multiply(x, 1.0)) / (1 if base is None else np.log(base))


def _signif(x: Any, digits: int = 6) -> Any:
    return pd.Series(x).map(lambda value: float(f"{value:.{digits}g}"))


def _seq(first: float, last: float, by: float | None = None, length_out: int | None = None) -> Any:
    if length_out is not None:
        return np.linspace(first, last, length_out)
    step = (1 if last >= first else -1) if by is None else by
    return first + step * np.arange(int((last - first) / step + 1e-10) + 1)


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    mixed = len({np.asarray(each).dtype.kind in "OU" for each in (yes, no)}) > 1
    return np.where(test, *(np.asarray(each, object if mixed else None) for each in (yes, no)))


def _kept(statistic: Callable[..., Any]) -> Callable[..., Any]:
    """The statistic of the fitted rows, also when new rows are predicted."""

    def kept(x: Any, *probs: Any, na_rm: bool = True, _state: Any = None, **named: Any) -> Any:
        if "value" not in _state:
            _state["value"] = statistic(np.asarray(x, float), *probs, **named)
        return _state["value"]

    return stateful_transform(kept)


def _as_numeric(x: Any) -> pd.Series:
    x = pd.Series(x)
    check_not_time(x.name, x)
    if isinstance(x.dtype, pd.CategoricalDtype):
        raise ValueError(
            "as.numeric of a factor could mean its labels or their ranks. For the labels write "
            "as.numeric(as.character(x)), and for the ranks I(factor(x).cat.codes + 1)."
        )
    return pd.to_numeric(x, errors="coerce").astype(float)


@stateful_transform
def _factor(
    x: Any, levels: Any = None, labels: Any = None, ordered: bool = False, _state: Any = None
) -> pd.Series:
    x = pd.Series(x)
    if levels is None and labels is None:
        return x.astype("category").cat.as_ordered() if ordered else x.astype("category")
    if levels is None:
        levels = _state.setdefault("levels", list(x.astype("category").cat.categories))
    # R compares them as text, so that "2" names the level 2.
    known = pd.Index([label_of(level) for level in levels], object)
    merged, names = pd.factorize(known if labels is None else pd.Index(list(labels)))
    if len(merged) != len(known):
        raise ValueError(f"There are {len(merged)} labels for {len(known)} levels.")
    codes = np.r_[merged, -1][known.get_indexer(as_character(x))]
    return pd.Series(pd.Categorical.from_codes(codes, names, ordered))


@stateful_transform
def _relevel(x: Any, ref: Any, _state: Any = None) -> pd.Series:
    x = pd.Series(x).astype("category")
    if "first" not in _state:
        levels = list(x.cat.categories)
        names = [label_of(level) for level in levels]
        if isinstance(ref, int) and 1 <= ref <= len(levels):
            _state["first"] = levels[ref - 1]
        elif label_of(ref) in names:
            _state["first"] = levels[names.index(label_of(ref))]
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
    if not np.diff(edges).all():
        raise ValueError("The breaks are not all different.")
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
def _natural_spline(
    x: Any, df: int = 1, knots: Any = None, Boundary_knots: Any = None, _state: Any = None
) -> Any:
    """The curves of R's ns, from the same knots, in another basis."""
    x = np.asarray(x, float)
    if "knots" not in _state:
        low, high = (x.min(), x.max()) if Boundary_knots is None else Boundary_knots
        if knots is None:
            knots = np.quantile(x[(low <= x) & (x <= high)], np.linspace(0, 1, df + 1)[1:-1])
        _state["knots"] = np.r_[low, np.sort(np.ravel(knots)), high]
    knots = _state["knots"]
    # Each is 1 at one knot after the first and 0 at the others, and straight beyond the ends.
    curves = CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")
    inside = np.clip(x, knots[0], knots[-1])
    basis = curves(inside) + (x - inside)[:, None] * curves(inside, 1)
    return FactorValues(basis, column_names=tuple(map(str, range(1, len(knots)))))


def _interaction(*factors: Any) -> pd.Series:
    labels = [as_character(each) for each in factors]
    joined = reduce(lambda first, second: first + "." + second, labels)
    if joined.nunique() < len(pd.concat(labels, axis=1).dropna().drop_duplicates()):
        raise ValueError("Two combinations have the same label. Write the interaction as a:b.")
    return joined.astype("category")


_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_ELEMENTWISE = {
    **{name: getattr(np, name) for name in ("exp", "expm1", "log2", "log10", "log1p", "sqrt")},
    **{name: getattr(np, name) for name in ("floor", "sign", "trunc", *_TRIGONOMETRIC)},
    **{f"a{name}": getattr(np, f"arc{name}") for name in (*_TRIGONOMETRIC, "tan2")},
    "ceiling": np.ceil,
    "logit": special.logit,
    "qlogis": special.logit,
    "plogis": special.expit,
}
R_FUNCTIONS: dict[str, Any] = {
    **{name: _on_numbers(function) for name, function in _ELEMENTWISE.items()},
    "log": _log,
    "round": lambda x, digits=0, ndigits=None: np.round(x, digits if ndigits is None else ndigits),
    "signif": _signif,
    "qnorm": lambda p, mean=0, sd=1: mean + sd * special.ndtri(p),
    "pnorm": lambda q, mean=0, sd=1: special.ndtr((q - mean) / sd),
    "rank": lambda x: pd.Series(x).rank(),
    "xor": np.logical_xor,
    "seq": _seq,
    "pmin": lambda *values: reduce(np.minimum, values),
    "pmax": lambda *values: reduce(np.maximum, values),
    "mean": _kept(lambda x: np.nanmean(x)),
    "median": _kept(lambda x: np.nanmedian(x)),
    "sd": _kept(lambda x: np.nanstd(x, ddof=1)),
    "var": _kept(lambda x: np.nanvar(x, ddof=1)),
    "IQR": _kept(lambda x: np.ptp(np.nanquantile(x, [0.25, 0.75]))),
    "quantile": _kept(lambda x, probs=(0, 0.25, 0.5, 0.75, 1): np.nanquantile(x, probs)),
    "c": lambda *values: np.hstack(values),
    "ifelse": _ifelse,
    "is.na": pd.isna,
    "as.numeric": _as_numeric,
    "as.double": _as_numeric,
    "as.integer": lambda x: np.trunc(_as_numeric(x)),
    "as.character": as_character,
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
