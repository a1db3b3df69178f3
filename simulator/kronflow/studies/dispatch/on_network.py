"""Turn the settled islands of a network into a checked result."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import astuple
from functools import partial

import numpy as np
from pandapower import pandapowerNet

from kronflow.checks.ac import check_ac, released_units
from kronflow.checks.fleet import unit_violations
from kronflow.grid.case import Case
from kronflow.grid.loading import MEASURES, branch_flows, end_buses, measure_per_percent
from kronflow.grid.network import Network
from kronflow.model.progress import Round
from kronflow.model.result import Result
from kronflow.model.table import Table
from kronflow.model.types import Complexes, Floats
from kronflow.network.islands import holds_line_limits
from kronflow.network.loss_blind import loss_blind_cost
from kronflow.network.newton import IslandOutcome
from kronflow.network.prices import Prices, island_prices
from kronflow.studies.dispatch.unit_table import unit_table

_PARTS = ("energy", "loss", "congestion")


def network_result(
    case: Case,
    outcomes: Sequence[IslandOutcome],
    method: str,
    weights: list[Floats],
    decoupled: bool,
) -> Result:
    network, fleet = case.require_network("this result"), case.fleet
    p_mw = network.by_unit([outcome.point.p_mw for outcome in outcomes])
    v = network.by_node([outcome.point.flow.v for outcome in outcomes])
    lines_held = holds_line_limits(case, method)
    verified = check_ac(case, outcomes, unit_violations(fleet, p_mw), lines_held=lines_held)
    prices = [island_prices(d, w, decoupled) for d, w in zip(outcomes, weights, strict=True)]
    stuck = [(fleet.p_min_mw == fleet.p_max_mw)[island.units].all() for island in network.islands]
    notes = ["an island with no unit that can move has no price; 0 is shown."] * any(stuck)
    buses = _bus_table(network, v, prices)
    at_units = {k: np.asarray(buses[k])[network.unit_bus] for k in ("price", "penalty_factor")}
    units = unit_table(
        fleet,
        p_mw,
        at_units["price"],
        1 / at_units["penalty_factor"],
        bus=network.unit_bus_labels,
        q_mvar=verified.unit_mva.imag,
        at_q_limit=released_units(network, outcomes),
    )
    islands = _island_table(network, fleet.costs.value(p_mw), p_mw, prices)
    cost, window = fleet.cost(p_mw), fleet.ramp_window()
    return Result(
        case=case.name,
        method=method,
        status="feasible" if any(d.status == "feasible" for d in outcomes) else "locally_optimal",
        cost=cost,
        lower_bound=None,
        demand_mw=network.demand_mw,
        loss_mw=float(p_mw.sum()) - network.demand_mw,
        system_lambda=islands["system_lambda"][0],
        check=verified.check,
        fleet=fleet,
        unit_table=units,
        history=_combined_rounds(outcomes),
        bus_table=buses,
        branch_table=_branch_table(network, v, outcomes),
        island_table=islands,
        find_loss_blind_cost=None
        if window.nonconvex()
        else partial(loss_blind_cost, window, outcomes),
        notes=tuple(
            dict.fromkeys([*case.notes, *notes, *(note for d in outcomes for note in d.notes)])
        ),
        make_net=partial(_priced_copy, verified.net, buses, cost),
    )


def _combined_rounds(outcomes: Sequence[IslandOutcome]) -> tuple[Round, ...]:
    """Totals over the islands, with the first one's lambda. A settled island stays as it is."""
    if len(outcomes) == 1:
        return outcomes[0].rounds
    rounds = []
    for number in range(max(len(outcome.rounds) for outcome in outcomes)):
        rows = np.array([astuple(d.rounds[min(number, len(d.rounds) - 1)])[:4] for d in outcomes])
        rounds.append(Round(float(rows[0, 0]), *rows[:, 1:].sum(axis=0).tolist()))
    return tuple(rounds)


def _bus_table(network: Network, v: Complexes, prices: list[Prices]) -> Table:
    def by_bus(name: str) -> Floats:
        return network.by_node([getattr(part, name) for part in prices])[network.bus_node] + 0.0

    return Table(
        {
            "bus": network.bus_labels,
            "vm_pu": np.abs(v[network.bus_node]),
            "va_degree": np.angle(v[network.bus_node], deg=True),
            "p_load_mw": network.load_by_bus_mw(),
            "price": by_bus("price"),
            **{f"price_{part}": by_bus(part) for part in _PARTS},
            "penalty_factor": 1 / by_bus("delivery"),
        }
    )


def _branch_table(network: Network, v: Complexes, outcomes: Sequence[IslandOutcome]) -> Table:
    branches, flows = network.branches, branch_flows(network, v)
    limit = branches.limit_percent * measure_per_percent(network)
    # Easing a limit by 1 % eases the limits at both its ends by 1 % of what they allow.
    worth = np.zeros(len(branches) + 1)
    for outcome in outcomes:
        point = outcome.point
        np.add.at(
            worth, outcome.limits.branch, point.limit_prices * outcome.limits.allowed(point.flow.v)
        )
    from_bus, to_bus = end_buses(network)
    kinds = branches.kinds(network.flow_limit).tolist()
    return Table(
        {
            "branch": branches.label,
            "from_bus": from_bus,
            "to_bus": to_bus,
            "in_service": branches.link >= 0,
            "p_from_mw": flows.power[:, 0].real,
            "q_from_mvar": flows.power[:, 0].imag,
            "p_to_mw": flows.power[:, 1].real,
            "q_to_mvar": flows.power[:, 1].imag,
            "loss_mw": flows.power.real.sum(axis=1),
            "loading_percent": flows.loading_percent,
            "limit": limit,
            "limit_unit": [
                MEASURES[k] if rated else None for k, rated in zip(kinds, limit > 0, strict=True)
            ],
            "shadow_price": np.nan_to_num(worth[:-1] / limit),
        }
    )


def _island_table(network: Network, costs: Floats, p_mw: Floats, prices: list[Prices]) -> Table:
    return Table.from_records(
        [
            {
                "slack_bus": network.unit_bus_labels[island.units[island.slack_unit]],
                "demand_mw": island.demand_mw,
                "loss_mw": float(p_mw[island.units].sum()) - island.demand_mw,
                "cost": float(costs[island.units].sum()),
                "system_lambda": float(priced.price[island.circuit.reference]),
            }
            for island, priced in zip(network.islands, prices, strict=True)
        ]
    )


def _priced_copy(solved: pandapowerNet, buses: Table, cost: float) -> pandapowerNet:
    net = copy.deepcopy(solved)
    net["res_bus"]["lam_p"] = buses["price"]
    for part in _PARTS:
        net["res_bus"][f"lam_p_{part}"] = buses[f"price_{part}"]
    net["res_cost"] = cost
    return net
