"""When each row of a table starts, from whichever columns of dates, hours and times it has."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from datetime import UTC, datetime, timedelta, tzinfo
from itertools import groupby, pairwise

import numpy as np

from kronflow.io.tables import stamps
from kronflow.io.tables.cells import Cell, plain_signs, readings, to_label, to_text
from kronflow.io.tables.records import Records
from kronflow.io.tables.schema import heading_key
from kronflow.io.tables.stamps import HOUR, NO_DATE
from kronflow.model.types import Label

PERIODS_IN_A_DAY = (24, 48, 96, 288)
TIME_COLUMNS = ("time", "period", "date", "end", "year", "month", "minute", "interval_of_hour")
_BARE_SPAN = re.compile(r"^(\d\d?:\d\d)-(\d\d?:\d\d)$")
_ENDING = re.compile(
    r"ending|(?<![a-z])(?:he|ende?|ends|bis|to|until)(?![a-z])|endtime|enddate|end$"
)


def is_ending(heading: str) -> bool:
    return bool(_ENDING.search(heading.lower()))


def counts_hours(heading: str) -> bool:
    return bool(
        re.match(r"h(?!alf)|oprhr|th$|(?:delivery|trading|operating)hour", heading_key(heading))
    )


def label_column(records: Records) -> str:
    return next((name for name in ("time", "period", "date") if name in records), "period")


def number_or_name(cell: Cell) -> Label:
    values = set(readings(cell).values())
    return to_label(values.pop() if len(values) == 1 else cell)


def period_labels(
    records: Records, *, repeated: bool = False
) -> tuple[list[Label], list[datetime]]:
    """Each row's label, and its start if it has one. `repeated` allows many rows to a period.

    Otherwise, rows with dates are put in their order.
    """
    join_calendar(records)
    column = label_column(records)
    if column not in records:
        return list(range(1, len(records) + 1)), []
    for name in {"date", "time"} & records.columns.keys():
        records.columns[name] = [stamps.from_serial(cell) for cell in records.columns[name]]
    found = (
        _counted_from_midnight(records, column) if column != "date" and "date" in records else None
    )
    if found is None:
        texts = records.parsed(column, lambda cell: plain_signs(to_text(cell)), required=True)
        begun = stamps.starts(texts) if any(":" in text for text in texts.values()) else texts
        if not any(stamps.has_clock(text) or stamps.has_date(text) for text in begun.values()):
            named = records.parsed(column, number_or_name)
            return [named.get(at, at + 1) for at in range(len(records))], []
        found = _parsed(records, column, [begun.get(at, "") for at in range(len(records))])
        if found and not repeated:
            found = _past_midnight(found)
        if found and begun == texts:
            found = _moved_to_starts(records, column, found)
    if not found:
        return list(range(1, len(records) + 1)), []
    placed = _placed(records, column, found, repeated=repeated)
    clock_only = placed[0].year <= NO_DATE.year and placed[-1] - placed[0] < 24 * HOUR
    labels: list[Label] = [(stamp.time() if clock_only else stamp).isoformat() for stamp in placed]
    return labels, placed


def join_calendar(records: Records) -> None:
    """Fold columns of years, months, minutes and ends into those of dates and times."""

    def taken(name: str) -> list[str]:
        return [str(to_label(cell)) for cell in records.columns.pop(name)]

    if "time" in records and all(stamps.has_date(to_text(c)) for c in records.columns["time"][:50]):
        for name in ("year", "month", "date", "minute", "interval_of_hour"):  # They only repeat it.
            records.columns.pop(name, None)
    if "year" in records and "month" in records:
        records.headings.setdefault("date", records.headings["month"])
        days = taken("date") if "date" in records else ["1"] * len(records)
        parts = zip(taken("year"), taken("month"), days, strict=True)
        records.columns["date"] = [d if stamps.has_date(d) else f"{y}-{m}-{d}" for y, m, d in parts]
    if "minute" in records and counts_hours(records.headings.get("period", "")):
        clocks = zip(taken("period"), taken("minute"), strict=True)
        records.columns["period"] = [f"{hour}:{minute:0>2}" for hour, minute in clocks]
    if "end" in records and (start := next((n for n in ("time", "period") if n in records), "")):
        spans = list(zip(records.columns[start], taken("end"), strict=True))
        if all(":" in str(a) and ":" in b for a, b in spans):
            records.columns[start] = [f"{a} - {b}" for a, b in spans]
    if "end" in records:
        records.rename("end", "time")
        if not is_ending(records.headings["time"]):
            records.headings["time"] += " (end)"
    hourly = "date" in records and counts_hours(records.headings.get("period", ""))
    if "interval_of_hour" in records and (not hourly or "time" in records):
        records.fault("this needs a date and an hour beside it. Add them.", "interval_of_hour")
        del records.columns["interval_of_hour"]
    for name in ("minute", "month", "year"):
        if name in records and label_column(records) in records:
            records.fault("this needs year, month and day beside it, and minute an hour.", name)
            del records.columns[name]
        elif name in records:
            records.rename(name, "period")


def _parsed(records: Records, column: str, texts: list[str]) -> list[datetime]:
    order = records.reading.options.date_order
    if order is None:
        order, ambiguous = stamps.date_order(filter(None, texts))
        if ambiguous:
            records.fault(
                f"dates such as {ambiguous} are ambiguous: the day or the month may come first. "
                "Use --date-order dmy or --date-order mdy.",
                column,
            )
            records.reading.raise_faults()
    written, records.columns[column] = records.columns[column], list(texts)
    found = records.parsed(column, lambda cell: stamps.stamp_of(str(cell), order), required=True)
    records.columns[column] = written
    return list(found.values()) if len(found) == len(records) else []


def _counted_from_midnight(records: Records, column: str) -> list[datetime] | None:
    """The starts of periods that are numbered within their dates. Times are joined to theirs."""
    dates = [
        plain_signs(to_text(cell)).removesuffix("T00:00:00") for cell in records.columns["date"]
    ]
    times = [number_or_name(cell) for cell in records.columns[column]]
    numbers = [time for time in times if isinstance(time, int) and abs(time) < 10**6]
    if not any(map(stamps.has_date, set(dates))):
        if len(numbers) < len(times) or not all(map(str.isdigit, dates)):
            records.fault("these are not dates. Write them as 2025-01-31.", "date")
        return None
    if len(times) / 2 < len(numbers) < len(times):
        wrong = np.array([not isinstance(time, int) for time in times])
        records.check(wrong, column, "this is no whole number, as the others are. Correct it.")
        return []
    if len(numbers) < len(times):
        clocks = (
            _BARE_SPAN.sub(r"\1 - \2", plain_signs(to_text(c))) for c in records.columns[column]
        )
        records.columns[column] = [f"{a} {b}" for a, b in zip(dates, clocks, strict=True)]
        return None
    heading = records.headings[column]
    if len(set(dates)) == len(dates) and not (counts_hours(heading) and len(dates) <= 2):
        records.columns[column] = list(dates)
        return None
    by_day = defaultdict(list)
    for date, number in zip(dates, numbers, strict=True):
        by_day[date].append(number)
    first = 0 if 0 in numbers or re.search("begin|start", heading.lower()) else 1
    hours = _hours_within_a_day(records, column, [set(day) for day in by_day.values()], first)
    if hours is None:
        return None
    if first and counts_hours(heading) and not is_ending(heading) and 24 not in numbers:
        words = "hour 1 is taken to start at 00:00. If it starts at 01:00, call it hour beginning."
        records.reading.note("hour_ending_assumed", f"In {records.name}, {words}")
    days = _parsed(records, "date", dates)
    late = np.array(numbers) - first >= round(25 / hours)
    records.check(late | (np.array(numbers) < 0), column, "no day has such a period. Correct it.")
    name = zone_name(records, column)
    starts, last = [], {date: max(counted) for date, counted in by_day.items()}
    for day, date, number, part in zip(
        days, dates, numbers, _parts_of_hours(records), strict=False
    ):
        passed = ((number - first) * hours + part) * HOUR
        if name and last[date] - first + 1 != round(24 / hours):
            # Where the clocks change, such numbers count the time that passes.
            zone = stamps.zone_called(name)
            midnight = day.replace(tzinfo=zone).astimezone(UTC)
            starts.append(stamps.with_offset((midnight + passed).astimezone(zone)))
        else:
            starts.append(day + passed)
    return starts


def _parts_of_hours(records: Records) -> list[float]:
    """How far into its hour each row starts, by the number of its interval."""
    column, stated = "interval_of_hour", records.reading.options.period_hours
    if column not in records:
        return [0.0] * len(records)
    numbers = np.nan_to_num(records.numbers(column, required=True), nan=1)
    numbers -= min(numbers.min(), 1)
    count = round(1 / stated) if stated else int(min(numbers.max(), 60)) + 1
    whole_hours = len(set(records.columns["period"])) > 1
    if not stated and (count not in (2, 4, 6, 12) or not (whole_hours or count in (4, 12))):
        records.fault("the length of these intervals is open. Give it with --period-hours.", column)
    wrong = (numbers >= count) | (numbers % 1 != 0)
    records.check(wrong, column, "no hour has such an interval. Correct it.")
    return [round(60 * n / max(count, 1)) / 60 for n in np.where(wrong, 0, numbers).tolist()]


def _hours_within_a_day(
    records: Records, column: str, days: list[set[int]], first: int
) -> float | None:
    """None where the numbers only count the rows, as they would without the dates."""
    heading, stated = records.headings[column], records.reading.options.period_hours
    most = max(map(max, days)) - first + 1
    restarts = sum(map(len, days)) > len(set().union(*days))
    if counts_hours(heading):
        return None if most > 25 and not restarts else 1.0
    usual = [24 / count for count in PERIODS_IN_A_DAY if abs(most - count) <= count / 24]
    if "hours" in records or not (restarts or (len(days) == 1 and most > 25 and usual)):
        return None
    if stated or usual:
        return stated or usual[0]
    if len(set(map(frozenset, days))) > 1 or most != len(days[0]):
        records.fault("the length of these periods is open. Give it with --period-hours.", column)
    else:
        words = (
            f"each day's {most} periods are taken to fill it; --period-hours gives another length."
        )
        records.reading.note("period_assumed", f"In {records.name}, {words}")
    return 24 / max(most, 1)


def _past_midnight(found: list[datetime]) -> list[datetime]:
    """Some write 24:00 as 00:00 of the day that it ends, and times alone may run past it."""
    clocks = [stamp.replace(tzinfo=None) for stamp in found]
    drops = [at for at, (a, b) in enumerate(pairwise(clocks), 1) if a - b > 12 * HOUR]
    if drops and found[0].year == NO_DATE.year and clocks[-1] < clocks[0]:
        return found[: drops[0]] + [stamp + 24 * HOUR for stamp in found[drops[0] :]]
    midnights = {at for at in drops if clocks[at].time() == NO_DATE.time()}
    later = [stamp + 24 * HOUR * (at in midnights) for at, stamp in enumerate(clocks)]
    if midnights and all(a <= b for a, b in pairwise(later)):
        return [stamp + 24 * HOUR * (at in midnights) for at, stamp in enumerate(found)]
    return found


def _moved_to_starts(records: Records, column: str, found: list[datetime]) -> list[datetime]:
    """Stamps that end their periods go back by the length of one."""
    if not is_ending(records.headings.get(column, "")):
        if "24:00" in str(records.columns[column][-1]) and len(found) > 2:
            words = (
                "each time stamp is taken as the start of its period. If it is the end, name "
                "the column end."
            )
            records.reading.note("start_assumed", f"In {records.name}, {words}")
        return found
    if "hours" in records:
        lengths = np.clip(np.nan_to_num(records.numbers("hours")), 0, 1e5).tolist()
        return [stamp - hours * HOUR for stamp, hours in zip(found, lengths, strict=True)]
    aware = all(stamp.tzinfo for stamp in found)
    clocks = sorted({stamp if aware else stamp.replace(tzinfo=None) for stamp in found})
    steps = [b - a for a, b in pairwise(clocks)]
    stated = min(records.reading.options.period_hours or 1, 1e5) * HOUR
    usual = Counter(steps).most_common(1)[0][0] if steps else stated
    if found[0].year <= NO_DATE.year:
        return [stamp - usual for stamp in found]
    name = None if aware else zone_name(records, column)
    if name and (starts := _before_true_ends(found, stamps.zone_called(name), usual)):
        return starts
    if len(clocks) == len(found) and _changes_resolution(steps):
        length = dict(zip(clocks, [steps[0], *steps], strict=True))
        spans = [length[stamp if aware else stamp.replace(tzinfo=None)] for stamp in found]
        records.columns["hours"] = [span / HOUR for span in spans]
        words = f"last {steps[0] / HOUR:g} h at first and {steps[-1] / HOUR:.4g} h later"
        records.reading.note("uneven_periods", f"The periods of {records.name} {words}.")
        return [stamp - span for stamp, span in zip(found, spans, strict=True)]
    return [stamp - usual for stamp in found]


def _before_true_ends(ends: list[datetime], zone: tzinfo, step: timedelta) -> list[datetime]:
    """The starts, if these are the times that a clock in the zone shows a step apart.

    The other convention adds the step to the start's own clock, so that an hour may end at a
    time that is skipped. The two differ only where the clocks change.
    """
    direction = -1 if ends[0] > ends[-1] else 1
    clocks = [end.replace(tzinfo=None) for end in ends[::direction]]
    for fold in (0, 1):
        first = clocks[0].replace(tzinfo=zone, fold=fold).astimezone(UTC)
        shown = [(first + k * step).astimezone(zone) for k in range(-1, len(clocks))]
        if [stamp.replace(tzinfo=None) for stamp in shown[1:]] == clocks and step < 12 * HOUR:
            return [stamps.with_offset(stamp) for stamp in shown[:-1]][::direction]
    return []


def _changes_resolution(steps: list[timedelta]) -> bool:
    """Whether one even spacing follows another, as when AEMO went from 30 minutes to 5.

    Otherwise a lone long step is a missing row.
    """
    runs = [(step, len(list(run))) for step, run in groupby(steps)]
    aemo = [step for step, _ in runs] == [HOUR / 2, HOUR / 12]
    return len(runs) == 2 and (aemo or min(count for _, count in runs) > 1)


def zone_name(records: Records, column: str) -> str | None:
    named = stamps.zone_in(" ".join(records.headings.get(name, "") for name in (column, "date")))
    return named if named == "UTC" else records.reading.options.timezone or named


def _placed(
    records: Records, column: str, found: list[datetime], *, repeated: bool
) -> list[datetime]:
    """Stamps that can be subtracted: all with a fixed offset, or all with none."""
    dated = found[0].year > NO_DATE.year
    order = list(range(len(found)))
    clocks = [stamp.replace(tzinfo=None) for stamp in found]
    if dated and not repeated and 2 * sum(a > b for a, b in pairwise(clocks)) >= len(found):
        order.reverse()
    naive = np.array([stamp.tzinfo is None for stamp in found])
    if dated and (name := zone_name(records, column)):
        order = _in_zone(records, column, found, order, name, repeated=repeated)
    elif naive.any() and not naive.all():
        records.check(naive, column, "this has no offset, as others do. Add it, or use --timezone.")
        found = [stamp.replace(tzinfo=stamp.tzinfo or UTC) for stamp in found]
    if dated and not repeated:
        order.sort(key=found.__getitem__)
        if order != sorted(order):
            records.reading.note(
                "rows_sorted", f"The rows of {records.name} were put in order of time."
            )
    if order != list(range(len(found))):
        records.keep(order)
    return [found[at] for at in order]


def _in_zone(
    records: Records,
    column: str,
    found: list[datetime],
    order: list[int],
    name: str,
    *,
    repeated: bool,
) -> list[int]:
    """Give each stamp its offset. An empty row for an hour that the clocks skip is left out."""
    zone, kept, seen = stamps.zone_called(name), [], set()
    before: datetime | None = None
    for at in order:
        clock = found[at]
        if clock.tzinfo is None:
            early, late = (stamps.with_offset(clock.replace(tzinfo=zone, fold=f)) for f in (0, 1))
            found[at] = early
            if late < early:
                values = (
                    cells[at] for key, cells in records.columns.items() if key not in TIME_COLUMNS
                )
                if not any(map(readings, values)) and len(order) > 4:
                    continue
                records.fault(
                    f"the clocks of {name} skip this time. Correct it or --timezone.", column, at
                )
            elif late > early:
                passed = before is not None and timedelta() < before - early <= late - early
                found[at] = late if passed or (clock in seen and not repeated) else early
                seen.add(clock)
        before = found[at]
        kept.append(at)
    return kept or order
