"""The search over time, against a dynamic programme on a grid that shares no code with it."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from horizon_days import bundled_day, horizon_of, total_cost, worst_violation_mw
from kronflow.model.costs import Piecewise
from kronflow.model.errors import ConvergenceError, InfeasibleError
from kronflow.model.fleet import Fleet
from kronflow.model.loss import LossFormula
from kronflow.model.options import Settings
from kronflow.solvers.horizon.nonconvex import search as horizon_search
from kronflow.solvers.horizon.nonconvex.clock import Clock
from kronflow.solvers.horizon.nonconvex.dual import Dual
from kronflow.solvers.horizon.nonconvex.feasible import candidates
from kronflow.solvers.horizon.nonconvex.periods import solve_apart
from kronflow.solvers.horizon.nonconvex.units import Units

AMPLE = Settings(time_limit=600)


def random_horizon(seed):
    """Two or three units with any mix of features, and demands that some schedule meets."""
    rng = np.random.default_rng(seed)
    size, periods = int(rng.integers(2, 4)), int(rng.integers(2, 7))
    low = rng.uniform(5, 40, size)
    width = rng.uniform(40, 150, size)
    ramps = np.where(rng.random((2, size)) < 0.15, np.inf, width * rng.uniform(0.1, 0.5, (2, size)))
    zones, piecewise = {}, {}
    for unit in range(size):
        edges = low[unit] + width[unit] * np.sort(rng.uniform(0, 1, 4))
        if rng.random() < 0.5:
            zones[unit] = tuple((a, (a + b) / 2) for a, b in edges.reshape(2, 2).tolist())
        if rng.random() < 0.3:
            piecewise[unit] = Piecewise(tuple(edges), tuple(rng.uniform(0, 150, 4).cumsum()))
    fleet = Fleet.of(
        p_min_mw=low,
        p_max_mw=low + width,
        c0=rng.uniform(0, 100, size),
        c1=rng.uniform(2, 10, size) - 12 * (rng.random() < 0.2),
        c2=rng.uniform(-0.005, 0.03, size),
        c3=rng.uniform(-5e-5, 5e-5, size) * (rng.random() < 0.3),
        valve_e=rng.uniform(20, 150, size) * (rng.random() < 0.6),
        valve_f=rng.uniform(0.04, 0.15, size),
        piecewise=piecewise,
        ramp_up_mw_per_h=ramps[0],
        ramp_down_mw_per_h=ramps[1],
        zones=zones,
    )
    root = rng.normal(size=(size, size))
    b = [None, root @ root.T * 5e-5, (root + root.T) * 1e-4][rng.integers(3)]
    loss = None if b is None else LossFormula(b, rng.uniform(-0.02, 0.02, size), 0.3)
    hours = rng.choice([0.25, 1.0, 1.0, 2.0], periods)
    path = [np.array([rng.uniform(*fleet.allowed(unit)[0]) for unit in range(size)])]
    for length in hours:
        moves = np.minimum(ramps * length, width)
        p_mw = (
            path[-1] + np.where(rng.random() < 0.6, moves[0], -moves[1]) * rng.random(size) ** 0.3
        )
        p_mw = p_mw.clip(low, low + width)
        for unit, own in zones.items():
            if any(a < p_mw[unit] < b for a, b in own):
                p_mw[unit] = path[-1][unit]
        path.append(p_mw)
    fleet = replace(fleet, p0_mw=np.where(rng.random(size) < 0.5, path[0], np.nan))
    known_mw = np.array(path[1:])
    demand = known_mw.sum(axis=1) - (0 if loss is None else loss.losses_mw(known_mw))
    return horizon_of(fleet, demand, hours, loss), known_mw


def grid_optimum(horizon):
    """The cheapest schedule with all units but the last on a grid; infinite if there is none."""
    fleet, size = horizon.fleet, len(horizon.fleet)
    count = {2: 700, 3: 28}[size]
    axes = [np.linspace(fleet.p_min_mw[u], fleet.p_max_mw[u], count) for u in range(size - 1)]
    grid = np.array([(*point, 0.0) for point in itertools.product(*axes)])
    before, total = fleet.p0_mw[None], np.zeros(1)
    for demand, hours in zip(horizon.demand_mw, horizon.hours, strict=True):
        p_mw = grid.copy()
        for _ in range(40):
            loss = 0 if horizon.loss is None else horizon.loss.losses_mw(p_mw)
            p_mw[:, -1] = (demand + loss - p_mw[:, :-1].sum(axis=1)).clip(-500, 500)
        keep = (p_mw[:, -1] >= fleet.p_min_mw[-1]) & (p_mw[:, -1] <= fleet.p_max_mw[-1])
        for unit, zones in fleet.zones.items():
            for low, high in zones:
                keep &= (p_mw[:, unit] <= low) | (p_mw[:, unit] >= high)
        p_mw = p_mw[keep]
        rate = (p_mw[:, None] - before) / hours
        broken = ((rate > fleet.ramp_up_mw_per_h) | (-rate > fleet.ramp_down_mw_per_h)).any(axis=2)
        total = np.where(broken, np.inf, total).min(axis=1, initial=np.inf)
        before, total = p_mw, total + hours * fleet.costs.value(p_mw).sum(axis=1)
    return total.min(initial=np.inf)


def valve_pair(**changes):
    columns = {
        "p_min_mw": [10, 10],
        "p_max_mw": [100, 100],
        "c0": 50,
        "c1": [2, 5],
        "valve_e": 30,
        "valve_f": 0.1,
        "ramp_up_mw_per_h": 20,
        "ramp_down_mw_per_h": 20,
    }
    return Fleet.of(**columns | changes)


@pytest.mark.parametrize("seed", range(24))
def test_no_grid_schedule_is_cheaper_than_the_answer_or_its_bound(seed):
    horizon, known_mw = random_horizon(seed)
    found = horizon_search.solve(horizon, AMPLE)
    cost = total_cost(horizon, found.p_mw)
    rival = min(grid_optimum(horizon), total_cost(horizon, known_mw))
    assert worst_violation_mw(horizon, found.p_mw) <= 1e-6
    assert found.lower_bound <= cost + 1e-8 <= rival + 2e-6 * abs(rival)
    assert (found.status == "optimal") == (cost - found.lower_bound <= 1e-6 * abs(cost))
    assert np.isfinite(found.system_lambda).all()


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(100, 10**6))
def test_both_bounds_hold_at_any_prices(seed):
    horizon, known_mw = random_horizon(seed)
    rng, units = np.random.default_rng(seed), Units(horizon)
    cost = total_cost(horizon, horizon_search.solve(horizon, AMPLE).p_mw)
    dual = Dual(units, known_mw)
    dual.prices = rng.normal(0, 10, len(horizon))
    assert max(dual.ascend(Clock(600))) <= cost + 1e-5
    ramp_prices = rng.normal(0, 1, known_mw.shape) * (rng.random(known_mw.shape) < 0.3)
    assert solve_apart(units, ramp_prices, 1e-7, Clock(600), lambda: None)[0] <= cost + 1e-5


@pytest.mark.parametrize("seed", range(12))
def test_the_milp_never_refutes_a_horizon_that_has_a_schedule(seed):
    horizon, _ = random_horizon(seed)
    units = Units(horizon)
    *_, p_mw = candidates(units, units.high_mw, Clock(600))
    balanced = replace(horizon, demand_mw=p_mw.sum(axis=1), loss=None)
    assert worst_violation_mw(horizon if horizon.loss is None else balanced, p_mw) <= 1e-5


@pytest.mark.parametrize("seed", range(2))
def test_a_demand_that_takes_every_ramp_to_its_limit_is_met_at_sane_prices(seed):
    day = bundled_day("gaing6")
    rates = {
        name: getattr(day.fleet, name) / 2 for name in ("ramp_up_mw_per_h", "ramp_down_mw_per_h")
    }
    horizon = horizon_of(replace(day.fleet, **rates), np.zeros(8), loss=day.loss)
    falling = np.repeat(np.random.default_rng(seed).random(4) < 0.5, 2)[:, None]
    p_mw = Units(horizon).follow(np.where(falling, horizon.low_mw, horizon.high_mw))
    horizon = replace(horizon, demand_mw=horizon.mismatch_mw(p_mw))
    found = horizon_search.solve(horizon, replace(AMPLE, gap=0.01))
    assert worst_violation_mw(horizon, found.p_mw) <= 1e-6
    assert np.abs(found.system_lambda).max() < 100


def test_a_day_with_zones_and_losses_is_proved():
    horizon = bundled_day("gaing6")
    found = horizon_search.solve(horizon, AMPLE)
    assert found.status == "optimal"
    assert worst_violation_mw(horizon, found.p_mw) <= 1e-6


def test_the_five_unit_day_reaches_its_published_cost():
    horizon = replace(bundled_day("ded5"), loss=None)
    found = horizon_search.solve(horizon, AMPLE)
    cost = total_cost(horizon, found.p_mw)
    assert worst_violation_mw(horizon, found.p_mw) <= 1e-6
    assert 0.98 * cost <= found.lower_bound < cost <= 42524.5  # Pan, Jian and Yang: 42524
    assert found.status == "feasible"


def test_many_units_and_periods_with_no_time_still_get_a_schedule_and_a_bound():
    day = bundled_day("ded10")
    horizon = horizon_of(day.fleet.take(np.tile(np.arange(10), 3)), 3 * np.tile(day.demand_mw, 2))
    found = horizon_search.solve(horizon, Settings(time_limit=0))
    assert worst_violation_mw(horizon, found.p_mw) <= 1e-6
    assert found.lower_bound < total_cost(horizon, found.p_mw)
    assert "time limit" in found.notes[0]


def test_a_seed_repeats_its_answer():
    day = bundled_day("ded5")
    horizon = horizon_of(day.fleet, day.demand_mw[:5], loss=day.loss)
    one, other = (horizon_search.solve(horizon, replace(AMPLE, seed=7)) for _ in range(2))
    assert np.array_equal(one.p_mw, other.p_mw)
    assert one.lower_bound == other.lower_bound


def test_a_loose_gap_stops_the_search():
    horizon = bundled_day("ded10")
    found = horizon_search.solve(horizon, replace(AMPLE, gap=0.05))
    assert found.lower_bound >= 0.95 * total_cost(horizon, found.p_mw)
    assert found.notes[0].code == "gap"
    assert ". This is the best schedule found, with a gap of " in found.notes[0]


def test_an_interrupt_returns_the_best_so_far(monkeypatch):
    def interrupt(progress):
        if progress.cost is not None:
            raise KeyboardInterrupt

    monkeypatch.setattr(horizon_search, "REPORT_EVERY_S", 0)
    horizon = bundled_day("ded10")
    found = horizon_search.solve(horizon, replace(AMPLE, progress=interrupt))
    assert found.status == "feasible"
    assert "interrupted" in found.notes[0]
    assert worst_violation_mw(horizon, found.p_mw) <= 1e-6


def test_prices_match_finite_differences():
    fleet = valve_pair(valve_e=0, c2=0.02, ramp_up_mw_per_h=[10, 80], zones={1: ((12, 18),)})
    horizon = horizon_of(replace(fleet, p0_mw=np.array([40.0, 30])), [80, 90, 130], [1, 0.5, 2])
    found = horizon_search.solve(horizon, AMPLE)
    assert found.status == "optimal"

    def change(**fields):
        moved = horizon_search.solve(replace(horizon, **fields), AMPLE)
        return (horizon.cost(moved.p_mw) - horizon.cost(found.p_mw)) / 0.01

    for t, hours in enumerate(horizon.hours):
        price = change(demand_mw=horizon.demand_mw + 0.01 * np.eye(3)[t]) / hours
        assert found.system_lambda[t] == pytest.approx(price, abs=1e-2)
        up_mw = horizon.ramp_allowances()[0]
        up_mw[t, 0] += 0.01
        assert found.ramp_prices[t, 0] == pytest.approx(-change(ramp_up_mw=up_mw), abs=1e-2)
    assert found.ramp_prices[0, 0] > 1


def test_a_unit_ramps_early_to_clear_a_zone_before_the_peak():
    fleet = valve_pair(valve_e=0, c1=[2, 9], ramp_up_mw_per_h=[90, 20], zones={1: ((35, 50),)})
    found = horizon_search.solve(horizon_of(fleet, [100, 100, 160]), AMPLE)
    assert found.p_mw[:, 1] == pytest.approx([30, 50, 60])


def test_an_outage_costs_nothing_and_is_free_of_ramps():
    fleet = valve_pair(ramp_up_mw_per_h=[5, 100], ramp_down_mw_per_h=[5, 100])
    horizon = horizon_of(fleet, [90, 60, 60, 90])
    up_mw, down_mw = horizon.ramp_allowances()
    horizon.low_mw[2, 0] = horizon.high_mw[2, 0] = 0
    up_mw[3, 0] = down_mw[2, 0] = np.inf
    found = horizon_search.solve(replace(horizon, ramp_up_mw=up_mw, ramp_down_mw=down_mw), AMPLE)
    parts = [horizon_of(fleet, [90, 60]), horizon_of(fleet, [90])]
    best = sum(map(grid_optimum, parts)) + fleet.costs.value(np.array([0.0, 60]))[1]
    assert found.p_mw[2] == pytest.approx([0, 60])
    assert best - 2 <= horizon.cost(found.p_mw) <= best + 1e-6
    assert found.lower_bound <= best


@pytest.mark.parametrize(("most_mw", "demand_mw"), [(100, [40, 55, 70]), (10, [20, 20])])
def test_one_movable_unit_or_none(most_mw, demand_mw):
    found = horizon_search.solve(horizon_of(valve_pair(p_max_mw=[most_mw, 10]), demand_mw), AMPLE)
    assert found.status == "optimal"
    assert found.p_mw[:, 0] == pytest.approx(np.array(demand_mw) - 10)


@pytest.mark.parametrize("loss", [None, LossFormula(1e-5 * np.eye(2), np.zeros(2))])
@pytest.mark.parametrize(
    ("changes", "demand_mw", "cause", "period"),
    [
        ({}, [150, 180, 210, 220], "capacity", 2),
        ({}, [30, 15], "minimum_output", 1),
        ({}, [50, 60, 110, 250], "ramp", 2),
        ({"p0_mw": [10, 10]}, [70, 70], "ramp", 0),
        ({"p0_mw": [150, 10]}, [100, 100], "ramp", 0),
        ({"p_max_mw": [100, 10]}, [30, 40, 70], "ramp", 2),
        ({"zones": dict.fromkeys((0, 1), ((20, 90),))}, [30, 70], "zones", 1),
        ({"zones": dict.fromkeys((0, 1), ((40, 65),))}, [30, 60, 78, 100], "zones", 3),
    ],
)
def test_an_infeasible_horizon_names_its_first_period(changes, demand_mw, cause, period, loss):
    with pytest.raises(InfeasibleError) as caught:
        horizon_search.solve(horizon_of(valve_pair(**changes), demand_mw, loss=loss), AMPLE)
    assert (caught.value.diagnosis.cause, caught.value.diagnosis.period) == (cause, period)


def test_infeasibility_is_not_claimed_without_a_proof(monkeypatch):
    from kronflow.solvers.horizon.nonconvex import feasible as horizon_feasible

    for module in (horizon_search, horizon_feasible):  # as if the MILP ran out of time
        monkeypatch.setattr(module, "candidates", lambda *_, **__: iter(()))
    with pytest.raises(ConvergenceError, match="no feasible schedule found") as caught:
        horizon_search.solve(horizon_of(valve_pair(), [50, 60, 110]), AMPLE)
    assert caught.value.diagnosis.period in (1, 2)
