"""Group a fleet's units by fuel or kind, so that a figure of many units stays readable."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from kronflow.model.fleet import Fleet
from kronflow.model.number_formats import counted, format_number
from kronflow.model.table import Table
from kronflow.model.types import Floats, Ints
from kronflow.report.chart import SERIES
from kronflow.report.names import names_of

MOST_GROUPS = 12
_COST_BANDS = 6
_KINDS = {
    "ext_grid": "external grid",
    "gen": "generators",
    "sgen": "static generators",
    "load": "flexible load",
    "storage": "storage",
}
_COLOURS = {
    r"nuc": "#cc79a7",
    r"coal|lignite|steam": "#4b4b5e",
    r"hydro|water|ror\b": "#0072b2",
    r"wind|^wp": "#56b4e9",
    r"solar|pv|csp": "#f0d442",
    r"bio|^bm|waste": "#009e73",
    r"gas|^ng$|^cc": "#e69f00",
    r"oil|diesel|^ct$": "#d55e00",
    r"stor|batt|bess": "#7f5fbf",
    r"grid": "#9c8468",
}
"""The customary colours of fuels, in the order in which they are stacked."""
_SPARE_COLOURS = (*SERIES, "#7f5fbf", "#9c8468", "#8fd1b5", "#f4b6a0")


@dataclass(frozen=True, eq=False)
class Group:
    name: str
    units: Ints
    colour: str


def unit_groups(fleet: Fleet, p_mw: Floats) -> tuple[list[Group], str]:
    """The groups in stacking order, and what they are groups of. `p_mw` is by period and unit.

    A small fleet keeps one group for each unit, unless its units share fuels.
    """
    size = np.nansum(np.abs(p_mw), axis=0)
    names = names_of(Table({"unit": fleet.labels, **fleet.descriptions()}))
    if len(fleet) <= (len(SERIES) if len(set(fleet.fuels.values())) > 1 else MOST_GROUPS):
        own = [name if isinstance(name, str) else f"unit {name}" for name in names]
        return [Group(n, np.array([k]), _SPARE_COLOURS[k]) for k, n in enumerate(own)], "unit"
    kinds = [_kind(fleet, unit) for unit in range(len(fleet))]
    if fleet.fuels:
        fuels = [fleet.fuels.get(k) or kind or "unknown fuel" for k, kind in enumerate(kinds)]
        if len(set(fuels)) > 1:
            return _by_key(fuels, size), "fuel"
    for keys in (_words_in_names(names), kinds):
        if all(keys) and 1 < len(set(keys)) <= min(2 * MOST_GROUPS, len(fleet) / 2):
            return _by_key(keys, size), "kind of unit"
    return _by_cost(fleet, p_mw, size), "cost band"


def _kind(fleet: Fleet, unit: int) -> str:
    """From the pandapower table that its label names, or from what it can do; else empty."""
    if fleet.is_storage[unit]:
        return "storage"
    return _KINDS.get(str(fleet.labels[unit]).partition(" ")[0], "")


def _words_in_names(names: list[object]) -> list[str]:
    """Names such as 101_CT_1 and 309_WIND_1 give CT and WIND."""
    return [" ".join(re.findall(r"[^\W\d_]{2,}", str(name))) for name in names]


def _by_key(keys: list[str], size: Floats) -> list[Group]:
    """Groups that produce nothing are left out, and the smallest of too many are merged."""
    totals = Counter[str]()
    for key, amount in zip(keys, size.tolist(), strict=True):
        totals[key] += amount
    ranked = [key for key, amount in totals.most_common() if amount > 1e-6 * size.sum()]
    own = ranked if len(ranked) <= MOST_GROUPS else ranked[: MOST_GROUPS - 1]
    order = {key: _customary(key) for key in own}
    groups: list[Group] = []
    colours = list(_COLOURS.values())
    reserved = {colours[place] for place in order.values() if place < len(colours)}
    for key in sorted(own, key=order.__getitem__):
        used = {group.colour for group in groups}
        if order[key] == len(colours):
            spare = [c for c in _SPARE_COLOURS if c not in used | reserved]
            colour = spare[0] if spare else _SPARE_COLOURS[len(groups)]
        else:
            colour = colours[order[key]]
            while colour in used:
                colour = _lighter(colour)
        groups.append(Group(key, np.flatnonzero(np.array(keys) == key), colour))
    if rest := ranked[len(own) :]:
        units = np.flatnonzero(np.isin(keys, rest))
        groups.append(Group(counted(len(rest), "other kind"), units, "#b9c0c8"))
    return groups


def _customary(key: str) -> int:
    """Its place among the customary colours, or the place after the last."""
    matches = (k for k, words in enumerate(_COLOURS) if re.search(words, key.lower()))
    return next(matches, len(_COLOURS))


def _lighter(colour: str) -> str:
    return "#" + "".join(
        f"{int(0.55 * part + 0.45 * 254):02x}" for part in bytes.fromhex(colour[1:])
    )


def _by_cost(fleet: Fleet, p_mw: Floats, size: Floats) -> list[Group]:
    """The merit order, cut into bands of about equal energy. The cheapest is at the bottom."""
    solved = p_mw[np.isfinite(p_mw).all(axis=1)]
    slopes = fleet.costs.slope(solved.mean(axis=0))
    costs = np.array([float(f"{slope:.4g}") for slope in np.nan_to_num(slopes)])
    levels, level_of = np.unique(costs, return_inverse=True)
    energy = np.bincount(level_of, size)
    middle = (energy.cumsum() - energy / 2) / max(energy.sum(), 1e-12)
    band_of = np.minimum(_COST_BANDS * middle, _COST_BANDS - 1).astype(int)
    colours = ("#0b3c5d", "#0072b2", "#56b4e9", "#f0d442", "#e69f00", "#d55e00")
    groups = []
    for band in np.unique(band_of).tolist():
        units, own = np.flatnonzero(band_of[level_of] == band), levels[band_of == band]
        span = " to ".join(dict.fromkeys(format_number(cost, ".4g") for cost in own[[0, -1]]))
        groups.append(Group(f"{counted(len(units), 'unit')} at {span} /MWh", units, colours[band]))
    return groups
