import numpy as np
import pytest
from pytest import approx

import kronflow as kf
from small_nets import loaded


@pytest.mark.parametrize(
    ("case", "method", "options"),
    [
        ("saadat5", "newton", {}),
        ("saadat5", "cfs", {}),
        ("saadat5", "kron", {}),
        ("gaing6", "lambda", {"ignore": "zones"}),
    ],
)
def test_each_round_has_its_outputs_and_factors(case, method, options):
    result = kf.dispatch(loaded(case), method=method, trace=True, **options)
    p_mw, factors = (result.rounds.filter(like=f"{name}:") for name in ("p_mw", "penalty_factor"))
    surplus = p_mw.sum(axis=1) - result.demand_mw - result.rounds.loss_mw
    np.testing.assert_allclose(surplus, result.rounds.mismatch_mw, atol=1e-7)
    assert p_mw.iloc[-1].tolist() == approx(result.units.p_mw.tolist(), abs=1e-4)
    # The coordination equation, for the units that are off their limits.
    marginal = (result.units.limit == "").to_numpy()
    priced = (result.units.incremental_cost * factors.iloc[-1].to_numpy())[marginal]
    assert priced.tolist() == approx(
        [result.rounds.system_lambda.iloc[-1]] * marginal.sum(), rel=1e-4
    )
    assert "Penalty factors by unit" in str(result)


def test_without_the_option_the_rounds_stay_as_they_were():
    result = kf.dispatch(loaded("saadat5"))
    assert list(result.rounds) == ["system_lambda", "cost", "loss_mw", "mismatch_mw", "lower_bound"]
    assert "Iterations" not in str(result)


def test_the_interior_points_rounds_end_at_the_results_lambda():
    result = kf.dispatch("pglib:case30_ieee", opf=True, trace=True)
    assert result.rounds.system_lambda.iloc[-1] == pytest.approx(result.system_lambda)
