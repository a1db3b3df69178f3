"""Read `poly_cost` and `pwl_cost`, and write them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from kronflow.grid.pandapower.frames import numbers
from kronflow.grid.sites import Elements
from kronflow.model.costs import Costs, Piecewise
from kronflow.model.errors import Fault, InputError
from kronflow.model.fleet import Fleet
from kronflow.model.types import Bools, Floats, Ints

COLUMNS = {
    "p": ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2", "cp3_eur_per_mw3"),
    "q": ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2", "cq3_eur_per_mvar3"),
}
"""The cubic terms are our own, as is the `offset_eur` of a curve."""


@dataclass(frozen=True, eq=False)
class FoundCosts:
    costs: Costs
    given: Bools
    unowned: list[str]
    """Elements that have a cost, and were not asked for."""


def read_costs(net: pandapowerNet, labels: list[str], sign: Floats, power: str = "p") -> FoundCosts:
    """The costs of the elements called `labels`, as functions of `sign` times their P or Q."""
    place = {label: k for k, label in enumerate(labels)}
    polynomials, counts = np.zeros((4, len(labels))), np.zeros(len(labels), dtype=np.intp)
    curves, faults = {}, []
    unowned: list[str] = []

    def owned(table: pd.DataFrame, rows: Bools) -> list[tuple[int, int]]:
        pairs = zip(table["et"].tolist(), numbers(table, "element").tolist(), strict=True)
        names = {row: f"{et} {index:.0f}" for row, (et, index) in enumerate(pairs) if rows[row]}
        unowned.extend(name for name in names.values() if name not in place)
        return [(row, place[name]) for row, name in names.items() if name in place]

    table = net["poly_cost"]
    values = np.array([numbers(table, column, 0.0) for column in COLUMNS[power]])
    not_finite = ~np.isfinite(values).all(axis=0) | np.isnan(numbers(table, COLUMNS["p"][1]))
    for row, k in owned(table, np.asarray(values.any(axis=0) | (power == "p"))):
        polynomials[:, k] = values[:, row]
        counts[k] += 1
        faults += [(k, "a coefficient in poly_cost is not a finite number.")] * int(not_finite[row])
    table = net["pwl_cost"]
    for row, k in owned(table, table["power_type"].to_numpy() == power) if len(table) else ():
        # A row of poly_cost may be there for the other power alone.
        counts[k] += k in curves or polynomials[:, k].any() or not counts[k]
        offset = numbers(table, "offset_eur", 0.0)[row]
        if (curve := _curve(table["points"].iloc[row], offset, int(sign[k]))) is None:
            faults.append((k, "pwl_cost needs rising [from, to, slope] rows with no gaps."))
        else:
            curves[k] = curve
    faults += [
        (k, "it has more than one cost. Keep one row for it.")
        for k in np.flatnonzero(counts > 1).tolist()
    ]
    if faults:
        raise InputError.from_faults(
            [Fault(f"{labels[k]}: {why}", element=labels[k]) for k, why in faults]
        )
    polynomials[1::2] *= sign
    c0, c1, c2, c3 = polynomials
    fleet = Fleet.of(p_min_mw=0, p_max_mw=0 * sign, c0=c0, c1=c1, c2=c2, c3=c3, piecewise=curves)
    return FoundCosts(fleet.costs, counts > 0, unowned)


def _curve(points: object, offset: float, sign: int) -> Piecewise | None:
    try:
        start, end, slope = np.array(points, dtype=float).T
        valid = np.isfinite([start, end, slope]).all() and (end > start).all()
        if not (valid and np.allclose(start[1:], end[:-1], rtol=0, atol=1e-9)):
            return None
    except (ValueError, TypeError, IndexError):
        return None
    # As in pandapower, the first segment's line passes through the origin.
    cost = offset + np.cumsum([start[0] * slope[0], *((end - start) * slope)])
    p_mw = sign * np.append(start[0], end)[::sign]
    return Piecewise(tuple(p_mw.tolist()), tuple(cost[::sign].tolist()))


def write_costs(
    net: pandapowerNet, elements: Elements, sign: Ints, **by_power: Costs | None
) -> None:
    """Replace these elements' costs. `sign` is as in `read_costs`."""
    polynomials = pd.DataFrame(0.0, range(len(sign)), net["poly_cost"].columns)
    polynomials["element"], polynomials["et"] = elements.index, elements.table
    curves, needed = [], np.zeros(len(sign), dtype=bool)
    for power, costs in by_power.items():
        if costs is None:
            continue
        terms = np.array([costs.c0, sign * costs.c1, costs.c2, sign * costs.c3])
        plain = np.ones(len(sign), dtype=bool)
        for k, curve in costs.piecewise.items():
            p_mw, cost = sign[k] * np.array(curve.p_mw)[:: sign[k]], curve.cost[:: sign[k]]
            slopes = np.diff(cost) / np.diff(p_mw)
            points = np.column_stack([p_mw[:-1], p_mw[1:], slopes + terms[1, k]]).tolist()
            offset = terms[0, k] + cost[0] - slopes[0] * p_mw[0]
            curves.append((power, elements.index[k], elements.table[k], points, offset))
            terms[:2, k], plain[k] = 0, terms[2:, k].any()
        needed |= plain & (terms.any(axis=0) | (power == "p"))
        for column, values in zip(COLUMNS[power], terms, strict=True):
            if column in polynomials or values.any():
                polynomials[column] = values
    owners = set(zip(elements.table.tolist(), elements.index.tolist(), strict=True))
    pieces = pd.DataFrame(curves, columns=["power_type", "element", "et", "points", "offset_eur"])
    for name, new in (("poly_cost", polynomials[needed]), ("pwl_cost", pieces)):
        old = net[name]
        others = old.loc[[o not in owners for o in zip(old["et"], old["element"], strict=True)]]
        parts = [part for part in (others, new) if len(part)] or [others]
        net[name] = pd.concat(parts, ignore_index=True)
