import numpy as np
import pytest
from scipy.optimize import brentq, linprog

from kronflow.model.costs import Piecewise
from kronflow.model.fleet import Fleet
from kronflow.solvers.engines.interior import FIXED_CENTRING, solve
from kronflow.solvers.engines.outputs import add_outputs
from kronflow.solvers.engines.programme import Programme, Term


def random_day(seed, periods=None, units=None):
    """Round numbers, so that costs tie and ramps are degenerate; at any scale of MW and money."""
    rng = np.random.default_rng(seed)
    periods, units = periods or rng.integers(2, 16), units or rng.integers(1, 9)
    mw, money = 10.0 ** rng.integers(-4, 4), 10.0 ** rng.integers(-3, 5)
    low = rng.integers(0, 3, units)
    high, ramp = low + rng.integers(0, 8, units), rng.integers(0, 4, units)
    p = [rng.integers(low, high + 1)]
    for _ in range(periods - 1):
        p.append(np.clip(p[-1] + rng.integers(-ramp, ramp + 1), low, high))
    cost = rng.integers(-1, 4, units) * money
    return low * mw, high * mw, ramp * mw, cost, np.sum(p, axis=1) * mw


def day_programme(low, high, ramp, c1, demand, c2=0.0):
    programme = Programme()
    p = programme.add_variables("p", np.tile(low, (len(demand), 1)), high, c1=c1, c2=c2)
    programme.add_rows("balance", len(demand), [Term(p)], demand, demand)
    programme.add_rows("ramp", p[1:].shape, [Term(p[1:]), Term(p[:-1], -1.0)], -ramp, ramp)
    return programme


def assert_optimal(found, low, high, ramp, c1, demand, c2=0.0):
    """The conditions of Karush, Kuhn and Tucker, which for a convex programme are a proof."""
    assert found.converged
    p, bound, ramps = found.values["p"], found.prices["p"], found.prices["ramp"]
    mw, rise = max(high.max(), 1e-9), np.diff(p, axis=0)
    assert ((low <= p) & (p <= high)).all()
    assert np.abs(p.sum(axis=1) - demand).max() < 1e-9 * mw
    assert (np.abs(rise) < ramp + 1e-9 * mw).all()
    assert (p == low)[bound > 0].all() and (p == high)[bound < 0].all()
    assert (np.abs(rise + np.sign(ramps) * ramp)[ramps != 0] < 1e-9 * mw).all()
    slope = c1 + 2 * c2 * p
    paid = found.prices["balance"][:, None] + bound - np.diff(ramps, axis=0, prepend=0, append=0)
    assert np.abs(slope - paid).max() <= 1e-5 * (np.abs(slope).max() or 1 / mw)


@pytest.mark.parametrize("seed", range(40))
def test_degenerate_days_end_exactly_on_their_bounds(seed):
    day = random_day(seed)
    c2 = seed % 2 * np.abs(day[3]) / (day[1].max() or 1) * (np.arange(len(day[0])) % 2)
    assert_optimal(solve(day_programme(*day, c2)), *day, c2)


def test_the_second_try_solves_alone():
    day = random_day(1, 24, 8)
    assert_optimal(solve(day_programme(*day), strategies=[FIXED_CENTRING]), *day)


@pytest.mark.parametrize("seed", range(10))
def test_general_rows_and_open_bounds_agree_with_highs(seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(12, 6)) * (rng.random((12, 6)) < 0.7) * 10 ** rng.normal(size=(12, 1))
    upper, cost = np.abs(rows).sum(axis=1) * rng.random(12), -rng.random(12) @ rows
    programme = Programme()
    x = programme.add_variables("x", -np.inf, np.inf, c1=cost)
    programme.add_rows("rows", 12, [Term(x[None], rows)], high=upper)
    found, peer = solve(programme), linprog(cost, rows, upper, bounds=(None, None))
    assert found.cost == pytest.approx(peer.fun, rel=1e-8)
    assert found.prices["rows"] == pytest.approx(peer.ineqlin.marginals, rel=1e-5, abs=1e-7)


def test_a_curved_cap_over_many_periods_has_the_price_that_meets_it():
    def outputs(price):
        def excess(p):
            return 10 + 0.02 * p + 3e-5 * p**2 + price * (0.5 + 0.004 * p + 0.02 * np.exp(0.01 * p))

        return brentq(lambda p: excess(p) - 30, 0, 500)

    periods, dirty = 2000, outputs(7.0)
    programme = Programme()
    p = programme.add_variables(
        "p", np.zeros((periods, 2)), 600.0, c1=[10, 30], c2=[0.01, 0], c3=[1e-5, 0]
    )
    programme.add_rows("balance", periods, [Term(p)], 500.0, 500.0)
    cap = periods * (0.5 * dirty + 0.002 * dirty**2 + 2 * np.exp(0.01 * dirty))
    programme.add_rows("cap", (), [Term(p[:, 0], 0.5, square=0.002, exp=2, rate=0.01)], high=cap)
    found = solve(programme)
    assert found.prices["cap"] == pytest.approx(-7.0)
    assert found.values["cap"] == pytest.approx(cap, rel=1e-10)
    assert found.values["p"][:, 0] == pytest.approx(dirty)


def test_piecewise_outputs_stop_at_kinks_and_limits():
    curve = Piecewise((0.0, 40.0, 80.0, 100.0), (0.0, 400.0, 1200.0, 2000.0))
    fleet = Fleet.of(p_min_mw=[10, 0], p_max_mw=[100, 50], c1=[0, 15], piecewise={0: curve})
    programme, demand = Programme(), np.array([30.0, 60.0, 140.0])
    low = np.tile(fleet.p_min_mw, (3, 1))
    p = add_outputs(programme, "p", low, fleet.p_max_mw, fleet.costs, hours=[1, 2, 1])
    programme.add_rows("balance", 3, [Term(p)], demand, demand)
    found = solve(programme)
    assert found.values["p"] == pytest.approx(np.array([[30, 0], [40, 20], [90, 50]]), abs=1e-8)
    assert found.prices["balance"] == pytest.approx([10, 30, 40])
    assert found.prices["p"] == pytest.approx(np.array([[0, 5], [0, 0], [0, -25]]))


@pytest.mark.parametrize(("low", "high", "demand"), [(0, 1, 3), (2, 1, 3), (-np.inf, np.inf, 1)])
def test_what_is_infeasible_or_unbounded_does_not_converge(low, high, demand):
    programme, seen = Programme(), []
    p = programme.add_variables("p", low, high, c1=[1.0, 2.0])
    programme.add_rows("balance", (), [Term(p)], demand, demand)
    found = solve(programme, progress=seen.append)
    assert not found.converged
    assert tuple(seen) == found.history
