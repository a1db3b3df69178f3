"""Check a network's schedule: every period on pandapower's admittances, and some by `runpp`."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from itertools import count

import numpy as np
from pandapower import pandapowerNet
from scipy import sparse

from kronflow.checks.ac import BALANCE_TOLERANCE_MW, NO_FLOW, check_ac, cures, in_island
from kronflow.checks.fleet import TOLERANCE_MW, Found, balance_violations
from kronflow.checks.limits import GridState, unsupplied_loads, violated_limits
from kronflow.checks.periods import Checked, violated_unit_limits
from kronflow.grid.loading import branch_powers
from kronflow.grid.network import Network
from kronflow.grid.operating_point import OperatingPoint, SetPoints
from kronflow.grid.pandapower.internals import last_admittances
from kronflow.grid.timeline import Timeline
from kronflow.model.check import Extremes
from kronflow.model.collector import collector_paused
from kronflow.model.errors import ConvergenceError
from kronflow.model.progress import Progress
from kronflow.model.types import Complexes, Floats, Ints
from kronflow.model.violation import Violation
from kronflow.model.wording import Note

ALL_BY_RUNPP_UP_TO = 48
_EVENLY_SAMPLED = 10
_CELLS_AT_ONCE = 100_000


def check_network_schedule(
    timeline: Timeline,
    p_mw: Floats,
    v: Complexes,
    *,
    enforced: Collection[str],
    set_points: Sequence[SetPoints] | None = None,
    full: bool = False,
    unit_mw: float = TOLERANCE_MW,
    forgiven_mw: float | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> Checked:
    """`v` is by period and node, and NaN for a period that has no power flow."""
    network = timeline.case.require_network("the AC check")
    error_mw, found = np.full(len(timeline), np.nan), violated_unit_limits(timeline, p_mw, unit_mw)
    extremes = np.full((len(timeline), 3), np.nan)
    unsolved = np.zeros(len(timeline), dtype=bool)
    for topology, rows in timeline.by_topology():
        nodes = topology.elements.bus_node
        unsolved[rows] = np.isnan(v[np.ix_(rows, nodes[nodes >= 0])]).any(axis=1)
    found += [(t, NO_FLOW) for t in np.flatnonzero(unsolved).tolist()]
    periods = sample = np.flatnonzero(~unsolved)
    if len(periods) > ALL_BY_RUNPP_UP_TO and not (full or timeline.case.enforce_q_limits):
        demand_mw = timeline.horizon.demand_mw[periods]
        even = np.linspace(0, len(periods) - 1, _EVENLY_SAMPLED).round().astype(np.intp)
        # Each topology needs a run of its own, which gives pandapower's admittances for it.
        firsts = np.unique(timeline.topology_of[periods], return_index=True)[1]
        sample = periods[np.unique([*even, *firsts, demand_mw.argmin(), demand_mw.argmax()])]
    by, notes, done = "pandapower AC power flow, every period", [], count()
    for topology, own in timeline.by_topology():
        verified = None
        for t in np.intersect1d(own, sample).tolist():
            if progress is not None:
                progress(Progress("checks", next(done), len(sample)))
            point = OperatingPoint(p_mw[t], v[t], None if set_points is None else set_points[t])
            point = topology.running_part(point)
            try:
                verified = check_ac(
                    timeline.case_at(t),
                    point,
                    enforced=enforced,
                    forgiven_mw=forgiven_mw,
                    earlier=verified,
                )
            except ConvergenceError as error:
                raise timeline.at_period(t, error) from None
            error_mw[t], extremes[t] = verified.check.balance_error_mw, verified.state.extremes()
            found += [(t, violation) for violation in verified.check.violations]
        if verified is None or not len(others := np.setdiff1d(own[~unsolved[own]], sample)):
            continue
        left = topology.network
        case = replace(timeline.case.with_units(topology.units), network=left)
        ybus = _admittances(left, verified.net)
        for rows in np.array_split(others, -(-len(others) * left.size // _CELLS_AT_ONCE)):
            given = (
                None
                if set_points is None
                else [topology.running_set_points(set_points[t]) for t in rows]
            )
            own_mw = p_mw[np.ix_(rows, topology.units)]
            surplus, q_mvar = _surplus(timeline, left, rows, own_mw, v[rows], given, ybus)
            error_mw[rows] = surplus.real.sum(axis=1)
            loading = branch_powers(left, v[rows])[1]
            state = GridState(v[rows][:, left.bus_node], loading, own_mw, q_mvar)
            extremes[rows] = state.extremes()
            broken = _mismatches(left, surplus, v[rows], given is None, forgiven_mw)
            with collector_paused():  # A year can break a hundred thousand limits.
                broken += violated_limits(case, state, enforced, forgiven_mw or 0.0)
                found += [(int(rows[k]), violation) for k, violation in broken]
                found += _unsupplied(timeline, left, rows)
    if len(sample) < len(periods):
        words = (
            f"pandapower's AC power flow was run on a sample of {len(sample)} of the "
            f"{len(periods):,} periods; --full-check runs it on all of them."
        )
        by = f"every period on pandapower's admittances, and {len(sample)} by its AC power flow"
        notes.append(Note("sampled_check", words))
    checked = Checked.of(timeline, error_mw, found, by, *notes)
    advice = cures(timeline.case, checked.check.violations)
    check = replace(checked.check, extremes=Extremes.over(extremes), cures=advice)
    if network.loads.shares is not None:
        taken = network.loads.at_voltages(timeline.loads_mva, np.abs(v)) - timeline.loads_mva
        checked = replace(checked, demand_mw=timeline.horizon.demand_mw + taken.real.sum(axis=1))
    if set_points is not None:
        per_hour = np.zeros(len(timeline))
        for topology, own in timeline.by_topology():
            left = topology.elements
            per_hour[own] = [left.cost_of(topology.running_set_points(set_points[t])) for t in own]
        checked = replace(checked, other_cost=per_hour * timeline.horizon.hours)
    return replace(checked, check=check, extremes=extremes)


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


def _admittances(network: Network, net: pandapowerNet) -> sparse.csr_array:
    """The Ybus of the net's last `runpp`, in MVA. Its rows are the supplied nodes, in order."""
    if all(island.circuit.size == 1 for island in network.islands):  # `runpp` then keeps none
        in_order = sorted(network.islands, key=lambda island: island.nodes[0])
        return sparse.csr_array(sparse.diags_array([island.circuit.y[0] for island in in_order]))
    return last_admittances(net)


def _surplus(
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
    holds = np.append(sites.holds_voltage, np.ones(lines.node.size, dtype=bool))
    node = np.append(network.unit_node, lines.node)
    q_mvar: Floats = np.tile(np.append(sites.set_mvar, np.zeros(lines.node.size)), (len(rows), 1))
    sent_mw = np.tile(lines.p_mw, (len(rows), 1))
    if given is not None:
        q_mvar = np.array([np.append(s.q_mvar, s.dc_mvar) for s in given]) * ~holds
        sent_mw = np.array([s.dc_mw for s in given])
    surplus = (np.hstack([p_mw, *lines.injections_mw(sent_mw)]) + 1j * q_mvar) @ at_node[node]
    surplus += timeline.fixed_outputs_mva(rows) @ at_node[network.fixed_outputs.node]
    surplus -= loads.at_voltages(timeline.loads_mva[rows], np.abs(v)) @ at_node[loads.node]
    supplied = np.sort(np.concatenate([island.nodes for island in network.islands]))
    surplus[:, supplied] -= v[:, supplied] * (v[:, supplied] @ ybus.T).conj()
    surplus[:, -1] = 0
    holders = np.bincount(node[holds], minlength=network.size)
    q_mvar[:, holds] = -surplus.imag[:, node[holds]] / holders[node[holds]]
    return surplus, q_mvar


def _mismatches(
    network: Network, surplus: Complexes, v: Complexes, own_set_points: bool, forgiven: float | None
) -> Found:
    """Whether these voltages solve each period's power flow."""
    found: Found = []
    tolerance_mw = BALANCE_TOLERANCE_MW if forgiven is None else forgiven
    set_pu = network.vm_set_pu if own_set_points else network.source_vm_pu
    for island in network.islands:
        left, where = surplus[:, island.nodes], in_island(network, island)
        balance_mw = left.real.sum(axis=1)
        for k in np.flatnonzero(~(np.abs(balance_mw) <= tolerance_mw)).tolist():
            violations = balance_violations(float(balance_mw[k]), tolerance_mw, where)
            found += [(k, violation) for violation in violations]
        left[:, island.circuit.reference] = 0
        left.imag[:, island.equations.holds] = 0
        off_pu = np.abs(np.abs(v[:, island.nodes]) - set_pu[island.nodes]) > 1e-8
        for k in np.flatnonzero(((np.abs(left) > BALANCE_TOLERANCE_MW) | off_pu).any(1)).tolist():
            worst = float(np.abs(left[k]).max())
            message = f"the voltages{where} miss a set-point, or the power flow by {worst:.4g} MVA"
            found.append((k, Violation("balance", None, worst, 0.0, worst, "MVA", message)))
    return found
