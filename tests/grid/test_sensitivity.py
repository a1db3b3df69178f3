"""Every derivative against central differences of the power flow."""

from dataclasses import replace

import numpy as np
import pytest

from kronflow.grid import sensitivity
from kronflow.network.reactive import mvar_limits
from kronflow.network.start import cold_flow, even_dispatch
from small_nets import loaded

STEP = 0.02


class Subject:
    def __init__(self, name, kind, slack):
        case = loaded(name)
        (self.island,) = case.network.limited_by(None if kind == "mvar" else kind).islands
        island = self.island
        p_mw = even_dispatch(case.fleet, 1.02 * island.demand_mw)
        share = island.load_slack() if slack == "load" else island.single_slack()
        self.flow, self.p_mw = cold_flow(island, p_mw, share), p_mw
        self.limits = (
            mvar_limits(island, island.equations.holds) if kind == "mvar" else island.limits
        )
        self.nodes = np.arange(island.circuit.size)[:: island.circuit.size // 7]

    def moved(self, node, mw):
        fixed = self.island.fixed_mva.copy()
        fixed[node] += mw
        return replace(self.island, fixed_mva=fixed).flow(self.p_mw, self.flow)

    def slopes(self, measure):
        """A row for each of the nodes."""
        ends = [[measure(self.moved(node, mw)) for mw in (STEP, -STEP)] for node in self.nodes]
        return np.array([(up - down) / (2 * STEP) for up, down in ends])


@pytest.fixture(
    scope="module",
    params=[
        ("ieee30", "mw", "single"),
        ("ieee30", "current", "load"),
        ("ieee30", "mvar", "single"),
        ("pglib:case89_pegase", "mva", "load"),
    ],
    ids="-".join,
)
def subject(request):
    return Subject(*request.param)


def test_the_jacobian(subject):
    flow, equations = subject.flow, subject.flow.equations
    step = np.random.default_rng(0).normal(size=equations.size) * 1e-6

    def residual(sign):
        v = flow.v * np.exp(sign * equations.relative_change(step))
        return equations.pack(equations.circuit.injections(v) - flow.share * sign * step[-1])

    expected = (residual(1) - residual(-1)) / 2
    np.testing.assert_allclose(flow.jacobian() @ step, expected, atol=1e-8 * np.abs(expected).max())


def test_delivery(subject):
    expected = -subject.slopes(lambda flow: flow.imbalance_mw)
    np.testing.assert_allclose(
        sensitivity.delivery(subject.flow)[subject.nodes], expected, atol=1e-6
    )


def test_limit_gradients(subject):
    flow, limits = subject.flow, subject.limits
    chosen = np.flatnonzero(np.abs(limits.reading(limits.power(flow.v))) > 3)
    direction = limits.direction(limits.power(flow.v))[chosen]
    rows = sensitivity.limit_gradients(flow, limits, chosen, direction, subject.nodes)
    expected = subject.slopes(lambda moved: limits.excess(moved.v)[chosen])
    np.testing.assert_allclose(rows.T, expected, atol=2e-5)


def test_predicted_readings(subject):
    flow, limits, node = subject.flow, subject.limits, subject.nodes[3]
    injected = np.zeros(len(flow.v), dtype=complex)
    injected[node] = STEP
    power, allowed = sensitivity.predicted_readings(flow, limits, injected)
    v = subject.moved(node, STEP).v
    np.testing.assert_allclose(power, limits.power(v), atol=1e-3 * STEP)
    np.testing.assert_allclose(allowed, limits.allowed(v), atol=1e-3 * STEP)


@pytest.mark.parametrize("priced", [False, True])
def test_prices_and_their_hessian(subject, priced):
    flow, limits = subject.flow, subject.limits
    reading = np.abs(limits.reading(limits.power(flow.v)))
    prices = np.random.default_rng(1).uniform(0, 5, len(limits)) * priced
    prices *= reading > np.maximum(0.2 * np.abs(limits.limit), 3)
    assert prices.any() == priced

    def lagrangian(at):
        return sensitivity.Lagrangian(at, 7.0, limits, prices)

    values = subject.slopes(lambda at: 7.0 * at.imbalance_mw + prices @ limits.excess(at.v))
    np.testing.assert_allclose(lagrangian(flow).prices[subject.nodes], -values, atol=2e-4)
    expected = -subject.slopes(lambda at: lagrangian(at).prices[subject.nodes])
    hessian = lagrangian(flow).hessian(subject.nodes)
    np.testing.assert_allclose(hessian, expected, atol=1e-4 * np.abs(expected).max())


def test_decoupled_delivery_is_exact_when_every_bus_is_pv():
    (island,) = loaded("pglib:case3_lmbd").network.islands
    flow = cold_flow(island, np.array([0.0, 150.0, 0.0]), island.single_slack())
    assert island.equations.holds.all()
    np.testing.assert_allclose(sensitivity.decoupled_delivery(flow), sensitivity.delivery(flow))
