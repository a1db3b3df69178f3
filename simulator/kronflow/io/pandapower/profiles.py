"""A net's own `profiles`, as SimBench stores them: named shapes that scale each element's power."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from kronflow.io import limits
from kronflow.io.reading import Reading, refusal
from kronflow.io.tables.periods import read_periods
from kronflow.io.tables.records import Records
from kronflow.io.tables.schema import PROFILE
from kronflow.io.tables.sheets import is_pandas, values_sheet
from kronflow.model.data import Profile
from kronflow.model.options import DEFAULT_OPTIONS, ReadOptions
from kronflow.model.types import Floats, Label
from kronflow.model.wording import naming

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_PLACE = "net.profiles"
_PLANTS = ("renewables", "powerplants")


class _Scaled(Mapping[Label, Floats]):
    """A year of each element is made only when asked for: thousands share a few shapes."""

    def __init__(self, parts: Mapping[Label, tuple[float, Floats]]) -> None:
        self._parts = parts

    def __getitem__(self, label: Label) -> Floats:
        size, shape = self._parts[label]
        return size * shape

    def __iter__(self) -> Iterator[Label]:
        return iter(self._parts)

    def __len__(self) -> int:
        return len(self._parts)


def net_profile(
    net: pandapowerNet, dispatched: Collection[Label] = (), options: ReadOptions = DEFAULT_OPTIONS
) -> Profile | None:
    """Every element follows its shape, but for the units that are `dispatched`.

    Of those, a renewable one may give up to its shape, and any other is free.
    """
    tables, reading, free = _tables(net), Reading(options), set(dispatched)
    if not tables:
        return None
    if len({len(table) for table in tables.values()}) > 1:
        raise refusal("its tables differ in length. Cut all to the same periods.", _PLACE)
    labels, hours = _periods(next(iter(tables.values())), reading)

    fixed: dict[Label, tuple[float, Floats]] = {}
    available: dict[Label, tuple[float, Floats]] = {}
    unused = []
    for element in ("sgen", "gen", "storage"):
        for index, size, shape, source in _shaped(net, element, "p_mw"):
            label = f"{element} {index}"
            if label not in free:
                fixed[label] = (-size if element == "storage" else size, shape)
            elif source == "renewables":
                available[label] = (size, np.maximum(shape, 0) if (shape < 0).any() else shape)
            else:
                unused.append(label)
    p, q = (
        {
            index: (size, shape)
            for index, size, shape, _ in _shaped(net, "load", column, suffix)
            if f"load {index}" not in free
        }
        for column, suffix in (("p_mw", "_pload"), ("q_mvar", "_qload"))
    )
    unused += [f"load {index}" for index in net["load"].index if f"load {index}" in free]
    if available:
        words = (
            "The [profile|profiles] of {} [gives its|give their] available output, which may be "
            "curtailed."
        )
        reading.note("profile_as_availability", naming(available, words, 3))
    if unused:
        words = "Since {} [is|are] dispatched, [its profile is|their profiles are] not used."
        reading.note("profile_unused", naming(unused, words))
    return Profile(
        labels,
        hours,
        load_p_mw=_Scaled(p),
        load_q_mvar=_Scaled(q),
        available_mw=_Scaled(available),
        fixed_mw=_Scaled(fixed),
        notes=tuple(reading.notes),
    )


def has_profiles(net: pandapowerNet) -> bool:
    return bool(_tables(net))


def _tables(net: pandapowerNet) -> dict[str, Any]:
    found = net.get("profiles")
    if not isinstance(found, dict):
        return {}
    tables: dict[str, Any] = {name: found.get(name) for name in ("load", *_PLANTS, "storage")}
    return {
        name: t
        for name, t in tables.items()
        if is_pandas(t, "DataFrame") and len(t) and set(t) - {"time"}
    }


def _shaped(
    net: pandapowerNet, element: str, column: str, suffix: str = ""
) -> Iterator[tuple[Label, float, Floats, str]]:
    """Each element in service that names a shape: its index, size, shape and the shape's table."""
    import pandas as pd

    table, tables = net[element], _tables(net)
    sources = _PLANTS if element in ("sgen", "gen") else (element,)
    if "profile" not in table:
        return
    table = table[table["in_service"].astype(bool) & table["profile"].notna()]
    shapes = {}
    for name in table["profile"].unique():
        heading = f"{name}{suffix}"
        source = next((key for key in sources if heading in tables.get(key, ())), None)
        if source is None:
            users = (f"{element} {index}" for index in table.index[table["profile"] == name])
            problem = naming(
                users, "{} [follows|follow] '{shape}', which is missing.", shape=heading
            )
            raise refusal(f"{problem} Add it.", _PLACE)
        values = pd.to_numeric(tables[source][heading], errors="coerce").to_numpy(float)
        if not np.isfinite(values).all():
            raise refusal(f"'{heading}' has a value that is no number. Fill it in.", _PLACE)
        shapes[name] = (values, source)
    sizes = (table[column] * table["scaling"]).tolist()
    for index, size, name in zip(table.index.tolist(), sizes, table["profile"], strict=True):
        yield index, size, *shapes[name]


def _periods(table: Any, reading: Reading) -> tuple[tuple[Label, ...], Floats]:
    """SimBench writes the day first, and follows the German clock through its changes."""
    import pandas as pd

    limits.require_within(len(table), limits.MAX_PERIODS, "periods", _PLACE)
    times = table.get("time", table.index)
    if pd.api.types.is_integer_dtype(times):
        hours = reading.options.period_hours or 0.25
        reading.note(
            "period_assumed", f"The net's profiles have no times; each step is {hours:g} h."
        )
        return tuple(times.tolist()), np.full(len(times), hours)
    stamps = pd.DatetimeIndex(pd.to_datetime(times, format="%d.%m.%Y %H:%M", errors="coerce"))
    if stamps.tz is None and len(set(np.diff(stamps.asi8))) > 1:
        first = ~stamps.duplicated()
        stamps = stamps.tz_localize("Europe/Berlin", ambiguous=first, nonexistent="NaT")
    steps = (stamps[1:] - stamps[:-1]).total_seconds().unique()
    if (
        not stamps.hasnans
        and len(steps) == 1
        and steps[0] > 0
        and not reading.options.period_hours
        and reading.options.timezone in (None, stamps.tz and str(stamps.tz))
    ):
        labels = tuple(stamp.isoformat() for stamp in stamps.to_pydatetime())
        return labels, np.full(len(stamps), steps[0] / 3600)
    rows = [["time"], *([time] for time in (times if stamps.hasnans else stamps))]
    periods = read_periods(Records(values_sheet(_PLACE, rows), PROFILE, reading))
    reading.raise_faults()
    return periods
