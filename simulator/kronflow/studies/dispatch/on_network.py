"""A dispatch on a network, as a checked result."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from kronflow.checks.ac import check_ac
from kronflow.checks.fleet import unit_violations
from kronflow.grid.case import Case
from kronflow.grid.loading import MEASURES, branch_powers, end_buses, measure_per_percent
from kronflow.model.options import StudyOptions
from kronflow.model.result import Result
from kronflow.model.table import Column, Table
from kronflow.model.types import Floats
from kronflow.model.wording import Note
from kronflow.network.loss_blind import loss_blind_cost
from kronflow.network.prices import Prices, price_parts, reference_weights
from kronflow.network.solution import NetworkSolution, solve_network
from kronflow.studies.curtailment import dispatch_curtailment
from kronflow.studies.dispatch.adders import CostAdders
from kronflow.studies.dispatch.returned_net import PRICE_PARTS, returned_net
from kronflow.studies.dispatch.unit_table import unit_table


def on_network(case: Case, method: str, options: StudyOptions) -> Result:
    weights = reference_weights(case.require_network("this method"), options.reference)
    priced = replace(case, fleet=case.fleet.priced(case.emission_price))
    return network_result(case, solve_network(priced, method, options), method, weights)


def network_result(
    case: Case,
    found: NetworkSolution,
    method: str,
    weights: list[Floats],
    adders: CostAdders | None = None,
) -> Result:
    adders = adders or CostAdders(case.emission_price)
    network, fleet, p_mw, v = found.network, case.fleet, found.point.p_mw, found.point.v
    verified = check_ac(case, found.point, unit_violations(fleet, p_mw), enforced=found.enforced)
    prices, released = [], np.zeros(network.size, dtype=bool)
    for island, state, weight in zip(network.islands, found.states, weights, strict=True):
        price, flow = found.node_prices[island.nodes].real, state.point.flow
        prices.append(price_parts(flow, price, weight, found.congested, found.decoupled))
        released[island.nodes] = island.equations.holds & ~state.island.equations.holds
    notes = [*case.notes, *found.notes]
    if any((fleet.p_min_mw == fleet.p_max_mw)[island.units].all() for island in network.islands):
        words = "An island with no unit that can move has no price"
        notes.append(Note("no_price", f"{words}{'' if case.opf else '; 0 is shown'}."))
    buses, q_mvar = _bus_table(found, prices), verified.state.q_mvar[0]
    at_units = {k: np.asarray(buses[k])[network.unit_bus] for k in ("price", "penalty_factor")}
    at_q_limit, q_prices = released[network.unit_node] & network.sites.holds_voltage, 0 * p_mw
    if found.opf is not None:
        q_prices = np.abs(found.opf.q_shadow_prices)
        at_q_limit = (np.abs(q_mvar[: len(fleet)] - network.sites.q_range(p_mw)) < 1e-6).any(axis=0)
    units = unit_table(
        fleet,
        p_mw,
        at_units["price"],
        1 / at_units["penalty_factor"],
        adders,
        bus=network.unit_bus_labels,
        q_mvar=q_mvar[: len(fleet)],
        vm_pu=np.abs(v[network.unit_node]),
        at_q_limit=at_q_limit,
        q_shadow_price=q_prices,
        **dispatch_curtailment(case, p_mw, found.system_lambda, np.asarray(buses["price"])),
    )
    cost, window, demand_mw = found.cost(fleet), fleet.ramp_window(), network.demand_at(v)
    comparisons: dict[str, Any] = {}
    comparable = not (adders.apply or window.nonconvex())
    if comparable and case.opf and network.sites.q_costs is None:
        from kronflow.network.by_interior_point import fixed_set_point_cost

        comparisons["find_fixed_set_point_cost"] = partial(fixed_set_point_cost, case)
    elif comparable and not (case.opf or method == "interior_point"):
        comparisons["find_loss_blind_cost"] = partial(loss_blind_cost, window, found.states)
    return Result(
        case=case.name,
        method=method,
        status=found.status,
        cost=cost,
        lower_bound=None,
        demand_mw=demand_mw,
        loss_mw=float(p_mw.sum()) - demand_mw,
        system_lambda=found.system_lambda,
        check=verified.check,
        fleet=fleet,
        unit_table=units,
        history=found.rounds,
        bus_table=buses,
        branch_table=_branch_table(found),
        island_table=_island_table(found, fleet.unit_costs(p_mw)),
        dc_line_table=_dc_line_table(found, q_mvar[len(fleet) :].reshape(2, -1)),
        opf=case.opf,
        notes=tuple(dict.fromkeys(notes)),
        make_net=partial(returned_net, case, verified.net, q_mvar, buses, cost),
        solver_prices=found.find_shadow_prices(),
        **comparisons,
    )


def _bus_table(found: NetworkSolution, prices: list[Prices]) -> Table:
    network, v = found.network, found.point.v
    node, vm_prices = network.bus_node, np.zeros(len(network.bus_labels))
    if found.opf is not None:
        # Of buses that a switch joins, the price belongs to those whose own limit binds.
        own = (np.abs(np.abs(v[node]) - [network.vm_min_pu, network.vm_max_pu]) < 1e-6).any(axis=0)
        vm_prices = np.abs(found.opf.vm_shadow_prices[node]) * (own | ~np.isin(node, node[own]))

    def by_bus(name: str) -> Floats:
        return network.by_node([getattr(part, name) for part in prices])[network.bus_node] + 0.0

    return Table(
        {
            "bus": network.bus_labels,
            "vm_pu": np.abs(v[network.bus_node]),
            "va_degree": np.angle(v[network.bus_node], deg=True),
            "vm_min_pu": network.vm_min_pu,
            "vm_max_pu": network.vm_max_pu,
            "p_load_mw": network.load_by_bus_mw(v),
            "price": by_bus("price"),
            **{f"price_{part}": by_bus(part) for part in PRICE_PARTS},
            "penalty_factor": 1 / by_bus("delivery"),
            "price_q": found.node_prices[node].imag + 0 * by_bus("price"),
            "vm_shadow_price": vm_prices,
            **network.element_names("bus"),
        }
    )


def _branch_table(found: NetworkSolution) -> Table:
    network, worth = found.network, found.branch_worth
    branches, (power, loading) = network.branches, branch_powers(network, found.point.v)
    per_degree = np.zeros(len(branches))
    if found.opf is not None:
        per_degree = np.radians(np.abs(np.append(found.opf.angle_shadow_prices, 0)))[branches.link]
    limit = branches.limit_percent * measure_per_percent(network)
    from_bus, to_bus = end_buses(network)
    kinds = branches.kind.tolist()
    return Table(
        {
            "branch": branches.label,
            "from_bus": from_bus,
            "to_bus": to_bus,
            "in_service": branches.link >= 0,
            "p_from_mw": power[:, 0].real,
            "q_from_mvar": power[:, 0].imag,
            "p_to_mw": power[:, 1].real,
            "q_to_mvar": power[:, 1].imag,
            "loss_mw": power.real.sum(axis=1),
            "loading_percent": loading,
            "limit": limit,
            "limit_unit": [
                MEASURES[k] if rated else None for k, rated in zip(kinds, limit > 0, strict=True)
            ],
            "shadow_price": np.nan_to_num(worth / limit),
            "angle_shadow_price": per_degree,
            **network.element_names("branch"),
        }
    )


def _dc_line_table(found: NetworkSolution, q_mvar: Floats) -> Table:
    network, lines = found.network, found.network.dc_lines
    p_mw = lines.p_mw if found.opf is None else found.opf.dc_mw
    columns: dict[str, Column] = {"dc_line": lines.labels}
    for k, end in enumerate(("sending", "receiving")):
        columns[f"{end}_bus"] = [network.bus_labels[bus] for bus in lines.bus[k]]
        columns[f"q_{end}_mvar"] = q_mvar[k]
        columns[f"vm_{end}_pu"] = np.abs(found.point.v[lines.node[k]])
    worth = 0 * p_mw if found.opf is None else np.abs(found.opf.dc_shadow_prices)
    loss_mw = -lines.injections_mw(p_mw).sum(axis=0)
    return Table(columns | {"p_mw": p_mw, "loss_mw": loss_mw, "shadow_price": worth})


def _island_table(found: NetworkSolution, costs: Floats) -> Table:
    network, rows = found.network, []
    for state, slack in zip(found.states, network.slack_units, strict=True):
        island, flow = state.island, state.point.flow
        rows.append(
            {
                "slack_bus": network.unit_bus_labels[slack],
                "demand_mw": island.demand_mw + flow.loss_mw - flow.network_loss_mw,
                "loss_mw": flow.network_loss_mw,
                "cost": float(costs[island.units].sum()),
                "system_lambda": float(found.node_prices[network.unit_node[slack]].real),
            }
        )
    return Table.from_records(rows)
