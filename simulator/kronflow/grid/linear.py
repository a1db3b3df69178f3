"""Sparse LU factorisation of matrices that are already in a good order."""

from __future__ import annotations

from contextlib import AbstractContextManager
from functools import cache, cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from threadpoolctl import ThreadpoolController

from kronflow.model.types import Floats, Ints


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
        return self._solve_block(right, False) if _is_large_block(right) else self._lu.solve(right)

    def solve_transposed(self, right: Floats) -> Floats:
        return (
            self._solve_block(right, True) if _is_large_block(right) else self._lu.solve(right, "T")
        )

    def _solve_block(self, right: Floats, transposed: bool) -> Floats:
        from kronflow.grid import kernels

        order = -1 if transposed else 1
        before, after = (self._lu.perm_r, self._lu.perm_c)[::order]
        substitute = kernels.substitute_transposed if transposed else kernels.substitute
        x = np.empty(right.shape)
        x[before] = right
        sweeps = (0, 1), (len(x) - 1, -1)
        for triangle, sweep in zip(self._triangles[::order], sweeps, strict=True):
            substitute(*triangle, x, *sweep)
        return x if (after[1:] > after[:-1]).all() else x.take(after, axis=0)

    @cached_property
    def _triangles(self) -> list[tuple[np.ndarray, ...]]:
        """The lower one, then the upper, each by columns and with its diagonal."""
        return [(t.indptr, t.indices, t.data, t.diagonal()) for t in (self._lu.L, self._lu.U)]


def symmetric_product(matrix: sparse.csc_array, block: Floats) -> Floats:
    if not _is_large_block(block):
        return matrix @ block
    from kronflow.grid import kernels

    total = np.zeros(block.shape)
    kernels.add_product(matrix.indptr, matrix.indices, matrix.data, block, total)
    return total


def _is_large_block(right: np.ndarray) -> bool:
    """Whether the compiled kernels repay their set-up."""
    return right.ndim == 2 and right.shape[1] > 6 and right.size > 3000 and right.dtype == float


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[object]:
    """numpy and scipy each bring a BLAS, and their idle threads get in each other's way."""
    return _thread_pools().limit(limits=1, user_api="blas")
