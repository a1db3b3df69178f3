"""Where the factors of a matrix with a symmetric pattern have entries."""

from __future__ import annotations

import numpy as np

from kronflow.model.compiling import kernel
from kronflow.model.types import Ints


def elimination_tree(size: int, edges: Ints) -> Ints:
    """Each node's parent, which is the first row below the diagonal in its column, or -1."""
    return _count_entries(_edges_by_row(size, edges))[0]


def factor_pattern(size: int, edges: Ints) -> tuple[tuple[np.ndarray, ...], Ints]:
    """The factor's entries by column, each column led by its diagonal, and the same by row.

    The pattern is the columns' starts, each entry's row, the rows' starts, and for each entry of a
    row its column and its position. Second comes each edge's entry, in its earlier end's column.
    """
    graph = _edges_by_row(size, edges)
    parent, counts, row_start = _count_entries(graph)
    column_start = np.zeros(size + 1, np.uint32)
    np.cumsum(counts, out=column_start[1:])
    row_of = np.empty(column_start[-1], np.uint32)
    row_of[column_start[:-1]] = np.arange(size)
    row_column, row_entry = np.empty((2, row_start[-1]), np.uint32)
    free, seen = column_start[:-1] + np.uint32(1), np.empty(size, np.intp)
    slots = np.empty(edges.shape[1], np.intp)
    _walk_rows(*graph, parent, seen, free, row_start, row_of, row_column, row_entry, slots)
    return (column_start, row_of, row_start, row_column, row_entry), slots


def _edges_by_row(size: int, edges: Ints) -> tuple[Ints, Ints, Ints]:
    """The lower triangle as linked lists: each row's first edge, each edge's next, its column."""
    first, second = edges.astype(np.intp, copy=False)
    heads, following = np.full(size, -1), np.empty(len(first), np.intp)
    _link(np.maximum(first, second), heads, following)
    return heads, following, np.minimum(first, second)


def _count_entries(graph: tuple[Ints, Ints, Ints]) -> tuple[Ints, Ints, Ints]:
    """The elimination tree, the length of each column, and the start of each row."""
    size = len(graph[0])
    parent, seen = np.full(size, -1), np.empty(size, np.intp)
    counts: np.ndarray = np.ones(size, np.uint32)
    row_start: np.ndarray = np.zeros(size + 1, np.uint32)
    _walk_rows(*graph, parent, seen, counts, row_start, *[counts[:0]] * 3, seen[:0])
    return parent, counts, row_start


@kernel
def _link(rows: Ints, heads: Ints, following: Ints) -> None:
    for edge in range(len(rows)):
        following[edge] = heads[rows[edge]]
        heads[rows[edge]] = edge


@kernel
def _walk_rows(
    heads: Ints,
    following: Ints,
    columns: Ints,
    parent: Ints,
    seen: Ints,
    free: Ints,
    row_start: Ints,
    row_of: Ints,
    row_column: Ints,
    row_entry: Ints,
    slots: Ints,
) -> None:
    """A row of the factor is the tree's paths up from its neighbours. The tree grows on the way.

    With the last four arrays empty, this only counts the entries of each column, in `free`.
    """
    count, records = 0, len(row_of) > 0
    for row in range(len(parent)):
        seen[row] = row
        edge = heads[row]
        while edge >= 0:
            node = columns[edge]
            while seen[node] != row:
                seen[node], entry = row, free[node]
                if records:
                    row_of[entry], row_column[count], row_entry[count] = row, node, entry
                free[node] = entry + 1
                count += 1
                if parent[node] < 0:
                    parent[node] = row
                node = parent[node]
            if records:
                slots[edge] = free[columns[edge]] - 1
            edge = following[edge]
        row_start[row + 1] = count
