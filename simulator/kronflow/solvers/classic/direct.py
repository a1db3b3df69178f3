"""Method `direct`: one period of the method of Zein, Raharjo and Soeprijanto.

"Dynamic Economic Load Dispatch of Electric Power System Using Direct Method": the loss is
estimated from the period before and taken as a fixed load, so lambda has a closed form and the
balance is missed by the error of that estimate. Departures from the paper:

- Equation 10 takes a minimum, where a maximum is printed.
- When units violate both upper and lower limits, only the side that is further out is fixed in that
  pass. Fixing both can leave no unit to meet the demand.
- The paper does not say where its first loss comes from. Here it is the loss of the first period's
  lossless dispatch, unless given.
"""

from __future__ import annotations

import numpy as np

from kronflow.model.errors import InputError
from kronflow.model.fleet import Fleet
from kronflow.model.problem import Problem, Solution
from kronflow.model.types import Floats
from kronflow.model.wording import naming
from kronflow.solvers.capacity import require_reachable


def require_suitable(fleet: Fleet) -> None:
    costs, nonconvex = fleet.costs, fleet.nonconvex()
    if ignorable := [feature for feature in ("zones", "valves") if feature in nonconvex]:
        units = dict.fromkeys(unit for feature in ignorable for unit in nonconvex[feature])
        raise InputError(
            f"Method direct does not handle {' or '.join(ignorable)} "
            f"({naming(units, 'unit[|s] {}')}). Use --method auto, or --ignore "
            f"{','.join(ignorable)}.",
            elements=units,
        )
    unsuited = (costs.c2 <= 0) | (costs.c3 != 0)
    unsuited[list(costs.piecewise)] = True
    if names := fleet.names(unsuited & (fleet.p_max_mw > fleet.p_min_mw)):
        raise InputError(
            f"Method direct needs quadratic costs with c2 above 0, which "
            f"{naming(names, 'unit[|s] {} lack[s|]')}. Use --method auto.",
            elements=names,
        )


def next_loss_mw(loss_mw: float, demand_mw: float, next_demand_mw: float) -> float:
    """Equation 17. It would turn negative where the demand falls by more than half."""
    return loss_mw * max(2 - demand_mw / next_demand_mw, 0) if next_demand_mw > 0 else 0.0


def solve(problem: Problem, loss_mw: float | None) -> Solution:
    require_reachable(problem)
    if loss_mw is None:
        loss_mw = problem.loss_mw(_closed_form(problem.fleet, problem.demand_mw)[0])
    return Solution(*_closed_form(problem.fleet, problem.demand_mw + loss_mw), "approximate")


def _closed_form(fleet: Fleet, total_mw: float) -> tuple[Floats, float]:
    """Equations 14 and 16, repeated without the units that they put past a limit."""
    low, high, costs = fleet.p_min_mw, fleet.p_max_mw, fleet.costs
    p_mw, free, price = low.copy(), high > low, np.nan
    while free.any():
        c1, mw_per_price = costs.c1[free], 1 / (2 * costs.c2[free])
        price = (total_mw - p_mw[~free].sum() + c1 @ mw_per_price) / mw_per_price.sum()
        p_mw[free] = (price - c1) * mw_per_price
        beyond = p_mw - np.clip(p_mw, low, high)
        if not beyond.any():
            break
        p_mw -= beyond
        free &= beyond <= 0 if beyond.sum() >= 0 else beyond >= 0
    return p_mw, float(price)
