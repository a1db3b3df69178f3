"""The lower bound holds for any multipliers, and each of its parts is rounded the safe way."""

from dataclasses import replace
from fractions import Fraction
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kronflow as kf
import opf_nets
import proof_nets
from kronflow.checks.bound import semidefinite
from kronflow.checks.bound.certificate import dual_at
from kronflow.checks.bound.curves import CostCurves, unit_curves
from kronflow.checks.bound.fleet import cannot_meet
from kronflow.checks.bound.lagrangian import DualFunction, Multipliers
from kronflow.model.costs import Piecewise
from kronflow.model.fleet import Fleet
from kronflow.model.loss import LossFormula
from kronflow.model.options import Settings
from kronflow.network.solution import solve_network

SEEDS = st.integers(0, 2**32)


def quick(examples):
    return settings(max_examples=examples, deadline=None, derandomize=True, database=None)


@quick(60)
@given(SEEDS)
def test_the_minimum_of_a_cost_curve_against_a_fine_grid(seed):
    rng = np.random.default_rng(seed)
    c1, c2, c3, valve, bend = rng.normal(size=5) * [10, 0.1, 1e-3, 50, 9] * rng.integers(2, size=5)
    curve = Piecewise((0.0, 30.0, 55.0, 80.0), tuple(rng.uniform(0, 500, 4)))
    fleet = Fleet.of(
        p_min_mw=[-20.0], p_max_mw=[100.0], c1=c1, c2=c2, c3=c3, valve_e=valve, valve_f=0.09,
        piecewise={0: curve} if rng.integers(2) else {},
        zones={0: ((-20.0, 5.0), (40.0, 60.0))} if rng.integers(2) else {},
    )  # fmt: skip
    x = np.concatenate([np.linspace(a, b, int(200 * (b - a)) + 1) for a, b in fleet.allowed(0)])
    price, kink = rng.normal() * 15, rng.integers(-30, 110)
    costs = fleet.costs.value(x[:, None])[:, 0] + bend * np.maximum(x - kink, 0) - price * x
    curves = unit_curves(fleet).plus_hinge(np.array([kink], float), np.array([bend]))
    (least,) = curves.least(np.array([price]))
    assert costs.min() - 1e-3 - 0.08 * abs(valve) <= least <= costs.min()


@pytest.mark.parametrize(
    ("coefficients", "price", "least"),
    [
        ((1, 20, 0, 0), 20.0, 1.0),
        ((1, 20, 0, 0), np.nextafter(20, 21), -np.inf),
        ((1, 20, 0, 0), np.nextafter(20, 19), -np.inf),
        ((0, 20, 1, 0), 24.0, -4.0),
        ((0, 20, -1e-9, 0), 20.0, -np.inf),
        ((0, 20, 1, 1e-9), 20.0, -np.inf),
    ],
)
def test_a_cost_with_no_limits(coefficients, price, least):
    curves = CostCurves.free_of_cost(np.array([-np.inf]), np.array([np.inf]))
    curves = curves.plus(np.array(coefficients, float)[:, None])
    assert curves.least(np.array([price]))[0] == pytest.approx(least)


def is_exactly_semidefinite(form, added):
    """Gaussian elimination in rational arithmetic, on the real matrix of twice the size."""
    size = len(added)
    real, imag = (np.full((size, size), Fraction(0)) for _ in range(2))
    for (first, second), value in zip(form.ends.T, form.coupling, strict=True):
        real[first, second] += Fraction(value.real) / 2
        imag[first, second] += Fraction(value.imag) / 2
    real, imag = real + real.T, imag - imag.T
    real += np.diag([Fraction(a) + Fraction(b) for a, b in zip(form.diagonal, added, strict=True)])
    matrix = np.block([[real, -imag], [imag, real]])
    while len(matrix) and matrix[0, 0] > 0:
        matrix = matrix[1:, 1:] - np.outer(matrix[1:, 0], matrix[0, 1:]) / matrix[0, 0]
    return not len(matrix)


@pytest.mark.parametrize("sparse_from", [0, 100])
def test_a_singular_matrix_is_made_semidefinite_in_exact_arithmetic(sparse_from, monkeypatch):
    monkeypatch.setattr(semidefinite, "_SPARSE_FROM", sparse_from)
    ends, fooled = np.array([[0, 1, 2, 3, 4, 0], [1, 2, 3, 4, 0, 2]]), 0
    for seed in range(12):
        rng = np.random.default_rng(seed)
        weight, turn = 10 ** rng.uniform(0, 8, 6), np.exp(1j * rng.normal(size=5))
        diagonal = np.bincount(ends.ravel(), np.tile(weight, 2))
        coupling = -2 * weight * turn[ends[0]] / turn[ends[1]]
        form = semidefinite.HermitianForm(diagonal, ends, coupling, 2 * diagonal)
        fooled += not is_exactly_semidefinite(form, np.zeros(5))
        added = form.semidefinite_diagonal(np.zeros(5), np.array([4]))
        assert is_exactly_semidefinite(form, added)
        assert added.sum() < 1e-12 * diagonal.sum()
        assert form.semidefinite_diagonal(-1.01 * diagonal, np.array([4])) is None
    assert fooled


NETS = (2, 3, 4, 5, 18, 19, 20, 21, 22, 32, 33, 36, 37, 44)
"""Twice a seed of `opf_nets`, and one more for fixed set-points. 4 and 5 have ZIP loads."""


@cache
def solved(number):
    """A problem, the cost of a feasible dispatch, and multipliers that nearly prove it."""
    net, _ = opf_nets.random_net(number // 2)
    case = kf.load(net, opf=number % 2 == 0, flow_limit=("current", "mva", "mw")[number % 3])
    found = solve_network(case, "interior_point", Settings())
    problem = proof_nets.problem_of(case)
    dual, mu = dual_at(problem, found.find_shadow_prices())
    return problem, found.cost(case.fleet), dual.multipliers, mu


@quick(150)
@given(st.sampled_from(NETS), SEEDS, st.integers(-7, 1))
def test_no_multipliers_give_a_bound_above_a_feasible_cost(number, seed, exponent):
    (problem, cost, best, mu), rng = solved(number), np.random.default_rng(seed)
    scale = 10.0**exponent * np.abs(best.balance).max()

    def disturbed(values):
        noise = rng.normal(size=(2, *values.shape)) * (rng.random(values.shape) < rng.random())
        return values + scale * (noise[0] + 1j * noise[1] if np.iscomplexobj(values) else noise[0])

    dual = DualFunction(problem, Multipliers(*map(disturbed, vars(best).values())))
    assert dual.best_bound(disturbed(mu)) <= cost + 1e-8 * abs(cost)


def test_those_multipliers_are_close_enough_for_a_fault_to_show():
    found = map(solved, NETS)
    gaps = [(cost - DualFunction(p, m).best_bound(mu)) / abs(cost) for p, cost, m, mu in found]
    assert sum(abs(gap) < 1e-6 for gap in gaps) >= 10


@pytest.mark.parametrize("broken", [np.nan, np.inf])
def test_multipliers_that_are_no_numbers_give_no_bound(broken):
    problem, _, best, mu = solved(NETS[0])
    with np.errstate(all="ignore"):
        dual = DualFunction(problem, replace(best, balance=best.balance * broken))
        assert dual.best_bound(mu) == -np.inf


@pytest.mark.parametrize("seed", [6, 12, 24])
def test_only_the_cheapest_of_several_local_optima_is_proved(seed, tmp_path):
    found = proof_nets.trial(seed, tmp_path, starts=10)
    cheapest, *dearer = found.optima
    assert dearer
    assert proof_nets.is_certified(found.case, cheapest)
    assert not any(proof_nets.is_certified(found.case, answer) for answer in dearer)


def test_a_surplus_that_losses_could_swallow_is_not_proved():
    fleet, low = Fleet.of(p_min_mw=[50.0], p_max_mw=[1000.0]), np.array([50.0])
    small, large = (LossFormula(np.array([[b]]), np.zeros(1)) for b in (1e-4, 1e-3))
    assert cannot_meet(fleet, 20.0, small, low)
    assert not cannot_meet(fleet, 20.0, large, low)  # 979.6 MW deliver 20.
