"""Compiled power flow iterations for a batch of outages, on one set of LU factors.

The last axis of every array has one outage to each SIMD lane. The first has two rows for each
node: the P and Q of a power, the real and imaginary part of a voltage, or the angle and the log
magnitude of a step. The row of P at a slack bus, and of Q at a PV bus, is no equation.
"""

from typing import NamedTuple

import numpy as np

from kronflow.model.compiling import compiled
from kronflow.model.types import Bools, Complexes, Floats, Ints

LANES = 32
"""The kernels read it off their arrays: a loop of known length is unrolled, not vectorised."""
_MOST_ITERATIONS = 30
_kernel = compiled(fastmath={"contract"}, error_model="numpy", no_cfunc_wrapper=True)


class SparseRows(NamedTuple):
    """A sparse matrix by rows."""

    starts: Ints
    columns: Ints
    values: np.ndarray


class Triangles(NamedTuple):
    """LU factors without their diagonals."""

    lower: SparseRows
    upper: SparseRows
    per_pivot: Floats
    source: np.ndarray
    target: np.ndarray
    """By row of the factors: its row in the right side, and in the answer."""


class Changes(NamedTuple):
    """How each lane differs from the base case."""

    schedule: Floats
    end_nodes: Ints
    end_admittances: Complexes
    """Both of shape (lanes, ends out, 2): near and far, self and mutual."""
    released: Ints
    """The row of Q that has become an equation, or -1."""
    responses: Floats
    """Shape (rank, rows, lanes). A step is the base case's plus a sum of these."""
    step_rows: Ints
    step_weights: Floats
    """Shapes (lanes, n) and (lanes, rank, n + 1): each response's weight, from these rows of the
    base case's step and then from the released row's mismatch."""


@_kernel
def solve(factors: Triangles, right: Floats, work: Floats, found: Floats) -> None:
    lanes = right.shape[1]
    lower, upper, per_pivot, source, target = factors
    total = np.empty(lanes)
    for i in range(len(source)):
        at = source[i]
        for k in range(lanes):
            total[k] = right[at, k]
        for entry in range(lower.starts[i], lower.starts[i + 1]):
            j, value = lower.columns[entry], lower.values[entry]
            for k in range(lanes):
                total[k] -= value * work[j, k]
        for k in range(lanes):
            work[i, k] = total[k]
    found[:] = 0.0
    for i in range(len(source) - 1, -1, -1):
        for k in range(lanes):
            total[k] = work[i, k]
        for entry in range(upper.starts[i], upper.starts[i + 1]):
            j, value = upper.columns[entry], upper.values[entry]
            for k in range(lanes):
                total[k] -= value * work[j, k]
        at, scale = target[i], per_pivot[i]
        for k in range(lanes):
            work[i, k] = found[at, k] = scale * total[k]


@_kernel
def iterate(
    ybus: SparseRows,
    dependent: Complexes,
    per_tolerance: Floats,
    factors: Triangles,
    changes: Changes,
    v: Floats,
) -> Bools:
    """Move the voltages `v` to each lane's power flow, and tell which lanes converged."""
    lanes = v.shape[1]
    mismatch, step, work = np.empty(v.shape), np.empty(v.shape), np.empty(v.shape)
    last_step, last_move = np.zeros(v.shape), np.zeros(v.shape)
    error, first = np.empty(lanes), np.empty(lanes)
    for count in range(_MOST_ITERATIONS + 1):
        _mismatch(ybus, dependent, changes, v, mismatch)
        _squared_error(mismatch, per_tolerance, changes.released, error)
        if count == 0:
            first[:] = error
        converging = 0
        for k in range(lanes):
            converging += 1 < error[k] < (first[k] if count > 5 else np.inf)
        if not converging or count == _MOST_ITERATIONS:
            break
        solve(factors, mismatch, work, step)
        _correct(changes, mismatch, step)
        _move(step, last_step, last_move, count > 1, v)
    return error <= 1


@_kernel
def _mismatch(
    ybus: SparseRows, dependent: Complexes, changes: Changes, v: Floats, mismatch: Floats
) -> None:
    lanes = v.shape[1]
    real, imag, schedule = np.empty(lanes), np.empty(lanes), changes.schedule
    for node in range(len(v) // 2):
        for k in range(lanes):
            real[k] = imag[k] = 0.0
        for entry in range(ybus.starts[node], ybus.starts[node + 1]):
            j, g, b = (
                2 * np.intp(ybus.columns[entry]),
                ybus.values[entry].real,
                ybus.values[entry].imag,
            )
            e, f = v[j], v[j + 1]
            for k in range(lanes):
                real[k] += g * e[k] - b * f[k]
                imag[k] += g * f[k] + b * e[k]
        p, q = 2 * node, 2 * node + 1
        for k in range(lanes):
            mismatch[p, k] = schedule[p, k] - v[p, k] * real[k] - v[q, k] * imag[k]
        for k in range(lanes):
            mismatch[q, k] = schedule[q, k] - v[q, k] * real[k] + v[p, k] * imag[k]
        if dependent[0, node] != 0 or dependent[1, node] != 0:
            for k in range(lanes):
                square = v[p, k] * v[p, k] + v[q, k] * v[q, k]
                more = dependent[0, node] * (np.sqrt(square) - 1) + dependent[1, node] * (
                    square - 1
                )
                mismatch[p, k] -= more.real
                mismatch[q, k] -= more.imag
    for k in range(lanes):
        for end in range(changes.end_nodes.shape[1]):
            i, j = 2 * changes.end_nodes[k, end, 0], 2 * changes.end_nodes[k, end, 1]
            near, far = complex(v[i, k], v[i + 1, k]), complex(v[j, k], v[j + 1, k])
            y_self, y_mutual = (
                changes.end_admittances[k, end, 0],
                changes.end_admittances[k, end, 1],
            )
            power = near * (y_self * near + y_mutual * far).conjugate()
            mismatch[i, k] += power.real
            mismatch[i + 1, k] += power.imag


@_kernel
def _squared_error(mismatch: Floats, per_tolerance: Floats, released: Ints, error: Floats) -> None:
    lanes = mismatch.shape[1]
    error[:] = 0.0
    for row in range(len(mismatch)):
        weight = per_tolerance[row]
        for k in range(lanes):
            error[k] += (weight * mismatch[row, k]) * (weight * mismatch[row, k])
    for k in range(lanes):
        if released[k] >= 0:
            error[k] += (per_tolerance[released[k] - 1] * mismatch[released[k], k]) ** 2


@_kernel
def _correct(changes: Changes, mismatch: Floats, step: Floats) -> None:
    lanes = step.shape[1]
    responses, rows = changes.responses, changes.step_rows
    weights = np.empty((len(responses), lanes))
    for k in range(lanes):
        for r in range(len(responses)):
            total = changes.step_weights[k, r, -1] * mismatch[changes.released[k], k]
            for n in range(rows.shape[1]):
                total += changes.step_weights[k, r, n] * step[rows[k, n], k]
            weights[r, k] = total
    for r in range(len(responses)):
        for row in range(len(step)):
            for k in range(lanes):
                step[row, k] += weights[r, k] * responses[r, row, k]


@_kernel
def _move(step: Floats, last_step: Floats, last_move: Floats, mixes: bool, v: Floats) -> None:
    """Anderson acceleration, of depth one, makes up for the Jacobian being out of date."""
    lanes = step.shape[1]
    share, size = np.zeros(lanes), np.full(lanes, 1e-300)
    if mixes:
        for row in range(len(step)):
            for k in range(lanes):
                change = step[row, k] - last_step[row, k]
                share[k] += change * step[row, k]
                size[k] += change * change
        for k in range(lanes):
            share[k] /= size[k]
    for row in range(len(step)):
        for k in range(lanes):
            now = step[row, k]
            last_move[row, k] = now - share[k] * (last_move[row, k] + now - last_step[row, k])
            last_step[row, k] = now
    for node in range(len(step) // 2):
        e, f, turn, rise = (
            v[2 * node],
            v[2 * node + 1],
            last_move[2 * node],
            last_move[2 * node + 1],
        )
        for k in range(lanes):
            # A rational rotation keeps a controlled magnitude exactly, and needs no sine.
            half = turn[k] * (0.5 + turn[k] * turn[k] / 24)
            scale = (1 + rise[k]) / (1 + half * half)
            cos, sin = (1 - half * half) * scale, 2 * half * scale
            e[k], f[k] = e[k] * cos - f[k] * sin, e[k] * sin + f[k] * cos


@_kernel
def squared_loadings(
    nodes: Ints, admittances: Complexes, kinds: Floats, branch: Ints, v: Floats, squares: Floats
) -> None:
    """Raise each branch's squared loading to that of its monitored ends.

    `admittances` are per percent. `kinds` has the weight of Q, then 1 for a current and else 0.
    """
    lanes = v.shape[1]
    for end in range(len(branch)):
        i, j, y_self, y_mutual = (
            2 * nodes[end, 0],
            2 * nodes[end, 1],
            admittances[end, 0],
            admittances[end, 1],
        )
        e, f, far_e, far_f, highest = v[i], v[i + 1], v[j], v[j + 1], squares[branch[end]]
        mvar, current = kinds[end, 0], kinds[end, 1]
        for k in range(lanes):
            real = (
                y_self.real * e[k]
                - y_self.imag * f[k]
                + y_mutual.real * far_e[k]
                - y_mutual.imag * far_f[k]
            )
            imag = (
                y_self.real * f[k]
                + y_self.imag * e[k]
                + y_mutual.real * far_f[k]
                + y_mutual.imag * far_e[k]
            )
            p, q = e[k] * real + f[k] * imag, f[k] * real - e[k] * imag
            square = real * real + imag * imag if current else p * p + mvar * q * q
            highest[k] = max(highest[k], square)
