"""Unit commitment on an AC network, against enumeration and pandapower."""

import pickle
from itertools import product

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import kronflow as kf
from odd_nets import odd_net


def two_towns(line_ka=1.0, q_mvar=5.0):
    """Cheap power at both ends of bus 0's long line, and a dear unit beside the load."""
    net = pp.create_empty_network()
    for _ in range(3):
        pp.create_bus(net, 110, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_line_from_parameters(net, 0, 1, 5, 0.1, 0.4, 0, 2.0, max_loading_percent=100)
    pp.create_line_from_parameters(net, 1, 2, 60, 0.1, 0.4, 0, line_ka, max_loading_percent=100)
    pp.create_load(net, 2, 80, q_mvar)
    for bus, low, c0, c1 in ((0, 30, 400, 14), (1, 20, 100, 10), (2, 10, 300, 40)):
        limits = {"min_p_mw": low, "max_p_mw": 100, "min_q_mvar": -60, "max_q_mvar": 60}
        pp.create_gen(net, bus, 30, 1.02, slack=bus == 0, controllable=True, **limits)
        pp.create_poly_cost(net, bus, "gen", c1, cp0_eur=c0, cp2_eur_per_mw2=0.01)
    return net


def cheapest_of_subsets(net, **options):
    costs = []
    for on in product((0, 1), repeat=3):
        units = pd.DataFrame({"unit": ["gen 0", "gen 1", "gen 2"], "in_service": on})
        try:
            costs.append(kf.dispatch(net, units=units, **options).cost)
        except kf.KronflowError:
            continue
    return min(costs)


@pytest.mark.parametrize(
    ("net", "opf", "needs_local_unit"),
    [
        (two_towns(), True, False),
        (two_towns(line_ka=0.3), True, True),
        (two_towns(line_ka=0.3), False, True),
        (two_towns(q_mvar=45), True, True),
        (two_towns(q_mvar=45), False, False),
        (two_towns(q_mvar=110), False, True),
    ],
    ids=["plain", "congested", "congested-fixed", "low-voltage", "low-fixed", "collapse-fixed"],
)
def test_the_commitment_is_the_cheapest_that_holds_in_ac(net, opf, needs_local_unit):
    case, scales = kf.load(net, opf=opf), [0.3, 1.0]
    found = kf.schedule(case, pd.DataFrame({"load_scale": scales}), commit=True)
    best = sum(cheapest_of_subsets(case, load_scale=scale) for scale in scales)
    assert found.cost == pytest.approx(best, rel=1e-6)
    assert found.lower_bound <= best
    assert found.commitment["gen 2"].iloc[1] == needs_local_unit
    assert not found.commitment["gen 0"].any()
    assert kf.audit(case, found, profile=pd.DataFrame({"load_scale": scales}), commit=True).ok


def test_a_unit_that_is_off_holds_no_voltage_even_at_the_slack():
    net = two_towns()
    found = kf.schedule(net, [80], commit=True)
    net.gen["in_service"] = net.gen["slack"] = [False, True, False]
    pp.runpp(net, numba=False)
    assert found.outputs.iloc[0].tolist() == pytest.approx(net.res_gen.p_mw.tolist(), abs=1e-5)
    assert found.voltages.iloc[0].tolist() == pytest.approx(net.res_bus.vm_pu.tolist(), abs=1e-7)


def test_other_studies_leave_its_stopped_units_out():
    case, profile = kf.load(two_towns(line_ka=0.3)), pd.DataFrame({"load_scale": [0.3, 1.0]})
    found = kf.schedule(case, profile, commit=True)
    for at in (found, found.tables()["outputs"].frame()):
        assert kf.penalty_factors(case, profile=profile, period=1, at=at).units.index.tolist() == [
            "gen 1"
        ]
    over_time = kf.penalty_factors(case, profile=profile, at=found)
    assert over_time.loss_mwh == pytest.approx(found.loss_mwh, rel=1e-6)


def test_an_island_needs_a_unit_that_holds_a_voltage():
    net = two_towns()
    pp.create_sgen(net, 2, 0, min_p_mw=0, max_p_mw=200, controllable=True)
    pp.create_poly_cost(net, 0, "sgen", 1)
    assert kf.schedule(net, [80], commit=True).commitment.iloc[0].tolist() == [0, 1, 0, 1]
    net.gen["initial_h"], net.gen["min_down_h"] = -1, 2
    with pytest.raises(kf.InfeasibleError, match="holds a voltage") as caught:
        kf.schedule(net, [80, 80], commit=True)
    assert caught.value.diagnosis.period == 1


def test_a_network_that_no_commitment_can_serve_is_diagnosed():
    net = two_towns(line_ka=0.1)
    with pytest.raises(kf.InfeasibleError, match="every unit on") as caught:
        kf.schedule(net, [60, 150], commit=True, opf=True)
    assert caught.value.diagnosis.period == 2


def test_matpower_start_up_costs_are_paid():
    from pypower.api import case9

    units = pd.DataFrame({"unit": [1, 2, 3], "initial_h": [5, -5, -5]})
    found = kf.schedule(case9(), [100, 315], units=units, commit=True, opf=True)
    assert found.startup_cost == 2000
    assert found.set_points.q_mvar.xs(3, level="unit").tolist() == [0, 0]
    assert not any("start-up" in note for note in found.notes)


def test_other_data_of_a_matpower_case_is_still_listed_as_unused():
    from pypower.api import case9

    data = case9()
    data["gen"][:, 20] = 1  # apf
    case = pickle.loads(pickle.dumps(kf.load(data)))
    words = "The file gives data that a dispatch does not use: "
    assert f"{words}start-up and shut-down costs, apf." in kf.schedule(case, [100]).notes
    assert f"{words}apf." in kf.schedule(case, [100], commit=True).notes


@pytest.mark.parametrize(("seed", "opf"), [(0, False), (1, True), (2, True), (3, False)])
def test_on_an_odd_net_it_costs_no_more_than_every_unit_on(seed, opf):
    case, profile = kf.load(odd_net(seed), opf=opf), pd.DataFrame({"load_scale": [0.6, 1.0]})
    found, all_on = (kf.schedule(case, profile, commit=commit) for commit in (True, False))
    assert found.cost <= all_on.cost + 1e-3 * abs(all_on.cost)
    assert (found.lower_bound or -np.inf) <= all_on.cost + 1e-6
