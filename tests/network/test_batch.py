import numpy as np
import pytest

import kronflow as kf


def test_periods_in_a_batch_hold_mva_limits_under_numpy_1(monkeypatch):
    """Before numpy 2, the sign of a complex number is that of its real part."""
    case = kf.load("ieee30", flow_limit="mva")
    demands_mw = np.linspace(1.0, 1.3, 7) * case.demand_mw
    expected = [kf.dispatch(case, demand_mw=demand_mw).cost for demand_mw in demands_mw]
    sign = np.sign
    monkeypatch.setattr(np, "sign", lambda values: sign(np.real(values)))
    assert kf.schedule(case, demands_mw).periods.cost.tolist() == pytest.approx(expected, rel=1e-8)
