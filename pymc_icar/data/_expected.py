"""Expected counts by indirect standardisation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_icar._messages import listing
from pymc_icar._tables import plain
from pymc_icar.data._columns import check_numbers, checked_table, labels_of, row_column
from pymc_icar.graph._ids import warn_of_lookalikes


def _amounts(argument: str, given: Any, table: pd.DataFrame) -> pd.Series:
    column = plain(row_column(argument, given, table))
    check_numbers(argument if column.name is None else column.name, column, f"{argument}=")
    column = column.astype(float)
    at_fault = (column < 0) | np.isinf(column) | (column.isna() & (argument == "population"))
    if at_fault.any():
        raise ValueError(
            f"{argument} is missing, negative or infinite in the rows "
            f"{listing(table.index[at_fault])}. Give a number of 0 or more in each."
        )
    return column.reset_index(drop=True)


def _keys(argument: str, names: Any, table: pd.DataFrame) -> list[pd.Index]:
    several = isinstance(names, list | tuple)
    return [labels_of(argument, name, table) for name in (names if several else [names])]


def expected_counts(
    table: Any,
    *,
    cases: Any,
    population: Any,
    strata: str | Sequence[str] = (),
    by: str | Sequence[str] | None = None,
) -> pd.Series:
    """The cases that each area would have at the whole map's rate in each stratum.

    This is indirect standardisation with an internal standard. A stratum's rate is its cases over
    its population, in the rows whose cases are known. A row expects its population times that
    rate. Use the logarithm of the result as the offset of a fit with one row an area.

    Parameters
    ----------
    table : DataFrame, or a polars or Arrow table
        A row for each area and stratum.
    cases, population : str, Series or array
        A column, or one number a row. Cases may be missing.
    strata : str or list of str
        The columns whose combinations have their own rate, such as age group and sex. Without
        any, all rows have the same.
    by : str or list of str, optional
        The columns to sum by, such as the area, or the area and the year.

    Returns
    -------
    Series
        Named ``"E"`` and indexed by the sorted values of `by`; without `by`, one for each row.

    Examples
    --------
    >>> import pandas as pd, pymc_icar as pmi
    >>> table = pd.DataFrame({"county": list("aabb"), "age": ["young", "old"] * 2})
    >>> table = table.assign(cases=[1, 9, 3, 1], people=[100, 400, 300, 100])
    >>> pmi.expected_counts(table, cases="cases", population="people", strata="age", by="county")
    county
    a    9.0
    b    5.0
    Name: E, dtype: float64
    """
    table, _ = checked_table(table, "table")
    events = _amounts("cases", cases, table)
    people = _amounts("population", population, table)
    groups = _keys("strata", strata, table) or [np.zeros(len(table))]
    total_events = events.groupby(groups).transform("sum")
    total_people = people.where(events.notna(), 0).groupby(groups).transform("sum")
    if (at_fault := (total_people == 0) & ((people > 0) | (events > 0))).any():
        raise ValueError(
            f"The strata of the rows {listing(table.index[at_fault])} have no rate: none of their "
            "rows has both a population and a known count. Merge them with other strata."
        )
    expected = (people * total_events / total_people).where(people > 0, 0.0).rename("E")
    if by is None:
        return expected.set_axis(table.index)
    if not (areas := _keys("by", by, table)):
        raise ValueError("by names no column. Give the column of areas, or leave it out.")
    for labels in areas:
        warn_of_lookalikes(labels.unique())
    return expected.groupby(areas).sum()
