"""Check a dispatch against pandapower's own power flow."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pandapower import pandapowerNet

from kronflow.checks.fleet import balance_violations
from kronflow.grid.branches import END_NAMES, WINDINGS, Branches
from kronflow.grid.case import Case
from kronflow.grid.island import Island
from kronflow.grid.loading import loadings, overload
from kronflow.grid.network import Network
from kronflow.grid.pandapower.frames import numbers
from kronflow.grid.pandapower.solved import run_pandapower, unit_results
from kronflow.model.check import Check
from kronflow.model.errors import ConvergenceError, Diagnosis, name_some
from kronflow.model.types import Bools, Complexes, Floats
from kronflow.model.violation import Violation
from kronflow.network.newton import IslandOutcome

BALANCE_TOLERANCE_MW = 1e-4
LOADING_TOLERANCE = 1e-5
_MVAR_TOLERANCE = 1e-3
_VOLTAGE_TOLERANCE_PU = 1e-6
NO_FLOW = Violation(
    "balance", None, np.nan, 0.0, np.nan, "MW", "the AC power flow has no solution at these outputs"
)


@dataclass(frozen=True, eq=False)
class Verified:
    check: Check
    net: pandapowerNet
    unit_mva: Complexes
    """In pandapower's flow, so the slack's MW are those that it needs."""


def released_units(network: Network, outcomes: Sequence[IslandOutcome]) -> Bools:
    """The units that have given up their voltage at a reactive limit."""
    gave_up = [
        (island.equations.holds & ~outcome.island.equations.holds)[island.unit_node].astype(float)
        for island, outcome in zip(network.islands, outcomes, strict=True)
    ]
    return network.by_unit(gave_up).astype(bool) & network.sites.holds_voltage


def in_island(network: Network, island: Island) -> str:
    """Words that place a violation, where there is more than one island."""
    return f" in the island of bus {island.slack_bus}" if len(network.islands) > 1 else ""


def allowed_loading(branches: Branches, forgiven_mva: float) -> Floats:
    """In percent, and NaN for a branch without a limit."""
    return branches.limit_percent * (1 + LOADING_TOLERANCE) + 100 * forgiven_mva / branches.full_mva


def check_ac(
    case: Case,
    outcomes: Sequence[IslandOutcome],
    others: Sequence[Violation] = (),
    *,
    lines_held: bool,
    tolerance_mw: float = BALANCE_TOLERANCE_MW,
    overload_tolerance_mva: float = 0.0,
) -> Verified:
    """Run `runpp` on a copy. `others` are violations found elsewhere, to be listed as well."""
    network = case.require_network("the AC check")
    p_mw = network.by_unit([outcome.point.p_mw for outcome in outcomes])
    v = network.by_node([outcome.point.flow.v for outcome in outcomes])
    released = released_units(network, outcomes)
    net = run_pandapower(network, p_mw, v, released)
    if net is None:
        raise ConvergenceError(
            "pandapower's power flow does not converge at this dispatch, so it cannot be checked.",
            diagnosis=Diagnosis("power_flow"),
        )
    unit_mva = unit_results(network, net)
    found = []
    for island in network.islands:
        error_mw = float((p_mw - unit_mva.real)[island.units].sum())
        found += balance_violations(error_mw, tolerance_mw, in_island(network, island))
    found += [
        *others,
        *_unsupplied(network),
        *_overloads(network, net, lines_held, overload_tolerance_mva),
        *_voltages(network, net),
        *_reactive(network, net, unit_mva.imag, released, case),
    ]
    check = Check(float((p_mw - unit_mva.real).sum()), tuple(found), "pandapower AC power flow")
    return Verified(check, net, unit_mva)


def _unsupplied(network: Network) -> list[Violation]:
    return [
        Violation(
            "unsupplied",
            name,
            0.0,
            float(p_mw),
            float(p_mw),
            "MW",
            f"{name} ({p_mw:.6g} MW) is not supplied: no slack reaches its bus",
            enforced=False,
        )
        for name, p_mw in network.unsupplied_mw.items()
    ]


def _overloads(
    network: Network, net: pandapowerNet, held: bool, slack_mva: float
) -> list[Violation]:
    branches = network.branches
    if np.isnan(branches.full_mva).all():
        return []
    power = np.full(branches.bus.shape, np.nan, dtype=complex)
    reported = np.full(len(branches), np.nan)
    groups = [(table, ends, branches.table == table) for table, ends in END_NAMES.items()]
    groups += [("trafo3w", (side, side), branches.winding == side) for side in WINDINGS]
    for table, ends, chosen in groups:
        if chosen.any():
            results, rows = net[f"res_{table}"], branches.row[chosen]
            for k, end in enumerate(ends):
                p_mw, q_mvar = numbers(results, f"p_{end}_mw"), numbers(results, f"q_{end}_mvar")
                power[chosen, k] = (p_mw + 1j * q_mvar)[rows]
            if table in ("line", "trafo") and network.flow_limit in (None, "current"):
                reported[chosen] = numbers(results, "loading_percent")[rows]
    loading = loadings(network, power, numbers(net["res_bus"], "vm_pu")[branches.bus])
    loading = np.where((branches.kind == "current") & ~np.isnan(reported), reported, loading)
    allowed = allowed_loading(branches, slack_mva)
    over = np.flatnonzero(loading > allowed)
    over = over[np.argsort(-loading[over] / allowed[over])]
    found = [overload(network, k, float(loading[k]), enforced=held) for k in over.tolist()]
    for k in np.flatnonzero(np.isnan(allowed) & (loading > 100)).tolist():
        label, percent = branches.label[k], float(loading[k])
        words = f"{label} is loaded to {percent:.4g} %; max_loading_percent would make that a limit"
        found.append(Violation("rating", label, percent, 100.0, percent - 100, "%", words, False))
    return found


def _voltages(network: Network, net: pandapowerNet) -> list[Violation]:
    vm_pu, found = numbers(net["res_bus"], "vm_pu"), []
    for column, sign, beyond in (("min_vm_pu", -1, "below"), ("max_vm_pu", 1, "above")):
        limits = numbers(net["bus"], column)
        for bus in np.flatnonzero(sign * (vm_pu - limits) > _VOLTAGE_TOLERANCE_PU):
            label, value, limit = network.bus_labels[bus], float(vm_pu[bus]), float(limits[bus])
            message = f"bus {label} is at {value:.4f} pu, {beyond} its limit of {limit:g}"
            found.append(
                Violation("voltage", label, value, limit, abs(value - limit), "pu", message, False)
            )
    return sorted(found, key=lambda violation: -violation.excess)


def _reactive(
    network: Network, net: pandapowerNet, q_mvar: Floats, released: Bools, case: Case
) -> list[Violation]:
    """Units that hold one voltage are judged together, as their split of the Mvar is arbitrary."""
    sites, count = network.sites, len(q_mvar)
    node = network.bus_node[network.unit_bus]
    keys = np.where(sites.holds_voltage, node, -1 - np.arange(count))
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    ends = sites.column(net, "min_q_mvar", -np.inf), sites.column(net, "max_q_mvar", np.inf)
    flipped = sites.consumes
    low, high = np.where(flipped, -ends[1], ends[0]), np.where(flipped, -ends[0], ends[1])
    total, low, high = (np.bincount(group, values) for values in (q_mvar, low, high))
    references = [island.nodes[island.circuit.reference] for island in network.islands]
    enforced = case.enforce_q_limits & sites.holds_voltage & ~np.isin(node, references)

    # A unit may be off its set-point only at the limit that explains it.
    sag_pu = np.zeros(count)
    if released.any():
        vm_pu = numbers(net["res_bus"], "vm_pu")[network.unit_bus]
        sag_pu = released * (sites.column(network.net, "vm_pu", 0.0) - vm_pu)
    must_be_at = np.where(sag_pu[first] > 0, high, low)
    unexplained = np.abs(sag_pu[first]) > _VOLTAGE_TOLERANCE_PU
    unexplained &= np.abs(total - must_be_at) > _MVAR_TOLERANCE
    limits = np.where(unexplained, must_be_at, np.minimum(np.maximum(total, low), high))

    found = []
    for k in np.flatnonzero(np.abs(total - limits) > _MVAR_TOLERANCE):
        names, value, limit = case.fleet.names(group == k), float(total[k]), float(limits[k])
        who = f"unit {names[0]} gives" if len(names) == 1 else f"units {name_some(names)} give"
        beyond = "above the limit" if value > limit else "below the limit"
        if unexplained[k]:
            beyond = "off the voltage set-point yet not at the limit"
        message = f"{who} {value:.5g} Mvar, {beyond} of {limit:.6g}"
        held = bool(enforced[first[k]])
        found.append(
            Violation("reactive", names[0], value, limit, abs(value - limit), "Mvar", message, held)
        )
    return sorted(found, key=lambda violation: -violation.excess)
