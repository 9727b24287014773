"""The compiled factor, solves and selected inverse, each over a range of supernodes.

With U = L', a panel is the rows [U1 U2] of its supernode: U1 is the triangle on its own columns,
and U2 lies on the other rows that it lists. What stands below the diagonal of U1 has no meaning.

Triangles are done without recursion, in the order that halving them would give: once k rows are
finished, the last `k & -k` of them update as many of the next. So nearly all of the work is in a
few large products.

Indices are made unsigned where it matters, which spares a test for negative ones.
"""

from functools import partial

import numpy as np

from pymc_icar._compiled import compiled_unchecked
from pymc_icar.cholesky._product import subtract_product
from pymc_icar.cholesky._symbolic import Supernodes

Array = np.ndarray
_inlined = partial(compiled_unchecked, inline=True)
_at = np.uint64


@_inlined
def _panel(nodes: Supernodes, node: int) -> tuple[int, int, int]:
    """Its start among the values, and the numbers of its columns and of all its rows."""
    own, following = _at(node), _at(node + 1)
    width = nodes.column_starts[following] - nodes.column_starts[own]
    return nodes.value_starts[own], width, nodes.row_starts[following] - nodes.row_starts[own]


@_inlined
def _scale(values: Array, start: int, count: int, factor: float) -> None:
    for k in range(count):
        values[_at(start + k)] *= factor


@compiled_unchecked
def factor(nodes: Supernodes, low: int, high: int, U: Array, work: Array, diagonal: Array) -> int:
    """In place: factor a panel, then take U2' U2 from the later ones.

    Returns the first column whose pivot is not a positive number, or -1.
    """
    links = nodes.links
    for node in range(low, high):
        start, width, height = _panel(nodes, node)
        for j in range(width):
            corner = start + j * height + j
            if j:
                size = j & -j
                above, shape = corner - size * height, (min(size, width - j), height - j, size)
                done = U, above, height
                subtract_product((U, corner, height), (U, above, 1, height), done, shape, True)
            if not 0 < U[_at(corner)] < np.inf:
                return nodes.column_starts[node] + j
            root = np.sqrt(U[_at(corner)])
            U[_at(corner)] = diagonal[_at(nodes.column_starts[node] + j)] = root
            _scale(U, corner + 1, height - j - 1, 1 / root)

        left, link, end = height - width, nodes.link_starts[node], nodes.row_starts[node + 1]
        while left:
            host, _, host_height = _panel(nodes, np.int64(nodes.owners[nodes.rows[end - left]]))
            length = np.int64(links[link])
            link += 1
            rest, shape = start + height - left, (length, left, width)
            subtract_product((work, 0, left), (U, rest, 1, height), (U, rest, height), shape, False)
            for i in range(length):
                target = host + links[_at(link + i)] * host_height
                for k in range(i, left):
                    U[_at(target + links[_at(link + k)])] += work[_at(i * left + k)]
            link += left
            left -= length
    return -1


@_inlined
def _back_substitute(
    U: Array, start: int, width: int, height: int, X: Array, first: int, step: int, count: int
) -> None:
    """U1^-1 X in place, for `count` columns of the rows that begin at `first`, `step` apart."""
    for j in range(width - 1, -1, -1):
        finished = width - 1 - j
        if finished:
            size = finished & -finished
            top = max(j + 1 - size, 0)
            coupling = U, start + top * height + j + 1, height, 1
            known, shape = (X, first + (j + 1) * step, step), (j + 1 - top, count, size)
            subtract_product((X, first + top * step, step), coupling, known, shape, True)
        _scale(X, first + j * step, count, 1 / U[_at(start + j * height + j)])


@compiled_unchecked
def solve_lower(nodes: Supernodes, U: Array, X: Array, count: int, work: Array) -> None:
    """L^-1 X in place. X is flat, with `count` numbers a row."""
    for node in range(len(nodes.row_starts) - 1):
        start, width, height = _panel(nodes, node)
        first = nodes.column_starts[node] * count
        for j in range(width):
            corner, row = start + j * height + j, first + j * count
            if j:
                size = j & -j
                coupling = U, corner - size * height, 1, height
                known, shape = (X, row - size * count, count), (min(size, width - j), count, size)
                subtract_product((X, row, count), coupling, known, shape, True)
            _scale(X, row, count, 1 / U[_at(corner)])
        coupling, shape = (U, start + width, 1, height), (height - width, count, width)
        subtract_product((work, 0, count), coupling, (X, first, count), shape, False)
        others = nodes.row_starts[node] + width
        for i in range(height - width):
            row = np.int64(nodes.rows[_at(others + i)]) * count
            for k in range(count):
                X[_at(row + k)] += work[_at(i * count + k)]


@compiled_unchecked
def solve_upper(nodes: Supernodes, U: Array, X: Array, count: int, work: Array) -> None:
    """U^-1 X in place."""
    for node in range(len(nodes.row_starts) - 2, -1, -1):
        start, width, height = _panel(nodes, node)
        first, others = nodes.column_starts[node] * count, nodes.row_starts[node] + width
        for i in range(height - width):
            row = np.int64(nodes.rows[_at(others + i)]) * count
            for k in range(count):
                work[_at(i * count + k)] = X[_at(row + k)]
        coupling, shape = (U, start + width, height, 1), (width, count, height - width)
        subtract_product((X, first, count), coupling, (work, 0, count), shape, True)
        _back_substitute(U, start, width, height, X, first, count, count)


@compiled_unchecked
def invert(nodes: Supernodes, low: int, high: int, U: Array, S: Array, work: Array) -> None:
    """The inverse on the panels' pattern, from the last supernode back (Takahashi's recursion).

    U S = L^-1 is lower triangular, with the diagonal 1 / diag(U). So on a panel's rows

        U1 S12 = -U2 S22,    U1 S11 = diag(1 / U1) - U2 S12'  on and above the diagonal.

    Elimination has linked all the rows of U2, so later panels hold the whole of S22.
    """
    links = nodes.links
    for node in range(high - 1, low - 1, -1):
        start, width, height = _panel(nodes, node)
        others = left = height - width
        link, end = nodes.link_starts[node], nodes.row_starts[node + 1]
        while left:
            host, _, host_height = _panel(nodes, np.int64(nodes.owners[nodes.rows[end - left]]))
            length = np.int64(links[link])
            link += 1
            corner = (others - left) * (others + 1)
            for i in range(length):
                source = host + links[_at(link + i)] * host_height
                for k in range(i, left):
                    value = S[_at(source + links[_at(link + k)])]
                    work[_at(corner + i * others + k)] = work[_at(corner + k * others + i)] = value
            link += left
            left -= length

        U2, shape = (U, start + width, height, 1), (width, others, others)
        subtract_product((S, start + width, height), U2, (work, 0, others), shape, False)
        _back_substitute(U, start, width, height, S, start + width, height, others)
        for i in range(width):
            for k in range(others):
                work[_at(k * width + i)] = S[_at(start + i * height + width + k)]
        subtract_product((S, start, height), U2, (work, 0, width), (width, width, others), False)

        for j in range(width - 1, -1, -1):
            corner, later = start + j * height + j, width - 1 - j
            known, shape = (S, corner + height + 1, height), (1, later, later)
            subtract_product(
                (S, corner + 1, height), (U, corner + 1, height, 1), known, shape, True
            )
            scale = 1 / U[_at(corner)]
            total = S[_at(corner)] + scale
            for k in range(1, later + 1):
                S[_at(corner + k)] = S[_at(corner + k * height)] = scale * S[_at(corner + k)]
                total -= U[_at(corner + k)] * S[_at(corner + k)]
            S[_at(corner)] = scale * total
