import numpy as np
import pytest

from horizon_days import horizon_of
from kronflow.model.fleet import Fleet
from kronflow.model.options import Settings
from kronflow.solvers.horizon.balances import FleetBalances
from kronflow.solvers.horizon.convex import Optimiser


@pytest.mark.parametrize(("first_mw", "met"), [(49, 1), (47, 0)])
def test_a_period_that_is_met_only_by_wasting_stored_energy_is_not_counted(first_mw, met):
    """The battery has room for 2 MWh, and must take all that the demand leaves of 50 MW."""
    battery = {"energy_max_mwh": 30, "energy_start_mwh": 28, "charge_efficiency": 0.9}
    columns = {name: [np.nan, value] for name, value in battery.items()}
    fleet = Fleet.of(p_min_mw=[50, -20], p_max_mw=[100, 20], c1=[30, 0], **columns)
    horizon = horizon_of(fleet, np.array([first_mw, 200.0]))
    assert Optimiser(FleetBalances, Settings()).periods_met(horizon) == met
