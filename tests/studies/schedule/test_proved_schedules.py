"""A schedule is proved period by period, and no other schedule costs less than its bound."""

import numpy as np
import pandas as pd
import pytest

import kronflow as kf
from kronflow.checks.bound.coupling import CouplingPrices, SeparatePeriods
from kronflow.checks.bound.fleet import lossless_bound
from kronflow.model.fleet import Fleet
from kronflow.model.horizon import Horizon
from odd_nets import branches_of, odd_net, units_of
from small_nets import loaded, triangle

DAY = pd.DataFrame({"demand_mw": [60.0, 150.0, 90.0, 40.0], "hours": [1, 0.5, 2, 1]})
UNITS = ["ext_grid 0", "gen 0"]
BATTERY = {
    "p_min_mw": [0, -30], "p_max_mw": [200, 30], "c1": [20, 0], "c2": [0.05, 0],
    "energy_max_mwh": [np.nan, 20], "charge_efficiency": [np.nan, 0.95],
    "discharge_efficiency": [np.nan, 0.97], "cycle_cost": [np.nan, 0.5],
    "self_discharge_per_h": [np.nan, 0.02],
}  # fmt: skip
EMITTING = {"emission_c1": [1.0, 0.2], "emission_exp": [0.5, 0.1], "emission_exp_rate": 0.02}
COUPLINGS = {
    "none": ({"c0": 5.0}, {}),
    "ramps": ({"ramp_up_mw_per_h": [70, 200], "p0_mw": [30, 20]}, {}),
    "a cycle of storage": (BATTERY, {}),
    "storage from a given start": (BATTERY | {"energy_start_mwh": [np.nan, 8]}, {}),
    "reserve": ({"reserve_max_mw": [20, 95]}, {"reserve_mw": 80}),
    "an emission cap": (EMITTING, {"emission_cap": 200}),
    "an emission price": (EMITTING, {"emission_price": 4}),
}


def with_units(columns):
    return kf.load(triangle(), units=pd.DataFrame({"unit": UNITS, **columns}))


@pytest.mark.parametrize("opf", [False, True])
@pytest.mark.parametrize("coupling", COUPLINGS)
def test_proved_with(coupling, opf):
    columns, options = COUPLINGS[coupling]
    day = kf.schedule(with_units(columns), DAY, opf=opf, **options)
    assert day.proved
    assert day.status == "locally_optimal"
    assert day.cost * (1 - 1e-6) <= day.to_dict()["lower_bound"] <= day.cost
    assert "proved optimal schedule" in str(day)


@pytest.mark.parametrize("seed", range(20))
def test_no_prices_of_the_couplings_give_a_bound_above_a_feasible_cost(seed):
    """The limits are drawn tight around a random schedule, so that any slip in a sign shows."""
    rng, periods = np.random.default_rng(seed), 4
    hours, p_mw = rng.uniform(0.5, 2, periods), rng.uniform(-20, 20, (periods, 2))
    p_mw[:, 0] += 30
    fleet = Fleet.of(
        p_min_mw=[0, -20], p_max_mw=[60, 20], c1=[20, 1], c2=0.1, emission_c1=[1, 0],
        emission_exp=0.3, emission_exp_rate=0.03, reserve_max_mw=[25, np.nan],
        ramp_up_mw_per_h=np.maximum(np.diff(p_mw, axis=0).T / hours[1:], 0).max(axis=1),
        ramp_down_mw_per_h=np.maximum(-np.diff(p_mw, axis=0).T / hours[1:], 0).max(axis=1),
        energy_max_mwh=[np.nan, 1e3], charge_efficiency=[np.nan, 0.9],
        discharge_efficiency=[np.nan, 0.8], self_discharge_per_h=[np.nan, 0.1],
    )  # fmt: skip
    levels = [400.0]
    for p, h in zip(p_mw[:, 1], hours, strict=True):
        levels.append(levels[-1] * 0.9**h - h * p * (0.9 if p < 0 else 1 / 0.8))
    ends = {"start": levels[0], "end": levels[-1], "min": min(levels), "max": max(levels)}
    fleet = fleet.with_columns(**{f"energy_{k}_mwh": [np.nan, mwh] for k, mwh in ends.items()})
    ranges = np.tile(fleet.p_min_mw, (periods, 1)), np.tile(fleet.p_max_mw, (periods, 1))
    horizon = Horizon(
        *(fleet, p_mw.sum(axis=1), hours, *ranges),
        reserve_mw=np.minimum(60 - p_mw[:, 0], 25) + 20 - p_mw[:, 1],
        emission_cap_t=float(hours @ fleet.emissions.value(p_mw).sum(axis=1)),
    )
    for scales in 100 * np.eye(4):
        shapes = (), periods, (periods, 2), (periods, 1)
        prices = (scale * rng.normal(size=s) for scale, s in zip(scales, shapes, strict=True))
        separate = SeparatePeriods(horizon, CouplingPrices(*prices), rng.uniform(0, 20, p_mw.shape))
        curves = [separate.unit_costs(t) for t in range(periods)]
        priced = np.array([own.value(row).sum() for own, row in zip(curves, p_mw, strict=True)])
        assert separate.constant + hours @ priced <= horizon.cost(p_mw) + 1e-7
    assert lossless_bound(curves[0], p_mw[0].sum()) <= priced[0]


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_elements_out_of_service_in_some_periods(seed):
    net = odd_net(seed)
    statuses = {f"in_service:{units_of(net)[-1]}": [1, 0, 1]}
    statuses[f"in_service:{branches_of(net)[0]}"] = [1, 1, 0]
    day = kf.schedule(net, pd.DataFrame({"load_scale": [1, 0.8, 0.7], **statuses}), prove=True)
    assert day.gap < 1e-5


def test_more_than_48_periods_are_proved_on_request():
    case, demands = loaded("ieee30"), np.linspace(200, 380, 49)
    assert kf.schedule(case, demands[:48]).proved
    assert kf.schedule(case, demands).lower_bound is None
    assert kf.schedule(case, demands, prove=True).proved


def test_a_schedule_without_foresight_is_bounded_by_the_best_one():
    case = with_units(COUPLINGS["ramps"][0])
    best, myopic = (kf.schedule(case, DAY, method=m, prove=True) for m in ("auto", "newton"))
    assert not myopic.proved
    assert myopic.lower_bound <= best.cost < myopic.cost


def test_the_relaxation_of_each_period():
    case = loaded("pglib:case5_pjm", opf=True)
    assert kf.schedule(case, [1000, 1000]).lower_bound is None
    day = kf.schedule(case, [1000, 1000], prove=True)
    assert day.lower_bound == pytest.approx(2 * 16635.78, abs=0.1)
    assert kf.audit(case, day, profile=[1000, 1000], prove=True).lower_bound == day.lower_bound


@pytest.mark.parametrize(
    ("case", "demands", "proved"),
    [
        (triangle, [90, 299], True),
        (lambda: with_units({"ramp_up_mw_per_h": 10}), [50, 150], False),
        (lambda: kf.load("ded5", ignore="losses,valves"), [400, 700], True),
        (lambda: kf.load("ded5", ignore="losses,valves"), [900, 1000], True),
    ],
)
def test_whether_it_is_proved_that_there_is_no_schedule(case, demands, proved):
    with pytest.raises(kf.InfeasibleError) as caught:
        kf.schedule(case(), demands)
    assert (caught.value.diagnosis.period, caught.value.diagnosis.proved) == (2, proved)


def test_fleets():
    assert kf.schedule("gaing6", ignore="zones").proved
