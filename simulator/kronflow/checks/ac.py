"""Check a dispatch against pandapower's own power flow."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from pandapower import pandapowerNet

from kronflow.checks.fleet import balance_violations
from kronflow.checks.limits import (
    MVAR_TOLERANCE,
    VOLTAGE_TOLERANCE_PU,
    GridState,
    ReactiveSources,
    unsupplied_loads,
    violated_limits,
)
from kronflow.grid.case import Case
from kronflow.grid.island import Island
from kronflow.grid.loading import loadings
from kronflow.grid.network import Network
from kronflow.grid.operating_point import OperatingPoint
from kronflow.grid.pandapower.solved import FlowResults, FlowToRun, run_pandapower
from kronflow.grid.pandapower.writing import current_net, with_voltages_reached, write_outputs
from kronflow.model.check import Check, Extremes
from kronflow.model.errors import ConvergenceError, Diagnosis
from kronflow.model.number_formats import told_apart
from kronflow.model.types import Complexes
from kronflow.model.violation import Violation
from kronflow.model.wording import naming

BALANCE_TOLERANCE_MW = 1e-4
NO_FLOW = Violation(
    "balance", None, np.nan, 0.0, np.nan, "MW", "the AC power flow has no solution at these outputs"
)


@dataclass(frozen=True, eq=False)
class Verified:
    check: Check
    net: pandapowerNet
    """As `runpp` left it."""
    state: GridState
    """As pandapower found it, with each bus's reactive power split within the units' limits."""


def check_ac(
    case: Case,
    point: OperatingPoint,
    others: Sequence[Violation] = (),
    *,
    enforced: Collection[str],
    audit_tolerance_mw: float | None = None,
) -> Verified:
    """Run `runpp` on a copy. `others` are violations found elsewhere, to be listed as well.

    `enforced` are the kinds of limit that the method enforced. Only an audit widens the tolerances.
    """
    flow = flow_to_run(case, point)
    (results,) = run_pandapower([flow])
    check, state = judge_flow(
        case, point, results, others, enforced=enforced, audit_tolerance_mw=audit_tolerance_mw
    )
    return Verified(check, flow.net, state)


def flow_to_run(case: Case, point: OperatingPoint) -> FlowToRun:
    """The case's net with this dispatch and its set-points."""
    network = case.require_network("the AC check")
    if case.enforce_q_limits:
        network = with_voltages_reached(network, np.abs(point.v))
    else:
        network = network.at_set_points(point)
    net = current_net(network)
    write_outputs(net, network, point.p_mw)
    return FlowToRun(net, network, point.v)


def judge_flow(
    case: Case,
    point: OperatingPoint,
    results: FlowResults | None,
    others: Sequence[Violation] = (),
    *,
    enforced: Collection[str],
    audit_tolerance_mw: float | None,
) -> tuple[Check, GridState]:
    """Compare what pandapower found with the dispatch, and with every limit."""
    if results is None:
        raise ConvergenceError(
            "pandapower's power flow does not converge at this dispatch, so it cannot be checked.",
            diagnosis=Diagnosis("power_flow"),
        )
    network = case.require_network("the AC check")
    unit_mva, v = results.unit_powers(), results.bus_voltages()
    found, tolerance_mw = (
        [],
        BALANCE_TOLERANCE_MW if audit_tolerance_mw is None else audit_tolerance_mw,
    )
    for island in network.islands:
        error_mw = float((point.p_mw - unit_mva.real)[island.units].sum())
        found += balance_violations(error_mw, tolerance_mw, in_island(network, island))
    found += [*others, *_other_voltages(network, point, v), *_transfers(network, point)]
    found += [*_other_supply(network, v), *unsupplied_loads(network)]

    sources = ReactiveSources(case, network, point.p_mw[None])
    q_mvar = sources.split(np.append(unit_mva.imag, results.converter_mvar())[None])
    if point.set_points is not None:
        claimed = np.append(point.set_points.q_mvar, point.set_points.dc_mvar)[None]
        agrees = np.abs(sources.summed(claimed - q_mvar)) <= MVAR_TOLERANCE
        agrees &= sources.summed(np.abs(claimed - claimed.clip(sources.low, sources.high))) <= 1e-6
        q_mvar = np.where(agrees[:, sources.group], claimed, q_mvar)

    power, reported = results.branch_powers(), results.reported_loadings()
    loading = loadings(network, power, np.abs(v)[network.branches.bus])
    loading = np.where(np.isnan(reported), loading, reported)
    state = GridState(v[None], loading[None], point.p_mw[None], q_mvar)
    found += [
        violation
        for _, violation in violated_limits(case, state, enforced, audit_tolerance_mw or 0.0)
    ]
    check = Check(
        float((point.p_mw - unit_mva.real).sum()),
        tuple(found),
        "pandapower AC power flow",
        Extremes.over(state.extremes()),
        cures(case, found),
    )
    return check, state


def in_island(network: Network, island: Island) -> str:
    """Words that place a violation, where there is more than one island."""
    return f" in the island of bus {island.slack_bus}" if len(network.islands) > 1 else ""


def cures(case: Case, violations: Iterable[Violation]) -> dict[str, str]:
    """As `Check.cures`."""
    known = {} if case.opf else dict.fromkeys(("voltage", "reactive", "angle"), "--opf")
    kinds = {found.kind for found in violations if not found.enforced}
    if case.line_limits:
        known["branch"] = "--opf" if kinds & known.keys() else "--method newton"
    return {kind: flag for kind, flag in known.items() if kind in kinds}


def _other_supply(network: Network, v: Complexes) -> list[Violation]:
    """pandapower finds the supplied buses by itself, from the statuses in its net."""
    differing = np.flatnonzero(np.isnan(v) != (network.bus_node < 0))
    if not len(differing):
        return []
    buses = [network.bus_labels[bus] for bus in differing]
    words = f"pandapower disagrees on whether {naming(buses, '[bus|each of buses] {}')} is supplied"
    return [Violation("balance", buses[0], len(buses), 0.0, len(buses), "buses", words)]


def _other_voltages(network: Network, point: OperatingPoint, v: Complexes) -> list[Violation]:
    """Voltage-dependent loads took their power at the answer's voltages, so those must be true."""
    off_pu = float(np.nanmax(np.abs(np.abs(v) - np.abs(point.v[network.bus_node]))))
    if network.loads.shares is None or off_pu <= VOLTAGE_TOLERANCE_PU:
        return []
    words = f"the voltages that the loads follow are off by up to {off_pu:.3g} pu"
    return [Violation("balance", None, off_pu, 0.0, off_pu, "pu", words)]


def _transfers(network: Network, point: OperatingPoint) -> Iterable[Violation]:
    if point.set_points is None:
        return
    lines, p_mw = network.dc_lines, point.set_points.dc_mw
    limits = np.clip(p_mw, lines.min_mw, lines.max_mw)
    for k in np.flatnonzero(np.abs(p_mw - limits) > BALANCE_TOLERANCE_MW):
        label, value, limit = lines.labels[k], float(p_mw[k]), float(limits[k])
        shown, bound = told_apart(value, limit)
        words = f"{label} sends {shown} MW, past its limit of {bound}"
        yield Violation("transfer", label, value, limit, abs(value - limit), "MW", words)
