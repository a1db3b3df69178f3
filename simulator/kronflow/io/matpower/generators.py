"""MATPOWER's gen and gencost matrices."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kronflow.io import limits
from kronflow.io.matpower.matrices import PQ, REFERENCE, CaseMatrix
from kronflow.io.tables.records import repeats
from kronflow.model.costs import Costs, Piecewise
from kronflow.model.data import CapabilityCurve, SiteData
from kronflow.model.errors import Fault
from kronflow.model.fleet import Fleet
from kronflow.model.types import Bools, Floats, Ints


def read_fleet(gen: CaseMatrix, gencost: CaseMatrix, live: Bools) -> Fleet:
    low, high = (gen.column(name, live, finite=False) for name in ("Pmin", "Pmax"))
    wrong = (low > high) | (low == np.inf) | (high == -np.inf)
    gen.check(live & wrong, "Pmin", "this minimum is above Pmax. Correct one.")
    ramp = np.full(len(gen), np.inf)
    for name, per_hour in (("ramp_agc", 60), ("ramp_10", 6), ("ramp_30", 2)):  # The longest wins.
        rate = gen.column(name, live, finite=False)
        ramp = np.where(rate > 0, rate * per_hour, ramp)
    if len(gencost) not in (0, len(gen), 2 * len(gen)):
        problem = (
            f"mpc.gencost has {len(gencost)} rows for {len(gen)} generators. Give each one row."
        )
        gencost.reading.faults.append(Fault(problem, gencost.file, next(iter(gencost.lines), None)))
    fleet = Fleet.of(p_min_mw=low, p_max_mw=high, ramp_up_mw_per_h=ramp, ramp_down_mw_per_h=ramp)
    if len(gencost) >= len(gen) > 0:
        given = gencost.values[: len(gen), 1:3].T
        start, stop = np.where(np.isfinite(given) & (given > 0), given, np.nan)
        words = "A start-up or shut-down cost of [unit|units] {} is negative, and is taken as 0."
        gen.note(live & (given < 0).any(axis=0), "negative_startup_cost", words)
        fleet = fleet.with_columns(startup_cost=start, shutdown_cost=stop)
    return replace(
        fleet, costs=replace(read_costs(gencost, live), valve_origin_mw=fleet.costs.valve_origin_mw)
    )


def read_costs(gencost: CaseMatrix, live: Bools, first_row: int = 0) -> Costs:
    polynomial = np.zeros((4, len(live)))
    curves: dict[int, Piecewise] = {}
    for unit in np.flatnonzero(live[: len(gencost)]).tolist():
        at = first_row + unit
        model, _, _, count, *rest = gencost.values[at].tolist()
        needed = count * (2 if model == 1 else 1)
        if model not in (1, 2):
            gencost.fault(at, "model", "write 1 (piecewise) or 2 (polynomial).")
        elif not 0 <= needed <= len(rest) or count % 1:
            gencost.fault(at, "n", f"n is {count:g}, but {len(rest)} values follow. Correct it.")
        elif not all(abs(value) <= limits.MAX_MAGNITUDE for value in rest[: int(needed)]):
            gencost.fault(at, "cost", "a value is NaN or infinite. Write a number.")
        elif model == 2:
            rising = rest[: int(needed)][::-1]
            polynomial[: len(rising), unit] = rising[:4]
            if any(rising[4:]):
                gencost.fault(at, "n", "costs above cubic are not modelled. Make it piecewise.")
        else:
            points = dict.fromkeys(zip(rest[: int(needed) : 2], rest[1::2], strict=False))
            if len(points) == 1 and count > 1:  # A fixed unit's one point, repeated.
                polynomial[0, unit] = rest[1]
            elif len(points) < 2 or (np.diff([p for p, _ in points]) < 1e-12).any():
                gencost.fault(at, "cost", "give two or more points, in order of rising MW.")
            else:
                curves[unit] = Piecewise(*zip(*points, strict=True))
    c0, c1, c2, c3 = polynomial
    none = np.zeros(len(live))
    return Costs(c0, c1, c2, c3, none, none, none, curves)


def past_n(gencost: Floats) -> Bools:
    """Which cells of each row lie beyond the coefficients or points that its n counts."""
    used = 4 + gencost[:, 3] * np.where(gencost[:, 0] == 1, 2, 1)
    return np.arange(gencost.shape[1]) >= used[:, None]


def read_sites(gen: CaseMatrix, bus: Ints, kinds: Floats, live: Bools) -> SiteData:
    holds = live & (kinds != PQ)
    asked = gen.column("Vg", holds)
    # MATPOWER assigns set-points in row order, so the last unit of a bus decides.
    last = dict(zip(bus[holds].tolist(), np.flatnonzero(holds).tolist(), strict=True))
    vm = np.full(len(gen), np.nan)
    vm[holds] = asked[[last[place] for place in bus[holds].tolist()]]
    gen.check(holds & (asked <= 0) & (vm <= 0), "Vg", "a set-point must be positive. Correct it.")
    gen.note(
        holds & (vm != asked),
        "shared_set_point",
        "[Unit|Units] {} [takes|take] the voltage set-point of the last unit at [its|their] bus.",
    )
    slack = live & (kinds == REFERENCE)
    slack &= ~repeats(np.where(slack, bus, -1))
    low, high = (gen.column(name, False, finite=False) for name in ("Qmin", "Qmax"))
    gen.check(live & (low > high), "Qmin", "this minimum is above Qmax. Correct one.")
    low, high = (np.where(np.isinf(limit), np.nan, limit) for limit in (low, high))
    p, q = gen.column("Pg", False), np.nan_to_num(gen.column("Qg", live & ~holds))
    names = ("Pc1", "Pc2", "Qc1min", "Qc2min", "Qc1max", "Qc2max")
    corners = np.column_stack([gen.column(name, False)[live] for name in names]).tolist()
    return SiteData(
        bus[live],
        vm[live],
        p[live],
        q[live],
        low[live],
        high[live],
        slack[live],
        capability={
            unit: CapabilityCurve((c[0], c[1]), (c[2], c[3]), (c[4], c[5]))
            for unit, c in enumerate(corners)
            if c[0] != c[1] and np.isfinite(c).all()
        },
        q_per_p=_q_per_p(gen, live)[live],
    )


def _q_per_p(gen: CaseMatrix, live: Bools) -> Floats:
    """MATPOWER ties a dispatchable load's Q to its P, in the ratio of their limits."""
    low, high, p_min = (gen.column(name, False) for name in ("Qmin", "Qmax", "Pmin"))
    loads = live & (p_min < 0) & (gen.column("Pmax", False) == 0)
    words = (
        "Dispatchable [load|loads] {} [has|have] two reactive power limits, so [it has|they have] "
        "no fixed power factor."
    )
    gen.note(loads & (low != 0) & (high != 0), "no_power_factor", words)
    tied = loads & ((low == 0) != (high == 0))
    return np.where(tied, low + high, np.nan) / np.where(tied, p_min, 1.0)
