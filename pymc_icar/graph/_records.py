"""Files with a record for each area: GAL, INLA's text and binary forms, and Stata's two."""

from itertools import accumulate

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pymc_icar._messages import listing
from pymc_icar.graph._ids import checked_ids, is_numbering
from pymc_icar.graph._parsed import (
    TRUNCATED,
    Parsed,
    as_count,
    as_weights,
    ends_within_line,
    geoda_header,
    in_numbered_order,
    is_count,
    link_matrix,
    split_lines,
    typed,
    whole,
    without_comments,
)

INLA_BINARY_MARK = b"\xff\xff\xff\xff"

_Records = list[tuple[str, list[str]]]
"""Each area's id, and its neighbours'."""


def _counted_records(lines: list[list[str]], n: int, open_end: bool) -> tuple[_Records, list[str]]:
    """Up to n times an id, a count and that many neighbours, and what follows them.

    Line breaks carry no meaning, except that they show which count is wrong.
    """
    tokens = [token for line in lines for token in line]
    line_starts = set(accumulate(map(len, lines), initial=0))
    records: _Records = []
    at, off_line = 0, []
    while len(records) < n and at + 2 <= len(tokens) and is_count(tokens[at + 1]):
        start, end = at + 2, at + 2 + int(tokens[at + 1])
        if end > len(tokens):
            break
        records.append((tokens[at], tokens[start:end]))
        if end not in line_starts:
            off_line.append(tokens[at])
        at = end
    rest = tokens[at:]
    if len(records) == n and not (rest and off_line):
        return records, rest
    if off_line and 2 * len(lines) > len(records) + 2:
        raise _miscount(off_line[0])
    if len(records) < n and len(rest) > 1:
        count = as_count(rest[1], f"The number of neighbours of area {rest[0]!r}")
        last_is_whole = len(records) == n - 1 and len(rest) > 2 and not open_end
        if count > n or last_is_whole:
            raise _miscount(rest[0])
    if len(records) < n and rest:
        raise ValueError(f"It ends within the record of area {rest[0]!r}. {TRUNCATED}")
    return records, rest


def _miscount(area: str) -> ValueError:
    return ValueError(
        f"Area {area!r} does not list as many neighbours as its count says. Mend the count, and "
        "see that no id holds a space."
    )


def _check_size(records: _Records, n: int, more: bool) -> None:
    if more or n == 0:
        raise ValueError(
            f"The header claims {n:,} areas, but there are {'more' if more else 'none'}. Mend the "
            "header, or remove what follows the last area."
        )
    if len(records) == n:
        return
    claim = f"The header claims {n:,} areas, but there are only {len(records):,}."
    areas = {area for area, _ in records}
    if records and all(areas.issuperset(others) for _, others in records):
        raise ValueError(f"{claim} No link names another: mend the header, or add those missing.")
    raise ValueError(f"{claim} {TRUNCATED}")


def _check_last_record(records: _Records, counted: bool) -> None:
    """A cut in the last line can leave a valid file, in which links to its area go one way."""
    last, others = records[-1]
    links = {(area, other) for area, neighbours in records for other in neighbours}
    one_way = {(area, other) for area, other in links if (other, area) not in links}
    one_way -= {(last, other) for other in others[-1:]}
    if not one_way or any(other != last for _, other in one_way):
        return
    # Where the count was met, only the end of the last id can be lost.
    if not counted or (others and all(area.startswith(others[-1]) for area, _ in one_way)):
        raise ValueError(f"Its last line does not agree with the others. {TRUNCATED}")


def _matrix_and_ids(records: _Records) -> tuple[sp.csr_array, pd.Index]:
    ids = checked_ids(typed([area for area, _ in records]))
    origins = np.repeat(np.arange(len(ids)), [len(others) for _, others in records])
    ends = typed([other for _, others in records for other in others])
    return link_matrix(origins, ends, ids), ids


def parse_gal(text: str) -> Parsed:
    header, *lines = split_lines(text)
    n, column = geoda_header(header)
    records, rest = _counted_records(lines, n, ends_within_line(text))
    _check_size(records, n, more=bool(rest))
    if text[-1].isalnum():
        _check_last_record(records, counted=True)
    matrix, ids = _matrix_and_ids(records)
    if len(header) == 1:
        # Without a column of ids in the header, 1 to n are record numbers.
        return in_numbered_order(matrix, ids)
    return Parsed(matrix, ids.rename(column))


def _inla(lines: list[list[str]], open_end: bool) -> Parsed:
    n = as_count(lines[0][0], "The number of areas")
    records, rest = _counted_records([lines[0][1:], *lines[1:]], n, open_end)
    # INLA stops at the last record, and some of its files go on with a table of the areas.
    areas = {area for area, _ in records}
    is_table = len(lines) > 1 and all(map(is_count, rest)) and areas.issuperset(rest[:1])
    _check_size(records, n, more=bool(rest) and not is_table)
    if open_end and not rest:
        _check_last_record(records, counted=True)
    matrix, ids = _matrix_and_ids(records)
    if not is_numbering(ids):
        raise ValueError(
            f"An INLA graph numbers its areas from 0 or 1, not as {listing(ids)}. For other ids, "
            'pass format="gal".'
        )
    return Parsed(in_numbered_order(matrix, ids).matrix, None, counts_from_one=bool(ids.min()))


def parse_inla(text: str) -> Parsed:
    text = without_comments(text)
    lines = [list(map(whole, line)) for line in split_lines(text)]
    return _inla(lines, ends_within_line(text))


def parse_binary_inla(data: bytes) -> Parsed:
    """The mark, and then the numbers of the text form as 32-bit integers."""
    if len(data) < 8 or len(data) % 4:
        raise ValueError(f"It ends within its header or a number. {TRUNCATED}")
    numbers = np.frombuffer(data, "<i4", offset=len(INLA_BINARY_MARK))
    return _inla([list(map(str, numbers.tolist()))], open_end=True)


def parse_stata(text: str, weighted: bool) -> Parsed:
    """A line an area: its id, and then its neighbours or its whole row of weights."""
    header, *lines = split_lines(text)
    n = as_count(" ".join(header), "The number of areas")
    if lines and len(lines[0]) == n + 1:
        return _stata_matrix(lines, n, weighted, ends_within_line(text))
    records = [(whole(area), list(map(whole, others))) for area, *others in lines]
    _check_size(records, n, more=len(records) > n)
    if ends_within_line(text):
        _check_last_record(records, counted=False)
    return in_numbered_order(*_matrix_and_ids(records))


def _stata_matrix(lines: list[list[str]], n: int, weighted: bool, open_end: bool) -> Parsed:
    if len(lines) < n or (open_end and len(lines[-1]) <= n):
        raise ValueError(f"It ends before the last of its {n:,} rows of weights does. {TRUNCATED}")
    if len(lines) > n:
        raise ValueError(f"It has {len(lines):,} rows for {n:,} columns. Remove the extra lines.")
    if uneven := [line[0] for line in lines if len(line) != n + 1]:
        raise ValueError(
            f"The areas {listing(uneven)} do not have {n:,} weights. Mend their lines."
        )
    matrix = sp.csr_array(np.array([as_weights(line[1:]) for line in lines]))
    ids = checked_ids(typed([whole(line[0]) for line in lines]))
    return in_numbered_order(matrix if weighted else sp.csr_array(matrix != 0, dtype=float), ids)
