"""From a formula's effect terms and a table to each `Effect`, and the trends that they bring."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from pymc_icar._messages import listing
from pymc_icar._tables import composed
from pymc_icar.data import _levels
from pymc_icar.data._columns import labels_of
from pymc_icar.data._effect_syntax import Call, EffectTerm
from pymc_icar.data._effects import ON_GRAPH, Effect, Structure
from pymc_icar.data._span import spanned
from pymc_icar.data._syntax import check_distinct
from pymc_icar.graph._ids import find


def area_argument(terms: Sequence[EffectTerm], area: Any, table: pd.DataFrame) -> Any:
    """A term on the graph stands for area=."""
    calls = {call.column: call for term in terms for call in term.calls if call.kind in ON_GRAPH}
    if not calls:
        return area
    call, *others = calls.values()
    if others:
        raise ValueError(
            f"The terms {listing(map(str, calls.values()))} name different columns, but there is "
            "one graph. Give each the column of its areas, and use iid() for other groups."
        )
    _levels.check_has_column(call, table)
    if pd.api.types.is_scalar(area):
        agrees = area is None or composed(area) == composed(call.column)
    else:
        agrees = labels_of("area", area, table).equals(labels_of("area", call.column, table))
    if not agrees:
        given = f"area={area!r}" if pd.api.types.is_scalar(area) else "area="
        raise ValueError(
            f"{call} says that the areas are in {call.column!r}, and {given} gives others. Leave "
            "area= out, or name that column in the term."
        )
    return call.column


def _names_areas(call: Call, table: pd.DataFrame, areas: np.ndarray, ids: pd.Index) -> bool:
    _levels.check_has_column(call, table)
    return np.array_equal(find(labels_of("area", call.column, table), ids).positions, areas)


def _flat_codes(label: str, placed: Sequence[_levels.Placed]) -> np.ndarray:
    shape = [len(structure.levels) for structure, _ in placed]
    if prod(shape) >= 2**63:
        raise ValueError(f"{label} would have {prod(shape):,} levels. Use fewer factors.")
    return np.asarray(np.ravel_multi_index([codes for _, codes in placed], shape))


def _by_slope(slopes: Iterable[str | None], columns: np.ndarray) -> dict[str | None, np.ndarray]:
    """The coded slopes, which are in the order of their first use."""
    labels = dict.fromkeys(each for each in slopes if each is not None)
    return dict(zip(labels, columns.T.copy(), strict=True))


def fitted_effects(
    terms: Sequence[EffectTerm],
    table: pd.DataFrame,
    slopes: np.ndarray,
    labels: pd.Index | None,
    areas: np.ndarray,
    ids: pd.Index,
) -> tuple[Effect, ...]:
    """`labels` are those of area=. Without them the rows may have been matched by the ids' name."""
    own = Call("iid", ids.name if labels is None else labels.name)
    is_used = any(own in term.calls for term in terms)
    iid_by_area = is_used and _names_areas(own, table, areas, ids)
    values = _by_slope((term.slope.label for term in terms if term.slope), slopes)
    known: dict[tuple[Any, bool], tuple[pd.Index, np.ndarray]] = {}

    def by_area(call: Call) -> bool:
        return call.kind in ON_GRAPH or (iid_by_area and call == own)

    def place(call: Call) -> _levels.Placed:
        if by_area(call):
            return Structure(*call, ids, True), areas
        if (key := (call.column, call.kind == "iid")) not in known:
            known[key] = _levels.fitted_levels(call, table)
        _levels.check_enough(structure := Structure(*call, known[key][0], False))
        return structure, known[key][1]

    effects = []
    for term in terms:
        calls = tuple(sorted(term.calls, key=by_area, reverse=True))
        label, placed = EffectTerm(calls, term.slope).label, list(map(place, calls))
        structures, slope = tuple(s for s, _ in placed), term.slope.label if term.slope else None
        effects.append(
            Effect(label, structures, _flat_codes(label, placed), slope, values.get(slope))
        )
    check_distinct([effect.label for effect in effects])
    return tuple(effects)


def new_effects(
    effects: Sequence[Effect],
    table: pd.DataFrame,
    slopes: np.ndarray,
    areas: np.ndarray,
) -> tuple[Effect, ...]:
    """A fit's effects, for other rows."""
    values, moved = _by_slope((effect.slope for effect in effects), slopes), []
    for effect in effects:
        placed = [
            (s, areas) if s.by_area else _levels.place_new(s, table) for s in effect.structures
        ]
        structures, codes = tuple(s for s, _ in placed), _flat_codes(effect.label, placed)
        moved.append(
            replace(effect, structures=structures, codes=codes, values=values.get(effect.slope))
        )
    return tuple(moved)


def with_trend_columns(X: np.ndarray, effects: Sequence[Effect]) -> np.ndarray:
    lines = [effect.line[effect.codes] for effect in effects if effect.trend]
    return np.column_stack([X, *lines]) if lines else X


def with_trends(effects: Sequence[Effect], X: np.ndarray, fitted: np.ndarray) -> tuple[Effect, ...]:
    """Each main rw2 names its straight line, unless X or an earlier trend has that already."""
    done: list[Effect] = []
    for effect in effects:
        if [each.kind for each in effect.structures] == ["rw2"] and effect.slope is None:
            known = np.column_stack([np.ones(len(fitted)), with_trend_columns(X, done)[fitted]])
            if not spanned(known, effect.line[effect.codes[fitted], None])[0][0]:
                effect = replace(effect, trend=f"trend[{effect.label}]")
        done.append(effect)
    return tuple(done)
