"""Put a dispatch into a copy of the net, let pandapower solve it, and read what it found."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
import pandapower as pp
from pandapower import pandapowerNet

from kronflow.grid.network import Network
from kronflow.grid.pandapower.branches import END_NAMES, WINDINGS, rated_mva
from kronflow.grid.pandapower.frames import numbers, put, rows_of
from kronflow.grid.pandapower.internals import (
    can_recycle,
    lowest_vm_pu,
    quietly,
    set_recycled_start,
)
from kronflow.grid.pandapower.writing import current_net, write_outputs, write_powers
from kronflow.model.types import Complexes, Floats

_MVAR_LIMITS = {
    "gen": ("min_q_mvar", "max_q_mvar"),
    "dcline": ("min_q_from_mvar", "max_q_from_mvar", "min_q_to_mvar", "max_q_to_mvar"),
}


def run_pandapower(
    network: Network, p_mw: Floats, v: Complexes, earlier: pandapowerNet | None = None
) -> pandapowerNet | None:
    """`runpp` on the dispatch, starting from the voltages `v` by node; None if it fails.

    `earlier` is the result for another period with the same topology. It is overwritten, so that
    pandapower need not convert the net and build its admittances again.
    """
    # A motor may have been written as an added load, which a second writing would add again.
    reused = earlier is not None and can_recycle(earlier) and "motor" not in network.loads.table
    net = earlier if reused else current_net(network)
    if reused:
        write_powers(net, network.loads, network.loads.mva)
        write_powers(net, network.fixed_outputs, network.fixed_outputs.mva)
    write_outputs(net, network, p_mw)
    return net if solve_from(net, network, v, recycle=reused) else None


def solve_from(
    net: pandapowerNet, network: Network, v: Complexes, *, recycle: bool = False
) -> bool:
    """`runpp` on a net of this network, from the voltages `v` by node; whether it converged.

    A voltage-dependent load takes its power at `v`, since `runpp` would give all that stands at a
    bus the mean dependence of its loads, and leaves it out at the slack.
    """
    loads, stated = network.loads, {}
    if loads.shares is not None:
        stated["load"], net["load"], own = net["load"], net["load"].copy(), loads.table == "load"
        mva = loads.at_voltages(loads.mva, np.abs(v))[own]
        put(net["load"], loads.row[own], p_mw=mva.real, q_mvar=mva.imag)
    for name, columns in _MVAR_LIMITS.items():  # An infinite one would make its Q NaN.
        if len(net[name]) and any(np.isinf(numbers(net[name], column)).any() for column in columns):
            stated[name] = net[name]
            net[name] = net[name].assign(**dict.fromkeys(columns, np.nan))
    start = np.nan_to_num(v[network.bus_node], nan=1.0)
    rounding_mva = max(float(island.circuit.tolerance_mva.max()) for island in network.islands)
    # pandapower guesses the angles of hidden buses itself, at times so badly that only its own
    # DC start leads to the solution.
    ours = np.angle(start, deg=True).tolist()
    attempts: list[tuple[Any, Any]] = [(ours, None), ("dc", None)]
    if recycle:
        set_recycled_start(net, start)
        attempts.insert(0, (ours, {"bus_pq": True, "gen": True, "trafo": False}))
    for angles, recycled in attempts:
        with suppress(pp.LoadflowNotConverged), quietly():
            pp.runpp(
                net,
                init_vm_pu=np.abs(start).tolist(),  # Arrays fail on a net with hidden buses.
                init_va_degree=angles,
                tolerance_mva=max(1e-8, 4 * rounding_mva) / network.base_mva,
                recycle=recycled,
                max_iteration=30,
                voltage_depend_loads=False,
                lightsim2grid=False,
                numba=False,  # Compiling would cost seconds, and save a few milliseconds.
            )
            if abs(lowest_vm_pu(net) - np.nanmin(np.abs(v))) < 1e-6:
                break
    net.update(stated)
    return bool(net["converged"])


def bus_results(net: pandapowerNet) -> Complexes:
    results = net["res_bus"]
    turn: Complexes = np.exp(1j * np.radians(numbers(results, "va_degree")))
    return turn * numbers(results, "vm_pu")


def unit_results(network: Network, net: pandapowerNet) -> Complexes:
    """Each unit's active and reactive power in the solved net, positive for generation."""
    power = np.empty(len(network.unit_bus), dtype=complex)
    for table, units, rows in rows_of(net, network.sites_in_net):
        results = net[f"res_{table}"]
        power[units] = (numbers(results, "p_mw") + 1j * numbers(results, "q_mvar"))[rows]
    return np.where(network.sites.consumes, -power, power)


def converter_results(network: Network, net: pandapowerNet) -> Floats:
    """The reactive power injected at the DC lines' sending ends, then at their receiving ends."""
    lines = network.dc_lines
    if not len(lines):
        return np.zeros(0)
    ends = -np.array([numbers(net["res_dcline"], f"q_{e}_mvar")[lines.row] for e in ("from", "to")])
    return np.where(lines.reversed, ends[::-1], ends).ravel()


def write_mvar(net: pandapowerNet, network: Network, q_mvar: Floats) -> None:
    """Replace pandapower's split of reactive power by ours: units, then `converter_results`."""
    for table, units, rows in rows_of(net, network.sites_in_net):
        if table in ("gen", "ext_grid"):
            put(net[f"res_{table}"], rows, q_mvar=q_mvar[units])
    if len(lines := network.dc_lines):
        ends = -q_mvar[len(network.unit_bus) :].reshape(2, -1)
        ends = np.where(lines.reversed, ends[::-1], ends)
        put(net["res_dcline"], lines.row, q_from_mvar=ends[0], q_to_mvar=ends[1])


def branch_results(network: Network, net: pandapowerNet) -> tuple[Complexes, Floats]:
    """The power into each end, and pandapower's loading where current is what is limited."""
    branches = network.branches
    power = np.full(branches.bus.shape, np.nan, dtype=complex)
    reported, by_current = np.full(len(branches), np.nan), branches.kind == "current"
    groups = [(table, ends, branches.table == table) for table, ends in END_NAMES.items()]
    groups += [("trafo3w", (side, side), branches.winding == side) for side in WINDINGS]
    for table, ends, chosen in groups:
        if chosen.any():
            results, rows = net[f"res_{table}"], branches.row[chosen]
            for k, end in enumerate(ends):
                p_mw, q_mvar = numbers(results, f"p_{end}_mw"), numbers(results, f"q_{end}_mvar")
                power[chosen, k] = (p_mw + 1j * q_mvar)[rows]
            if table in ("line", "trafo") and by_current[chosen].any():
                # pandapower's percentage is of its own rating, which may not be the one in force.
                share = rated_mva(net, table)[rows] / branches.full_mva[chosen]
                reported[chosen] = share * numbers(results, "loading_percent")[rows]
    return power, np.where(by_current, reported, np.nan)
