"""A solved network as MATPOWER's matrices. Each electrical node is a bus, hidden ones included."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from itertools import zip_longest
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from kronflow.grid.case import Case
from kronflow.grid.injections import summed_at
from kronflow.grid.network import Network
from kronflow.grid.pandapower.frames import numbers
from kronflow.grid.pandapower.solved import FlowResults
from kronflow.io.matpower.from_units import SWITCHING_COSTS, cost_matrix, gen_matrix
from kronflow.io.matpower.matrices import FLOW_LIMIT_FIELD
from kronflow.model.errors import InputError, name_some
from kronflow.model.types import Complexes, Floats, Ints, Label
from kronflow.model.wording import Note, naming

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_NO_MAXIMUM_PU = 2.0
"""As in pandapower. PYPOWER's optimal power flow cannot start from an infinite one."""
_BINDING_SHARE = 0.999
_ROUNDING = 1e-11
"""Relative to a branch's admittance, what is smaller comes of arithmetic alone."""


def matpower_fields(net: pandapowerNet, case: Case) -> tuple[dict[str, Any], list[Note]]:
    """The fields of mpc, and notes on what they hold otherwise than the case does."""
    network, notes = case.require_network("--export"), list[Note]()
    nodes = np.sort(np.concatenate([island.nodes for island in network.islands]))
    place = np.full(network.size, -1)
    shown = np.flatnonzero(network.bus_node >= 0)[::-1]
    place[network.bus_node[shown]] = shown
    number = _bus_numbers(network, nodes, place, notes)
    v = _voltages(network, net, nodes, place)
    branch, shunts, branch_names, kind = _branches(case, nodes, number, v, notes)
    sources = nodes[~np.isnan(network.source_vm_pu[nodes])]
    gen = gen_matrix(case, FlowResults(net, network).unit_powers(), number, v, sources, notes)
    costs = [case.fleet.costs, *filter(None, [network.sites.q_costs])]
    gencost = cost_matrix(costs, case.fleet.labels, len(gen))
    for column, name in enumerate(SWITCHING_COSTS, 1):
        gencost[: len(case.fleet), column] = np.nan_to_num(case.fleet.column(name))
    fleet, bus_names = case.fleet, _names(network.bus_labels, network.element_names("bus"))
    fields = {
        "version": "2",
        "baseMVA": network.base_mva,
        "bus": _buses(case, net, number, place, v, shunts, notes)[nodes],
        "gen": gen,
        "branch": branch,
        "gencost": gencost,
        "bus_name": [bus_names[at] if at >= 0 else "" for at in place[nodes]],
        "gen_name": [*_names(fleet.labels, fleet.descriptions()), *["xward"] * len(sources)],
        "branch_name": branch_names,
    }
    if fleet.fuels:
        fields["genfuel"] = [*fleet.descriptions()["fuel"], *[""] * len(sources)]
    if kind != "mva":
        fields[FLOW_LIMIT_FIELD] = kind
        words = f"The exported ratings limit {kind}; in MATPOWER, set opf.flow_lim to"
        notes.append(Note("export_flow_limit", f"{words} '{'P' if kind == 'mw' else 'I'}'."))
    return fields | _dc_lines(network, net, number, v, notes), notes


def _names(labels: Iterable[Label], described: Mapping[str, list[str]]) -> list[str]:
    """Each element's name, or else its label."""
    return [name or str(label) for label, name in zip_longest(labels, described.get("name", ()))]


def _bus_numbers(network: Network, nodes: Ints, place: Ints, notes: list[Note]) -> Ints:
    shown, hidden = nodes[place[nodes] >= 0], nodes[place[nodes] < 0]
    labels = [network.bus_labels[at] for at in place[shown]]
    number = np.zeros(network.size, dtype=np.intp)
    if all(isinstance(label, int) and 0 <= label < 10**9 for label in labels):
        number[shown] = np.array(labels) + (0 in labels)
    else:
        number[shown] = place[shown] + 1
    number[hidden] = number.max() + 1 + np.arange(len(hidden))
    if len(hidden) or number[shown].tolist() != list(network.bus_labels):
        words = "The exported buses are numbered anew, with those joined by switches as one and "
        words += "without any that is unsupplied; mpc.bus_name has their names or labels."
        notes.append(Note("export_renumbered", words))
    return number


def _voltages(network: Network, net: pandapowerNet, nodes: Ints, place: Ints) -> Complexes:
    """By node. pandapower reports none for hidden nodes, but no MW enter them."""
    at_bus = numbers(net["res_bus"], "vm_pu") * np.exp(
        1j * np.radians(numbers(net["res_bus"], "va_degree"))
    )
    v = np.where(place >= 0, at_bus[net["res_bus"].index.get_indexer(net["bus"].index)][place], 0)
    v, links = np.nan_to_num(v), network.links
    near, far = links.ends.ravel(), links.ends[::-1].ravel()
    entries = (np.append(links.y_self, links.y_mutual), (np.tile(near, 2), np.append(near, far)))
    y = sparse.csr_array(entries, shape=(network.size, network.size))
    hidden = nodes[place[nodes] < 0]
    set_vm_pu = network.source_vm_pu[hidden]
    if len(passive := hidden[np.isnan(set_vm_pu)]):
        inner = y[passive][:, passive] + sparse.diags_array(network.shunts[passive])
        v[passive] = spsolve(inner.tocsc(), -(y[passive] @ v))
    sources, vm = hidden[~np.isnan(set_vm_pu)], set_vm_pu[~np.isnan(set_vm_pu)]
    pull = y[sources] @ v
    lead = np.arccos(np.clip(-vm * y.diagonal()[sources].real / np.abs(pull), -1, 1))
    v[sources] = vm * np.exp(1j * (np.angle(pull) - np.copysign(lead, -y.diagonal()[sources].imag)))
    return v


def _buses(
    case: Case,
    net: pandapowerNet,
    number: Ints,
    place: Ints,
    v: Complexes,
    shunts: Complexes,
    notes: list[Note],
) -> Floats:
    network = case.require_network("--export")
    loads, size = network.loads, network.size
    load = loads.at_nodes(size) - network.fixed_outputs.at_nodes(size)
    shunts = shunts + network.shunts
    if len(fixed := network.fixed_outputs.labels):
        words = "The fixed output of {} is exported as negative load."
        notes.append(Note("export_as_load", naming(fixed, words)))
    if loads.shares is not None:
        current, impedance = (
            summed_at(loads.node, part, size) for part in loads.dependent_mva(loads.mva)
        )
        load, shunts = load + current * (np.abs(v) - 1) - impedance, shunts + impedance.conj()
        words = "Loads at constant impedance are exported as shunts, and those at constant current"
        notes.append(Note("export_load_model", f"{words} as the power that they take now."))
    kind = np.ones(size)
    kind[network.unit_node[network.sites.holds_voltage]] = kind[~np.isnan(network.source_vm_pu)] = 2
    kind[network.unit_node[network.slack_units]] = 3
    low, high, assumed = network.voltage_range()
    if not case.opf:
        low, high = np.where(assumed, 0, low), np.where(assumed, np.inf, high)
    high = np.where(np.isinf(high), _NO_MAXIMUM_PU, high)
    kv, ones = np.where(place >= 0, numbers(net["bus"], "vn_kv")[place], 0), np.ones(size)
    powers = (load.real, load.imag, shunts.real, shunts.imag)
    voltages = (np.abs(v), np.angle(v, deg=True))
    return np.column_stack(
        [
            number,
            kind,
            *powers,
            _areas(network, place),
            *voltages,
            kv,
            ones,
            high,
            np.maximum(low, 0),
        ]
    )


def _areas(network: Network, place: Ints) -> Ints:
    """By node. Areas that are not all positive whole numbers are numbered as they occur."""
    areas = network.bus_areas or (1,) * len(network.bus_labels)
    numbers = {area: count for count, area in enumerate(dict.fromkeys(areas), 1)}
    if all(isinstance(area, int) and area > 0 for area in numbers):
        numbers = {area: int(area or 0) for area in numbers}
    return np.array([numbers[area] for area in areas])[np.maximum(place, 0)]


def _branches(
    case: Case, nodes: Ints, number: Ints, v: Complexes, notes: list[Note]
) -> tuple[Floats, Complexes, list[str], str]:
    """The matrix, the shunts by node that a branch cannot hold, the names, and the limits' kind."""
    network = case.require_network("--export")
    branches, links = network.branches, network.links
    supplied = np.isin(links.ends, nodes).all(axis=0)
    bypassed = supplied & (links.ends[0] == links.ends[1])  # Switches join its two ends.
    loops = summed_at(
        links.ends[0], (links.y_self + links.y_mutual).sum(axis=0) * bypassed, network.size
    )
    live = np.flatnonzero(supplied & ~bypassed)
    listed = np.flatnonzero(np.isin(branches.link, live))
    order = np.append(branches.link[listed], np.setdiff1d(live, branches.link[listed]))
    known = _names(branches.label, network.element_names("branch"))
    names = [*(known[k] for k in listed), *[""] * (len(order) - len(listed))]
    if len(listed) < len(branches):
        words = (
            "[Branch|Branches] {} [is|are] not exported, as [it joins|they join] no two "
            "buses in service."
        )
        notes.append(Note("export_idle_branches", naming(np.delete(branches.label, listed), words)))
    links = links.take(order)
    lopsided = ~np.isclose(np.abs(links.y_mutual[0]), np.abs(links.y_mutual[1]), rtol=1e-9, atol=0)
    if lopsided.any():
        which = [name for name, wrong in zip(names, lopsided, strict=True) if wrong]
        raise InputError(
            f"A MATPOWER branch cannot hold {name_some(which)}, whose impedance differs by "
            "direction. Export as .json instead.",
            elements=which,
        )
    with np.errstate(all="ignore"):
        tap = np.sqrt(np.abs(links.y_self[1] / links.y_self[0]))
    tap = np.where((np.abs(tap - 1) > _ROUNDING) & (tap > 0) & np.isfinite(tap), tap, 1.0)
    series = links.series * tap
    half_b = _cleaned(links.y_self[1] - series, series).imag
    own = series + 1j * half_b
    rest = _cleaned(links.y_self - np.array([own / tap**2, own]), series)
    if moved := [name for name, parts in zip(names, rest.T, strict=True) if parts.any()]:
        words = f"The iron losses and the like of {name_some(moved)} are exported as bus shunts."
        notes.append(Note("export_as_shunt", words))
    z = network.base_mva / series
    z = _cleaned(z, z)
    matrix = np.zeros((len(order), 13))
    # Charging is a small difference of large admittances, so its last digits are noise.
    b_pu = [float(f"{b:.11g}") for b in 2 * half_b / network.base_mva]
    shift = np.round(np.degrees(links.shift_rad), 11)
    matrix[:, :5] = np.column_stack([*number[links.ends], z.real, z.imag, b_pu])
    matrix[:, 8:11] = np.column_stack(
        [np.where((tap == 1) & (shift == 0), 0, tap), shift, np.ones(len(tap))]
    )
    matrix[:, 11:] = np.clip(np.degrees(links.angle_limits_rad), -360, 360).T
    rates, kind = _ratings(network, listed, tap[: len(listed)], notes)
    if case.line_limits:
        rates[:, 0] = _equally_binding(network, listed, rates[:, 0], kind, rest, v, notes)
    matrix[: len(listed), [5, 7]] = rates
    return matrix, loops + summed_at(links.ends.ravel(), rest.ravel(), network.size), names, kind


def _cleaned(values: Complexes, scale: Complexes) -> Complexes:
    real, imag = (
        np.where(np.abs(part) > _ROUNDING * np.abs(scale), part, 0)
        for part in (values.real, values.imag)
    )
    return real + 1j * imag


def _ratings(network: Network, listed: Ints, tap: Floats, notes: list[Note]) -> tuple[Floats, str]:
    """rateA and rateC, and what they limit."""
    branches = network.branches.take(listed)
    full, kinds = branches.full_at_ends(), branches.kind
    # One rating serves both ends, whose currents are in the ratio of the tap.
    ratio = np.where(kinds == "current", tap, 1.0)
    rating = np.fmin(full[:, 0] * ratio, full[:, 1]) / np.minimum(ratio, 1)
    percents = np.column_stack([branches.limit_percent, branches.emergency_percent])
    rates = rating[:, None] * percents / 100
    rated = np.isfinite(rates).any(axis=1)
    kind = max(("mva", "current", "mw"), key=kinds[rated].tolist().count)
    if (other := rated & (kinds != kind)).any():
        names = name_some(branches.label[other])
        words = f"A MATPOWER case has one kind of rating, so that of {names} limits {kind} too."
        notes.append(Note("export_mixed_ratings", words))
    return np.nan_to_num(rates, posinf=0), kind


def _equally_binding(
    network: Network,
    listed: Ints,
    rate_a: Floats,
    kind: str,
    moved: Complexes,
    v: Complexes,
    notes: list[Note],
) -> Floats:
    """A MATPOWER rating holds at both ends, and does not see the shunts `moved` to the buses. Where
    either it or the case's own limit binds, it is scaled to give the loading that the case has.
    """
    branches = network.branches.take(listed)
    links = network.links.take(branches.link)
    at_ends = v[links.ends]

    def flows(own: Complexes, kinds: Any) -> Floats:
        current = own * at_ends + links.y_mutual * at_ends[::-1]
        power = at_ends * current.conj()
        return np.abs(
            np.where(kinds == "current", current, np.where(kinds == "mw", power.real, power))
        )

    limits = branches.full_at_ends().T * branches.limit_percent / 100
    loading = np.fmax(*flows(links.y_self, branches.kind) / limits)
    exported = flows(links.y_self - moved[:, : len(listed)], kind).max(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        unlike = (rate_a > 0) & (np.abs(exported / rate_a - loading) > 1e-9) & (loading > 0)
        scaled = unlike & (np.maximum(exported / rate_a, loading) > _BINDING_SHARE)
        rate_a = np.where(scaled, exported / loading, rate_a)
    if scaled.any():
        names = name_some(branches.label[scaled])
        words = f"The exported rating of {names} is adjusted, so that it binds as in the case."
        notes.append(Note("export_rating_adjusted", words))
    return rate_a


def _dc_lines(
    network: Network, net: pandapowerNet, number: Ints, v: Complexes, notes: list[Note]
) -> dict[str, Floats]:
    lines = network.dc_lines.turned(network.dc_lines.reversed)
    if not len(lines):
        return {}
    results = net["res_dcline"].loc[net["dcline"].index[lines.row]]
    p, q = (
        np.array([-numbers(results, form.format(end)) for end in ("from", "to")])
        for form in ("p_{}_mw", "q_{}_mvar")
    )
    ranges = np.array([lines.q_min_mvar, lines.q_max_mvar]).transpose(1, 0, 2).reshape(4, -1)
    state = (np.ones(len(lines)), -p[0], p[1], *q, *np.abs(v[lines.node]))
    bounds = (lines.min_mw, lines.max_mw, *ranges)
    columns = [*number[lines.node], *state, *bounds, lines.loss_mw, lines.loss_share]
    words = "MATPOWER and PYPOWER count the exported DC lines only after toggle_dcline."
    notes.append(Note("export_dc_lines", words))
    costs = cost_matrix([lines.costs], lines.labels.tolist(), len(lines))
    return {
        "dcline": np.column_stack(columns),
        **({"dclinecost": costs} if costs[:, 4:].any() else {}),
    }
