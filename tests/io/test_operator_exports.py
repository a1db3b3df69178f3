"""Profiles as pandas, spreadsheets and system operators write them. All figures are made up."""

import numpy as np
import pandas as pd
import pytest

from kronflow.io.reading import Reading
from kronflow.io.tables import wide
from kronflow.io.tables.profiles import read_profile
from kronflow.model.options import ReadOptions


@pytest.fixture
def read(save):
    return lambda text, **options: read_profile(save(text, "load.csv"), ReadOptions(**options))


def codes(profile):
    return {note.code for note in profile.notes}


@pytest.mark.parametrize("name", ["Demand", "Total", None])
@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}, {"quoting": 1}])
@pytest.mark.parametrize(
    "index", [None, [1, 2, 3], pd.date_range("2025-02-14", periods=3, freq="h")]
)
def test_a_series_saved_by_pandas(read, name, options, index):
    profile = read(pd.Series([2274, 2310, 2380], index, name=name).to_csv(**options))
    assert (profile.demand_mw.tolist(), profile.hours.tolist()) == ([2274, 2310, 2380], [1] * 3)
    assert ("columns_guessed" in codes(profile)) == (name != "Demand")


def test_a_series_keeps_what_its_name_says():
    assert read_profile(pd.Series([1500.0], name="load_kw")).demand_mw.tolist() == [1.5]
    assert read_profile(pd.Series([7.0], name="p_load_mw:3")).load_p_mw[3].tolist() == [7]


TWO_HOURS = {
    "hour ending": "Date,Hour Ending,Load\n2025-02-14,24:00,100\n2025-02-15,01:00,120",
    "midnight as 00:00": "Hour Ending,Load\n02/15/2025 00:00,100\n02/15/2025 01:00,120",
    "numbered ends": "Date,HE,Load\n2025-02-14,24,100\n2025-02-15,1,120",
    "numbered starts": "Date,Hour Beginning,Load\n2025-02-14,23,100\n2025-02-15,0,120",
    "spans under an end": "Date,HE,Load\n2025-02-14,23:00-24:00,100\n2025-02-15,00:00-01:00,120",
    "unknown end": "Interval End,Total\n2025-02-15 00:00,100\n2025-02-15 01:00,120",
    "calendar": "Year,Month,Day,Hour,Minute,GW\n2025,2,14,23,0,0.1\n2025,2,15,0,0,0.12",
    "newest first": "Datetime,AREA Load MW\n2025-02-15 00:00:00,120\n2025-02-14 23:00:00,100",
    "no header": "14.02.2025 23:00;100,0\n15.02.2025 00:00;120,0",
    "title": "Export\n\nZeit;Netzlast [kW]\n14.02.2025 23:00;100.000,0\n15.02.2025 00:00;120.000,0",
    "two clocks": "Datum;Von;Bis;Last\n14.02.2025;23:00;00:00;100\n15.02.2025;00:00;01:00;120",
    "English months": "Start date;End date;Total [MWh]\n"
    "Feb 14, 2025 11:00 PM;Feb 15, 2025 12:00 AM;100\n"
    "Feb 15, 2025 12:00 AM;Feb 15, 2025 1:00 AM;120",
}


@pytest.mark.parametrize("form", TWO_HOURS)
def test_each_form_gives_the_same_two_hours(read, form):
    profile = read(TWO_HOURS[form])
    assert profile.labels == ("2025-02-14T23:00:00", "2025-02-15T00:00:00")
    assert [*profile.demand_mw, *profile.hours] == pytest.approx([100, 120, 1, 1])


def test_a_day_that_ends_at_00_00_of_its_own_date(read):
    rows = "".join(f"2025-02-14,{hour % 24:02}:00,{hour}\n" for hour in range(1, 25))
    profile = read("Date,Hour Ending,Load\n" + rows)
    assert (profile.labels[0], profile.demand_mw.tolist()) == (
        "2025-02-14T00:00:00",
        list(range(1, 25)),
    )
    assert read("Hour Ending,Load\n" + rows.replace("2025-02-14,", "")).labels[::23] == (
        "00:00:00",
        "23:00:00",
    )
    assert "start_assumed" in codes(read("Time,Load\n22:00,1\n23:00,1\n24:00,1"))


def test_energy_in_quarter_hours_becomes_power(read, refused):
    text = (
        "Datum von;Datum bis;Netzlast [MWh] Original;Residuallast [MWh] Original\n"
        "14.02.2025 00:00;14.02.2025 00:15;10.100,25;7.000,5\n"
        "14.02.2025 00:15;14.02.2025 00:30;10.200;7.100\n"
    )
    assert '--column "Netzlast [MWh] Original=demand_mw"' in str(refused(read, text)).replace(
        "column=", "--column "
    )
    profile = read(text, column=("Netzlast [MWh] Original=demand_mw",))
    assert profile.demand_mw.tolist() == [40401, 40800]
    assert codes(profile) == {"columns_guessed", "columns_unread", "energy_converted"}


@pytest.mark.parametrize(
    ("day", "hours", "values"),
    [("30.03", [0, 1, 2, 3, 4], [1, 2, "", 3, 4]), ("26.10", [1, 2, 2, 3], [1, 2, 3, 4])],
)
def test_a_heading_names_the_zone(read, day, hours, values):
    rows = (
        f'"{day}.2025 0{h}:00 - {day}.2025 0{h + 1}:00","XX","{v}"\n'
        for h, v in zip(hours, values, strict=True)
    )
    profile = read('"Time (CET/CEST)","Area","Actual Total Load [MW]"\n' + "".join(rows))
    assert (profile.demand_mw.tolist(), profile.hours.tolist()) == ([1, 2, 3, 4], [1] * 4)
    assert {label[-6:] for label in profile.labels} == {"+01:00", "+02:00"}


def test_utc_is_preferred_to_a_local_clock(read):
    profile = read(
        "datetime_beginning_ept,datetime_beginning_utc,zone,mw,is_verified\n"
        "11/2/2025 1:00:00 AM,11/2/2025 5:00:00 AM,AA,900.5,True\n"
        "11/2/2025 1:00:00 AM,11/2/2025 6:00:00 AM,AA,880,True\n",
        date_order="mdy",
    )
    assert profile.labels == ("2025-11-02T05:00:00+00:00", "2025-11-02T06:00:00+00:00")


@pytest.mark.parametrize("count", [24, 48, 288])
def test_periods_that_restart_each_day(read, count):
    rows = "".join(f"2020,1,{day},{k + 1},10,20,{k}\n" for day in (1, 2) for k in range(count))
    profile = read(
        "Year,Month,Day,Period,1,2,3\n" + rows, column=("1=demand_mw", "2=load", "3=demand_mw")
    )
    assert profile.labels[count] == "2020-01-02T00:00:00"
    assert (profile.hours.sum(), profile.demand_mw[count + 1]) == pytest.approx((48, 31))
    bare = read("Period,Load\n" + "".join(f"{k % count + 1},5\n" for k in range(2 * count)))
    assert (bare.labels[-1], bare.hours.sum()) == (2 * count, pytest.approx(48))


def test_settlement_periods_across_a_clock_change(read):
    rows = "".join(
        f"{day}-OCT-2025,{k + 1},5\n" for day, n in ((26, 50), (27, 48)) for k in range(n)
    )
    profile = read("SETTLEMENT_DATE,SETTLEMENT_PERIOD,ND\n" + rows, timezone="Europe/London")
    assert (profile.labels[50], set(profile.hours)) == ("2025-10-27T00:00:00+00:00", {0.5})


@pytest.mark.parametrize(
    ("text", "hours"),
    [
        ("Day,Load\n1,5\n2,5", [24, 24]),
        ("Day,Load\nMon,5\nTue,5", [24, 24]),
        ("Week,Load\n1,5\n2,5", [168, 168]),
        ("Half hour,Load\n1,5\n2,5", [0.5, 0.5]),
        ("Minute,Load\n0,5\n15,5", [0.25, 0.25]),
        ("Date,Load\n2025-02-14,5", [24]),
        ("Year,Month,Load\n2025,1,5\n2025,2,5", [744, 672]),
    ],
)
def test_a_heading_gives_the_length(read, text, hours):
    assert read(text).hours.tolist() == hours


@pytest.mark.parametrize(
    ("text", "code"),
    [
        ("Interval,Load\n" + "".join(f"{k},5\n" for k in range(96)), "period_assumed"),
        ("Period,Load\npeak,5\nnight,3", "period_assumed"),
        ("Date,Hour,Load\n2025-02-14,6,1\n2025-02-14,7,1", "hour_ending_assumed"),
        ("Time,Load\n00:00,1\n01:00,1\n03:00,1", "uneven_periods"),
        ("All values in kW\nHour,Load\n1,5", "title_unread"),
    ],
    ids=lambda text: text[:12],
)
def test_what_has_two_readings_gets_a_note(read, text, code):
    assert codes(read(text)) == {code}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Month,Load\n1,5\n2,5", "hours column"),
        ("Period,Load\nMon,5\nTue,5", "length of a period open"),
        ("Hour,Load\n1,5\n2,5\n3,5\nMean,5", "statistics"),
        ("Time,Price (EUR/MWh)\n00:00,5\n01:00,6", "which column holds the load"),
        ("Hour Ending,Load\n06:00,5\n18:00,5\n24:00,5", "unevenly"),
        ("Hour,Load,Other\n1,5,6", "Other=NAME"),
        ("Year,Month,Load\n2025,13x,5", "no time stamp"),
        ("Year,Month,Load\n2025,,5", "open"),
        ("Month,Hour,Load\n1,1,5", "year, month and day"),
    ],
)
def test_questions(read, refused, text, words):
    assert words in str(refused(read, text))


def test_a_count_under_an_unknown_heading_has_no_known_length(read):
    assert codes(read("Tag,Load\n1,5\n2,6")) == {"columns_guessed", "period_assumed"}


def test_a_cause_that_repeats_is_told_once(read, refused):
    (fault,) = refused(read, "Hour,Load\n" + "".join(f"{k},n/a {k}\n" for k in range(2000))).faults
    assert (fault.row, "2,000 times" in fault.problem) == (2, True)


def test_a_long_profile_shows_progress(save):
    told = []
    read_profile(save("Load\n" + "5\n" * 2500), progress=told.append)
    assert [state.done for state in told[:2]] == [1000, 2000]


@pytest.mark.parametrize("options", [None, {}, {"sep": ";", "decimal": ","}])
def test_the_short_way_through_a_wide_profile(save, refused, monkeypatch, options):
    monkeypatch.setattr(wide, "LEAST_CELLS", 10)
    values = np.random.default_rng(1).uniform(0, 2000, (6, 4)).round(3)
    times = pd.date_range("2025-02-14", periods=6, freq="h")
    frame = pd.DataFrame(values, times, [f"p_load_mw:{k}" for k in range(4)])[::-1].copy()

    def source():
        return frame if options is None else save(frame.to_csv(**options))

    reading = Reading(ReadOptions())
    assert len(wide.split_off_numbers(source(), lambda h: h if ":" in h else None, reading)[1]) == 3
    assert np.transpose(list(read_profile(source()).load_p_mw.values())).tolist() == values.tolist()
    frame.iloc[2, 3] = np.nan
    assert [fault.column for fault in refused(read_profile, source()).faults] == ["p_load_mw:3"]
