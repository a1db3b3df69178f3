"""A programme in standard form: scaled, laid out on a graph, and with every row an equality.

All unknowns lie in one vector: four for each node, and then the variables. A node of the equations
holds its two states and two multipliers. Further nodes each hold the multipliers of up to four
rows. A row with a range gains a slack variable for its value.
"""

from __future__ import annotations

import numpy as np

from kronflow.model.types import Bools, Floats, Ints
from kronflow.solvers.engines import kernels
from kronflow.solvers.engines.ordering import (
    coupling_rows_in_order,
    elimination_places,
    postordered,
)
from kronflow.solvers.engines.programme import Programme, ProgrammeResult

_INFINITE_BOUND = 1e8
"""In per unit: a bound beyond this counts as infinite."""
_FIXED_WIDTH = 1e-11
"""In per unit: a variable with a narrower range is fixed."""


class StandardForm:
    def __init__(self, programme: Programme, near: ProgrammeResult | None = None) -> None:
        self.near, self.margin = near, 1e-3 if near else 0.05
        self.programme, self.equations = programme, programme.equations
        self.nodes = len(self.equations.low) if self.equations else 0
        low, high, start, *costs = np.concatenate(programme.variable_data, axis=1)
        self.base = base = programme.base or _typical_size(low, high, programme)
        low, high = low / base, high / base
        if near:
            for name in programme.variables.keys() & near.values.keys():
                start[programme.variables[name]] = near.values[name]
        start = _inside(start / base, low, high, self.margin)
        self._scale_costs(np.array(costs), start, high - low)
        row, column, weight, row_low, row_high, row_start = self._scale_rows(start)

        self.ranged = np.flatnonzero(row_high - row_low > _FIXED_WIDTH)
        """The rows, among those kept, that have a variable for their value."""
        values = len(low) + np.arange(len(self.ranged))
        slot, supplier, share = np.concatenate(programme.supplies, axis=1)
        # Until the rows are packed, each has a node to itself.
        equation = np.concatenate([4 * (self.nodes + np.append(row, self.ranged)), slot])
        equation = equation.astype(np.intp)
        column = np.concatenate([column, values, supplier]).astype(np.intp)
        self.weight = np.concatenate([weight, -np.ones(len(values)), -share])
        row_range = row_low[self.ranged], row_high[self.ranged]
        low, high = np.append(low, row_range[0]), np.append(high, row_range[1])
        start = np.append(start, _inside(row_start[self.ranged], *row_range, 5 * self.margin))

        self._lay_out(equation, column, high - low > _FIXED_WIDTH)
        self.constant = np.zeros(self.first_variable)
        self.constant[self.row_slot] = -np.where(row_high - row_low > _FIXED_WIDTH, 0.0, row_low)
        self._list_unknowns(low, high, start)
        self._weigh_history()

    def _scale_costs(self, costs: Floats, start: Floats, width: Floats) -> None:
        """Scale the cost so that the mean slope is one."""
        costs[:3] *= self.base ** np.arange(1.0, 4.0)[:, None]
        costs[4] *= self.base
        self.with_cost = np.flatnonzero(costs[:4].any(axis=0))
        self.costs = np.ascontiguousarray(costs[:, self.with_cost])
        _, slope, curvature = curve(self.costs, start, self.with_cost)
        width = width[self.with_cost]
        self.cost_varies = (width > _FIXED_WIDTH).astype(float)
        sizes = self.cost_varies * np.maximum(np.abs(slope), curvature * np.minimum(width, 1) / 2)
        sizes = np.sort(sizes[sizes > 0])
        self.cost_unit = float(sizes.mean()) if len(sizes) else self.base
        self.min_dual_scale = (
            min(sizes[len(sizes) // 2] / self.cost_unit, 1.0) if len(sizes) else 1.0
        )
        """Tolerances shrink with the multipliers to this: one large cost can set the mean."""
        self.costs[:4] /= self.cost_unit
        self.excess_price = self.programme.excess_price * self.base / self.cost_unit

    def _scale_rows(self, start: Floats) -> tuple[np.ndarray, ...]:
        """Keep the rows that have a bound, and scale each so that its largest slope is one."""
        terms = np.concatenate(self.programme.terms, axis=1)
        self.terms = terms = terms[:, terms[2:5].any(axis=0)]
        row, column = terms[:2].astype(np.intp)
        low, high = np.concatenate(self.programme.row_bounds, axis=1)
        base = self.base
        shapes = terms[[2, 3, 3, 4, 5]] * np.array([[base], [base**2], [0], [1], [base]])
        value, slope, curvature = curve(shapes, start, column)
        unit = np.zeros(len(low))
        np.maximum.at(unit, row, np.abs(slope) + np.minimum(curvature, np.abs(shapes[1])))
        unit[unit == 0] = base
        kept = (low > -_INFINITE_BOUND * unit) | (high < _INFINITE_BOUND * unit)
        self.kept_rows, self.row_unit = np.flatnonzero(kept), unit[kept]
        shapes[:4] /= unit[row]
        shapes, used = shapes[:, kept[row]], kept[row]
        self.curved = np.flatnonzero(shapes[1:4].any(axis=0))
        self.curves = shapes[:, self.curved]
        at_start = np.bincount(row, value, len(low))
        renumbered = (np.cumsum(kept) - 1)[row[used]]
        return (
            renumbered,
            column[used],
            shapes[0],
            *(np.array([low, high, at_start]) / unit)[:, kept],
        )

    def _lay_out(self, equation: Ints, column: Ints, movable: Bools) -> None:
        """Pack the rows into nodes, and find the entries that eliminating each variable fills."""
        nodes, rows = self.nodes, len(self.kept_rows)
        given = self.equations.edges if self.equations else np.empty((2, 0), dtype=np.intp)
        first, second = _pairs(column, movable)
        joined = _distinct_edges(equation[first] // 4, equation[second] // 4, nodes + rows)[0]
        known, row_of = self.programme.known_order, joined[1]
        # A row that touches one node and no other row adds no fill if it is eliminated first.
        are_leaves = (joined[0] < nodes).all() and len(np.unique(row_of)) == len(row_of)
        if known is not None and len(known) == nodes and are_leaves:
            places = np.append(known + rows, np.arange(rows))
            places, parent = postordered(places, np.hstack([given, joined]))
        else:
            coupling_rows = None
            if nodes and rows:
                shared = equation[np.unique(first[first != second])] // 4
                is_leaf = np.bincount(shared, minlength=nodes + rows) < 2
                coupling_rows = coupling_rows_in_order(nodes, nodes + rows, given, joined, is_leaf)
            places, parent = elimination_places(
                max(nodes + rows, 1), np.hstack([given, joined]), coupling_rows
            )
        self.row_slot, self.places = _pack(nodes, places, parent)
        self.row_slot = self.row_slot[:rows]
        size = len(self.places)
        self.first_variable = 4 * size
        equation = np.concatenate([np.arange(4 * nodes), np.repeat(self.row_slot, 4)])[equation]
        self.equation = equation.astype(np.uint32)
        self.variable = (column + self.first_variable).astype(np.uint32)
        """With `weight`: the entries of the variables in the balances and rows."""

        a, b = equation[first], equation[second]
        wanted = a // 4 <= b // 4
        a, b, self.pair_entries = a[wanted], b[wanted], (first[wanted], second[wanted])
        joined, edge = _distinct_edges(a // 4, b // 4, size)
        self.edges, self.given_edges = np.hstack([given, joined]), given.shape[1]
        block = a // 4
        block[a // 4 < b // 4] = size + given.shape[1] + edge
        self.pair_cell = (16 * block + 4 * (a % 4) + b % 4).astype(np.uint32)
        """For two entries of one variable: the flat position of their product in the matrix."""

    def _list_unknowns(self, low: Floats, high: Floats, start: Floats) -> None:
        self.is_multiplier = np.zeros(self.first_variable + len(low), dtype=bool)
        self.is_multiplier[: self.first_variable] = True
        self.low, self.high, self.start = (
            np.append(np.zeros(self.first_variable), part) for part in (low, high, start)
        )
        if equations := self.equations:
            self.states(self.is_multiplier)[:] = False
            self.states(self.low)[:], self.states(self.high)[:] = equations.low, equations.high
            start = self.near.states if self.near else equations.start
            self.states(self.start)[:] = _inside(start, equations.low, equations.high, self.margin)
        self.movable = self.high - self.low > _FIXED_WIDTH
        self.consistent = bool((self.high - self.low >= -_FIXED_WIDTH).all()) and not np.any(
            np.subtract(*np.concatenate(self.programme.row_bounds, axis=1))
            > _FIXED_WIDTH * self.base
        )
        below = np.flatnonzero(self.movable & (self.low > -_INFINITE_BOUND))
        above = np.flatnonzero(self.movable & (self.high < _INFINITE_BOUND))
        self.bounded = np.append(below, above).astype(np.uint32)
        self.sign = np.append(-np.ones(len(below)), np.ones(len(above)))
        self.bound = np.append(self.low[below], self.high[above])
        """Each bound is the inequality `sign (unknown - bound) <= 0`."""

    def _weigh_history(self) -> None:
        """The weights of mismatches in the surplus, and of multipliers in the mean price."""
        self.surplus_weights = np.zeros(self.first_variable)
        self.balances(self.surplus_weights)[:, 0] = -self.base
        if self.nodes:
            self.price_slots = np.arange(2, 4 * self.nodes, 4)[self.programme.priced_nodes]
            weights = np.full(len(self.price_slots), 1 / self.base)
        else:
            first = self.kept_rows < next((rows.size for rows in self.programme.rows.values()), 0)
            self.price_slots, weights = self.row_slot[first], -1 / self.row_unit[first]
        self.price_weights = weights * (self.cost_unit / max(len(weights), 1))

    def states(self, unknowns: np.ndarray) -> np.ndarray:
        return unknowns[: 4 * self.nodes].reshape(-1, 4)[:, :2]

    def balances(self, unknowns: np.ndarray) -> np.ndarray:
        return unknowns[: 4 * self.nodes].reshape(-1, 4)[:, 2:]


def curve(shapes: Floats, unknowns: Floats, which: np.ndarray) -> Floats:
    """Three rows: the value, slope and curvature of each cost function at its own unknown."""
    found = np.empty((3, len(which)))
    kernels.curves(found, np.ascontiguousarray(shapes), unknowns, which.astype(np.intp, copy=False))
    return found


def _typical_size(low: Floats, high: Floats, programme: Programme) -> float:
    """The median range of the variables, but no more than the largest bound of a row."""
    bounds = np.abs(np.concatenate(programme.row_bounds, axis=1))
    bounds, ranges = bounds[np.isfinite(bounds) & (bounds > 0)], high - low
    ranges = ranges[np.isfinite(ranges) & (ranges > 0)]
    sizes = [float(np.median(ranges))] if len(ranges) else []
    return min(sizes + ([float(bounds.max())] if len(bounds) else []), default=1.0)


def _inside(start: Floats, low: Floats, high: Floats, margin: float) -> Floats:
    """The start, moved strictly inside its bounds. NaN gives the middle, or a point near zero."""
    width = np.maximum(high - low, 0)
    near = np.where(np.isnan(start), np.minimum(width / 2, 1.0), margin * np.minimum(width, 4.0))
    moderate = width < 100
    middle = np.where(moderate, low, 0.0) + np.where(moderate, width, 0.0) / 2
    return np.minimum(np.maximum(np.where(np.isnan(start), middle, start), low + near), high - near)


def _pairs(column: Ints, movable: Bools) -> tuple[Ints, Ints]:
    """Every ordered pair of entries that share a movable variable."""
    entries = np.flatnonzero(movable[column])
    entries = entries[np.argsort(column[entries], kind="stable")]
    counts = np.bincount(column[entries], minlength=len(movable))
    partners, begins = counts[column[entries]], (np.cumsum(counts) - counts)[column[entries]]
    offsets = np.repeat(begins - (np.cumsum(partners) - partners), partners)
    return np.repeat(entries, partners), entries[offsets + np.arange(len(offsets))]


def _distinct_edges(first: Ints, second: Ints, size: int) -> tuple[Ints, Ints]:
    """The edges among the pairs with first < second, and each such pair's edge."""
    if not (first < second).any():
        return np.empty((2, 0), dtype=np.intp), first[:0]
    keys, edge = np.unique((first * size + second)[first < second], return_inverse=True)
    return np.array(np.divmod(keys, max(size, 1))), edge


def _pack(nodes: int, places: Ints, parent: Ints) -> tuple[Ints, Ints]:
    """Each row's slot among the unknowns, and the places of the packed nodes.

    Rows share a node when they follow each other in the order, as child and parent or as
    siblings. Their columns of the factor are then nearly alike, so that packing adds little fill.
    """
    if len(places) == nodes:
        return np.empty(0, dtype=np.intp), places
    turn = np.arange(len(places))
    is_row = np.ones(len(places), dtype=bool)
    is_row[places[:nodes]] = False
    related = (parent[:-1] == turn[1:]) | (parent[:-1] == parent[1:])
    follows = np.append(False, is_row[1:] & is_row[:-1] & related)
    lane = (turn - np.maximum.accumulate(np.where(follows, 0, turn))) % 4
    packed_place = np.cumsum(lane == 0) - 1
    leads = is_row & (lane == 0)
    slot = 4 * (nodes + np.cumsum(leads) - 1) + lane
    return slot[places[nodes:]], np.append(packed_place[places[:nodes]], packed_place[leads])
