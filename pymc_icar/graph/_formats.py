"""The text formats of neighbour lists: GAL, GWT, INLA and GeoBUGS."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pymc_icar._messages import listing
from pymc_icar.graph._ids import checked_ids, counts_from, find

_TRUNCATED = "The file is truncated, or its counts are wrong."


class Parsed(NamedTuple):
    """The matrix may be asymmetric. `ordered` says whether the file gives the areas an order."""

    matrix: sp.csr_array
    ids: pd.Index | None
    ordered: bool = True


def typed(labels: list[str]) -> pd.Index:
    """Whole numbers, unless that would lose anything, such as a leading zero."""
    index = pd.Index(labels, dtype=object)
    return index.astype(np.int64) if index.str.fullmatch(r"0|[1-9]\d{0,17}").all() else index


def numbers(texts: list[str], what: str) -> np.ndarray:
    values = pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce").to_numpy(dtype=float)
    if len(bad := np.flatnonzero(np.isnan(values))):
        raise ValueError(f"The {what} {listing(texts[int(i)] for i in bad)} are not numbers.")
    return values


def _count(text: str, what: str) -> int:
    if not re.fullmatch(r"[0-9]{1,18}", text):
        raise ValueError(f"{what} should be a whole number, but it is {text[:30]!r}. {_TRUNCATED}")
    return int(text)


def _lines(text: str) -> list[list[str]]:
    fields = (line.replace(";", " ").replace('"', " ").split() for line in text.splitlines())
    return [line for line in fields if line and not line[0].startswith("#")]


def _header(line: list[str]) -> int:
    """Either the count alone, or a flag, the count, the map's name and the ids' column."""
    return _count(line[min(1, len(line) - 1)], "The number of areas in the header")


def _links(
    origins: np.ndarray, ends: pd.Index, ids: pd.Index, weights: np.ndarray | None = None
) -> sp.csr_array:
    targets = find(ends, ids)
    if (targets < 0).any():
        raise ValueError(
            f"The neighbours {listing(ends[targets < 0].unique())} are not areas of the file. "
            "It is truncated, or mixes two kinds of id."
        )
    links = pd.DataFrame(
        {"i": origins, "j": targets, "weight": 1.0 if weights is None else weights}
    )
    links = links.drop_duplicates()
    if (clashes := links.duplicated(["i", "j"])).any():
        raise ValueError(
            f"The areas {listing(ids[links['i'][clashes]])} list a link with two weights."
        )
    return sp.csr_array((links["weight"], (links["i"], links["j"])), shape=(len(ids),) * 2)


def _records(tokens: list[str], n: int) -> tuple[pd.Index, sp.csr_array]:
    """n times an id, a count and that many neighbours. Line breaks carry no meaning."""
    labels: list[str] = []
    counts, ends, at = [], [], 0
    while len(labels) < n and at + 2 <= len(tokens):
        count = _count(tokens[at + 1], f"The number of neighbours of area {tokens[at]!r}")
        if at + 2 + count > len(tokens):
            break
        labels.append(tokens[at])
        counts.append(count)
        ends += tokens[at + 2 : at + 2 + count]
        at += 2 + count
    if len(labels) < n or at < len(tokens) or n == 0:
        found = f"only {len(labels):,}" if len(labels) < n else "more"
        raise ValueError(f"The header claims {n:,} areas, but there are {found}. {_TRUNCATED}")
    ids = checked_ids(typed(labels))
    return ids, _links(np.repeat(np.arange(n), counts), typed(ends), ids)


def _in_numbered_order(ids: pd.Index, matrix: sp.csr_array) -> Parsed:
    order = ids.argsort()
    return Parsed(matrix[order][:, order], ids[order])


def parse_gal(text: str) -> Parsed:
    header, *lines = _lines(text)
    ids, matrix = _records([token for line in lines for token in line], _header(header))
    if len(header) == 1 and (counts_from(ids, 0) or counts_from(ids, 1)):
        # Without a column of ids in the header, these are record numbers.
        return _in_numbered_order(ids, matrix)
    return Parsed(matrix, ids.rename(header[3] if len(header) == 4 and header[3] != "-" else None))


def parse_inla(text: str) -> Parsed:
    count, *tokens = (token for line in _lines(text) for token in line)
    ids, matrix = _records(tokens, _count(count, "The number of areas"))
    if not (counts_from(ids, 0) or counts_from(ids, 1)):
        raise ValueError(f"An INLA graph numbers its areas from 0 or 1, not as {listing(ids)}.")
    return Parsed(_in_numbered_order(ids, matrix).matrix, None)


def parse_gwt(text: str, ids: pd.Index | None, weighted: bool) -> Parsed:
    header, *lines = _lines(text)
    n = _header(header)
    if short := [" ".join(line) for line in lines if len(line) != 3]:
        raise ValueError(
            f"The lines {listing(short, 3)} are not two areas and a number. {_TRUNCATED}"
        )
    origins, ends = (typed([line[k] for line in lines]) for k in (0, 1))
    listed = origins.unique()
    if (lost := find(ends, listed) < 0).any():
        raise ValueError(
            f"The areas {listing(ends[lost].unique())} are neighbours of others but list none "
            "themselves, so the file is truncated. A list of edges in one direction is read as CSV."
        )
    if ids is None:
        ids = _all_areas(listed, n)
    starts = find(origins, checked_ids(ids, n))
    if (starts < 0).any():
        raise ValueError(f"The areas {listing(origins[starts < 0].unique())} are not in ids.")
    weights = (
        numbers([line[2].replace(",", ".") for line in lines], "weights") if weighted else None
    )
    return Parsed(_links(starts, ends, ids, weights), ids)


def _all_areas(listed: pd.Index, n: int) -> pd.Index:
    """A GWT file has no line for an island, so only numbered islands can be restored."""
    if not len(listed) <= n <= 2 * len(listed):
        raise ValueError(
            f"The header claims {n:,} areas, but {len(listed):,} have links. {_TRUNCATED} If the "
            "others are islands, pass the ids of all areas as ids=."
        )
    if pd.api.types.is_integer_dtype(listed):
        fitting = [first for first in (0, 1) if first <= listed.min() and listed.max() < first + n]
        if len(fitting) == 1:
            return pd.RangeIndex(fitting[0], fitting[0] + n)
    if len(listed) < n:
        raise ValueError(
            f"{n - len(listed)} of the {n} areas have no link, so the file does not say what their "
            "ids are, or whether it counts from 0 or 1. Pass the ids of all areas as ids=."
        )
    return listed


def parse_geobugs(text: str, weighted: bool) -> Parsed:
    text = re.sub("#.*", "", text)

    def vector(name: str) -> list[str] | None:
        found = re.search(rf"\b{name}\s*=\s*c\s*\(([^()]*)\)", text)
        return re.findall(r"[^\s,;]+", found[1]) if found else None

    counts, ends, weights = vector("num"), vector("adj"), vector("weights")
    if counts is None or ends is None or text.count("(") != text.count(")"):
        raise ValueError(
            "A GeoBUGS list needs a whole num = c(...) and adj = c(...). Is it truncated?"
        )
    degrees = [_count(count, "A number of neighbours") for count in counts]
    stated = [int(total) for total in re.findall(r"\bsumNumNeigh\s*=\s*(\d+)", text)]
    if totals := {len(ends), *stated, len(weights or ends)} - {sum(degrees)}:
        raise ValueError(
            f"num adds up to {sum(degrees):,}, but {totals.pop():,} links are given. {_TRUNCATED}"
        )
    first, origins = int("0" not in ends), np.repeat(np.arange(len(degrees)), degrees)
    if first and degrees[0] == 0 and degrees[-1] > 0 and str(len(degrees)) not in ends:
        first = 0  # The first area is an island, so its 0 never shows.
    values = numbers(weights, "weights") if weights and weighted else None
    return Parsed(
        _links(origins, typed(ends), pd.RangeIndex(first, first + len(degrees)), values), None
    )


def _neighbour_lists(adjacency: sp.csr_array, labels: np.ndarray) -> list[np.ndarray]:
    if (adjacency.data != 1).any():
        raise ValueError(
            "GAL and INLA files hold no weights, and this graph has some. To write its links "
            "alone, use ArealGraph(graph.adjacency > 0, graph.ids)."
        )
    return np.split(labels[adjacency.indices], adjacency.indptr[1:-1])


def format_gal(adjacency: sp.csr_array, ids: pd.Index) -> str:
    labels = np.array([str(label) for label in ids], dtype=object)
    if unfit := [label for label in labels if not re.fullmatch(r'[^\s;"#][^\s;"]*', label)]:
        raise ValueError(
            f"The ids {listing(unfit)} cannot be written to a GAL file, which ends an id at a "
            "space, semicolon or quote. Give others with ArealGraph(graph, ids)."
        )
    column = str(ids.name) if re.fullmatch(r"\w+", str(ids.name or "")) else "-"
    records = zip(labels, _neighbour_lists(adjacency, labels), strict=True)
    lines = (f"{label} {len(others)}\n{' '.join(others)}\n" for label, others in records)
    return f"0 {len(ids)} map {column}\n" + "".join(lines)


def format_inla(adjacency: sp.csr_array) -> str:
    labels = np.arange(1, adjacency.shape[0] + 1).astype(str)
    records = zip(labels, _neighbour_lists(adjacency, labels), strict=True)
    lines = (" ".join([label, str(len(others)), *others]) + "\n" for label, others in records)
    return f"{len(labels)}\n" + "".join(lines)
