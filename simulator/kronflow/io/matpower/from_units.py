"""A dispatched fleet as MATPOWER's gen and gencost matrices."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kronflow.grid.case import Case
from kronflow.grid.sites import Capability
from kronflow.model.costs import Costs
from kronflow.model.errors import InputError
from kronflow.model.fleet import OPTIONAL_COLUMNS, Fleet
from kronflow.model.types import Complexes, Floats, Ints, Label
from kronflow.model.wording import Note, naming

_NOT_QUITE_0_MW = 1e-9
"""MATPOWER ties Q to P for every consumer whose maximum is exactly 0."""
SWITCHING_COSTS = ("startup_cost", "shutdown_cost")
"""The second and third columns of gencost."""


def gen_matrix(
    case: Case, mva: Complexes, number: Ints, v: Complexes, sources: Ints, notes: list[Note]
) -> Floats:
    """A row for each unit, then one that holds the voltage of each of the `sources`."""
    network, fleet = case.require_network("--export"), case.fleet
    sites, size, node = network.sites, len(fleet), np.append(network.unit_node, sources)
    gen = np.zeros((len(node), 21))
    gen[:, 0], gen[:, 5], gen[:, 6], gen[:, 7] = number[node], np.abs(v[node]), network.base_mva, 1
    gen[size:, 3:5] = np.inf, -np.inf
    tied = ~np.isnan(sites.q_per_mw)
    reach = sites.q_per_mw * fleet.p_min_mw
    low = np.where(tied, np.minimum(reach, 0), sites.q_min_mvar)
    high = np.where(tied, np.maximum(reach, 0), sites.q_max_mvar)
    # MATPOWER stops at a dispatchable load whose reactive power is off its power factor. That is
    # so only where the load holds a voltage, and there the power flow finds it anew.
    mva = np.where(tied, mva.real * (1 + 1j * sites.q_per_mw), mva)
    untied = tied & (fleet.p_max_mw != 0)
    if untied.any():
        words = "[Load|Each of loads] {} is exported without its fixed power factor."
        notes.append(Note("export_power_factor", naming(fleet.names(untied), words)))
    # In MATPOWER every unit at a bus whose voltage is regulated helps to regulate it.
    at_regulated_bus = ~sites.holds_voltage & ~np.isnan(network.vm_set_pu[network.unit_node])
    if case.enforce_q_limits and (pinned := at_regulated_bus & (low < high)).any():
        low, high = np.where(pinned, mva.imag, [low, high])
        untied |= pinned
        words = "[Unit|Each of units] {} is exported with its reactive power fixed."
        notes.append(Note("export_fixed_reactive_power", naming(fleet.names(pinned), words)))
    loose = (
        (fleet.p_min_mw < 0) & (fleet.p_max_mw == 0) & (untied | ~tied) & ((low != 0) | (high != 0))
    )
    gen[:size, 1:5] = np.column_stack([mva.real, mva.imag, high, low])
    gen[:size, 8], gen[:size, 9] = np.where(loose, _NOT_QUITE_0_MW, fleet.p_max_mw), fleet.p_min_mw
    gen[:size, 18] = np.nan_to_num(
        np.minimum(fleet.ramp_up_mw_per_h, fleet.ramp_down_mw_per_h) / 2, posinf=0
    )
    bent = np.zeros(size, dtype=bool)
    for unit, curve in sites.capability.items():
        gen[unit, [3, 4, *range(10, 16)]], bent[unit] = _capability(curve)
    if list(fleet.labels) != list(range(1, size + 1)):
        words = (
            "The exported units are labelled by their row number; mpc.gen_name has their "
            "names or labels."
        )
        notes.append(Note("export_units_renumbered", words))
    if names := fleet.names(bent):
        words = "The capability curve of [unit|each of units] {} is exported with straight edges."
        notes.append(Note("export_capability", naming(names, words)))
    if lost := _left_out(fleet):
        words = (
            f"The export lacks what MATPOWER cannot hold: {', '.join(lost)}. A .json "
            "export keeps them."
        )
        notes.append(Note("export_left_out", words))
    return gen


def _capability(curve: Capability) -> tuple[list[float], bool]:
    """Qmax, Qmin and Pc1 to Qc2max, from each edge's steepest piece; and if that loses anything."""
    p, ends, lost = curve.p_mw, [], False
    for edge, cut in ((curve.min_mvar, np.maximum), (curve.max_mvar, np.minimum)):
        slopes = np.append(np.diff(edge) / np.maximum(np.diff(p), 1e-12), 0)
        at = int(np.abs(slopes).argmax())
        line = edge[at] + slopes[at] * (p - p[at])
        lost |= not np.allclose(cut(line, edge.max() if cut is np.minimum else edge.min()), edge)
        ends.append(line[[0, -1]])
    corners = [p[0], p[-1], *np.transpose(ends).ravel()]
    return [curve.max_mvar.max(), curve.min_mvar.min(), *corners], lost


def _left_out(fleet: Fleet) -> list[str]:
    ramps = np.array([fleet.ramp_up_mw_per_h, fleet.ramp_down_mw_per_h])
    features = {
        "valve points": fleet.costs.has_valve,
        "prohibited zones": np.isin(np.arange(len(fleet)), list(fleet.zones)),
        "initial outputs": ~np.isnan(fleet.p0_mw),
        "unequal or zero ramp limits": (ramps[0] != ramps[1]) | (ramps[0] == 0),
        "the costs of cold starts": np.isin(np.arange(len(fleet)), list(fleet.cold_starts)),
        **{n: ~np.isnan(fleet.column(n)) for n in OPTIONAL_COLUMNS if n not in SWITCHING_COSTS},
    }
    return [
        name + naming(fleet.names(units), " ([unit|units] {})", 3)
        for name, units in features.items()
        if units.any()
    ]


def cost_matrix(blocks: Sequence[Costs], labels: Sequence[Label], count: int) -> Floats:
    """`count` rows for each block; those past the labels cost nothing."""
    rows = []
    for costs in blocks:
        polynomials = np.column_stack([costs.c3, costs.c2, costs.c1, costs.c0])
        for unit, terms in enumerate(polynomials.tolist()):
            if (curve := costs.piecewise.get(unit)) is None:
                used = terms[not polynomials[:, 0].any() :]
                rows.append([2, 0, 0, len(used), *used])
                continue
            if any(terms[:2]):
                raise InputError(
                    f"The cost of {labels[unit]} is both piecewise and curved, which MATPOWER "
                    "cannot hold. Keep one of the two.",
                    elements=[labels[unit]],
                )
            points = np.column_stack([curve.p_mw, curve.cost + np.polyval(terms, curve.p_mw)])
            rows.append([1, 0, 0, len(points), *points.ravel()])
        rows += [[2, 0, 0, 3, 0, 0, 0]] * (count - len(labels))
    width = max(map(len, rows))
    return np.array([row + [0] * (width - len(row)) for row in rows], dtype=float)
