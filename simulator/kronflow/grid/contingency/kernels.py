"""Compiled power flow iterations for a batch of outages, on one set of LU factors.

Arrays are contiguous, with one outage to each SIMD lane of the last axis. The first has two rows
for each node: the P and Q of a power, the real and imaginary part of a voltage, or the angle and
the log magnitude of a step. The row of P at a slack bus, and of Q at a PV bus, is no equation.
"""

from typing import NamedTuple

import numpy as np

from kronflow.model.compiling import kernel
from kronflow.model.lanes import BATCH, batch, maximum, put, square_root, times
from kronflow.model.types import Bools, Complexes, Floats, Ints

LANES = BATCH
_MOST_ITERATIONS = 30
_ZEROS = np.zeros(LANES)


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
    _substitute(tuple(lower), tuple(upper), *others, right, work, found)


@kernel
def _substitute(
    lower: tuple[Ints, Ints, Floats],
    upper: tuple[Ints, Ints, Floats],
    per_pivot: Floats,
    source: Ints,
    target: Ints,
    right: Floats,
    work: Floats,
    found: Floats,
) -> None:
    starts, columns, values = lower
    for i in range(len(source)):
        total = batch(right, source[i])
        for entry in range(starts[i], starts[i + 1]):
            total -= values[entry] * batch(work, columns[entry])
        put(work, i, total)
    starts, columns, values = upper
    for i in range(len(source) - 1, -1, -1):
        total = batch(work, i)
        for entry in range(starts[i], starts[i + 1]):
            total -= values[entry] * batch(work, columns[entry])
        total *= per_pivot[i]
        put(work, i, total)
        put(found, target[i], total)


def iterate(
    ybus: SparseRows,
    dependent: Complexes,
    per_tolerance: Floats,
    factors: Triangles,
    changes: Changes,
    v: Floats,
) -> Bools:
    """Move the voltages `v` to each lane's power flow, and tell which lanes converged."""
    mismatch, step, work = np.empty((3, *v.shape))
    last_step, last_move = np.zeros((2, *v.shape))
    weights = np.empty((len(changes.responses), LANES))
    lost_ends = changes.end_nodes, changes.end_admittances
    correction = changes.responses, changes.step_rows, changes.step_weights, changes.released
    ceiling: Floats | float = np.inf
    for count in range(_MOST_ITERATIONS + 1):
        _mismatch(*ybus, dependent, changes.schedule, v, mismatch)
        error = np.empty(LANES)
        _measure_outages(*lost_ends, changes.released, per_tolerance, v, mismatch, error)
        if count == 0:
            initial = error
        elif count == 6:  # From here on, a lane that is worse than at its start has diverged.
            ceiling = initial
        if not np.count_nonzero((error > 1) & (error < ceiling)) or count == _MOST_ITERATIONS:
            break
        solve(factors, mismatch, work, step)
        _correct(*correction, mismatch, weights, step)
        _move(step, last_step, last_move, count > 1, v)
    return error <= 1


@kernel
def _mismatch(
    starts: Ints,
    columns: Ints,
    admittances: Complexes,
    dependent: Complexes,
    schedule: Floats,
    v: Floats,
    mismatch: Floats,
) -> None:
    for node in range(len(v) // 2):
        real = imag = batch(_ZEROS, 0)
        for entry in range(starts[node], starts[node + 1]):
            j, y = 2 * np.intp(columns[entry]), admittances[entry]
            e, f = batch(v, j), batch(v, j + 1)
            real += y.real * e - y.imag * f
            imag += y.real * f + y.imag * e
        e, f = batch(v, 2 * node), batch(v, 2 * node + 1)
        p = batch(schedule, 2 * node) - e * real - f * imag
        q = batch(schedule, 2 * node + 1) - f * real + e * imag
        by_current, by_impedance = dependent[0, node], dependent[1, node]
        if by_current != 0 or by_impedance != 0:
            square = e * e + f * f
            rise, square_rise = square_root(square) - 1, square - 1
            p -= by_current.real * rise + by_impedance.real * square_rise
            q -= by_current.imag * rise + by_impedance.imag * square_rise
        put(mismatch, 2 * node, p)
        put(mismatch, 2 * node + 1, q)


@kernel
def _measure_outages(
    nodes: Ints,
    admittances: Complexes,
    released: Ints,
    per_tolerance: Floats,
    v: Floats,
    mismatch: Floats,
    error: Floats,
) -> None:
    """Take each lane's lost branch ends out of its mismatch, and find its squared error."""
    for k in range(len(nodes)):
        for end in range(nodes.shape[1]):
            i, j = 2 * nodes[k, end, 0], 2 * nodes[k, end, 1]
            near, far = complex(v[i, k], v[i + 1, k]), complex(v[j, k], v[j + 1, k])
            current = times(admittances[k, end, 0], near) + times(admittances[k, end, 1], far)
            power = times(near, current.conjugate())
            mismatch[i, k] += power.real
            mismatch[i + 1, k] += power.imag
    total = batch(_ZEROS, 0)
    for row in range(len(mismatch)):
        scaled = per_tolerance[row] * batch(mismatch, row)
        total += scaled * scaled
    put(error, 0, total)
    for k in range(len(released)):
        freed = released[k]
        if freed >= 0:
            relative = per_tolerance[freed - 1] * mismatch[freed, k]
            error[k] += relative * relative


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
    for k in range(len(rows)):
        for r in range(len(responses)):
            total = step_weights[k, r, -1] * mismatch[released[k], k]
            for n in range(rows.shape[1]):
                total += step_weights[k, r, n] * step[rows[k, n], k]
            weights[r, k] = total
    size = len(step)
    for r in range(len(responses)):
        for row in range(size):
            put(step, row, batch(step, row) + batch(weights, r) * batch(responses, r * size + row))


@kernel
def _move(step: Floats, last_step: Floats, last_move: Floats, mixes: bool, v: Floats) -> None:
    """Anderson acceleration, of depth one, makes up for the Jacobian being out of date."""
    share = size = batch(_ZEROS, 0)
    for row in range(len(step) if mixes else 0):
        now = batch(step, row)
        change = now - batch(last_step, row)
        share += change * now
        size += change * change
    share /= size + 1e-300
    for row in range(len(step)):
        now = batch(step, row)
        put(last_move, row, now - share * (batch(last_move, row) + now - batch(last_step, row)))
        put(last_step, row, now)
    for row in range(0, len(step), 2):
        # A rational rotation keeps a controlled magnitude exactly, and needs no sine.
        turn, e, f = batch(last_move, row), batch(v, row), batch(v, row + 1)
        half = turn * (0.5 + turn * turn / 24)
        scale = (1 + batch(last_move, row + 1)) / (1 + half * half)
        cos, sin = (1 - half * half) * scale, 2 * half * scale
        put(v, row, e * cos - f * sin)
        put(v, row + 1, e * sin + f * cos)


@kernel
def squared_loadings(
    nodes: Ints, admittances: Complexes, kinds: Floats, branch: Ints, v: Floats, squares: Floats
) -> None:
    """Raise each branch's squared loading to that of its monitored ends.

    `admittances` are per percent. `kinds` has the weight of Q, then 1 for a current and else 0.
    """
    for end in range(len(branch)):
        i, j = 2 * nodes[end, 0], 2 * nodes[end, 1]
        y_self, y_mutual = admittances[end, 0], admittances[end, 1]
        e, f, far_e, far_f = batch(v, i), batch(v, i + 1), batch(v, j), batch(v, j + 1)
        real = y_self.real * e - y_self.imag * f + y_mutual.real * far_e - y_mutual.imag * far_f
        imag = y_self.real * f + y_self.imag * e + y_mutual.real * far_f + y_mutual.imag * far_e
        if kinds[end, 1]:
            square = real * real + imag * imag
        else:
            p, q = e * real + f * imag, f * real - e * imag
            square = p * p + kinds[end, 0] * q * q
        put(squares, branch[end], maximum(square, batch(squares, branch[end])))
