"""The whole-horizon optimum of random fleets, against Ipopt and HiGHS."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import kronflow as kf
from day_peers import ipopt_day, verdict_by_ipopt
from horizon_days import horizon_of, worst_violation_mw
from kronflow.model.data import Profile
from kronflow.model.fleet import Fleet
from random_days import fleet_day, network_day
from random_fleets import convex_fleet, loss_formula

seeds = st.integers(0, 10**6)


def ramped_day(seed, losses=None, periods=14):
    """The demand is that of a random walk at full ramp, so it is feasible, at times only just."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(2, 7))
    fleet = convex_fleet(rng, size)
    if losses:  # negative prices would make the problem non-convex, and the optimum local
        c1, c2 = np.abs(fleet.costs.c1) + 8, fleet.costs.c2 + 0.02
        fleet = replace(fleet, costs=replace(fleet.costs, c1=c1, c2=c2))
    up, down = rng.choice([4.0, 15.0, 40.0, np.inf], (2, size), p=[0.3, 0.3, 0.3, 0.1])
    hours = rng.choice([0.25, 1.0, 2.0], periods) if rng.random() < 0.5 else np.ones(periods)
    walk = [rng.uniform(fleet.p_min_mw, fleet.p_max_mw)]
    for h in hours:
        share = np.clip(rng.uniform(-1.2, 1.2) + rng.uniform(-0.3, 0.3, size), -1, 1)
        move = share * np.minimum(np.where(share > 0, up, down), 60) * h * (0.99 if losses else 1)
        walk.append(np.clip(walk[-1] + move, fleet.p_min_mw, fleet.p_max_mw))
    p0 = np.where(rng.random(size) < 0.5, walk[0], np.nan)
    fleet = replace(fleet, p0_mw=p0, ramp_up_mw_per_h=up, ramp_down_mw_per_h=down)
    loss, p_mw = loss_formula(rng, size, losses), np.array(walk[1:])
    demand = p_mw.sum(axis=1) - (loss.losses_mw(p_mw) if loss else 0)
    return kf.Case("random", fleet, None, loss=loss), Profile(
        tuple(range(1, periods + 1)), hours, demand
    )


def worst_miss_mw(case, profile, result):
    horizon = horizon_of(case.fleet, profile.demand_mw, profile.hours, case.loss)
    return worst_violation_mw(horizon, result.p_mw)


def least_miss_mw(case, profile, count):
    """What period `count` must miss when those before it are met, with no losses."""
    fleet, size = case.fleet, len(case.fleet)
    moves = np.kron(np.eye(count) - np.eye(count, k=-1), np.eye(size))
    start = np.append(fleet.p0_mw, np.zeros(size * (count - 1)))
    up = np.outer(profile.hours[:count], fleet.ramp_up_mw_per_h).ravel() + start
    down = np.outer(profile.hours[:count], fleet.ramp_down_mw_per_h).ravel() - start
    rows, limits = np.vstack([moves, -moves]), np.append(up, down)
    last = np.eye(count)[:, -1:]
    found = linprog(
        np.append(np.zeros(size * count), [1, 1]),
        np.pad(rows, ((0, 0), (0, 2)))[np.isfinite(limits)],
        limits[np.isfinite(limits)],
        np.hstack([np.kron(np.eye(count), np.ones(size)), last, -last]),
        profile.demand_mw[:count],
        [*zip(fleet.p_min_mw, fleet.p_max_mw, strict=True)] * count + [(0, None)] * 2,
    )
    return found.fun


@settings(max_examples=12)
@given(seeds, st.sampled_from([None, None, "linear", "definite", "singular"]))
def test_no_schedule_that_ipopt_finds_is_cheaper(seed, losses):
    case, profile = ramped_day(seed, losses)
    result, peer = kf.schedule(case, profile), ipopt_day(case, profile).solve()
    assert worst_miss_mw(case, profile, result) < 1e-6
    assert result.status == "optimal" or losses
    assert peer.solved, peer.status
    assert result.cost == pytest.approx(peer.cost, rel=1e-7, abs=1e-3)


@settings(max_examples=12)
@given(seeds, st.sampled_from([None, "linear", "definite"]))
def test_random_fleets_with_every_block_agree_with_ipopt(seed, losses):
    assert verdict_by_ipopt(*fleet_day(seed, losses)).startswith("agrees")


@pytest.mark.parametrize("seed", range(4))
def test_random_networks_with_every_block_agree_with_ipopt(seed):
    assert (
        verdict_by_ipopt(*network_day(seed, kf.load("pandapower:case9", opf=seed > 1), 4))
        == "agrees"
    )


@settings(max_examples=20)
@given(seeds, st.sampled_from([None, 4]))
def test_the_first_failure_and_its_mw_are_those_of_a_linear_programme(seed, window):
    case, profile = ramped_day(seed)
    bumps = np.random.default_rng(seed).normal(0, 25, len(profile)) * (np.arange(len(profile)) > 3)
    profile = replace(profile, demand_mw=profile.demand_mw + bumps)
    misses = ((n, least_miss_mw(case, profile, n)) for n in profile.labels)
    period, miss_mw = next(((n, mw) for n, mw in misses if mw > 1e-6), (None, 0))
    if period is None:
        assert worst_miss_mw(case, profile, kf.schedule(case, profile, window=window)) < 1e-6
        return
    with pytest.raises(kf.InfeasibleError, match=f"^Period {period}: ") as caught:
        kf.schedule(case, profile, window=window)
    found = caught.value.diagnosis
    assert found.period == period
    reported_mw = found.shortfall_mw or found.surplus_mw
    if found.cause == "ramp":
        assert reported_mw == pytest.approx(miss_mw, abs=1e-4)
    else:
        assert 0 < reported_mw <= miss_mw + 1e-6


@settings(max_examples=12)
@given(seeds, st.integers(2, 9))
def test_windows_are_feasible_and_claim_only_what_holds(seed, window):
    case, profile = ramped_day(seed, periods=24)
    whole, parts = kf.schedule(case, profile), kf.schedule(case, profile, window=window)
    assert worst_miss_mw(case, profile, parts) < 1e-6
    assert parts.lower_bound - 1e-3 <= whole.cost <= parts.cost + 1e-3
    if parts.status == "optimal":
        assert parts.cost == pytest.approx(whole.cost, abs=1e-3)
    else:
        assert parts.status == "feasible"
        assert any("overlapping windows" in note for note in parts.notes)


def test_a_window_too_short_to_see_the_peak_backs_up():
    fleet = Fleet.of(p_min_mw=0, p_max_mw=[100, 100], c1=[10, 30], ramp_up_mw_per_h=[np.inf, 5])
    demand = [100] * 30 + [200]
    result = kf.schedule(kf.Case("slow", fleet, None), demand, window=4)
    assert result.p_mw[10:, 1] == pytest.approx(np.arange(0, 101, 5), abs=1e-5)


def test_prices_are_the_derivatives_of_the_cost():
    case = kf.load("ded5", ignore="valves")
    case = replace(case, fleet=replace(case.fleet, ramp_up_mw_per_h=np.full(5, 13.0)))
    profile = replace(case.profile, hours=np.full(24, 0.9))
    result, step = kf.schedule(case, profile), 1e-2
    assert result.status == "optimal"

    def change(vary):
        return (vary(step).cost - vary(-step).cost) / (2 * step)

    for t in (2, 3, 17):
        bump = np.eye(24)[t]
        slope = change(
            lambda mw, b=bump: kf.schedule(
                case, replace(profile, demand_mw=profile.demand_mw + mw * b)
            )
        )
        assert slope == pytest.approx(0.9 * result.periods.system_lambda.iloc[t], rel=1e-4)

    def faster(mw):
        rates = case.fleet.ramp_up_mw_per_h + mw * np.eye(5)[3]
        return kf.schedule(
            replace(case, fleet=replace(case.fleet, ramp_up_mw_per_h=rates)), profile
        )

    worth = 0.9 * result.ramp_prices[4].clip(lower=0).sum()
    assert worth > 0.1
    assert -change(faster) == pytest.approx(worth, rel=1e-3)
