"""The search's move: two units trade output over a run of periods, by dynamic programming.

In each period one of the two stands on a promising output (a kink of its cost, a limit, a full
ramp away from either, or a random step) and the other keeps the balance. The cheapest path through
these candidates that keeps the ramps replaces the present one. Noise on the costs anneals it.
"""

from __future__ import annotations

import math

import numpy as np
from numba import njit

from kronflow.model.compiling import compiled
from kronflow.model.types import Floats, Ints
from kronflow.solvers.horizon.nonconvex.units import Units
from kronflow.solvers.nonconvex.envelope import SNAP_MW

_LOW, _HIGH, _UP, _DOWN, _WEIGHT = range(5)
_NEAR_KINKS = 4  # on either side of the present output
_MOST_TARGETS = 6 * _NEAR_KINKS + 12
_NOISE_MASK = 2**12 - 1


class Pairs:
    def __init__(self, units: Units, rng: np.random.Generator) -> None:
        self.units, self.rng = units, rng
        curves, self.loss = units.curves, units.loss
        limits = [units.low_mw, units.high_mw, units.up_mw, units.down_mw, units.weight]
        terms = [[c.c1 + c.lines[0][1], c.c2, c.c3, c.e, c.f / math.pi, c.origin] for c in curves]
        self.tables = (
            np.array(np.stack(limits, axis=-1), dtype=float, order="C"),
            np.array(terms),
            _padded([list(c.points) for c in curves]),
            _padded([np.diff([slope for _, slope in c.lines]).tolist() for c in curves]),
            _padded([c.kinks for c in curves]),
            _padded([[edge for zone in c.zones.items() for edge in zone] for c in curves]),
            np.array(self.loss.b, dtype=float, order="C"),
        )
        self.penalty = 1e3 * units.price_scale() * float(units.horizon.hours.max())

    def trade(
        self, p_mw: Floats, pairs: Ints, span: tuple[int, int], temperatures: Floats
    ) -> Floats:
        """The schedule after one move of each pair, from the span's first period up to its end.

        It must keep every limit but the balance, which the moves restore where they can.
        """
        p_mw, count = np.array(p_mw, order="C"), len(pairs)
        offsets = self.rng.integers(_NOISE_MASK, size=count)
        steps = self.rng.choice([-1.0, 1.0], count) * 10 ** self.rng.uniform(-3.5, -0.5, count)
        _trade(
            p_mw,
            1 - self.loss.incremental(p_mw),
            self.units.horizon.mismatch_mw(p_mw),
            np.column_stack([pairs, np.tile(span, (count, 1)), offsets]).astype(
                np.int64, order="C"
            ),
            np.column_stack([temperatures, steps]),
            self.rng.gumbel(size=_NOISE_MASK + 1),
            self.penalty,
            *self.tables,
            np.empty((len(p_mw), 2 * _MOST_TARGETS + 2, 3)),
            np.empty((len(p_mw), 2 * _MOST_TARGETS + 2), dtype=np.int64),
            np.empty(_MOST_TARGETS),
        )
        return p_mw


def _padded(rows: list[list[float]]) -> Floats:
    """Rows of one length, each ending in at least one infinity."""
    width = max(map(len, rows)) + 1
    return np.array([row + [math.inf] * (width - len(row)) for row in rows])


@njit(error_model="numpy", fastmath={"contract"})
def _cost(p: float, unit: int, terms: Floats, points: Floats, slope_changes: Floats) -> float:
    """Less its constant. The series is |sin| to 1e-10, at a fraction of the library's time."""
    turns = (p - terms[unit, 5]) * terms[unit, 4]
    x = (math.pi * (turns - np.floor(turns) - 0.5)) ** 2
    tail = 1 / 40320 - x * (1 / 3628800 - x * (1 / 479001600 - x * (1 / 87178291200)))
    cost = terms[unit, 3] * (1 - x * (1 / 2 - x * (1 / 24 - x * (1 / 720 - x * tail))))
    k = 0
    while points[unit, k] < p:
        cost += slope_changes[unit, k] * (p - points[unit, k])
        k += 1
    return cost + p * (terms[unit, 0] + p * (terms[unit, 1] + p * terms[unit, 2]))


@njit(error_model="numpy")
def _in_zone(p: float, unit: int, zone_edges: Floats) -> bool:
    k = 0
    while zone_edges[unit, k] < p:
        k += 1
    return k % 2 == 1 and p < zone_edges[unit, k]


@njit(error_model="numpy")
def _window(
    p_mw: Floats, limits: Floats, t: int, unit: int, fixed_before: bool, fixed_after: bool
) -> tuple[float, float]:
    """A unit's range in a period, given those of its neighbouring outputs that are held."""
    low, high = limits[t, unit, _LOW], limits[t, unit, _HIGH]
    if fixed_before and t > 0:
        low = max(low, p_mw[t - 1, unit] - limits[t, unit, _DOWN])
        high = min(high, p_mw[t - 1, unit] + limits[t, unit, _UP])
    if fixed_after and t + 1 < len(p_mw):
        low = max(low, p_mw[t + 1, unit] - limits[t + 1, unit, _UP])
        high = min(high, p_mw[t + 1, unit] + limits[t + 1, unit, _DOWN])
    return low, high


@njit(error_model="numpy")
def _fill_targets(
    targets: Floats, p_mw: Floats, limits: Floats, kinks: Floats, t: int, unit: int, ahead: bool
) -> int:
    """Fill in the outputs at, or a ramp away from, nearby kinks and the neighbouring outputs."""
    targets[0], targets[1] = _window(p_mw, limits, t, unit, t >= 0, t >= 0)
    count, middle = 2, 0
    while kinks[unit, middle] < p_mw[t, unit]:
        middle += 1
    if ahead and t + 1 < len(p_mw):
        below, above = limits[t + 1, unit, _UP], limits[t + 1, unit, _DOWN]
        neighbour = p_mw[t + 1, unit]
    else:
        below, above = limits[t, unit, _DOWN], limits[t, unit, _UP]
        neighbour = p_mw[max(t - 1, 0), unit]
    targets[count], targets[count + 1] = neighbour - below, neighbour + above
    count += 2
    for k in range(max(middle - _NEAR_KINKS, 0), min(middle + _NEAR_KINKS, kinks.shape[1] - 1)):
        kink = kinks[unit, k]
        targets[count], targets[count + 1], targets[count + 2] = kink, kink - below, kink + above
        count += 3
    return count


@compiled(error_model="numpy")
def _trade(  # noqa: C901 - one loop nest, as calls with this many arrays are slow
    p_mw: Floats,
    delivery: Floats,
    mismatch: Floats,
    moves: Ints,
    temperature_and_step: Floats,
    noise: Floats,
    penalty: float,
    limits: Floats,
    terms: Floats,
    points: Floats,
    slope_changes: Floats,
    kinks: Floats,
    zone_edges: Floats,
    b: Floats,
    states: Floats,
    parents: Ints,
    targets: Floats,
) -> None:
    """A state is the outputs of the two units and the least cost of getting there."""
    for move in range(len(moves)):
        i, j, first, end = moves[move, 0], moves[move, 1], moves[move, 2], moves[move, 3]
        draw, temperature, step = (
            moves[move, 4],
            temperature_and_step[move, 0],
            temperature_and_step[move, 1],
        )
        count = best = 0
        for t in range(first, end):
            count_before, best_before, count, best = count, best, 0, 0
            unbalanced = abs(mismatch[t]) > SNAP_MW
            for side in range(2):
                u, v = (i, j) if side == 0 else (j, i)
                low_u, high_u = _window(p_mw, limits, t, u, t == first, t == end - 1)
                low_v, high_v = _window(p_mw, limits, t, v, t == first, t == end - 1)
                up_u, down_u = limits[t, u, _UP], limits[t, u, _DOWN]
                up_v, down_v = limits[t, v, _UP], limits[t, v, _DOWN]
                now_u, now_v = p_mw[t, u], p_mw[t, v]
                target_count = _fill_targets(
                    targets, p_mw, limits, kinks, t, u, moves[move, 4] % 2 == 0
                )
                targets[target_count], targets[target_count + 1] = low_u, high_u
                targets[target_count + 2] = now_u + step * (
                    limits[t, u, _HIGH] - limits[t, u, _LOW]
                )
                targets[target_count + 3] = now_u if unbalanced else math.inf
                target_count += 4
                if t > first:
                    targets[target_count] = states[t - 1, best_before, side] + up_u
                    targets[target_count + 1] = states[t - 1, best_before, side] - down_u
                    target_count += 2
                for k in range(side - 1, target_count):  # -1 keeps the present outputs
                    p_u, p_v, missed = now_u, now_v, abs(mismatch[t]) if unbalanced else 0.0
                    if k >= 0:
                        p_u = targets[k]
                        if not low_u <= p_u <= high_u or (p_u == now_u and not unbalanced):
                            continue
                        d = p_u - now_u
                        surplus = mismatch[t] + d * (delivery[t, u] - b[u, u] * d)
                        slope = delivery[t, v] - 2 * b[u, v] * d
                        if b[v, v] == 0:
                            p_v -= surplus / slope
                        else:
                            root = np.sqrt(slope * slope + 4 * b[v, v] * surplus)
                            p_v -= 2 * surplus / (slope + root)
                        missed = 0.0
                        if unbalanced and not math.isnan(p_v):
                            least, most = _window(p_mw, limits, t, v, unbalanced, unbalanced)
                            p_v = min(max(p_v, least), most)
                            p_v = now_v if _in_zone(p_v, v, zone_edges) else p_v
                            d = p_v - now_v
                            missed = abs(surplus + d * (slope - b[v, v] * d))
                        if not low_v <= p_v <= high_v:
                            continue
                        if _in_zone(p_u, u, zone_edges) or _in_zone(p_v, v, zone_edges):
                            continue
                    value, parent = 0.0 if t == first else math.inf, 0
                    least_u, most_u = p_u - up_u - 2 * SNAP_MW, p_u + down_u + 2 * SNAP_MW
                    least_v, most_v = p_v - up_v - 2 * SNAP_MW, p_v + down_v + 2 * SNAP_MW
                    for s in range(count_before):
                        was_u, was_v = states[t - 1, s, side], states[t - 1, s, 1 - side]
                        fits = (least_u <= was_u) & (was_u <= most_u)
                        fits &= (least_v <= was_v) & (was_v <= most_v)
                        offer = states[t - 1, s, 2] if fits | ((k < 0) & (s == 0)) else math.inf
                        parent = s if offer < value else parent
                        value = offer if offer < value else value
                    if value == math.inf:
                        continue
                    draw = (draw + 1) & _NOISE_MASK
                    value += penalty * missed - temperature * noise[draw]
                    value += limits[t, u, _WEIGHT] * _cost(p_u, u, terms, points, slope_changes)
                    value += limits[t, v, _WEIGHT] * _cost(p_v, v, terms, points, slope_changes)
                    states[t, count, side], states[t, count, 1 - side] = p_u, p_v
                    states[t, count, 2], parents[t, count] = value, parent
                    best = count if value < states[t, best, 2] else best
                    count += 1
        for t in range(end - 1, first - 1, -1):
            for side in range(2 if best else 0):
                u = moves[move, side]
                d = states[t, best, side] - p_mw[t, u]
                p_mw[t, u] = states[t, best, side]
                mismatch[t] += d * (delivery[t, u] - b[u, u] * d)
                for v in range(len(b)):
                    delivery[t, v] -= 2 * b[u, v] * d
            best = parents[t, best]
