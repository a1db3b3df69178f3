"""Small random unit commitments, and their optimum by trying every commitment.

It shares nothing with kronflow: the rules are those of PGLib-UC's model, written out in hours.
"""

from itertools import pairwise, product

import numpy as np
import pandas as pd
from scipy.optimize import linprog


def random_day(seed, size=3, periods=4):
    """A table of units with piecewise linear costs, and a profile."""
    rng = np.random.default_rng(seed)

    def perhaps(value, chance=0.5):
        return value if rng.random() < chance else np.nan

    units = []
    for label in range(1, size + 1):
        low = float(rng.choice([0, 10, 20, 30]))
        high, initial_h = low + rng.integers(20, 70), perhaps(rng.choice([-3, -1, 1, 2.5]), 0.8)
        mw = np.linspace(low, high, 3)
        cost = rng.uniform(20, 200) + np.cumsum([0, *np.diff(mw) * np.sort(rng.uniform(5, 30, 2))])
        hot = rng.uniform(0, 150)
        units.append(
            {
                "unit": label,
                "p_min_mw": low,
                "p_max_mw": high,
                "points": list(zip(mw.tolist(), cost.tolist(), strict=True)),
                "steps": [(1, hot), (2, hot + rng.uniform(0, 99)), (4, hot + 200)][
                    : rng.integers(1, 4)
                ],
                "ramp_up_mw_per_h": perhaps(rng.uniform(8, 40)),
                "ramp_down_mw_per_h": perhaps(rng.uniform(8, 40)),
                "startup_mw": perhaps(low + rng.choice([0, 10, 30])),
                "shutdown_mw": perhaps(low + rng.choice([0, 10, 30])),
                "min_up_h": perhaps(rng.choice([1, 1.5, 2, 3, 4]), 0.7),
                "min_down_h": perhaps(rng.choice([1, 1.5, 2, 3]), 0.7),
                "shutdown_cost": perhaps(rng.uniform(0, 80)),
                "must_run": perhaps(1, 0.08),
                "initial_h": initial_h,
                "p0_mw": perhaps(
                    rng.uniform(low, (low + high) / 2) * (initial_h > 0 or label % 2),
                    0.7 * (not initial_h < 0),
                ),
                "reserve_max_mw": perhaps(rng.choice([0, 5]), 0.2),
            }
        )
    capacity = sum(unit["p_max_mw"] for unit in units)
    profile = {
        "hours": rng.choice([0.5, 1, 2], periods) if seed % 2 else np.ones(periods),
        "demand_mw": capacity * (rng.uniform(0.25, 0.5) + rng.uniform(-0.15, 0.15, periods)),
    }
    if rng.random() < 0.6:
        profile["reserve_mw"] = capacity * rng.uniform(0, 0.12, periods)
    if rng.random() < 0.4:
        profile["in_service:1"] = (np.arange(periods) != rng.integers(periods)).astype(int)
    if rng.random() < 0.3:
        profile["c1:2"] = rng.uniform(-15, 15, periods)
    return units, pd.DataFrame(profile)


def table_of(units):
    table = pd.DataFrame(units)
    for column, pairs in (("piecewise", "points"), ("startup_cost", "steps")):
        table[column] = [";".join(f"{a}:{b}" for a, b in own) for own in table.pop(pairs)]
    return table


def cheapest(units, profile):
    """Infinite if there is no schedule."""
    every = list(product((0, 1), repeat=len(profile)))
    choices = [
        [(on, cost) for on in every if (cost := _switching(unit, on, profile)) is not None]
        for unit in units
    ]
    low, high = (np.array([unit[key] for unit in units]) for key in ("p_min_mw", "p_max_mw"))
    demand = profile["demand_mw"].to_numpy()
    needed, best = demand + np.asarray(profile.get("reserve_mw", 0)), np.inf
    for choice in product(*choices):
        on = np.array([own for own, _ in choice]).T
        if (on @ low <= demand).all() and (on @ high >= needed).all():
            best = min(best, sum(cost for _, cost in choice) + _dispatch(units, on, profile))
    return best


def _in_service(unit, profile):
    return list(profile.get(f"in_service:{unit['unit']}", [1] * len(profile)))


def _or(value, default):
    return default if np.isnan(value) else value


def _switching(unit, on, profile):
    """The cost of one unit's starts and stops; None if they break a rule."""
    initial_h, cost, tripped = unit["initial_h"], 0.0, False
    was_on, lasted = (on[0], np.inf) if np.isnan(initial_h) else (initial_h > 0, abs(initial_h))
    for now, hours, able in zip(on, profile["hours"], _in_service(unit, profile), strict=True):
        if now and not was_on:
            if lasted < unit["min_down_h"]:
                return None
            cost += max([unit["steps"][0][1]] + [c for h, c in unit["steps"] if lasted >= h])
        if was_on and not now:
            tripped = not able
            if able and lasted < unit["min_up_h"]:
                return None
            cost += _or(unit["shutdown_cost"], 0) * able
        lasted = lasted if now == was_on else 0
        excused = not able or (tripped and lasted < unit["min_down_h"])
        if (now and not able) or (unit["must_run"] == 1 and not now and not excused):
            return None
        was_on, lasted = now, lasted + hours
    return cost


def _dispatch(units, on, profile):
    """The variables are each unit's output, reserve and cost in each period."""
    periods, size = on.shape
    p, r, z = np.eye(3 * on.size).reshape(3, periods, size, -1)
    rows, objective, hours = [], 0, profile["hours"].tolist()
    bounds = np.zeros((3, periods, size, 2))
    for k, unit in enumerate(units):
        low, able = unit["p_min_mw"], _in_service(unit, profile)
        price = list(profile.get(f"c1:{unit['unit']}", [0] * periods))
        was_on = on[0, k] if np.isnan(unit["initial_h"]) else unit["initial_h"] > 0
        for t in range(periods):
            up, down = (hours[t] * unit[f"ramp_{way}_mw_per_h"] for way in ("up", "down"))
            before, p0 = (p[t - 1, k], 0) if t else (0 * p[0, k], unit["p0_mw"])
            top = p[t, k] + r[t, k]
            if t == 0 and p0 == 0 and np.isnan(unit["initial_h"]):
                up += low
            if on[t, k]:
                most_reserve = _or(unit["reserve_max_mw"], np.inf)
                bounds[:, t, k] = (low, np.inf), (0, most_reserve), (-np.inf, np.inf)
                objective = objective + hours[t] * (z[t, k] + price[t] * p[t, k])
                rows.append((top, unit["p_max_mw"]))
                for (x0, y0), (x1, y1) in pairwise(unit["points"]):
                    slope = (y1 - y0) / (x1 - x0)
                    rows.append((slope * p[t, k] - z[t, k], slope * x0 - y0))
            if on[t, k] and was_on:
                rows += [(top - before, up + p0), (before - p[t, k], down - p0)]
            elif on[t, k]:
                rows += [(top, unit["startup_mw"]), (top, low + up)]
            elif was_on and able[t]:
                carried = r[t - 1, k] * (t > 0)
                rows += [(before + carried, unit["shutdown_mw"] - p0), (before, low + down - p0)]
            was_on = on[t, k]
    rows += [(-r[t].sum(axis=0), -mw) for t, mw in enumerate(profile.get("reserve_mw", ()))]
    a, b = zip(*(row for row in rows if not np.isnan(row[1])), strict=True)
    found = linprog(objective, a, b, p.sum(axis=1), profile["demand_mw"], bounds.reshape(-1, 2))
    return found.fun if found.status == 0 else np.inf
