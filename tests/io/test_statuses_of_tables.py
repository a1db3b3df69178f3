"""What a case of tables has out of service, and what a profile may give on its own."""

import pandas as pd
import pytest

import kronflow as kf


def linked(in_service):
    return {
        "units": {"bus": [1], "p_max_mw": [200], "c1": [10], "vm_pu": [1.0]},
        "buses": {"bus": [1, 2], "p_load_mw": [0, 80], "q_load_mvar": [0, 30]},
        "branches": {"from_bus": [1], "to_bus": [2], "r_pu": [0.02], "x_pu": [0.1]},
        "dclines": {"from_bus": [1], "to_bus": [2], "p_mw": [50], "in_service": [in_service]},
    }


def test_a_profile_puts_a_dc_line_of_a_table_in_service():
    profile = pd.DataFrame({"load_scale": 1.0, "in_service:dcline 1": [None, 1]})
    day = kf.schedule(linked(0), profile)
    alone = [kf.dispatch(linked(status)).cost for status in (0, 1)]
    assert alone[0] > alone[1] + 1
    assert day.periods.cost.tolist() == pytest.approx(alone)
    assert "DC line 1 is out of service." in kf.load(linked(0)).notes


def test_a_profile_may_scale_only_reactive_power():
    day = kf.schedule(linked(0), pd.DataFrame({"q_scale": [1.0, 2.0]}))
    alone = [kf.dispatch(linked(0), q_scale=scale).cost for scale in (1, 2)]
    assert alone[1] > alone[0] + 1
    assert day.periods.cost.tolist() == pytest.approx(alone)
