import numpy as np
import pandapower as pp
import pytest

import kronflow as kf
from kronflow.io.cases import read_case
from kronflow.io.tables.loss import read_loss_formula
from kronflow.model.options import ReadOptions
from kronflow.model.table import jsonable


def codes(case):
    return {note.code for note in case.notes}


@pytest.mark.parametrize(
    "text",
    [
        "Cost\n200+10P+0.02P^2",
        "Cost ($/h)\nC1(P1) = 0.02 P1² + 10 P1 + 200 $/h",
        "Unit;Cost function\n1;2e-2*Pg**2 + 10,0\u00b7Pg + 200",
        "H0 (MBtu/h),H1,H2,Fuel cost ($/MBtu)\n100,5,0.01,2",
        "Heat input (GJ/h),Fuel price (EUR/GJ)\n100 + 5P + 0.01P^2,2",
        "a (MBtu/h),b (MBtu/MWh),c (MBtu/MW2h),Fuel price\n100,5,0.01,2",
        "Heat rate (Btu/kWh),Fuel price ($/MMBtu),VOM,c0,c2\n4000,2,2,200,0.02",
        "Heat rate,Fuel price,c0,c2\n5000,2,200,0.02",
        "Heat rate (kJ/kWh),Fuel price,c0,c2\n5000,2,200,0.02",
        "H (MBtu/h),Fuel cost\n100 + 5P + 0.01P^2,2",
        "H (Btu/h),Fuel cost (\u00a2/MBtu)\n100e6 + 5e6P + 0.01e6P^2,200",
        "H (kcal/h),Fuel cost (Rs/Mkcal)\n100e6 + 5e6P + 0.01e6P^2,2",
        "h0,h1 (GJ/MWh),h2,fuel price ($/MBtu)\n100,5.2752792631,0.01,2",
        "Incremental cost ($/MWh),No-load cost\n0.04P + 10,200",
        "dC/dP,c0\n10 + 0.04 PG1 Rs/MWh,200",
        "IC (ct/kWh),c0\n1 + 0.004P,200",
        "Marginal cost,c0\n0.04P + 10,200",
        "Cost,c0\ndF1/dP1 = 0.04P1 + 10,200",
        "Incremental cost,c0\n10 + 0.04P,200",
        "IHR (Btu/kWh),h0,Fuel price ($/MBtu)\n5000 + 20P,100,2",
        "Cost (k$/h)\n0.2 + 0.01P + 0.00002P^2",
        "a (\u00a2/h),b (\u00a2/kWh),c ($/MW2h)\n20000,1,0.02",
    ],
)
def test_costs(save, text):
    case = read_case(save(text))
    costs = case.fleet.costs
    assert [*costs.c0, *costs.c1, *costs.c2] == pytest.approx([200, 10, 0.02])
    assert [*case.fleet.p_min_mw, *case.fleet.p_max_mw] == [0, np.inf]
    assert "open_range" in codes(case)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Cost\n100+5P+0.01P2", "no formula"),
        ("Cost\n100+0.01P2", "no formula"),
        ("Cost\n20", "no formula"),
        ("Cost\n5P+sin(P)", "no formula"),
        ("Cost,c1\n5P,5", "Keep one"),
        ("h1\n5", "price of its fuel"),
        ("c1,fuel price\n5,2", "needs the unit's heat"),
        ("Cost\n0.2P + 40 $/MWh", "call the column incremental_cost"),
        ("IC\n0.2P + 40 $/h", "per hour"),
        ("IC\n40 + 0.001P^3", "quartic"),
        ("IC,c1\n0.2P + 40,5", "Keep one"),
    ],
)
def test_ambiguous_costs(save, refused, text, words):
    assert words in str(refused(read_case, save(text)))


def test_units_without_limits_meet_at_equal_incremental_cost(save):
    path = save("Unit,Cost\nA,100+5P+0.01P^2\nB,6P+0.02P^2")
    assert kf.dispatch(path, demand_mw=200).units.p_mw.tolist() == pytest.approx([150, 50])


@pytest.mark.parametrize("column", [(), "Incremental cost=cost", "Incremental cost=c1"])
def test_incremental_costs_are_integrated(save, column):
    path = save("Unit,Pmin,Pmax,Incremental cost\n1,20,125,0.2P + 40\n2,20,125,0.25P + 30")
    result = kf.dispatch(path, demand_mw=130, column=column)
    assert [*result.units.p_mw, result.system_lambda] == pytest.approx([50, 80, 50])
    assert result.cost == pytest.approx(0.1 * 50**2 + 40 * 50 + 0.125 * 80**2 + 30 * 80)
    assert "incremental_integrated" in codes(result)


@pytest.mark.parametrize("labels", [[1, 2, 3], ["G1", "G2", "G3"], ["north", "south", "west"]])
@pytest.mark.parametrize(
    "text",
    [
        "PL = 0.0003 P1^2 + 0.0002 P1 P2 + 0.0009 P2^2 - 0.18 P2 + 9",
        "P_loss = 3e-4*PG1**2 + 2(0.0001)PG1*PG2 + 0.0009(PG2 \u2212 100)\u00b2 MW",
        "3\u00d710\u207b\u2074 P\u2081\u00b2 + 2 x 10^-4 P\u2081P\u2082 + 0,0009 (P\u2082-100)^2",
        "# Example 2\nPL = 0.0003 P1^2 + 0.0002 P1P2\n  + 0.0009 P2^2 - 0.18 P2 + 9\n",
    ],
)
def test_a_loss_formula_as_an_equation(save, text, labels):
    for source in (text, save(text, "loss.txt"), save(text, "loss.csv")):
        formula = read_loss_formula(source, labels)
        assert formula.b == pytest.approx(np.array([[3, 1, 0], [1, 9, 0], [0, 0, 0]]) * 1e-4)
        assert [*formula.b0, formula.b00] == pytest.approx([0, -0.18, 0, 9])


def test_an_equation_in_per_unit_needs_its_base(refused):
    text = "PL(pu) = 0.03 P1^2 + 0.002"
    assert "--loss-base-mva" in str(refused(read_loss_formula, text, [1]))
    formula = read_loss_formula(text, [1], ReadOptions(loss_base_mva=100))
    assert [*formula.b[0], formula.b00] == pytest.approx([0.0003, 0.2])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("PL = 0.0003 P12 + 0.0009 P22", "unknown units 12 and 22"),
        ("PL = 0.0003 P1 2", "out of place"),
        ("PL = 0.0003 P1^3", "square"),
        ("PL = 0.0003 P1^2 P2", "second degree"),
        ("PL = 0.0003 P1^2 + ...", "missing"),
        ("PL = 0.0003 (P1^2", "never closed"),
        ("PL = 0.0003 sin(P1)", "no number or output"),
        ("PL = " + "(" * 2000, "too deeply"),
    ],
    ids=lambda text: text[:30],
)
def test_equations_that_cannot_be_read(refused, text, words):
    assert words in str(refused(read_loss_formula, text, [1, 2]))


def test_a_matrix_may_have_the_general_formula_as_its_title(save):
    path = save("PL = P'BP\n0.02,0\n0,0.03")
    assert read_loss_formula(path, [1, 2], ReadOptions(loss_base_mva=1)).b[1, 1] == 0.03


def test_column_names_any_heading(save, refused):
    path = save("Anlage,Leistung (kW),Preis,Pmax\nA,1500,30,9")
    given = ("Anlage=unit", "Leistung (kW)=p_max_mw", "preis=c1")
    case = read_case(path, ReadOptions(column=given))
    assert (*case.fleet.labels, *case.fleet.p_max_mw, *case.fleet.costs.c1) == ("A", 1.5, 30)
    for wrong, words in [
        ("Preis=c9", "this table lacks"),
        ("Preis", "names no column"),
        ("Leistung (kW)=c2", "cannot be converted"),
    ]:
        assert words in str(refused(read_case, path, ReadOptions(column=(*given, wrong))))


@pytest.mark.parametrize(
    "text",
    [
        "0.02,0.03",
        "0,02;0,03",
        "0.02\n0.03",
        "0,02\n0,03",
        "b,a\n0.03,0.02",
        "unit,B\nb,0.03\na,0.02",
        "unit,B\n1,0.02\n2,0.03",
    ],
)
def test_a_diagonal_b(save, text):
    for source in (save(text), [0.02, 0.03], save("B = 1e-2 * [2; 3];", "b.m")):
        formula = read_loss_formula(source, ["a", "b"], ReadOptions(loss_base_mva=1))
        assert formula.b == pytest.approx(np.diag([0.02, 0.03]))


@pytest.fixture
def network(save):
    def write(**tables):
        usual = {
            "buses": "bus,kV,Pd,Qd\nA,110,0,0\nB,110,50,10\nC,110,0,0",
            "branches": "from,to,r_pu,x_pu\nA,B,0.01,0.1\nB,C,0.01,0.1",
            "units": "unit,bus,Pmin,Pmax,c1,V\ngrid,A,0,100,50,1.0",
        }
        return [save(text, f"net/{name}.csv") for name, text in (usual | tables).items()][0].parent  # noqa: RUF015

    return write


@pytest.mark.parametrize(
    "branches",
    [
        "from,to,km,R (\u03a9/km),X (ohm/km),C (nF/km),Imax (kA)\nA,B,40,0.12,0.4,10,0.6",
        "from,to,R (ohm),X (ohm),B (\u00b5S),Rating (A)\nA,B,4.8,16,125.663706,600",
        "from,to,r_pu,x_pu,B/2,max_i_ka\nA,B,0.03966942,0.1322314,0.007602654,0.6",
    ],
)
def test_lines_as_in_pandapower(network, branches):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 110)
    pp.create_ext_grid(net, 0)
    pp.create_load(net, 1, 50, 10)
    pp.create_line_from_parameters(net, 0, 1, 40, 0.12, 0.4, 10, 0.6)
    pp.runpp(net, numba=False)
    result = kf.dispatch(network(branches=branches))
    assert result.loss_mw == pytest.approx(net.res_line.pl_mw[0], abs=1e-6)
    assert result.branches.loading_percent.tolist() == pytest.approx(
        net.res_line.loading_percent.tolist()
    )


def test_bare_r_and_x_beside_rated_voltages_get_a_note(network):
    assert not codes(read_case(network()))
    assert codes(read_case(network(branches="from,to,R,X\nA,B,1,2"))) == {"per_unit_assumed"}


@pytest.mark.parametrize("kinds", [("PV", "Load bus", "Swing"), (2, 1, 3), (2, 0, 1), (2, 3, 1)])
def test_bus_types(network, kinds):
    buses = "Bus,Type,V,Pd\nA,{},1.02,0\nB,{},1,50\nC,{},1.05,0".format(*kinds)
    sites = read_case(
        network(buses=buses, units="bus,Pmin,Pmax,c1\nA,0,99,1\nC,0,99,2")
    ).network.sites
    assert (sites.vm_pu.tolist(), sites.slack.tolist()) == ([1.02, 1.05], [False, True])


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"buses": "bus,type,Pd\nA,PQ,0\nB,PQ,5\nC,PQ,0"}, "type PQ"),
        ({"buses": "bus,type,Pd\nA,slack,0\nB,PV,5\nC,PQ,0"}, "no unit in service holds this"),
        (
            {"buses": "bus,type,Pd\nA,1,0\nB,3,5\nC,0,0", "units": "bus,c1,V\nA,1,1\nB,1,1"},
            "type 1 or type 3",
        ),
        (
            {"buses": "bus,Pd\nA,0\nB,5", "branches": "from,to,r_ohm,x_ohm\nA,B,1,1"},
            "rated voltage",
        ),
        ({"branches": "from,to,r_pu,x_ohm_per_km\nA,B,1,1"}, "need a length"),
        ({"branches": "from,to,r_pu,x_pu,b,b/2\nA,B,1,1,2,1"}, "gives this too"),
    ],
)
def test_ambiguous_networks(network, refused, tables, words):
    assert words in str(refused(read_case, network(**tables)))


def test_the_columns_of_an_optimal_power_flow(network):
    found = read_case(
        network(
            units="bus,Pmin,Pmax,c1,V,cq2,capability,q_per_mw\nA,0,99,1,1.02,0.1,0:-50:60;100:-30:40\nB,-9,0,5,,,,0.2",
            branches="from,to,r_pu,x_pu,rateA,emergency_limit,angmin,angmax\nA,B,0,0.1,50,60,-30,360",
            dclines="from,to,p_mw,p_max_mw,loss_percent,vm_to_pu,c1\nA,C,5,20,2,1.01,3",
        )
    ).network
    sites, branches, lines = jsonable([found.sites, found.branches, found.dc_lines])
    assert (sites["q_costs"]["c2"], sites["q_per_p"]) == ([0.1, 0], [None, 0.2])
    assert found.sites.capability[0].q_max_mvar == (60, 40)
    assert [
        branches[k][0] for k in ("emergency_limit", "angle_min_degree", "angle_max_degree")
    ] == [60, -30, None]
    assert (lines["vm_pu"], lines["loss_fraction"], lines["costs"]["c1"]) == (
        [[1.02], [1.01]],
        [0.02],
        [3],
    )


def test_a_bus_without_a_network_gets_a_note(save):
    assert codes(read_case(save("Pmin,Pmax,c1,bus\n0,9,1,3"))) == {"sites_unused"}
