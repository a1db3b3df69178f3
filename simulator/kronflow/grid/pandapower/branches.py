"""Find the branches of a pandapower net, with their ratings."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from kronflow.grid.branches import Branches
from kronflow.grid.pandapower.frames import element_names, flags, numbers
from kronflow.model.errors import name_some
from kronflow.model.types import Floats, Ints, Label
from kronflow.model.wording import Note

END_NAMES = {
    "line": ("from", "to"),
    "trafo": ("hv", "lv"),
    "impedance": ("from", "to"),
}
WINDINGS = ("hv", "mv", "lv")
_WINDING_LIMITS = ("max_loading_percent", "max_loading_percent_nminus1", "limit_mva", "limit_mw")
_PARALLEL = ("line", "trafo")
EMERGENCY_UNIT_KEY = "kronflow_emergency_limit_unit"
"""Marks a returned net whose `emergency_limit` is in percent wherever current is limited."""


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


def two_ratings_notes(net: pandapowerNet) -> list[Note]:
    """If our `limit_mva` or `limit_mw` and `max_loading_percent` disagree, the tighter applies."""
    names = []
    for name in END_NAMES:
        table = net[name]
        if "limit_mva" in table or "limit_mw" in table:
            own = np.fmin(numbers(table, "limit_mva"), numbers(table, "limit_mw"))
            rating_mva = _ratings(net, name)[1]
            stated = np.where(np.isnan(rating_mva), own, rating_mva) / 100
            differ = np.abs(stated * numbers(table, "max_loading_percent") / own - 1) > 1e-6
            names += element_names(name, table, differ & (own > 0))
    words = (
        f"The columns max_loading_percent and limit_mva or limit_mw disagree on {name_some(names)}"
    )
    return [Note("two_ratings", f"{words}; the tighter limit is enforced.")] if names else []


def emergency_unit_notes(net: pandapowerNet) -> list[Note]:
    names = []
    for name in ("line", "trafo", "trafo3w"):
        table = net[name]
        if "emergency_limit" in table and _stored_in_mva(net, name):
            own = np.fmin(numbers(table, "limit_mva"), numbers(table, "limit_mw"))
            by_current = (numbers(table, "max_loading_percent") > 0) & ~(own > 0)
            names += element_names(
                name, table, by_current & (numbers(table, "emergency_limit") > 0)
            )
    words = (
        f"the emergency_limit of {name_some(names)} is read in MVA, as in the earlier release that "
        "stored this net. To give it in percent, use max_loading_percent_nminus1 instead."
    )
    return [Note("emergency_limit_in_mva", words)] if names else []


def _stored_in_mva(net: pandapowerNet, name: str) -> bool:
    """Whether a release that wrote every `emergency_limit` in MVA has stored this net.

    Its nets have the parts of the prices, until a power flow drops them. Where it turned a limit
    into one on current, it also left the column of the former limit empty.
    """
    if EMERGENCY_UNIT_KEY in net:
        return False
    table = net[name]
    emptied = any(table[c].isna().all() for c in ("limit_mva", "limit_mw") if c in table)
    return "lam_p_energy" in net["res_bus"] or emptied


def _kind_without_normal_limit(table: pd.DataFrame) -> str:
    """What an `emergency_limit` limits in a row that has no other limit: what its table does."""
    if "limit_mw" in table and not (numbers(table, "limit_mva") > 0).any():
        return "mw"
    return "mva" if "limit_mva" in table else "current"


def rated_mva(net: pandapowerNet, table: str) -> Floats:
    """The flow that pandapower reports as a loading of 100 %."""
    return _ratings(net, table)[1]


def _two_ended(net: pandapowerNet, name: str, links: Ints) -> Branches:
    return _rated(net, name, "", links, *_ratings(net, name))


def _ratings(net: pandapowerNet, name: str) -> tuple[Ints, Floats, Floats]:
    """The `bus`, `full_mva` and `current_ratio` of `Branches`, by pandapower's own columns."""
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
    return bus, full_mva, ratio


def _winding(net: pandapowerNet, winding: str, links: Ints) -> Branches:
    table = net["trafo3w"]
    outer = net["bus"].index.get_indexer(table[f"{winding}_bus"])
    ratio = numbers(net["bus"], "vn_kv")[outer] / numbers(table, f"vn_{winding}_kv")
    star = np.full(len(table), -1)
    bus = np.column_stack([outer, star] if winding == "hv" else [star, outer])
    full_mva = numbers(table, f"sn_{winding}_mva")
    return _rated(net, "trafo3w", winding, links, bus, full_mva, np.column_stack([ratio, ratio]))


def _with_limits_of(winding: str, table: pd.DataFrame) -> pd.DataFrame:
    """A trafo3w may have a limit for one winding, in a column such as `limit_mva_hv`."""
    own = {
        column: np.where(np.isnan(values), numbers(table, column), values)
        for column in _WINDING_LIMITS
        if f"{column}_{winding}" in table
        for values in [numbers(table, f"{column}_{winding}")]
    }
    return table.assign(**own) if own else table


@np.errstate(divide="ignore", invalid="ignore")
def _rated(
    net: pandapowerNet,
    name: str,
    winding: str,
    links: Ints,
    bus: Ints,
    full_mva: Floats,
    ratio: Floats,
) -> Branches:
    table, count = _with_limits_of(winding, net[name]), len(links)
    percent = numbers(table, "max_loading_percent")
    kind = np.full(count, "current", dtype=object)
    nminus1, emergency = (
        np.where(values > 0, values, np.nan)
        for values in (
            numbers(table, c) for c in ("max_loading_percent_nminus1", "emergency_limit")
        )
    )
    nminus1_mva = full_mva * nminus1 / 100
    if "limit_mva" in table or "limit_mw" in table:
        # The builder gives an unrated branch a placeholder, and a rated one 100 %.
        full_mva = np.where((percent > 0) | (nminus1 > 0), full_mva, np.nan)
        tightest = np.where(percent > 0, full_mva * percent / 100 * (1 + 1e-9), np.nan)
        for stated in ("mva", "mw"):
            limit = numbers(table, f"limit_{stated}")
            applies = (limit > 0) & ~(limit > tightest)
            # An impedance has no rating but ours, so its percentage is of that.
            share = np.where(np.isnan(tightest) & (percent > 0), percent, 100.0)
            full_mva, tightest = (
                np.where(applies, limit, full_mva),
                np.where(applies, limit, tightest),
            )
            kind[applies], percent[applies] = stated, np.minimum(share, 100.0)[applies]
    is_limited = (percent > 0) & (full_mva > 0)
    table_kind = _kind_without_normal_limit(table)
    if table_kind != "current" or name == "impedance":
        # The emergency limit is the only rating that these have, so loadings are a share of it.
        alone = ~is_limited & (emergency > 0)
        full_mva = np.where(alone, emergency, full_mva)
        kind[alone] = "mva" if table_kind == "current" else table_kind
    in_percent = (kind == "current") & (
        "emergency_limit" in table and not _stored_in_mva(net, name)
    )
    emergency_percent = np.fmin(
        np.where(in_percent, emergency, 100 * emergency / full_mva),
        np.where(
            np.isnan(nminus1_mva) | (kind == "current"), nminus1, 100 * nminus1_mva / full_mva
        ),
    )
    ones = np.ones(count, dtype=np.intp)
    labels = [f"{name} {index} {winding}".rstrip() for index in table.index.tolist()]
    return Branches(
        label=np.array(labels, dtype=object),
        table=np.full(count, name, dtype=object),
        row=np.arange(count),
        winding=np.full(count, winding, dtype=object),
        link=np.where(flags(table, "in_service", True), links, -1),
        bus=bus,
        full_mva=np.where(full_mva > 0, full_mva, np.nan),
        limit_percent=np.where(is_limited, percent, np.nan),
        emergency_percent=np.where(full_mva > 0, emergency_percent, np.nan),
        circuits=numbers(table, "parallel", 1.0).astype(np.intp) if name in _PARALLEL else ones,
        kind=kind,
        current_ratio=ratio,
    )
