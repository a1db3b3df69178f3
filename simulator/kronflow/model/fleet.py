"""The generating units: their limits, ramps, prohibited zones and costs."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from kronflow.model.commitment import ColdStarts, CommitmentData
from kronflow.model.costs import Costs, Piecewise, take_by_position
from kronflow.model.emissions import Emissions
from kronflow.model.errors import (
    ConvergenceError,
    Diagnosis,
    InfeasibleError,
    InputError,
    name_some,
)
from kronflow.model.storage import Storage
from kronflow.model.types import Bools, Floats, Ints, Label, NamedLabels
from kronflow.model.wording import naming

Interval = tuple[float, float]
_Answer = TypeVar("_Answer")
_PLACEHOLDER_MW = 1e8
"""A limit this large stands for none."""
STORAGE_COLUMNS = tuple(f.name for f in fields(Storage))
EMISSION_COLUMNS = tuple(f.name for f in fields(Emissions))
COMMITMENT_COLUMNS = tuple(f.name for f in fields(CommitmentData))
OPTIONAL_COLUMNS = (*STORAGE_COLUMNS, *EMISSION_COLUMNS, "reserve_max_mw", *COMMITMENT_COLUMNS)


@dataclass(frozen=True, eq=False)
class Fleet:
    """Units in service, as arrays in the user's order. Output is positive for generation."""

    labels: tuple[Label, ...]
    p_min_mw: Floats
    p_max_mw: Floats
    costs: Costs
    p0_mw: Floats
    """Output in the period before; NaN where it is not known."""
    ramp_up_mw_per_h: Floats
    ramp_down_mw_per_h: Floats
    zones: Mapping[int, tuple[Interval, ...]] = field(default_factory=dict)
    """Prohibited open intervals, sorted and disjoint, by the unit's position."""
    storage: Storage | None = None
    emissions: Emissions | None = None
    reserve_max_mw: Floats | None = None
    """NaN where a unit may offer all its headroom. Like `storage`, `emissions` and `commitment`,
    it is None if no unit has such data."""
    commitment: CommitmentData | None = None
    cold_starts: Mapping[int, ColdStarts] = field(default_factory=dict)
    """By the position of each unit whose start-up cost rises with its time off."""
    given_names: Mapping[int, str] = field(default_factory=dict)
    fuels: Mapping[int, str] = field(default_factory=dict)
    """By position, as are `given_names`, for the units that have one."""

    @classmethod
    def of(
        cls,
        *,
        p_min_mw: ArrayLike,
        p_max_mw: ArrayLike,
        labels: Iterable[Label] | None = None,
        c0: ArrayLike = 0.0,
        c1: ArrayLike = 0.0,
        c2: ArrayLike = 0.0,
        c3: ArrayLike = 0.0,
        valve_e: ArrayLike = 0.0,
        valve_f: ArrayLike = 0.0,
        piecewise: Mapping[int, Piecewise] | None = None,
        p0_mw: ArrayLike = np.nan,
        ramp_up_mw_per_h: ArrayLike = np.inf,
        ramp_down_mw_per_h: ArrayLike = np.inf,
        zones: Mapping[int, tuple[Interval, ...]] | None = None,
        **optional: ArrayLike,
    ) -> Fleet:
        """A fleet from the columns of a unit table that has been validated."""
        size = np.size(p_max_mw)

        def column(values: ArrayLike) -> Floats:
            return np.full(size, values, dtype=float)

        low = column(p_min_mw)
        costs = Costs(
            c0=column(c0),
            c1=column(c1),
            c2=column(c2),
            c3=column(c3),
            valve_e=column(valve_e),
            valve_f=column(valve_f),
            valve_origin_mw=np.where(np.isfinite(low), low, 0.0),
            piecewise=piecewise or {},
        )
        return cls(
            labels=tuple(range(1, size + 1) if labels is None else labels),
            p_min_mw=low,
            p_max_mw=column(p_max_mw),
            costs=costs,
            p0_mw=column(p0_mw),
            ramp_up_mw_per_h=column(ramp_up_mw_per_h),
            ramp_down_mw_per_h=column(ramp_down_mw_per_h),
            zones=zones or {},
        ).with_columns(**optional)

    def column(self, name: str) -> Floats:
        """One of the `OPTIONAL_COLUMNS`, with NaN where it is not given."""
        holders = self, self.storage, self.emissions, self.commitment
        found = [v for holder in holders if (v := getattr(holder, name, None)) is not None]
        return found[0] if found else np.full(len(self), np.nan)

    def with_columns(self, **columns: ArrayLike) -> Fleet:
        """The fleet with some of its `OPTIONAL_COLUMNS` replaced. See `faults`."""
        if not columns:
            return self
        if unknown := columns.keys() - {*OPTIONAL_COLUMNS}:
            raise TypeError(f"A fleet has no column {name_some(unknown)}.")

        def group(kind: Callable[..., Any], *names: str) -> Any:
            arrays = [np.full(len(self), columns.get(n, self.column(n)), float) for n in names]
            return None if np.isnan(arrays).all() else kind(*arrays)

        return replace(
            self,
            storage=group(Storage, *STORAGE_COLUMNS),
            emissions=group(Emissions, *EMISSION_COLUMNS),
            commitment=group(CommitmentData, *COMMITMENT_COLUMNS),
            reserve_max_mw=group(np.asarray, "reserve_max_mw"),
        )

    def faults(self) -> list[tuple[int, str, str]]:
        """What is wrong in the optional columns: the unit's position, the column, and the cure."""
        problem = "reserve_max_mw cannot be negative. Write 0 for a unit that gives no reserve."
        found = [(self.column("reserve_max_mw") < 0, "reserve_max_mw", problem)]
        if self.storage is not None:
            found += self.storage.faults()
        if self.commitment is not None:
            found += self.commitment.faults()
        if self.emissions is not None:
            found += self.emissions.faults(self.p_min_mw, self.p_max_mw)
        return [(int(u), name, text) for units, name, text in found for u in np.flatnonzero(units)]

    @property
    def is_storage(self) -> Bools:
        return ~np.isnan(self.column("energy_max_mwh"))

    @property
    def is_store(self) -> Bools:
        """The name under which `is_storage` was released."""
        return self.is_storage

    @property
    def always_on(self) -> Bools:
        """In a unit commitment. Storage, and whatever else can take power, is never switched."""
        return np.asarray((self.column("must_run") == 1) | self.is_storage | (self.p_min_mw < 0))

    @property
    def idles_for_free(self) -> Bools:
        """The units that gain nothing by being off, since they cost and emit nothing at 0 MW.

        One that is off at first gains by not starting. One whose first status is free gains by not
        having to ramp down from its initial output.
        """
        idle, was_on = np.zeros(len(self)), self.initial_status()[0]
        skips_ramp = np.isnan(was_on) & (self.p0_mw > 0) & np.isfinite(self.ramp_down_mw_per_h)
        free = (self.p_min_mw == 0) & (self.costs.value(idle) <= 0) & (was_on != 0) & ~skips_ramp
        return free if self.emissions is None else free & (self.emissions.value(idle) <= 0)

    def initial_status(self) -> tuple[Floats, Floats]:
        """1 for on, 0 for off or NaN for free; and the hours for which it has been so.

        Without `initial_h` the status is free, whatever `p0_mw` is: the unit counts as having long
        had the status that it has in the first period.
        """
        hours = self.column("initial_h")
        given = ~np.isnan(hours)
        return np.where(given, hours > 0, np.nan), np.where(given, np.abs(hours), np.inf)

    def initial_jump_mw(self) -> Floats:
        """What a unit commitment adds to each unit's ramp up into the first period.

        A unit at 0 MW whose first status is free goes straight to its minimum, as any start does.
        """
        from_zero = np.isnan(self.column("initial_h")) & (self.p0_mw == 0)
        return np.where(from_zero, self.p_min_mw.clip(0), 0.0)

    def __len__(self) -> int:
        return len(self.labels)

    def cost(self, p_mw: Floats) -> float:
        return float(self.unit_costs(p_mw).sum())

    def unit_costs(self, p_mw: Floats) -> Floats:
        """Per hour, for outputs of shape (..., units): the cost curves, and the cycle costs."""
        costs = self.costs.value(p_mw)
        return costs if self.storage is None else costs + self.storage.cycle_costs(p_mw)

    def with_cycle_costs_in_curves(self) -> Fleet:
        """The same costs for a solver of one period, which sees only the cost curves."""
        if self.storage is None or not (per_mwh := np.nan_to_num(self.storage.cycle_cost)).any():
            return self
        costs = self.costs.plus_on_positive_output(per_mwh, self.p_min_mw < 0)
        return replace(self, costs=costs).with_columns(cycle_cost=np.nan)

    def priced(self, per_tonne: float | None) -> Fleet:
        """The fleet with the price of its emissions in its costs, except for exponential terms."""
        if self.emissions is None or not per_tonne:
            return self
        costs, (c0, c1, c2, exp, _) = self.costs, per_tonne * self.emissions.terms
        c0 = c0 + exp * ~self.emissions.is_exponential
        costs = replace(costs, c0=costs.c0 + c0, c1=costs.c1 + c1, c2=costs.c2 + c2)
        return replace(self, costs=costs)

    def names(self, units: Ints | Bools) -> list[Label]:
        return [self.labels[unit] for unit in np.arange(len(self))[units]]

    @property
    def named_labels(self) -> NamedLabels:
        return NamedLabels(self.labels, self.given_names)

    def names_by_label(self, units: Bools) -> dict[Label, str]:
        return {self.labels[unit]: name for unit, name in self.given_names.items() if units[unit]}

    def described(self, names: Iterable[str] | None, fuels: Iterable[str] | None) -> Fleet:
        """With a name and a fuel for each unit. Either may be empty."""
        named, fuelled = (
            {k: t for k, t in enumerate(texts or ()) if t} for texts in (names, fuels)
        )
        named = {unit: name for unit, name in named.items() if name != str(self.labels[unit])}
        return replace(self, given_names=named, fuels=fuelled)

    def descriptions(self) -> dict[str, list[str]]:
        """The columns `name` and `fuel` of a table of these units, each if any unit has one."""
        columns = {"name": self.given_names, "fuel": self.fuels}
        units = range(len(self))
        return {key: [own.get(unit, "") for unit in units] for key, own in columns.items() if own}

    def take(self, units: Ints) -> Fleet:
        return Fleet(
            labels=tuple(self.labels[unit] for unit in units),
            p_min_mw=self.p_min_mw[units],
            p_max_mw=self.p_max_mw[units],
            costs=self.costs.take(units),
            p0_mw=self.p0_mw[units],
            ramp_up_mw_per_h=self.ramp_up_mw_per_h[units],
            ramp_down_mw_per_h=self.ramp_down_mw_per_h[units],
            zones=take_by_position(self.zones, units),
            given_names=take_by_position(self.given_names, units),
            fuels=take_by_position(self.fuels, units),
            storage=_taken(self.storage, units),
            emissions=_taken(self.emissions, units),
            commitment=_taken(self.commitment, units),
            cold_starts=take_by_position(self.cold_starts, units),
            reserve_max_mw=None if self.reserve_max_mw is None else self.reserve_max_mw[units],
        )

    def joined(self, more: Fleet) -> Fleet:
        """These units, and then the others."""
        size, costs = len(self), _appended(self.costs, more.costs, len(self))
        columns = {
            name: np.append(self.column(name), more.column(name)) for name in OPTIONAL_COLUMNS
        }
        both = _appended(self, more, size, labels=self.labels + more.labels, costs=costs)
        return both.with_columns(**columns)

    def within(self, low_mw: Floats, high_mw: Floats) -> Fleet:
        """The same units with their ranges narrowed."""
        return replace(
            self,
            p_min_mw=np.maximum(self.p_min_mw, low_mw),
            p_max_mw=np.minimum(self.p_max_mw, high_mw),
        )

    def closed(self, load_mw: float, widen: float = 1.0) -> Fleet:
        """The units with finite limits in place of infinite ones, far beyond any likely output."""
        ends = np.abs([self.p_min_mw, self.p_max_mw])
        forced_mw = np.abs(np.clip(0, self.p_min_mw, self.p_max_mw)).sum()
        far_mw = max(10 * (load_mw + forced_mw), 2 * ends[ends < _PLACEHOLDER_MW].sum(), 1.0)
        if (ends <= far_mw).all():
            return self
        return self.within(np.full(len(self), -widen * far_mw), np.full(len(self), widen * far_mw))

    def solve_closed(
        self, load_mw: float, solve: Callable[[Fleet], tuple[Floats, _Answer]]
    ) -> _Answer:
        """Solve with the limits of `closed`, and widen them whenever an output reaches one."""
        runaway: list[Label] = []
        for widen in (1.0, 30.0, 1000.0):
            closed = self.closed(load_mw, widen)
            try:
                p_mw, answer = solve(closed)
            except ConvergenceError:
                if not runaway:
                    raise
                break
            at_top = (p_mw >= closed.p_max_mw) & (self.p_max_mw > closed.p_max_mw)
            at_bottom = (p_mw <= closed.p_min_mw) & (self.p_min_mw < closed.p_min_mw)
            if not (at_top | at_bottom).any():
                return answer
            runaway = self.names(at_top | at_bottom)
        raise InputError(
            naming(
                runaway,
                "The cost has no minimum: [unit|units] {} would run without bound. Give "
                "[it|each] a minimum and a maximum output.",
            ),
            elements=runaway,
        )

    def ramp_window(self, hours: float = 1.0) -> Fleet:
        """The units as a solver of one period takes them.

        Their ranges are what they can reach from their initial outputs in this time, and their cost
        curves include any cycle cost.
        """
        known, units = ~np.isnan(self.p0_mw), self.with_cycle_costs_in_curves()
        if not known.any():
            return units
        window = units.within(
            np.where(known, self.p0_mw - self.ramp_down_mw_per_h * hours, -np.inf),
            np.where(known, self.p0_mw + self.ramp_up_mw_per_h * hours, np.inf),
        )
        stuck = self.names(window.p_min_mw > window.p_max_mw + 1e-9)
        if stuck:
            raise InfeasibleError(
                naming(
                    stuck,
                    "[Unit|Units] {} cannot ramp from [its|their] initial output into [its|their] "
                    "range. Correct p0_mw or the ramp rates, or use --ignore ramps.",
                ),
                elements=stuck,
                diagnosis=Diagnosis("ramp", proved=True),
            )
        return replace(window, p_min_mw=np.minimum(window.p_min_mw, window.p_max_mw))

    def ignoring(self, features: Collection[str]) -> Fleet:
        """The fleet without its "ramps", "zones" or "valves"."""
        fleet = self
        if "ramps" in features:
            free = np.full(len(self), np.inf)
            fleet = replace(fleet, ramp_up_mw_per_h=free, ramp_down_mw_per_h=free)
        if "zones" in features:
            fleet = replace(fleet, zones={})
        if "valves" in features:
            fleet = replace(fleet, costs=fleet.costs.without_valves())
        return fleet

    def allowed(self, unit: int) -> list[Interval]:
        """The closed intervals, perhaps single points, in which a unit may run."""
        start, end = float(self.p_min_mw[unit]), float(self.p_max_mw[unit])
        pieces = []
        for low, high in self.zones.get(unit, ()):
            if low >= end:
                break
            if low >= start:
                pieces.append((start, low))
            start = max(start, high)
        return [*pieces, (start, end)] if start <= end else pieces

    def nonconvex(self) -> dict[str, list[Label]]:
        """What makes the problem non-convex ("zones", "valves", "costs"), with the units."""
        movable = self.p_max_mw > self.p_min_mw
        zoned = np.zeros(len(self), dtype=bool)
        for unit, zones in self.zones.items():
            zoned[unit] = any(a < self.p_max_mw[unit] and b > self.p_min_mw[unit] for a, b in zones)
        smooth = self.costs.without_valves()
        ends = np.clip([self.p_min_mw, self.p_max_mw], -1e12, 1e12)
        bent = np.asarray((smooth.curvature(ends) < 0).any(axis=0))
        for unit, curve in smooth.piecewise.items():
            bent[unit] |= not curve.is_convex
        found = {"zones": zoned, "valves": self.costs.has_valve & movable, "costs": bent & movable}
        return {feature: self.names(units) for feature, units in found.items() if units.any()}


def _taken(arrays: Any, units: Ints) -> Any:
    return arrays and type(arrays)(*(getattr(arrays, f.name)[units] for f in fields(arrays)))


def _appended(first: Any, second: Any, size: int, **given: Any) -> Any:
    """Arrays by unit and mappings by position are joined; what only one side has is dropped."""
    for name, own in vars(first).items():
        other = getattr(second, name)
        if isinstance(own, np.ndarray) and other is not None:
            given[name] = np.append(own, other)
        elif isinstance(own, Mapping):
            given[name] = {**own, **{size + unit: item for unit, item in other.items()}}
        else:
            given.setdefault(name, None)
    return type(first)(**given)
