import json
import pickle
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from kronflow.io import limits
from kronflow.io.bundled import bundled_cases, bundled_names, data_dir
from kronflow.io.cases import read_case


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(data_dir("networks") / "saadat5", tmp_path / "mine")


@pytest.fixture(scope="module")
def net_json():
    import pandapower
    from pandapower.control import ConstControl

    net = read_case("pandapower:case9")
    ConstControl(net, "load", "p_mw", [0])
    return pandapower.to_json(net)


@pytest.mark.parametrize("name", bundled_names())
def test_bundled_numbers_are_those_that_pandas_reads(name):
    case, units = read_case(name), pd.read_csv(data_dir("networks") / name / "units.csv")
    assert case.fleet.p_max_mw == pytest.approx(units.p_max_mw)
    assert case.fleet.costs.c2 == pytest.approx(units.c2)
    if case.network:
        branches = pd.read_csv(data_dir("networks") / name / "branches.csv")
        labels = np.array(case.network.buses.labels)
        assert labels[case.network.branches.to_bus].tolist() == branches.to_bus.tolist()
        assert case.network.branches.x_pu == pytest.approx(branches.x_pu)
        assert case.loss is None
    assert bool(case.notes) == (name in ("bus10", "kazarlis10", "taipower40"))


def test_the_list_of_bundled_cases():
    cases = bundled_cases().frame()
    assert len(cases) == 13
    assert cases.source.str.len().min() > 10
    assert cases.loc["ieee30", ["kind", "units", "buses", "demand_mw"]].tolist() == [
        "network",
        6,
        30,
        283.4,
    ]
    assert "recalled" in cases.note["taipower40"]


def test_gaing6_has_its_published_loss():
    outputs = np.array([447.497, 173.3221, 263.4745, 139.0594, 165.4761, 87.128])
    assert read_case("gaing6").loss.loss_mw(outputs) == pytest.approx(12.9584, abs=1e-4)


def test_a_bundled_fleet_imports_nothing_heavy():
    code = "import sys, kronflow.io.cases as c; c.read_case('gaing6'); print(*sys.modules)"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    heavy = {"pandas", "scipy", "pandapower", "openpyxl", "charset_normalizer"}
    assert not heavy & set(run.stdout.split())


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("ieee3", "Did you mean 'ieee30'"),
        ("case9", "pandapower:case9"),
        ("pandapower:case99", "Did you mean 'case9'"),
        ("pandapower:create_empty_network", "Unknown pandapower network"),
        ("pglib:case5_pjn", "Did you mean 'case5_pjm'"),
        ("missing/units.csv", "no such file"),
        ("x" * 5000, "Unknown case"),
        ("", "Unknown case"),
        (7, "no case"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_unknown_sources(refused, source, words):
    assert words in str(refused(read_case, source))


@pytest.mark.parametrize(
    ("limit", "source"),
    [
        ("MAX_BUSES", "ieee30"),
        ("MAX_BUSES", "pglib:case5_pjm"),
        ("MAX_BRANCHES", "ieee30"),
        ("MAX_PERIODS", "ded5"),
        ("MAX_LOSS_UNITS", "ded5"),
    ],
)
def test_limits(refused, monkeypatch, limit, source):
    monkeypatch.setattr(limits, limit, 4)
    assert "more than the limit of 4" in str(refused(read_case, source))


def test_faults_of_all_tables_come_together(folder, refused):
    def change(name, old, new):
        (folder / name).write_text((folder / name).read_text().replace(old, new, 1))

    change("units.csv", "2,2,1.045", "2,9,1.045")
    change("buses.csv", "2,20,10", "2,x,10")
    change("branches.csv", "1,2,0.02,0.06", "1,2,0,0")
    change("branches.csv", "1,3,", "1,8,")
    change("case.csv", "base_mva", "bsae_mva")
    (folder / "profile.csv").write_text("")
    faults = refused(read_case, folder).faults
    assert [(f.file.removeprefix(str(folder))[1:], f.row, f.column) for f in faults] == [
        ("branches.csv", 2, "x_pu"),
        ("branches.csv", 3, "to_bus"),
        ("buses.csv", 3, "p_load_mw"),
        ("case.csv", 5, "key"),
        ("profile.csv", None, None),
        ("units.csv", 3, "bus"),
    ]


def test_a_network_keeps_a_loss_table_without_its_idle_units(folder):
    (folder / "loss_published.csv").rename(folder / "loss.csv")
    units = pd.read_csv(folder / "units.csv").assign(in_service=[1, 0, 1], slack=[0, 0, 1])
    units.to_csv(folder / "units.csv", index=False)
    case = read_case(folder)
    assert case.loss.b * 100 == pytest.approx(np.array([[0.0218, 0.0028], [0.0028, 0.0179]]))
    assert case.network.sites.bus.tolist() == [0, 2]
    assert case.network.sites.slack.tolist() == [False, True]


def test_named_buses_and_optional_columns(save):
    save("unit,bus,V,Pmin,Pmax,c1\ng,Süd,1.02,0,9,1", "net/Generators.csv")
    save("Bus;Pd (MW);Gs;Base kV;Vmin\n01;2,5;1;110;0,9\nSüd", "net/buses.csv")
    path = save("line\tfrom\tto\tR\tX\tshift\trateA\nL1\tSüd\t01\t0\t0.1\t30\t0", "net/lines.tsv")
    network = read_case(path.parent).network
    assert network.buses.labels == ("01", "Süd")
    assert network.buses.p_load_mw.tolist() == [2.5, 0]
    branches = network.branches
    assert (branches.labels, branches.limit_kind, *branches.shift_degree) == (("L1",), "mva", 30)
    assert np.isnan(branches.limit[0])


def test_a_folder_must_be_whole_and_unambiguous(folder, refused):
    assert "loss_published.csv" in read_case(folder).notes[0]
    shutil.copy(folder / "units.csv", folder / "Generators.txt")
    assert "both the units table" in str(refused(read_case, folder))
    (folder / "Generators.txt").unlink()
    (folder / "branches.csv").unlink()
    assert "no table called branches" in str(refused(read_case, folder))


def test_pandapower_json_loads_without_building_its_controllers(save, net_json):
    net = read_case(save(net_json, "net.json", "utf-16"))
    assert net.load.p_mw.tolist() == [90, 100, 125]
    assert net.controller["object"].isna().tolist() == [True]


@pytest.mark.parametrize("place", ["top", "cell", "escaped cell", "text"])
def test_pandapower_json_imports_no_module_that_it_names(
    save, refused, net_json, monkeypatch, place
):
    monkeypatch.syspath_prepend(save("", "planted.py").parent)
    planted = {"_module": "planted", "_class": "Thing", "_object": "{}"}
    document = json.loads(net_json)
    tables = document["_object"]
    if "cell" in place:
        buses = json.loads(tables["bus"]["_object"])
        buses["data"][0][0] = planted
        spelling = "\\u005fmodule" if "escaped" in place else "_module"
        tables["bus"]["_object"] = json.dumps(buses).replace("_module", spelling)
    else:
        tables["name"] = planted if place == "top" else json.dumps(planted)
    assert "planted.Thing" in str(refused(read_case, save(json.dumps(document), "net.json")))
    assert "planted" not in sys.modules


def test_pandapower_json_opens_no_other_file(save, refused, net_json):
    document = json.loads(net_json)
    table = document["_object"]["bus"]
    table["_object"] = str(save(table["_object"], "other.json"))
    assert "points to" in str(refused(read_case, save(json.dumps(document), "net.json")))


def test_broken_json_and_pickles(save, refused, net_json):
    document = json.loads(net_json)
    document["_object"]["load"] = 5
    for name, content, words in [
        ("a.json", net_json[:999], "not valid JSON"),
        ("a.json", "[" * 10**5, "nesting"),
        ("a.json", '{"bus": []}', "not a pandapower net"),
        ("a.json", json.dumps(document), "net"),
        ("a.p", b"anything", "pickles are refused"),
        ("a.json", pickle.dumps({}), "pickles are refused"),
    ]:
        assert words in str(refused(read_case, save(content, name)))
