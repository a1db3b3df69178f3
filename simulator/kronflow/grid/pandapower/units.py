"""Find the units of a pandapower net, with their limits and costs."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from kronflow.grid.pandapower.frames import element_names, flags, numbers
from kronflow.model.costs import Piecewise
from kronflow.model.errors import Fault, InputError, name_some
from kronflow.model.fleet import Fleet
from kronflow.model.types import Bools, Floats, Ints, Label

UNIT_TABLES = ("ext_grid", "gen", "sgen", "storage", "load")
CONSUMERS = ("storage", "load")
"""pandapower counts their power as positive for consumption."""
POLYNOMIAL_COLUMNS = ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2", "cp3_eur_per_mw3")
_REACTIVE_COST_COLUMNS = ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2")


@dataclass(frozen=True, eq=False)
class Sites:
    """The element of the net that stands for each unit."""

    table: np.ndarray
    index: Ints
    stock_mw: Floats
    """Output as the case gives it, positive for generation; NaN where it gives none."""

    @property
    def holds_voltage(self) -> Bools:
        return (self.table == "gen") | (self.table == "ext_grid")

    @property
    def consumes(self) -> Bools:
        return (self.table == "storage") | (self.table == "load")

    def take(self, units: Ints) -> Sites:
        return Sites(*(getattr(self, field.name)[units] for field in fields(self)))

    def rows(self, net: pandapowerNet) -> list[tuple[str, Ints, Ints]]:
        """For each table in use: its name, its units, and their rows in it."""
        groups = ((name, np.flatnonzero(self.table == name)) for name in UNIT_TABLES)
        return [(n, u, net[n].index.get_indexer(self.index[u])) for n, u in groups if len(u)]

    def column(self, net: pandapowerNet, name: str, default: float = np.nan) -> Floats:
        values = np.full(len(self.index), default)
        for table, units, rows in self.rows(net):
            values[units] = numbers(net[table], name, default)[rows]
        return values


@dataclass(frozen=True, eq=False)
class FoundUnits:
    fleet: Fleet
    sites: Sites
    uncosted: tuple[Label, ...]
    notes: list[str]


def find_units(net: pandapowerNet) -> FoundUnits:
    """Every ext_grid and gen in service, and each controllable sgen, storage and load."""
    tables: list[str] = []
    index: list[int] = []
    idle: list[str] = []
    for name in UNIT_TABLES:
        table = net[name]
        is_unit = flags(table, "controllable") | (name in ("ext_grid", "gen"))
        live = flags(table, "in_service", True)
        chosen = table.index[is_unit & live].tolist()
        tables += [name] * len(chosen)
        index += chosen
        idle += element_names(name, table, is_unit & ~live)
    labels = [f"{name} {label}" for name, label in zip(tables, index, strict=True)]
    sites = Sites(np.array(tables, dtype=object), np.array(index, dtype=np.intp), np.empty(0))
    sign = np.where(sites.consumes, -1.0, 1.0)
    stock_mw = sign * sites.column(net, "p_mw") * sites.column(net, "scaling", 1.0)
    sites = Sites(sites.table, sites.index, stock_mw)

    notes = [f"out of service, so left out: {name_some(idle)}."] if idle else []
    low, high = _ranges(net, sites, labels, notes)
    low, high = np.where(sign > 0, low, -high), np.where(sign > 0, high, -low)
    fixed = (sites.table == "gen") & (sites.column(net, "controllable", 1.0) == 0)
    low, high = np.where(fixed, stock_mw, low), np.where(fixed, stock_mw, high)
    faults = [
        Fault(f"{labels[u]}: {why}", element=labels[u])
        for wrong, why in (
            (low > high, "min_p_mw is above max_p_mw. Correct one of them."),
            (fixed & np.isnan(stock_mw), "it is not controllable, so it needs a p_mw."),
        )
        for u in np.flatnonzero(wrong)
    ]
    reader = _CostReader(net, labels, sign, set(idle))
    if faults := faults + reader.faults:
        raise InputError.from_faults(faults)
    if reader.unused:
        notes.append(f"not units, so their costs are not counted: {name_some(reader.unused)}.")
    c0, c1, c2, c3 = reader.polynomials
    fleet = Fleet.of(
        labels=labels,
        p_min_mw=low,
        p_max_mw=high,
        c0=c0,
        c1=c1,
        c2=c2,
        c3=c3,
        piecewise=reader.curves,
    )
    return FoundUnits(fleet, sites, tuple(fleet.names(~reader.costed & (low < high))), notes)


def _ranges(
    net: pandapowerNet, sites: Sites, labels: list[str], notes: list[str]
) -> tuple[Floats, Floats]:
    """Limits in pandapower's sign. Only an ext_grid or a storage runs backwards unasked."""
    low, high = sites.column(net, "min_p_mw"), sites.column(net, "max_p_mw")
    movable = (sites.table != "gen") | (sites.column(net, "controllable", 1.0) != 0)
    open_ended = (np.isnan(low) | np.isnan(high)) & (sites.table != "ext_grid") & movable
    if open_ended.any():
        names = name_some(np.array(labels)[open_ended])
        notes.append(
            f"min_p_mw or max_p_mw is missing for {names}; taken as 0 (storage: no minimum) "
            "and no maximum."
        )
    floor = np.where(np.isin(sites.table, ("ext_grid", "storage")), -np.inf, 0.0)
    return np.where(np.isnan(low), floor, low), np.where(np.isnan(high), np.inf, high)


class _CostReader:
    """Reads `poly_cost` and `pwl_cost`, and turns consumers' costs to the generation sign."""

    def __init__(self, net: pandapowerNet, labels: list[str], sign: Floats, idle: set[str]) -> None:
        self._place, self._idle = {label: unit for unit, label in enumerate(labels)}, idle
        self.polynomials = np.zeros((4, len(labels)))
        self.curves: dict[int, Piecewise] = {}
        self.costed = np.zeros(len(labels), dtype=bool)
        self.faults: list[Fault] = []
        self.unused: list[str] = []
        self._read_polynomials(net["poly_cost"])
        self._read_curves(net["pwl_cost"], sign)
        self.polynomials[1::2] *= sign

    def _read_polynomials(self, table: pd.DataFrame) -> None:
        values = np.array([numbers(table, column, 0.0) for column in POLYNOMIAL_COLUMNS])
        broken = ~np.isfinite(values).all(axis=0) | np.isnan(numbers(table, "cp1_eur_per_mw"))
        reactive = np.any([flags(table, column) for column in _REACTIVE_COST_COLUMNS], axis=0)
        for row, unit, label in self._owners(table):
            if broken[row]:
                self._fault(label, "a coefficient in poly_cost is not a finite number.")
            if reactive[row]:
                self._fault(label, "reactive power costs are not modelled. Set its cq* to 0.")
            self._claim(unit, label)
            self.polynomials[:, unit] = values[:, row]

    def _read_curves(self, table: pd.DataFrame, sign: Floats) -> None:
        offsets = numbers(table, "offset_eur", 0.0)
        for row, unit, label in self._owners(table):
            if table["power_type"].iloc[row] != "p":
                self._fault(label, "reactive power costs are not modelled. Drop that pwl_cost row.")
                continue
            self._claim(unit, label)
            try:
                start, end, slope = np.array(table["points"].iloc[row], dtype=float).T
                sound = np.isfinite([start, end, slope]).all() and (end > start).all()
                sound = sound and np.allclose(start[1:], end[:-1], rtol=0, atol=1e-9)
            except (ValueError, TypeError, IndexError):
                sound = False
            if not sound:
                self._fault(label, "pwl_cost needs rising [from, to, slope] rows with no gaps.")
                continue
            # As in pandapower, the first segment's line passes through the origin.
            cost = offsets[row] + np.cumsum([start[0] * slope[0], *((end - start) * slope)])
            order = int(sign[unit])
            points = order * np.append(start[0], end)[::order]
            self.curves[unit] = Piecewise(tuple(points.tolist()), tuple(cost[::order].tolist()))

    def _owners(self, table: pd.DataFrame) -> list[tuple[int, int, str]]:
        owners = []
        pairs = zip(table["et"].tolist(), numbers(table, "element").tolist(), strict=True)
        for row, (name, index) in enumerate(pairs):
            label = f"{name} {index:.0f}"
            if label in self._place:
                owners.append((row, self._place[label], label))
            elif name == "dcline":
                self._fault(label, "a dcline is a fixed transfer here, not a unit. Drop its cost.")
            elif label not in self._idle:
                self.unused.append(label)
        return owners

    def _claim(self, unit: int, label: str) -> None:
        if self.costed[unit]:
            self._fault(label, "it has more than one cost. Keep one row for it.")
        self.costed[unit] = True

    def _fault(self, label: str, problem: str) -> None:
        self.faults.append(Fault(f"{label}: {problem}", element=label))
