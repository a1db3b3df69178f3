"""Sparse LU factorisation of matrices that are already in a good order."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from kronflow.model.types import Floats, Ints

_Triangle = tuple[sparse.csc_array, Floats]


class SingularError(ArithmeticError):
    """The matrix has no inverse."""


def fill_reducing_order(starts: Ints, indices: Ints) -> Ints:
    """A minimum-degree order for a symmetric pattern that includes its diagonal."""
    size = len(starts) - 1
    on_diagonal = indices == np.repeat(np.arange(size), np.diff(starts))
    dominant = np.where(on_diagonal, float(size), -1.0)
    pattern = sparse.csc_array((dominant, indices.astype(np.int32), starts.astype(np.int32)))
    options = {"SymmetricMode": True}
    factors = splu(pattern, permc_spec="MMD_AT_PLUS_A", relax=1, panel_size=1, options=options)
    return np.argsort(factors.perm_c)


class Factors:
    """LU factors. `ordered` says that the matrix needs no reordering to stay sparse."""

    def __init__(self, matrix: sparse.csc_array, *, ordered: bool = True) -> None:
        try:
            self._lu = splu(
                matrix,
                permc_spec="NATURAL" if ordered else "MMD_AT_PLUS_A",
                diag_pivot_thresh=1e-3,
                relax=1,
                panel_size=1,
                options={"SymmetricMode": True},
            )
        except RuntimeError as error:
            raise SingularError from error

    def solve(self, right: np.ndarray) -> np.ndarray:
        if not _is_large_block(right):
            return self._lu.solve(right)
        return _substitute(self._triangles, right, self._row_order, self._lu.perm_c)

    def solve_transposed(self, right: Floats) -> Floats:
        if not _is_large_block(right):
            return self._lu.solve(right, "T")
        return _substitute(self._transposes, right, self._column_order, self._lu.perm_r)

    @cached_property
    def _row_order(self) -> Ints:
        return np.argsort(self._lu.perm_r)

    @cached_property
    def _column_order(self) -> Ints:
        return np.argsort(self._lu.perm_c)

    @cached_property
    def _triangles(self) -> list[_Triangle]:
        """The lower one, then the upper, each with its diagonal."""
        return [(triangle, triangle.diagonal()) for triangle in (self._lu.L, self._lu.U)]

    @cached_property
    def _transposes(self) -> list[_Triangle]:
        return [(triangle.T.tocsc(), pivots) for triangle, pivots in self._triangles[::-1]]


def transposed_product(matrix: sparse.csc_array, block: Floats) -> Floats:
    if not _is_large_block(block):
        return matrix.T @ block
    from kronflow.grid import kernels

    total = np.zeros((matrix.shape[1], block.shape[1]))
    kernels.add_product(matrix.indptr, matrix.indices, matrix.data, block, total)
    return total


def _is_large_block(right: np.ndarray) -> bool:
    """Whether the compiled kernels repay their set-up."""
    return right.ndim == 2 and right.shape[1] > 6 and right.size > 10_000 and right.dtype == float


def _substitute(triangles: list[_Triangle], right: Floats, before: Ints, after: Ints) -> Floats:
    from kronflow.grid import kernels

    x = right.take(before, axis=0)
    for (triangle, pivots), order in zip(triangles, ((0, 1), (len(x) - 1, -1)), strict=True):
        kernels.substitute(triangle.indptr, triangle.indices, triangle.data, pivots, x, *order)
    return x if (np.diff(after) > 0).all() else x.take(after, axis=0)
