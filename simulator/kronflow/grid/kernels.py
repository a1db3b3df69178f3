"""Sparse times dense, compiled. SuperLU solves one column at a time; these take many at once."""

import numpy as np

from kronflow.model.compiling import compiled
from kronflow.model.types import Floats

Indices = np.ndarray
_compiled = compiled(fastmath={"contract"}, error_model="numpy")


@_compiled
def substitute(
    starts: Indices,
    places: Indices,
    values: Floats,
    pivots: Floats,
    x: Floats,
    first: int,
    step: int,
) -> None:
    """Solve T x = x in place, for a triangular T by columns. Rows of zeros are passed over."""
    for count in range(len(pivots)):
        j = first + step * count
        solved, inverse, filled = x[j], 1 / pivots[j], False
        for k in range(len(solved)):
            solved[k] *= inverse
            filled |= solved[k] != 0
        if filled:
            for entry in range(starts[j], starts[j + 1]):
                if places[entry] != j:
                    row, value = x[places[entry]], values[entry]
                    for k in range(len(solved)):
                        row[k] -= value * solved[k]


@_compiled
def substitute_transposed(
    starts: Indices,
    places: Indices,
    values: Floats,
    pivots: Floats,
    x: Floats,
    first: int,
    step: int,
) -> None:
    """Solve T' x = x in place, for the same T."""
    for count in range(len(pivots)):
        j = first + step * count
        row, inverse = x[j], 1 / pivots[j]
        for entry in range(starts[j], starts[j + 1]):
            if places[entry] != j:
                solved, value = x[places[entry]], values[entry]
                for k in range(len(row)):
                    row[k] -= value * solved[k]
        for k in range(len(row)):
            row[k] *= inverse


@_compiled
def add_product(starts: Indices, places: Indices, values: Floats, x: Floats, total: Floats) -> None:
    """total += A x, for A by rows."""
    for i in range(len(starts) - 1):
        row = total[i]
        for entry in range(starts[i], starts[i + 1]):
            other, value = x[places[entry]], values[entry]
            for k in range(len(row)):
                row[k] += value * other[k]
