"""How long each period of a profile lasts, and whether the periods join up."""

from __future__ import annotations

import calendar
import re
from collections import Counter
from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np

from kronflow.io.tables.cells import counts_rows, plain_signs, readings, to_text
from kronflow.io.tables.instants import (
    PERIODS_IN_A_DAY,
    counts_hours,
    is_ending,
    join_calendar,
    label_column,
    period_labels,
    zone_name,
)
from kronflow.io.tables.records import INDEX_HEADING, Records
from kronflow.io.tables.schema import PROFILE, heading_key
from kronflow.io.tables.stamps import HOUR, MONTHS, span_hours, starts, with_offset, zone_called
from kronflow.model.types import Floats, Label

_STRETCH = re.compile(
    rf"\d ?(?:-|/|to) ?\d|\b(?:{'|'.join(MONTHS)}|q[1-4]|week|day)|day\b"
    r"|\b(?:mon|tue|wed|thu|fri|sat|sun)\b",
    re.IGNORECASE,
)
"""A name that stands for a stretch of time, such as 6-18, 2025-01 or March."""
_SUMMARY = re.compile(r"mean|average|avg|max|maximum|min|minimum|std|count", re.IGNORECASE)
_HEADING_HOURS = {
    "day": 24,
    "date": 24,
    "week": 168,
    "halfhour": 0.5,
    "settlementperiod": 0.5,
    "quarterhour": 0.25,
}
_ORDER = "this is not after the row above. Put the periods in order, each once."


def read_periods(records: Records) -> tuple[tuple[Label, ...], Floats]:
    """Labels and hours. A stamp starts a period; the last is as long as the one before."""
    join_calendar(records)
    column = label_column(records)
    labels, stamps = period_labels(records)
    if stamps:
        hours = _stamped_hours(records, column, stamps)
    elif all(isinstance(label, int) for label in labels):
        labels, hours = _numbered(records, column, np.array(labels))
    else:
        hours = _named_hours(records, column, labels)
    if "hours" not in records:
        return tuple(labels), hours
    given = records.numbers("hours", required=True)
    records.check(given <= 0, "hours", "a period must have a positive length. Correct it.")
    if stamps:
        wrong = np.append((hours[:-1] > 0) & (np.abs(given - hours)[:-1] > 1e-3), False)
        records.check(wrong, "hours", "the next time stamp disagrees with this. Correct one.")
    if column not in records and len(labels) > 2 and counts_rows(given.tolist()):
        records.fault("this gives each period's length. To number them, call it period.", "hours")
    return tuple(labels), given


def _stamped_hours(records: Records, column: str, stamps: list[datetime]) -> Floats:
    stated, zoned = records.reading.options.period_hours, stamps[0].tzinfo is not None
    steps = np.array([(b - a) / HOUR for a, b in pairwise(stamps)])
    texts = [plain_signs(to_text(cell)) for cell in records.columns[column]]
    alone = 24.0 if column == "date" and ":" not in texts[0] else 1.0
    hours = np.append(steps, steps[-1] if len(steps) else stated or alone)
    if days := _days_of_last_period(stamps, hours[-1]):
        end = stamps[-1] + timedelta(days)
        if name := zone_name(records, column):  # The clocks may change within it.
            end = (
                with_offset(end.replace(tzinfo=zone_called(name)))
                if _is_in(stamps[-1], name)
                else end
            )
        hours[-1] = (end - stamps[-1]) / HOUR
    cure = "" if zoned else " If the clocks change here, use --timezone."
    records.check(np.append(False, steps <= 0), column, _ORDER + cure)
    if (spans := _spans(texts)) is not None:
        # Across a clock change, a span's ends are an hour off its true length.
        apart = np.abs((steps - spans[:-1] + 12) % 24 - 12)
        wrong = (apart > 1e-3) & ~((np.abs(apart - 1) < 1e-3) & zoned)
        wrong |= (steps > 24) & (spans[:-1] < 24)
        problem = f"this does not start where the period above ends. Add the missing rows.{cure}"
        records.check(np.append(False, wrong & (steps > 0)), column, problem)
        hours[-1] = hours[-1] if hours[-1] > 25 else spans[-1]
    if "hours" in records or (steps <= 0).any() or not len(steps):
        return hours
    if stated and (np.abs(steps - stated) > 1e-3).any():
        records.fault("the time stamps disagree with --period-hours. Drop that option.", column)
    if spans is not None:
        return hours
    faults = len(records.reading.faults)
    _check_gaps(records, column, steps, cure)
    uneven = len(records.reading.faults) == faults and np.ptp(steps) > 1e-3
    if uneven and steps.min() < 23 and is_ending(records.headings.get(column, "")):
        records.fault(f"these ends are unevenly spaced. Add an hours column.{cure}", column)
    return hours


def _days_of_last_period(stamps: list[datetime], hours: float) -> int:
    """Its calendar days, if periods are months or whole days by the clock; otherwise 0."""
    last = stamps[-1]
    if len(stamps) == 1:
        return int(hours == 24)
    steps = [b.replace(tzinfo=None) - a.replace(tzinfo=None) for a, b in pairwise(stamps)]
    if all(stamp.day == 1 for stamp in stamps) and all(27 < step.days < 32 for step in steps):
        return calendar.monthrange(last.year, last.month)[1]
    return 0 if steps[-1].seconds else max(steps[-1].days, 0)


def _is_in(stamp: datetime, zone: str) -> bool:
    return stamp.utcoffset() == stamp.astimezone(zone_called(zone)).utcoffset()


def _spans(texts: list[str]) -> Floats | None:
    """The lengths of periods that are written with both their ends, as 06:00-18:00."""
    written = dict(enumerate(texts))
    if not all(":" in text for text in texts) or starts(written) == written:
        return None
    hours = list(map(span_hours, texts))
    return None if None in hours else np.array(hours)


def _check_gaps(records: Records, column: str, steps: Floats, cure: str) -> None:
    """One long step among even ones is a lost row or a clock change, not a long period."""
    usual = np.median(steps)
    odd = np.flatnonzero(steps != usual)
    if not len(odd) or (usual > 12 and steps.max() < 1.5 * usual):  # Days and months vary.
        return
    changes = np.flatnonzero(np.diff(steps))
    two_resolutions = len(changes) == 1 and 0 < changes[0] < len(steps) - 2
    if usual > 12 or two_resolutions or len(steps) < 4 or len(odd) > max(1, len(steps) // 10):
        sizes = f"from {steps.min():g} to {steps.max():g} h"
        records.reading.note(
            "uneven_periods",
            f"The periods of {records.name} last {sizes}, each until the next time stamp.",
        )
        return
    cure = f"Add the missing rows, or give an hours column if the period is that long.{cure}"
    for at in odd[steps[odd] > usual].tolist():
        if at + 1 == len(steps) or steps[at + 1] == usual:
            gap = f"{steps[at]:g} h pass before this row, and {usual:g} h before the others"
            records.fault(f"{gap}. {cure}", column, at + 1)


def _numbered(records: Records, column: str, numbers: Floats) -> tuple[list[Label], Floats]:
    stated, heading = records.reading.options.period_hours, records.headings.get(column, "")
    key, steps = heading_key(heading), np.diff(numbers)
    cycle = len(set(numbers.tolist()))
    restarts = (
        2 < cycle < len(numbers)
        and (numbers == np.resize(numbers[0] + np.arange(cycle), len(numbers))).all()
    )
    restarts &= numbers[0] in (0, 1) and ("date" in records or cycle in PERIODS_IN_A_DAY)
    if restarts:
        words = (
            f"The periods of {records.name} start again after {cycle}, so they are renumbered "
            "consecutively."
        )
        records.reading.note("periods_counted_on", words)
        numbers, steps = numbers[0] + np.arange(len(numbers)), np.ones(len(steps))
    implied = _implied_hours(records, column, cycle if restarts else None)
    if key.startswith("minute") and len(steps) and np.ptp(steps) == 0 and steps[0] > 0:
        implied, steps = steps[0] / 60, np.ones(len(steps))
    elif stated and (steps == stated).all():
        implied, steps = None, np.ones(len(steps))  # They are hours of the day.
    records.check(np.append(False, steps <= 0), column, _ORDER)
    if "hours" not in records:
        problem = "a period is missing before this one. Add it, or give hours or --period-hours."
        records.check(np.append(False, steps > 1) & (steps > 0).all(), column, problem)
        _remark_on_length(records, column, implied)
    return numbers.tolist(), np.full(len(numbers), stated or implied or 1.0)


def _implied_hours(records: Records, column: str, cycle: int | None) -> float | None:
    """What the heading, or the number of periods in a day, says of their length."""
    heading = records.headings.get(column, "")
    key = heading_key(heading)
    for word, hours in _HEADING_HOURS.items():
        if key.startswith(word) and not key.startswith("datetime"):
            return hours
    if counts_hours(heading):
        return 1.0
    if column != "date" and "date" in records and not cycle:
        most = max(Counter(map(to_text, records.columns["date"])).values())
        cycle = most if most in PERIODS_IN_A_DAY else None
    return 24 / cycle if cycle else None


def _remark_on_length(records: Records, column: str, implied: float | None) -> None:
    stated, heading = records.reading.options.period_hours, records.headings.get(column, "")
    if not stated and heading_key(heading).startswith(("month", "year")):
        records.fault("the length of these periods is open. Add an hours column.", column)
    elif stated and implied and stated != implied:
        words = f"last {stated:g} h by --period-hours, though '{heading}' suggests {implied:g} h."
        records.reading.note("period_overridden", f"The periods of {records.name} {words}")
    elif not stated and implied != 1:
        ambiguous = len(records) in PERIODS_IN_A_DAY[1:] or not PROFILE.column(heading)
        if implied or (ambiguous and heading not in ("", INDEX_HEADING)):
            _note_length(records, implied or 1)


def _named_hours(records: Records, column: str, labels: list[Label]) -> Floats:
    records.name_rows(column)
    names = [label for label in labels if isinstance(label, str) and not label.isdigit()]
    if len(names) < len(labels) / 2:
        summary = np.array([bool(_SUMMARY.fullmatch(str(label))) for label in labels])
        records.check(summary, column, "this looks like a row of statistics. Remove it.")
    hours = records.reading.options.period_hours
    if hours is None and "hours" not in records:
        if heading_key(records.headings[column]) == "day" and not any(map(readings, names)):
            hours = 24.0
        elif heading_key(records.headings[column]) in ("month", "year", "week") or any(
            readings(name) or _STRETCH.search(plain_signs(name[:99])) for name in names
        ):
            cure = "Write time stamps, or add an hours column, or use --period-hours."
            records.fault(f"these names leave the length of a period open. {cure}", column)
        _note_length(records, hours or 1)
    return np.full(len(records), hours or 1.0)


def _note_length(records: Records, hours: float) -> None:
    words = f"Each period of {records.name} is taken as {hours:g} h; --period-hours changes that."
    records.reading.note("period_assumed", words)
