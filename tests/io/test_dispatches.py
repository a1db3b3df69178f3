import json

import numpy as np
import pandas as pd
import pytest

import kronflow
from kronflow.io import export
from kronflow.io.tables.dispatches import read_dispatch, read_set_points
from kronflow.model.table import jsonable

UNITS = [{"unit": 2, "p_mw": 173.322, "bus": 4}, {"unit": 1, "p_mw": 447.497, "bus": 1}]
DAY = [[1.0, 2.0], [3.0, 4.0]]


@pytest.mark.parametrize(
    "source",
    [
        "unit,p_mw\n2,173.322\n1,447.497",
        "Unit\tOutput (MW)\n1\t447.497\n2\t173.322",
        "Unit;P\n1;447,497\n2;173,322",
        "unit,bus,name,p_mw,limit,cost,penalty_factor\n1,2,x,447.497,,1,1\n2,1,y,173.322,max,2,1",
        "unit,p_mw,anything,format_version\n1,447.497,x,1\n2,173.322,y,1",
        "P2 (MW),P1 (MW)\n173.322,447.497",
        {2: 173.322, "1": 447.497},
        {"format_version": 1, "units": UNITS},
        [447.497, 173.322],
        np.array([447.497, 173.322]),
        pd.Series([447.497, 173.322]),
        pd.Series({2: 173.322, 1: 447.497}),
        pd.DataFrame(UNITS).set_index("unit"),
    ],
)
def test_one_period(save, source):
    periods, outputs = read_dispatch(save(source) if isinstance(source, str) else source, [1, 2])
    assert (periods, outputs.tolist()) == (None, [447.497, 173.322])


@pytest.mark.parametrize(
    "source",
    [
        "period,unit,p_mw\n2,gen 0,3\n1,gen:0,1\n1,gen 1,2\n2,gen_1,4",
        "Hour,gen 1,p_mw:gen 0,loss_mw\n1,2,1,0\n2,4,3,0",
        "period,gen 0,gen 1\n2,3,4\n1,1,2",
        DAY,
        {"gen 1": [2, 4], "gen 0": [1, 3]},
        pd.DataFrame(DAY, index=[1, 2], columns=["gen 0", "gen 1"]),
    ],
)
def test_schedules(save, source):
    source = save(source) if isinstance(source, str) else source
    periods, outputs = read_dispatch(source, ["gen 0", "gen 1"])
    assert (periods, outputs.tolist()) == ((1, 2), DAY)


@pytest.mark.parametrize(
    ("first", "second", "outputs"),
    [("2025-01-01 01:00", "2025-01-01 00:00", [[2], [1]]), ("23:00", "00:00", [[1], [2]])],
)
def test_only_dated_rows_are_put_in_order_of_time(save, first, second, outputs):
    path = save(f"time,unit,p_mw\n{first},a,1\n{second},a,2")
    assert read_dispatch(path, ["a"])[1].tolist() == outputs


@pytest.mark.parametrize("case", ["gaing6", "saadat5", "pandapower:case9"])
def test_a_result_is_a_dispatch(tmp_path, case):
    result = kronflow.dispatch(case)
    export.write_files(tmp_path, export.result_files(result))
    for source in (tmp_path / "units.csv", tmp_path / "result.json", result.units):
        assert read_dispatch(source, result.fleet.labels)[1].tolist() == result.units.p_mw.tolist()


def test_the_json_of_a_schedule(save):
    stamps = ("2025-10-26T02:00:00+02:00", "2025-10-26T02:00:00+01:00")
    entries = [{"period": stamp, "p_mw": p} for stamp, p in zip(stamps, DAY, strict=True)]
    path = save(json.dumps({"format_version": 1, "units": [2, 1], "periods": entries}), "r.json")
    periods, outputs = read_dispatch(path, [1, 2])
    assert (periods, outputs.tolist()) == (stamps, [[2, 1], [4, 3]])


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("unit,p_mw\n1,5", "no output for unit 2"),
        ("unit,p_mw\n1,5\n2,5\n3,5", "unknown unit '3'"),
        ("unit,p_mw\n1,5\n2,5\n1,5", "earlier row"),
        ("unit,p_mw,p_pu\n1,5,1\n2,5,1", "unknown column"),
        ("period,unit,p_mw\n1,1,5\n1,2,5\n2,1,5", "unit 2 in period 2"),
        ("period,1\n1,5", "no output for unit 2"),
        ([1, 2, 3], "3 outputs are given for 2 units"),
        ([1, float("nan")], "not a number"),
        ({"format_version": 2, "units": UNITS}, "newer"),
        (object(), "no table"),
    ],
)
def test_refusals(save, refused, source, words):
    source = save(source) if isinstance(source, str) else source
    assert words in str(refused(read_dispatch, source, [1, 2]))


def test_set_points_and_dc_transfers(save):
    units = [{"unit": "b", "p_mw": 6, "q_mvar": -2}, {"unit": "a", "p_mw": 5, "vm_pu": 1.02}]
    result = {
        "units": units,
        "dc_lines": [{"dc_line": "dcline 1", "p_mw": 9, "vm_receiving_pu": 1.01}],
    }
    lines = ["dcline 0", "dcline 1"]
    for source in (
        result,
        save("unit,P,V,Q,vm_receiving_pu\na,5,1.02\nb,6,,-2\ndcline 1,9,,,1.01"),
    ):
        assert read_dispatch(source, ["a", "b"], dc_labels=lines)[1].tolist() == [5, 6]
        assert jsonable(read_set_points(source, ["a", "b"], lines)) == {
            "vm_pu": [1.02, None],
            "q_mvar": [None, -2],
            "dc_mw": [None, 9],
            "dc_vm_pu": [[None, None], [None, 1.01]],
        }


def test_set_points_over_time(save):
    lists = [{"p_mw": [p], "vm_pu": [1.01], "dc_mw": [9], "vm_sending_pu": [1.02]} for p in (5, 6)]
    wide = "period,p_mw:a,vm_pu:a,p_mw:dcline 0,vm_sending_pu:dcline 0\n"
    wide += "1,5,1.01,9,1.02\n2,6,1.01,9,1.02"
    for source in ({"periods": lists}, save(wide)):
        found = jsonable(read_set_points(source, ["a"], ["dcline 0"]))
        assert (found["vm_pu"], found["dc_mw"]) == ([[1.01]] * 2, [[9]] * 2)
        assert found["dc_vm_pu"] == [[[1.02]] * 2, [[None]] * 2]
