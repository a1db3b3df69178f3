"""A primal-dual interior-point method for a programme of named blocks."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from kronflow.model.types import Floats
from kronflow.solvers.engines.newton_system import NewtonSystem, Point
from kronflow.solvers.engines.path import CentralPath, Tactic
from kronflow.solvers.engines.programme import Iteration, Programme, ProgrammeResult
from kronflow.solvers.engines.standard import Standard, curve

BOLD = Tactic(predicts=True, first_gap=1.0, patience=25, give=1e-3)
CAREFUL = Tactic(predicts=False, first_gap=3.0, patience=50, give=1e-2, edge_stiffness=0.02)
LOOSE = Tactic(predicts=True, first_gap=0.1, patience=25, give=1e-4, edge_stiffness=0.0)
TACTICS = (BOLD, CAREFUL, LOOSE)
NEARBY = Tactic(predicts=False, first_gap=1e-3, patience=50, give=1e-4)
"""For a start that is feasible already."""


def solve(
    programme: Programme,
    *,
    tactics: Sequence[Tactic] = TACTICS,
    near: ProgrammeResult | None = None,
    most_iterations: int = 300,
    progress: Callable[[Iteration], None] | None = None,
) -> ProgrammeResult:
    """Try each tactic in turn, from the start, for at most so many iterations each.

    A try that converges is the last, unless it passed a saddle: there may then be other optima,
    so the tries go on until two agree on the least cost. Not converging does not show that there
    is no solution.

    `near` gives the start: the states, and the variables of the same names.
    """
    system = NewtonSystem(Standard(programme, near))
    best: CentralPath | None = None
    history: list[Iteration] = []
    with np.errstate(all="ignore"):  # A try that overflows is given up.
        for tactic in tactics:
            path = CentralPath(system, tactic, progress)
            converged = system.form.consistent and path.follow(most_iterations)
            agrees = best and converged and abs(path.cost - best.cost) <= 1e-7 * abs(best.cost)
            if best is None or (converged and path.cost < best.cost - 1e-7 * abs(best.cost)):
                history += path.history
                best = path if converged else None
            if agrees or (best and not best.met_saddle):
                break
        return _result(system, (best or path).point, best is not None, tuple(history))


def _result(
    system: NewtonSystem, point: Point, converged: bool, history: tuple[Iteration, ...]
) -> ProgrammeResult:
    """The point in the programme's own names and units."""
    form, unknowns = system.form, point.unknowns
    programme, unit = form.programme, form.cost_unit
    system.evaluate(unknowns)
    system.linearise(point)
    held = np.bincount(
        form.bounded, -form.sign * point.price[system.limits : system.count], len(unknowns)
    )
    bound_prices = unit * np.where(form.movable, held, system.gradient)

    own = slice(form.first_variable, form.first_variable + programme.variable_count)
    low, high = np.concatenate([data[:2] for data in programme.variable_data], axis=1)
    x = unknowns[own]
    x = np.where(x <= form.low[own], low, np.where(x >= form.high[own], high, x * form.base))
    row, column = form.terms[:2].astype(np.intp)
    terms = curve(np.insert(form.terms[2:], 2, 0, axis=0), x, column)[0]
    row_values = np.bincount(row, terms, programme.row_count).astype(float)
    kept_prices = -unit * unknowns[form.row_slot]
    kept_prices[form.ranged] = bound_prices[own.stop :]
    row_prices = np.zeros(programme.row_count)
    row_prices[form.kept_rows] = kept_prices / form.row_unit

    def named(of_variables: Floats, of_rows: Floats) -> dict[str, Floats]:
        found = {name: of_variables[numbers] for name, numbers in programme.variables.items()}
        return found | {name: of_rows[numbers] for name, numbers in programme.rows.items()}

    return ProgrammeResult(
        converged=converged,
        cost=system.cost * unit,
        values=named(x, row_values),
        prices=named(bound_prices[own] / form.base, row_prices),
        states=form.states(unknowns).copy(),
        state_prices=form.states(bound_prices).copy(),
        balance_prices=form.balances(unknowns) * (unit / form.base),
        limit_prices=point.price[: system.limits] * unit,
        history=history,
    )
