"""What a neighbour file is parsed into, and the steps that its formats share."""

import re
import unicodedata
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pymc_icar._messages import listing
from pymc_icar.graph._ids import find, is_numbering

TRUNCATED = "The file is truncated: export or copy it again."
_PLACEHOLDERS = ("", "-", "unknown", "na", "none", "null")


class Parsed(NamedTuple):
    """The matrix may be asymmetric. `ordered` says whether the file gives the areas an order.

    `listed` holds the ids as the lines have them, where sorting them changed that order.
    """

    matrix: sp.csr_array
    ids: pd.Index | None
    ordered: bool = True
    listed: pd.Index | None = None
    counts_from_one: bool = False
    """Whether a file that has no ids numbers its areas as R does."""


def split_lines(text: str) -> list[list[str]]:
    fields = (line.replace(";", " ").replace('"', " ").split() for line in text.splitlines())
    return [line for line in fields if line and not line[0].startswith("#")]


def without_comments(text: str) -> str:
    return re.sub(r"#[^\r\n]*", "\n", text)


def ends_within_line(text: str) -> bool:
    return not text.rstrip(" \t").endswith(("\n", "\r"))


def check_widths(text: str, rows: list[list[str]], width: int, delimiter: str, fault: str) -> None:
    if uneven := [delimiter.join(row) for row in rows if len(row) != width]:
        cut = ends_within_line(text) and len(uneven) == 1 and len(rows[-1]) < width
        remedy = TRUNCATED if cut else "Mend or remove them."
        raise ValueError(f"The lines {listing(uneven, 3)} {fault}. {remedy}")


def whole(text: str) -> str:
    """Without the forms, such as 3.0 and 3e+00, in which programs write a whole number."""
    if text.isdecimal():
        return unicodedata.normalize("NFKC", text)
    if re.fullmatch(r"\d+[.,]0+|\d([.,]\d+)?[eE][-+]\d\d?", text):
        value = Decimal(text.replace(",", "."))
        return str(int(value)) if value == int(value) else text
    return text


def is_number(text: str) -> bool:
    return bool(re.fullmatch(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?", text))


def is_count(text: str) -> bool:
    return bool(re.fullmatch(r"[0-9]{1,18}", text))


def as_count(text: str, what: str) -> int:
    if not is_count(text):
        raise ValueError(f"{what} should be a whole number, but it is {text[:30]!r}. Mend it.")
    return int(text)


def as_weights(texts: list[str]) -> np.ndarray:
    pointed = pd.Series([text.replace(",", ".") for text in texts], dtype=object)
    values = pd.to_numeric(pointed, errors="coerce").to_numpy(dtype=float)
    if len(bad := np.flatnonzero(np.isnan(values))):
        raise ValueError(
            f"The weights {listing(texts[int(i)] for i in bad)} are not numbers. Mend them, or "
            "pass weights=False."
        )
    return values


def typed(labels: list[str]) -> pd.Index:
    """Whole numbers, unless that would lose anything, such as a leading zero."""
    index = pd.Index(labels, dtype=object)
    return index.astype(np.int64) if index.str.fullmatch(r"0|[1-9]\d{0,17}").all() else index


def marks_island(origin: str, end: str, weight: str) -> bool:
    """libpysal and ArcGIS keep an area in a list of links by one of weight 0 to itself."""
    return origin == end and is_number(weight) and float(weight.replace(",", ".")) == 0


def column_name(text: str) -> str | None:
    """None for what programs write when they know of no column of ids."""
    return None if text.lower() in _PLACEHOLDERS else text


def geoda_header(line: list[str]) -> tuple[int, str | None]:
    """Either the count alone, or a flag, the count, the map's name and the ids' column."""
    n = as_count(line[min(1, len(line) - 1)], "The number of areas in the header")
    return n, column_name(line[-1]) if len(line) >= 4 else None


def in_numbered_order(matrix: sp.csr_array, ids: pd.Index) -> Parsed:
    """Areas numbered from 0 or 1 are sorted; any others keep the order of the file."""
    if not is_numbering(ids) or ids.is_monotonic_increasing:
        return Parsed(matrix, ids)
    order = ids.argsort()
    return Parsed(matrix[order][:, order], ids[order], listed=ids)


def link_matrix(
    origins: np.ndarray, ends: pd.Index, ids: pd.Index, weights: np.ndarray | None = None
) -> sp.csr_array:
    if not (targets := find(ends, ids)).complete:
        raise ValueError(
            f"The neighbours {listing(targets.unknown)} are not areas of the file, "
            f"whose areas are {listing(ids, 4)}. Name areas and neighbours by the same ids."
        )
    links = pd.DataFrame({"i": origins, "j": targets.positions})
    links = links.assign(weight=1.0 if weights is None else weights).drop_duplicates()
    if (clashes := links.duplicated(["i", "j"])).any():
        raise ValueError(
            f"The areas {listing(ids[links['i'][clashes]])} list a link with two weights. "
            "List each link once."
        )
    return sp.csr_array((links["weight"], (links["i"], links["j"])), shape=(len(ids),) * 2)
