import numpy as np
import pytest

from kronflow.network.opf.equations import AcEquations, AngleLimits, Ratings

NODES, STEP = 4, 1e-6


def random_equations(rng):
    """Unsymmetric and parallel links, loads of all three kinds, and every kind of limit."""

    def numbers(*shape):
        return rng.normal(size=shape) + 1j * rng.normal(size=shape)

    edges = np.array([[0, 1, 3, 2, 1], [1, 2, 2, 0, 0]])
    kind = np.arange(10) % 3
    ratings = Ratings(
        np.arange(10) // 2, np.arange(10) % 2, rng.uniform(1, 2, 10), kind > 0, kind > 1
    )
    angles = AngleLimits(np.array([0, 2]), np.array([1.0, -1.0]), np.array([0.3, 0.4]))
    states = np.column_stack([rng.normal(size=NODES), rng.uniform(0.8, 1.2, NODES)])
    parts = numbers(2, 5), numbers(2, 5), numbers(3, NODES), ratings, angles
    return AcEquations(edges, *parts, states, states, states)


def slopes(function, x):
    steps = STEP * np.eye(len(x))
    return np.array([function(x + step) - function(x - step) for step in steps]).T / (2 * STEP)


@pytest.mark.parametrize("seed", range(3))
def test_values_and_derivatives(seed):
    rng = np.random.default_rng(seed)
    equations = random_equations(rng)
    x, prices, limit_prices = equations.start.ravel(), rng.normal(size=(NODES, 2)), rng.random(12)

    def values(x):
        return np.concatenate([part.ravel() for part in equations.evaluate(x.reshape(-1, 2))])

    def derivatives(x):
        """The Jacobian of the needs and the limits, and the Hessian."""
        values(x)
        diagonal, coupling = np.zeros((NODES, 4, 4)), np.zeros((5, 4, 4))
        gradients = equations.linearise(prices, limit_prices, diagonal, coupling)
        whole, of_limits = np.zeros((NODES, 4, NODES, 4)), np.zeros((12, NODES, 2))
        whole[range(NODES), :, range(NODES)] = diagonal
        for (i, j), block in zip(equations.edges.T, coupling, strict=True):
            whole[i, :, j] += block
            whole[j, :, i] += block.T
        for k, edge in enumerate(equations.limit_edge):
            of_limits[k, equations.edges[:, edge]] = gradients[k].reshape(2, 2)
        assert whole == pytest.approx(whole.transpose(2, 3, 0, 1))
        rows = [whole[:, 2:, :, :2].reshape(8, 8), of_limits.reshape(12, 8)]
        return np.vstack(rows), whole[:, :2, :, :2].reshape(8, 8)

    jacobian, hessian = derivatives(x)
    weights = np.append(prices, limit_prices)
    assert jacobian == pytest.approx(slopes(values, x), abs=1e-6)
    assert hessian == pytest.approx(slopes(lambda x: weights @ derivatives(x)[0], x), abs=1e-6)

    angle, vm = equations.start.T
    v = (vm * np.exp(1j * angle))[equations.edges]
    flows = v * (equations.y_self * v + equations.y_mutual * v[::-1]).conj()
    needs = (equations.draw * vm ** np.arange(3)[:, None]).sum(axis=0)
    np.add.at(needs, equations.edges, flows)
    assert values(x)[:8] == pytest.approx(needs.view(float))
