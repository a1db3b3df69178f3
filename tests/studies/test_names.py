"""Names and fuels: from each kind of file, in results, and in place of labels."""

import io

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import scipy.io

import kronflow as kf
from kronflow.io.matlab.script import parse_matlab

CASE = """mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 110 1 1.1 0.9; 2 2 50 0 0 0 7 1 0 110 1 1.1 0.9];
mpc.gen = [1 0 0 99 -99 1 100 1 200 0; 2 0 0 9 -9 1 100 1 20 0; 2 0 0 9 -9 1 100 0 10 0];
mpc.branch = [1 2 0 0.02 0 0 0 0 0 0 1 -360 360; 1 2 0 0.02 0 0 0 0 0 0 1 -360 360];
mpc.gencost = [2 0 0 2 30 0; 2 0 0 2 20 0; 2 0 0 2 0 0];
"""
NAMES = {
    "bus_name": ["Quay", "Süd"],
    "branch_name": ["North circuit", "South circuit"],
    "gen_name": ["Harbour", "O'Hill", "Ridge"],
    "genfuel": ["coal", "gas", "wind"],
}


@pytest.fixture
def named(tmp_path):
    quoted = {key: [text.replace("'", "''") for text in texts] for key, texts in NAMES.items()}
    cells = (f"""mpc.{key} = {{'{"'; '".join(texts)}'}};\n""" for key, texts in quoted.items())
    (tmp_path / "two.m").write_text(CASE + "".join(cells), encoding="utf-8")
    return tmp_path / "two.m"


def as_dict():
    return {name[4:]: item.value for name, item in parse_matlab(CASE, "").items()} | NAMES


def as_mat(folder):
    cells = {key: np.array(texts, dtype=object) for key, texts in NAMES.items()}
    scipy.io.savemat(folder / "two.mat", {"mpc": as_dict() | cells}, do_compression=True)
    return folder / "two.mat"


def as_tables():
    texts = {
        "units": "unit,name,fuel,bus,vm_pu,Pmin,Pmax,c1\n1,Harbour,coal,Quay,1,0,200,30\n"
        "2,O'Hill,gas,2,1,0,20,20",
        "buses": "bus,name,area,p_load_mw\n1,Quay,1,0\n2,Süd,7,50",
        "branches": "branch,name,from_bus,to_bus,r_pu,x_pu\n1,North circuit,1,2,0,0.02\n"
        "2,South circuit,Quay,Süd,0,0.02",
    }
    return {name: pd.read_csv(io.StringIO(text)) for name, text in texts.items()}


def as_net():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 110, name=NAMES["bus_name"], zone=[1.0, 7.0])
    for name in NAMES["branch_name"]:
        pp.create_line_from_parameters(net, 0, 1, 1, 0, 2.42, 0, 1, name=name)
    pp.create_ext_grid(net, 0, name="Harbour", fuel="coal", min_p_mw=0, max_p_mw=200)
    pp.create_gen(net, 1, 0, name="O'Hill", type="gas", min_p_mw=0, max_p_mw=20)
    pp.create_poly_costs(net, [0, 0], ["ext_grid", "gen"], [30, 20])
    pp.create_load(net, 1, 50, name="Town")
    pp.create_sgen(net, 1, 0, name="Ridge", type="wind")
    return net


@pytest.mark.parametrize("form", ["m", "mat", "dict", "tables", "net", "returned", "exported"])
def test_names_fuels_and_areas_reach_the_result(named, form):
    source = {
        "m": lambda: named,
        "mat": lambda: as_mat(named.parent),
        "dict": as_dict,
        "tables": as_tables,
        "net": as_net,
        "returned": lambda: kf.dispatch(named).to_pandapower(),
        "exported": lambda: (
            kf.dispatch(as_net(), export=named.parent / "out.m") and named.parent / "out.m"
        ),
    }[form]()
    case = kf.load(source)
    result = kf.dispatch(case)
    assert result.units[["name", "fuel"]].to_numpy().tolist() == [
        ["Harbour", "coal"],
        ["O'Hill", "gas"],
    ]
    assert result.buses["name"].tolist() == NAMES["bus_name"]
    assert result.branches["name"].tolist() == NAMES["branch_name"]
    assert case.network.bus_areas == (1, 7)
    assert "O'Hill" in str(result)


def test_the_three_columns_of_gen_name_in_rts_gmlc(tmp_path):
    rows = "mpc.gen_name = {\n'1_CT'\t'CT'\t'Oil';\n'2_CC'\t'CC'\t'NG';\n'2_W'\t'WIND'\t'Wind';\n};"
    (tmp_path / "two.m").write_text(CASE + rows + "mpc.bus_name = {'one'};")
    case = kf.load(tmp_path / "two.m")
    assert case.fleet.descriptions() == {"name": ["1_CT", "2_CC"], "fuel": ["Oil", "NG"]}
    assert any("bus_name is not read" in note for note in case.notes)


def test_a_name_works_wherever_a_label_does(named):
    wind = pd.DataFrame({"unit": ["Ridge", "new"], "in_service": 1, "bus": [None, "Süd"]})
    wind = wind.assign(p_max_mw=[None, 5], c1=[None, 10])
    assert kf.dispatch(named, units=wind).cost == pytest.approx(15 * 30 + 20 * 20 + 5 * 10)
    profile = {"p_load_mw:Süd": [50, 40], "available_mw:O'Hill": [0, 5], "in_service:Ridge": [0, 1]}
    assert kf.schedule(named, pd.DataFrame(profile)).cost == pytest.approx(75 * 30 + 5 * 20)
    found = kf.contingencies(named, outages=["south circuit", "O'Hill"])
    assert len(found.outages) == 2
    assert kf.penalty_factors(named, at={"Harbour": 40, "O'Hill": 10}).units["p_mw"][2] == 10
    assert kf.audit(named, {"Harbour": 40, "O'Hill": 10}).cost == pytest.approx(1400)
    (named.parent / "s.toml").write_text('case = "two.m"\n[unit.Harbour]\nc1 = 40\n')
    assert kf.run(named.parent / "s.toml").table["cost"][0] == pytest.approx(1600)


def test_the_names_of_a_net_work_as_labels():
    profile = pd.DataFrame({"p_load_mw:Town": [40], "p_mw:Ridge": [5]})
    assert kf.schedule(as_net(), profile).cost == pytest.approx(15 * 30 + 20 * 20)
    units = pd.DataFrame({"name": ["Ridge"], "p_max_mw": 10, "c1": 0})
    result = kf.dispatch(as_net(), units=units)
    assert result.units.loc["sgen 0", ["p_mw", "fuel"]].tolist() == [pytest.approx(10), "wind"]


def test_a_shared_name_is_refused_and_a_label_comes_first(tmp_path):
    (tmp_path / "two.m").write_text(CASE + "mpc.gen_name = {'3'; 'Twin'; 'Twin'};")
    with pytest.raises(kf.InputError, match="shared by unit 2, unit 3"):
        kf.dispatch(tmp_path / "two.m", units=pd.DataFrame({"unit": ["Twin"], "c1": 1}))
    with pytest.raises(kf.InputError, match="shared by"):
        kf.schedule(tmp_path / "two.m", pd.DataFrame({"load_scale": [1], "c1:Twin": 1}))
    result = kf.dispatch(tmp_path / "two.m", units=pd.DataFrame({"unit": [3], "c1": 1}))
    assert result.cost == pytest.approx(1300)


def test_a_schedule_sums_energy_cost_and_emissions_by_fuel():
    units = pd.DataFrame(
        {
            "unit": ["a", "b", "c", "d"],
            "fuel": ["coal", "gas", "coal", None],
            "p_min_mw": 0,
            "p_max_mw": [10, 50, 20, 50],
            "c1": [10, 30, 20, 99],
            "emission_c1": [1, 0.4, 0.9, 0],
        }
    )
    day = kf.schedule(units, pd.DataFrame({"demand_mw": [15, 40], "hours": [2, 1]}))
    assert day.fuels.index.tolist() == ["coal", "gas", "unknown"]
    expected = [[60, 900, 57], [10, 300, 4], [0, 0, 0]]
    assert day.fuels.to_numpy() == pytest.approx(np.array(expected), abs=1e-4)
    assert day.to_dict()["fuels"][0]["fuel"] == "coal"
    assert "coal" in str(day)
