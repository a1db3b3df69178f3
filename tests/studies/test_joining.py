"""Joining and cutting profiles, against pandas."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kronflow import InputError
from kronflow.io.tables.profiles import read_profile
from kronflow.model.options import ReadOptions
from kronflow.studies.profiles.joining import joined

BERLIN = "Europe/Berlin"


def series(column, start, count, step="h", zone=None, first=0.0):
    times = pd.date_range(start, periods=count, freq=step, tz=zone)
    return pd.DataFrame({column: first + np.arange(count)}, times)


def join(*tables, start=None, end=None, **reading):
    options = ReadOptions(**reading)
    named = [(f"{name}.csv", read_profile(t, options)) for name, t in zip("abc", tables)]  # noqa: B905
    return joined(named, start, end, options)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(
    day=st.sampled_from(["2025-03-29", "2025-10-25", "2025-07-01"]),
    steps=st.lists(st.sampled_from([15, 20, 30, 60, 180]), min_size=2, max_size=2),
    zone=st.sampled_from([BERLIN, "UTC", "Asia/Kolkata"]),
    hours=st.tuples(st.integers(6, 28), st.integers(1, 12)),
)
def test_every_minute_keeps_its_values(day, steps, zone, hours):
    load = series("demand_mw", day, 48 * 60 // steps[0], f"{steps[0]}min", BERLIN)
    price = series("c1:grid", day, 48 * 60 // steps[1], f"{steps[1]}min", zone)
    start = load.index[0] + pd.Timedelta(hours=hours[0])
    end = start + pd.Timedelta(hours=hours[1])
    profile = join(load, price, start=start, end=end)
    minutes = pd.date_range(start, end, freq="min", inclusive="left")
    lengths = np.rint(60 * profile.hours).astype(int)
    for ours, table in ((profile.demand_mw, load), (profile.c1["grid"], price)):
        expected = table.tz_convert(BERLIN).reindex(minutes, method="ffill")
        assert np.repeat(ours, lengths).tolist() == expected.iloc[:, 0].tolist()
    assert profile.labels == tuple(t.isoformat() for t in minutes[np.cumsum(lengths) - lengths])


@pytest.mark.parametrize(("day", "count"), [("2025-03-30", 92), ("2025-10-26", 100)])
def test_a_day_is_cut_on_the_local_clock(day, count):
    after = pd.Timestamp(day) + pd.Timedelta(days=1)
    price = series("c1:grid", pd.Timestamp(day) - pd.Timedelta(days=1), 72, zone="UTC")
    load = series("demand_mw", pd.Timestamp(day) - pd.Timedelta(days=1), 300, "15min", BERLIN)
    assert len(join(price, load, start=day, end=after.date())) == count
    assert len(join(price, start=day, end=after, timezone=BERLIN)) == count // 4
    assert len(join(price, start=day, end=after)) == 24


def test_only_the_shared_time_is_used_and_a_note_says_so():
    profile = join(series("demand_mw", "2025-01-01", 48), series("c1:a", "2025-01-02", 48))
    assert (profile.labels[0], len(profile)) == ("2025-01-02T00:00:00", 24)
    assert [note.code for note in profile.notes] == ["shared_time"]


def test_a_series_in_parts_that_meet_or_agree():
    parts = [series("demand_mw", f"2025-01-01 0{h}:00", 3, first=h) for h in (5, 0, 3)]
    assert join(*parts).demand_mw.tolist() == list(range(8))


def test_stamps_without_an_offset_share_a_local_clock():
    load = series("demand_mw", "2025-07-01", 4, zone=BERLIN)
    profile = join(series("c1:a", "2025-07-01", 4), load)
    assert (profile.labels[0], *profile.c1["a"]) == ("2025-07-01T00:00:00+02:00", 0, 1, 2, 3)
    assert [note.code for note in profile.notes] == ["timezone_assumed"]


def test_periods_without_dates():
    hourly = {"Hour": [1, 2], "c1:a": [10, 20]}
    halves = {"Half hour": [1, 2, 3, 4], "demand_mw": [1, 2, 3, 4]}
    profile = join(hourly, halves, start=2, end=5)
    assert (profile.labels, *profile.c1["a"], *profile.hours) == ((2, 3, 4), 10, 20, 20, *[0.5] * 3)
    assert join(halves, start=2, end=4).demand_mw.tolist() == [2, 3]
    assert join({"period": [0, 1], "demand_mw": [5, 6]}, hourly).c1["a"].tolist() == [10, 20]
    night = {"time": ["22:00", "23:00", "00:00", "01:00"], "demand_mw": [1, 2, 3, 4]}
    assert join(night, start="23:30", end="01:00").labels == ("23:30:00", "00:00:00")
    named = {"period": ["low", "mid", "high"], "demand_mw": [1, 2, 3]}
    assert join(named, start="mid").labels == ("mid", "high")


DAY = series("demand_mw", "2025-01-01", 24)


@pytest.mark.parametrize(
    ("tables", "options", "words"),
    [
        ([DAY, series("demand_mw", "2025-01-03", 2)], {}, "gap.*a.csv runs.*b.csv runs"),
        ([DAY, DAY + 1], {}, "a.csv and b.csv disagree on demand_mw at 2025-01-01T00:00:00"),
        ([DAY, series("c1:a", "2025-01-02", 2)], {}, "share no time: a.csv runs.*b.csv runs"),
        ([DAY, series("load_scale", "2025-01-01", 24)], {}, "demand_mw in a.csv and by load_scale"),
        ([DAY, {"c1:a": [1] * 24}], {}, "a.csv and b.csv cannot be joined"),
        ([DAY, series("c1:a", "2025-01-01", 24, zone="UTC")], {}, "--timezone"),
        ([{"demand_mw": [1, 2]}, {"c1:a": [1, 2, 3]}], {}, "a.csv runs from period 1"),
        ([DAY], {"start": "2024-12-31"}, "a.csv runs from 2025-01-01T00:00:00"),
        ([DAY], {"end": "2025-01-02 01:00"}, "to 2025-01-02T00:00:00"),
        ([DAY], {"start": "06:00", "end": "2025-01-01 06:00"}, "not after"),
        ([DAY], {"start": "01/02/2025"}, "ambiguous"),
        ([DAY], {"start": "noon"}, "no time stamp"),
        ([DAY], {"start": "2025-01-01 06:00+01:00"}, "offset"),
        ([{"demand_mw": [1, 2]}], {"start": "2025-01-01"}, "no period"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_refusals_name_the_files(tables, options, words):
    with pytest.raises(InputError, match=words):
        join(*tables, **options)
