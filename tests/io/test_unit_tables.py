import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import kronflow as kf
from kronflow.io import limits
from kronflow.io.cases import read_case
from kronflow.io.export import unit_columns
from kronflow.io.tables.units import apply_unit_table
from kronflow.io.text import read_text
from kronflow.model.fleet import Fleet
from kronflow.model.options import ReadOptions
from kronflow.model.table import jsonable

HEADER = "unit,p_min_mw,p_max_mw,c0,c1,c2,zones"
BODY = (
    "Süd,-50,1500,1240.5,7,0.007,210.5-240;350-380\n007,50,200,200,10.25,0.0095,\n3,8,30,0,9,0,\n"
)
CLEAN = f"{HEADER}\n{BODY}"
EXPECTED = jsonable(
    Fleet.of(
        labels=["Süd", "007", 3],
        p_min_mw=[-50, 50, 8],
        p_max_mw=[1500, 200, 30],
        c0=[1240.5, 200, 0],
        c1=[7, 10.25, 9],
        c2=[0.007, 0.0095, 0],
        zones={0: ((210.5, 240.0), (350.0, 380.0))},
    )
)
ZONES = "210.5-240;350-380"
GERMAN = CLEAN.replace(ZONES, '"210.5-240|350-380"').replace(",", ";").replace(".", ",")
FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " ,\u00a0"),
    "decimal commas": GERMAN,
    "declared delimiter": "sep=;\n" + GERMAN,
    "thousands by point": GERMAN.replace("1500", "1.500").replace("1240", "1.240"),
    "thousands by comma": CLEAN.replace("1500", '"1,500"').replace("1240.5", '"1,240.5"'),
    "thousands by space": GERMAN.replace("1500", "1\u202f500").replace("1240", "1 240"),
    "thousands by apostrophe": CLEAN.replace("1500", "1\u2019500"),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "titles and blanks": "Units\nTable 1, from a paper,,\n\n" + CLEAN.replace("\n", "\n,,\n"),
    "empty columns": "".join(f",{line},,,\n" for line in CLEAN.splitlines()),
    "paper headings": "Unit No.,Pmin,P max (MW),C0 ($/h),c1 [EUR/MWh],c2 ($/MW²h),POZ\n" + BODY,
    "row of units": f"{HEADER}\n,MW,MW,$/h,$/MWh,$/MW2h,MW\n{BODY}",
    "abc with units": CLEAN.replace("c0,c1,c2", "c ($/h),b,a ($/MW^2h)"),
    "reversed": "\n".join(",".join(line.split(",")[::-1]) for line in CLEAN.splitlines()),
    "typographic": CLEAN.replace("-50", "\u221250").replace("5-240", "5 \u2013 240"),
    "powers of ten": CLEAN.replace("0.007", "7\u00d710\u207b³").replace("0.0095", "9.5E-03"),
    "bracketed zones": CLEAN.replace(ZONES, '"[350, 380] [210.5 240]"'),
    "decomposed accent": CLEAN.replace("ü", "u\u0308"),
    "remarks": CLEAN.replace("zones", "zones,Comment").replace("380\n", "380,old\n# checked\n"),
}


def fleet_of(source, **options):
    return jsonable(read_case(source, ReadOptions(**options)).fleet)


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(row)
    data = io.BytesIO()
    book.save(data)
    return data.getvalue()


@pytest.mark.parametrize("form", FORMS)
def test_each_form_reads_as_the_clean_file(save, form):
    assert fleet_of(save(FORMS[form])) == EXPECTED


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_encodings(save, encoding):
    path = save(CLEAN.replace("\n", "\r\n"), encoding=encoding)
    assert fleet_of(path) == EXPECTED
    assert read_text(path) == CLEAN


@pytest.mark.parametrize(("page", "name"), [("cp1250", "Bełchatów"), ("cp1251", "Костромская")])
def test_a_guessed_code_page_is_told(save, page, name):
    case = read_case(save(CLEAN.replace("Süd", name), encoding=page))
    assert case.fleet.labels[0] == name
    assert page in case.notes[0]
    assert "--encoding" in case.notes[0]


def test_the_encoding_option_chooses_a_code_page(save, refused):
    path = save(CLEAN.replace("Süd", "Počerady"), encoding="cp1250")
    assert fleet_of(path, encoding="cp1250")["labels"][0] == "Počerady"
    assert "Unknown --encoding" in str(refused(read_case, path, ReadOptions(encoding="nonsense")))


def test_a_stray_byte_does_not_garble_the_other_names(save, refused):
    data = CLEAN.replace("Süd", "Süd Vârî").encode().replace(b"007,", b"0\xe97,", 2)
    assert "stray byte" in str(refused(read_case, save(data.replace(b"0.0\xe97", b"0.007"))))


def test_workbook_and_dataframe(save):
    frame = pd.read_csv(io.StringIO(CLEAN), dtype={"unit": str})
    rows = [["My units"], [], list(frame), *frame.replace(np.nan, None).to_numpy().tolist()]
    assert fleet_of(save(workbook(Sheet1=rows), "fleet.xlsx")) == EXPECTED
    assert fleet_of(frame) == fleet_of(frame.set_index("unit")) == EXPECTED
    assert fleet_of(frame.set_index("unit").rename_axis(None)) == EXPECTED
    assert fleet_of(save(frame.to_csv())) == EXPECTED


def test_a_workbook_holds_a_whole_case_and_names_spare_sheets(save):
    units = [["Pmin", "Pmax", "c1"], [0, 9, 2]]
    about = [["key", "value"], ["demand_mw", 5]]
    case = read_case(save(workbook(Units=units, Case=about, Sketch=[[1]]), "book.xlsx"))
    assert (case.name, case.demand_mw, case.fleet.labels) == ("book", 5, (1,))
    assert "Sketch" in case.notes[0]


def test_a_formula_without_a_value_is_not_a_blank(save, refused):
    book = workbook(units=[["Pmin", "Pmax", "c1", "ramp_up"], [0, 9, 2, "=B2/2"]])
    (fault,) = refused(read_case, save(book, "book.xlsx")).faults
    assert (fault.row, fault.column) == (2, "ramp_up")


@pytest.mark.parametrize("text", ['Pmin,Pmax,c1\n0,"1,250",7', "Pmin;Pmax;c1\n0;1,250;7"])
def test_an_ambiguous_number_names_its_option(save, refused, text):
    assert "--decimal" in str(refused(read_case, save(text)))
    assert fleet_of(save(text), decimal="point")["p_max_mw"] == [1250]
    assert fleet_of(save(text), decimal="comma")["p_max_mw"] == [1.25]


def test_abc_names_its_option(save, refused):
    path = save("Pmin,Pmax,a,b,c\n0,9,1,2,3")
    assert "--abc" in str(refused(read_case, path))
    assert fleet_of(path, abc="constant-first")["costs"]["c2"] == [3]
    assert fleet_of(path, abc="quadratic-first")["costs"]["c2"] == [1]


@pytest.mark.parametrize("heading", ["fuel", "ramp_up (%/min)", "P0 (pu)"])
def test_an_unknown_column_is_never_dropped(save, refused, heading):
    path = save(f"Pmin,Pmax,c1,{heading}\n0,9,1,2")
    (fault,) = refused(read_case, path).faults
    assert fault.column == heading
    assert "--ignore-columns" in fault.problem
    assert fleet_of(path, ignore_columns=(heading,))["p_max_mw"] == [9]


def test_all_faults_come_at_once_by_row_and_column(save, refused):
    rows = [
        "unit,Pmin,Pmax,c1,zones,ramp_up,piecewise",
        "a,9,1,1",
        "b,0,NaN,1",
        "",
        "a,0,9,1",
        "c,0,9,1,1-5;4-6",
        "d,2,3,1,1-5",
        "e,0,9,1,,-1",
        "f,0,9,,,,5:1;4:2",
        "g,0,9,1,,,,8",
        "Total,0,9,1",
    ]
    error = refused(read_case, save("\n".join(rows)))
    assert [(fault.row, fault.column) for fault in error.faults] == [
        *[(2, "Pmin"), (3, "Pmax"), (5, "unit"), (6, "zones"), (7, "zones"), (8, "ramp_up")],
        *[(9, "piecewise"), (10, None), (11, "unit")],
    ]
    assert all(fault.file.endswith("units.csv") for fault in error.faults)
    assert {"a", "b", "c", "d"} <= set(error.elements)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "empty"),
        (HEADER, "no rows"),
        ("1,2,3\n4,5,6", "no header row"),
        ("Pmin,Pmax,p_max_mw\n0,1,2", "repeats"),
        ("Pmin,,Pmax\n0,1,2", "no heading"),
        ("0,9,1\nPmin,Pmax,c1\n0,9,1", "above the header"),
        ('unit,Pmin,Pmax,c1\n"a,0,9,1\nb,0,9,1\n', "never closed"),
        ("Pmin,Pmax,c1,c2\n0,9,,1", "empty or NaN"),
        ("Pmin,Pmax,c1,valve_e\n0,9,1,5", "valve_e needs this"),
        ("Pmin,Pmax,format_version\n0,9,2", "newer"),
        (b"PK\x03\x04 not really", "not a readable xlsx"),
        (b"\xd0\xcf\x11\xe0", "old or encrypted"),
        (bytes(range(128)), "not a text file"),
    ],
)
def test_refusals_name_their_cause(save, refused, content, words):
    assert words in str(refused(read_case, save(content)))


def test_costs_service_and_gaps(save):
    case = read_case(
        save(
            "unit,Pmin,Pmax,c1,c2,c3,piecewise,status\n"
            "cubic,0,9,1,2,3,,1\nsteps,0,9,,,,0:5;4:9;9:29,yes\nout,0,9,,,,,no\n"
            "free,0,9\nfixed,4,4\nlinear,0,9,7"
        )
    )
    assert case.fleet.labels == ("cubic", "steps", "free", "fixed", "linear")
    assert case.fleet.costs.value(np.full(5, 5.0)).tolist() == [430, 13, 0, 0, 35]
    assert case.uncosted == ("free",)
    assert case.notes[0].code == "cubic_assumed"
    assert case.notes[1:] == (
        "An empty c2 was read as 0 for unit linear.",
        "These units are out of service: out.",
    )


def test_limits_refuse_at_once(save, refused, monkeypatch):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", " " * 10**6)
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 10**5)
    assert "unpacked bytes" in str(refused(read_case, save(packed.getvalue(), "big.xlsx")))
    for name, what in (
        ("MAX_UNITS", "3 units"),
        ("MAX_CELLS", "cells"),
        ("MAX_FILE_BYTES", "bytes"),
    ):
        monkeypatch.setattr(limits, name, 2)
        assert f"{what} are more than the limit of 2" in str(refused(read_case, save(CLEAN)))


NET_FLEET = Fleet.of(labels=["ext_grid 0", "gen 0"], p_min_mw=10, p_max_mw=[99, 80], c1=5, c2=0.1)


def test_a_table_of_changes_touches_only_what_it_names(save):
    text = "unit,Pmin,c1,zones,e,f,ur,piecewise\nGen:0,20,6,30-40,3,0.1,9\next_grid_0,,,,,,,0:0;9:9"
    fleet, costed = apply_unit_table(NET_FLEET, save(text))
    assert costed == ("gen 0", "ext_grid 0")
    assert fleet.zones == {1: ((30, 40),)}
    assert fleet.ramp_up_mw_per_h.tolist() == [np.inf, 9]
    assert fleet.costs.value(np.array([20.0, 20.0])).tolist() == [20, 6 * 20 + 0.1 * 400]
    assert NET_FLEET.p_min_mw.tolist() == [10, 10]


def test_changes_add_units_to_a_network(save, refused):
    path = save("unit,bus,Pmax,c1\nsolar,5,20,0\n1,,150,")
    units = kf.dispatch("ieee30", units=path).units
    assert (units.p_mw["solar"], units.bus["solar"]) == (pytest.approx(20), 5)
    for text, words in [
        ("unit,bus,c1\nsolar,5,0", "needs its maximum"),
        ("unit,bus\n1,5", "cannot set this"),
    ]:
        assert words in str(refused(lambda path: kf.load("ieee30", units=path), save(text)))


def test_changes_are_checked_against_the_fleet(save, refused):
    path = save("unit,Pmin,zones\ngen 0,81\ngen 9,1\ngen_0\next_grid 0,,0-100")
    faults = refused(apply_unit_table, NET_FLEET, path).faults
    assert {(2, "Pmin"), (3, "unit"), (4, "unit"), (5, "zones")} <= {
        (f.row, f.column) for f in faults
    }


def test_storage_emissions_and_reserve(save, refused):
    text = (
        "unit,Pmin,Pmax,c1,c2,energy_max_mwh,charge_efficiency,emission_c1,reserve_max_mw\n"
        "coal,0,99,10,0.1,,,0.9,20\nstore,-20,20,,,10,1"
    )
    case = read_case(save(text))
    assert (case.uncosted, case.fleet.is_storage.tolist()) == ((), [False, True])
    assert kf.schedule(save(text), [20, 60]).cost == pytest.approx(800 + 0.1 * (30**2 + 50**2))
    assert fleet_of(unit_columns(case.fleet)) == jsonable(case.fleet)
    (fault,) = refused(read_case, save(text.replace(",10,1", ",10,90"))).faults
    assert (fault.row, fault.column) == (3, "charge_efficiency")


def test_a_footnote_is_no_unit(save, refused):
    assert "neither limits nor a cost" in str(refused(read_case, save(CLEAN + "Source: a book")))
