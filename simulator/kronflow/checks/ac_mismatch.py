"""Check many periods at once: their voltages must solve the power flow on pandapower's Ybus."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from kronflow.checks.ac import BALANCE_TOLERANCE_MW, flow_to_run, in_island
from kronflow.checks.fleet import Found, balance_violations
from kronflow.checks.limits import GridState, unsupplied_loads, violated_limits
from kronflow.grid.case import Case
from kronflow.grid.loading import branch_powers
from kronflow.grid.network import Network
from kronflow.grid.operating_point import OperatingPoint, SetPoints
from kronflow.grid.pandapower.internals import last_admittances
from kronflow.grid.pandapower.solved import run_pandapower
from kronflow.grid.timeline import Timeline
from kronflow.model.collector import collector_paused
from kronflow.model.types import Complexes, Floats, Ints
from kronflow.model.violation import Violation

_CELLS_AT_ONCE = 100_000


@dataclass(frozen=True, eq=False)
class NetworkSchedule:
    """What is to be checked, with a row for each period."""

    timeline: Timeline
    p_mw: Floats
    v: Complexes
    set_points: Sequence[SetPoints] | None
    enforced: Collection[str]
    audit_tolerance_mw: float | None

    def point(self, t: int) -> OperatingPoint:
        """Of the units and DC lines that run in the period."""
        given = None if self.set_points is None else self.set_points[t]
        return self.timeline.topology(t).running_part(
            OperatingPoint(self.p_mw[t], self.v[t], given)
        )


@dataclass(frozen=True, eq=False)
class PeriodFindings:
    periods: Ints
    balance_error_mw: Floats | float
    extremes: Floats
    violations: Found


def check_by_mismatch(schedule: NetworkSchedule, periods: Ints) -> Iterator[PeriodFindings]:
    """The periods must share one topology."""
    timeline, set_points, audit_tolerance_mw = (
        schedule.timeline,
        schedule.set_points,
        schedule.audit_tolerance_mw,
    )
    topology = timeline.topology(periods[0])
    network = topology.network
    case = replace(timeline.case.with_units(topology.units), network=network)
    ybus = _admittances(timeline.case_at(periods[0]), schedule.point(periods[0]))
    for rows in np.array_split(periods, -(-len(periods) * network.size // _CELLS_AT_ONCE)):
        p_mw, v, given = schedule.p_mw[np.ix_(rows, topology.units)], schedule.v[rows], None
        if set_points is not None:
            given = [topology.running_set_points(set_points[t]) for t in rows]
        mismatch, q_mvar = _power_mismatch(timeline, network, rows, p_mw, v, given, ybus)
        state = GridState(v[:, network.bus_node], branch_powers(network, v)[1], p_mw, q_mvar)
        found = _mismatch_violations(network, mismatch, v, given is None, audit_tolerance_mw)
        with collector_paused():  # A year can violate a hundred thousand limits.
            found += violated_limits(case, state, schedule.enforced, audit_tolerance_mw or 0.0)
            found = [(int(rows[k]), violation) for k, violation in found]
            found += _unsupplied(timeline, network, rows)
        yield PeriodFindings(rows, mismatch.real.sum(axis=1), state.extremes(), found)


def _unsupplied(
    timeline: Timeline, network: Network, periods: Ints
) -> Iterator[tuple[int, Violation]]:
    if timeline.unsupplied_mw is None:
        return
    for t in periods[timeline.unsupplied_mw[periods] != 0].tolist():
        loads = replace(network.loads, mva=timeline.loads_mva[t])
        fixed = replace(network.fixed_outputs, mva=timeline.fixed_outputs_mva(np.array([t]))[0])
        for violation in unsupplied_loads(replace(network, loads=loads, fixed_outputs=fixed)):
            yield t, violation


def _admittances(case: Case, point: OperatingPoint) -> sparse.csr_array:
    """The Ybus that `runpp` builds, in MVA. Its rows are the supplied nodes, in order."""
    network = case.require_network("the AC check")
    if all(island.circuit.size == 1 for island in network.islands):  # `runpp` then keeps none
        in_order = sorted(network.islands, key=lambda island: island.nodes[0])
        return sparse.csr_array(sparse.diags_array([island.circuit.y[0] for island in in_order]))
    flow = flow_to_run(case, point)
    next(run_pandapower([flow]))  # It keeps the matrix whether or not it converges.
    return last_admittances(flow.net)


def _power_mismatch(
    timeline: Timeline,
    network: Network,
    rows: Ints,
    p_mw: Floats,
    v: Complexes,
    given: Sequence[SetPoints] | None,
    ybus: sparse.csr_array,
) -> tuple[Complexes, Floats]:
    """The power mismatch at each node for these voltages, and the reactive power of `GridState`."""
    sites, lines, loads = network.sites, network.dc_lines, network.loads
    at_node = sparse.eye_array(network.size + 1, format="csr")
    controls_voltage = np.append(sites.holds_voltage, np.ones(lines.node.size, dtype=bool))
    node = np.append(network.unit_node, lines.node)
    q_mvar: Floats = np.tile(np.append(sites.set_mvar, np.zeros(lines.node.size)), (len(rows), 1))
    sent_mw = np.tile(lines.p_mw, (len(rows), 1))
    if given is not None:
        q_mvar = np.array([np.append(s.q_mvar, s.dc_mvar) for s in given]) * ~controls_voltage
        sent_mw = np.array([s.dc_mw for s in given])
    mismatch = (np.hstack([p_mw, *lines.injections_mw(sent_mw)]) + 1j * q_mvar) @ at_node[node]
    mismatch += timeline.fixed_outputs_mva(rows) @ at_node[network.fixed_outputs.node]
    mismatch -= loads.at_voltages(timeline.loads_mva[rows], np.abs(v)) @ at_node[loads.node]
    supplied = np.sort(np.concatenate([island.nodes for island in network.islands]))
    mismatch[:, supplied] -= v[:, supplied] * (v[:, supplied] @ ybus.T).conj()
    mismatch[:, -1] = 0
    controllers = np.bincount(node[controls_voltage], minlength=network.size)
    q_mvar[:, controls_voltage] = (
        -mismatch.imag[:, node[controls_voltage]] / controllers[node[controls_voltage]]
    )
    return mismatch, q_mvar


def _mismatch_violations(
    network: Network,
    mismatch: Complexes,
    v: Complexes,
    at_case_set_points: bool,
    audit_tolerance_mw: float | None,
) -> Found:
    """Where the voltages do not solve a period's power flow, or miss their set-points."""
    found: Found = []
    tolerance_mw = BALANCE_TOLERANCE_MW if audit_tolerance_mw is None else audit_tolerance_mw
    set_pu = network.vm_set_pu if at_case_set_points else network.source_vm_pu
    for island in network.islands:
        residual, where = mismatch[:, island.nodes], in_island(network, island)
        balance_mw = residual.real.sum(axis=1)
        for k in np.flatnonzero(~(np.abs(balance_mw) <= tolerance_mw)).tolist():
            violations = balance_violations(float(balance_mw[k]), tolerance_mw, where)
            found += [(k, violation) for violation in violations]
        residual[:, island.circuit.reference] = 0
        residual.imag[:, island.equations.holds] = 0
        off_pu = np.abs(np.abs(v[:, island.nodes]) - set_pu[island.nodes]) > 1e-8
        for k in np.flatnonzero(
            ((np.abs(residual) > BALANCE_TOLERANCE_MW) | off_pu).any(1)
        ).tolist():
            worst = float(np.abs(residual[k]).max())
            message = f"the voltages{where} miss a set-point, or the power flow by {worst:.4g} MVA"
            found.append((k, Violation("balance", None, worst, 0.0, worst, "MVA", message)))
    return found
