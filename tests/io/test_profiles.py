import numpy as np
import pandas as pd
import pytest

from kronflow.io.tables.profiles import read_profile
from kronflow.model.options import ReadOptions

BERLIN = ReadOptions(timezone="Europe/Berlin")


def table(stamps, heading="time"):
    return f"{heading};demand\n" + "".join(f"{stamp};900\n" for stamp in stamps)


@pytest.mark.parametrize(
    "stamps",
    [
        ("2025-01-13 23:45", "2025-01-14T00:00:00"),
        ("2025/1/13 23:45", "2025/1/13 24:00"),
        ("13.01.2025 23:45", "14.01.2025 00:00"),
        ("1/13/25 11:45 PM", "1/14/25 12:00 AM"),
        ("13-Jan-2025 23:45", "Tuesday, January 14th, 2025 12 am"),
        ("20250113 23:45", "20250114 0:00"),
        ("45670,989583", "45671"),
        ("13.01.2025 23:45 - 14.01.2025 00:00", "14.01.2025 00:00 - 14.01.2025 00:15"),
    ],
)
def test_spellings_of_dates(save, stamps):
    profile = read_profile(save(table(stamps)))
    assert profile.labels == ("2025-01-13T23:45:00", "2025-01-14T00:00:00")
    assert profile.hours.tolist() == [0.25, 0.25]


@pytest.mark.parametrize(
    ("text", "hours"),
    [
        (table(["23:00", "23:30", "00:00"]), [0.5] * 3),
        (table(["00:00-01:00", "01:00-02:00"]), [1, 1]),
        (table(["2025-01-13;1", "2025-01-13;2"], "Date;Hour"), [1, 1]),
        (table(["2025-01-13;0:00", "2025-01-13;6:00"], "Date;Time"), [6, 6]),
        (table(["2025-01-13", "2025-01-14"], "Date"), [24, 24]),
        (table(["night;8", "day;16"], "period;hours"), [8, 16]),
        (table(["00:00", "06:00", "07:00", "09:00"]), [6, 1, 2, 2]),
    ],
)
def test_period_lengths(save, text, hours):
    assert read_profile(save(text)).hours.tolist() == hours


def test_day_and_month_may_be_ambiguous(save, refused):
    path = save(table(["01/02/2025", "01/03/2025"]))
    assert "--date-order" in str(refused(read_profile, path))
    assert read_profile(path, ReadOptions(date_order="mdy")).hours[0] == 24
    assert read_profile(path, ReadOptions(date_order="dmy")).hours[0] == 28 * 24


@pytest.mark.parametrize(("day", "length"), [("2025-03-30", 23), ("2025-10-26", 25)])
@pytest.mark.parametrize("minutes", [60, 15])
def test_a_day_with_a_clock_change(save, refused, day, length, minutes):
    count = length * 60 // minutes
    stamps = pd.date_range(day, periods=count, freq=f"{minutes}min", tz="Europe/Berlin")
    local = save(table(stamps.tz_localize(None)), "local.csv")
    assert "--timezone" in str(refused(read_profile, local))
    for profile in (
        read_profile(local, BERLIN),
        read_profile(save(table(stamps))),
        read_profile(pd.Series(900, stamps)),
    ):
        assert profile.labels == tuple(stamp.isoformat() for stamp in stamps)
        assert profile.hours.tolist() == [minutes / 60] * count


def test_sequences():
    for source in (
        [5, 6.5],
        np.array([5, 6.5]),
        pd.Series([5, 6.5]),
        pd.DataFrame({"Load": [5, 6.5]}),
    ):
        profile = read_profile(source, ReadOptions(period_hours=0.5))
        assert (profile.labels, *profile.demand_mw, *profile.hours) == ((1, 2), 5, 6.5, 0.5, 0.5)


def test_single_loads_and_availability(save):
    text = "hour,p_load_mw:3,Q load 3 (Mvar),available_mw:gen 0\n0,5,1,\n1,6,2,40"
    profile = read_profile(save(text))
    assert (profile.labels, profile.demand_mw) == ((0, 1), None)
    assert (*profile.load_p_mw[3], *profile.load_q_mvar[3]) == (5, 6, 1, 2)
    assert profile.available_mw["gen 0"] == pytest.approx([np.nan, 40], nan_ok=True)


def test_a_blank_row_never_shifts_the_later_periods_unseen(save, refused):
    frame = pd.DataFrame({"available_mw:a": [np.nan, 0, np.nan, 5, np.nan]})
    for source in (frame, frame.to_dict("list"), save(frame.to_csv(index=False))):
        found = read_profile(source).available_mw["a"]
        assert found == pytest.approx(frame.iloc[:, 0].tolist(), nan_ok=True)
    assert "empty" in str(refused(read_profile, {"demand_mw": [5, np.nan, 6]}))
    assert "row 3" in str(refused(read_profile, save("available_mw:a\n1\n\n2\n3\n")))
    assert [note.code for note in read_profile(save("Load\n1\n\n2\n3")).notes] == ["blank_rows"]
    assert not read_profile(save("Load\n\n1\n\n2\n\n3\n\n")).notes


def test_one_column_with_decimal_commas(save):
    assert read_profile(save("Load (MW)\n900,5\n1.250")).demand_mw.tolist() == [900.5, 1250]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (table([1, 2, 4], "period"), "missing"),
        (table([1, 2, 2], "period"), "not after"),
        (table([1, 2, 3], "hours"), "call it period"),
        (table(["0,25", "0,5"], "hour"), "--period-hours"),
        (table(["2025-02-30 00:00"]), "no time stamp"),
        (table(["2025-01-01 00:00Z", "2025-01-01 01:00"]), "no offset"),
        (table(["00:00;2", "01:00;1"], "time;hours"), "disagrees"),
        ("demand,load_scale\n1,1", "both"),
        ("period\n1", "no column demand_mw"),
        ("period,demand\n1,\n2,5", "empty"),
        ("demand,available_mw:1\n5,-1", "negative"),
    ],
)
def test_refusals(save, refused, text, words):
    assert words in str(refused(read_profile, save(text)))


def test_times_and_zones_that_do_not_exist(save, refused):
    path = save(table(["2025-03-30 02:30"]))
    assert "skip this time" in str(refused(read_profile, path, BERLIN))
    assert "Europe/Berlin" in str(refused(read_profile, path, ReadOptions(timezone="Europe/Berln")))


def test_outputs_prices_and_reserve(save, refused):
    profile = read_profile(save("hour,p_mw:sgen 3,C1: 2,reserve_mw\n1,-4,,9\n2,5,-7,8"))
    assert (*profile.fixed_mw["sgen 3"], *profile.reserve_mw) == (-4, 5, 9, 8)
    assert profile.c1[2] == pytest.approx([np.nan, -7], nan_ok=True)
    assert "negative" in str(refused(read_profile, save("load,reserve_mw\n5,-1")))
