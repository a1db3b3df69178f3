"""A dispatch on a network, as a checked result."""

from __future__ import annotations

from functools import partial

import numpy as np

from kronflow.checks.ac import check_ac
from kronflow.checks.fleet import unit_violations
from kronflow.grid.case import Case
from kronflow.grid.loading import MEASURES, branch_powers, end_buses, measure_per_percent
from kronflow.grid.network import Network
from kronflow.model.options import StudyOptions
from kronflow.model.result import Result
from kronflow.model.table import Table
from kronflow.model.types import Complexes, Floats
from kronflow.model.wording import Note
from kronflow.network.loss_blind import loss_blind_cost
from kronflow.network.prices import Prices, price_parts, reference_weights
from kronflow.network.solution import NetworkSolution, solve_network
from kronflow.studies.dispatch.returned_net import PRICE_PARTS, returned_net
from kronflow.studies.dispatch.unit_table import unit_table


def on_network(case: Case, method: str, options: StudyOptions) -> Result:
    weights = reference_weights(case.require_network("this method"), options.reference)
    return network_result(case, solve_network(case, method, options), method, weights)


def network_result(
    case: Case, found: NetworkSolution, method: str, weights: list[Floats]
) -> Result:
    network, fleet, p_mw, v = found.network, case.fleet, found.point.p_mw, found.point.v
    verified = check_ac(case, found.point, unit_violations(fleet, p_mw), held=found.held)
    prices, released = [], np.zeros(network.size, dtype=bool)
    for island, state, weight in zip(network.islands, found.states, weights, strict=True):
        price, congested = found.node_prices[island.nodes].real, any(state.point.limit_prices)
        prices.append(price_parts(state.point.flow, price, weight, congested, found.decoupled))
        released[island.nodes] = island.equations.holds & ~state.island.equations.holds
    notes = [*case.notes, *found.notes]
    if any((fleet.p_min_mw == fleet.p_max_mw)[island.units].all() for island in network.islands):
        words = "an island with no unit that can move has no price; 0 is shown."
        notes.append(Note("no_price", words))
    buses = _bus_table(network, v, prices)
    at_units = {k: np.asarray(buses[k])[network.unit_bus] for k in ("price", "penalty_factor")}
    units = unit_table(
        fleet,
        p_mw,
        at_units["price"],
        1 / at_units["penalty_factor"],
        bus=network.unit_bus_labels,
        q_mvar=verified.state.q_mvar[0, : len(fleet)],
        vm_pu=np.abs(v[network.unit_node]),
        at_q_limit=released[network.unit_node] & network.sites.holds_voltage,
    )
    cost, window, demand_mw = fleet.cost(p_mw), fleet.ramp_window(), network.demand_at(v)
    blind = None if window.nonconvex() else partial(loss_blind_cost, window, found.states)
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
        branch_table=_branch_table(network, v, found.branch_worth),
        island_table=_island_table(found, fleet.costs.value(p_mw)),
        find_loss_blind_cost=blind,
        notes=tuple(dict.fromkeys(notes)),
        make_net=partial(returned_net, case, verified.net, buses, cost),
    )


def _bus_table(network: Network, v: Complexes, prices: list[Prices]) -> Table:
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
        }
    )


def _branch_table(network: Network, v: Complexes, worth: Floats) -> Table:
    branches, (power, loading) = network.branches, branch_powers(network, v)
    limit = branches.limit_percent * measure_per_percent(network)
    from_bus, to_bus = end_buses(network)
    kinds = branches.kinds(network.flow_limit).tolist()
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
        }
    )


def _island_table(found: NetworkSolution, costs: Floats) -> Table:
    network, rows = found.network, []
    for state, slack in zip(found.states, network.slack_units, strict=True):
        island, flow = state.island, state.point.flow
        loss_mw = float(island.circuit.injections(flow.v).real.sum())
        rows.append(
            {
                "slack_bus": network.unit_bus_labels[slack],
                "demand_mw": island.demand_mw + flow.loss_mw - loss_mw,
                "loss_mw": loss_mw,
                "cost": float(costs[island.units].sum()),
                "system_lambda": float(found.node_prices[network.unit_node[slack]].real),
            }
        )
    return Table.from_records(rows)
