"""One solve of the AC problem with some limits after outages, which give way at a price."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kronflow.model.types import Floats
from kronflow.network.opf.layout import LOWEST_PU
from kronflow.network.opf.problem import Statement
from kronflow.network.opf.solution import OpfSolution, read
from kronflow.network.secure.equations import SecureEquations
from kronflow.network.secure.pairs import Pair
from kronflow.solvers.engines import interior
from kronflow.solvers.engines.programme import ProgrammeResult

PENALTY = 1e3
"""The price of an MVA of overload, in typical prices of energy."""
_SMALL_MVA = 1 / 30
_MOST_ITERATIONS = 150


@dataclass(frozen=True, eq=False)
class SecureStep:
    solution: OpfSolution
    states: Floats
    pairs: Sequence[Pair]
    prices: Floats
    """By pair: the saving for each MVA more that it may carry."""
    flows: Floats
    overloads: Floats
    """By pair, in per unit, as the model has them."""

    @property
    def priced(self) -> list[int]:
        return [k for k, price in enumerate(self.prices.tolist()) if price > 0]


def intact_step(problem: Statement) -> SecureStep | None:
    found = interior.solve(problem.programme)
    if not _is_sound(found, problem):
        return None
    return SecureStep(read(problem, found).period(0), found.states, (), *np.zeros((3, 0)))


def secure_step(
    problem: Statement, equations: SecureEquations, price: float, strained: bool
) -> SecureStep | None:
    """`price` is a typical one of energy, and the cost of what the equations' last node needs.

    The engine scales the cost by its slopes. Counting overloads in MVA suits a `strained` problem,
    in which some remain; a smaller measure gives sharper prices where none does.
    """
    base, size, pairs = problem.layout.base_mva, problem.layout.size, equations.pairs
    for measure in (1.0, _SMALL_MVA) if strained else (_SMALL_MVA, 1.0):
        programme = copy.copy(problem.programme)
        vars(programme).update({name: copy.copy(part) for name, part in vars(programme).items()})
        programme.equations = equations
        cost, none = PENALTY * price * measure, np.zeros(len(pairs))
        relief = programme.add_variables("overload", none, np.inf, c1=cost, start=base)
        programme.supply(size + np.arange(len(pairs)), 0, relief, measure)
        far = programme.add_variables("far", -np.inf, np.inf, c1=price, start=0.0)
        programme.supply(size + len(pairs), 0, far)
        found = interior.solve(programme, most_iterations=_MOST_ITERATIONS)
        if _is_sound(found, problem):
            break
    else:
        return None
    intact = replace(
        found,
        states=found.states[:size],
        state_prices=found.state_prices[:size],
        balance_prices=found.balance_prices[:size],
        limit_prices=found.limit_prices[: equations.limits],
    )
    return SecureStep(
        read(problem, intact).period(0),
        intact.states,
        pairs,
        found.limit_prices[equations.limits :] / base,
        np.hypot(*equations.flows_after(found.states).T),
        found.values["overload"] * measure / base,
    )


def _is_sound(found: ProgrammeResult, problem: Statement) -> bool:
    return found.converged and bool(found.states[: problem.layout.size, 1].min() > LOWEST_PU)
