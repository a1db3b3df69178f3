"""Method `msl`: the Maclaurin series based Lagrangian method of Hemamalini and Simon.

"Dynamic Economic Dispatch with Valve-Point Effect Using Maclaurin Series Based Lagrangian
Method": two terms of the sine's series make each incremental cost a quadratic (equation 21),
scaled by a factor y that follows from nu (equations 13 and 14). Lambda is iterated until the
balance holds. The series is far from the sine over most of a range, so the result is feasible
and no more, and its lambda belongs to the series. Departures from the paper:

- Outputs are the larger root of equation 21, as in step 4 of its algorithm. The roots of
  equation 23, which section 3.1 also admits, grow as lambda falls, so that no rule for lambda
  could converge on them. A unit with no real root goes to its minimum.
- Nu is found there by trial. Here it is scanned from 1 to 10 in steps of 0.05, unless given.
- The first lambda leaves out the penalty factors of equation 24. The step of equation 25 gives way
  to halving the bracket when it does not help, and it stops at 1e-9 MW, not 1e-4 MW.
- Where ramps narrow a range, equation 14 takes the narrowed maximum and the true minimum.
"""

from __future__ import annotations

import math

import numpy as np

from kronflow.model.errors import ConvergenceError, InputError
from kronflow.model.fleet import Fleet
from kronflow.model.options import Settings
from kronflow.model.problem import Problem, Solution
from kronflow.model.types import Floats
from kronflow.model.wording import Note
from kronflow.solvers.capacity import require_reachable
from kronflow.solvers.classic.lambda_search import IncrementalCosts, iterate, require_quadratic
from kronflow.solvers.optimality import round_at


def solve(problem: Problem, settings: Settings) -> Solution:
    fleet = problem.fleet
    if settings.nu is not None and not 0 < settings.nu < math.inf:
        raise InputError(f"nu must be positive, not {settings.nu:g}. Try a value from 1 to 10.")
    require_quadratic(fleet, "msl")
    require_reachable(problem)
    nus = np.linspace(1, 10, 181) if settings.nu is None else np.array([settings.nu])
    history = list(iterate(problem, _series(fleet, nus), settings.max_rounds or 200))
    last = history[-1]
    best = int(np.where(last.converged, fleet.costs.value(last.p_mw).sum(axis=1), np.inf).argmin())
    rounds = []
    for prices, p_mw, converged in history:
        rounds.append(round_at(problem, p_mw[best], prices[best]))
        if converged[best]:
            scanned = ", the cheapest from 1 to 10" if settings.nu is None else ""
            note = Note("msl_nu", f"Method msl used nu = {nus[best]:g}{scanned}.")
            return Solution(
                p_mw[best], float(prices[best]), "feasible", tuple(rounds), notes=(note,)
            )
    raise ConvergenceError(
        f"Method msl did not converge in {len(rounds)} iterations. Use method global.",
        rounds=rounds,
    )


def _series(fleet: Fleet, nus: Floats) -> IncrementalCosts:
    """The incremental costs of equation 21, for each nu."""
    costs, origin = fleet.costs, fleet.costs.valve_origin_mw
    e, f = np.abs(costs.valve_e), np.abs(costs.valve_f)
    x = f * (origin - (fleet.p_max_mw + origin) / nus[:, None])
    # Past 1 the arc cosine is imaginary, and the paper keeps its real part, 0.
    angle = np.arccos(np.minimum(1 - x**2 / 2 + x**4 / 24, 1))
    y = np.divide(angle, x, out=np.ones_like(x), where=np.abs(x) > 1e-4)
    a0 = costs.c1 + 2 * costs.c2 * origin - e * f
    return IncrementalCosts(origin, a0, 2 * costs.c2, e * f**3 * y**2 / 2)
