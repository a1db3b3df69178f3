import numpy as np
import pytest
from pytest import approx

import kronflow as kf
from kronflow.network import handover, newton
from reference_optima import MEDIUM
from small_nets import loaded


@pytest.fixture
def without_newtons_loop(monkeypatch):
    def hand_over():
        monkeypatch.setattr(handover, "_FEWEST_NODES", 100)
        monkeypatch.setattr(handover, "_FEWEST_WITH_LIMITS", 100)
        monkeypatch.setattr(newton, "loop", lambda *_: pytest.fail("newton's own loop ran"))

    return hand_over


@pytest.mark.parametrize(
    ("row", "more"), [(MEDIUM[0], {}), (MEDIUM[7], {}), (MEDIUM[5], {"flow_limit": "current"})]
)
def test_the_answer_and_its_prices_are_newtons_own(row, more, without_newtons_loop):
    own = kf.dispatch(loaded(row.case), **row.options | more)
    without_newtons_loop()
    handed = kf.dispatch(loaded(row.case), **row.options | more)
    assert (handed.method, handed.cost) == ("newton", approx(own.cost, rel=1e-9))
    assert "handed_over" in [note.code for note in handed.notes]
    for table, column in (("units", "p_mw"), ("buses", "price"), ("branches", "shadow_price")):
        ours, theirs = (getattr(result, table)[column].to_numpy(float) for result in (handed, own))
        assert ours == approx(theirs, rel=1e-5, abs=1e-3, nan_ok=True)


def test_the_least_overload_is_newtons_own(without_newtons_loop):
    def overloads(**options):
        with pytest.raises(kf.InfeasibleError) as caught:
            kf.dispatch(loaded("pglib:case118_ieee"), load_scale=1.35, **options)
        assert caught.value.diagnosis.cause == "branch"
        return np.sum([overload.excess for overload in caught.value.diagnosis.overloads])

    own = overloads()
    without_newtons_loop()
    assert overloads() == approx(own, rel=0.05)


@pytest.mark.parametrize("line_limits", [False, True])
def test_line_limits_bring_the_handover_forward(line_limits):
    result = kf.dispatch(loaded("pglib:case500_goc"), line_limits=line_limits)
    assert ("handed_over" in [note.code for note in result.notes]) == line_limits
