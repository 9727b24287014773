"""From a pattern and an order of elimination to the shape of the factor, with no arithmetic.

In the elimination tree, the parent of column j is the first row below the diagonal where L has an
entry. Row i of L then has its entries on the paths up to i from the columns where A has them.
A supernode is a connected part of the tree whose columns are stored with one list of rows, as a
dense panel. Storing a few zeros makes the panels fewer and larger.

`starts` and `neighbours` are the graph of A. `order` lists its vertices as they are eliminated,
`place` is the inverse of that, and all other numbers of rows and columns are places.
"""

from typing import NamedTuple

import numpy as np

from pymc_icar._compiled import compiled

WIDEST = 128
"""A panel's columns: enough for dgemm's full speed, and few enough for Ctrl-C between panels."""


class Supernodes(NamedTuple):
    """Supernode s has the entries `x[x_starts[s] : x_starts[s + 1]]` of each array x."""

    column_starts: np.ndarray
    value_starts: np.ndarray
    """Its panel: for each of its columns, that column of L on all its rows."""
    row_starts: np.ndarray
    rows: np.ndarray
    """Rising, so that its own columns come first."""
    link_starts: np.ndarray
    links: np.ndarray
    """Its other rows fall into runs, each among the columns of one later supernode. For each run in
    turn: its length, then where the rows from that run on stand among the rows of that host."""
    owners: np.ndarray
    """The supernode of each column."""


@compiled
def _root(above: np.ndarray, vertex: int) -> int:
    """Of a union-find forest, whose paths are halved on the way."""
    while above[vertex] != vertex:
        above[vertex] = above[above[vertex]]
        vertex = above[vertex]
    return vertex


@compiled
def elimination_tree(
    starts: np.ndarray, neighbours: np.ndarray, order: np.ndarray, place: np.ndarray,
    parent: np.ndarray, above: np.ndarray,
) -> None:  # fmt: skip
    """`parent` and `above` come in as 0, 1, 2, ... A root stays its own parent."""
    for i in range(len(order)):
        for entry in range(starts[order[i]], starts[order[i] + 1]):
            j = place[neighbours[entry]]
            if j < i:
                root = _root(above, j)
                parent[root] = above[root] = i


@compiled
def postorder(parent: np.ndarray, sizes: np.ndarray, ranks: np.ndarray) -> None:
    """New places, in which each subtree is a range that ends at its root. `sizes` comes as 1."""
    for j in range(len(parent)):
        if parent[j] != j:
            sizes[parent[j]] += sizes[j]
    # From here on, sizes[j] is the end of the range that is still free for the children of j.
    end = len(parent)
    for j in range(len(parent) - 1, -1, -1):
        if parent[j] == j:
            ranks[j] = end - 1
            end -= sizes[j]
        else:
            ranks[j] = sizes[parent[j]] - 1
            sizes[parent[j]] -= sizes[j]
        sizes[j] = ranks[j]


@compiled
def count_below(
    starts: np.ndarray, neighbours: np.ndarray, order: np.ndarray, place: np.ndarray,
    parent: np.ndarray, above: np.ndarray, latest: np.ndarray, counts: np.ndarray,
) -> None:  # fmt: skip
    """The entries below the diagonal in each column of L, in time that does not depend on them.

    Each row marks +1 where one of its paths starts, and -1 where that path meets the one before
    (for the first, at the row itself). A column's count is the sum of the marks in its subtree.
    The tree is in postorder; `above` and `latest` come in as 0, 1, 2, ... and `counts` as 0.
    """
    for j in range(len(order)):
        for entry in range(starts[order[j]], starts[order[j] + 1]):
            i = place[neighbours[entry]]
            if i > j:
                counts[j] += 1
                counts[_root(above, latest[i])] -= 1
                latest[i] = j
        above[j] = parent[j]
        if parent[j] != j:
            counts[parent[j]] += counts[j]


@compiled
def merge(
    parent: np.ndarray, below: np.ndarray, padding: float, last: np.ndarray, widths: np.ndarray
) -> None:
    """Join supernodes to their parents, at a cost of at most `padding` zeros a row that is saved.

    A supernode is named by its last column. `last` has that of each column.
    """
    for j in range(len(parent)):
        if last[j] == j and parent[j] != j:
            host = last[parent[j]]
            zeros = widths[j] * (widths[host] + below[host] - below[j])
            if zeros <= padding * below[j] and widths[j] + widths[host] <= WIDEST:
                last[j] = host
                widths[host] += widths[j]
    for j in range(len(parent) - 1, -1, -1):
        last[j] = last[last[j]]


@compiled
def list_rows(
    starts: np.ndarray, neighbours: np.ndarray, order: np.ndarray, place: np.ndarray,
    owners: np.ndarray, parents: np.ndarray, ends: np.ndarray, rows: np.ndarray,
) -> None:  # fmt: skip
    """Each row joins the supernodes on its paths. `ends` starts after the columns' own rows."""
    for i in range(len(order)):
        for entry in range(starts[order[i]], starts[order[i] + 1]):
            node = owners[place[neighbours[entry]]]
            while node < owners[i] and rows[ends[node] - 1] != i:
                rows[ends[node]] = i
                ends[node] += 1
                node = parents[node]


@compiled
def _find(rows: np.ndarray, low: int, high: int, row: int) -> int:
    """The first position in the range whose row is at least this one, or else its last."""
    high -= 1
    while low < high:
        middle = (low + high) // 2
        if rows[middle] < row:
            low = middle + 1
        else:
            high = middle
    return low


@compiled
def link(nodes: Supernodes) -> None:
    """Fill in `link_starts`, and `links` if there is room."""
    column_starts, _, row_starts, rows, link_starts, links, owners = nodes
    count = 0
    for node in range(len(row_starts) - 1):
        end = row_starts[node + 1]
        run = row_starts[node] + column_starts[node + 1] - column_starts[node]
        while run < end:
            host, length = owners[rows[run]], 1
            while run + length < end and rows[run + length] < column_starts[host + 1]:
                length += 1
            if len(links):
                links[count] = length
                found = row_starts[host]
                for k in range(end - run):
                    if rows[found] != rows[run + k]:
                        found = _find(rows, found, row_starts[host + 1], rows[run + k])
                    links[count + 1 + k] = found - row_starts[host]
                    found += 1
            count += 1 + end - run
            run += length
        link_starts[node + 1] = count


@compiled
def locate(nodes: Supernodes, first: np.ndarray, second: np.ndarray, found: np.ndarray) -> None:
    """Where the panels hold these entries of a symmetric matrix; -1 if they do not."""
    column_starts, value_starts, row_starts, rows, _, _, owners = nodes
    for k in range(len(found)):
        column, row = min(first[k], second[k]), max(first[k], second[k])
        node = owners[column]
        low, high = row_starts[node], row_starts[node + 1]
        position = _find(rows, low, high, row)
        start = value_starts[node] + (column - column_starts[node]) * (high - low)
        found[k] = start + position - low if rows[position] == row else -1
