"""Find a diagonal that makes a Hermitian matrix A positive semidefinite, in spite of rounding.

A Cholesky factorisation that succeeds in floating point proves nothing by itself. So its factor L
is taken only as a guess. L L* is positive semidefinite whatever L is, and the rest,
E = A + diag(d) - L L*, is so too if its diagonal dominates (Gershgorin). The diagonal d is raised
until it does, with an allowance for every rounding error in forming A and E.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from kronflow.checks.bound.curves import ROUNDING
from kronflow.model.types import Complexes, Floats, Ints

_EPSILON = float(np.finfo(float).eps)
_SPARSE_FROM = 70
"""Nodes. A smaller matrix is faster as a dense one."""


@dataclass(frozen=True, eq=False)
class HermitianForm:
    """V* A V = sum of diagonal |Vi|^2 + sum of Re(coupling conj(Vf) Vt) over the links (f, t)."""

    diagonal: Floats
    ends: Ints
    coupling: Complexes
    magnitude: Floats
    """By row: the sum of the sizes of all the terms that went into it, before any cancelled."""

    def times(self, v: Complexes) -> Complexes:
        """A V."""
        half, size = self.coupling / 2, len(v)
        terms = (np.array([half, half.conj()]) * v[self.ends[::-1]]).ravel()
        rows = self.ends.ravel()
        real, imag = (np.bincount(rows, part, size) for part in (terms.real, terms.imag))
        return self.diagonal * v + real + 1j * imag

    def semidefinite_diagonal(self, trial: Floats, last: Ints) -> Floats | None:
        """A diagonal d near `trial` for which A + diag(d) is proved positive semidefinite.

        At the nodes `last`, each the last of its island, d is as low as the other nodes allow.
        None if A + diag(trial) is not positive definite without those nodes.
        """
        trial = trial.copy()
        trial[last] += self.magnitude[last] + np.abs(trial[last])
        matrix = self._plus(trial)
        if (found := _cholesky(matrix, last)) is None:
            return None
        factor, longest_sum = found
        rest = matrix - factor @ factor.conj().T
        own, ones, sizes = rest.diagonal().real, np.ones(len(trial)), abs(factor)
        # A sum of k complex products is off by at most (k + 2) eps times the sum of their sizes.
        error = (longest_sum + 4) * _EPSILON * (sizes @ (ones @ sizes))
        error += self._assembly_error + ROUNDING * np.abs(trial)
        off_diagonal = np.maximum(abs(rest) @ ones, ones @ abs(rest)) - np.abs(own)
        diagonal = trial - own + off_diagonal + error + ROUNDING * (np.abs(own) + off_diagonal)
        return diagonal if np.isfinite(diagonal).all() else None

    @cached_property
    def _assembly_error(self) -> Floats:
        terms = np.bincount(self.ends.ravel(), minlength=len(self.diagonal))
        return (2 * terms + 16) * _EPSILON * self.magnitude

    def _plus(self, added: Floats) -> Any:
        matrix = self._matrix.copy()
        if isinstance(matrix, np.ndarray):
            matrix.flat[:: len(added) + 1] += added
        else:
            matrix.data[self._on_diagonal] += added
        return matrix

    @cached_property
    def _matrix(self) -> Any:
        size, (first, second), half = len(self.diagonal), self.ends, self.coupling / 2
        rows = np.concatenate([np.arange(size), first, second], dtype=np.int32)
        columns = np.concatenate([np.arange(size), second, first], dtype=np.int32)
        values = np.concatenate([self.diagonal, half, half.conj()])
        if size >= _SPARSE_FROM:
            return sparse.csc_array((values, (rows, columns)), shape=(size, size))
        matrix = np.zeros((size, size), dtype=complex)
        np.add.at(matrix, (rows, columns), values)
        return matrix

    @cached_property
    def _on_diagonal(self) -> Ints:
        matrix = self._matrix
        columns = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        return np.flatnonzero(matrix.indices == columns)


def _cholesky(matrix: Any, last: Ints) -> tuple[Any, Ints] | None:
    """The factor without its columns `last`, and the number of entries in each of its rows."""
    if isinstance(matrix, np.ndarray):
        try:
            factor = np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            return None
        factor[last, last] = 0
        return factor, np.count_nonzero(factor, axis=1)
    options = {"SymmetricMode": True, "Equil": False}
    try:
        lu = splu(matrix, "NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1, options=options)
    except RuntimeError:
        return None
    pivots = lu.U.diagonal().real
    pivots[lu.perm_c[last]] = 0
    if not (pivots >= 0).all() or (lu.perm_r != lu.perm_c).any():
        return None
    factor = lu.L
    factor.data *= np.repeat(np.sqrt(pivots), np.diff(factor.indptr))
    rows = np.argsort(lu.perm_r).astype(factor.indices.dtype)[factor.indices]
    factor = sparse.csc_array((factor.data, rows, factor.indptr), shape=factor.shape)
    return factor, np.bincount(rows, minlength=len(pivots))
