"""Check a network's schedule: every period on pandapower's admittances, and some by `runpp`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from pandapower import pandapowerNet
from scipy import sparse

from kronflow.checks.ac import (
    BALANCE_TOLERANCE_MW,
    NO_FLOW,
    allowed_loading,
    check_ac,
    in_island,
)
from kronflow.checks.fleet import TOLERANCE_MW, balance_violations
from kronflow.checks.periods import Checked, Found, broken_unit_limits
from kronflow.grid.case import Case
from kronflow.grid.circuit import Equations
from kronflow.grid.loading import branch_flows, overload
from kronflow.grid.network import Network
from kronflow.grid.pandapower.internals import last_admittances
from kronflow.grid.power_flow import Flow
from kronflow.model.errors import ConvergenceError, name_some
from kronflow.model.progress import Progress
from kronflow.model.types import Complexes, Floats, Ints
from kronflow.model.violation import Violation
from kronflow.network.local_model import Iterate
from kronflow.network.newton import IslandOutcome
from kronflow.studies.schedule.timeline import Timeline

ALL_BY_RUNPP_UP_TO = 48
_EVENLY_SAMPLED = 10
_CELLS_AT_ONCE = 100_000


def check_network_schedule(
    timeline: Timeline,
    p_mw: Floats,
    v: Complexes,
    *,
    lines_held: bool,
    full: bool = False,
    unit_mw: float = TOLERANCE_MW,
    forgiven_mw: float | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> Checked:
    """`v` is by period and node, and NaN for a period that has no power flow."""
    network = timeline.case.require_network("the AC check")
    tolerance_mw = BALANCE_TOLERANCE_MW if forgiven_mw is None else forgiven_mw
    error_mw, found = np.full(len(timeline), np.nan), broken_unit_limits(timeline, p_mw, unit_mw)
    nodes = np.concatenate([island.nodes for island in network.islands])
    unsolved = np.isnan(v[:, nodes]).any(axis=1)
    found += [(t, NO_FLOW) for t in np.flatnonzero(unsolved).tolist()]
    periods = sample = np.flatnonzero(~unsolved)
    if len(periods) > ALL_BY_RUNPP_UP_TO and not (full or timeline.case.enforce_q_limits):
        demand_mw = timeline.horizon.demand_mw[periods]
        even = np.linspace(0, len(periods) - 1, _EVENLY_SAMPLED).round().astype(np.intp)
        sample = periods[np.union1d(even, [demand_mw.argmin(), demand_mw.argmax()])]
    for done, t in enumerate(sample.tolist()):
        if progress is not None:
            progress(Progress("checks", done, len(sample)))
        case = timeline.case_at(t)
        try:
            verified = check_ac(
                case,
                _outcomes(case, p_mw[t], v[t]),
                lines_held=lines_held,
                tolerance_mw=tolerance_mw,
                overload_tolerance_mva=forgiven_mw or 0.0,
            )
        except ConvergenceError as error:
            raise timeline.at_period(t, error) from None
        error_mw[t] = verified.check.balance_error_mw
        found += [(t, violation) for violation in verified.check.violations]
    if len(sample) == len(periods):
        return Checked.of(timeline, error_mw, found, "pandapower AC power flow, every period")

    others, ybus = np.setdiff1d(periods, sample), _admittances(network, verified.net)
    for rows in np.array_split(others, -(-len(others) * network.size // _CELLS_AT_ONCE)):
        found += _mismatches(timeline, rows, p_mw[rows], v[rows], ybus, error_mw, tolerance_mw)
    found += _overloads(timeline, others, v, lines_held, forgiven_mw or 0.0)
    note = (
        f"runpp checked periods {name_some([timeline.labels[t] for t in sample], len(sample))}, "
        "and only for those are voltage and reactive limits reported; --full-check runs it on all."
    )
    by = f"every period on pandapower's admittances, {len(sample)} by its AC power flow"
    return Checked.of(timeline, error_mw, found, by, note)


def _outcomes(case: Case, p_mw: Floats, v: Complexes) -> list[IslandOutcome]:
    """What `check_ac` takes. With reactive limits, a node off its set-point has given it up."""
    outcomes = []
    for island in case.require_network("the AC check").islands:
        equations, own = island.equations, v[island.nodes]
        released = np.abs(np.abs(own) - equations.vm_set_pu) > 1e-10
        if case.enforce_q_limits and released.any():
            equations = Equations(island.circuit, np.where(released, np.nan, equations.vm_set_pu))
        flow = Flow.guess(equations, own, island.single_slack())
        point = Iterate(p_mw[island.units], flow, 0.0, np.zeros(0))
        switched = replace(island, equations=equations)
        outcomes.append(IslandOutcome("optimal", switched, island.limits, point, ()))
    return outcomes


def _admittances(network: Network, net: pandapowerNet) -> sparse.csr_array:
    """The Ybus of the net's last `runpp`, in MVA. Its rows are the supplied nodes, in order."""
    if all(island.circuit.size == 1 for island in network.islands):  # `runpp` then keeps none
        in_order = sorted(network.islands, key=lambda island: island.nodes[0])
        return sparse.csr_array(sparse.diags_array([island.circuit.y[0] for island in in_order]))
    return last_admittances(net)


def _mismatches(
    timeline: Timeline,
    rows: Ints,
    p_mw: Floats,
    v: Complexes,
    ybus: sparse.csr_array,
    error_mw: Floats,
    tolerance_mw: float,
) -> Found:
    """Whether these voltages solve each period's power flow. Fills in `error_mw`."""
    network = timeline.case.require_network("the AC check")
    at_node = sparse.eye_array(network.size + 1, format="csr")
    surplus = p_mw @ at_node[network.bus_node[network.unit_bus]]
    surplus = surplus - timeline.loads_mva[rows] @ at_node[network.loads.node]
    supplied = np.sort(np.concatenate([island.nodes for island in network.islands]))
    surplus[:, supplied] -= v[:, supplied] * (v[:, supplied] @ ybus.T).conj()
    found: Found = []
    error_mw[rows] = 0
    for island in network.islands:
        equations, left = island.equations, surplus[:, island.nodes] + island.fixed_mva
        balance_mw = left.real.sum(axis=1)
        error_mw[rows] += balance_mw
        where = in_island(network, island)
        for k in np.flatnonzero(~(np.abs(balance_mw) <= tolerance_mw)):
            violations = balance_violations(float(balance_mw[k]), tolerance_mw, where)
            found += [(int(rows[k]), violation) for violation in violations]
        left[:, island.circuit.reference] = 0
        left.imag[:, equations.holds] = 0
        off_pu = np.abs(np.abs(v[:, island.nodes]) - equations.vm_set_pu) > 1e-8
        for k in np.flatnonzero(((np.abs(left) > BALANCE_TOLERANCE_MW) | off_pu).any(axis=1)):
            worst = float(np.abs(left[k]).max())
            message = f"the voltages{where} miss a set-point, or the power flow by {worst:.4g} MVA"
            violation = Violation("balance", None, worst, 0.0, worst, "MVA", message)
            found.append((int(rows[k]), violation))
    return found


def _overloads(
    timeline: Timeline, periods: Ints, v: Complexes, held: bool, forgiven_mva: float
) -> Found:
    network = timeline.case.require_network("the AC check")
    branches = network.branches
    if np.isnan(branches.limit_percent).all():
        return []
    allowed = allowed_loading(branches, forgiven_mva)
    found: Found = []
    for t in periods.tolist():
        loading = branch_flows(network, v[t]).loading_percent
        for k in np.flatnonzero(loading > allowed).tolist():
            found.append((t, overload(network, k, float(loading[k]), enforced=held)))
    return found
