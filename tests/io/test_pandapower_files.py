import contextlib
import copy
import json
import sys

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import Characteristic, ContinuousTapControl, SplineCharacteristic
from pandapower.io_utils import to_dict_of_dfs

from kronflow.io.cases import read_case
from kronflow.io.pandapower.profiles import net_profile
from kronflow.model.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


@pytest.fixture(scope="module")
def original():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, [110, 20], name=["[1] PV_module", "town"])
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "40 MVA 110/20 kV", tap_pos=4)
    pp.create_loads(net, [1, 1], [20, 4], [5, 1])
    pp.create_sgens(net, [1, 1], [3, 2])
    pp.create_storage(net, 1, 1, 9)
    pp.create_pwl_cost(net, 0, "ext_grid", [[0, np.float64(10), 2e-5], [10, 50, 30]])
    ContinuousTapControl(net, 0, 1.0)
    return net


@pytest.fixture
def net(original):
    return copy.deepcopy(original)


def voltages(net):
    pp.runpp(net, numba=False)
    return net.res_bus.vm_pu.tolist()


def as_workbook(sheets, path):
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        for name, sheet in sheets.items():
            sheet.to_excel(book, sheet_name=name)
    return path


def follow_a_curve(net, kind, **settings):
    net.trafo = net.trafo.drop(columns="tap_dependency_table")
    net.trafo["tap_dependent_impedance"] = True
    net.trafo["vk_percent_characteristic"] = kind(net, [-9, 0, 9], [9, 12, 25], **settings).index


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (Characteristic, {}),
        (SplineCharacteristic, {}),
        (SplineCharacteristic, {"interpolator_kind": "Pchip"}),
    ],
)
def test_tap_characteristics_are_built_from_their_points(net, save, kind, settings):
    follow_a_curve(net, kind, **settings)
    assert voltages(read_case(save(pp.to_json(net), "net.json"))) == pytest.approx(
        voltages(net), abs=1e-12
    )


def test_a_characteristic_of_another_class_is_never_imported(net, save, refused, monkeypatch):
    monkeypatch.syspath_prepend(save("", "planted.py").parent)
    follow_a_curve(net, Characteristic)
    text = pp.to_json(net).replace("pandapower.control.util.characteristic", "planted")
    assert "trafo 0 follows a characteristic" in str(refused(read_case, save(text, "net.json")))
    assert "planted" not in sys.modules


def test_an_older_net_with_a_controller(net, save):
    net.version = net.format_version = "3.0.0"
    found = read_case(save(pp.to_json(net), "net.json"))
    assert found.controller.in_service.tolist() == [True]
    assert (found.bus.name[0], voltages(found)) == ("[1] PV_module", voltages(net))


def test_version_1_has_bare_tables_in_kilowatts(save):
    def table(**columns):
        return {k: dict(enumerate(np.atleast_1d(v).tolist())) for k, v in columns.items()}

    document = {
        "version": 1.4,
        **{name: table(p_kw=[], q_kvar=[], type=[]) for name in ("gen", "sgen")},
        "bus": table(name=["a", "b"], vn_kv=[20, 20], type=["b", "b"], in_service=[True, True]),
        "load": table(
            name="x", bus=1, p_kw=500.0, q_kvar=100.0, scaling=1.0, type="", in_service=True
        ),
    }
    assert read_case(save(json.dumps(document), "net.json")).load.p_mw.tolist() == [0.5]


def test_a_workbook(net, tmp_path, save, refused, monkeypatch):
    follow_a_curve(net, SplineCharacteristic)
    sheets = to_dict_of_dfs(net, include_empty_tables=False, include_std_types=False)
    found = read_case(as_workbook(sheets, tmp_path / "net.xlsx"))
    assert found.pwl_cost.points[0] == [[0, 10, 2e-5], [10, 50, 30]]
    assert voltages(found) == pytest.approx(voltages(net), abs=1e-12)

    monkeypatch.syspath_prepend(save("", "planted.py").parent)
    sheets["bus"]["geo"] = json.dumps({"_module": "planted", "_class": "Thing", "_object": "{}"})
    assert "planted.Thing" in str(refused(read_case, as_workbook(sheets, tmp_path / "net.xlsx")))
    assert "planted" not in sys.modules


PLANTED = {"_module": "planted", "_class": "Thing", "_object": "{}"}


@pytest.fixture
def plant(save, monkeypatch):
    """An empty module of our own that no file may get imported."""
    monkeypatch.syspath_prepend(save("", "planted.py").parent)
    yield
    assert sys.modules.pop("planted", None) is None


@pytest.mark.parametrize(
    ("table", "column", "cell"),
    [
        ("load", "recycle", json.dumps(PLANTED) + ","),
        ("load", "q_min_characteristic", f"[{json.dumps(PLANTED)}"),
        ("controller", "object", f" {json.dumps(PLANTED)} x"),
        ("bus", "geo", json.dumps(PLANTED).replace("_", "\\u005f") + "]"),
        ("load", "remark", json.dumps(PLANTED).replace("_", "\\u005f") + ","),
    ],
)
def test_a_cell_that_is_almost_json_is_refused(net, tmp_path, refused, plant, table, column, cell):
    sheets = to_dict_of_dfs(net, include_empty_tables=False, include_std_types=False)
    sheets[table][column] = cell
    error = refused(read_case, as_workbook(sheets, tmp_path / "net.xlsx"))
    assert f"column {column} of {table} 0" in str(error)


def test_a_class_cannot_be_named_by_a_detour(net, save, plant):
    """pandas drops a lone surrogate from a key, and a Series has keys as a dict does."""
    document = json.loads(pp.to_json(net))
    fields = document["_object"]
    series = {"_module": "pandas", "_class": "Series", "_object": json.dumps(PLANTED)}
    fields["extra"] = {
        "_module": "numpy",
        "_class": "array",
        "_object": [series | {"typ": "series"}],
    }
    assert len(read_case(save(json.dumps(document), "net.json")).bus) == 2
    buses = json.loads(fields["bus"]["_object"])
    buses["data"][0][0] = {key.replace("_", "_\ud800"): value for key, value in PLANTED.items()}
    fields["bus"]["_object"] = json.dumps(buses)
    with contextlib.suppress(InputError):
        read_case(save(json.dumps(document), "net.json"))


def test_a_file_gives_the_tables_that_pandapower_reads(net, save):
    net.bus["geo"] = '{"coordinates": [1.0, 2.0], "type": "Point"}'
    net["extra"] = {"pair": (1, 2), "array": np.arange(2.0), "count": np.int64(3), "no": np.False_}
    path = save(pp.to_json(net), "net.json")
    ours, theirs = read_case(path), pp.from_json(str(path))
    for name, table in theirs.items():
        if isinstance(table, pd.DataFrame) and name != "controller":
            pd.testing.assert_frame_equal(ours[name], table)
    np.testing.assert_equal(ours["extra"], net["extra"])


@pytest.fixture
def profiled(net):
    time = [f"30.10.2016 {hour:02}:00" for hour in (1, 2, 2, 3)]
    shapes = {
        "load": {"H0_pload": [1, 0.5, 0.5, 0], "H0_qload": [1, 1, 2, 2]},
        "renewables": {"PV": [0, 1, 1, 0.5]},
        "powerplants": {"coal": [1, 1, 0, 0]},
        "storage": {"cell": [1, -1, 0, 0]},
    }
    net["profiles"] = {
        name: pd.DataFrame({"time": time, **shape}) for name, shape in shapes.items()
    }
    net.load["profile"], net.sgen["profile"], net.storage["profile"] = (
        ["H0", None],
        ["PV", "coal"],
        "cell",
    )
    return net


def listed(columns):
    return {label: values.tolist() for label, values in columns.items()}


def test_a_nets_own_profiles(profiled, save):
    profile = net_profile(read_case(save(pp.to_json(profiled), "net.json")))
    assert profile.labels[1:3] == ("2016-10-30T02:00:00+02:00", "2016-10-30T02:00:00+01:00")
    assert profile.hours.tolist() == [1] * 4
    assert listed(profile.load_p_mw) == {0: [20, 10, 10, 0]}
    assert listed(profile.load_q_mvar) == {0: [5, 5, 10, 10]}
    assert listed(profile.fixed_mw) == {
        "sgen 0": [0, 3, 3, 1.5],
        "sgen 1": [2, 2, 0, 0],
        "storage 0": [-1, 1, 0, 0],
    }


def test_dispatched_units_are_not_fixed_by_their_profiles(profiled, refused):
    profile = net_profile(profiled, ["sgen 0", "sgen 1"])
    assert (list(profile.fixed_mw), listed(profile.available_mw)) == (
        ["storage 0"],
        {"sgen 0": [0, 3, 3, 1.5]},
    )
    assert [note.code for note in profile.notes] == ["profile_as_availability", "profile_unused"]
    profiled.sgen["profile"] = "wind"
    assert "'wind', which is missing" in str(refused(net_profile, profiled))
