"""Say why an island has no dispatch: capacity, minimum outputs, branches or voltage collapse."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from kronflow.grid import sensitivity
from kronflow.grid.island import Island
from kronflow.grid.loading import branch_powers, overload
from kronflow.grid.network import Network
from kronflow.grid.power_flow import Flow
from kronflow.model.errors import (
    FIXED_SET_POINTS,
    ConvergenceError,
    Diagnosis,
    InfeasibleError,
    KronflowError,
    name_some,
)
from kronflow.model.fleet import Fleet
from kronflow.model.types import Floats, Label
from kronflow.model.violation import Violation
from kronflow.model.wording import naming
from kronflow.network.methods import NETWORK_METHODS
from kronflow.network.newton import BALANCED_MW, overload_tolerance
from kronflow.network.overloads import overload_error
from kronflow.network.shadow_prices import shadow_prices_of_imbalance, shadow_prices_of_islands
from kronflow.network.start import cold_flow, first_point, follow, into_limits
from kronflow.network.state import IslandOutcome, Iterate

_WEAKEST_SHOWN = 5
_ENOUGH_ITERATIONS, _LOW_VOLTAGE_PU = 20, 0.8


def explain(network: Network, fleet: Fleet, outcome: IslandOutcome, method: str) -> KronflowError:
    """The error for a loop that ended without an answer."""
    error: KronflowError | None = None
    if outcome.end == "overloaded":
        error = _overloads(network, fleet, outcome)
        error.at_prices(shadow_prices_of_islands(network, [outcome]))
    elif outcome.end == "unbalanced":
        error = _imbalance(outcome.island, fleet, outcome.point.flow.imbalance_mw > 0)
    error = error or out_of_range(outcome.island, fleet) or _not_converged(outcome, method)
    error.rounds = outcome.rounds
    return error


def out_of_range(island: Island, fleet: Fleet) -> KronflowError | None:
    """The shortfall or surplus, if the demand is near or past an end of the units' range."""
    if island.rough_generation_mw > 0.8 * fleet.p_max_mw.sum() and (
        error := _imbalance(island, fleet, True)
    ):
        return error
    return _imbalance(island, fleet, False) if island.demand_mw < fleet.p_min_mw.sum() else None


def start_or_explain(island: Island, fleet: Fleet) -> Iterate:
    """When no usual start converges: raise the load by continuation, and report its limit."""
    if error := out_of_range(island, fleet):
        raise error
    solvable = _largest_load(island, fleet)
    if (
        solvable
        and solvable.scale == 1
        and (point := into_limits(island, fleet, solvable.p_mw, solvable.flow))
    ):
        return point
    raise _no_power_flow(island, fleet, solvable)


@dataclass(frozen=True, eq=False)
class _Loadability:
    scale: float
    p_mw: Floats
    flow: Flow


def _largest_load(island: Island, fleet: Fleet) -> _Loadability | None:
    """The largest share of the load that has a power flow, with minimum outputs waived."""
    relaxed = replace(fleet, p_min_mw=np.minimum(fleet.p_min_mw, 0))
    for scale in (0.75, 0.5, 0.25, 0.1, 0.0):
        lighter = island.at_load_scale(scale)
        if lighter.demand_mw < fleet.p_max_mw.sum() and (point := first_point(lighter, relaxed)):
            done, p_mw, flow = follow(lighter, island, relaxed, point.p_mw, point.flow)
            return _Loadability(1.0 if done == 1 else scale + done * (1 - scale), p_mw, flow)
    return None


def _imbalance(island: Island, fleet: Fleet, short: bool) -> InfeasibleError | None:
    """With all units at one end of their ranges, how much load must go, or be added."""
    p_mw = fleet.p_max_mw if short else fleet.p_min_mw
    flow = cold_flow(island, p_mw, island.load_slack())
    sign, total_mw = (1 if short else -1), float(p_mw.sum())
    if flow is not None:
        gap_mw, losses = sign * flow.imbalance_mw, f"{flow.loss_mw:.6g} MW of losses"
        amount = f"after {losses} that is {gap_mw:.6g} MW"
    else:
        gap_mw = sign * (island.demand_mw - total_mw)
        amount = f"before losses that is {gap_mw:.6g} MW"
    if gap_mw <= BALANCED_MW:
        return None
    closest = dict(zip(fleet.labels, p_mw.tolist(), strict=True))
    prices = flow and shadow_prices_of_imbalance(island, flow, sign)
    demand = f"The demand of {island.demand_mw:.6g} MW"
    ramps = "" if np.isnan(fleet.p0_mw).all() else " Ramp limits may narrow the ranges."
    if not short:
        cures = ["lower a minimum output", "take a unit out"]
        if (island.fixed_mva.real > 0).any():
            cures.insert(0, "curtail the generation that is not dispatched")
        return InfeasibleError(
            f"{demand} is too low: the units give at least {total_mw:.6g} MW, and {amount} in "
            f"surplus. Raise the load, {', '.join(cures[:-1])} or {cures[-1]}.{ramps}",
            diagnosis=Diagnosis("minimum_output", surplus_mw=gap_mw, closest_dispatch_mw=closest),
        ).at_prices(prices)
    diagnosis = Diagnosis("capacity", shortfall_mw=gap_mw, closest_dispatch_mw=closest)
    message = (
        f"{demand} cannot be met: the units give at most {total_mw:.6g} MW, and {amount} short."
    )
    if (
        flow is None
        and (solvable := _largest_load(island, fleet)) is not None
        and solvable.scale < 1
    ):
        shed_mw = max(gap_mw, (1 - solvable.scale) * float(island.load_mva.real.sum()))
        weakest = _weakest(island, solvable.flow)
        diagnosis = Diagnosis(
            "capacity", shortfall_mw=shed_mw, max_load_scale=solvable.scale, weakest_buses=weakest
        )
        message += (
            f" The voltage collapses at {solvable.scale:.4g} times this load, so with losses it is "
            f"{shed_mw:.6g} MW short."
        )
    message += f" Lower the load or add capacity.{ramps}"
    return InfeasibleError(message, diagnosis=diagnosis).at_prices(prices)


def _no_power_flow(island: Island, fleet: Fleet, solvable: _Loadability | None) -> ConvergenceError:
    if solvable is None:
        fixed_mw = island.fixed_mva.real.clip(0).sum()
        too_much = f"{fixed_mw:.6g} MW of generation that is not dispatched, and the "
        return ConvergenceError(
            "No feasible dispatch found: the power flow did not converge at any load. Check the "
            f"{too_much * bool(fixed_mw)}impedances, taps, phase shifts and voltage set-points.",
            diagnosis=Diagnosis("power_flow"),
        )
    weakest = _weakest(island, solvable.flow)
    where = name_some(f"{bus} ({vm_pu:.3f} pu)" for bus, vm_pu in weakest.items())
    if solvable.scale == 1:
        limit = "It solves only with some units below their minimum outputs."
    else:
        limit = f"The largest load that solves is {solvable.scale:.4g} times this one."
    return ConvergenceError(
        f"No feasible dispatch found: the power flow has no solution that we can reach. {limit} "
        f"The weakest buses are {where}. {_cure_for_collapse(island)}, or raise set-points or "
        "reactive support.",
        elements=weakest,
        diagnosis=Diagnosis(
            "power_flow",
            max_load_scale=solvable.scale,
            weakest_buses=weakest,
            closest_dispatch_mw=dict(zip(fleet.labels, solvable.p_mw.tolist(), strict=True)),
        ),
    ).at_prices(shadow_prices_of_imbalance(island, solvable.flow, 1.0))


def _weakest(island: Island, flow: Flow) -> dict[Label, float]:
    """The buses whose voltage falls fastest as the load grows. Without PQ buses, go by angle."""
    equations = flow.equations
    change = equations.relative_change(flow.factors.solve(equations.pack(-island.load_mva)))
    sensitivities = np.abs(change.real) if len(equations.free) else np.abs(change.imag)
    ranked = [
        node
        for node in np.argsort(-sensitivities)
        if sensitivities[node] >= 0.2 * sensitivities.max()
    ]
    named = [(island.node_labels[node], float(abs(flow.v[node]))) for node in ranked]
    return dict([(bus, vm_pu) for bus, vm_pu in named if bus is not None][:_WEAKEST_SHOWN])


def _overloads(network: Network, fleet: Fleet, outcome: IslandOutcome) -> InfeasibleError:
    limits, point, island = outcome.limits, outcome.point, outcome.island
    excess = limits.excess(point.flow.v)
    violated = np.flatnonzero(excess > np.maximum(overload_tolerance(limits), 1e-4 * excess.max()))
    violated = violated[np.argsort(-excess[violated])]
    v = np.full(network.size + 1, np.nan, dtype=complex)
    v[island.nodes] = point.flow.v
    loading = branch_powers(network, v)[1]
    found: dict[tuple[int, int], Violation] = {}
    for limit in violated.tolist():
        if (branch := int(limits.branch[limit])) >= 0:
            found[branch, 0] = overload(network, branch, float(loading[branch]), enforced=True)
        else:
            bus, mvar = island.node_labels[limits.node[limit]], float(excess[limit])
            words = f"the units at bus {bus} are {mvar:.4g} Mvar past their reactive limit"
            found[-1, limit] = Violation("reactive", bus, mvar, 0.0, mvar, "Mvar", words)
    return overload_error(
        "No feasible dispatch found: the branch limits cannot all be met. At the dispatch with "
        "the least overload:",
        list(found.values()),
        f"Raise those ratings, {_cure_for_overloads(outcome)}or use --no-line-limits.\n"
        + FIXED_SET_POINTS,
        closest_dispatch_mw=dict(zip(fleet.labels, point.p_mw.tolist(), strict=True)),
    )


def _cure_for_overloads(outcome: IslandOutcome) -> str:
    """An import is relieved by less load, and an export by curtailing fixed generation."""
    point, limits = outcome.point, outcome.limits
    lagrangian = sensitivity.Lagrangian(point.flow, point.balance_price, limits, point.limit_prices)
    penalty = point.limit_prices.max(initial=0) or np.inf
    by_load_mva = (lagrangian.node_prices.conj() @ outcome.island.load_mva).real / penalty
    if by_load_mva > 0.1 * limits.excess(point.flow.v).max():
        return "lower the load, "
    forced_mw = np.maximum(outcome.island.net_injection(point.p_mw).real, 0)
    helps = (lagrangian.prices * forced_mw).min() < -1e-3 * penalty
    return "curtail the generation behind them (let it be dispatched lower), " * bool(helps)


def _cure_for_collapse(island: Island) -> str:
    exports = island.demand_mw < 0
    return "Curtail the generation that is not dispatched" if exports else "Lower the load"


def _not_converged(outcome: IslandOutcome, method: str) -> ConvergenceError:
    flow, count = outcome.point.flow, len(outcome.rounds)
    failed = f"Method {method} did not converge in {count} iterations"
    if not NETWORK_METHODS[method].enforces:
        return ConvergenceError(
            f"{failed}. Its loss model lacks the second derivatives that nearly linear costs "
            "need. Use --method newton.",
            diagnosis=Diagnosis("not_settled"),
        )
    if count < _ENOUGH_ITERATIONS and np.abs(flow.v).min() > _LOW_VOLTAGE_PU:
        return ConvergenceError(
            f"{failed}. Raise --max-rounds.", diagnosis=Diagnosis("not_settled")
        )
    weakest = _weakest(outcome.island, flow)
    return ConvergenceError(
        f"{failed}, so no optimal dispatch was found. The network may be at the edge of voltage "
        f"collapse, near {naming(weakest, 'bus[|es] {}')}. {_cure_for_collapse(outcome.island)}, "
        "or raise set-points or --max-rounds.",
        elements=weakest,
        diagnosis=Diagnosis("not_settled", weakest_buses=weakest),
    )
