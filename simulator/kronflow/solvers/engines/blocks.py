"""A symmetric matrix of 4x4 blocks on a graph, and its indefinite LDL' factorisation.

Pivots are chosen only inside a diagonal block, so the sparsity pattern is found once. A pivot block
P is never inverted: row operations T make T P T' diagonal, which is stable and gives the inertia.
"""

from __future__ import annotations

import numpy as np

from kronflow.model.compiling import kernel
from kronflow.model.lanes import (
    block,
    in_each_row,
    largest_lane,
    product,
    put,
    quad,
    quad_of,
    transposed,
)
from kronflow.model.sparsity import factor_pattern
from kronflow.model.types import Bools, Floats, Ints

_IDENTITY = np.eye(4)
_PIVOT_WEIGHTS = np.tril(np.full((4, 4), 0.4), -1) + _IDENTITY
"""A diagonal entry is the pivot unless one off the diagonal is much larger."""
_OTHERS = 1 - _IDENTITY
"""Row k is a mask that leaves out lane k."""


class BlockMatrix:
    """Vectors are flat, four numbers to a node. Parallel edges add up."""

    def __init__(self, edges: Ints, places: Ints) -> None:
        """`edges` has shape (2, edges) and no loops. `places` is the elimination order, by node."""
        self.size = size = len(places)
        self.values = _aligned_blocks(size + edges.shape[1])
        self.values.fill(0.0)
        self.diagonal = self.values[:size]
        self.coupling = self.values[size:]
        """By edge: the rows of its first node, and the columns of its second."""
        self._ends = tuple(np.ascontiguousarray(edges, dtype=np.uint32))
        placed = places[edges]
        self._pattern, slots = factor_pattern(size, placed)
        slots = np.concatenate([self._pattern[0][places], slots])
        source = np.argsort(slots)
        flipped = np.concatenate([np.zeros(size, dtype=bool), placed[0] > placed[1]])[source]
        self._entries = (
            source.astype(np.uint32),
            np.append(slots[source], -1).astype(np.uint32),
            flipped,
        )
        """In the factor's order: each block of `values`, its slot, and if it is transposed."""
        self._node_at = np.empty(size, np.uint32)
        self._node_at[places] = np.arange(size)
        self._factors = _aligned_blocks(len(self._pattern[1]))
        self._reciprocals, self._work = np.empty((2, 4 * size))
        self._scratch = np.empty(size, np.uint32), np.empty(16)

    def factorise(self) -> int:
        """Factorise, and return the number of negative eigenvalues, or -1 if it is singular."""
        matrix = self.values, *self._entries
        return int(
            _factorise(*matrix, *self._pattern, self._factors, self._reciprocals, *self._scratch)
        )

    def solve(self, right: Floats, out: Floats | None = None) -> Floats:
        found = np.empty(4 * self.size) if out is None else out
        start, row_of = self._pattern[:2]
        _substitute(
            start, row_of, self._node_at, self._factors, self._reciprocals, right, self._work, found
        )
        return found

    def multiply(self, vector: Floats, out: Floats | None = None) -> Floats:
        found = np.empty(4 * self.size) if out is None else out
        _multiply(self.values, *self._ends, vector, found)
        return found


def _aligned_blocks(count: int) -> Floats:
    """Blocks that start on a cache line."""
    buffer = np.empty(16 * count + 8)
    skip = -buffer.ctypes.data % 64 // 8
    return buffer[skip : skip + 16 * count].reshape(count, 4, 4)


@kernel
def _factorise(
    values: Floats,
    source: Ints,
    slot: Ints,
    flipped: Bools,
    start: Ints,
    row_of: Ints,
    row_start: Ints,
    row_column: Ints,
    row_block: Ints,
    factors: Floats,
    reciprocals: Floats,
    where: Ints,
    pivot: Floats,
) -> int:
    """Left-looking. A column ends as T, then T times each block that couples it to a later node."""
    negative, loaded, zero = 0, 0, 0.0 * block(_IDENTITY, 0)
    for node in range(len(where)):
        first, end = start[node], start[node + 1]
        for k in range(first, end):
            where[row_of[k]] = k
            put(factors, k, zero)
        while slot[loaded] < end:
            target, value = slot[loaded], block(values, source[loaded])
            if flipped[loaded]:
                value = transposed(value)
            put(factors, target, block(factors, target) + value)
            loaded += 1
        for entry in range(row_start[node], row_start[node + 1]):
            column, own = row_column[entry], row_block[entry]
            weights = quad(reciprocals, column) * block(factors, own)
            for k in range(own, start[column + 1]):
                updated = where[row_of[k]]
                change = product(weights, block(factors, k))
                put(factors, updated, block(factors, updated) - change)

        # Diagonalise the pivot block with complete pivoting, and gather the row operations in T.
        put(pivot, 0, block(factors, first))
        put(factors, first, block(_IDENTITY, 0))
        eligible, remaining = block(_PIVOT_WEIGHTS, 0), quad_of(1.0, 1.0, 1.0, 1.0)
        for _ in range(4):
            lane = largest_lane(eligible * block(pivot, 0))
            if lane < 0:
                return -1
            best, other = lane >> 2, lane & 3
            row, of_t = quad(pivot, best), quad(factors, 4 * first + best)
            diagonal = pivot[5 * best]
            if other != best:  # No diagonal entry will do, but two rows' sum or difference will.
                across, both = 2 * pivot[lane], diagonal + pivot[5 * other]
                sign = np.copysign(1.0, across * both)
                diagonal = both + sign * across
                row += sign * quad(pivot, other)
                of_t += sign * quad(factors, 4 * first + other)
                put(factors, 4 * first + best, of_t)
            reciprocal = reciprocals[4 * node + best] = 1 / diagonal
            negative += diagonal < 0
            remaining *= quad(_OTHERS, best)
            eligible = remaining * (in_each_row(remaining) * eligible)
            row *= remaining
            shares = reciprocal * row
            put(pivot, 0, block(pivot, 0) - shares * in_each_row(row))
            put(factors, first, block(factors, first) - shares * in_each_row(of_t))

        operations = transposed(block(factors, first))
        for k in range(first + 1, end):
            put(factors, k, product(operations, block(factors, k)))
    return negative


@kernel
def _substitute(
    start: Ints,
    row_of: Ints,
    node_at: Ints,
    factors: Floats,
    reciprocals: Floats,
    right: Floats,
    work: Floats,
    found: Floats,
) -> None:
    size = len(node_at)
    for node in range(size):
        put(work, node, quad(right, node_at[node]))
    for node in range(size):
        first = start[node]
        value = product(quad(work, node), transposed(block(factors, first)))
        put(work, node, value)
        value = quad(reciprocals, node) * value
        for k in range(first + 1, start[node + 1]):
            row = row_of[k]
            put(work, row, quad(work, row) - product(value, block(factors, k)))
    for node in range(size - 1, -1, -1):
        terms = 0.0 * block(_IDENTITY, 0)
        for k in range(start[node] + 1, start[node + 1]):
            terms += in_each_row(quad(work, row_of[k])) * block(factors, k)
        value = quad(work, node) - product(quad_of(1.0, 1.0, 1.0, 1.0), transposed(terms))
        value = product(quad(reciprocals, node) * value, block(factors, start[node]))
        put(work, node, value)
        put(found, node_at[node], value)


@kernel
def _multiply(values: Floats, first: Ints, second: Ints, vector: Floats, found: Floats) -> None:
    size = len(found) // 4
    for node in range(size):
        put(found, node, product(quad(vector, node), block(values, node)))
    for edge in range(len(first)):
        near, far, value = first[edge], second[edge], block(values, size + edge)
        put(found, far, quad(found, far) + product(quad(vector, near), value))
        put(found, near, quad(found, near) + product(quad(vector, far), transposed(value)))
