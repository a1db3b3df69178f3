"""RAW files of our own writing, whose saved voltages come from a power flow written out here."""

import re
import sys
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import fsolve

import kronflow as kf
from kronflow.io.cases import read_case
from kronflow.studies.saved_state import saved_voltage_errors

BUSES = [  # The number, name, kV, type and area.
    (10, "HARBOUR", 230, 3, 1),
    (20, "HILL/TOP", 230, 2, 1),
    (30, "Süd", 230, 1, 2),
    (40, "MILL", 110, 1, 2),
    (50, "TOWN", 110, 1, 2),
    (60, "WORKS", 20, 1, 2),
]
SECTIONS = {
    "LOAD": """30,'1',1,2,1,40,10,10,4,6,-3
        30,'2',0,2,1,500,0
        40,'1',1,2,1,30,8
        50,'1',1,2,1,20,5
        60,'1',1,2,1,8,2""",
    "FIXED SHUNT": "40,'1',1,0.5,6\n40,'2',0,0,90",
    "GENERATOR": """10,'1',70,0,99,-99,1.03,0,100,0,1,0,0,1,1,100,200,10
        20,'G1',45,0,99,-99,1.02,0,100,0,1,0,0,1,1,100,90,0
        20,'G2',25,0,30,-30,1.02,0,100,0,1,0,0,1,0,100,40,0""",
    "BRANCH": """10,20,'1',0.01,0.08,0.05,100,110,120
        10,-30,'1',0.02,0.1,0.04,100,115,0,0.001,0.02,0.002,-0.03
        20 30 'A' 0.02 0.09 0.04 0 0 0 / parted by spaces
        40,50,'1',0.03,0.2,0,0,0,0,0,0,0,0,0""",
    "TRANSFORMER": """30,40,0,'1',2,2,1,0.001,-0.004,2,'MILL T1',1
        0,0.06,50
        239.2,0,3,60,70,80,1,40,250,210,1.1,0.9,33,1
        107.8,0
        20,50,60,'1',1,1,1,0,0,2,'',1
        0.002,0.1,100,0.003,0.16,100,0.004,0.2,100,1,0
        1.02,0,0,50,55,60
        0.99,0,0,40,0,0
        1.01,0,-30,15,0,0""",
    "AREA": "1,10,0,10,'WEST'\n2,0,0,10,'EAST'",
    "TWO-TERMINAL DC": "",
    "VSC DC LINE": "",
    "IMPEDANCE CORRECTION": "1,0.9,0.8,1.0,1.0,1.1,1.5",
    **dict.fromkeys(("MULTI-TERMINAL DC", "MULTI-SECTION LINE"), ""),
    "ZONE": "1,'ALL'",
    **dict.fromkeys(("INTER-AREA TRANSFER", "OWNER", "FACTS DEVICE"), ""),
    "SWITCHED SHUNT": "50,1,0,1,1.05,0.95,0,100,' ',4,3,2",
    "GNE": "",
}
COSTS = pd.DataFrame({"unit": ["10-1", "20-G1"], "c1": [30, 20]})


@cache
def solution():
    """Each branch is an impedance between two ideal transformers, as PSS/E describes it."""
    y, turn = np.zeros((7, 7), complex), lambda degrees: np.exp(1j * np.radians(degrees))
    for i, j, z, t_i, t_j, at_i, at_j in [
        (0, 1, 0.01 + 0.08j, 1, 1, 0.025j, 0.025j),
        (0, 2, 0.02 + 0.1j, 1, 1, 0.001 + 0.04j, 0.002 - 0.01j),
        (1, 2, 0.02 + 0.09j, 1, 1, 0.02j, 0.02j),
        (2, 3, 0.12j * 1.2, 1.04 * turn(3), 0.98, 0.001 - 0.004j, 0),
        (1, 6, 0.0015 + 0.07j, 1.02, 1, 0, 0),
        (4, 6, 0.0005 + 0.03j, 0.99, 1, 0, 0),
        (5, 6, 0.0025 + 0.13j, 1.01 * turn(-30), 1, 0, 0),
    ]:
        ratios = np.array([1 / t_i, -1 / t_j])
        y[np.ix_([i, j], [i, j])] += np.outer(ratios.conj(), ratios) / z + np.diag([at_i, at_j])
    y[3, 3] += 0.005 + 0.06j
    y[4, 4] += 0.04j

    def voltages(x):
        return np.array([1.03, 1.02, *x[6:]]) * np.exp(1j * np.array([0, *x[:6]]))

    def mismatch(x):
        v, vm = voltages(x), x[6]
        loads = [0, -45, 40 + 10j + (10 + 4j) * vm + (6 + 3j) * vm**2, 30 + 8j, 20 + 5j, 8 + 2j, 0]
        off = 100 * v * (y @ v).conj() + loads
        return [*off.real[1:], *off.imag[2:]]

    return voltages(fsolve(mismatch, [0, 0, 0, 0, -0.5, 0, 1, 1, 1, 1, 1], xtol=1e-12))[:6]


def raw_text(revision=33, **changed):
    buses = "\n".join(
        f"{number},'{name}',{kv},{kind},{area},1,1,{abs(v):.8f},{np.angle(v, deg=True):.7f}"
        for (number, name, kv, kind, area), v in zip(BUSES, solution(), strict=True)
    )
    sections = {"BUS": buses} | SECTIONS | {k.replace("_", " "): v for k, v in changed.items()}
    names = list(sections)
    body = "".join(
        f"{sections[name]}\n0 / END OF {name} DATA, BEGIN {following} DATA\n".lstrip("\n")
        for name, following in zip(names, [*names[1:], "INDUCTION MACHINE"], strict=True)
    )
    return f"0, 100.0, {revision}, 0, 0, 50.0\nA title\n\n{body}Q\n"


def notes(case):
    return {note.code: str(note) for note in case.notes}


def as_revision_35(text):
    """More ratings, a name for each branch, and further fields in three other records."""
    nine = ",0" * 9
    text = text.replace(
        "33, 0, 0, 50.0\nA title\n\n", "35, 0, 0, 50.0\nA title\n\nGENERAL, THRSHZ=0.0001\n0\n"
    )
    text = re.sub(r"(1\.0[23],0),(100,0,1)", r"\1,0,\2", text)
    text = re.sub(r"(?m)^(\s*\d0,-?\d0,'1'(?:,[\d.]+){3})((?:,\d+){3})", rf"\1,''\2{nine}", text)
    text = text.replace("0.04 0 0 0 /", "0.04 /").replace("70,80,1,40,", f"70,80{nine},1,40,0,")
    text = text.replace("BEGIN TRANSFORMER DATA", "\n0").replace(
        "50,1,0,1,1.05,0.95,0,", "50,'1',1,0,1,1.05,0.95,0,0,"
    )
    return "@!IC,SBASE\n" + text.replace("0.8,1.0,1.0,1.1,1.5", "0.8,0,1.0,1.0,0,1.1,1.5,0,0,0,0")


FORMS = {
    "revision 33": lambda: raw_text(),
    "revision 32": lambda: raw_text(32),
    "revision 35": lambda: as_revision_35(raw_text()),
    "no comments": lambda: re.sub(r" / END.*", "", raw_text()),
    "windows": lambda: raw_text().replace("\n", "\r\n").encode("cp1252"),
}


@pytest.mark.parametrize("form", FORMS)
def test_our_power_flow_gives_the_saved_voltages(save, form):
    case = kf.load(save(FORMS[form](), "grid.RAW"))
    assert saved_voltage_errors(case, 6).max() < 1e-7
    assert not any(code.startswith("saved_") for code in notes(case))


def test_names_areas_and_ratings(save):
    case = kf.load(save(raw_text(), "grid.raw"))
    network, branches = case.network, case.network.branches
    assert network.element_names("bus")["name"][:3] == ["HARBOUR", "HILL/TOP", "Süd"]
    assert network.bus_areas == (1, 1, 2, 2, 2, 2, 1)
    assert network.element_names("branch")["name"][2:6] == [
        *("20-30-A", "40-50-1", "MILL T1", "20-50-60-1 winding 1")
    ]
    emergency = branches.full_mva * branches.emergency_percent / 100
    np.testing.assert_allclose(emergency, [120, 115, np.nan, np.nan, 80, 60, np.nan, np.nan])
    assert "zones" in notes(case)["fields_unread"]
    assert "switched shunts (1)" in notes(case)["controls_fixed"]


def test_only_a_dispatch_needs_costs(save, refused):
    path = save(raw_text(), "grid.raw")
    assert len(kf.contingencies(path, outages=["20-30-A", "20-G1"]).outages) == 2
    assert kf.penalty_factors(path).units["name"].tolist() == ["10-1", "20-G1"]
    assert kf.loss_formula(path).labels == (1, 2)
    assert "--units" in str(refused(kf.dispatch, path)).replace("units=", "--units")
    assert kf.dispatch(path, units=COSTS).units["p_mw"][2] == pytest.approx(90)
    returning = pd.concat([COSTS, pd.DataFrame({"unit": ["20-G2"], "c1": 25, "in_service": 1})])
    assert kf.dispatch(path, units=returning).units["p_mw"][1] == pytest.approx(10)


def test_a_file_that_was_edited_after_it_was_solved_says_so(save):
    text = raw_text().replace("1,2,1,30,8", "1,2,1,42,8")
    words = notes(kf.load(save(text, "grid.raw")))["saved_voltages_differ"]
    assert "bus 40 is out of balance by 12 MW" in words
    flat = re.sub(r",1,1,[\d.]+,-?[\d.]+\n", ",1,1,1.0,0\n", raw_text(), count=6)
    case = kf.load(save(flat, "grid.raw"))
    assert "saved_unsolved" in notes(case)
    assert case.network.sites.vm_set_pu.tolist() == [1.03, 1.02]


@pytest.mark.parametrize(
    ("record", "code"),
    [
        ("45,0,99,-99,1.05,30", "remote_regulation"),
        ("45,7,7,-99,1.05,0", "saved_at_reactive_limit"),
    ],
)
def test_a_generator_off_its_set_point_holds_the_saved_voltage(save, record, code):
    case = kf.load(save(raw_text().replace("45,0,99,-99,1.02,0", record), "grid.raw"))
    assert "20-G1" in notes(case)[code]
    assert saved_voltage_errors(case, 6).max() < 1e-7


def test_defaults_and_special_generators(save):
    more = """20,'D',5
        20,'W',8,0,50,-50,1.02,0,100,0,1,0,0,1,1,100,9,0,1,1,0,1,0,1,0,1,3,-0.8
        30,'1',5,0,9,-9"""
    case = read_case(save(raw_text(GENERATOR=f"{SECTIONS['GENERATOR']}\n{more}"), "grid.raw"))
    assert (case.fleet.labels, case.out_of_service) == ((1, 2, 4, 5), (3, 6))
    assert (case.fleet.p_min_mw[2], case.fleet.p_max_mw[2]) == (0, 9999)
    assert np.isnan(case.network.sites.vm_pu[3])
    assert case.network.sites.q_mvar[3] == pytest.approx(-6)


def test_a_winding_out_of_service_and_a_line_without_impedance(save):
    text = raw_text().replace("2,'',1", "2,'',3").replace("0.01,0.08,0.05", "0,0.0001,0")
    branches = read_case(save(text, "grid.raw")).network.branches
    assert branches.in_service[-3:].tolist() == [True, True, False]
    assert branches.x_pu[0] < 1e-5
    joined = save(raw_text().replace("0.02 0.09 0.04", "0 0.0001 0"), "joined.raw")
    for opf in (False, True):
        vm_pu = kf.dispatch(joined, units=COSTS, opf=opf).buses["vm_pu"]
        assert vm_pu[20] == pytest.approx(vm_pu[30], abs=1e-6)


def test_a_dc_line_takes_the_reactive_power_of_its_current_waveform(save):
    line = "'LINK',2,4,200,100\n10,2,30,5,0,6,230,0.19\n30,2,30,15,0,6,230,0.19"
    lines = read_case(save(raw_text(**{"TWO-TERMINAL DC": line}), "grid.raw")).network.dc_lines
    assert (lines.p_mw[0], lines.loss_mw[0]) == pytest.approx((100.8 * 0.2, 4 * 0.2**2))
    peak_kv = np.sqrt(2) * 1.03 * 230 * 0.19
    start = np.arccos((100.8 / 2 * np.pi / 3 + 6 * 0.2) / peak_kv)
    overlap = np.linspace(start, np.arccos(np.cos(start) - 2 * 6 * 0.2 / peak_kv), 10_001)
    fundamental = (np.sin(overlap) * np.exp(1j * overlap)).sum()  # The current rises as a sine.
    assert -lines.q_max_mvar[0, 0] == pytest.approx(20.16 * np.tan(np.angle(fundamental)), 1e-5)


@pytest.mark.parametrize(
    ("section", "record", "name"),
    [
        ("VSC_DC_LINE", "'V',{},1\n10,1,1,100\n30,2,1,20", "VSC DC line V"),
        ("FACTS_DEVICE", "'SVC 1',30,0,{}", "FACTS device SVC 1"),
        ("MULTI-TERMINAL_DC", "'M',1,1,0,{},10\n10,2,30\n1,10", "multi-terminal DC line M"),
    ],
)
def test_what_is_not_modelled_is_refused_if_in_service(save, refused, section, record, name):
    on, off = (save(raw_text(**{section: record.format(k)}), f"{k}.raw") for k in (1, 0))
    assert f"{name} is in service" in str(refused(read_case, on))
    assert name in " ".join(read_case(off).notes)


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda text: text[: text.index("20 30 'A'")], "ends within its branch data"),
        (lambda text: text.replace(" 33,", " 30,"), "revision 30"),
        (lambda text: "1" + text[1:], "only changes"),
        (lambda text: text.replace("1,30,8", "1,3O,8"), 'row 13: field 5 "3O"'),
        (lambda text: text.replace("1.01,0,-30,15,0,0\n", ""), "too few lines"),
        (lambda text: text.replace("200,10", "200,300"), "PB is above PT"),
        (lambda text: "hello", "not a PSS/E RAW file"),
    ],
)
def test_refusals(save, refused, edit, words):
    assert words in str(refused(read_case, save(edit(raw_text()), "grid.raw")))


def test_other_formats_and_a_missing_extra(save, refused, monkeypatch):
    assert "PowerWorld" in str(refused(read_case, save("x", "grid.aux")))
    monkeypatch.setitem(sys.modules, "powerio", None)
    assert "pip install" in str(refused(read_case, save(raw_text(), "grid.raw")))


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_damage_gives_a_case_or_an_input_error(save):
    line = "'LINK',1,4,20,100\n10,2,30,5,0,6,230,0.19\n30,2,30,15,0,6,230,0.19"
    words = re.split(r"([,\n])", raw_text(**{"TWO-TERMINAL DC": line}))
    pieces = st.sampled_from(
        ["", "0", "-1", "4", "1e300", "nan", "'", "/", "x", "\n", "\n0\n", "10"]
    )

    @settings(max_examples=150)
    @given(st.dictionaries(st.integers(0, len(words) - 1), pieces, min_size=1, max_size=3))
    def run(edits):
        try:
            case = read_case(save("".join(edits.get(*pair) for pair in enumerate(words)), "g.raw"))
        except kf.InputError:
            return
        branches = case.network.branches
        assert (np.hypot(branches.r_pu, branches.x_pu) > 0).all()
        assert (case.fleet.p_min_mw <= case.fleet.p_max_mw).all()

    run()
