"""A symmetric matrix of 4x4 blocks on a graph, and its indefinite LDL' factorisation.

Pivots are chosen only inside a diagonal block, so the sparsity pattern is found once. A pivot block
P is never inverted: row operations T make T P T' diagonal, which is stable and gives the inertia.
"""

from __future__ import annotations

import numpy as np

from kronflow.model.compiling import compiled
from kronflow.model.sparsity import factor_pattern, slots_in
from kronflow.model.types import Bools, Floats, Ints
from kronflow.solvers.engines.lanes import block, minus, plus, product, put, quad, times, transposed

kernel = compiled(error_model="numpy", fastmath={"contract"}, no_cfunc_wrapper=True)


class BlockMatrix:
    """Vectors are flat, four numbers to a node. Parallel edges add up."""

    def __init__(self, edges: Ints, places: Ints) -> None:
        """`edges` has shape (2, edges) and no loops. `places` is the elimination order, by node."""
        self.size = size = len(places)
        self.values = _aligned_blocks(size + edges.shape[1])
        self.diagonal = self.values[:size]
        self.coupling = self.values[size:]
        """By edge: the rows of its first node, and the columns of its second."""
        self._ends = np.ascontiguousarray(edges, dtype=np.uint32)
        placed = places[edges]
        self._pattern = start, row_of, *_ = factor_pattern(size, placed)
        slots = slots_in(self._pattern, placed)
        self._slot = np.concatenate([start[places], slots]).astype(np.uint32)
        self._flipped = np.concatenate([np.zeros(size, dtype=bool), placed[0] > placed[1]])
        self._node_at = np.argsort(places).astype(np.uint32)
        self._factors = _aligned_blocks(len(row_of))
        self._reciprocals, self._work = np.empty((2, 4 * size))
        self._where, self._pivot = np.empty(size, np.uint32), np.empty((4, 4))

    def factorise(self) -> int:
        """Factorise, and return the number of negative eigenvalues, or -1 if it is singular."""
        self._factors.fill(0.0)
        _load(self.values, self._slot, self._flipped, self._factors)
        return int(
            _factorise(*self._pattern, self._factors, self._reciprocals, self._where, self._pivot)
        )

    def solve(self, right: Floats) -> Floats:
        found = np.empty(4 * self.size)
        start, row_of = self._pattern[:2]
        _substitute(
            start, row_of, self._node_at, self._factors, self._reciprocals, right, self._work, found
        )
        return found

    def multiply(self, vector: Floats) -> Floats:
        found = np.empty(4 * self.size)
        _multiply(self.values, self._ends, vector, found)
        return found


def _aligned_blocks(count: int) -> Floats:
    """Zero blocks that start on a cache line."""
    buffer = np.zeros(16 * count + 8)
    skip = -buffer.ctypes.data % 64 // 8
    return buffer[skip : skip + 16 * count].reshape(count, 4, 4)


@kernel
def _load(values: Floats, slot: Ints, flipped: Bools, factors: Floats) -> None:
    for k in range(len(slot)):
        value = transposed(block(values, k)) if flipped[k] else block(values, k)
        put(factors, slot[k], plus(block(factors, slot[k]), value))


@kernel
def _factorise(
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
    negative = 0
    for node in range(len(where)):
        first, end = start[node], start[node + 1]
        for k in range(first, end):
            where[row_of[k]] = k
        for entry in range(row_start[node], row_start[node + 1]):
            column, own = row_column[entry], row_block[entry]
            weights = times(quad(reciprocals, column), block(factors, own))
            for k in range(own, start[column + 1]):
                target = where[row_of[k]]
                change = product(weights, block(factors, k))
                put(factors, target, minus(block(factors, target), change))
        put(pivot, 0, block(factors, first))
        found = _diagonalise(pivot, factors, first, reciprocals, 4 * node)
        if found < 0:
            return -1
        negative += found
        operations = transposed(block(factors, first))
        for k in range(first + 1, end):
            put(factors, k, product(operations, block(factors, k)))
    return negative


@compiled(error_model="numpy", fastmath={"contract"}, inline="always")
def _diagonalise(pivot: Floats, factors: Floats, at: int, reciprocals: Floats, first: int) -> int:
    """Complete pivoting. Leaves T in `factors[at]`, and counts the negative pivots."""
    for i in range(4):
        for j in range(4):
            factors[at, i, j] = 1.0 if i == j else 0.0
    negative = 0
    for _ in range(4):
        largest, best, other = 0.0, 0, 0
        for i in range(4):
            for j in range(i + 1):
                size = abs(pivot[i, j]) * (1.0 if i == j else 0.4)
                if size > largest:
                    largest, best, other = size, i, j
        if not 0 < largest < np.inf:
            return -1
        if other != best:  # No diagonal entry will do, but the sum or difference of two rows will.
            agree = pivot[best, other] * (pivot[best, best] + pivot[other, other]) >= 0
            sign = 1.0 if agree else -1.0
            for j in range(4):
                pivot[best, j] += sign * pivot[other, j]
                factors[at, best, j] += sign * factors[at, other, j]
            for i in range(4):
                pivot[i, best] += sign * pivot[i, other]
        reciprocal = reciprocals[first + best] = 1 / pivot[best, best]
        negative += reciprocal < 0
        row = (pivot[best, 0], pivot[best, 1], pivot[best, 2], pivot[best, 3])
        done = (
            factors[at, best, 0],
            factors[at, best, 1],
            factors[at, best, 2],
            factors[at, best, 3],
        )
        for i in range(4):
            share = 0.0 if i == best else row[i] * reciprocal
            for j in range(4):
                pivot[i, j] = 0.0 if i == best or j == best else pivot[i, j] - share * row[j]
                factors[at, i, j] -= share * done[j]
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
        value = product(quad(work, node), transposed(block(factors, start[node])))
        put(work, node, value)
        value = times(quad(reciprocals, node), value)
        for k in range(start[node] + 1, start[node + 1]):
            put(work, row_of[k], minus(quad(work, row_of[k]), product(value, block(factors, k))))
    for node in range(size - 1, -1, -1):
        value = quad(work, node)
        for k in range(start[node] + 1, start[node + 1]):
            value = minus(value, product(quad(work, row_of[k]), transposed(block(factors, k))))
        value = product(times(quad(reciprocals, node), value), block(factors, start[node]))
        put(work, node, value)
        put(found, node_at[node], value)


@kernel
def _multiply(values: Floats, ends: Ints, vector: Floats, found: Floats) -> None:
    size = len(found) // 4
    for node in range(size):
        put(found, node, product(quad(vector, node), block(values, node)))
    for edge in range(ends.shape[1]):
        near, far, value = ends[0, edge], ends[1, edge], block(values, size + edge)
        put(found, far, plus(quad(found, far), product(quad(vector, near), value)))
        put(found, near, plus(quad(found, near), product(quad(vector, far), transposed(value))))
