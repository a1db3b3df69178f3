"""Let pandapower solve the AC power flow of a net, and read what it found."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass

import numpy as np
import pandapower as pp
from pandapower import pandapowerNet

from kronflow.grid.network import Network
from kronflow.grid.pandapower.branches import END_NAMES, WINDINGS, rated_mva
from kronflow.grid.pandapower.frames import numbers, put, rows_of
from kronflow.grid.pandapower.internals import lowest_vm_pu, new_result_tables, quietly
from kronflow.grid.pandapower.joining import join
from kronflow.model.types import Complexes, Floats

_MOST_JOINED_BUSES = 12_000
_MOST_JOINED_NETS = 100
_SAME_SOLUTION_PU = 1e-6
_REACTIVE_LIMITS = {
    "gen": ("min_q_mvar", "max_q_mvar"),
    "dcline": ("min_q_from_mvar", "max_q_from_mvar", "min_q_to_mvar", "max_q_to_mvar"),
}


@dataclass(frozen=True, eq=False)
class FlowToRun:
    net: pandapowerNet
    """A copy of the network's net, with the dispatch written into it."""
    network: Network
    v: Complexes
    """By node: kronflow's solution, from which `runpp` starts."""


class _Columns(dict[tuple[str, str], Floats]):
    """A solved net's results by table and column, each read once. "rated_mva" is one more."""

    def __init__(self, solved: pandapowerNet) -> None:
        self._solved = solved

    def __missing__(self, key: tuple[str, str]) -> Floats:
        net, (table, name) = self._solved, key
        found = rated_mva(net, table) if name == "rated_mva" else numbers(net[f"res_{table}"], name)
        return self.setdefault(key, found)


class FlowResults:
    """What `runpp` found for a net: in its own tables, or in some `rows` of a `joined` net's."""

    def __init__(
        self,
        net: pandapowerNet,
        network: Network,
        joined: _Columns | None = None,
        rows: Mapping[str, slice] | None = None,
    ) -> None:
        self.network, self._net, self._rows = network, net, rows
        self._columns = _Columns(net) if joined is None else joined

    def _column(self, table: str, name: str) -> Floats:
        values = self._columns[table, name]
        return values if self._rows is None else values[self._rows[table]]

    def bus_voltages(self) -> Complexes:
        phasor: Complexes = np.exp(1j * np.radians(self._column("bus", "va_degree")))
        return phasor * self._column("bus", "vm_pu")

    def unit_powers(self) -> Complexes:
        """Positive for generation."""
        network = self.network
        power = np.empty(len(network.unit_bus), dtype=complex)
        for table, units, rows in rows_of(self._net, network.sites_in_net):
            power[units] = (self._column(table, "p_mw") + 1j * self._column(table, "q_mvar"))[rows]
        return np.where(network.sites.consumes, -power, power)

    def converter_mvar(self) -> Floats:
        """What is injected at the DC lines' sending ends, then at their receiving ends."""
        lines = self.network.dc_lines
        ends = -np.array([self._column("dcline", f"q_{e}_mvar")[lines.row] for e in ("from", "to")])
        return np.where(lines.reversed, ends[::-1], ends).ravel()

    def branch_powers(self) -> Complexes:
        """Into each end of each branch."""
        branches = self.network.branches
        power = np.full(branches.bus.shape, np.nan, dtype=complex)
        groups = [(table, ends, branches.table == table) for table, ends in END_NAMES.items()]
        groups += [("trafo3w", (side, side), branches.winding == side) for side in WINDINGS]
        for table, ends, chosen in groups:
            for k, end in enumerate(ends if chosen.any() else ()):
                mva = self._column(table, f"p_{end}_mw") + 1j * self._column(table, f"q_{end}_mvar")
                power[chosen, k] = mva[branches.row[chosen]]
        return power

    def reported_loadings(self) -> Floats:
        """pandapower's own, in percent, where current is what is limited; NaN elsewhere."""
        branches = self.network.branches
        percent, by_current = np.full(len(branches), np.nan), branches.kind == "current"
        for table in ("line", "trafo"):
            if (chosen := by_current & (branches.table == table)).any():
                # Its percentage is of its own rating, which may not be the one in force.
                of_own = self._column(table, "loading_percent") * self._column(table, "rated_mva")
                percent[chosen] = of_own[branches.row[chosen]] / branches.full_mva[chosen]
        return percent


def run_pandapower(flows: Iterable[FlowToRun]) -> Iterator[FlowResults | None]:
    """The results of each in turn; None where `runpp` does not converge.

    They must all be of one case. A net that is the only one also gets its own result tables.
    """
    batch: list[FlowToRun] = []
    for flow in flows:
        batch.append(flow)
        if len(batch) >= min(_MOST_JOINED_NETS, _MOST_JOINED_BUSES // len(flow.network.bus_node)):
            yield from _run_together(batch)
            batch = []
    if batch:
        yield from _run_together(batch)


def _run_alone(flow: FlowToRun) -> FlowResults | None:
    with _adapted_to_runpp(flow):
        _runpp(flow.net, [flow])
    return FlowResults(flow.net, flow.network) if flow.net["converged"] else None


def _run_together(flows: Sequence[FlowToRun]) -> Iterator[FlowResults | None]:
    """One net that fails or disagrees must not decide for the others, so then each is run alone."""
    if len(flows) > 1:
        with ExitStack() as stack:
            for flow in flows:
                stack.enter_context(_adapted_to_runpp(flow))
            net, rows = join([flow.net for flow in flows])
        if _runpp(net, flows):
            columns = _Columns(net)
            off_pu = np.abs(columns["bus", "vm_pu"] - np.abs(_bus_voltages(flows)))
            if not (off_pu > _SAME_SOLUTION_PU).any():
                pairs = zip(flows, rows, strict=True)
                return (FlowResults(flow.net, flow.network, columns, own) for flow, own in pairs)
    return map(_run_alone, flows)


def _bus_voltages(flows: Sequence[FlowToRun]) -> Complexes:
    return np.concatenate([flow.v[flow.network.bus_node] for flow in flows])


@contextmanager
def _adapted_to_runpp(flow: FlowToRun) -> Iterator[None]:
    """Replace, for the length of a run, the tables that `runpp` would misread.

    A voltage-dependent load takes its power at kronflow's voltage, since `runpp` would give all
    that stands at a bus the mean dependence of its loads, and leaves it out at the slack. An
    infinite reactive limit would make the reactive power NaN.
    """
    net, loads, stated = flow.net, flow.network.loads, {}
    if loads.shares is not None:
        stated["load"], net["load"], own = net["load"], net["load"].copy(), loads.table == "load"
        mva = loads.at_voltages(loads.mva, np.abs(flow.v))[own]
        put(net["load"], loads.row[own], p_mw=mva.real, q_mvar=mva.imag)
    for name, columns in _REACTIVE_LIMITS.items():
        if len(net[name]) and any(np.isinf(numbers(net[name], column)).any() for column in columns):
            stated[name] = net[name]
            net[name] = net[name].assign(**dict.fromkeys(columns, np.nan))
    yield
    net.update(stated)


def _runpp(net: pandapowerNet, flows: Sequence[FlowToRun]) -> bool:
    """Whether it converges, from kronflow's voltages, to a solution with the same lowest one."""
    start = np.nan_to_num(_bus_voltages(flows), nan=1.0)
    lowest_pu = min(np.nanmin(np.abs(flow.v)) for flow in flows)
    rounding_mva = min(
        max(float(island.circuit.tolerance_mva.max()) for island in flow.network.islands)
        for flow in flows
    )
    # pandapower guesses the angles of hidden buses itself, at times so badly that only its own
    # DC start leads to the solution.
    for angles in (np.angle(start, deg=True).tolist(), "dc"):
        with suppress(pp.LoadflowNotConverged), quietly(), new_result_tables(net):
            pp.runpp(
                net,
                init_vm_pu=np.abs(start).tolist(),  # Arrays fail on a net with hidden buses.
                init_va_degree=angles,
                tolerance_mva=max(1e-8, 4 * rounding_mva) / flows[0].network.base_mva,
                max_iteration=30,
                voltage_depend_loads=False,
                lightsim2grid=False,
                numba=False,  # Compiling would cost seconds, and save a few milliseconds.
            )
            if abs(lowest_vm_pu(net) - lowest_pu) < _SAME_SOLUTION_PU:
                return True
    return False
