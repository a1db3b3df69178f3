"""Sparse LU factorisation of matrices that are already in a good order."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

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
        return self._lu.solve(right)

    def solve_transposed(self, right: Floats) -> Floats:
        return self._lu.solve(right, "T")
