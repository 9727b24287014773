"""Lists of num, adj and weights, as GeoBUGS and R's dput write them."""

import re

import numpy as np
import pandas as pd

from pymc_icar.graph._parsed import (
    TRUNCATED,
    Parsed,
    as_count,
    as_weights,
    link_matrix,
    typed,
    whole,
    without_comments,
)

_ASSIGNED = r"""["'`]?\s*(?:=|<-)\s*"""
_VALUE = (
    r"(?:(?:structure|as\.\w+)\s*\(\s*)*"
    r"(?:c\s*\((?P<several>[^()]*)\)|(?:integer|numeric)\(0\)|NULL|(?P<one>[-+.\d][^\s,;()]*))"
)
_ELEMENT_NAME = re.compile(r'(?:"[^"]*"|`[^`]*`|[^\s,;=]+)\s*=')
_MOST_VALUES_A_CHARACTER = 100


def is_geobugs(text: str) -> bool:
    return bool(re.search(rf"\b(adj|num){_ASSIGNED}|^\s*(structure\s*\(\s*)?list\s*\(", text))


def _vector(text: str, name: str) -> list[str] | None:
    assigned = list(re.finditer(rf"\b{name}{_ASSIGNED}{_VALUE}", text))
    if not assigned:
        return None
    # A single number may be something else of that name, such as a count of areas.
    found = next((each for each in assigned if each["several"] is not None), assigned[0])
    elements = _ELEMENT_NAME.sub("", found["several"] or found["one"] or "")
    values: list[str] = []
    for element in re.findall(r"[^\s,;]+", elements):
        if span := re.fullmatch(r"(\d{1,18})L?:(\d{1,18})L?", element):
            first, last = int(span[1]), int(span[2])
            if len(values) + abs(last - first) > _MOST_VALUES_A_CHARACTER * len(text):
                raise ValueError(f"The range {element} in {name} is too long for its map. Mend it.")
            step = 1 if first <= last else -1
            values += map(str, range(first, last + step, step))
        else:
            values.append(whole(element.removesuffix("L")))
    return values


def parse_geobugs(text: str, weighted: bool) -> Parsed:
    text = without_comments(text)
    if text.count("(") > text.count(")"):
        if text.rstrip().endswith(")") and re.search(r"\bc\s*\([^()]*\bc\s*\(", text):
            raise ValueError("One of its c(...) is not closed. Add the bracket.")
        raise ValueError(f"It ends before its brackets close. {TRUNCATED}")
    if text.count("(") < text.count(")"):
        raise ValueError("It closes more brackets than it opens. Mend them.")
    counts, ends, weights = (_vector(text, name) for name in ("num", "adj", "weights"))
    if not counts or ends is None:
        raise ValueError(
            "A GeoBUGS list needs a whole num = c(...) and adj = c(...), and this has no "
            f"{'adj' if counts else 'num'}. In R, write it with dput(nb2WB(nb), file)."
        )
    degrees = [as_count(count, "A number of neighbours") for count in counts]
    stated = [as_count(total, "sumNumNeigh") for total in _vector(text, "sumNumNeigh") or ()]
    if totals := {len(ends), *stated, len(weights or ends)} - {sum(degrees)}:
        raise ValueError(
            f"num adds up to {sum(degrees):,}, but {totals.pop():,} links are given. Make num "
            "agree with adj, weights and sumNumNeigh."
        )
    first, origins = int("0" not in ends), np.repeat(np.arange(len(degrees)), degrees)
    if first and degrees[0] == 0 and degrees[-1] > 0 and str(len(degrees)) not in ends:
        first = 0  # The first area is an island, so its 0 never shows.
    values = as_weights(weights) if weights and weighted else None
    numbers = pd.RangeIndex(first, first + len(degrees))
    links = link_matrix(origins, typed(ends), numbers, values)
    return Parsed(links, None, counts_from_one=bool(first))
