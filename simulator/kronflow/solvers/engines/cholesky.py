"""The Cholesky factor of a symmetric matrix, which is also the test of positive definiteness."""

from __future__ import annotations

import sys

import numpy as np

from kronflow.model.types import Floats

_WORTH_IMPORTING_SCIPY = 100
"""LAPACK through scipy is twice as fast, but a small fleet should start without importing it."""


def cholesky(matrix: Floats) -> Floats | None:
    """L in `matrix = L L'`, or None if it is not positive definite. Use only its lower triangle."""
    if len(matrix) >= _WORTH_IMPORTING_SCIPY or (len(matrix) and "scipy.linalg" in sys.modules):
        from scipy.linalg.lapack import dpotrf

        # The transpose is in Fortran order, which saves rearranging it.
        factor, failed = dpotrf(matrix.T, lower=True, clean=False)
        return None if failed else factor
    try:
        return np.linalg.cholesky(matrix).astype(float, copy=False)
    except np.linalg.LinAlgError:
        return None


def is_definite(matrix: Floats) -> bool:
    return cholesky(matrix) is not None
