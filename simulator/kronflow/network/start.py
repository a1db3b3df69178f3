"""Find a first solved power flow, even where the base case's dispatch has none."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from kronflow.grid.decoupled import Decoupled
from kronflow.grid.island import Island
from kronflow.grid.linear import SingularError
from kronflow.grid.power_flow import Flow
from kronflow.model.fleet import Fleet
from kronflow.model.types import Complexes, Floats
from kronflow.network.newton import newton_loop
from kronflow.network.state import Iterate
from kronflow.solvers.merit_order import MeritOrder, Segments

_LOWEST_PLAUSIBLE_PU = 0.5
_NEARLY_SOLVED_MVA = 1e-3


def lossless_dispatch(fleet: Fleet, total_mw: float) -> tuple[Floats, float]:
    """The outputs at equal incremental cost, as near to this total as the limits allow."""
    segments = Segments.of(fleet)
    fill, price = MeritOrder(segments).clear(total_mw - fleet.p_min_mw.sum())
    return np.minimum(segments.outputs(fill), fleet.p_max_mw), price


def even_dispatch(fleet: Fleet, total_mw: float) -> Floats:
    """Every unit at the same share of its range."""
    span = fleet.p_max_mw - fleet.p_min_mw
    share = (total_mw - fleet.p_min_mw.sum()) / (span.sum() or 1.0)
    return fleet.p_min_mw + np.clip(share, 0, 1) * span


def shared_slack(island: Island, fleet: Fleet) -> Complexes:
    """A distributed slack, in proportion to the units' ranges, which stresses no single bus."""
    span = fleet.p_max_mw - fleet.p_min_mw
    return island.at_nodes(span / span.sum()) if span.any() else island.single_slack()


def cold_flow(island: Island, p_mw: Floats, share: Complexes) -> Flow | None:
    """The power flow for these outputs, with no nearby solution to start from."""
    for guess in _guesses(island, p_mw, share):
        flow = island.flow(p_mw, guess)
        if flow is not None and np.abs(flow.v).min() > _LOWEST_PLAUSIBLE_PU:
            return flow
    return None


def flow_by_any_means(island: Island, p_mw: Floats, share: Complexes) -> Flow | None:
    """As `cold_flow`, then by continuation. The outputs stay as given."""
    fixed = Fleet.of(p_min_mw=p_mw, p_max_mw=p_mw)
    flow = cold_flow(island, p_mw, share)
    return flow or from_guess(island, fixed, p_mw, next(_guesses(island, p_mw, share)))[1]


def first_point(island: Island, fleet: Fleet) -> Iterate | None:
    """A solved flow near the lossless optimum if there is one, or else anywhere."""
    total_mw = island.rough_generation_mw
    cheapest, price = lossless_dispatch(fleet, total_mw)
    share = shared_slack(island, fleet)
    for p_mw in _candidate_dispatches(island, fleet, cheapest):
        if (flow := cold_flow(island, p_mw, share)) is not None:
            return Iterate(p_mw, flow, price, np.zeros(0))
    even = even_dispatch(fleet, total_mw)
    p_mw, flow = from_guess(island, fleet, even, next(_guesses(island, even, share)))
    if flow is not None:
        return Iterate(p_mw, flow, price, np.zeros(0))
    base_mw = np.nan_to_num(island.base_case_mw)
    flow = cold_flow(island, base_mw, island.single_slack())
    return None if flow is None else into_limits(island, fleet, base_mw, flow)


def _candidate_dispatches(island: Island, fleet: Fleet, cheapest: Floats) -> Iterator[Floats]:
    """The lossless optimum, an even loading, and the base case's outputs, in that order."""
    yield cheapest
    total_mw = island.rough_generation_mw
    yield even_dispatch(fleet, total_mw)
    if not np.isnan(island.base_case_mw).all():
        base_mw = np.nan_to_num(island.base_case_mw)
        base_mw[island.slack_unit] += total_mw - base_mw.sum()
        yield np.clip(base_mw, fleet.p_min_mw, fleet.p_max_mw)


def into_limits(island: Island, fleet: Fleet, p_mw: Floats, flow: Flow) -> Iterate | None:
    """From a solved flow whose outputs may violate their limits, to one whose outputs do not."""
    actual = flow.injections - island.fixed_mva + island.load_mva
    p_mw = p_mw.copy()
    p_mw[island.slack_unit] += (actual - island.at_nodes(p_mw)).real[island.circuit.reference]
    p_mw = np.clip(p_mw, fleet.p_min_mw, fleet.p_max_mw)
    guess = Flow.guess(island.equations, flow.v, shared_slack(island, fleet))
    p_mw, reached = from_guess(island, fleet, p_mw, guess)
    price = float(fleet.costs.slope(p_mw).mean())
    return None if reached is None else Iterate(p_mw, reached, price, np.zeros(0))


def move_outputs(island: Island, point: Iterate, p_mw: Floats) -> Iterate | None:
    """The flow at other outputs, from one that is known."""
    flow = island.flow(p_mw, point.flow) or flow_by_any_means(island, p_mw, point.flow.share)
    return None if flow is None else replace(point, p_mw=p_mw, flow=flow)


def warm_point(island: Island, fleet: Fleet, earlier: Iterate) -> Iterate | None:
    """A start from the optimum of the same island at another load or with other limits."""
    flow = earlier.flow
    if flow.equations is not island.equations:
        flow = Flow.guess(island.equations, flow.v, flow.share)
    p_mw = np.clip(earlier.p_mw, fleet.p_min_mw, fleet.p_max_mw)
    # The lossless optimum moves with the load much as the true one does.
    total_mw = island.demand_mw + flow.loss_mw
    p_mw += lossless_dispatch(fleet, total_mw)[0] - lossless_dispatch(fleet, p_mw.sum())[0]
    p_mw = np.clip(p_mw, fleet.p_min_mw, fleet.p_max_mw)
    reached = island.flow(p_mw, flow, most_factorisations=6)
    return None if reached is None else replace(earlier, p_mw=p_mw, flow=reached)


def with_less_loss(island: Island, fleet: Fleet, p_mw: Floats, flow: Flow, rounds: int) -> Iterate:
    """A few iterations towards minimum losses, which also leads away from voltage collapse."""
    equal_costs = Fleet.of(p_min_mw=fleet.p_min_mw, p_max_mw=fleet.p_max_mw, c1=1.0)
    start = Iterate(p_mw, flow, 1.0, np.zeros(0))
    return newton_loop(island, equal_costs, island.limits.none(), start, rounds).point


def follow(
    begin: Island, end: Island, fleet: Fleet, p_mw: Floats, flow: Flow
) -> tuple[float, Floats, Flow]:
    """Continuation: carry a power flow of `begin` as far as possible towards `end`'s injections.

    Where it stalls, the units are redispatched to lower the losses. Returns the share of the way
    that was covered, with the outputs and the power flow there.
    """
    movable = int((fleet.p_max_mw > fleet.p_min_mw).sum()) > 1

    def island_at(way: float) -> Island:
        load = begin.load_mva + way * (end.load_mva - begin.load_mva)
        fixed = begin.fixed_mva + way * (end.fixed_mva - begin.fixed_mva)
        dependent = end.dependent_mva
        if dependent is not None and begin.dependent_mva is not None:
            dependent = dependent + (1 - way) * (begin.dependent_mva - dependent)
        return replace(end, load_mva=load, fixed_mva=fixed, dependent_mva=dependent)

    done, step, moved_at = 0.0, 0.25, -1.0
    while done < 1 and step > 2e-4:
        ahead = min(done + step, 1.0)
        if (found := island_at(ahead).flow(p_mw, flow, most_factorisations=6)) is not None:
            done, flow, step = ahead, found, 1.5 * step
            continue
        step = (ahead - done) / 2
        if movable and done > moved_at:
            point = with_less_loss(island_at(done), fleet, p_mw, flow, rounds=4)
            p_mw, flow, moved_at = point.p_mw, point.flow, done
    return done, p_mw, flow


def _guesses(island: Island, p_mw: Floats, share: Complexes) -> Iterator[Flow]:
    """A DC power flow, then the stored voltages. Those go first if they are the solution."""
    equations, circuit, schedule = island.equations, island.circuit, island.net_injection(p_mw)
    stored = None
    if island.stored_v is not None:
        turn = circuit.reference_angle_rad - np.angle(island.stored_v[circuit.reference])
        stored = Flow.guess(equations, island.stored_v * np.exp(1j * turn), share)
        stored = replace(stored, imbalance_mw=float((stored.injections - schedule).real.sum()))
        if np.abs(stored.mismatch(schedule)).max() < _NEARLY_SOLVED_MVA:
            yield stored
    injected = schedule.real - circuit.shunt_mw
    v = np.full(circuit.size, np.exp(1j * circuit.reference_angle_rad))
    with suppress(SingularError):
        v = Decoupled(equations).dc_start(injected - injected.sum() * island.load_slack().real)
    yield Flow.guess(equations, v, share)
    if stored is not None:
        yield stored


def from_guess(
    island: Island, fleet: Fleet, p_mw: Floats, guess: Flow
) -> tuple[Floats, Flow | None]:
    """Homotopy: add the injections that make a guess exact, then remove them gradually."""
    guess = guess.under(island.dependent_mva)
    exact_at_guess = replace(
        island, fixed_mva=island.fixed_mva + guess.injections - island.net_injection(p_mw)
    )
    done, p_mw, flow = follow(exact_at_guess, island, fleet, p_mw, guess)
    return p_mw, flow if done == 1 else None
