import pytest

import kronflow as kf
from small_nets import loaded


def test_a_network_is_compared_by_its_four_methods():
    table = kf.compare(loaded("saadat26")).methods
    assert list(table.index) == ["newton", "cfs", "icfs", "kron"]
    assert table.gap_percent["kron"] == pytest.approx(100 * (15448.04 / 15446.75 - 1), abs=1e-4)
    assert table.gap_percent.min() == 0


def test_an_answer_with_overloads_is_not_the_best():
    table = kf.compare(loaded("bus10")).methods
    assert table.gap_percent["newton"] == 0
    assert table.gap_percent["cfs"] < 0 < table.overloads["cfs"]


def test_a_method_that_fails_is_a_row_with_its_reason():
    table = kf.compare(loaded("bus10"), max_rounds=5).methods
    assert (table.status["newton"], table.status["cfs"]) == ("locally_optimal", "not_converged")
    assert "did not converge" in table.reason["cfs"]
    assert "zones" in kf.compare("gaing6").methods.reason["lambda"]


@pytest.mark.parametrize("name", ["saadat5", "gaing6"])
def test_a_reserve_is_compared_by_the_method_that_holds_it(name):
    case = kf.load(loaded(name), ignore="zones")
    table = kf.compare(case, reserve_mw=20).methods
    assert table.cost["interior_point"] == pytest.approx(kf.dispatch(case, reserve_mw=20).cost)
    assert set(table.status[1:]) == {"not_applicable"}
