"""The one door to HiGHS, for linear programmes with or without integer variables."""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np

from kronflow.model.types import Bools, Floats, Ints
from kronflow.solvers.engines.programme import Programme

_STATUS = highspy.HighsModelStatus
_POLL_S = 0.2
_DEVEX = 1
"""Exact steepest-edge weights would cost more to set up than a warm start saves."""


@dataclass(frozen=True, eq=False)
class LinearForm:
    """minimise cost x  with  low <= x <= high  and  row_low <= A x <= row_high."""

    cost: Floats
    low: Floats
    high: Floats
    is_integer: Bools
    row_low: Floats
    row_high: Floats
    column_start: Ints
    row: Ints
    weight: Floats
    """These three are A, by compressed columns."""

    @classmethod
    def of(cls, programme: Programme, integers: Ints) -> LinearForm:
        low, high, _, cost, *curved = np.concatenate(programme.variable_data, axis=1)
        row_low, row_high = np.concatenate(programme.row_bounds, axis=1)
        kept = np.isfinite(row_low) | np.isfinite(row_high)
        used = (t[:, (t[2:5] != 0).any(axis=0) & kept[t[0].astype(int)]] for t in programme.terms)
        terms = np.concatenate(list(used), axis=1)
        if np.any(curved[:3]) or terms[3:5].any() or programme.equations:
            raise ValueError("HiGHS takes only linear programmes.")
        row, column = terms[:2].astype(np.intp)
        count = max(int(kept.sum()), 1)
        keys, entry = np.unique(column * count + (kept.cumsum() - 1)[row], return_inverse=True)
        weight = np.bincount(entry, terms[2], len(keys))
        column, row = np.divmod(keys[weight != 0], count)
        is_integer = np.zeros(len(cost), dtype=bool)
        is_integer[integers] = True
        starts = np.searchsorted(column, np.arange(len(cost) + 1))
        rows = row_low[kept], row_high[kept]
        return cls(cost, low, high, is_integer, *rows, starts, row, weight[weight != 0])


@dataclass(frozen=True, eq=False)
class LinearResult:
    x: Floats | None
    """The best solution that was found."""
    cost: float
    bound: float
    """No solution costs less. It is infinite if there is proved to be none."""
    finished: bool
    """Whether it reached the gap, or proved that there is no solution."""
    interrupted: bool = False
    basis: Any = None
    """Of a programme without integers. It can start another that has only gained rows."""


def solve(
    form: LinearForm,
    *,
    seconds: float = np.inf,
    gap: float = 0.0,
    start: Floats | None = None,
    basis: Any = None,
    good_enough: float = -np.inf,
    watch: Callable[[float, float], bool] | None = None,
    **options: Any,
) -> LinearResult:
    """Ctrl-C ends the run with the best solution so far, as does a cost that is `good_enough`.

    `watch` is called a few times a second with the best cost and the bound, and ends the run by
    returning True. `options` are HiGHS's own.
    """
    highs, is_mixed = highspy.Highs(), bool(form.is_integer.any())
    options = {"output_flag": False, "threads": 1, "time_limit": max(seconds, 1e-3), **options}
    if is_mixed:
        options |= {"mip_rel_gap": gap, "mip_abs_gap": 1e-9, "objective_target": good_enough}
    for name, value in options.items():
        highs.setOptionValue(name, value)
    highs.passModel(
        *(len(form.cost), len(form.row_low), len(form.weight)),
        *(int(highspy.MatrixFormat.kColwise), int(highspy.ObjSense.kMinimize), 0.0),
        *(form.cost, form.low, form.high, form.row_low, form.row_high),
        *(form.column_start.astype(np.int32), form.row.astype(np.int32), form.weight),
        form.is_integer.astype(np.int32),
    )
    if start is not None:
        given = np.flatnonzero(~np.isnan(start))
        highs.setSolution(len(given), given.astype(np.int32), start[given])
    if basis is not None:
        _start_from(highs, basis, form)
    interrupted = _run(highs, is_mixed, watch)

    status, info, solution = highs.getModelStatus(), highs.getInfo(), highs.getSolution()
    if status in (_STATUS.kInfeasible, _STATUS.kUnboundedOrInfeasible):
        return LinearResult(None, np.inf, np.inf, True, interrupted)
    finished = status == _STATUS.kOptimal
    bound = info.mip_dual_bound if is_mixed else -np.inf
    feasible = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
    if not (finished or (is_mixed and feasible)):
        return LinearResult(None, np.inf, bound if bound < np.inf else -np.inf, False, interrupted)
    x, cost = np.array(solution.col_value), info.objective_function_value
    if is_mixed:
        return LinearResult(x, cost, min(bound, cost), finished, interrupted)
    return LinearResult(x, cost, cost, True, interrupted, highs.getBasis())


def _start_from(highs: Any, basis: Any, form: LinearForm) -> None:
    columns, rows = basis.col_status, basis.row_status
    if len(columns) == len(form.cost) and len(rows) <= len(form.row_low):
        new_rows = [highspy.HighsBasisStatus.kBasic] * (len(form.row_low) - len(rows))
        extended = highspy.HighsBasis()
        extended.col_status, extended.row_status = columns, [*rows, *new_rows]
        highs.setBasis(extended)
        highs.setOptionValue("simplex_dual_edge_weight_strategy", _DEVEX)


def _run(highs: Any, is_mixed: bool, watch: Callable[[float, float], bool] | None) -> bool:
    """HiGHS runs in a thread of its own, so that Python still sees Ctrl-C. True if that came."""
    stop, done, state = threading.Event(), threading.Event(), [np.inf, -np.inf]

    def poll(event: Any) -> None:
        if is_mixed:
            state[:] = event.data_out.mip_primal_bound, event.data_out.mip_dual_bound
        if stop.is_set():
            event.interrupt()

    def work() -> None:
        try:
            highs.run()
        finally:
            done.set()

    hooks = [highs.cbMipInterrupt] if is_mixed else [highs.cbSimplexInterrupt, highs.cbIpmInterrupt]
    for hook in hooks:
        hook.subscribe(poll)
    threading.Thread(target=work, daemon=True).start()
    try:
        while not done.wait(_POLL_S):
            if watch is not None and watch(*state):
                stop.set()
    except KeyboardInterrupt:
        return True
    finally:
        stop.set()
        done.wait()
    return False
