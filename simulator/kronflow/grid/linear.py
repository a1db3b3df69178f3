"""Sparse LU factorisation of matrices that are already in a good order."""

from __future__ import annotations

from contextlib import AbstractContextManager
from functools import cache, cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu
from threadpoolctl import ThreadpoolController

from kronflow.model.types import Floats, Ints

if TYPE_CHECKING:
    from kronflow.grid.kernels import Sparse

_LEAST_PIVOT = 1e-3
"""A diagonal entry is the pivot unless it is below this share of the largest in its column."""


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


def superlu(matrix: sparse.csc_array) -> SuperLU:
    try:
        return splu(
            matrix,
            permc_spec="NATURAL",
            diag_pivot_thresh=_LEAST_PIVOT,
            relax=1,
            panel_size=1,
            options={"SymmetricMode": True},
        )
    except RuntimeError as error:
        raise SingularError from error


class FillPattern:
    """For matrices of one pattern. SuperLU would find it anew for each, in most of its time."""

    def __init__(self, matrix: sparse.csc_array) -> None:
        from kronflow.model.sparsity import factor_pattern

        size = matrix.shape[0]
        edges = np.array([matrix.indices, np.repeat(np.arange(size), np.diff(matrix.indptr))])
        self._pattern, slots = factor_pattern(size, edges)
        self._entries = len(self._pattern[1])
        self._slots = slots + self._entries * (edges[0] <= edges[1])

    def triangles(self, values: Floats) -> tuple[Sparse, Sparse] | None:
        """None if the pivots cannot stay on the diagonal."""
        from kronflow.grid import kernels

        lower, upper = both = np.zeros((2, self._entries))
        both.reshape(-1)[self._slots] = values
        if not kernels.factorise(self._pattern, lower, upper, _LEAST_PIVOT):
            return None
        starts, places = self._pattern[:2]
        return (starts, places, lower), (starts, places, upper)


class Factors:
    """LU factors: on the pattern if there is one and it serves, and otherwise by SuperLU."""

    def __init__(self, matrix: sparse.csc_array, pattern: FillPattern | None = None) -> None:
        self.triangles = None if pattern is None else pattern.triangles(matrix.data)
        self._lu: SuperLU = None if self.triangles else superlu(matrix)

    def solve(self, right: Floats) -> Floats:
        return self._solve(right, 1)

    def solve_transposed(self, right: Floats) -> Floats:
        return self._solve(right, -1)

    def _solve(self, right: Floats, order: int) -> Floats:
        if not (self.triangles or _is_large_block(right)):
            return self._lu.solve(right, "N" if order > 0 else "T")
        from kronflow.grid import kernels

        if self.triangles:
            x = np.array(right, dtype=float, order="C")
            kernels.substitute(*self.triangles[::order], x if x.ndim == 2 else x[:, None])
            return x
        before, after = (self._lu.perm_r, self._lu.perm_c)[::order]
        x = np.empty(right.shape)
        x[before] = right
        kernels.substitute(*self._permuted_triangles[::order], x)
        return x if (after[1:] > after[:-1]).all() else x.take(after, axis=0)

    @cached_property
    def _permuted_triangles(self) -> list[Sparse]:
        both = self._lu.L.sorted_indices(), self._lu.U.tocsr()
        return [(t.indptr.astype(np.uint32), t.indices.astype(np.uint32), t.data) for t in both]


def symmetric_product(matrix: sparse.csc_array, block: Floats) -> Floats:
    if not _is_large_block(block):
        return matrix @ block
    from kronflow.grid import kernels

    total = np.zeros(block.shape)
    kernels.add_product(matrix.indptr, matrix.indices, matrix.data, block, total)
    return total


def _is_large_block(right: np.ndarray) -> bool:
    """Whether the compiled kernels repay their set-up."""
    return right.ndim == 2 and right.shape[1] > 6 and right.size > 3000


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[object]:
    """numpy and scipy each bring a BLAS, and their idle threads get in each other's way."""
    return _thread_pools().limit(limits=1, user_api="blas")
