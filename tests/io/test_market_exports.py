"""The layouts of AEMO, ERCOT, NYISO, CAISO, ENTSO-E and others. All figures are made up."""

import pandas as pd
import pytest

from kronflow.io.tables.profiles import read_profile
from kronflow.model.options import ReadOptions
from kronflow.model.wording import flags_spelled, spelled


@pytest.fixture
def read(save):
    def call(text, *column, **options):
        return read_profile(save(text, "market.csv"), ReadOptions(column=column, **options))

    return call


def aemo(*clocks):
    rows = "".join(f"SA1,2021/10/01 {clock}:00,600,41.5,TRADE\n" for clock in clocks)
    return "REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE\n" + rows


def test_aemo_stamps_end_their_periods(read, refused):
    profile = read(aemo("00:30", "01:00", "01:05", "01:10"), "RRP=c1:grid")
    assert [label[11:16] for label in profile.labels] == ["00:00", "00:30", "01:00", "01:05"]
    assert (60 * profile.hours).tolist() == pytest.approx([30, 30, 5, 5])
    with_gap = aemo("00:05", "00:15", "00:20", "00:25", "00:30")
    assert "Add the missing rows" in str(refused(read, with_gap, "RRP=c1:grid"))


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize("by_the_start", [False, True])
@pytest.mark.parametrize("step", ["60min", "15min"])
@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
def test_ends_across_a_clock_change(read, day, step, by_the_start, newest_first):
    """An end is either what the clock shows, or the start's clock plus the step."""
    starts = pd.date_range(day, periods=20, freq=step, tz="Europe/Berlin")
    step = pd.Timedelta(step)
    ends = starts.tz_localize(None) + step if by_the_start else (starts + step).tz_localize(None)
    rows = [f"{end},{k}\n" for k, end in enumerate(ends)][:: -1 if newest_first else 1]
    profile = read("Interval End,Load\n" + "".join(rows), timezone="Europe/Berlin")
    assert profile.labels == tuple(start.isoformat() for start in starts)
    assert profile.demand_mw.tolist() == list(range(20))


@pytest.mark.parametrize(("first", "hours"), [(29, [24, 24, 23]), (30, [24, 23, 24]), (31, [23])])
def test_each_day_has_its_own_length(read, first, hours):
    days = pd.date_range(f"2024-03-{first}", periods=len(hours) + 1).strftime("%d.%m.%Y")
    rows = "".join(f"{days[k]};{days[k + 1]};{100 * h}\n" for k, h in enumerate(hours))
    profile = read("Datum von;Datum bis;Netzlast [MWh]\n" + rows, timezone="Europe/Berlin")
    assert (profile.hours.tolist(), set(profile.demand_mw)) == (hours, {100})


@pytest.mark.parametrize(
    ("day", "hours"),
    [
        ("01/15/2024", range(1, 25)),
        ("03/10/2024", [1, 2, *range(4, 25)]),
        ("11/03/2024", [1, 2, *range(2, 25)]),
        ("11/03/2024", range(1, 26)),
    ],
)
@pytest.mark.parametrize(
    ("headings", "count"),
    [("DeliveryDate,DeliveryHour,DeliveryInterval", 4), ("Date,Hour,Interval", 12)],
)
def test_date_hour_and_interval(read, day, hours, headings, count):
    times = [(hour, part + 1) for hour in hours for part in range(count)]
    rows = "".join(
        f"{day},{hour},{part},{hub},{k + extra},N\n"
        for k, (hour, part) in enumerate(times)
        for hub, extra in (("HB_NORTH", 0.5), ("HB_WEST", 0))
    )
    text = f"{headings},SettlementPointName,Price,DSTFlag\n{rows}"
    profile = read(text, "Price:HB_WEST=c1:grid", timezone="America/Chicago", date_order="mdy")
    starts = pd.date_range(day, periods=len(times), freq=f"{60 // count}min", tz="America/Chicago")
    assert profile.labels == tuple(start.isoformat() for start in starts)
    assert profile.c1["grid"].tolist() == list(range(len(times)))


ZONES = "Time Stamp,Name,PTID,Load,LBMP ($/MWHr)\n" + "".join(
    f"01/15/2018 0{hour}:00,{zone},{number},{100 * number + hour},{10 * number + hour}\n"
    for hour in range(3)
    for number, zone in enumerate(["EAST", "N.Y.C."], 1)
)


def test_a_row_for_each_zone(read):
    profile = read(ZONES, "LBMP ($/MWHr):N.Y.C.=c1:grid", "Load:*=demand_mw")
    assert profile.c1["grid"].tolist() == [20, 21, 22]
    assert profile.demand_mw.tolist() == [300, 302, 304]


@pytest.mark.parametrize(
    ("text", "column", "words"),
    [
        (ZONES, (), "a row for each 'Name': EAST, N.Y.C."),
        (ZONES, ("LBMP ($/MWHr)=c1:grid",), '"LBMP ($/MWHr):EAST=c1:grid"'),
        (ZONES, ("Load:EATS=demand_mw",), "Did you mean 'EAST'"),
        (ZONES, ("Load:EAST=demand_mw", "LBMP ($/MWHr)=c1:grid"), "pick the rows"),
        (ZONES.rsplit("\n", 2)[0], ("Load:*=demand_mw",), "no row for 01/15/2018 02:00"),
    ],
    ids=range(5),
)
def test_questions_about_zones(read, refused, text, column, words):
    assert words in str(refused(read, text, *column))


def test_a_row_for_each_unit_needs_no_option(read):
    rows = "".join(f"2025-01-13 0{h}:00,{u},{h + k}\n" for k, u in enumerate("ab") for h in (0, 1))
    found = read("time,unit,available_mw\n" + rows).available_mw
    assert {unit: mw.tolist() for unit, mw in found.items()} == {"a": [0, 1], "b": [1, 2]}


def test_two_keys_and_rows_in_no_order(read):
    rows = "".join(
        f"2025-01-13T0{h}:00:00-00:00,2025-01-13T0{h + 1}:00:00-00:00,{node},{kind},{h + extra}\n"
        for h in (2, 0, 1)
        for node, kind, extra in (
            ("A", "LMP", 10),
            ("A", "MCC", 20),
            ("B", "LMP", 30),
            ("B", "MCC", 0),
        )
    )
    text = "INTERVALSTARTTIME_GMT,INTERVALENDTIME_GMT,NODE,LMP_TYPE,MW\n" + rows
    assert read(text, "MW:B:LMP=c1:grid").c1["grid"].tolist() == [30, 31, 32]


@pytest.mark.parametrize(
    ("headings", "row"),
    [
        ("time,time_utc", "2024-10-27 02:00,2024-10-27 0{h}:00"),
        ("HourUTC,HourDK", "2024-10-27 0{h}:00,2024-10-27 02:00"),
        ("Date,Time,Timestamp (UTC)", "2024-10-27,02:00,2024-10-27 0{h}:00"),
        ("Date,Time,Date (UTC),Time (UTC)", "2024-10-27,02:00,2024-10-27,0{h}:00"),
        ("Time (local),Instant", "2024-10-27 02:00,2024-10-27T0{h}:00Z"),
        ("utc_timestamp,cet_cest_timestamp", "2024-10-27T0{h}:00Z,2024-10-27T02:00+0{o}00"),
        ("Start,UTC Time at End of Hour", "2024-10-27 02:00,2024-10-27 0{e}:00"),
    ],
)
def test_of_two_clocks_the_one_in_utc_is_read(read, headings, row):
    rows = "".join(row.format(h=h, o=2 - h, e=h + 1) + f",{h}\n" for h in (0, 1))
    profile = read(f"{headings},Load\n{rows}")
    assert profile.labels == ("2024-10-27T00:00:00+00:00", "2024-10-27T01:00:00+00:00")


@pytest.mark.parametrize("gap", ["N/A", "n/e", "-", ""])
@pytest.mark.parametrize("known", [0, 1])
def test_gaps_in_the_actual_load_do_not_make_the_forecast_the_demand(read, refused, gap, known):
    rows = "".join(f"20.06.2024 0{h}:00,900,{1000 if h < known else gap}\n" for h in range(4))
    text = "Time (CET/CEST),Forecast [MW],Actual [MW]\n" + rows
    assert "'Forecast [MW]', 'Actual [MW]'" in str(refused(read, text))
    assert set(read(text, "Forecast [MW]=demand_mw").demand_mw) == {900}


def test_a_spreadsheet_may_have_made_numbers_of_dates(read):
    profile = read(
        "DeliveryDate,Hour,Interval,Load\n" + "".join(f"45306,1.0,{k}.0,5\n" for k in range(1, 5))
    )
    assert profile.labels[-1] == "2024-01-15T00:45:00"
    assert read("SETTLEMENTDATE,Load\n45306.25,5\n45306.5,5").labels[0] == "2024-01-15T00:00:00"


def test_a_gap_in_exported_prices_gets_a_note(read):
    profile = read("time,Price\n00:00,5\n01:00,-", "Price=c1:grid")
    assert [note.code for note in profile.notes] == ["price_gaps"]


def test_a_missing_day_gets_a_note(read):
    profile = read("Date,Load\n" + "".join(f"2025-01-{day},5\n" for day in (13, 14, 16, 17, 18)))
    assert [note.code for note in profile.notes] == ["uneven_periods"]


def test_a_note_names_the_option_in_plain_words(read):
    with flags_spelled(False):
        (note,) = read("When,Total\n2025-02-14 00:00,1\n2025-02-14 01:00,2").notes
        assert spelled("--column says so, as --method auto does") == (
            'column says so, as method="auto" does'
        )
    assert note.endswith("To change that, use column.")
