"""Lists of edges in CSV files, as spreadsheets, R and pandas save them."""

import csv
import re
import unicodedata
from decimal import Decimal

import numpy as np
import pandas as pd

from pymc_icar._messages import listing
from pymc_icar.graph._edges import edge_adjacency
from pymc_icar.graph._formats import Parsed, numbers, typed
from pymc_icar.graph._ids import find

_END = re.compile(
    r"i|j|from|to|source|target|origin|destination|focal|neighbou?r|(node|area|id)_?[12ab]", re.I
)
_WEIGHT = re.compile(r"w|wt|w_?ij|weights?", re.I)


def _rows(text: str) -> tuple[list[list[str]], bool]:
    """The fields, and whether they had the row names, and so the header, of R and pandas."""
    lines = [line for line in text.splitlines() if line.strip(" \t,;") and line[:2] != "# "]
    lines = [line for line in lines if not line.lower().startswith("sep=")]
    if not lines:
        raise ValueError("There are no edges.")
    delimiter = next((mark for mark in "\t;,|" if all(mark in line for line in lines[:2])), " ")
    read = csv.reader(
        map(str.strip, lines) if delimiter == " " else lines,
        delimiter=delimiter,
        skipinitialspace=True,
    )
    rows = [[field.strip() for field in row] for row in read]
    while all(len(row) > 2 and not row[-1] for row in rows):
        rows = [row[:-1] for row in rows]
    if named := rows[0][0] == "":
        rows = [row[1:] for row in rows]
    width = len(rows[-1] if len(rows) < 3 else rows[1])
    if uneven := [delimiter.join(row) for row in rows if len(row) != width or not all(row)]:
        raise ValueError(
            f"The lines {listing(uneven, 3)} lack the {width} values of the others. The file is "
            "truncated, or has a title or a gap."
        )
    if width not in (2, 3):
        raise ValueError(
            f"An edge list has two areas and perhaps a weight a line, not {width} values."
        )
    return rows, named


def _has_header(rows: list[list[str]]) -> bool:
    first, others = rows[0], {end for row in rows[1:] for end in row[:2]}
    if any(end in others or end[0].isdigit() for end in first[:2]):
        return False
    if all(map(_END.fullmatch, first[:2])) or all(end[0].isdigit() for end in others):
        return True
    if len(first) == 3:
        return not re.match(r"[-+.\d]", first[2])
    raise ValueError(
        f"The first line, {listing(first)}, may be a header or an edge. Pass header=True or False."
    )


def _whole(end: str) -> str:
    """Without the forms, such as 3.0 and 3e+00, in which programs write a whole number."""
    if end.isdecimal():
        return unicodedata.normalize("NFKC", end)
    if re.fullmatch(r"\d+[.,]0+|\d([.,]\d+)?[eE][-+]\d\d?", end):
        value = Decimal(end.replace(",", "."))
        return str(int(value)) if value == int(value) else end
    return end


def _ends(texts: list[str], known: bool) -> pd.Index:
    texts = list(map(_whole, texts))
    words = [text for text in texts if not text.isdecimal()]
    if not known and 0 < len(words) < len(texts) / 5:
        raise ValueError(
            f"The areas are numbers, except for {listing(dict.fromkeys(words))}. Mend those "
            "lines, or if they are ids too, pass the ids of all areas as ids=."
        )
    return typed(texts)


def _areas(ends: pd.Index) -> tuple[pd.Index | None, bool]:
    """The ids, and whether their order is the map's."""
    if not pd.api.types.is_integer_dtype(ends) or ends.max() > 2 * ends.nunique():
        return ends.unique(), False
    if ends.min() > 1:
        raise ValueError(
            f"The areas run from {ends.min()} to {ends.max()}, so it is unclear whether they are "
            "counted from 0 or 1. Pass the ids of all areas as ids=, such as range(1, n + 1)."
        )
    return None if ends.min() == 0 else pd.RangeIndex(1, ends.max() + 1), True


def parse_edges(
    text: str, ids: pd.Index | None, weighted: bool | None, header: bool | None
) -> Parsed:
    rows, named = _rows(text)
    names = rows.pop(0) if (named or _has_header(rows) if header is None else header) else []
    if not rows:
        raise ValueError("There are no edges.")
    if weighted is None and len(names) == 3 and not _WEIGHT.fullmatch(names[2]):
        raise ValueError(f"Is the column {names[2]!r} a weight? Pass weights=True or False.")
    weights = None
    if len(rows[0]) == 3 and weighted is not False:
        weights = numbers([row[2].replace(",", ".") for row in rows], "weights")
    ends = _ends([end for row in rows for end in row[:2]], known=ids is not None)
    ids, ordered = _areas(ends) if ids is None else (ids, True)
    if ids is not None and (found := find(ends, ids)).min() >= 0:
        ends = ids[found]
    matrix, ids = edge_adjacency(np.reshape(ends.to_numpy(), (-1, 2)), None, ids, weights)
    return Parsed(matrix, ids, ordered)
