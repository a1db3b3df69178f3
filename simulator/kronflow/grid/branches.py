"""The branches that users see, and their ratings."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields

import numpy as np
from pandapower import pandapowerNet

from kronflow.grid.pandapower.frames import flags, numbers
from kronflow.model.types import Floats, FlowLimitKind, Ints, Label

END_NAMES = {
    "line": ("from", "to"),
    "trafo": ("hv", "lv"),
    "impedance": ("from", "to"),
}
WINDINGS = ("hv", "mv", "lv")


@dataclass(frozen=True, eq=False)
class Branches:
    """Lines, transformers and impedances. A trafo3w is three, each between a bus and its star."""

    label: np.ndarray
    table: np.ndarray
    row: Ints
    """Position in its table."""
    winding: np.ndarray
    link: Ints
    bus: Ints
    """Shape (branches, 2): positions in `net.bus`, or -1 for a star point."""
    full_mva: Floats
    """The flow that counts as a loading of 100 %; NaN where there is none."""
    limit_percent: Floats
    """NaN where there is no limit."""
    kind: np.ndarray
    """What the case limits: "current", "mva" or "mw"."""
    current_ratio: Floats
    """Shape (branches, 2): the MVA that rated current gives at 1 pu, over `full_mva`."""

    def __len__(self) -> int:
        return len(self.label)

    def take(self, chosen: Ints) -> Branches:
        return Branches(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def kinds(self, override: FlowLimitKind | None) -> np.ndarray:
        return self.kind if override is None else np.full(len(self), override, dtype=object)

    def full_at_ends(self, override: FlowLimitKind | None) -> Floats:
        """Shape (branches, 2), in MVA at 1 pu; NaN at a star point."""
        ratio = np.where((self.kinds(override) == "current")[:, None], self.current_ratio, 1.0)
        return np.where(self.bus >= 0, self.full_mva[:, None] * ratio, np.nan)


def find_branches(
    net: pandapowerNet, link_of: Mapping[str, Ints], names: Mapping[str, Label]
) -> Branches:
    """`names` gives the user's label for an element such as "line 3", where it has another."""
    parts = [_two_ended(net, table, link_of[table]) for table in END_NAMES if table in link_of]
    if "trafo3w" in link_of:
        links = link_of["trafo3w"].reshape(3, -1)
        parts += [_winding(net, winding, links[k]) for k, winding in enumerate(WINDINGS)]
    parts = parts or [_two_ended(net, "line", np.empty(0, dtype=np.intp))]
    branches = Branches(
        *(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(Branches))
    )
    if not names:
        return branches
    rank = {name: place for place, name in enumerate(names)}
    branches = branches.take(np.argsort([rank[name] for name in branches.label]).astype(np.intp))
    branches.label[:] = [names[name] for name in branches.label]
    return branches


def _two_ended(net: pandapowerNet, name: str, links: Ints) -> Branches:
    table = net[name]
    ends = [net["bus"].index.get_indexer(table[f"{end}_bus"]) for end in END_NAMES[name]]
    bus = np.column_stack(ends)
    bus_kv = numbers(net["bus"], "vn_kv")[bus]
    derating = numbers(table, "df", 1.0) * numbers(table, "parallel", 1.0)
    if name == "line":
        full_mva = np.sqrt(3) * bus_kv[:, 0] * numbers(table, "max_i_ka") * derating
        ratio = bus_kv / bus_kv[:, :1]
    elif name == "trafo":
        full_mva = numbers(table, "sn_mva") * derating
        ratio = bus_kv / np.column_stack([numbers(table, "vn_hv_kv"), numbers(table, "vn_lv_kv")])
    else:
        full_mva, ratio = np.full(len(table), np.nan), np.ones_like(bus_kv)
    return _rated(net, name, "", links, bus, full_mva, ratio)


def _winding(net: pandapowerNet, winding: str, links: Ints) -> Branches:
    table = net["trafo3w"]
    outer = net["bus"].index.get_indexer(table[f"{winding}_bus"])
    ratio = numbers(net["bus"], "vn_kv")[outer] / numbers(table, f"vn_{winding}_kv")
    star = np.full(len(table), -1)
    bus = np.column_stack([outer, star] if winding == "hv" else [star, outer])
    full_mva = numbers(table, f"sn_{winding}_mva")
    return _rated(net, "trafo3w", winding, links, bus, full_mva, np.column_stack([ratio, ratio]))


def _rated(
    net: pandapowerNet,
    name: str,
    winding: str,
    links: Ints,
    bus: Ints,
    full_mva: Floats,
    ratio: Floats,
) -> Branches:
    table, count = net[name], len(links)
    percent = numbers(table, "max_loading_percent")
    kind = np.full(count, "current", dtype=object)
    if "limit_mva" in table or "limit_mw" in table:
        full_mva = np.where(percent > 0, full_mva, np.nan)  # The builder's placeholders.
    for stated in ("mva", "mw"):
        limit = numbers(table, f"limit_{stated}")
        full_mva = np.where(limit > 0, limit, full_mva)
        kind[limit > 0], percent[limit > 0] = stated, 100.0
    labels = [f"{name} {index} {winding}".rstrip() for index in table.index.tolist()]
    return Branches(
        label=np.array(labels, dtype=object),
        table=np.full(count, name, dtype=object),
        row=np.arange(count),
        winding=np.full(count, winding, dtype=object),
        link=np.where(flags(table, "in_service", True), links, -1),
        bus=bus,
        full_mva=np.where(full_mva > 0, full_mva, np.nan),
        limit_percent=np.where((percent > 0) & (full_mva > 0), percent, np.nan),
        kind=kind,
        current_ratio=ratio,
    )
