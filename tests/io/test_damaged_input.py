"""Whatever is done to a file, a reader gives a sound result or an InputError, and nothing else."""

import io
import json

import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from pypower.api import case9

from kronflow.io.bundled import data_dir
from kronflow.io.cases import read_case
from kronflow.io.export import loss_formula_text
from kronflow.io.tables.dispatches import read_dispatch
from kronflow.io.tables.loss import read_loss_formula
from kronflow.io.tables.profiles import read_profile
from kronflow.io.tables.units import apply_unit_table
from kronflow.model.errors import InputError
from kronflow.model.options import ReadOptions

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

PIECES = [
    *(bytes([byte]) for byte in b",;\t\n\r\"' .:-+%[]{}()=/019eE\0\xff\xe9"),
    *(
        b"",
        b"NaN",
        b"Inf",
        b"-Inf",
        b"1e999",
        b"1e-320",
        b"9" * 30,
        b"...",
        b"null",
        b"[]",
        b"unit",
    ),
    *(
        text.encode()
        for text in ("\u2212", "²", "\u0663", "1,250", "24:00", "+99:99", "B0", "hours")
    ),
]
EDITS = st.lists(
    st.tuples(st.integers(0, 10**6), st.sampled_from([0, 1, 1, 2, 5, 40]), st.sampled_from(PIECES)),
    min_size=1,
    max_size=4,
)
GAING6 = read_case("gaing6")
OPTIONS = ReadOptions(loss_base_mva=100, timezone="Europe/Berlin")


def damaged(data, edits):
    for place, length, piece in edits:
        at = place * 7919 % (len(data) + 1)
        data = data[:at] + piece + data[at + length :]
    return data


def check_case(path):
    case = read_case(path, OPTIONS)
    assert (case.fleet.p_min_mw <= case.fleet.p_max_mw).all()
    assert np.isfinite(case.fleet.cost(np.ones(len(case.fleet))))
    if case.network:
        branches = case.network.branches
        assert (np.hypot(branches.r_pu, branches.x_pu)[branches.in_service] > 0).all()
        assert min(case.network.sites.bus.min(), branches.to_bus.min(initial=0)) >= 0
        assert np.isfinite(case.network.buses.p_load_mw).all()


def check_loss(path):
    assert np.isfinite(read_loss_formula(path, [1, 2], OPTIONS).loss_mw(np.ones(2)))


def check_profile(path):
    profile = read_profile(path, OPTIONS)
    assert len(profile.hours) == len(set(profile.labels))
    assert (profile.hours > 0).all()


def check_dispatch(path):
    outputs = read_dispatch(path, [1, 2], OPTIONS)[1]
    assert outputs.shape[-1] == 2
    assert np.isfinite(outputs).all()


def check_changes(path):
    fleet = apply_unit_table(GAING6.fleet, path)[0]
    assert (fleet.p_min_mw <= fleet.p_max_mw).all()


def saved(write):
    data = io.BytesIO()
    write(data)
    return data.getvalue()


def bundled(name):
    return (data_dir("networks") / name).read_bytes()


def matlab_text():
    matrices = {name: case9()[name] for name in ("bus", "gen", "branch", "gencost")}
    rows = {
        name: "\n".join(" ".join(f"{v:g}" for v in row) for row in m)
        for name, m in matrices.items()
    }
    return "mpc.baseMVA = 100;\n" + "".join(f"mpc.{k} = [\n{v}\n];\n" for k, v in rows.items())


TWO_UNITS = GAING6.loss.take(np.arange(2))
SAMPLES = {
    "units.csv": (check_case, bundled("gaing6/units.csv")),
    "steps.csv": (check_case, "Pmin;Pmax;piecewise;status\n0;9,5;0:1|4:2|9:9;1\n1;2;0:0|2:2;ja"),
    "book.xlsx": (check_case, saved(pd.DataFrame({"Pmin": [0], "Pmax": [9]}).to_excel)),
    "case.m": (check_case, matlab_text()),
    "case.mat": (check_case, saved(lambda file: scipy.io.savemat(file, {"mpc": case9()}))),
    "changes.csv": (check_changes, "unit,Pmax,zones,e,f\n2,150,60-70,1,2\n1,,none"),
    "matrix.csv": (check_loss, ",1,2\n1,0.02,0.01\n2,0.01,0.03\nB0,0,0.1\nB00,0.5"),
    **{
        f"loss.{form}": (check_loss, loss_formula_text(TWO_UNITS, [1, 2], form, 100))
        for form in ("csv", "json", "m")
    },
    "stamps.csv": (check_profile, "time,demand\n2025-10-26 02:00,5\n26.10.2025 02:00+01:00,6"),
    "dates.csv": (check_profile, "date,hour,scale,available:1\n13 Jan 25,1,1,\n13 Jan 25,2,2,4"),
    "numbered.csv": (check_profile, "period,hours,p_load_mw:3\n1,2,5\n2,1,6\n3,1,7"),
    "export.csv": (check_profile, "Von (CET);Bis;Last [MWh]\n30.03.25 01:00;30.03.25 03:00;1,5"),
    "calendar.csv": (check_profile, "Year,Month,Day,Period,GW\n2025,3,30,1,5\n2025,3,31,1,6"),
    "restart.csv": (
        check_profile,
        "Date,Period,MW\n" + "".join(f"2025-3-3{k // 2},{k % 2},5\n" for k in range(4)),
    ),
    "ending.csv": (check_profile, "Hour Ending,hours,Load\n23:00,1,5\n24:00,1,6"),
    "intervals.csv": (
        check_profile,
        "Date,Hour,Interval,unit,c1\n"
        + "".join(f"2025-3-30,1,{k},{unit},5\n" for k in range(1, 5) for unit in "ab"),
    ),
    "measures.csv": (check_case, "Pmax (kW),IC (ct/kWh),ramp_up (MW/10 min)\n900,4+0.1P,2"),
    "equation.txt": (check_loss, "PL = 3e-5 P1^2 + 2(0.00001) P1 P2 + 0.00009 (P2 - 9)^2"),
    "heat.csv": (check_case, "unit,heat,fuel price,cost\n1,9+2P+0.1P^2,2,\n2,,,5P"),
    "long.csv": (check_dispatch, "period,unit,p_mw\n1,1,5\n1,2,6\n2,1,5\n2,2,6"),
    "wide.csv": (check_dispatch, "time,P1,P2\n0:00,5,6\n1:00,7,8"),
    "result.json": (check_dispatch, json.dumps({"units": [1, 2], "periods": [{"p_mw": [5, 6]}]})),
    **{
        f"net/{name}.csv": (lambda path: check_case(path.parent), bundled(f"saadat5/{name}.csv"))
        for name in ("units", "buses", "branches", "case")
    },
}


@pytest.mark.parametrize("name", SAMPLES)
def test_damage_gives_a_sound_result_or_an_input_error(save, name):
    check, sample = SAMPLES[name]
    for other in ("units", "buses", "branches"):
        save(bundled(f"saadat5/{other}.csv"), f"net/{other}.csv")
    data = sample.encode() if isinstance(sample, str) else sample
    check(save(data, name))

    @settings(max_examples=60)
    @given(EDITS)
    def run(edits):
        try:
            check(save(damaged(data, edits), name))
        except InputError as error:
            assert str(error)

    run()
