"""Dates and times as people write them, and their place in a time zone."""

from __future__ import annotations

import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache

from kronflow.io.reading import shown
from kronflow.io.tables.cells import Cell, plain_signs, readings
from kronflow.model.errors import InputError, suggest

MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
NO_DATE = datetime(1900, 1, 1)
"""The day of a time that comes without one."""
HOUR = timedelta(hours=1)

_CLOCK = re.compile(
    r"(?:^|[ T_])(?P<hour>\d\d?)(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?|(?= ?[ap]))"
    r" ?(?P<half>[ap])?(?(half)\.?m\.?)"
    r" ?(?P<utc>Z|UTC|GMT)?(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?"
    r"(?: ?\(?(?:[CEW]ES?T|DST)\)?)?$",
    re.IGNORECASE,
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ", re.IGNORECASE)
_SERIAL_ZERO = datetime(1899, 12, 30)
_SPAN = re.compile(r"(.*\d:\d\d)-(\d\d?:\d\d)")
_TIME_OF_DAY = re.compile(r"(?<![+:\d])(\d\d?):(\d\d)(?::\d\d)? ?(?:([ap])\.?m)?")
_ZONES = {
    "utc|gmt": "UTC",
    "ces?t": "Europe/Brussels",
    "ees?t": "Europe/Athens",
    "wes?t": "Europe/Lisbon",
    "ept": "America/New_York",
}


def is_stamp(cell: Cell) -> bool:
    if not isinstance(cell, str):
        return False
    text = starts({0: plain_signs(cell[:99])})[0]
    return any(_reads(text, order) for order in ("dmy", "mdy")) and not readings(cell)


def _reads(text: str, order: str) -> bool:
    try:
        stamp_of(text, order)
    except ValueError:
        return False
    return True


def has_clock(text: str) -> bool:
    return bool(_CLOCK.search(text[:99]))


def has_date(text: str) -> bool:
    return len(date_parts(text)) == 3


def has_offset(text: str) -> bool:
    clock = _CLOCK.search(starts({0: text[:99]})[0])
    return bool(clock and has_date(text.partition(" - ")[0]) and (clock["utc"] or clock["sign"]))


def from_serial(cell: Cell) -> Cell:
    """A spreadsheet's count of days, where the cell has lost its date format."""
    if isinstance(cell, str) and ":" in cell:
        return cell
    days = [value for value in readings(cell).values() if 25_000 < value < 75_000]
    if not days:
        return cell
    return (_SERIAL_ZERO + timedelta(minutes=round(days[0] * 1440))).isoformat()


def starts(texts: dict[int, str]) -> dict[int, str]:
    """Of spans such as 00:00-01:00, the start. An offset looks alike, but hardly ever changes."""
    texts = {at: text.partition(" - ")[0] if ":" in text else text for at, text in texts.items()}
    spans = {at: _SPAN.fullmatch(text[:99]) for at, text in texts.items()}
    ends = {span[2] for span in spans.values() if span}
    if len(ends) > 2 or not any(date_parts(span[1]) for span in spans.values() if span):
        return {at: span[1] if span else texts[at] for at, span in spans.items()}
    return texts


def span_hours(text: str) -> float | None:
    """How far the clock moves in a span such as 06:00-18:00."""
    ends = [
        int(hour) % (12 if half else 24) + 12 * (half == "p") + int(minute) / 60
        for hour, minute, half in _TIME_OF_DAY.findall(text[:99].lower())
    ]
    if len(ends) != 2:
        return None
    minutes = round(60 * (ends[1] - ends[0])) % 1440
    # A span may end a minute short, as 06:00-06:59 does.
    return (minutes + (minutes % 5 == 4) or 1440) / 60


def date_parts(text: str) -> tuple[str, ...]:
    return _parts(_CLOCK.sub("", text[:99]))


@lru_cache(maxsize=4096)
def _parts(date: str) -> tuple[str, ...]:
    date = re.sub(r"(?<=\d)(?:st|nd|rd|th)\b|[\u5e74\u6708\u65e5]", " ", _WEEKDAY.sub("", date))
    if readings(date.strip()) and not re.fullmatch(r"(?:19|20)\d\d[01]\d[0-3]\d", date):
        return (date,)
    if re.fullmatch(r"\d{8}", date):
        return date[:4], date[4:6], date[6:]
    return tuple(re.findall(r"[^-/., ]+", date))


@lru_cache(maxsize=4096)
def _date(parts: tuple[str, ...], order: str) -> datetime:
    names = [part[:3].lower() for part in parts]
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    elif names[0] in MONTHS:
        order = "mdy"
    elif names[1] in MONTHS and order == "mdy":
        order = "dmy"
    found = dict(zip(order, parts, strict=True))
    month = found["m"][:3].lower()
    if len(found["y"]) not in (2, 4):
        raise ValueError
    year = int(found["y"]) + (2000 if len(found["y"]) == 2 else 0)
    return datetime(
        year, MONTHS.index(month) + 1 if month in MONTHS else int(month), int(found["d"])
    )


def date_order(texts: Iterable[str]) -> tuple[str, str | None]:
    """The order in which the most dates exist, and an ambiguous date if both orders fit."""
    dates = list(dict.fromkeys(map(date_parts, texts)))
    read: dict[str, dict[int, datetime]] = {"dmy": {}, "mdy": {}}
    for order, found in read.items():
        for at, parts in enumerate(dates):
            try:
                found[at] = _date(parts, order)
            except (ValueError, IndexError, OverflowError):
                continue
    day_first, month_first = read.values()
    if day_first.keys() == month_first.keys() and day_first != month_first:
        return "dmy", next(
            "/".join(dates[at]) for at in day_first if day_first[at] != month_first[at]
        )
    return "dmy" if len(day_first) >= len(month_first) else "mdy", None


def stamp_of(text: str, order: str) -> datetime:
    try:
        clock = _CLOCK.search(text[:99])
        parts = _parts(text[: clock.start() if clock else 99])
        day = _date(parts, order) if parts or not clock else NO_DATE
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
        stamp = day + timedelta(0, 3600 * hour + 60 * minute + second)
        if not clock["sign"]:
            return stamp.replace(tzinfo=UTC) if clock["utc"] else stamp
        offset = timedelta(hours=int(clock["hours"]), minutes=int(clock["minutes"] or 0))
        return stamp.replace(tzinfo=timezone(-offset if clock["sign"] == "-" else offset))
    except (ValueError, IndexError, OverflowError):
        raise ValueError(f"{shown(text)} is no time stamp. Write it as 2025-01-31 18:00.") from None


def zone_in(heading: str) -> str | None:
    """The zone that a heading such as Time (CET/CEST) names."""
    heading = re.sub(r"(?<=[a-z])(?=[A-Z]{3})", " ", heading)  # HourUTC
    for words, name in _ZONES.items():
        if re.search(
            rf"(?<![a-z])(?:{words})(?![a-z]| ?[-+] ?\d)", heading.lower().replace("west ", "")
        ):
            return name
    offset = re.search(r"(?:utc|gmt) ?([-+]) ?0?(\d\d?)(?::?00)?(?![\d:.])", heading.lower())
    return f"Etc/GMT{-int(offset[1] + offset[2]):+}" if offset else None


def zone_called(name: str) -> tzinfo:
    import zoneinfo

    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        cure = suggest(name, sorted(zoneinfo.available_timezones()))
        raise InputError(f"Unknown --timezone '{name}'. {cure}") from None


def with_offset(stamp: datetime) -> datetime:
    """Stamps of one zone subtract by the clock; those with offsets by the time that passes."""
    return stamp.replace(tzinfo=timezone(stamp.utcoffset() or timedelta()), fold=0)
