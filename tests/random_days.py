"""Seeded random convex schedules, with ramps, stores, prices by period, emissions and reserve."""

from dataclasses import replace

import numpy as np

import kronflow as kf
from kronflow.model.data import Profile
from random_fleets import convex_fleet, loss_formula, piecewise_cost


def fleet_day(seed, losses=None, periods=12, quadratic=False):
    """A random walk sets the demand and the requirements, so it is feasible, at times only just.

    With `quadratic`, it has only what PyPSA can state.
    """
    rng = np.random.default_rng(seed)
    size = int(rng.integers(3, 9))
    fleet = convex_fleet(rng, size)
    costs = replace(
        fleet.costs, c1=np.abs(fleet.costs.c1) + 8, c2=fleet.costs.c2 + 0.02 * bool(losses)
    )
    costs = replace(costs, c3=0 * costs.c3, piecewise={}) if quadratic else costs
    hours = rng.choice([0.25, 1.0, 2.0], periods) if rng.random() < 0.5 else np.ones(periods)
    hours = np.ones(periods) if quadratic else hours
    up, down = rng.choice([4.0, 15.0, 40.0, np.inf], (2, size))
    is_storage = (rng.random(size) < rng.choice([0, 0.3])) & (fleet.p_max_mw > fleet.p_min_mw)
    is_storage[0] = False
    fleet = replace(
        fleet,
        p_min_mw=np.where(is_storage, rng.choice([-30.0, -30.0, 0.0], size), fleet.p_min_mw),
        p_max_mw=np.where(is_storage, 30.0, fleet.p_max_mw),
        costs=_free(costs, is_storage),
        ramp_up_mw_per_h=np.where(is_storage, np.inf, up),
        ramp_down_mw_per_h=np.where(is_storage, np.inf, down),
    )
    fleet = _with_emissions(rng, _with_storage(rng, fleet, is_storage), quadratic)
    walk = [rng.uniform(fleet.p_min_mw, fleet.p_max_mw)]
    for h in hours:
        share = np.clip(rng.uniform(-1.2, 1.2) + rng.uniform(-0.3, 0.3, size), -1, 1)
        move = share * np.minimum(np.where(share > 0, up, down), 60) * h * (0.99 if losses else 1)
        walk.append(np.clip(walk[-1] + move, fleet.p_min_mw, fleet.p_max_mw))
    known = (rng.random(size) < 0.5) & ~is_storage & (not quadratic)
    fleet = replace(fleet, p0_mw=np.where(known, walk[0], np.nan))
    loss, p_mw = loss_formula(rng, size, losses), np.array(walk[1:]) * ~is_storage
    demand = p_mw.sum(axis=1) - (loss.losses_mw(p_mw) if loss else 0)
    profile = _with_prices(rng, fleet, Profile(tuple(range(1, periods + 1)), hours, demand))
    if rng.random() < 0.3:
        given = np.where(rng.random(periods) < 0.3, p_mw[:, 0], np.nan)
        profile = replace(profile, fixed_mw={fleet.labels[0]: given})
    case = kf.Case("random", fleet, None, loss=loss)
    if rng.random() < 0.4 and not quadratic:
        most_mw = rng.choice([0.0, 10.0, 30.0, np.nan], size)
        case = replace(case, fleet=fleet.with_columns(reserve_max_mw=most_mw))
        carried_mw = np.fmin(fleet.p_max_mw - p_mw, most_mw)[:, 1:].sum(axis=1)
        profile = replace(profile, reserve_mw=carried_mw * rng.uniform(0.8, 0.999))
    if rng.random() < 0.4:
        case = replace(case, emission_cap=float(hours @ fleet.emissions.value(p_mw).sum(axis=1)))
    return replace(case, emission_price=rng.choice([None, 12.0])), profile


def network_day(seed, case, periods=6):
    """Moderate load changes, with the last unit made a store at times. It need not be feasible."""
    rng, fleet = np.random.default_rng(seed), case.fleet
    size, span = len(fleet), fleet.p_max_mw - fleet.p_min_mw
    is_storage = (np.arange(size) == size - 1) & (rng.random() < 0.6)
    curves = {
        int(unit): piecewise_cost(rng, fleet.p_min_mw[unit], np.sort(rng.integers(0, 4, 3)))
        for unit in np.flatnonzero((rng.random(size) < rng.choice([0, 0.7])) & ~is_storage)
    }
    costs = replace(fleet.costs, c2=fleet.costs.c2 * rng.integers(2), piecewise=curves)
    ramps = np.where(is_storage, np.inf, span * rng.uniform(0.06, 0.2, size))
    fleet = replace(
        fleet,
        p_min_mw=np.where(is_storage, -30.0, fleet.p_min_mw),
        p_max_mw=np.where(is_storage, 30.0, fleet.p_max_mw),
        costs=_free(costs, is_storage),
        ramp_up_mw_per_h=ramps,
        ramp_down_mw_per_h=ramps,
    )
    fleet = _with_emissions(rng, _with_storage(rng, fleet, is_storage), False)
    scale = 0.75 + np.cumsum(rng.uniform(-0.05, 0.07, periods))
    profile = Profile(tuple(range(1, periods + 1)), np.ones(periods), load_scale=scale)
    case = replace(case, fleet=fleet, emission_price=rng.choice([None, 3.0]))
    if rng.random() < 0.3:
        most_mw = 0.15 * span * ~is_storage
        case = replace(case, fleet=fleet.with_columns(reserve_max_mw=most_mw))
        case = replace(case, reserve_mw=0.8 * float(most_mw.sum()))
    if rng.random() < 0.3:
        even_mw = np.outer(scale * case.demand_mw, span * ~is_storage / span[~is_storage].sum())
        case = replace(case, emission_cap=1.05 * float(fleet.emissions.value(even_mw).sum()))
    return case, _with_prices(rng, fleet, profile)


def _free(costs, is_storage):
    terms = {name: getattr(costs, name) * ~is_storage for name in ("c0", "c1", "c2", "c3")}
    curves = {unit: curve for unit, curve in costs.piecewise.items() if not is_storage[unit]}
    return replace(costs, **terms, piecewise=curves)


def _with_storage(rng, fleet, is_storage):
    def drawn(*choices):
        return np.where(is_storage, rng.choice(choices, len(fleet)), np.nan)

    most, budget = drawn(20.0, 60.0, 150.0), fleet.p_min_mw >= 0
    return fleet.with_columns(
        energy_max_mwh=most,
        energy_start_mwh=most * np.where(budget, 1.0, drawn(np.nan, 0.0, 0.5, 1.0)),
        energy_end_mwh=np.where(budget, 0 * most, np.nan),
        charge_efficiency=drawn(1.0, 0.9),
        discharge_efficiency=drawn(1.0, 0.85),
    )


def _with_emissions(rng, fleet, linear):
    size, emits = len(fleet), ~fleet.is_storage
    reach_mw, curved = np.maximum(np.abs(fleet.p_max_mw), 50), emits * (not linear)
    return fleet.with_columns(
        emission_c0=rng.uniform(0, 3, size) * curved,
        emission_c1=rng.uniform(0, 1, size) * emits,
        emission_c2=rng.uniform(0, 0.2, size) / reach_mw * curved * rng.integers(2),
        emission_exp=rng.uniform(0, 0.5, size) * curved * rng.integers(2),
        emission_exp_rate=rng.uniform(1, 4, size) / reach_mw,
    )


def _with_prices(rng, fleet, profile):
    if rng.random() < 0.5:
        return profile
    c1 = fleet.costs.c1[0] * rng.uniform(0.5, 2, len(profile))
    return replace(profile, c1={fleet.labels[0]: c1})
