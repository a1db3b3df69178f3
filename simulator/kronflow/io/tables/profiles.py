"""Profiles: demand, loads and available output over time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from kronflow.io import limits
from kronflow.io.reading import Reading, shown
from kronflow.io.tables.cells import to_label
from kronflow.io.tables.exports import CaseNames, open_profile
from kronflow.io.tables.headings import Headings
from kronflow.io.tables.measures import certain_unit
from kronflow.io.tables.periods import read_periods
from kronflow.io.tables.records import Records
from kronflow.io.tables.schema import PROFILE
from kronflow.io.tables.series_names import element_column
from kronflow.io.tables.sheets import is_pandas, values_sheet
from kronflow.io.tables.wide import split_off_numbers
from kronflow.model.data import Profile
from kronflow.model.options import DEFAULT_OPTIONS, ReadOptions
from kronflow.model.progress import Progress
from kronflow.model.types import Floats, Label

NO_NAMES = CaseNames()


def read_profile(
    source: Any,
    options: ReadOptions = DEFAULT_OPTIONS,
    progress: Callable[[Progress], None] | None = None,
    names: CaseNames = NO_NAMES,
) -> Profile:
    """Read a path, a DataFrame, or a Series or sequence of demands in MW."""
    if isinstance(source, Profile):
        return source
    if is_pandas(source, "Series"):
        name = str(source.name)
        telling = (
            PROFILE.column(name) in ("load_scale", "q_scale")
            or element_column(name)
            or certain_unit(name)
            or Headings(PROFILE, options, element_column).chosen(name)
        )
        source = source.to_frame(name if telling else "demand_mw")
    elif isinstance(source, list | tuple | range | np.ndarray):
        demands = np.atleast_1d(source) if isinstance(source, np.ndarray) else source
        limits.require_within(len(demands), limits.MAX_PERIODS, "periods", "profile")
        source = values_sheet("profile", [("period", "demand_mw"), *enumerate(demands, 1)])
    reading = Reading(options, progress=progress)
    profile = profile_from(source, reading, names)
    reading.raise_faults()
    return replace(profile, notes=tuple(reading.notes))


def profile_from(source: Any, reading: Reading, names: CaseNames = NO_NAMES) -> Profile:
    headings = Headings(PROFILE, reading.options, element_column)

    def plain_name(heading: str) -> str | None:
        name = element_column(heading)
        return name if name == headings.column(heading) else None

    # What --column names could repeat one of the plain columns, so then all are checked.
    source, wide = (
        (source, {}) if reading.options.column else split_off_numbers(source, plain_name, reading)
    )
    sheet, reading, meanings = open_profile(source, reading, names)
    records = Records(sheet, PROFILE, reading, element_column, meanings)
    limits.require_within(len(records), limits.MAX_PERIODS, "periods", records.file)
    labels, hours = read_periods(records)

    places = {name: at for at, name in enumerate([*records.columns, *wide])}
    rows = np.array(records.rows)

    def series(column: str, *, required: bool = True) -> Floats:
        """Energy in a period becomes its mean power."""
        if column in wide:
            return wide[column][rows]
        reading.tell(f"Reading the columns of {records.name}", places[column], len(places))
        values, heading = records.numbers(column, required=required), records.headings[column]
        if column not in records.energies:
            return values
        words = (
            f"The column {shown(heading)} in {records.name} is energy, and was divided by each "
            "period's hours."
        )
        reading.note("energy_converted", words)
        return values / np.where(hours > 0, hours, np.nan)

    def total(column: str) -> Floats | None:
        if column not in records:
            return None
        values = series(column)
        for more in (name for name in places if name.startswith(f"{column}+")):
            values += series(more)
        if column != "demand_mw":
            records.check(values < 0, column, "a scale cannot be negative. Correct it.")
        return values

    def each(kind: str, *, required: bool) -> dict[Label, Floats]:
        return {
            to_label(name.partition(":")[2]): series(name, required=required)
            for name in places
            if name.startswith(f"{kind}:")
        }

    def statuses(column: str) -> Floats:
        if column in wide:
            values = wide[column][rows]
            records.check(~np.isin(values, (0, 1)) & ~np.isnan(values), column, "write 1 or 0.")
            return values
        return np.where(records.filled(column), records.flags(column, default=True), np.nan)

    profile = Profile(
        labels=labels,
        hours=hours,
        demand_mw=total("demand_mw"),
        load_scale=total("load_scale"),
        q_scale=total("q_scale"),
        area_demand_mw=each("demand_mw", required=True),
        load_p_mw=each("p_load_mw", required=True),
        load_q_mvar=each("q_load_mvar", required=True),
        available_mw=each("available_mw", required=False),
        fixed_mw=each("p_mw", required=False),
        c1=each("c1", required=False),
        in_service={
            to_label(name.partition(":")[2]): statuses(name)
            for name in places
            if name.startswith("in_service:")
        },
        reserve_mw=series("reserve_mw") if "reserve_mw" in records else None,
    )
    _check(profile, records)
    return profile


def _check(profile: Profile, records: Records) -> None:
    for unit, values in profile.available_mw.items():
        problem = "available output cannot be negative. Write 0 for an outage."
        records.check(values < 0, f"available_mw:{unit}", problem)
    if profile.reserve_mw is not None:
        records.check(
            profile.reserve_mw < 0, "reserve_mw", "a reserve cannot be negative. Correct it."
        )
    for unit, prices in profile.c1.items():
        heading = records.headings.get(f"c1:{unit}")
        if (gaps := int(np.isnan(prices).sum())) and heading and not element_column(heading):
            words = (
                f"The column {shown(heading)} in {records.name} has no price in {gaps} of its "
                f"periods, in which {unit} keeps its own cost."
            )
            records.reading.note("price_gaps", words)
    ways = [name for name in ("demand_mw", "load_scale") if name in records]
    ways += ["area"] if profile.area_demand_mw else []
    ways += ["single loads"] if profile.load_p_mw or profile.load_q_mvar else []
    others = profile.available_mw or profile.fixed_mw or profile.c1 or profile.in_service
    if len(ways) > 1:
        records.fault(f"the load is given both by {' and by '.join(ways)}. Keep one.")
    elif not (ways or others or "reserve_mw" in records or "q_scale" in records):
        records.fault("there is no column demand_mw, load_scale or p_load_mw:LOAD. Add one.")
