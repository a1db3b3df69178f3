"""One solve of the AC OPF with the contingency constraints so far, as soft constraints."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kronflow.model.types import Floats
from kronflow.network.opf.layout import LOWEST_PU
from kronflow.network.opf.problem import Statement
from kronflow.network.opf.solution import OpfSolution, read
from kronflow.network.secure.constraints import Constraint
from kronflow.network.secure.equations import SecureEquations
from kronflow.solvers.engines import interior
from kronflow.solvers.engines.programme import Programme, ProgrammeResult

PENALTY = 1e3
"""The cost of an MVA of violation, in typical prices of energy."""
_SMALL_MVA = 1 / 30
_MOST_ITERATIONS = 150


@dataclass(frozen=True, eq=False)
class SecureStep:
    solution: OpfSolution
    states: Floats
    constraints: Sequence[Constraint]
    multipliers: Floats
    """By constraint: the saving for each MVA more that it allows."""
    values: Floats
    violations: Floats
    """By constraint, in per unit, as the linearised model has them."""

    @property
    def binding(self) -> list[int]:
        return [k for k, multiplier in enumerate(self.multipliers.tolist()) if multiplier > 0]


def base_step(problem: Statement) -> SecureStep | None:
    """Without any contingency constraint. None if the interior point does not converge."""
    found = interior.solve(problem.programme)
    if not _is_sound(found, problem):
        return None
    return SecureStep(read(problem, found).period(0), found.states, (), *np.zeros((3, 0)))


def secure_step(
    problem: Statement, equations: SecureEquations, price: float, expects_violations: bool
) -> SecureStep | None:
    """`price` is a typical price of energy, and the cost of what the equations' last node sums.

    The interior point scales the cost by its slopes. Counting violations in MVA suits a problem in
    which some remain. A smaller unit gives more accurate multipliers where none does.
    """
    base_mva, size = problem.layout.base_mva, problem.layout.size
    for unit_mva in (1.0, _SMALL_MVA) if expects_violations else (_SMALL_MVA, 1.0):
        programme = _with_constraints(problem, equations, price, unit_mva)
        found = interior.solve(programme, most_iterations=_MOST_ITERATIONS)
        if _is_sound(found, problem):
            break
    else:
        return None
    base_case = replace(
        found,
        states=found.states[:size],
        state_prices=found.state_prices[:size],
        balance_prices=found.balance_prices[:size],
        limit_prices=found.limit_prices[: equations.base_limits],
    )
    violations = found.values["violation"] * unit_mva / base_mva
    along, across = found.states[size:-1].T
    return SecureStep(
        read(problem, base_case).period(0),
        base_case.states,
        equations.constraints,
        found.limit_prices[equations.base_limits :] / base_mva,
        np.hypot(along + violations, across),
        violations,
    )


def _with_constraints(
    problem: Statement, equations: SecureEquations, price: float, unit_mva: float
) -> Programme:
    programme, count = copy.copy(problem.programme), len(equations.constraints)
    vars(programme).update({name: copy.copy(part) for name, part in vars(programme).items()})
    programme.equations, size = equations, problem.layout.size
    violation = programme.add_variables(
        "violation",
        np.zeros(count),
        np.inf,
        c1=PENALTY * price * unit_mva,
        start=problem.layout.base_mva,
    )
    programme.supply(size + np.arange(count), 0, violation, unit_mva)
    correction = programme.add_variables("correction", -np.inf, np.inf, c1=price, start=0.0)
    programme.supply(size + count, 0, correction)
    dc_variables = np.vstack([problem.dc, problem.dc_mvar.reshape(2, -1)]).T
    for node, constraint in enumerate(equations.constraints, size):
        for component in range(2 if len(constraint.dc_lines) else 0):
            slopes = constraint.dc_slopes[..., component]
            programme.supply(node, component, dc_variables[constraint.dc_lines], -slopes)
    return programme


def _is_sound(found: ProgrammeResult, problem: Statement) -> bool:
    return found.converged and bool(found.states[: problem.layout.size, 1].min() > LOWEST_PU)
