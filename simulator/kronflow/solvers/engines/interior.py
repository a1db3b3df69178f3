"""A primal-dual interior-point method for a nonlinear programme of named blocks.

It follows chapter 19 of Nocedal and Wright, Numerical Optimization, without a merit function.
`standard.py` scales the problem, `path.py` takes the iterations, `newton_system.py` solves their
KKT systems, and `polishing.py` puts the active constraints exactly on their bounds.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from kronflow.model.types import Floats
from kronflow.solvers.engines.newton_system import NewtonSystem, Point
from kronflow.solvers.engines.path import CentralPath, Strategy
from kronflow.solvers.engines.programme import Iteration, Programme, ProgrammeResult
from kronflow.solvers.engines.standard import StandardForm, curve

PREDICTOR_CORRECTOR = Strategy(
    uses_predictor=True, initial_mu=1.0, stall_limit=25, regularisation=1e-3
)
FIXED_CENTRING = Strategy(
    uses_predictor=False,
    initial_mu=3.0,
    stall_limit=50,
    regularisation=1e-2,
    edge_regularisation=0.02,
)
LOW_REGULARISATION = Strategy(
    uses_predictor=True,
    initial_mu=0.1,
    stall_limit=25,
    regularisation=1e-4,
    edge_regularisation=0.0,
)
STRATEGIES = (PREDICTOR_CORRECTOR, FIXED_CENTRING, LOW_REGULARISATION)
"""Predictor-corrector; then a steady reduction of mu; then less regularisation and a smaller mu."""
WARM_START = Strategy(uses_predictor=False, initial_mu=1e-3, stall_limit=50, regularisation=1e-4)
"""For a warm start from a feasible point."""
_FEW_SADDLE_ITERATIONS = 30


def solve(
    programme: Programme,
    *,
    strategies: Sequence[Strategy] = STRATEGIES,
    near: ProgrammeResult | None = None,
    most_iterations: int = 300,
    progress: Callable[[Iteration], None] | None = None,
) -> ProgrammeResult:
    """Try each strategy in turn from the same start, each for at most `most_iterations`.

    The first attempt that converges is the answer, unless it met negative curvature. There may then
    be several local optima, so the attempts go on until two agree on the least cost. If it met
    negative curvature in many iterations, agreement says little, and every strategy is tried.
    Failure to converge does not prove that the problem is infeasible.

    `near` is a warm start: its states are used, and its variables where the names match.
    """
    system = NewtonSystem(StandardForm(programme, near))
    best: CentralPath | None = None
    history: list[Iteration] = []
    with np.errstate(all="ignore"):  # An attempt that overflows is abandoned.
        for strategy in strategies:
            path = CentralPath(system, strategy, progress)
            converged = system.form.consistent and path.follow(most_iterations)
            agrees = best and converged and abs(path.cost - best.cost) <= 1e-7 * abs(best.cost)
            if best is None or (converged and path.cost < best.cost - 1e-7 * abs(best.cost)):
                history += path.history
                best = path if converged else None
            if best and best.saddle_iterations <= (_FEW_SADDLE_ITERATIONS if agrees else 0):
                break
        point = (best or path).point
        if not (best is path and path.is_polished):  # Polishing leaves the system at its point.
            system.evaluate(point.unknowns)
            system.linearise(point)
        return _result(system, point, best is not None, tuple(history))


def _result(
    system: NewtonSystem, point: Point, converged: bool, history: tuple[Iteration, ...]
) -> ProgrammeResult:
    """The solution and its multipliers, unscaled and under the programme's own names.

    The system has been linearised at the point.
    """
    form, unknowns = system.form, point.unknowns
    programme, unit = form.programme, form.cost_unit
    at_bounds = np.bincount(
        form.bounded, -form.sign * point.multiplier[system.limits : system.count], len(unknowns)
    )
    bound_prices = unit * np.where(form.movable, at_bounds, system.gradient)

    own = slice(form.first_variable, form.first_variable + programme.variable_count)
    low, high = np.concatenate([data[:2] for data in programme.variable_data], axis=1)
    x = unknowns[own]
    x = np.where(x <= form.low[own], low, np.where(x >= form.high[own], high, x * form.base))
    row, column = form.terms[:2].astype(np.intp)
    shapes = np.zeros((5, len(row)))
    shapes[[0, 1, 3, 4]] = form.terms[2:]
    terms = curve(shapes, x, column)[0]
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
        limit_prices=point.multiplier[: system.limits] * unit,
        history=history,
    )
