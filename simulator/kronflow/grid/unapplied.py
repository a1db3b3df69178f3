"""The data of a network that a study does not apply: each gets a note, or is refused."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from kronflow.grid.case import Case
from kronflow.model.errors import InputError, name_some
from kronflow.model.number_formats import each_of
from kronflow.model.wording import Note, naming

CODES = (
    *("dc_line_held", "reactive_cost_unused", "power_factor_unused", "not_scaled"),
    *("q_limits_unheld", "loads_follow_voltage", "voltage_range_assumed", "demand_is_net"),
    "slack_demoted",
)
NET_DEMAND = (
    "The demand is met by the units: the loads are scaled to it plus the fixed output of {}. "
    "--load-scale scales the loads alone."
)


def unapplied_notes(case: Case) -> list[Note]:
    """They depend on the options, so each study finds them anew."""
    if (network := case.network) is None:
        return []
    sites, fleet, fixed = network.sites, case.fleet, network.fixed_outputs
    found: dict[str, tuple[list[int | str], str]] = {}
    if case.opf:
        assumed = np.append(network.voltage_range()[2], False)[network.bus_node]
        found["voltage_range_assumed"] = (
            [network.bus_labels[bus] for bus in np.flatnonzero(assumed)],
            "A voltage limit is missing at [bus|buses] {}, so the voltage there was kept within "
            "0.9 to 1.1 pu, a range that is widened to include any set-point.",
        )
    else:
        priced = np.zeros(len(fleet), dtype=bool)
        if (costs := sites.q_costs) is not None:
            priced = np.any([costs.c0, costs.c1, costs.c2, costs.c3], axis=0)
            priced[list(costs.piecewise)] = True
        found = {
            "dc_line_held": (
                network.dc_lines.labels.tolist(),
                "The transfer of {} stays at [its|their] p_mw, with no cost counted; --opf "
                "dispatches it.",
            ),
            "reactive_cost_unused": (
                fleet.names(priced),
                "The reactive power cost of [unit|units] {} counts only with --opf.",
            ),
            "power_factor_unused": (
                fleet.names(~np.isnan(sites.q_per_mw)),
                "[Unit|Each of units] {} holds a voltage; it keeps its power factor only with "
                "--opf.",
            ),
        }
    if case.load_factors != (1.0, 1.0):
        found["not_scaled"] = unscaled(case), "Only loads are scaled, not {}."
    if case.load_factors is None:
        found["demand_is_net"] = netted(case), NET_DEMAND
    if case.enforce_q_limits:
        limited = np.isfinite(sites.q_min_mvar) | np.isfinite(sites.q_max_mvar)
        at_slack = np.isin(network.unit_node, network.unit_node[network.slack_units])
        found["q_limits_unheld"] = (
            fleet.names(limited & (at_slack | ~sites.holds_voltage)),
            "The option --enforce-q-limits leaves [unit|each of units] {} as it is, since it is at "
            "the slack bus or holds no voltage; --opf enforces its limits.",
        )
    if (shares := network.loads.shares) is not None:
        loads = network.loads
        element_nodes = np.concatenate([loads.node, fixed.node, network.unit_node])
        alone = np.bincount(element_nodes + 1)[loads.node + 1] == 1
        found["loads_follow_voltage"] = (
            [loads.labels[k] for k in np.flatnonzero(shares.any(axis=0) & ~alone)],
            "[Load|Each of loads] {} follows its own voltage-dependent (ZIP) model. A plain runpp "
            "can differ, since it applies the mean ZIP shares to everything at the bus.",
        )
    notes = [Note(code, naming(n, words)) for code, (n, words) in found.items() if n]
    for unit in np.flatnonzero(network.further_ext_grids):
        words = (
            f"Since ext_grid {sites.index[unit]} shares an island with another slack, it is gen "
            f"{network.sites_in_net.index[unit]} in the returned net."
        )
        notes.append(Note("slack_demoted", words))
    return notes


def unscaled(case: Case) -> list[int | str]:
    """The elements that consume power, but that load scaling and profiles do not change."""
    network = case.require_network("scaling")
    fixed, takes = network.fixed_outputs, (case.fleet.p_min_mw < 0) & (case.fleet.p_max_mw <= 0)
    names = [fixed.labels[k] for k in np.flatnonzero((fixed.mva.real < 0) & (fixed.node >= 0))]
    return [*names, *(f"unit {label}" for label in case.fleet.names(takes))]


def netted(case: Case, but: Collection[int] = ()) -> list[int | str]:
    """The generation that is not dispatched. A demand in MW is net of it."""
    fixed = case.require_network("a demand").fixed_outputs
    gives = (fixed.mva.real > 0) & (fixed.node >= 0)
    gives[list(but)] = False
    return [fixed.labels[k] for k in np.flatnonzero(gives)]


def require_fixed_set_points(case: Case) -> None:
    """Refuse the constraints that only `--opf` can enforce."""
    sites = case.require_network("this method").sites
    if names := case.fleet.names((np.abs(sites.q_per_mw) > 0) & ~sites.holds_voltage):
        raise InputError(
            f"{case.name}: {each_of('unit', names)} is a dispatchable load with a fixed power "
            "factor. Use --opf, or make it a plain load.",
            elements=names,
        )
    names = [case.fleet.labels[unit] for unit in sites.capability if sites.holds_voltage[unit]]
    if case.enforce_q_limits and names:
        raise InputError(
            f"{case.name}: --enforce-q-limits cannot follow the capability curves of "
            f"{name_some(names)}. Use --opf instead.",
            elements=names,
        )
