"""Power flows side by side on one set of factors, compiled.

The last axis of every array is the lanes, one outage to each. The first has two rows for each
node: P and Q of a power, the real and imaginary part of a voltage, angle and log magnitude of a
step. A power's row of P at the reference, and of Q where the voltage is held, is no equation.
"""

from typing import NamedTuple

import numpy as np

from kronflow.model.compiling import compiled
from kronflow.model.types import Bools, Complexes, Floats, Ints

LANES = 32
"""The kernels read it off their arrays: a loop of known length is unrolled, not vectorised."""
_MOST_STEPS = 30
_kernel = compiled(fastmath={"contract"}, error_model="numpy", no_cfunc_wrapper=True)


class Rows(NamedTuple):
    """A sparse matrix by rows."""

    starts: Ints
    columns: Ints
    values: np.ndarray


class Inverse(NamedTuple):
    """LU factors without their diagonals."""

    lower: Rows
    upper: Rows
    per_pivot: Floats
    source: np.ndarray
    target: np.ndarray
    """By row of the factors: its row in the right side, and in the answer."""


class Changes(NamedTuple):
    """How each lane differs from the intact island."""

    schedule: Floats
    end_nodes: Ints
    end_admittances: Complexes
    """Both of shape (lanes, ends out, 2): near and far, own and mutual."""
    released: Ints
    """The row of Q that has become an equation, or -1."""
    responses: Floats
    """Shape (rank, rows, lanes). A step is the intact one plus a sum of these."""
    read_rows: Ints
    read_weights: Floats
    """Shapes (lanes, n) and (lanes, rank, n + 1): each response's weight, from these rows of the
    intact step and then from the released row's mismatch."""


@_kernel
def solve(inverse: Inverse, right: Floats, work: Floats, found: Floats) -> None:
    lanes = right.shape[1]
    lower, upper, per_pivot, source, target = inverse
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
def settle(
    ybus: Rows,
    dependent: Complexes,
    per_tolerance: Floats,
    inverse: Inverse,
    reference: int,
    changes: Changes,
    v: Floats,
) -> Bools:
    """Move the voltages `v` to each lane's power flow, and tell which lanes got there."""
    lanes = v.shape[1]
    left, step, work = np.empty(v.shape), np.empty(v.shape), np.empty(v.shape)
    last_step, last_move = np.zeros(v.shape), np.zeros(v.shape)
    error, first = np.empty(lanes), np.empty(lanes)
    for count in range(_MOST_STEPS + 1):
        _mismatch(ybus, dependent, changes, v, left)
        _squared_error(left, per_tolerance, changes.released, error)
        if count == 0:
            first[:] = error
        going = 0
        for k in range(lanes):
            going += 1 < error[k] < (first[k] if count > 5 else np.inf)
        if not going or count == _MOST_STEPS:
            break
        solve(inverse, left, work, step)
        step[2 * reference] = 0.0
        _correct(changes, left, step)
        _move(step, last_step, last_move, count > 1, v)
    return error <= 1


@_kernel
def _mismatch(ybus: Rows, dependent: Complexes, changes: Changes, v: Floats, left: Floats) -> None:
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
            left[p, k] = schedule[p, k] - v[p, k] * real[k] - v[q, k] * imag[k]
        for k in range(lanes):
            left[q, k] = schedule[q, k] - v[q, k] * real[k] + v[p, k] * imag[k]
        if dependent[0, node] != 0 or dependent[1, node] != 0:
            for k in range(lanes):
                square = v[p, k] * v[p, k] + v[q, k] * v[q, k]
                more = dependent[0, node] * (np.sqrt(square) - 1) + dependent[1, node] * (
                    square - 1
                )
                left[p, k] -= more.real
                left[q, k] -= more.imag
    for k in range(lanes):
        for end in range(changes.end_nodes.shape[1]):
            i, j = 2 * changes.end_nodes[k, end, 0], 2 * changes.end_nodes[k, end, 1]
            near, far = complex(v[i, k], v[i + 1, k]), complex(v[j, k], v[j + 1, k])
            own, mutual = changes.end_admittances[k, end, 0], changes.end_admittances[k, end, 1]
            power = near * (own * near + mutual * far).conjugate()
            left[i, k] += power.real
            left[i + 1, k] += power.imag


@_kernel
def _squared_error(left: Floats, per_tolerance: Floats, released: Ints, error: Floats) -> None:
    lanes = left.shape[1]
    error[:] = 0.0
    for row in range(len(left)):
        weight = per_tolerance[row]
        for k in range(lanes):
            error[k] += (weight * left[row, k]) * (weight * left[row, k])
    for k in range(lanes):
        if released[k] >= 0:
            error[k] += (per_tolerance[released[k] - 1] * left[released[k], k]) ** 2


@_kernel
def _correct(changes: Changes, left: Floats, step: Floats) -> None:
    lanes = step.shape[1]
    responses, rows = changes.responses, changes.read_rows
    weights = np.empty((len(responses), lanes))
    for k in range(lanes):
        for r in range(len(responses)):
            total = changes.read_weights[k, r, -1] * left[changes.released[k], k]
            for n in range(rows.shape[1]):
                total += changes.read_weights[k, r, n] * step[rows[k, n], k]
            weights[r, k] = total
    for r in range(len(responses)):
        for row in range(len(step)):
            for k in range(lanes):
                step[row, k] += weights[r, k] * responses[r, row, k]


@_kernel
def _move(step: Floats, last_step: Floats, last_move: Floats, mixes: bool, v: Floats) -> None:
    """Anderson's mixing with the step before makes up for much of the Jacobian's drift."""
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
            # A rational turn keeps a held magnitude exactly, and needs no sine.
            half = turn[k] * (0.5 + turn[k] * turn[k] / 24)
            scale = (1 + rise[k]) / (1 + half * half)
            cos, sin = (1 - half * half) * scale, 2 * half * scale
            e[k], f[k] = e[k] * cos - f[k] * sin, e[k] * sin + f[k] * cos


@_kernel
def read_loadings(
    nodes: Ints, admittances: Complexes, kinds: Floats, branch: Ints, v: Floats, squares: Floats
) -> None:
    """Raise each branch's squared loading to that of its metered ends.

    `admittances` are per percent. `kinds` has the weight of Q, then 1 for a current and else 0.
    """
    lanes = v.shape[1]
    for meter in range(len(branch)):
        i, j, own, mutual = (
            2 * nodes[meter, 0],
            2 * nodes[meter, 1],
            admittances[meter, 0],
            admittances[meter, 1],
        )
        e, f, far_e, far_f, highest = v[i], v[i + 1], v[j], v[j + 1], squares[branch[meter]]
        mvar, current = kinds[meter, 0], kinds[meter, 1]
        for k in range(lanes):
            real = (
                own.real * e[k] - own.imag * f[k] + mutual.real * far_e[k] - mutual.imag * far_f[k]
            )
            imag = (
                own.real * f[k] + own.imag * e[k] + mutual.real * far_f[k] + mutual.imag * far_e[k]
            )
            p, q = e[k] * real + f[k] * imag, f[k] * real - e[k] * imag
            square = real * real + imag * imag if current else p * p + mvar * q * q
            highest[k] = max(highest[k], square)
