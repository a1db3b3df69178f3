"""A nonlinear programme of named blocks, for the interior-point method.

    minimise    the sum over variables of  c1 x + c2 x^2 + c3 x^3 + exp e^(rate x)
    subject to  low <= x <= high
                low <= rows(x) <= high
                demand(states) = supply(x)      two balances at each node of the equations
                limits(states) <= 0             each on an edge of the equations
                low <= states <= high

In an AC OPF the states are the voltage angles and magnitudes, the balances are the nodal balances
of active and reactive power, and the limits are the branch limits.

A price is a Lagrange multiplier in the caller's units. That of a bound or a row is the rise in cost
for each unit that the bound rises: positive on an active lower bound, negative on an active upper
bound, and zero otherwise.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from math import prod
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from kronflow.model.types import Floats, Ints


class NonlinearPart(Protocol):
    """The nonlinear part: a graph whose nodes each have two states and two balances.

    A node's demand is what its balance must be supplied with, in per unit of the programme's
    `base`. States and limits should be of order one. Fix an unused state by equal bounds, and leave
    an unused balance at zero.
    """

    low: Floats
    high: Floats
    start: Floats
    """These three have shape (nodes, 2)."""
    edges: Ints
    """Shape (2, edges). Parallel edges are allowed, loops are not."""
    limit_edge: Ints
    """By limit: the edge on whose two nodes it depends."""
    limit_scale: Floats
    """By limit: a typical slack. It is the least initial slack, and the scale of errors."""

    def evaluate(self, states: Floats) -> tuple[Floats, Floats]:
        """The nodes' demands, of shape (nodes, 2), and the value of each limit."""

    def linearise(
        self, prices: Floats, limit_prices: Floats, diagonal: Floats, coupling: Floats
    ) -> Floats:
        """Add the Hessian of `prices . demands + limit_prices . limits` to the zeroed 4x4 blocks.

        It is taken at the states last evaluated. A node's unknowns are its two states and then its
        two multipliers, so the Jacobian of the demands is part of this Hessian. `diagonal` is by
        node, with both triangles. `coupling` is by edge: rows of its first node, columns of its
        second.

        Returns each limit's gradient, of shape (limits, 4): by the states of its edge's first node,
        and then of its second.
        """

    def longest_step(self, change: Floats) -> float:
        """The longest step along this change of states over which the linearisation is usable."""


@dataclass(frozen=True, eq=False)
class Term:
    """`weight x + square x^2 + exp e^(rate x)` for each of these variables, added to a row.

    The fields broadcast. Without `row`, the leading axes are those of the block of rows, and any
    further axes are summed. A row with curved terms must be convex, and have no lower bound.
    """

    variables: Ints
    weight: ArrayLike = 1.0
    row: ArrayLike | None = None
    """Flat positions in the block of rows."""
    square: ArrayLike = 0.0
    exp: ArrayLike = 0.0
    rate: ArrayLike = 0.0


@dataclass(frozen=True, eq=False)
class Iteration:
    cost: float
    infeasibility: float
    """The largest error of a balance, row or limit, in the units of the variables."""
    gap: float
    """The duality gap: how far the cost may still fall, once the point is feasible."""
    mean_price: float
    """The mean price of balance 0 at `priced_nodes`, or else of the first block of rows."""
    surplus: float = 0.0
    """Supply less demand, summed over balance 0 of all nodes."""


@dataclass(frozen=True, eq=False)
class ProgrammeResult:
    """Where the method ended. Unless it `converged`, the numbers are only its last iterate."""

    converged: bool
    cost: float
    values: dict[str, Floats]
    prices: dict[str, Floats]
    """Both by the name of a block of variables or of rows, in that block's shape."""
    states: Floats
    state_prices: Floats
    balance_prices: Floats
    """The cost of one more unit of demand, in the units of the variables. Shape (nodes, 2)."""
    limit_prices: Floats
    """The cost saved by relaxing each limit by one unit. It is never negative."""
    history: tuple[Iteration, ...]


class Programme:
    def __init__(self, equations: NonlinearPart | None = None, base: float | None = None) -> None:
        """`base` is a typical size of the variables. Without equations, None estimates it."""
        self.equations, self.base = equations, 1.0 if equations and base is None else base
        self.variables: dict[str, Ints] = {}
        self.rows: dict[str, Ints] = {}
        """Both hold the indices of each named block, in its shape."""
        self.excess_price = 0.0
        """If positive, the limits of the equations may be exceeded, at this cost for each unit of
        the variables (a limit being in per unit). The history's costs include it."""
        self.known_order: Ints | None = None
        """Each node's place in a good order of elimination, if the caller has one already."""
        self.priced_nodes: Ints | slice = slice(None)
        """The nodes whose mean price the history records."""
        self.variable_count = self.row_count = 0
        self.variable_data = [np.empty((8, 0))]
        self.row_bounds = [np.empty((2, 0))]
        self.terms = [np.empty((6, 0))]
        self.supplies = [np.empty((3, 0))]

    def add_variables(
        self,
        name: str,
        low: ArrayLike,
        high: ArrayLike,
        *,
        c1: ArrayLike = 0.0,
        c2: ArrayLike = 0.0,
        c3: ArrayLike = 0.0,
        exp: ArrayLike = 0.0,
        rate: ArrayLike = 0.0,
        start: ArrayLike = np.nan,
    ) -> Ints:
        """The indices of new variables, in the shape to which the arguments broadcast.

        The cost must be convex between the bounds, which may be infinite or equal.
        """
        data = _stacked(low, high, start, c1, c2, c3, exp, rate)
        numbers = self.variables[self._new(name)] = _numbers(self.variable_count, data.shape[1:])
        self.variable_count += numbers.size
        self.variable_data.append(data.reshape(8, -1))
        return numbers

    def add_linear_cost(self, variables: Ints, c1: ArrayLike) -> None:
        """Add `c1 x` to the cost of existing variables. The two broadcast."""
        data = np.concatenate(self.variable_data, axis=1)
        np.add.at(data[3], variables, c1)
        self.variable_data = [data]

    def add_rows(
        self,
        name: str,
        shape: int | tuple[int, ...],
        terms: Iterable[Term],
        low: ArrayLike = -np.inf,
        high: ArrayLike = np.inf,
    ) -> None:
        """low <= the sum of the terms <= high. A row with no finite bound costs no time."""
        shape = shape if isinstance(shape, tuple) else (shape,)
        numbers = self.rows[self._new(name)] = _numbers(self.row_count, shape)
        self.row_count += numbers.size
        self.row_bounds.append(_stacked(low, high, numbers)[:2].reshape(2, -1))
        for term in terms:
            self.add_term(name, term)

    def add_term(self, name: str, term: Term) -> None:
        """Add a term to an existing block of rows."""
        numbers = self.rows[name]
        if term.row is None:
            row = numbers.reshape(numbers.shape + (1,) * (np.ndim(term.variables) - numbers.ndim))
        else:
            row = numbers.ravel()[np.asarray(term.row, dtype=np.intp)]
        data = _stacked(row, term.variables, term.weight, term.square, term.exp, term.rate)
        self.terms.append(data.reshape(6, -1))

    def supply(
        self, nodes: ArrayLike, balance: int, variables: Ints, weight: ArrayLike = 1.0
    ) -> None:
        """Add `weight x` to the supply of balance 0 or 1 at these nodes. All three broadcast."""
        slots = 4 * np.asarray(nodes) + 2 + balance
        self.supplies.append(_stacked(slots, variables, weight).reshape(3, -1))

    def _new(self, name: str) -> str:
        if name in self.variables or name in self.rows:
            raise ValueError(f"The programme already has a block named {name}.")
        return name


def _stacked(*fields: ArrayLike) -> Floats:
    data = np.empty((len(fields), *np.broadcast(*fields).shape))
    for k, field in enumerate(fields):
        data[k] = field
    return data


def _numbers(first: int, shape: tuple[int, ...]) -> Ints:
    return np.arange(first, first + prod(shape)).reshape(shape)
