"""Which demands a fleet can meet, losses included, and how to balance a dispatch exactly."""

from __future__ import annotations

import math

import numpy as np

from kronflow.model.errors import Diagnosis, InfeasibleError
from kronflow.model.fleet import Fleet
from kronflow.model.loss import LossFormula
from kronflow.model.problem import Problem
from kronflow.model.types import Floats
from kronflow.model.wording import naming
from kronflow.solvers.engines.active_set import minimise


def tolerance_mw(problem: Problem) -> float:
    """A mismatch that is only rounding."""
    return 1e-9 + 1e-14 * abs(problem.demand_mw)


def demand_range(fleet: Fleet, loss: LossFormula | None = None) -> tuple[float, float]:
    """The least and the most that the fleet can deliver. Zones may leave gaps in between."""
    idle = Problem(fleet, 0.0, loss)
    low, high = allowed_ends(fleet)
    least, most = (_extreme(idle, low, high, sign, math.inf) for sign in (-1.0, 1.0))
    return idle.mismatch_mw(least), idle.mismatch_mw(most)


def require_reachable(problem: Problem) -> tuple[Floats, Floats]:
    """Two dispatches that deliver at most and at least the demand; or else InfeasibleError."""
    fleet, tolerance = problem.fleet, tolerance_mw(problem)
    low, high = allowed_ends(fleet)
    ends = []
    for sign in (-1.0, 1.0):
        end = _extreme(problem, low, high, sign, 0.0)
        if sign * problem.mismatch_mw(end) < -tolerance:
            unzoned = _extreme(problem, fleet.p_min_mw, fleet.p_max_mw, sign, 0.0)
            if sign * problem.mismatch_mw(unzoned) >= -tolerance:
                raise zones_error(problem, (problem.demand_mw + problem.mismatch_mw(end),))
            raise _out_of_reach(problem, end)
        ends.append(end)
    return ends[0], ends[1]


def allowed_ends(fleet: Fleet) -> tuple[Floats, Floats]:
    """Each unit's lowest and highest output outside its zones."""
    low, high = fleet.p_min_mw.copy(), fleet.p_max_mw.copy()
    stuck = []
    for unit in fleet.zones:
        if pieces := fleet.allowed(unit):
            low[unit], high[unit] = pieces[0][0], pieces[-1][1]
        else:
            stuck.append(fleet.labels[unit])
    if stuck:
        raise InfeasibleError(
            f"Every output that {naming(stuck, 'unit[|s] {}')} can reach lies in a prohibited "
            "zone. Correct the zones, initial output or ramp rates, or use --ignore zones.",
            elements=stuck,
            diagnosis=Diagnosis("zones"),
        )
    return low, high


def zones_error(problem: Problem, nearest_mw: tuple[float, ...]) -> InfeasibleError:
    nearest = " or ".join(f"{demand:.10g} MW" for demand in nearest_mw)
    return InfeasibleError(
        f"The prohibited zones leave no dispatch for {problem.demand_mw:.10g} MW. "
        f"Change the demand{f' to {nearest}, the nearest within reach' if nearest else ''}, "
        "or use --ignore zones.",
        elements=problem.fleet.nonconvex().get("zones", ()),
        diagnosis=Diagnosis("zones", nearest_demands_mw=nearest_mw),
    )


def balance_toward(problem: Problem, p_mw: Floats, target_mw: Floats) -> Floats | None:
    """The first balanced dispatch on the straight line to the target, if there is one."""
    direction = target_mw - p_mw
    mismatch, slope, curvature = problem.mismatch_mw(p_mw), float(direction.sum()), 0.0
    if problem.loss is not None:
        slope -= float(problem.loss.incremental(p_mw) @ direction)
        curvature = float(direction @ problem.loss.b @ direction)
    root = slope * slope + 4 * curvature * mismatch
    if root >= 0:
        divisor = math.copysign(math.sqrt(root), -mismatch) + slope
        share = -2 * mismatch / divisor if divisor else -1.0
        if 0 <= share <= 1:
            ends = np.minimum(p_mw, target_mw), np.maximum(p_mw, target_mw)
            return np.clip(p_mw + share * direction, *ends)
    tolerance = tolerance_mw(problem)
    return next((p for p in (p_mw, target_mw) if abs(problem.mismatch_mw(p)) <= tolerance), None)


def balance_within(
    problem: Problem, p_mw: Floats, low_mw: Floats, high_mw: Floats
) -> Floats | None:
    """A balanced dispatch near this one. Units at an end of their range move only if need be."""
    delivery = 1.0 if problem.loss is None else 1 - problem.loss.incremental(p_mw)
    target = np.where(delivery * problem.mismatch_mw(p_mw) < 0, high_mw, low_mw)
    inside = (p_mw > low_mw) & (p_mw < high_mw)
    balanced = balance_toward(problem, p_mw, np.where(inside, target, p_mw))
    return balance_toward(problem, p_mw, target) if balanced is None else balanced


def _extreme(problem: Problem, low: Floats, high: Floats, sign: float, enough: float) -> Floats:
    """The outputs that deliver most (sign 1) or least (-1), or any whose excess is `enough`.

    It is a local search from all units at one limit: a unit whose incremental loss exceeds 1 is
    turned down. It does not jump to distant outputs at which the losses would absorb a surplus.
    """
    p_mw, loss = high if sign > 0 else low, problem.loss
    if loss is None:
        return p_mw
    for _ in range(200):
        if sign * problem.mismatch_mw(p_mw) >= enough:
            break
        delivery = sign * (1 - loss.incremental(p_mw))
        units = np.flatnonzero(
            ((delivery >= -1e-9) & (p_mw < high)) | ((delivery <= 1e-9) & (p_mw > low))
        )
        if not (np.abs(delivery[units]) > 1e-9).any():
            break
        hessian = 2 * sign * loss.b[np.ix_(units, units)]
        eigenvalues = np.linalg.eigvalsh(hessian)
        shift = max(-eigenvalues[0], 0) + 1e-8 * np.abs(eigenvalues).max()
        shift += 1e-4 * np.abs(delivery[units]).max() / (high - low)[units].max()
        hessian = hessian + shift * np.eye(len(units))
        bounds = np.zeros((0, len(units))), (low - p_mw)[units], (high - p_mw)[units]
        p_mw = p_mw.copy()
        p_mw[units] += minimise(hessian, -delivery[units], *bounds, scale=hessian.max()).x
        p_mw = np.where(p_mw > high - 1e-9, high, np.where(p_mw < low + 1e-9, low, p_mw))
    return p_mw


def _out_of_reach(problem: Problem, closest_mw: Floats) -> InfeasibleError:
    mismatch = problem.mismatch_mw(closest_mw)
    delivered = f"{problem.demand_mw + mismatch:.10g} MW"
    if problem.loss is not None:
        delivered += f" after {problem.loss_mw(closest_mw):.6g} MW of losses"
    demand = f"The demand of {problem.demand_mw:.10g} MW"
    closest = dict(zip(problem.fleet.labels, closest_mw.tolist(), strict=True))
    ramps = "" if np.isnan(problem.fleet.p0_mw).all() else " Ramp limits may narrow the ranges."
    if mismatch < 0:
        return InfeasibleError(
            f"{demand} cannot be met: the units deliver at most {delivered}, which is "
            f"{-mismatch:.6g} MW short. Lower the demand or add capacity.{ramps}",
            diagnosis=Diagnosis("capacity", shortfall_mw=-mismatch, closest_dispatch_mw=closest),
        )
    return InfeasibleError(
        f"{demand} is too low: the units deliver at least {delivered}, a surplus of "
        f"{mismatch:.6g} MW. Raise the demand, lower a minimum output or take a unit out.{ramps}",
        diagnosis=Diagnosis("minimum_output", surplus_mw=mismatch, closest_dispatch_mw=closest),
    )
