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
    MvarSources,
    unsupplied_loads,
    violated_limits,
)
from kronflow.grid.case import Case
from kronflow.grid.island import Island
from kronflow.grid.loading import loadings
from kronflow.grid.network import Network
from kronflow.grid.operating_point import OperatingPoint
from kronflow.grid.pandapower import solved
from kronflow.grid.pandapower.writing import with_voltages_reached
from kronflow.model.check import Check, Extremes
from kronflow.model.errors import ConvergenceError, Diagnosis, name_some
from kronflow.model.number_formats import told_apart
from kronflow.model.types import Complexes
from kronflow.model.violation import Violation

BALANCE_TOLERANCE_MW = 1e-4
NO_FLOW = Violation(
    "balance", None, np.nan, 0.0, np.nan, "MW", "the AC power flow has no solution at these outputs"
)


@dataclass(frozen=True, eq=False)
class Verified:
    check: Check
    net: pandapowerNet
    state: GridState
    """As pandapower found it, with each bus's reactive power split within the units' limits."""


def check_ac(
    case: Case,
    point: OperatingPoint,
    others: Sequence[Violation] = (),
    *,
    enforced: Collection[str],
    forgiven_mw: float | None = None,
    earlier: Verified | None = None,
) -> Verified:
    """Run `runpp` on a copy. `others` are violations found elsewhere, to be listed as well.

    `enforced` are the kinds of limit that the method enforced. Only an audit widens the tolerances.
    `earlier` is the check of another period with the same topology, whose net is reused.
    """
    network = case.require_network("the AC check")
    running = network.at_set_points(point)
    if case.enforce_q_limits:
        running = with_voltages_reached(network, np.abs(point.v))
    net = solved.run_pandapower(running, point.p_mw, point.v, earlier and earlier.net)
    if net is None:
        raise ConvergenceError(
            "pandapower's power flow does not converge at this dispatch, so it cannot be checked.",
            diagnosis=Diagnosis("power_flow"),
        )
    unit_mva, v = solved.unit_results(network, net), solved.bus_results(net)
    found, tolerance_mw = [], BALANCE_TOLERANCE_MW if forgiven_mw is None else forgiven_mw
    for island in network.islands:
        error_mw = float((point.p_mw - unit_mva.real)[island.units].sum())
        found += balance_violations(error_mw, tolerance_mw, in_island(network, island))
    found += [*others, *_other_voltages(network, point, v), *_transfers(network, point)]
    found += [*_other_supply(network, v), *unsupplied_loads(network)]

    sources = MvarSources(case, network, point.p_mw[None])
    q_mvar = sources.split(np.append(unit_mva.imag, solved.converter_results(network, net))[None])
    if point.set_points is not None:
        claimed = np.append(point.set_points.q_mvar, point.set_points.dc_mvar)[None]
        agrees = np.abs(sources.summed(claimed - q_mvar)) <= MVAR_TOLERANCE
        agrees &= sources.summed(np.abs(claimed - claimed.clip(sources.low, sources.high))) <= 1e-6
        q_mvar = np.where(agrees[:, sources.group], claimed, q_mvar)
    solved.write_mvar(net, network, q_mvar[0])

    power, reported = solved.branch_results(network, net)
    loading = loadings(network, power, np.abs(v)[network.branches.bus])
    loading = np.where(np.isnan(reported), loading, reported)
    state = GridState(v[None], loading[None], point.p_mw[None], q_mvar)
    found += [
        violation for _, violation in violated_limits(case, state, enforced, forgiven_mw or 0.0)
    ]
    check = Check(
        float((point.p_mw - unit_mva.real).sum()),
        tuple(found),
        "pandapower AC power flow",
        Extremes.over(state.extremes()),
        cures(case, found),
    )
    return Verified(check, net, state)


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
    words = f"pandapower disagrees on whether bus {name_some(buses)} is supplied"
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
