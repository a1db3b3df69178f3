"""Compiled power flow iterations for a batch of outages, on one set of LU factors.

The last axis of every array has one outage to each SIMD lane. The first has two rows for each
node: the P and Q of a power, the real and imaginary part of a voltage, or the angle and the log
magnitude of a step. The row of P at a slack bus, and of Q at a PV bus, is no equation.
"""

from typing import NamedTuple

import numpy as np

from kronflow.model.compiling import kernel
from kronflow.model.types import Bools, Complexes, Floats, Ints

LANES = 32
"""The kernels read it off their arrays: a loop of known length is unrolled, not vectorised."""
_MOST_ITERATIONS = 30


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


def solve(factors: Triangles, right: Floats, work: Floats, found: Floats) -> None:
    lower, upper, *others = factors
    found.fill(0.0)
    _substitute(tuple(lower), tuple(upper), *others, right, np.empty(right.shape[1]), work, found)


@kernel
def _substitute(
    lower: tuple[Ints, Ints, Floats],
    upper: tuple[Ints, Ints, Floats],
    per_pivot: Floats,
    source: Ints,
    target: Ints,
    right: Floats,
    total: Floats,
    work: Floats,
    found: Floats,
) -> None:
    lanes = right.shape[1]
    starts, columns, values = lower
    for i in range(len(source)):
        at = source[i]
        for k in range(lanes):
            total[k] = right[at, k]
        for entry in range(starts[i], starts[i + 1]):
            j, value = columns[entry], values[entry]
            for k in range(lanes):
                total[k] -= value * work[j, k]
        for k in range(lanes):
            work[i, k] = total[k]
    starts, columns, values = upper
    for i in range(len(source) - 1, -1, -1):
        for k in range(lanes):
            total[k] = work[i, k]
        for entry in range(starts[i], starts[i + 1]):
            j, value = columns[entry], values[entry]
            for k in range(lanes):
                total[k] -= value * work[j, k]
        at, scale = target[i], per_pivot[i]
        for k in range(lanes):
            work[i, k] = found[at, k] = scale * total[k]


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
    mismatch, step, work = np.empty((3, *v.shape))
    last_step, last_move = np.zeros((2, *v.shape))
    sums, weights = np.empty((2, lanes)), np.empty((len(changes.responses), lanes))
    first, second = sums
    lost_ends = changes.end_nodes, changes.end_admittances
    correction = changes.responses, changes.step_rows, changes.step_weights, changes.released
    ceiling: Floats | float = np.inf
    for count in range(_MOST_ITERATIONS + 1):
        _mismatch(*ybus, dependent, changes.schedule, v, first, second, mismatch)
        _remove_ends(*lost_ends, v, mismatch)
        error = np.zeros(lanes)
        _add_squared_error(mismatch, per_tolerance, changes.released, error)
        if count == 0:
            initial = error
        elif count == 6:  # From here on, a lane that is worse than at its start has diverged.
            ceiling = initial
        if not np.count_nonzero((error > 1) & (error < ceiling)) or count == _MOST_ITERATIONS:
            break
        solve(factors, mismatch, work, step)
        _correct(*correction, mismatch, weights, step)
        sums.fill(0.0)
        _accelerate(step, last_step, last_move, count > 1, first, second)
        _move(last_move, v)
    return error <= 1


@kernel
def _mismatch(
    starts: Ints,
    columns: Ints,
    admittances: Complexes,
    dependent: Complexes,
    schedule: Floats,
    v: Floats,
    real: Floats,
    imag: Floats,
    mismatch: Floats,
) -> None:
    """`real` and `imag` are work space for a node's current."""
    lanes = v.shape[1]
    for node in range(len(v) // 2):
        for k in range(lanes):
            real[k] = imag[k] = 0.0
        for entry in range(starts[node], starts[node + 1]):
            j, y = 2 * np.intp(columns[entry]), admittances[entry]
            g, b = y.real, y.imag
            e, f = v[j], v[j + 1]
            for k in range(lanes):
                real[k] += g * e[k] - b * f[k]
                imag[k] += g * f[k] + b * e[k]
        p, q = 2 * node, 2 * node + 1
        for k in range(lanes):
            mismatch[p, k] = schedule[p, k] - v[p, k] * real[k] - v[q, k] * imag[k]
        for k in range(lanes):
            mismatch[q, k] = schedule[q, k] - v[q, k] * real[k] + v[p, k] * imag[k]
        by_current, by_impedance = dependent[0, node], dependent[1, node]
        if by_current != 0 or by_impedance != 0:
            for k in range(lanes):
                e_k, f_k = v[p, k], v[q, k]
                square = e_k * e_k + f_k * f_k
                rise = np.sqrt(square) - 1
                mismatch[p, k] -= by_current.real * rise + by_impedance.real * (square - 1)
                mismatch[q, k] -= by_current.imag * rise + by_impedance.imag * (square - 1)


@kernel
def _remove_ends(nodes: Ints, admittances: Complexes, v: Floats, mismatch: Floats) -> None:
    """Take the flows into each lane's lost branch ends out of its mismatch."""
    for k in range(len(nodes)):
        for end in range(nodes.shape[1]):
            i, j = 2 * nodes[k, end, 0], 2 * nodes[k, end, 1]
            near, far = complex(v[i, k], v[i + 1, k]), complex(v[j, k], v[j + 1, k])
            current = admittances[k, end, 0] * near + admittances[k, end, 1] * far
            power = near * current.conjugate()
            mismatch[i, k] += power.real
            mismatch[i + 1, k] += power.imag


@kernel
def _add_squared_error(
    mismatch: Floats, per_tolerance: Floats, released: Ints, error: Floats
) -> None:
    lanes = mismatch.shape[1]
    for row in range(len(mismatch)):
        weight = per_tolerance[row]
        for k in range(lanes):
            scaled = weight * mismatch[row, k]
            error[k] += scaled * scaled
    for k in range(lanes):
        freed = released[k]
        if freed >= 0:
            scaled = per_tolerance[freed - 1] * mismatch[freed, k]
            error[k] += scaled * scaled


@kernel
def _correct(
    responses: Floats,
    rows: Ints,
    step_weights: Floats,
    released: Ints,
    mismatch: Floats,
    weights: Floats,
    step: Floats,
) -> None:
    """Add the responses to the base case's step. `weights` is work space."""
    lanes = step.shape[1]
    for k in range(lanes):
        for r in range(len(responses)):
            total = step_weights[k, r, -1] * mismatch[released[k], k]
            for n in range(rows.shape[1]):
                total += step_weights[k, r, n] * step[rows[k, n], k]
            weights[r, k] = total
    for r in range(len(responses)):
        for row in range(len(step)):
            for k in range(lanes):
                step[row, k] += weights[r, k] * responses[r, row, k]


@kernel
def _accelerate(
    step: Floats, last_step: Floats, move: Floats, mixes: bool, share: Floats, size: Floats
) -> None:
    """Anderson acceleration, of depth one, makes up for the Jacobian being out of date.

    It updates `move` and `last_step`. `share` and `size` are work space, and start at zero.
    """
    lanes = step.shape[1]
    if mixes:
        for row in range(len(step)):
            for k in range(lanes):
                now = step[row, k]
                change = now - last_step[row, k]
                share[k] += change * now
                size[k] += change * change
        for k in range(lanes):
            share[k] /= size[k] + 1e-300
    for row in range(len(step)):
        for k in range(lanes):
            now = step[row, k]
            move[row, k] = now - share[k] * (move[row, k] + now - last_step[row, k])
            last_step[row, k] = now


@kernel
def _move(move: Floats, v: Floats) -> None:
    for node in range(len(v) // 2):
        e, f, turn, rise = v[2 * node], v[2 * node + 1], move[2 * node], move[2 * node + 1]
        for k in range(v.shape[1]):
            # A rational rotation keeps a controlled magnitude exactly, and needs no sine.
            angle, real, imag = turn[k], e[k], f[k]
            half = angle * (0.5 + angle * angle / 24)
            scale = (1 + rise[k]) / (1 + half * half)
            cos, sin = (1 - half * half) * scale, 2 * half * scale
            e[k], f[k] = real * cos - imag * sin, real * sin + imag * cos


@kernel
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
            highest[k] = square if square > highest[k] else highest[k]
