"""Sparse LU factors, their solves and the power flow's easy steps, compiled.

A triangle is (starts, places, values), the lower by columns and the upper by rows, each led by its
diagonal. So the one is laid out as the transpose of the other.
"""

import numpy as np

from kronflow.model.compiling import compiled, kernel
from kronflow.model.types import Complexes, Floats

Indices = np.ndarray
Sparse = tuple[Indices, Indices, np.ndarray]
_compiled = compiled(fastmath={"contract"}, error_model="numpy", no_cfunc_wrapper=True)


@_compiled
def factorise(pattern: tuple[Indices, ...], lower: Floats, upper: Floats, least: float) -> bool:
    """Crout's method, in place. False if a pivot is below this share of its column."""
    start, row_of, row_start, row_column, row_entry = pattern
    where = start.copy()
    for j in range(len(start) - 1):
        first, end = start[j], start[j + 1]
        for k in range(first, end):
            where[row_of[k]] = k
        for entry in range(row_start[j], row_start[j + 1]):
            own = row_entry[entry]
            left, above = lower[own], upper[own]
            for k in range(own, start[row_column[entry] + 1]):
                lower[where[row_of[k]]] -= lower[k] * above
                upper[where[row_of[k]]] -= upper[k] * left
        lower[first] = pivot = upper[first]
        for k in range(first, end):
            lower[k] /= pivot
            if not abs(lower[k]) * least <= 1:
                return False
    return True


@_compiled
def substitute(lower: Sparse, upper: Sparse, x: Floats) -> None:
    """Solve L U x = x in place, for many columns at once. Rows of zeros are passed over."""
    size, width = x.shape
    starts, places, values = lower
    for j in range(size):
        inverse, filled = 1 / values[starts[j]], False
        for k in range(width):
            x[j, k] *= inverse
            filled |= x[j, k] != 0
        for entry in range(starts[j] + 1, starts[j + 1] if filled else 0):
            i, value = places[entry], values[entry]
            for k in range(width):
                x[i, k] -= value * x[j, k]
    starts, places, values = upper
    for count in range(size):
        row = places[starts[size - 1 - count]]  # Unsigned, so that the loops are vectorised.
        for entry in range(starts[row] + 1, starts[row + 1]):
            i, value = places[entry], values[entry]
            for k in range(width):
                x[row, k] -= value * x[i, k]
        inverse = 1 / values[starts[row]]
        for k in range(width):
            x[row, k] *= inverse


@_compiled
def easy_steps(
    triangles: tuple[Sparse, Sparse],
    ybus: Sparse,
    pairs: Indices,
    tolerance: Floats,
    schedule: Complexes,
    share: Complexes,
    v: Complexes,
    mismatch: Floats,
    imbalance: float,
    longest: float,
    shrink: float,
) -> tuple[int, float]:
    """Step with these factors while each step is short, and cuts the mismatch to `shrink`.

    Moves `v` and `mismatch`. Returns the count of steps, and the imbalance.
    """
    starts, columns, y = ybus
    size, count = len(pairs), 0
    step, left, moved = np.empty((size, 1)), np.empty(size), v.copy()
    change, lacking = np.zeros(2 * len(v)), np.empty(2 * len(v))
    while True:
        for k in range(size):
            step[k, 0] = mismatch[k]
        substitute(*triangles, step)
        for k in range(size - 1):
            change[pairs[k]] = step[k, 0]
            if not abs(step[k, 0]) <= longest:
                return count, imbalance
        for i in range(len(v)):
            turn = complex(np.cos(change[2 * i]), np.sin(change[2 * i]))
            moved[i] = v[i] * (1 + change[2 * i + 1]) * turn
        reached = imbalance + step[size - 1, 0]
        for i in range(len(v)):
            current = 0j
            for entry in range(starts[i], starts[i + 1]):
                current += y[entry] * moved[columns[entry]]
            power = schedule[i] + share[i] * reached - moved[i] * current.conjugate()
            lacking[2 * i], lacking[2 * i + 1] = power.real, power.imag
        before, after, solved = 0.0, 0.0, True
        for k in range(size):
            left[k] = lacking[pairs[k]]
            before, after = before + mismatch[k] ** 2, after + left[k] ** 2
            solved &= abs(left[k]) <= tolerance[k]
        if not after <= shrink**2 * before:
            return count, imbalance
        count, imbalance = count + 1, reached
        for k in range(size):
            mismatch[k] = left[k]
        for i in range(len(v)):
            v[i] = moved[i]
        if solved:
            return count, imbalance


@kernel
def add_product(starts: Indices, places: Indices, values: Floats, x: Floats, total: Floats) -> None:
    """total += A x, for A by rows."""
    for i in range(len(starts) - 1):
        row = total[i]
        for entry in range(starts[i], starts[i + 1]):
            other, value = x[places[entry]], values[entry]
            for k in range(len(row)):
                row[k] += value * other[k]
