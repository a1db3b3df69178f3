"""Explain an infeasible AC OPF: what must be shed or curtailed, and the limits at fault.

Three relaxations are tried in turn. The first may shed load and curtail generation. The second may
also use slack injections at any bus. The third may exceed the branch limits as well.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from kronflow.grid.loading import measure_per_percent, overload
from kronflow.model.errors import FIXED_SET_POINTS, Cause, Diagnosis, InfeasibleError, name_some
from kronflow.model.options import Settings
from kronflow.model.types import Floats, Label
from kronflow.model.violation import Violation
from kronflow.network.opf.elastic import (
    Shedding,
    allow_shedding,
    allow_slack_injections,
    shedding_in,
)
from kronflow.network.opf.layout import LOWEST_PU
from kronflow.network.opf.least_overload import find_least_overload
from kronflow.network.opf.problem import Statement
from kronflow.network.opf.solution import OpfSolution, read
from kronflow.network.overloads import listed, overload_error, overloaded_branches
from kronflow.network.shadow_prices import shadow_prices_of_opf
from kronflow.solvers.engines.interior import solve
from kronflow.solvers.engines.programme import ProgrammeResult

_NEGLIGIBLE_PU = 1e-7
_CURES = {
    "capacity": "Lower the load or add capacity.",
    "minimum_output": "Raise the load, lower a minimum output or take a unit out.",
    "branch": "Raise those ratings, change the load, or use --no-line-limits.",
    "angle": "Widen those angle limits, or change the load.",
    "voltage": "Widen those limits, change taps or set-points, or add reactive support.",
    "power_flow": "The network is at the edge of voltage collapse. Lower the load, or add "
    "reactive support.",
}
_CAUSE_OF: dict[str, Cause] = {
    "branch": "branch",
    "transfer": "capacity",
    "angle": "angle",
    "voltage": "voltage",
    "reactive": "voltage",
}


def explain(
    state: Callable[..., Statement], settings: Settings
) -> InfeasibleError | ProgrammeResult | None:
    """The reason that the problem is infeasible, or a feasible point if it turns out to have one.

    None if no relaxation converged. `state` makes the problem, which has a single period.
    """
    for with_slack_injections in (False, True):
        problem = state(costless=True)
        allow_shedding(problem, 1.0)
        if with_slack_injections:
            allow_slack_injections(problem, 1.0)
        if (found := solve(problem.programme)).converged:
            least = read(problem, found).period(0)
            error = _shedding_error(problem, least, shedding_in(found))
            return error.at_prices(shadow_prices_of_opf(problem.network, least)) if error else found
    closest = find_least_overload(state, settings, at_any_load=True)
    if closest is None or (error := _overload_error(problem, closest)) is None:
        return None
    return error.at_prices(shadow_prices_of_opf(problem.network, closest))


def _shedding_error(
    problem: Statement, closest: OpfSolution, shedding: Shedding
) -> InfeasibleError | None:
    injected = shedding.slack_injection_mva[0]
    shed_mw = shedding.shed_mw[0] + np.maximum(injected.real, 0)
    curtailed_mw = shedding.curtailed_mw[0] + np.maximum(-injected.real, 0)
    shed, curtailed, mvar = (_by_bus(problem, x) for x in (shed_mw, curtailed_mw, injected.imag))
    if not (shed or curtailed or mvar):
        return None
    lacks = [
        f"{sum(map(abs, where.values())):.6g} {words}, {_places(where, words.split()[0])}"
        for where, words in (
            (shed, "MW of load must be shed"),
            (curtailed, "MW of generation must be curtailed"),
            ({bus: q for bus, q in mvar.items() if q > 0}, "Mvar more must be supplied"),
            ({bus: q for bus, q in mvar.items() if q < 0}, "Mvar more must be absorbed"),
        )
        if where
    ]
    amount = shed_mw.sum() + curtailed_mw.sum() + np.abs(injected.imag).sum()
    ranked = sorted(_binding(problem, closest, amount), key=lambda pair: -pair[0])
    forcing = [limit for worth, limit in ranked if worth > 1e-3 * ranked[0][0]]
    cause = _cause(problem, closest, forcing, shed_mw - curtailed_mw, bool(mvar))
    opening = "Load shedding cannot meet every limit" if mvar else "The limits cannot all be met"
    lines = [f"No feasible dispatch found. {opening}: {'; and '.join(lacks)}."]
    if cause in ("capacity", "minimum_output"):
        forcing = [limit for limit in forcing if limit.kind == "transfer"]
        lines.append(f"The units there are at their {'maximum' if shed else 'minimum'}.")
    if forcing:
        lines.append(f"The limits that force it:{listed(forcing, 8)}")
    diagnosis = Diagnosis(
        cause,
        shortfall_mw=sum(shed.values()) or None,
        surplus_mw=sum(curtailed.values()) or None,
        closest_dispatch_mw=dict(zip(problem.fleet.labels, closest.p_mw.tolist(), strict=True)),
        shed_mw=shed,
        curtailed_mw=curtailed,
        lacking_mvar=mvar,
        forced_by=tuple(forcing),
    )
    elements = [limit.element for limit in forcing if limit.element is not None]
    lines += [_CURES[cause], *[FIXED_SET_POINTS] * (problem.fixed_set_points and cause == "branch")]
    return InfeasibleError("\n".join(lines), elements=elements, diagnosis=diagnosis)


def _cause(
    problem: Statement, closest: OpfSolution, forcing: list[Violation], short_mw: Floats, mvar: bool
) -> Cause:
    """With an island's units all at maximum or minimum, other limits only change the losses."""
    short, layout = short_mw.sum() > 0, problem.layout
    at_end = closest.p_mw == (problem.high_mw[0] if short else problem.low_mw[0])
    lacks = np.abs(short_mw) > _NEGLIGIBLE_PU * layout.base_mva
    lacking = [i for i in problem.network.islands if lacks[layout.place[i.nodes]].any()]
    if not mvar and all(at_end[island.units].all() for island in lacking):
        return "capacity" if short else "minimum_output"
    return _CAUSE_OF[forcing[0].kind] if forcing else "power_flow"


def _binding(
    problem: Statement, closest: OpfSolution, amount: float
) -> Iterator[tuple[float, Violation]]:
    """Each binding limit, with the shedding that relaxing it by the same share would save."""
    network, branches = problem.network, problem.network.branches

    def limit(kind: str, label: Label, value: float, measure: str, words: str) -> Violation:
        return Violation(kind, label, float(value), float(value), 0.0, measure, words)

    def end(price: float) -> str:
        return "upper" if price > 0 else "lower"

    ratings = branches.limit_percent * measure_per_percent(network)
    for k in np.flatnonzero(closest.branch_worth).tolist():
        name, ends = branches.describe(k, network.bus_labels)
        measure = overload(network, k, 0.0, enforced=True).measure
        words = f"{name} (bus {ends}) is at its limit of {ratings[k]:.6g} {measure}"
        yield (
            closest.branch_worth[k],
            limit("branch", branches.label[k], ratings[k], measure, words),
        )
    angle_prices = np.append(closest.angle_shadow_prices, 0.0)[branches.link]
    for k in np.flatnonzero(angle_prices).tolist():
        name, ends = branches.describe(k, network.bus_labels)
        rad = network.links.angle_limits_rad[int(angle_prices[k] > 0), branches.link[k]]
        words = f"{name} (bus {ends}) is at its angle limit of {np.degrees(rad):.5g} degrees"
        found = limit("angle", branches.label[k], np.degrees(rad), "degrees", words)
        yield abs(angle_prices[k]) * max(abs(rad), 0.01), found
    if problem.fixed_set_points:
        return
    (low, high), labels = problem.vm_range, _labels(problem)
    for node in np.flatnonzero(np.nan_to_num(closest.vm_shadow_prices)).tolist():
        price, vm_pu, bus = closest.vm_shadow_prices[node], abs(closest.v[node]), labels.get(node)
        if bus is not None and vm_pu > 1.001 * LOWEST_PU:
            at = "fixed set-point" if low[node] == high[node] else f"{end(price)} limit"
            words = f"bus {bus} is at its {at} of {vm_pu:.6g} pu"
            yield abs(price) / 10, limit("voltage", bus, vm_pu, "pu", words)
    units, lines = (
        [f"unit {label}" for label in problem.fleet.labels],
        list(network.dc_lines.labels),
    )
    for kind, measure, owners, names, values, prices in (
        ("reactive", "Mvar", problem.fleet.labels, units, closest.q_mvar, closest.q_shadow_prices),
        ("reactive", "Mvar", 2 * lines, 2 * lines, closest.dc_mvar, closest.dc_mvar_shadow_prices),
        ("transfer", "MW", lines, lines, closest.dc_mw, closest.dc_shadow_prices),
    ):
        for owner, name, value, price in zip(owners, names, values.flat, prices.flat, strict=True):
            if abs(price) > 1e-6:
                words = f"{name} is at its {end(price)} limit of {value + 0.0:.6g} {measure}"
                worth = abs(price) * max(abs(value), amount / 10)
                yield worth, limit(kind, owner, value, measure, words)


def _overload_error(problem: Statement, closest: OpfSolution) -> InfeasibleError | None:
    network, branches = problem.network, problem.network.branches
    found = overloaded_branches(network, closest.v, among=closest.branch_worth > 0)
    cause: Cause = "branch" if found else "angle"
    for k in np.flatnonzero(np.append(closest.angle_shadow_prices, 0.0)[branches.link]).tolist():
        first, second = closest.v[network.links.ends[:, branches.link[k]]]
        value = float(np.angle(first / second, deg=True))
        limit = float(
            np.clip(value, *np.degrees(network.links.angle_limits_rad[:, branches.link[k]]))
        )
        if abs(value - limit) > 1e-4:
            name, ends = branches.describe(k, network.bus_labels)
            words = f"{name} (bus {ends}) spans {value:.5g} degrees, past its limit of {limit:.5g}"
            label = branches.label[k]
            found.append(
                Violation("angle", label, value, limit, abs(value - limit), "degrees", words)
            )
    if not found:
        return None
    reason = (
        "No feasible dispatch found. No voltages within their limits keep these branches within "
        "theirs, whatever the load. At the least excess:"
    )
    return overload_error(reason, found, _CURES[cause], cause)


def _labels(problem: Statement) -> dict[int, Label | None]:
    islands = problem.network.islands
    return {n: b for i in islands for n, b in zip(i.nodes.tolist(), i.node_labels, strict=True)}


def _by_bus(problem: Statement, by_place: Floats) -> dict[Label, float]:
    """Amounts by bus, largest first. An auxiliary node counts to a neighbour."""
    layout, labels = problem.layout, _labels(problem)
    found: dict[Label, float] = {}
    sizes, ends = np.abs(by_place), layout.links.ends
    for place in np.argsort(-sizes)[: (sizes > _NEGLIGIBLE_PU * layout.base_mva).sum()]:
        near = (labels[node] for node in layout.nodes[[place, *ends[::-1][ends == place]]])
        bus = next((label for label in near if label is not None), "(hidden)")
        found[bus] = found.get(bus, 0.0) + float(by_place[place])
    return found


def _places(where: dict[Label, float], measure: str) -> str:
    if len(where) == 1:
        return f"at bus {next(iter(where))}"
    return "at buses " + name_some((f"{b} ({abs(x):.4g} {measure})" for b, x in where.items()), 5)
