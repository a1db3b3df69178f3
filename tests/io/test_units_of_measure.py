"""Each unit that a heading states is converted or refused. Factors are worked out by hand."""

import math

import openpyxl
import pandas as pd
import pytest

import kronflow as kf
from kronflow.io.cases import read_case
from kronflow.io.tables import schema
from kronflow.io.tables.measures import conversion, own_unit
from kronflow.io.tables.profiles import read_profile
from kronflow.model.options import ReadOptions

REFUSED = math.nan
GAS = "unit,Pmin,Pmax,c1\ngas,0,200,30"


@pytest.mark.parametrize(
    ("heading", "column", "factor"),
    [
        ("Ramp Rate MW/Min", "ramp_up_mw_per_h", 60),
        ("ramp_mw_min", "ramp_up_mw_per_h", 60),
        ("Ramp (kW/s)", "ramp_up_mw_per_h", 3.6),
        ("ramp MW per 15 min", "ramp_up_mw_per_h", 4),
        ("Ramp (%/min of MW)", "ramp_up_mw_per_h", REFUSED),
        ("MW Min", "p_min_mw", 1),
        ("Size (MWh)", "p_max_mw", REFUSED),
        ("Size (MW)", "energy_max_mwh", REFUSED),
        ("Size (Wh)", "energy_max_mwh", 1e-6),
        ("CO2 (kg/MWh)", "emission_c1", 1e-3),
        ("gCO2eq/kWh", "emission_c1", 1e-3),
        ("CO2 lb/MWh", "emission_c1", 0.00045359237),
        ("CO2 lbs/MMBtu", "emission_c1", REFUSED),
        ("NOx (kg/MW²h)", "emission_c2", 1e-3),
        ("Preis [ct/kWh]", "c1", 10),
        ("price_ct_kwh", "c1", 10),
        ("Price (p/kWh)", "c1", 10),
        ("Price (EUR cent/kWh)", "c1", 10),
        ("Price in cents (per kWh)", "c1", 10),
        ("PriceEurPerKWh", "c1", 1000),
        ("Price (KRW/kWh)", "c1", 1000),
        ("Price (Rp/kWh)", "c1", REFUSED),
        ("LBMP ($/MWHr)", "c1", 1),
        ("SpotPriceEUR", "c1", 1),
        ("Price (ct)", "c1", REFUSED),
        ("Cost ($/MW-yr)", "c1", REFUSED),
        ("Cost ($/MMBtu)", "c1", REFUSED),
        ("c ($/(kW)^2h)", "c2", 1e6),
        ("c (x10^-3)", "c2", REFUSED),
        ("Load (thousand MW)", "demand_mw", REFUSED),
        ("Load (W)", "demand_mw", 1e-6),
        ("Zone W", "demand_mw", 1),
        ("Zone 10 MW", "demand_mw", 1),
        ("Load (zone A)", "demand_mw", 1),
        ("Load (pu)", "demand_mw", REFUSED),
        ("Load (Mvar)", "demand_mw", REFUSED),
        ("price_eur_mwh", "energy_max_mwh", REFUSED),
        ("Efficiency (%)", "charge_efficiency", 0.01),
        ("Leak (%/day)", "self_discharge_per_h", 0.01 / 24),
        ("Min up (min)", "min_up_h", 1 / 60),
        ("Min up time", "min_up_h", 1),
        ("X (ohm/mile)", "x_ohm_per_km", 1 / 1.609344),
        ("X (%)", "x_pu", 0.01),
        ("X (ohm)", "x_pu", REFUSED),
        ("U (kV)", "vm_pu", REFUSED),
        ("Shift (rad)", "shift_degree", 180 / math.pi),
    ],
)
def test_factors(heading, column, factor):
    assert conversion(heading, own_unit(column))[0] == pytest.approx(factor, nan_ok=True)


@pytest.mark.parametrize("table", schema.CASE_TABLES, ids=lambda table: table.names[0])
def test_our_own_names_and_units_convert_nothing(table):
    for name in filter(own_unit, table.columns):
        assert conversion(f"{name} ({own_unit(name)})", own_unit(name))[0] == 1
        assert table.column(f"{name} ({own_unit(name)})") == name


def test_units_reach_the_result(save):
    path = save(
        "unit,Pmax (kW),Preis [ct/kWh],CO2 (kg/MWh),Rampe MW/Min\n"
        "coal,200000,1,900,0.5\ngas,200000,5,400,"
    )
    given = ["Preis [ct/kWh]=c1", "CO2 (kg/MWh)=emission_c1", "Rampe MW/Min=ramp_up_mw_per_h"]
    day = kf.schedule(path, [50, 100], column=given)
    assert day.outputs["coal"].tolist() == pytest.approx([50, 80], abs=1e-4)
    assert (day.cost, day.emission_t) == pytest.approx((130 * 10 + 20 * 50, 130 * 0.9 + 20 * 0.4))
    assert sum(note.code == "unit_converted" for note in day.notes) == 4


def test_a_row_of_units_is_converted_too(save):
    fleet = read_case(save("Unit,Pmax,Capacity,Pmin,c1\n,kW,kWh,kW,ct/kWh\nb,500,900,-500,2")).fleet
    assert [*fleet.p_max_mw, *fleet.storage.energy_max_mwh, *fleet.costs.c1] == [0.5, 0.9, 20]


def test_the_option_may_state_the_unit(save, refused):
    path = save("time,Wert (MW)\n00:00,3\n01:00,4")
    error = refused(read_profile, path, ReadOptions(column=("Wert (MW)=c1:grid",)))
    assert "c1:grid ($/MWh)" in str(error)
    profile = read_profile(path, ReadOptions(column=("Wert (MW)=c1:grid (ct/kWh)",)))
    assert profile.c1["grid"].tolist() == [30, 40]


@pytest.mark.parametrize(
    ("heading", "cell"), [("", "90%"), ("", "90,0 %"), (" (%)", "90"), (" (%)", "90%")]
)
def test_percentages(save, heading, cell):
    text = f"Pmin;Pmax;energy_max_mwh;charge_efficiency{heading}\n-1;1;2;{cell}"
    assert read_case(save(text)).fleet.storage.charge_efficiency == pytest.approx([0.9])


def test_a_percentage_in_a_workbook_is_not_divided_twice(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Load scale (%)"])
    book.active.append([0.875])
    book.active["A2"].number_format = "0.0%"
    book.save(tmp_path / "day.xlsx")
    assert read_profile(tmp_path / "day.xlsx").load_scale.tolist() == [0.875]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Pmax,c1\n90%,1", "not a number"),
        ("Pmin,Pmax,max_e_mwh,charge_efficiency (%)\n-1,1,2,0.9", "below 1 %"),
        ("Pmax,c1,Storage (kWh)\n9,1,2", "fits energy_max_mwh"),
        ("Pmax,c1,CO2 (kg/MWh)\n9,1,2", "fits emission_c1."),
        ("Pmax,c1,zones (kW)\n9,1,2-3", "cannot be converted"),
    ],
)
def test_refusals_and_advice_fit_the_unit(save, refused, text, words):
    assert words in str(refused(read_case, save(text)))


@pytest.mark.parametrize(
    ("heading", "name"),
    [("price", "c1:UNIT"), ("RRP", "c1:UNIT"), ("DE [€/MWh]", "c1:UNIT"), ("PV", "available_mw")],
)
def test_only_a_load_is_advised_to_be_the_demand(save, refused, heading, name):
    advice = str(refused(read_profile, save(f"time,{heading}\n00:00,3\n01:00,4")))
    assert f"{heading}={name}" in advice
    assert "demand_mw" not in advice


def test_a_heading_that_no_table_has_is_an_error(save):
    units, day = save(GAS), save("time,Total\n00:00,3\n01:00,4", "day.csv")
    for call in (
        lambda: kf.load(units, column="Preis=c1"),
        lambda: kf.dispatch(units, demand_mw=5, column="Preis=c1"),
        lambda: kf.schedule(units, day, column=["Total=demand_mw", "Preis=c1:gas"]),
        lambda: kf.dispatch("ieee30", ignore="losses", column="Preis=c1"),
    ):
        with pytest.raises(kf.InputError, match="No table has the heading 'Preis'"):
            call()
    with pytest.raises(kf.InputError, match="Did you mean 'Leistung'"):
        kf.load(pd.DataFrame({"Leistung": [5], "c1": 1}), column="Leistnug=p_max_mw")


def test_a_loaded_case_keeps_entries_for_its_profile(save):
    day = save("time,A,B\n00:00,3,9\n01:00,4,9", "day.csv")
    assert kf.schedule(kf.load(save(GAS), column="A=demand_mw"), day).cost == pytest.approx(210)


def test_in_a_scenario_some_run_must_have_the_heading(save):
    save(GAS)
    for name in "AB":
        save(f"time,{name},X\n00:00,3,9\n01:00,4,9", f"{name}.csv")
    text = (
        'case = "units.csv"\nstudy = "schedule"\nloss = "PL = 0 P1^2"\n'
        'reading.column = ["A=demand_mw", "B=demand_mw"{}]\nsweep.profile = ["A.csv", "B.csv"]\n'
    )
    runs = kf.run(save(text.format(""), "s.toml"), workers=1).runs
    assert runs.cost.tolist() == pytest.approx([210, 210])
    with pytest.raises(kf.InputError, match="No table has the heading 'C'"):
        kf.run(save(text.format(', "C=c1:gas"'), "s.toml"), workers=1)
