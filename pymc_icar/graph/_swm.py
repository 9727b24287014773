"""The binary spatial weights matrix of ArcGIS."""

import numpy as np
import pandas as pd

from pymc_icar.graph._ids import checked_ids, is_numbering
from pymc_icar.graph._parsed import (
    TRUNCATED,
    Parsed,
    column_name,
    in_numbered_order,
    link_matrix,
)

_Record = tuple[int, np.ndarray, np.ndarray]
"""An area's id, its neighbours and their weights."""


def _header(line: str) -> tuple[str, bool]:
    """The ids' column, and whether an area stores one weight for all its links."""
    if ";" not in line:
        raise ValueError("Its first line is not that of an ArcGIS matrix. Pass its format=.")
    if not line.upper().startswith("VERSION@"):
        return line.partition(";")[0], False
    entries = dict(entry.strip().partition("@")[::2] for entry in line.split(";"))
    return entries.get("UNIQUEID", ""), entries.get("FIXEDWEIGHTS", "").upper() == "TRUE"


def _records(body: bytes, one_weight: bool, island_sums: bool) -> list[_Record]:
    at = 0

    def take(dtype: str, count: int) -> np.ndarray:
        nonlocal at
        if count < 0:
            raise ValueError("It has a negative count of neighbours. Export it again.")
        start, at = at, at + count * np.dtype(dtype).itemsize
        if at > len(body):
            raise ValueError(f"It ends before its last area does. {TRUNCATED}")
        return np.frombuffer(body, dtype, count, start)

    n, standardised = take("<i4", 2).tolist()
    records: list[_Record] = []
    while len(records) < n:
        area, count = take("<i4", 2).tolist()
        ends = take("<i4", count)
        weights = take("<f8", min(count, 1) if one_weight else count)
        original_sum = take("<f8", 1)[0] if count or island_sums else 0.0
        if not count and original_sum:
            raise ValueError(f"The island {area} has weights. Export the file again.")
        weights = np.broadcast_to(weights, count)
        if standardised and np.isclose(weights.sum(), 1):
            weights = weights * original_sum
        records.append((area, ends, weights))
    if n < 1 or at < len(body):
        raise ValueError(f"It holds other than the {n:,} areas that it claims. Export it again.")
    return records


def parse_swm(data: bytes, weighted: bool) -> Parsed:
    line, _, body = data.partition(b"\n")
    column, one_weight = _header(line.decode(errors="replace"))
    # libpysal writes the sum of an island's weights, and ArcGIS does not.
    try:
        records = _records(body, one_weight, island_sums=True)
    except ValueError as error:
        try:
            records = _records(body, one_weight, island_sums=False)
        except ValueError as other:
            raise (error if TRUNCATED in str(error) else other) from None
    areas, ends, weights = zip(*records, strict=True)
    ids = checked_ids(list(areas)).rename(column_name(column))
    origins = np.repeat(np.arange(len(ids)), list(map(len, ends)))
    values = np.concatenate(weights) if weighted else None
    matrix = link_matrix(origins, pd.Index(np.concatenate(ends), dtype=np.int64), ids, values)
    # Nothing ties the order of the records to that of the map.
    return in_numbered_order(matrix, ids)._replace(ordered=is_numbering(ids))
