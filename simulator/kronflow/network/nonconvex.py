"""The network loop of method `global`, for zones, valve points and non-convex costs.

At a solved flow, the global solver chooses a smooth piece of each unit's range, on the local
quadratic losses and linear flow limits. The newton loop then finds the AC optimum within those
pieces. This repeats until a choice comes up again. The proof holds for the local model only.
"""

from __future__ import annotations

import time
from dataclasses import replace
from itertools import islice, product
from math import prod

import numpy as np

from kronflow.grid import sensitivity
from kronflow.grid.flow_limits import FlowLimits
from kronflow.grid.island import Island
from kronflow.model.errors import ConvergenceError, Diagnosis, InfeasibleError, KronflowError
from kronflow.model.fleet import Fleet
from kronflow.model.loss import LossFormula
from kronflow.model.options import Settings
from kronflow.model.problem import LinearLimits, Problem, Solution
from kronflow.model.types import Floats
from kronflow.model.wording import Note
from kronflow.network.islands import usual_start
from kronflow.network.local_model import NetworkModel
from kronflow.network.newton import newton_loop
from kronflow.network.start import move_outputs
from kronflow.network.state import IslandOutcome, Iterate
from kronflow.solvers.nonconvex import global_search

MOST_CHOICES = 12
_MOST_COMBINATIONS = 256
DEFAULT_SECONDS = 120.0


def convex_start(island: Island, fleet: Fleet, earlier: Iterate | None) -> Iterate:
    return usual_start(island, convex_stand_in(fleet), earlier)


def loop(
    settings: Settings, island: Island, fleet: Fleet, limits: FlowLimits, start: Iterate
) -> IslandOutcome:
    deadline = time.monotonic() + (settings.time_limit or DEFAULT_SECONDS)
    latest = newton_loop(island, convex_stand_in(fleet), limits, start, settings.max_rounds)
    if latest.end != "optimal" or not fleet.nonconvex():
        return latest
    rounds, best = latest.rounds, None
    tried: set[tuple[bytes, bytes]] = set()
    cut_short = interrupted = False
    try:
        while len(tried) < MOST_CHOICES:
            if best and (interrupted or time.monotonic() > deadline):
                cut_short = True
                break
            try:
                choice = choose_outputs(
                    island, fleet, limits, latest.point, half_of_what_is_left(settings, deadline)
                )
            except (InfeasibleError, ConvergenceError) as error:
                if best is not None:
                    break
                wanted, cut_short = _in_any_ranges(
                    island, fleet, limits, latest.point, error, deadline
                )
            else:
                wanted, cut_short = choice.p_mw, choice.status != "optimal"
                interrupted |= choice.interrupted
            pieces = smooth_pieces(fleet, wanted)
            if (key := (pieces.p_min_mw.tobytes(), pieces.p_max_mw.tobytes())) in tried:
                break
            tried.add(key)
            p_mw = np.clip(wanted, pieces.p_min_mw, pieces.p_max_mw)
            if (point := move_outputs(island, latest.point, p_mw)) is None:
                break
            latest = newton_loop(island, pieces, limits, point, settings.max_rounds)
            rounds += latest.rounds
            if latest.end == "optimal" and (
                best is None or latest.rounds[-1].cost < best.rounds[-1].cost
            ):
                best = latest
    except KeyboardInterrupt:
        cut_short = interrupted = True
    if best is None:
        if interrupted:
            raise KeyboardInterrupt
        raise ConvergenceError(
            "No feasible dispatch found: no choice among the units' allowed ranges passed the AC "
            "power flow. Change the load a little, or use --ignore zones.",
            rounds=rounds,
            diagnosis=Diagnosis("zones"),
        )
    return replace(
        best,
        rounds=(*rounds, best.rounds[-1]) if best is not latest else rounds,
        status="feasible" if cut_short else "locally_optimal",
        notes=choice_notes(cut_short),
        interrupted=interrupted,
    )


def half_of_what_is_left(settings: Settings, deadline: float) -> Settings:
    return replace(settings, time_limit=max(deadline - time.monotonic(), 0.1) / 2)


def choice_notes(stopped: bool) -> tuple[Note, ...]:
    words = "zones and valve points were chosen on a local model of the network: no global proof."
    local, early = Note("local_choice", words), Note("stopped", "the search was stopped early.")
    return (local, early) if stopped else (local,)


def _in_any_ranges(
    island: Island,
    fleet: Fleet,
    limits: FlowLimits,
    near: Iterate,
    error: KronflowError,
    deadline: float,
) -> tuple[Floats, bool]:
    """What the local model rules out, the network may allow: try the combinations of ranges.

    The model's `error` stands only if every combination fails in the AC power flow as well.
    Returns the cheapest outputs, and whether any combination was left untried.
    """
    smooth, zoned = convex_stand_in(fleet), list(fleet.zones)
    choices = [fleet.allowed(unit) for unit in zoned]
    untried, settled, feasible = prod(map(len, choices)), True, []
    for ranges in islice(product(*choices), _MOST_COMBINATIONS):
        if time.monotonic() > deadline:
            break
        untried -= 1
        low, high = fleet.p_min_mw.copy(), fleet.p_max_mw.copy()
        low[zoned], high[zoned] = np.reshape(ranges, (-1, 2)).T
        start = move_outputs(island, near, np.clip(near.p_mw, low, high))
        units = smooth.within(low, high)
        found = None if start is None else newton_loop(island, units, limits, start)
        settled &= found is not None and found.end != "unsettled"
        if found and found.end == "optimal":
            feasible.append(found.point.p_mw)
    if feasible:
        return min(feasible, key=fleet.cost), untried > 0
    if settled and not untried and isinstance(error, InfeasibleError):
        raise error.within("No feasible dispatch found in any of the allowed ranges") from None
    raise ConvergenceError(
        "No feasible dispatch found, though not every combination of the allowed ranges could be "
        f"tried on the network. On its local model: {error}",
        elements=error.elements,
        diagnosis=error.diagnosis,
    ) from None


def convex_stand_in(fleet: Fleet) -> Fleet:
    """The fleet without zones and valves, and with a chord for any other non-convex cost."""
    fleet = fleet.ignoring(("zones", "valves"))
    names = set(fleet.nonconvex().get("costs", ()))
    if not names:
        return fleet
    bent, costs = np.array([label in names for label in fleet.labels]), fleet.costs
    first, last = costs.value(fleet.p_min_mw), costs.value(fleet.p_max_mw)
    chord = (last - first) / np.where(bent, fleet.p_max_mw - fleet.p_min_mw, 1.0)
    straight = replace(
        costs,
        c0=np.where(bent, first - chord * fleet.p_min_mw, costs.c0),
        c1=np.where(bent, chord, costs.c1),
        c2=costs.c2 * ~bent,
        c3=costs.c3 * ~bent,
        piecewise={unit: curve for unit, curve in costs.piecewise.items() if not bent[unit]},
    )
    return replace(fleet, costs=straight)


def smooth_pieces(fleet: Fleet, p_mw: Floats) -> Fleet:
    """Narrow each unit to the stretch around its output that has no zone and no concave kink."""
    low, high, costs = fleet.p_min_mw.copy(), fleet.p_max_mw.copy(), fleet.costs
    for unit in fleet.zones:
        p = p_mw[unit]
        low[unit], high[unit] = min(fleet.allowed(unit), key=lambda a: max(a[0] - p, p - a[1]))
    inside = np.minimum(p_mw + 1e-7, high - 1e-7)
    for unit, curve in costs.piecewise.items():
        if not curve.is_convex:
            k = int(curve.segment(inside[unit]))
            edges = [-np.inf, *curve.p_mw[1:-1], np.inf]
            low[unit], high[unit] = np.clip(edges[k : k + 2], low[unit], high[unit])
    for unit in np.flatnonzero(costs.has_valve).tolist():
        period, origin = np.pi / abs(costs.valve_f[unit]), costs.valve_origin_mw[unit]
        edges = origin + period * (np.floor((inside[unit] - origin) / period) + np.arange(2))
        low[unit], high[unit] = np.clip(edges, low[unit], high[unit])
    return replace(fleet.within(low, high), zones={})


def choose_outputs(
    island: Island, fleet: Fleet, limits: FlowLimits, point: Iterate, settings: Settings
) -> Solution:
    """Solve the local model, taking in each flow limit that its answer would break."""
    flow, p_mw = point.flow, point.p_mw
    values, vectors = np.linalg.eigh(sensitivity.Lagrangian(flow).hessian(island.unit_node))
    hessian = (vectors * np.maximum(values, 0)) @ vectors.T
    model = NetworkModel(island, limits, point, limits.excess(flow.v))
    loss_mw = p_mw.sum() + flow.imbalance_mw - island.demand_mw
    loss = LossFormula.around(p_mw, loss_mw, 1 - model.delivery, hessian)
    while True:
        room = model.room + model.rows @ p_mw
        rows = LinearLimits(model.rows, room) if len(room) else None
        choice = global_search.solve(Problem(fleet, island.demand_mw, loss, rows), settings)
        if not model.add_broken_limits(choice.p_mw - p_mw):
            return choice
