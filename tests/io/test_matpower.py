import io

import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from pypower.api import case9, case300

import kronflow as kf
from kronflow.grid.pandapower.builder import _capability
from kronflow.grid.sites import Capability
from kronflow.io import limits
from kronflow.io.cases import read_case
from kronflow.model.table import jsonable

CASE = """function mpc = small
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
 10 3  0  0 0 0 1 1 0 110 1 1.1 0.9;
  3 2 20  5 1 2 1 1 0 110 1 1.1 0.9;
  7 1 60 10 0 0 1 1 0   0 1 1.1 0.9;
 99 4  5  0 0 0 1 1 0 110 1 1.1 0.9;
];
mpc.gen = [
 10  0 0 Inf -Inf 1.02 100 0 90 0 0 0 0 0 0 0 0 0  0;
 10  0 0 Inf -Inf 1.03 100 1 90 0 0 0 0 0 0 0 1 0 20;
 10  0 0  30  -30 1.04 100 1 90 0 0 0 0 0 0 0 0 4  0;
  7 10 4  30  -30 1.00 100 1 40 0 0 0 0 0 0 0 0 0  0;
 99 10 0  30  -30 1.00 100 1 40 0 0 0 0 0 0 0 0 0  0;
];
mpc.branch = [
 10  3 0.01 0.1 0.02 50 0 0 0    0 1 -360 360;
  3  7 0    0.1 0     0 0 0 0.98 5 1 -360 360;
 10  7 0    0   0     0 0 0 0    0 0 -360 360;
  7 99 0.01 0.1 0     0 0 0 0    0 1 -360 360;
];
mpc.gencost = [
 2 0 0 2 999 0 0 0;
 2 0 0 4 0.001 0.1 2 30;
 1 0 0 2 0 100 90 1000;
 2 0 0 2 7 1 0 0;
 2 0 0 2 999 0 0 0;
];
"""
SPELLINGS = {
    "commas": CASE.replace(" 0 ", " 0, "),
    "no semicolons": CASE.replace(";\n", "\n"),
    "one line": CASE.replace(";\n ", "; "),
    "comments": CASE.replace(";\n", "; % it's 50% [or] so; mpc.bus(1) = 2\n"),
    "block comment": CASE + "%{\nmpc.baseMVA = 1;\n%}\n",
    "continued": CASE.replace(" 110 ", " ... goes on\n 110 ").replace("= 100", "= ...\n100"),
    "names": CASE + "mpc.bus_name = {\n'50% }';\n'it''s';\n};\nend\n",
    "other struct": CASE.replace("mpc", "grid"),
    "version 1": CASE.replace("function mpc", "function [baseMVA, bus]").replace("mpc.", ""),
    "windows": ("% Büro\n" + CASE).replace("\n", "\r\n").encode("cp1252"),
    "numbers": CASE.replace("= 100", "= 300/3").replace("0.02", "2D-2").replace("-30", "\u221230"),
}


def mat_file(fields, **options):
    data = io.BytesIO()
    scipy.io.savemat(data, {"mpc": fields}, **options)
    return data.getvalue()


def test_matpower_meaning(save):
    case = read_case(save(CASE, "small.m"))
    buses, branches, sites = case.network.buses, case.network.branches, case.network.sites
    assert buses.labels == (10, 3, 7, 99)
    assert buses.in_service.tolist() == [True, True, True, False]
    assert branches.in_service.tolist() == [True, True, False, False]
    assert branches.tap.tolist() == [1, 0.98, 1, 1]
    assert jsonable(branches.limit) == [50, None, None, None]
    assert case.fleet.labels == (2, 3, 4)
    assert jsonable(sites.vm_pu) == [1.04, 1.04, None]
    assert (sites.slack.tolist(), sites.q_mvar[2]) == ([True, False, False], 4)
    assert case.fleet.costs.value(np.full(3, 10.0)) == pytest.approx([61, 200, 71])
    assert case.fleet.ramp_up_mw_per_h.tolist() == [40, 24, np.inf]
    assert np.isnan(case.fleet.p0_mw).all()
    assert case.notes[0] == "These units are out of service: 1 and 5."
    assert "set-point" in case.notes[1]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings(save, spelling):
    expected = data_of(save(CASE, "small.m"))
    assert data_of(save(SPELLINGS[spelling], "small.m")) == expected


@pytest.mark.parametrize(
    ("code", "row", "words"),
    [
        ("mpc = scale_load(2, mpc);", 30, "'scale_load' is neither"),
        ("x = 1;\nfor k = 1:2\nend", 31, "for is code"),
        ("mpc.gen = [1 ...\n2\n1 - 2];", 32, "has 1 values"),
        ("mpc.gen = [1 2\n1 2\n1];", 32, "has 1 values"),
        ("mpc.gen = [1 2", 30, "never closed"),
        ("mpc.gen = [1 2];", 30, "needs 10"),
        ("mpc.dcline = [10 3 1 5];", 30, "needs 17"),
        ("mpc.A = [1 0];", 30, "user constraints"),
        ("mpc.if.map = [1 2];", 30, "interface"),
        ("mpc.gencost = [2 0 0 1 1];", 30, "1 rows for 5"),
    ],
)
def test_what_is_refused_is_named_with_its_line(save, refused, code, row, words):
    (fault,) = refused(read_case, save(CASE + code, "small.m")).faults
    assert fault.row == row
    assert words in fault.problem


def test_all_faults_come_at_once(save, refused):
    text = CASE.replace("3 2 20", "3 2 NaN").replace("1 40 0", "1 40 50", 1)
    text = text.replace("10  3 0.01 0.1", "10  4 0.01 0.1").replace("0    0.1", "0 0")
    faults = refused(read_case, save(text.replace("2 7 1", "9 7 1"), "small.m")).faults
    expected = [(6, "Pd"), (14, "Pmin"), (18, "tbus"), (19, "x"), (27, "n")]
    assert [(fault.row, fault.column) for fault in faults] == expected


def test_missing_and_reactive_costs(save):
    assert read_case(save(CASE.partition("mpc.gencost")[0], "small.m")).uncosted == (2, 3, 4)
    case = read_case(save(CASE[:-3] + "2 0 0 2 5 0 0 0\n" * 5 + "];", "small.m"))
    assert case.fleet.costs.c1.tolist() == [2, 0, 7]
    assert case.network.sites.q_costs.c1.tolist() == [5, 5, 5]


def test_angle_limits_and_emergency_ratings(save):
    text = CASE.replace("50 0 0 0    0 1 -360 360", "50 60 70 0 0 1 0 0")
    text = text.replace("0 0 0 0.98 5 1 -360 360", "0 40 0 0.98 5 1 0 30")
    branches = read_case(save(text, "small.m")).network.branches
    assert jsonable(branches.emergency_limit) == [70, 40, None, None]
    assert jsonable(branches.angle_min_degree) == [None, 0, None, None]
    assert jsonable(branches.angle_max_degree) == [None, 30, None, None]


def test_capability_curves_and_dispatchable_loads(save):
    units = """mpc.gencost = []; mpc.gen = [
        10 0 0 30 -30 1 100 1 90   0 0 90 -30 30 -10 15
         3 0 0  0  -5 1 100 1  0 -20 0  0   0  0   0  0];"""
    sites = read_case(save(CASE + units, "small.m")).network.sites
    assert list(sites.capability) == [0]
    assert vars(sites.capability[0]) == {
        "p_mw": (0, 90),
        "q_min_mvar": (-30, -10),
        "q_max_mvar": (30, 15),
    }
    assert jsonable(sites.q_per_p) == [None, 0.25]


def test_dc_lines(save):
    lines = """mpc.dclinecost = [2 0 0 2 9 0; 2 0 0 2 3 0]; mpc.dcline = [
        10 3 0 5 0 0 0 1 1     0  9    0   0  0 0 0 0
        10 7 1 8 0 0 0 1 1.01 -9 20 -Inf Inf -4 5 1 0.02];"""
    found = jsonable(read_case(save(CASE + lines, "small.m")).network.dc_lines)
    assert (found["labels"], found["to_bus"], found["costs"]["c1"]) == ([2], [2], [3])
    assert [found[k][0] for k in ("p_mw", "p_min_mw", "loss_mw", "loss_fraction")] == [
        8,
        -9,
        1,
        0.02,
    ]
    assert (found["vm_pu"], found["q_min_mvar"]) == ([[1], [1.01]], [[None], [-4]])
    case = read_case(save(CASE + lines, "small.m"))
    assert jsonable(case.network.sites.vm_pu) == [1, 1, None]
    assert "Units 2 and 3 take the voltage set-point of the DC line" in " ".join(case.notes)


LOSSLESS = """mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 110 1 1.1 0.9; 2 1 50 0 0 0 1 1 0 110 1 1.1 0.9];
mpc.gen = [1 0 0 99 -99 1 100 1 200 0];
mpc.branch = [1 2 0 0.01 0 0 0 0 0 0 1 -360 360];
mpc.gencost = [2 0 0 2 20 0];
"""


@settings(max_examples=40)
@given(st.integers(1, 199), st.integers(1, 60), st.integers(0, 60), st.sampled_from([200, np.inf]))
def test_straight_capability_lines_are_always_convex(corner_mw, fall, rise, p_max):
    """Both lines meet the plain limits at one output, which rounding once made two."""
    top, bottom = 60 - fall * corner_mw / 200, -42 + rise * corner_mw / 200
    case = case9()
    case["gen"] = case["gen"].astype(float)
    case["gen"][0, [3, 4, 8, 9]] = top, bottom, p_max, 0
    case["gen"][0, 10:16] = 0, 200, -42, 60, -42 + rise, 60 - fall
    curve = read_case(case).network.sites.capability[0]
    points = _capability(curve, np.array([bottom, top]), np.array([0, p_max]))
    a, b, c = Capability(*points.T).rows(0, p_max).T
    for p in (0, corner_mw, 200):
        assert ((c - a * p)[b > 0]).min() == pytest.approx(min(top, 60 - fall * p / 200), abs=1e-5)


def test_a_trapezoid_capability_curve_is_dispatched(save):
    curve = "mpc.gen(1, [4 5 11:16]) = [51.6 -33.6 0 200 -42 60 -18 36];"
    assert kf.dispatch(save(LOSSLESS + curve, "small.m"), opf=True).cost == pytest.approx(1000)


def test_a_charged_transformer_may_turn_the_phase_by_more_than_90_degrees(save):
    """Its admittances also fit -30 degrees, from where the power flow finds a false solution."""
    code = """mpc.bus(2, 2) = 2; mpc.gen(2, :) = [2 0 0 99 -99 1 100 1 0 0];
    mpc.gencost(2, :) = [2 0 0 2 0 0]; mpc.branch(1, [3:5 9 10]) = [0.01 0.4 0.001 1 150];"""
    result = kf.dispatch(save(LOSSLESS + code, "small.m"))
    assert result.buses["va_degree"][2] == pytest.approx(-150 - np.degrees(np.arcsin(0.2)), abs=0.1)


PRICES = pd.DataFrame({"load_scale": 1, "c1:1": [20, 60]})


def test_powermodels_storage(save):
    """10 MW are bought at 20, and 10 * 0.8 * 0.9 MW replace power at 60."""
    storage = """mpc.storage = [
        2 0 0 0 99 99 99 1   1   99  0 0 0 0 0 0 0
        2 0 0 0 50 10 30 0.8 0.9 20 -5 7 0 0 0 0 1];"""
    path = save(LOSSLESS + storage, "small.m")
    case = read_case(path)
    assert (case.fleet.labels, case.fleet.p_max_mw[1]) == ((1, "storage 2"), 20)
    assert (case.network.sites.q_min_mvar[1], case.network.sites.q_max_mvar[1]) == (-7, 5)
    assert kf.schedule(path, PRICES).cost == pytest.approx(4000 + 200 - 7.2 * 60)
    both = kf.schedule(path, PRICES, units=pd.DataFrame({"unit": ["storage 1"], "in_service": 1}))
    assert both.stores == ("storage 1", "storage 2")


def test_the_converter_of_a_storage_unit_loses_power(save):
    """At about 1 pu, 10 MW through r = 0.1 pu lose 0.1 MW, beside the standby loss of 0.5 MW."""
    storage = "mpc.storage = [2 0 0 0 10 10 10 1 1 100 0 0 0.1 0 0.5 0 1];"
    day = kf.schedule(save(LOSSLESS + storage, "small.m"), PRICES)
    assert day.outputs[1].tolist() == pytest.approx([60.6, 40.6], abs=0.003)


def test_faults_in_storage_name_the_files_columns(save, refused):
    storage = "mpc.storage = [2 0 0 11 10 -1 10 90 1 100 0 0 0 0 0 0 1];"
    faults = refused(read_case, save(LOSSLESS + storage, "small.m")).faults
    assert {fault.column for fault in faults} == {"energy", "charge_rating", "charge_efficiency"}


def test_a_feeder_in_ohms_and_kilowatts(save):
    code = """[~, ~, R, X] = idx_brch; define_constants
    ohms = (mpc.bus(1, BASE_KV) * 1e3)^2 / (mpc.baseMVA * 1e6);
    mpc.branch(:, [R, X]) = mpc.branch(:, [BR_R BR_X]) / ohms;
    mpc.bus(:, PD:QD) = mpc.bus(:, PD:QD) / 1e3;"""
    network = read_case(save(CASE + code, "small.m")).network
    assert network.branches.x_pu[0] == pytest.approx(0.1 / 121)
    assert network.buses.q_load_mvar.tolist() == [0, 0.005, 0.01, 0]


def test_what_has_no_effect_is_told(save):
    case = read_case(save(CASE + "mpc.gencost(2, 2) = 500; mpc.bus(2, 2) = 3;", "small.m"))
    notes = {note.code: note for note in case.notes}
    assert "start-up" in notes["data_unused"]
    assert "Unit 4 stands at a type 1 bus" in notes["unit_at_load_bus"]
    assert "bus 3" in notes["slack_moved"]


def test_a_type_1_bus_does_not_bind_an_optimal_power_flow(save):
    for opf in (False, True):
        notes = kf.load(save(CASE, "small.m"), opf=opf).notes
        assert any("type 1" in note for note in notes) != opf


def test_the_flows_of_a_solved_version_1_case_are_no_angle_limits():
    old = case9() | {"version": "1"}
    old["branch"][:, 11:13] = 70, 20
    assert np.isnan(read_case(old).network.branches.angle_min_degree).all()


HEADINGS = {
    "bus": "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin",
    "gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN",
    "branch": "fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax",
    "gencost": "model startup shutdown n c2 c1 c0",
}


def frames(named=True):
    found = {}
    for name, headings in HEADINGS.items():
        values = case9()[name][:, : len(headings.split())]
        found[name] = pd.DataFrame(values, columns=headings.split() if named else None)
    return found


def data_of(source):
    case = read_case(source)
    return jsonable([case.fleet, case.network])


@pytest.mark.parametrize(
    ("named", "options"),
    [
        (True, {}),
        (True, {"index": False, "sep": ";", "decimal": ","}),
        (False, {}),
        (False, {"index": False, "header": False}),
    ],
)
def test_matrices_as_csv(save, named, options):
    for name, frame in frames(named).items():
        shuffled = frame.iloc[:, ::-1] if named and name == "branch" else frame
        folder = save(shuffled.to_csv(**options), f"nine/case9_{name}.csv").parent
    assert data_of(folder) == data_of(save(mat_file(case9()), "nine.mat"))
    assert "base_assumed" in [note.code for note in read_case(folder).notes]
    save("baseMVA\n50", "nine/baseMVA.csv")
    assert read_case(folder).network.base_mva == 50


def test_matrices_in_python_and_in_a_workbook(save, tmp_path):
    with pd.ExcelWriter(tmp_path / "nine.xlsx", engine="openpyxl") as book:
        pd.Series({"version": 2, "baseMVA": 100}, name="INFO").to_excel(book, sheet_name="info")
        for name, frame in frames().items():
            frame.rename_axis(name).to_excel(book, sheet_name=name)
    expected = data_of(save(mat_file(case9()), "nine.mat"))
    lists = {name: np.asarray(value).tolist() for name, value in case9().items()}
    for source in (case9(), lists, frames(), frames() | {"baseMVA": 100}, tmp_path / "nine.xlsx"):
        assert data_of(source) == expected


def test_matrix_tables_that_would_be_misread(refused):
    tables = frames()
    rising = tables["gencost"].rename(columns={"c2": "c0", "c0": "c2"})
    for change, words in [
        ({"gencost": rising}, "highest power first"),
        ({"gencost": tables["gencost"].assign(n=2)}, "than n says"),
        ({"bus": tables["bus"].drop(columns="Qd")}, "no column Qd"),
        ({"reserves": tables["bus"]}, "reserve requirements"),
    ]:
        assert words in str(refused(read_case, tables | change))


@pytest.mark.parametrize("compressed", [False, True])
def test_mat_files(save, compressed):
    fields = case300() | {"bus_name": np.array(["a", "b"], dtype=object), "order": {"state": "e"}}
    case = read_case(save(mat_file(fields, do_compression=compressed), "case.mat"))
    assert case.network.buses.labels == tuple(fields["bus"][:, 0])
    assert case.network.branches.x_pu.tolist() == fields["branch"][:, 3].tolist()
    assert case.fleet.costs.c2.tolist() == fields["gencost"][:, 4].tolist()


def test_mat_files_that_cannot_be_read(save, refused, monkeypatch):
    data = mat_file(case300(), do_compression=True)
    assert "cut short" in str(refused(read_case, save(data[:-99], "case.mat")))
    assert "save -v7" in str(refused(read_case, save(b"MATLAB 7.3".ljust(600), "case.mat")))
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 1000)
    assert "unpacked" in str(refused(read_case, save(data, "case.mat")))


def test_the_matrices_of_a_mat_file_count_together(save, refused, monkeypatch):
    data = mat_file(case9() | {f"a{k}": np.zeros((30, 30), np.uint8) for k in range(4)})
    for limit, most, words in [
        ("MAX_CELLS", 3000, "cells"),
        ("MAX_MAT_ARRAYS", 8, "arrays"),
        ("MAX_BUSES", 8, "9 bus rows"),
    ]:
        monkeypatch.setattr(limits, limit, most)
        assert words in str(refused(read_case, save(data, "case.mat")))
        monkeypatch.undo()


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_a_file_may_be_cut_into_blocks_anywhere(save, monkeypatch, ending):
    text = SPELLINGS["continued"].replace("on\n", "on\n% it's\n") + "%{\nmpc.bus = 1;\n%}\n"
    expected = data_of(save(CASE, "small.m"))
    monkeypatch.setattr("kronflow.io.matpower.case.BLOCK_SIZE", 1)
    assert data_of(save(text.replace("\n", ending), "small.m")) == expected


@pytest.mark.parametrize(
    ("name", "buses"), [("case5_pjm", 5), ("case14_ieee__sad", 14), ("case240_pserc", 240)]
)
def test_pglib_names(name, buses):
    assert len(read_case(f"pglib:{name}").network.buses.labels) == buses
