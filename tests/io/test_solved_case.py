import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import scipy.io
from pypower.api import ppoption, runpf

import kronflow as kf
from exported_cases import VARIANTS, congested_net, costs_read_back
from kronflow.io.matlab.script import parse_matlab
from kronflow.io.solved_case import export_case


def everything():
    """Each kind of element that MATPOWER lacks, and a current limit that binds."""
    net = pp.create_empty_network(sn_mva=10)
    pp.create_buses(net, 7, [110, 110, 110, 20, 10, 20, 20], name="it's {odd} 50%")
    grid = pp.create_ext_grid(net, 0, 1.02, min_p_mw=0, max_p_mw=200)
    pp.create_poly_cost(net, grid, "ext_grid", 20, cp2_eur_per_mw2=0.02)
    gen = pp.create_gen(net, 2, 0, 1.01, min_p_mw=0, max_p_mw=90)
    pp.create_pwl_cost(net, gen, "gen", [[0, 30, 25], [30, 90, 40]])
    pp.create_switch(net, 0, 1, "b")
    for _ in range(2):
        line = pp.create_line_from_parameters(
            net, 1, 2, 30, 0.1, 0.4, 10, 0.2, max_loading_percent=90
        )
    pp.create_switch(net, 2, line, "l", closed=False)
    pp.create_transformer3w(net, 2, 3, 4, "63/25/38 MVA 110/20/10 kV", tap_pos=2)
    pp.create_transformer(net, 2, 5, "25 MVA 110/20 kV", tap_pos=-2)
    pp.create_loads(net, [3, 4, 5, 6], [20, 25, 15, 1], [4, 5, 3, 0])
    net.load.loc[0, ["const_z_p_percent", "const_i_q_percent"]] = 40.0, 50.0
    pp.create_sgen(net, 5, 3, 1)
    pp.create_shunt(net, 4, -2, 0.1)
    pp.create_xward(net, 5, 1, 0.2, 0.1, 0.1, 2, 20, 1.0)
    return net


def exported(source, path, **options):
    case = kf.load(source, **options)
    result = kf.dispatch(case)
    return result, {note.code: note for note in export_case(result.to_pandapower(), case, path)}


def matrices(path):
    names = ("baseMVA", "bus", "gen", "branch")
    if path.suffix == ".mat":
        found = scipy.io.loadmat(path, simplify_cells=True)["mpc"]
        return {name: np.array(found[name]) for name in names}
    found = parse_matlab(path.read_text(), path.name)
    return {name: found[f"mpc.{name}"].value.squeeze() for name in names}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # PYPOWER shares out infinite Mvar ranges.
@pytest.mark.parametrize(
    ("name", "ending"),
    [*(("everything", e) for e in ("m", "mat", "json")), ("pglib:case30_ieee", "m")],
)
def test_it_reads_back_and_pypower_confirms_it(tmp_path, name, ending):
    path = tmp_path / f"solved.{ending}"
    result, _ = exported(everything() if name == "everything" else name, path, load_scale=0.98)
    assert result.branches.shadow_price.max() > 1
    assert kf.dispatch(path).cost == pytest.approx(result.cost, rel=1e-7)
    if ending != "json":
        written = matrices(path)
        start = {key: value.copy() for key, value in written.items()} | {"version": "2"}
        start["bus"][start["bus"][:, 1] == 1, 7] = 1.0
        flow, converged = runpf(start, ppoption(VERBOSE=0, OUT_ALL=0))
        assert converged
        assert flow["bus"][:, 7:9] == pytest.approx(written["bus"][:, 7:9], abs=1e-6)
        assert flow["gen"][: len(result.units), 1] == pytest.approx(result.units.p_mw, abs=1e-5)


def test_a_matpower_case_keeps_its_own_data(save, tmp_path):
    path = save(
        """mpc.baseMVA = 100;
        mpc.bus = [4 3 0 0 0 0 1 1 0 220 1 1.1 0.9; 2 2 100 10 1 2 1 1 0 110 1 1.05 0.95];
        mpc.gen = [
            4 0 0 50 -40 1 100 1 200   0 0 200 -60 70 -20 30 0 0 25 0 0
            2 0 0 90 -90 1 100 1 200   0 0   0   0  0   0  0 0 0  0 0 0
            2 0 0  0  -5 1 100 1   0 -20 0   0   0  0   0  0 0 0  0 0 0];
        mpc.branch = [4 2 0.01 0.05 0.02 150 0 170 0.98 3 1 -20 30];
        mpc.gencost = [2 0 0 3 0.1 9 1; 2 0 0 3 0 50 0; 2 0 0 3 0 70 0
            2 0 0 3 0.2 0 0; 2 0 0 3 0 0 0; 2 0 0 3 0 0 0];
        mpc.dcline = [4 2 1 -10 0 0 0 1 1 -60 50 -5 6 -7 8 1 0.02];
        mpc.dclinecost = [2 0 0 3 0 2 0];""",
        "made.m",
    )
    result, _ = exported(path, tmp_path / "out.m")
    before, after = (parse_matlab(p.read_text(), "") for p in (path, tmp_path / "out.m"))
    solved = {"bus": [7, 8], "gen": [1, 2], "dcline": [4, 5, 6]}
    for name in ("bus", "gen", "branch", "gencost", "dcline", "dclinecost"):
        old, new = (
            np.delete(found[f"mpc.{name}"].value, solved.get(name, []), 1)
            for found in (before, after)
        )
        assert new == pytest.approx(old, abs=1e-9), name
    assert kf.dispatch(tmp_path / "out.m").cost == pytest.approx(result.cost)


def test_what_a_format_cannot_hold_is_named(tmp_path, refused):
    zones = pd.DataFrame({"unit": [2], "zones": ["45-55"]})
    result, notes = exported("ieee30", tmp_path / "a.m", units=zones)
    assert "prohibited zones (unit 2)" in notes["export_left_out"]
    assert not exported("ieee30", tmp_path / "a.json", units=zones)[1]
    assert kf.dispatch(tmp_path / "a.json").cost == pytest.approx(result.cost)

    net = everything()
    pp.create_impedance(net, 5, 6, 0.01, 0.1, 10, 0.02, 0.2)
    assert "impedance 0" in str(refused(exported, net, tmp_path / "b.m"))
    assert "Already there" in str(refused(exported, "saadat5", tmp_path / "a.m"))
    assert ".m, .mat or .json" in str(refused(exported, "saadat5", tmp_path / "a.raw"))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.json", "a.m"]
    for name in ("a.m", "a.json"):
        text = (tmp_path / name).read_text()
        newer = text.replace("version = 1;", "version = 99;").replace('version": 1', 'version": 99')
        (tmp_path / name).write_text(newer)
        assert "newer" in str(refused(kf.load, tmp_path / name))


@pytest.mark.parametrize(
    ("seed", "variant"), [(0, "plain"), (0, "opf in mva"), (3, "reactive limits"), (5, "opf")]
)
def test_an_odd_net_costs_the_same_after_each_export(tmp_path, seed, variant):
    """`tests/benchmarks/export_round_trips.py` tries many more."""
    options = VARIANTS[variant]
    cost, again = costs_read_back(congested_net(seed, [options]), options, tmp_path)
    assert again == pytest.approx(dict.fromkeys(again, cost), rel=1e-6)
    assert ("runopf" in again) == ("opf" in variant)


def substation():
    """A cheap grid behind a transformer that the load fills, and a dear sgen."""
    net = pp.create_empty_network()
    pp.create_buses(net, 3, [110, 20, 10])
    pp.create_transformer3w(net, 0, 1, 2, "63/25/38 MVA 110/20/10 kV", max_loading_percent=100)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0), "ext_grid", 20)
    limits = {"min_p_mw": 0, "max_p_mw": 60, "min_q_mvar": -60, "max_q_mvar": 60}
    pp.create_poly_cost(net, pp.create_sgen(net, 1, 0, controllable=True, **limits), "sgen", 80)
    pp.create_loads(net, [1, 2], [28, 30], [6, 5])
    return net


@pytest.mark.parametrize("kind", ["current", "mva", "mw"])
def test_each_winding_keeps_its_limit(tmp_path, kind):
    cost, again = costs_read_back(substation(), {"flow_limit": kind}, tmp_path)
    assert cost > 58 * 20 + 2 * 60
    assert again == pytest.approx(dict.fromkeys(again, cost), rel=1e-6)


def test_a_bypassed_line_and_an_sgen_beside_a_gen(tmp_path):
    net = substation()
    limits = {"min_p_mw": 0, "max_p_mw": 1, "min_q_mvar": -1, "max_q_mvar": 1}
    pp.create_poly_cost(net, pp.create_gen(net, 1, 0, 1.02, **limits), "gen", 0)
    pp.create_switch(net, 2, far := pp.create_bus(net, 10), "b")
    pp.create_line_from_parameters(net, 2, far, 20, 0.1, 0.1, 400, 1)
    cost, again = costs_read_back(net, {"enforce_q_limits": True}, tmp_path)
    assert again == pytest.approx(dict.fromkeys(again, cost), rel=1e-6)


def test_a_dispatchable_load_is_exported_on_its_power_factor(save, tmp_path):
    path = save(
        """mpc.baseMVA = 100;
        mpc.bus = [1 3 0 0 0 0 1 1 0 110 1 1.1 0.9; 2 2 50 5 0 0 1 1 0 110 1 1.1 0.9];
        mpc.branch = [1 2 0.01 0.1 0 0 0 0 0 0 1 -360 360];
        mpc.gen = [1 50 0 99 -99 1 100 1 200 0; 2 -20 -10 0 -20 1 100 1 0 -40];
        mpc.gencost = [2 0 0 3 0.01 10 0; 2 0 0 3 0.2 25 0];""",
        "made.m",
    )
    result, _ = exported(path, tmp_path / "out.m")
    p_mw, q_mvar, p_max_mw = matrices(tmp_path / "out.m")["gen"][1, [1, 2, 8]]
    assert (q_mvar, p_max_mw) == pytest.approx((p_mw / 2, 0), abs=1e-12)
    assert kf.dispatch(tmp_path / "out.m").cost == pytest.approx(result.cost)
