"""The periods of a table: numbers or time stamps, and how long each lasts."""

from __future__ import annotations

import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from itertools import pairwise

import numpy as np

from kronflow.io.reading import shown
from kronflow.io.tables.cells import Cell, plain_signs, readings, to_label, to_text
from kronflow.io.tables.records import Records
from kronflow.model.errors import InputError, suggest
from kronflow.model.types import Floats, Label

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_CLOCK = re.compile(
    r"(?:^|[ T_])(?P<hour>\d\d?)(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?|(?= ?[ap]))"
    r" ?(?P<half>[ap])?(?(half)\.?m\.?)"
    r" ?(?P<utc>Z|UTC|GMT)?(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?$",
    re.IGNORECASE,
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ", re.IGNORECASE)
_NO_DATE = datetime(1900, 1, 1)
"""The day of a time that comes without one."""
_SERIAL_ZERO = datetime(1899, 12, 30)
_SPAN = re.compile(r"(.*\d:\d\d)-(\d\d?:\d\d)")
_TIME_OF_DAY = re.compile(r"(?<![+:\d])(\d\d?):(\d\d)(?::\d\d)? ?(?:([ap])\.?m)?")
_STRETCH = re.compile(
    rf"\d ?(?:-|/|to) ?\d|\b(?:{'|'.join(_MONTHS)}|q[1-4]|week|day)", re.IGNORECASE
)
"""A name that stands for a stretch of time, such as 6-18, 2025-01 or March."""
_HOUR = timedelta(hours=1)


def read_periods(records: Records) -> tuple[tuple[Label, ...], Floats]:
    """Labels and hours. A stamp starts a period; the last is as long as the one before."""
    column = _label_column(records)
    spans = _span_hours([plain_signs(to_text(cell)) for cell in records.columns.get(column, ())])
    labels, stamps = period_labels(records)
    stated = records.reading.options.period_hours
    hours = np.full(len(records), stated or 1.0)
    if stamps:
        steps = np.array([(b - a) / _HOUR for a, b in pairwise(stamps)])
        hours = np.append(steps, steps[-1:] if len(steps) else hours)
        if stated and "hours" not in records and (np.abs(steps - stated) > 1e-3).any():
            records.fault("the time stamps disagree with --period-hours. Drop that option.", column)
        if spans is not None:
            # Across a clock change, a span's ends are an hour off its true length.
            apart = np.abs(steps - spans[:-1])
            wrong = (apart > 1e-3) & ~((np.abs(apart - 1) < 1e-3) & (stamps[0].tzinfo is not None))
            problem = "this does not start where the period above ends. Add the missing rows."
            records.check(np.append(False, wrong & (steps > 0)), column, problem)
            hours[-1] = spans[-1]
    else:
        numbered = all(isinstance(label, int) for label in labels)
        steps = np.diff(np.array(labels)) if numbered else np.ones(len(labels) - 1)
        if numbered and stated and (steps == stated).all():
            steps = np.ones(len(steps))  # They are hours of the day.
        if not numbered:
            records.name_rows(column)
        _check_lengths_are_known(records, column, labels)
    cure = "Put the periods in order, each once."
    if stamps and stamps[0].tzinfo is None:
        cure += " If the clocks change here, use --timezone."
    records.check(np.append(False, steps <= 0), column, f"this is not after the row above. {cure}")
    if "hours" in records:
        hours = records.numbers("hours", required=True)
        records.check(hours <= 0, "hours", "a period must have a positive length. Correct it.")
        if stamps:
            wrong = np.append((steps > 0) & (np.abs(hours[:-1] - steps) > 1e-3), False)
            records.check(wrong, "hours", "the next time stamp disagrees with this. Correct one.")
    elif len(steps) and (steps > 0).all():
        _check_gaps(records, column, steps, stamps)
    return tuple(labels), hours


def _span_hours(texts: list[str]) -> Floats | None:
    """The lengths of periods that are written with both their ends, as 06:00-18:00."""
    written = dict(enumerate(texts))
    if not all(":" in text for text in texts) or _starts(written) == written:
        return None
    hours = []
    for text in texts:
        ends = [
            int(hour) % (12 if half else 24) + 12 * (half == "p") + int(minute) / 60
            for hour, minute, half in _TIME_OF_DAY.findall(text[:99].lower())
        ]
        if len(ends) != 2:
            return None
        # A span may end a minute short, as 06:00-06:59 does.
        minutes = round(60 * (ends[1] - ends[0])) % 1440
        hours.append((minutes + (minutes % 5 == 4) or 1440) / 60)
    return np.array(hours)


def _check_lengths_are_known(records: Records, column: str, labels: list[Label]) -> None:
    if "hours" in records:
        counts = [list(range(first, first + len(labels))) for first in (0, 1)]
        given = [_number_or_name(cell) for cell in records.columns["hours"]]
        if column not in records and len(labels) > 2 and any(given == count for count in counts):
            records.fault(
                "this gives each period's length. To number them, call it period.", "hours"
            )
    elif records.reading.options.period_hours is None and any(
        isinstance(label, str)
        and not label.isdigit()
        and (readings(label) or _STRETCH.search(plain_signs(label[:99])))
        for label in labels
    ):
        cure = "Write time stamps, or add an hours column, or use --period-hours."
        records.fault(f"these names leave the length of a period open. {cure}", column)


def period_labels(
    records: Records, *, repeated: bool = False
) -> tuple[list[Label], list[datetime]]:
    """Each row's label, and its instant if it has one. `repeated` allows many rows to a period."""
    column = _label_column(records)
    if column not in records:
        return list(range(1, len(records) + 1)), []
    for name in {"date", "time"} & records.columns.keys():
        records.columns[name] = [_from_serial(cell) for cell in records.columns[name]]
    if column != "date" and "date" in records:
        _join_date(records, column)
    texts = records.parsed(column, lambda cell: plain_signs(to_text(cell)), required=True)
    texts = _starts(texts) if any(":" in text for text in texts.values()) else texts
    distinct = set(texts.values())
    if not any(_CLOCK.search(text[:99]) or len(_date_parts(text)) == 3 for text in distinct):
        found = records.parsed(column, _number_or_name)
        return [found.get(at, at + 1) for at in range(len(records))], []
    order = _date_order(records, column, texts.values())
    records.columns[column] = [texts.get(at, "") for at in range(len(records))]
    stamps = records.parsed(column, lambda cell: _stamp(str(cell), order))
    if len(stamps) < len(records):
        return list(range(1, len(records) + 1)), []
    placed = _placed(records, column, list(stamps.values()), repeated=repeated)
    clock_only = placed[0].date() == _NO_DATE.date() and placed[-1] - placed[0] < 24 * _HOUR
    labels: list[Label] = [(stamp.time() if clock_only else stamp).isoformat() for stamp in placed]
    return labels, placed


def _label_column(records: Records) -> str:
    order = ("time", "period", "date")
    return next((name for name in order if name in records), "period")


def _number_or_name(cell: Cell) -> Label:
    values = set(readings(cell).values())
    return to_label(values.pop() if len(values) == 1 else cell)


def _from_serial(cell: Cell) -> Cell:
    """A spreadsheet's count of days, where the cell has lost its date format."""
    days = [value for value in readings(cell).values() if 25_000 < value < 75_000]
    if not days:
        return cell
    return (_SERIAL_ZERO + timedelta(minutes=round(days[0] * 1440))).isoformat()


def _starts(texts: dict[int, str]) -> dict[int, str]:
    """Of spans such as 00:00-01:00, the start. An offset looks alike, but hardly ever changes."""
    texts = {at: text.partition(" - ")[0] if ":" in text else text for at, text in texts.items()}
    spans = {at: _SPAN.fullmatch(text[:99]) for at, text in texts.items()}
    ends = {span[2] for span in spans.values() if span}
    if len(ends) > 2 or not any(_date_parts(span[1]) for span in spans.values() if span):
        return {at: span[1] if span else texts[at] for at, span in spans.items()}
    return texts


def _join_date(records: Records, column: str) -> None:
    """A date beside a time, or beside an hour of the day that counts from 0 or from 1."""
    dates = [to_text(cell).removesuffix("T00:00:00") for cell in records.columns["date"]]
    times = [to_label(cell) for cell in records.columns[column]]
    if all(len(_date_parts(date)) != 3 for date in dates):
        records.fault("these are not dates. Write them as 2025-01-31.", "date")
    elif not all(isinstance(time, int) for time in times):
        records.columns[column] = [f"{a} {b}" for a, b in zip(dates, times, strict=True)]
    elif len(set(dates)) == len(dates):
        records.columns[column] = list(dates)
    elif records.headings[column].lower().startswith("h"):
        first = 0 if 0 in times else 1
        pairs = zip(dates, times, strict=True)
        records.columns[column] = [f"{date} {int(hour) - first}:00" for date, hour in pairs]


def _date_parts(text: str) -> list[str]:
    date = _WEEKDAY.sub("", _CLOCK.sub("", text[:99]))
    date = re.sub(r"(?<=\d)(?:st|nd|rd|th)\b|[\u5e74\u6708\u65e5]", " ", date)
    if readings(date.strip()) and not re.fullmatch(r"(?:19|20)\d\d[01]\d[0-3]\d", date):
        return [date]
    if re.fullmatch(r"\d{8}", date):
        return [date[:4], date[4:6], date[6:]]
    return re.findall(r"[^-/., ]+", date)


def _date(parts: list[str], order: str) -> datetime:
    names = [part[:3].lower() for part in parts]
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    elif names[0] in _MONTHS:
        order = "mdy"
    elif names[1] in _MONTHS and order == "mdy":
        order = "dmy"
    found = dict(zip(order, parts, strict=True))
    month = found["m"][:3].lower()
    if len(found["y"]) not in (2, 4):
        raise ValueError
    year = int(found["y"]) + (2000 if len(found["y"]) == 2 else 0)
    return datetime(
        year, _MONTHS.index(month) + 1 if month in _MONTHS else int(month), int(found["d"])
    )


def _date_order(records: Records, column: str, texts: Iterable[str]) -> str:
    """The order that the option gives, or else the only one in which every date exists."""
    if records.reading.options.date_order:
        return records.reading.options.date_order
    dates = [list(parts) for parts in dict.fromkeys(tuple(_date_parts(text)) for text in texts)]
    read: dict[str, dict[int, datetime]] = {"dmy": {}, "mdy": {}}
    for order, found in read.items():
        for at, parts in enumerate(dates):
            try:
                found[at] = _date(parts, order)
            except (ValueError, IndexError, OverflowError):
                continue
    day_first, month_first = read.values()
    if day_first.keys() == month_first.keys() and day_first != month_first:
        example = next("/".join(dates[at]) for at in day_first if day_first[at] != month_first[at])
        records.fault(
            f"dates such as {example} are ambiguous: the day or the month may come first. "
            "Use --date-order dmy or --date-order mdy.",
            column,
        )
    return "dmy" if len(day_first) >= len(month_first) else "mdy"


def _stamp(text: str, order: str) -> datetime:
    try:
        parts, clock = _date_parts(text), _CLOCK.search(text[:99])
        day = _date(parts, order) if parts or not clock else _NO_DATE
        if not 1900 <= day.year < 3000:
            raise ValueError
        if clock is None:
            return day
        hour, minute = int(clock["hour"]), int(clock["minute"] or 0)
        second = round(float((clock["second"] or "0").replace(",", ".")))
        if minute > 59 or second > 60 or hour + minute / 60 > (12.99 if clock["half"] else 24):
            raise ValueError
        if clock["half"]:
            hour = hour % 12 + (12 if clock["half"].lower() == "p" else 0)
        stamp = day + timedelta(hours=hour, minutes=minute, seconds=second)
        if not clock["sign"]:
            return stamp.replace(tzinfo=UTC if clock["utc"] else None)
        offset = timedelta(hours=int(clock["hours"]), minutes=int(clock["minutes"] or 0))
        return stamp.replace(tzinfo=timezone(-offset if clock["sign"] == "-" else offset))
    except (ValueError, IndexError, OverflowError):
        raise ValueError(f"{shown(text)} is no time stamp. Write it as 2025-01-31 18:00.") from None


def _placed(
    records: Records, column: str, stamps: list[datetime], *, repeated: bool
) -> list[datetime]:
    """Stamps that can be subtracted: all with a fixed offset, or all with none."""
    name = records.reading.options.timezone
    if stamps[0].date() == _NO_DATE.date():
        name = None
        clocks = [stamp.replace(tzinfo=None) for stamp in stamps]
        midnight = next(
            (at for at, (a, b) in enumerate(pairwise(clocks), 1) if a - b > 12 * _HOUR), 0
        )
        if midnight and clocks[-1] < clocks[0] and not repeated:
            stamps[midnight:] = [stamp + 24 * _HOUR for stamp in stamps[midnight:]]
    if name is None:
        naive = np.array([stamp.tzinfo is None for stamp in stamps])
        if naive.all() or not naive.any():
            return stamps
        records.check(naive, column, "this has no offset, as others do. Add it, or use --timezone.")
        return [stamp.replace(tzinfo=stamp.tzinfo or UTC) for stamp in stamps]
    zone = _zone(name)
    placed: list[datetime] = []
    for at, stamp in enumerate(stamps):
        if stamp.tzinfo is None:
            early, late = (_fixed(stamp.replace(tzinfo=zone, fold=fold)) for fold in (0, 1))
            if late < early:
                problem = f"the clocks of {name} skip this time. Correct it or --timezone."
                records.fault(problem, column, at)
            passed = placed and (early < placed[-1] or (early == placed[-1] and not repeated))
            stamp = late if passed else early
        placed.append(stamp)
    return placed


def _fixed(stamp: datetime) -> datetime:
    return stamp.replace(tzinfo=timezone(stamp.utcoffset() or timedelta()), fold=0)


def _zone(name: str) -> tzinfo:
    import zoneinfo

    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        cure = suggest(name, sorted(zoneinfo.available_timezones()))
        raise InputError(f"Unknown --timezone '{name}'. {cure}") from None


def _check_gaps(records: Records, column: str, steps: Floats, stamps: list[datetime]) -> None:
    """One long step among even ones is a lost row or a clock change, not a long period."""
    if not stamps:
        problem = "a period is missing before this one. Add it, or give hours or --period-hours."
        records.check(np.append(False, steps > 1), column, problem)
        return
    usual = np.median(steps)
    odd = np.flatnonzero(steps != usual)
    if len(steps) < 4 or len(odd) > max(1, len(steps) // 10) or usual > 12:
        return
    for at in odd[steps[odd] > usual].tolist():
        if at + 1 < len(steps) and steps[at + 1] != usual:
            continue
        cure = "Add the missing rows, or give an hours column if the period is that long."
        if stamps[0].tzinfo is None:
            cure += " If the clocks change here, use --timezone."
        gap = f"{steps[at]:g} h pass before this row, and {usual:g} h before the others"
        records.fault(f"{gap}. {cure}", column, at + 1)
