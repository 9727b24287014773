"""The table in a CSV file of edges: its title, its header, and which columns mean what."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from itertools import chain
from numbers import Integral

from pymc_icar._messages import listing
from pymc_icar.graph._parsed import check_widths, is_number, whole

_END = re.compile(
    r"((node|area|id)[_. ]?)?"
    r"(i|j|from|to|source|target|src|dst|origin|destination|focal|neighbou?r)"
    r"([_. ]?(node|area|id))?|(node|area|id)_?[12ab]",
    re.I,
)
_WEIGHT = re.compile(r"w|wt|w_?ij|weights?", re.I)
_ROW_NAME = re.compile(r"|f?id|index|row|(edge|link)([_. ]?id)?|unnamed: 0", re.I)
_MOST_TITLE_LINES = 20

_Rows = list[list[str]]


def _split(text: str) -> tuple[_Rows, str]:
    lines = [line for line in text.splitlines() if line.replace('""', "").strip(" \t,;")]
    lines = [line for line in lines if not line.lower().startswith(("# ", "sep="))]
    if not lines:
        raise ValueError("There are no edges.")
    unquoted = [re.sub(r'"[^"]*"', "", line) for line in lines]
    marks = (
        mark
        for mark in "\t;,|"
        if 2 * sum(mark in line for line in unquoted) >= min(len(lines), 2 * _MOST_TITLE_LINES)
        and any(mark in line for line in unquoted[-2:])
    )
    delimiter = next(marks, " ")
    read = csv.reader(
        map(str.strip, lines) if delimiter == " " else lines,
        delimiter=delimiter,
        skipinitialspace=True,
    )
    try:
        return [[field.strip() for field in row] for row in read], delimiter
    except csv.Error as error:
        raise ValueError(f"It is not a table ({error}). Look for an unclosed quote.") from None


def _headed(role: re.Pattern[str], names: Sequence[object]) -> list[int]:
    """The columns whose headings give them this role, in a file or a DataFrame."""
    return [k for k, name in enumerate(names) if role.fullmatch(str(name))]


def _without_title(rows: _Rows, delimiter: str) -> _Rows:
    """A title has another shape than the table or is above its header, and names no area."""
    widths = Counter(len(row) for row in reversed(rows) if len(row) > 1)
    width = max(widths, key=widths.__getitem__, default=2)
    top = list(enumerate(rows[: _MOST_TITLE_LINES + 1]))
    headers = (k for k, row in top if len(row) >= width - 1 and _is_header(rows, k))
    shaped = (k for k, row in top if len(row) == width and sum(map(bool, row)) > 1)
    start = next(chain(headers, shaped), 0)
    title, table = rows[:start], rows[start:]
    if not title:
        return rows
    values = {value for row in table for value in row if value}
    if any(row[0] in values or all(map(is_number, filter(None, row))) for row in title):
        return rows
    if any(map(is_number, table[0])):
        # With no header below it, the last line may be a faulty edge, or itself the header.
        last = title[-1]
        wider = len(last) > width and delimiter != " "
        if last[0][:1].isdigit() or wider or len(last) == width - 1 > 1:
            return rows
    return table


def _is_header(rows: _Rows, line: int) -> bool:
    names = set(filter(_END.fullmatch, rows[line]))
    if line and names == {"i", "j"} and not any(map(is_number, rows[-1][:2])):
        return False  # Among areas named by letters, these may be two more.
    return len(names) >= 2 and all(names.isdisjoint(row) for row in rows[line + 1 :])


def _table(text: str) -> _Rows:
    rows, delimiter = _split(text)
    rows = _without_title(rows, delimiter)
    width = len(rows[-1] if len(rows) < 3 and len(rows[-1]) > 1 else rows[min(1, len(rows) - 1)])
    if len(rows[0]) == width - 1 and len(_headed(_END, rows[0])) >= 2 and _has_row_names(rows):
        rows[0] = ["", *rows[0]]  # R's write.table gives the row names no heading.
    width = max(width, 2)
    check_widths(text, rows, width, delimiter, f"lack the {width} values of the others")
    filled = [k for k in range(width) if any(_column(rows, k))]
    if len(filled) < 2:
        raise ValueError("An edge list needs two areas a line, and this has one column.")
    return [[row[k] for k in filled] for row in rows]


def _column(rows: _Rows, column: int) -> list[str]:
    return [row[column] for row in rows]


def _has_row_names(rows: _Rows) -> bool:
    return len(set(_column(rows, 0))) == len(rows)


def _has_header(rows: _Rows) -> bool:
    first, others = rows[0], {end for row in rows[1:] for end in row[:2]}
    if first[0] == "" and len(first) > 2 and (_has_row_names(rows) or not is_number(first[1])):
        return True  # The row names of R and pandas.
    if any(end in others or end[:1].isdigit() for end in first[:2]):
        return False
    if len(_headed(_END, first)) >= 2 or all(end[:1].isdigit() for end in others):
        return True
    if len(first) == 3 and not is_number(first[0]):
        return not re.match(r"[-+.\d]", first[2])
    if any(is_number(value) != is_number(name) for name, value in zip(*rows[:2], strict=True)):
        return True
    raise ValueError(
        f"The first line, {listing(first)}, may be a header or an edge. Pass header=True or False."
    )


def named_order(names: Sequence[object]) -> list[int] | None:
    """Of the two areas and any weight, where a table's headings have them elsewhere than first."""
    ends, weights = _headed(_END, names), _headed(_WEIGHT, names)
    if len(ends) != 2 or (ends == [0, 1] and len(names) <= 3):
        return None
    others = [name for k, name in enumerate(names) if k not in ends + weights]
    if len(weights) == 1 or len(_headed(_ROW_NAME, others)) == len(others):
        return ends + weights
    raise ValueError(
        f"Is one of the columns {listing(others)} a weight? Pass the two columns of areas alone, "
        "and any weight as weights=."
    )


def _chosen(columns: Sequence[str | int], names: list[str], width: int) -> list[int]:
    chosen = []
    for column in columns:
        if isinstance(column, str) and names.count(column) == 1:
            chosen.append(names.index(column))
        elif isinstance(column, Integral) and 0 <= int(column) < width:
            chosen.append(int(column))
        else:
            raise ValueError(
                f"{column!r} in columns= is not one of its columns, "
                f"{listing(names or range(width), 20)}. Give a name, or a position from 0."
            )
    if len(set(chosen)) != len(chosen) or len(chosen) not in (2, 3):
        raise ValueError("columns= needs two columns of areas, and perhaps a third of weights.")
    return chosen


def _unclear(names: Sequence[str | int]) -> ValueError:
    return ValueError(
        f"It is unclear which of the columns {listing(names, 20)} are the two areas. Name them, "
        "and any weight, as columns=(area, neighbour, weight)."
    )


def _by_position(rows: _Rows, names: list[str]) -> list[int]:
    """The areas come first, unless only one of those columns has fractions, as a weight has."""
    width = len(rows[0])
    if width == 2:
        return [0, 1]
    fractions = [
        any(is_number(value) and not whole(value).lstrip("-").isdecimal() for value in column)
        for column in zip(*rows, strict=True)
    ]
    if width > 3 or fractions in ([True, False, False], [False, True, False]):
        raise _unclear(names or range(width))
    return list(range(width))


def _by_name(rows: _Rows, names: list[str], weighted: bool | None) -> list[int]:
    """The columns of the two areas, and of the weight if there is one."""
    columns = [k for k, name in enumerate(names) if k or name or len(names) == 2]
    ends, weights = _headed(_END, names), _headed(_WEIGHT, names)
    if len(ends) != 2:
        named, ends = ends, [k for k in columns if k not in weights]
        if len(ends) == 3 and named == ends[2:]:
            raise _unclear(names)
    if len(columns) == 2 or (len(ends) != 2 and len(columns) == 3):
        if len(columns) == 3 and weighted is None and columns[2] not in weights:
            raise ValueError(
                f"Is the column {names[columns[2]]!r} a weight? Pass weights=True or False, or if "
                f"the areas are not the first two of {listing(names)}, name them with columns=."
            )
        table = [[row[k] for k in columns] for row in rows]
        return [columns[k] for k in _by_position(table, names)]
    if len(ends) != 2:
        raise _unclear(names)
    others = [k for k in columns if k not in ends]
    if weighted is False or len(weights) == 1:
        return ends + weights[:1]
    numeric = [k for k in others if any(map(is_number, _column(rows, k)))]
    weights = weights or [k for k in numeric if k not in _headed(_ROW_NAME, names)]
    if weighted and len(possible := weights or others) == 1:
        return ends + possible
    if len(weights) == 1:
        raise ValueError(
            f"Is the column {names[weights[0]]!r} a weight? Pass weights=True or False."
        )
    if weights or weighted:
        raise ValueError(
            f"Is one of the columns {listing(names[k] for k in weights or others)} a weight? Pass "
            f"weights=False, or columns=({listing(names[k] for k in ends)}, weight)."
        )
    return ends


def edge_rows(
    text: str, weighted: bool | None, header: bool | None, columns: Sequence[str | int] | None
) -> _Rows:
    """Two areas a row, and their weight if the file has one."""
    rows = _table(text)
    if header is None:
        header = any(isinstance(column, str) for column in columns or ()) or _has_header(rows)
    names = rows.pop(0) if header else []
    if not rows:
        raise ValueError("There are no edges.")
    if columns is not None:
        chosen = _chosen(columns, names, len(rows[0]))
    else:
        chosen = _by_name(rows, names, weighted) if header else _by_position(rows, names)
    rows = [[row[k] for k in chosen] for row in rows]
    needed = 2 if weighted is False else 3
    if gaps := [",".join(row) for row in rows if not all(row[:needed])]:
        raise ValueError(f"The lines {listing(gaps, 3)} lack a value. Mend or remove them.")
    return rows
