"""Where the factors of a matrix with a symmetric pattern have entries."""

from __future__ import annotations

import numpy as np

from kronflow.model.compiling import compiled
from kronflow.model.types import Ints


def earlier_neighbours(size: int, edges: Ints) -> tuple[Ints, Ints]:
    """The graph by rows of its lower triangle: where each row starts, and the columns."""
    later, earlier = np.maximum(*edges), np.minimum(*edges)
    starts = np.zeros(size + 1, dtype=np.intp)
    np.cumsum(np.bincount(later, minlength=size), out=starts[1:])
    return starts, earlier[np.argsort(later)]


def factor_pattern(size: int, edges: Ints) -> tuple[np.ndarray, ...]:
    """The factor's blocks by column, each column led by its diagonal, and the same by row.

    Returns the columns' starts, each block's row, the rows' starts, and for each entry of a row
    its column and its block.
    """
    starts, columns = earlier_neighbours(size, edges)
    parent = elimination_tree(starts, columns)
    counts, row_start = np.ones(size, np.uint32), np.zeros(size + 1, np.uint32)
    nothing = np.empty(0, np.uint32)
    _walk_rows(starts, columns, parent, counts, row_start, nothing, nothing, nothing)
    column_start = np.zeros(size + 1, np.uint32)
    np.cumsum(counts, out=column_start[1:])
    row_of = np.empty(column_start[-1], np.uint32)
    row_of[column_start[:-1]] = np.arange(size)
    row_column, row_block = np.empty((2, row_start[-1]), np.uint32)
    free = column_start[:-1] + np.uint32(1)
    _walk_rows(starts, columns, parent, free, row_start, row_of, row_column, row_block)
    return column_start, row_of, row_start, row_column, row_block


def slots_in(pattern: tuple[np.ndarray, ...], edges: Ints) -> Ints:
    """Each edge's block in the factor: in the column of its earlier end."""
    start, row_of = pattern[:2]
    size = len(start) - 1
    keys = np.repeat(np.arange(size) * size, np.diff(start)) + row_of
    return np.searchsorted(keys, np.minimum(*edges) * size + np.maximum(*edges))


def elimination_tree(starts: Ints, columns: Ints) -> Ints:
    parent, ancestor = np.full((2, len(starts) - 1), -1, dtype=np.intp)
    _grow_tree(starts, columns, parent, ancestor)
    return parent


@compiled()
def _grow_tree(starts: Ints, columns: Ints, parent: Ints, ancestor: Ints) -> None:
    for row in range(len(parent)):
        for entry in range(starts[row], starts[row + 1]):
            node = columns[entry]
            while node != -1 and node < row:
                above = ancestor[node]
                ancestor[node] = row
                if above == -1:
                    parent[node] = row
                node = above


@compiled()
def _walk_rows(
    starts: Ints,
    columns: Ints,
    parent: Ints,
    free: Ints,
    row_start: Ints,
    row_of: Ints,
    row_column: Ints,
    row_block: Ints,
) -> None:
    """A row of the factor is the tree's paths up from its neighbours. Without room, only count."""
    seen, count = parent.copy(), 0
    for row in range(len(parent)):
        seen[row] = row
        for entry in range(starts[row], starts[row + 1]):
            node = columns[entry]
            while seen[node] != row:
                seen[node] = row
                if len(row_of):
                    row_of[free[node]] = row
                    row_column[count], row_block[count] = node, free[node]
                free[node] += 1
                count += 1
                node = parent[node]
        row_start[row + 1] = count
