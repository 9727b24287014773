"""Files with a line for each directed link: GWT and ArcGIS text."""

import numpy as np
import pandas as pd

from pymc_icar._messages import listing
from pymc_icar.graph._given_ids import find_written
from pymc_icar.graph._ids import checked_ids, find, is_numbering
from pymc_icar.graph._parsed import (
    Parsed,
    as_weights,
    check_widths,
    column_name,
    geoda_header,
    link_matrix,
    marks_island,
    split_lines,
    typed,
)

_NOT_TRIPLES = "are not two areas and a number"


def parse_gwt(text: str, given: pd.Index | None, weighted: bool) -> Parsed:
    header, *lines = split_lines(text)
    n, column = geoda_header(header)
    check_widths(text, lines, 3, " ", _NOT_TRIPLES)
    return _triples(lines, n, column, given, weighted)


def parse_arcgis(text: str, given: pd.Index | None, weighted: bool) -> Parsed:
    header, *lines = split_lines(text)
    if len(header) > 1 or not lines:
        raise ValueError("It needs the name of the ids' column alone on a line, and then links.")
    check_widths(text, lines, 3, " ", _NOT_TRIPLES)
    return _triples(lines, None, column_name(header[0]), given, weighted)


def _triples(
    lines: list[list[str]], n: int | None, name: str | None, given: pd.Index | None, weighted: bool
) -> Parsed:
    origins, ends = (typed([line[k] for line in lines]) for k in (0, 1))
    listed = origins.unique()
    _check_both_directions(lines, find(ends, listed).unknown)
    if given is not None and (found := find_written(listed, given)).complete:
        # The others are islands, which need no line.
        islands = checked_ids(given, n).delete(found.positions)
        ids = listed.append(islands) if len(islands) else listed
    else:
        ids = _all_areas(listed, len(listed) if n is None else n)
    weights = as_weights([line[2] for line in lines]) if weighted else np.ones(len(lines))
    weights = np.where([marks_island(*line) for line in lines], 0, weights)
    matrix = link_matrix(find(origins, ids).positions, ends, ids, weights)
    resorted = is_numbering(ids) and not listed.is_monotonic_increasing
    return Parsed(matrix, ids.rename(name), listed=listed if resorted else None)


def _check_both_directions(lines: list[list[str]], unlisted: pd.Index) -> None:
    if not len(unlisted):
        return
    fault = f"The areas {listing(unlisted)} are neighbours of others but list none themselves."
    links = {(origin, end) for origin, end, _ in lines if origin != end}
    if not any((end, origin) in links for origin, end in links):
        raise ValueError(f'{fault} For edges listed in one direction, pass format="csv".')
    raise ValueError(
        f"{fault} If they are meant to have none, give each a line such as "
        f"'{unlisted[0]} {unlisted[0]} 0'. If not, the file is truncated or an id is mistyped."
    )


def _all_areas(listed: pd.Index, n: int) -> pd.Index:
    """An island may have no line, and then it can be restored only by its number."""
    if len(listed) > n:
        raise ValueError(
            f"The header claims {n:,} areas, but {len(listed):,} have links. Mend the header."
        )
    if n > 2 * len(listed) or n == 0:
        raise ValueError(
            f"The header claims {n:,} areas, but {len(listed):,} have links. If the others are "
            "islands, pass the ids of all areas as ids=; if not, export the file again."
        )
    if pd.api.types.is_integer_dtype(listed):
        fitting = [first for first in (0, 1) if first <= listed.min() and listed.max() < first + n]
        if len(fitting) == 1:
            return pd.RangeIndex(fitting[0], fitting[0] + n)
    if len(listed) < n:
        raise ValueError(
            f"{n - len(listed)} of the {n} areas have no link, so the file does not say what their "
            "ids are, or whether it counts from 0 or 1. Pass the ids of all areas as ids=, as "
            "the file writes them."
        )
    return listed
