import io

import numpy as np
import pytest
import scipy.io
from pypower.api import case300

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
    assert case.notes[0] == "units out of service: 1, 5."
    assert "set-point" in case.notes[1]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings(save, spelling):
    expected = jsonable(read_case(save(CASE, "small.m")))
    assert jsonable(read_case(save(SPELLINGS[spelling], "small.m"))) == expected


@pytest.mark.parametrize(
    ("code", "row", "words"),
    [
        ("Z = 2 * 3;\nmpc.branch(:, 3) = mpc.branch(:, 3) / Z;", 31, "can alter the data"),
        ("mpc = scale_load(2, mpc);", 30, "not a plain assignment"),
        ("mpc.baseMVA = 100 * 2;", 30, "not a plain assignment"),
        ("mpc.gen = [1 2] * 2;", 30, "not a plain assignment"),
        ("if 0\nmpc.baseMVA = 1;\nend", 30, "not a plain assignment"),
        ("mpc.gen = [1 ...\n2\n1 - 2];", 32, "not a number"),
        ("mpc.gen = [1 2\n1 2\n1];", 32, "has 1 values"),
        ("mpc.gen = [1 2", 30, "never closed"),
        ("mpc.gen = [1 2];", 30, "needs 10"),
        ("mpc.dcline = [10 3 1 5];", 30, "DC lines"),
        ("mpc.A = [1 0];", 30, "user constraints"),
        ("mpc.if.map = [1 2];", 30, "interface"),
        ("mpc.gencost = [2 0 0 1 1];", 30, "1 rows for 5"),
        ("mpc.gen = [7 0 0 0 -5 1 100 1 0 -20]; mpc.gencost = [];", 30, "dispatchable load"),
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


@pytest.mark.parametrize(
    ("name", "buses"), [("case5_pjm", 5), ("case14_ieee__sad", 14), ("case240_pserc", 240)]
)
def test_pglib_names(name, buses):
    assert len(read_case(f"pglib:{name}").network.buses.labels) == buses
