"""An N-1 secure dispatch (preventive SCOPF), as a checked result."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from kronflow.checks.outages import Finding, OutageCheck
from kronflow.checks.security import SecurityVerdict, check_security, no_flow
from kronflow.grid.case import Case
from kronflow.grid.contingency.after import OutageModel
from kronflow.grid.contingency.events import emergency_percent
from kronflow.grid.loading import MEASURES, measure_per_percent
from kronflow.grid.network import Network
from kronflow.grid.pandapower.contingency import restore_ext_grids
from kronflow.grid.unapplied import require_fixed_set_points
from kronflow.model.errors import Diagnosis, InfeasibleError, InputError, name_some
from kronflow.model.number_formats import counted
from kronflow.model.options import StudyOptions
from kronflow.model.result import Result
from kronflow.model.security import OutageViolation, Security
from kronflow.model.table import Table
from kronflow.model.wording import Note, naming
from kronflow.network.by_interior_point import as_solution
from kronflow.network.prices import reference_weights
from kronflow.network.secure.failures import Failure
from kronflow.network.secure.limits import Limit
from kronflow.network.secure.loop import SecureSolution, solve_secure
from kronflow.studies.dispatch.on_network import network_result
from kronflow.studies.outages import secured_outages

_METHOD = "interior_point"


def secure_dispatch(case: Case, method: str, options: StudyOptions) -> Result:
    outages, network = secured_outages(case, options), case.require_network("--secure")
    _require_supported(case, method, options)
    weights = reference_weights(network, options.reference)
    model = OutageModel(network, case.fleet)
    limits = emergency_percent(network, options.emergency)
    fleet = case.fleet.priced(case.emission_price).ramp_window()
    found = solve_secure(
        *(network, fleet, options, outages, limits, options.emergency_vm),
        fixed_set_points=not case.opf,
        model=model,
    )
    checker = OutageCheck(case, found.solution.point, options, model)
    if found.failures and not options.drop_unsecurable:
        raise _unsecurable(checker, found)
    solution = replace(as_solution(case, found.solution), secured=bool(found.savings))
    result = network_result(case, solution, _METHOD, weights)
    verdict = check_security(
        *(result.check, checker, outages, options),
        binding=[outage for outage, _ in found.savings],
        dropped={failure.outage for failure in found.failures},
    )
    notes = [*verdict.notes, *result.notes]
    if found.failures:
        words = (
            "The search takes back a dropped outage if the final dispatch happens to secure it, "
            "but does not try again to secure it. A dispatch that drops fewer outages may exist."
        )
        notes.append(Note("outages_dropped", words))
    if options.method == "newton":
        words = f"A secure dispatch is solved by {_METHOD}, not by newton."
        notes.append(Note("method_replaced", words))
    if np.isnan(limits).all():
        words = "No branch has a limit, so no flow is limited after an outage."
        notes.append(Note("no_limits", words))
    if network.further_ext_grids.any() and result.make_net is not None:
        result = replace(result, make_net=partial(_with_ext_grids, network, result.make_net))
        notes = [note for note in notes if note.code != "slack_demoted"]
    security = Security(
        premium=solution.cost(fleet) - found.intact_cost,
        intact_cost=found.intact_cost,
        emergency=options.emergency,
        secured=len(verdict.secured),
        binding_table=_binding_table(checker, found),
        dropped_table=_dropped_table(checker, found.failures, verdict),
        split=tuple(outage.label for outage in verdict.splits),
        min_vm_pu=verdict.vm_range_pu[0],
        max_vm_pu=verdict.vm_range_pu[1],
        emergency_vm=options.emergency_vm,
        split_table=_split_table(checker, verdict),
        confirmed=len(verdict.confirmed),
    )
    return replace(
        result,
        check=verdict.check,
        security=security,
        notes=tuple(notes),
        find_fixed_set_point_cost=None,
    )


def _with_ext_grids(network: Network, make_net: Callable[[], Any]) -> Any:
    """`runpp` needs them in the returned net, to find the same flows after an outage."""
    net = make_net()
    restore_ext_grids(net, network)
    return net


def _require_supported(case: Case, method: str, options: StudyOptions) -> None:
    if features := case.fleet.priced(case.emission_price).ramp_window().nonconvex():
        units = dict.fromkeys(unit for names in features.values() for unit in names)
        cure = "Make them convex" if "costs" in features else f"Use --ignore {','.join(features)}"
        raise InputError(
            f"--secure takes no zones, valve points or non-convex costs "
            f"({naming(units, 'unit[|s] {}')}). {cure}, or test the dispatch afterwards with "
            "audit.",
            elements=units,
        )
    if method not in ("newton", _METHOD):
        raise InputError(
            f"Method {method} cannot enforce limits after outages. Drop it, or drop --secure."
        )
    if case.enforce_q_limits:
        raise InputError(
            "--secure keeps the voltage set-points through an outage, and --enforce-q-limits gives "
            "them up. Use --opf in its place."
        )
    if options.emergency_vm is not None and not case.opf:
        raise InputError(
            "--emergency-vm is enforced by moving the voltage set-points, which needs --opf. Add "
            "that, or give the range to the contingencies study, which only reports."
        )
    if not case.opf:
        require_fixed_set_points(case)


def _bus_of(network: Network, limit: Limit) -> int:
    """The first of the buses that switches join to the node of a voltage limit."""
    return int(np.argmax(network.bus_node == limit.element))


def _place(network: Network, limit: Limit | None) -> dict[str, Any]:
    if limit is None:
        return {"branch": None, "bus": None}
    if limit.side:
        return {"branch": None, "bus": network.bus_labels[_bus_of(network, limit)]}
    return {"branch": network.branches.label[limit.element], "bus": None}


def _table(rows: list[dict[str, Any]], *names: str) -> Table:
    """Labels are kept as objects, so that a missing one does not turn the others into floats."""
    columns = dict(Table.from_records(rows, *names).columns)
    for name in {"branch", "bus"} & columns.keys():
        columns[name] = np.array(columns[name], dtype=object)
    return Table(columns)


def _binding_table(checker: OutageCheck, found: SecureSolution) -> Table:
    """Sorted by the saving if the limit were eased by one percent, the largest first."""
    network, rows = checker.network, []
    in_own_unit = checker.limits_percent * measure_per_percent(network)
    for (outage, limit), saving in found.savings.items():
        if limit.side:
            value = (checker.vm_max_pu if limit.side > 0 else checker.vm_min_pu)[0]
            unit, price = "pu", saving
        else:
            value, unit = in_own_unit[limit.element], MEASURES[network.branches.kind[limit.element]]
            value *= 1.0 if unit == "%" else outage.share_left(limit.element)
            price = saving / value
        amounts = {"limit": float(value), "limit_unit": unit, "shadow_price": float(price)}
        rows.append({"outage": outage.label, **_place(network, limit), **amounts})
    rows.sort(key=lambda row: -row["shadow_price"] * row["limit"])
    return _table(rows, "outage", "branch", "limit", "limit_unit", "shadow_price", "bus")


def _dropped_table(
    checker: OutageCheck, failures: list[Failure], verdict: SecurityVerdict
) -> Table:
    rows = []
    for failure in failures:
        finding, limit = verdict.findings[failure.outage], failure.limit
        row = {"outage": failure.outage.label, **_place(checker.network, limit)}
        row |= dict.fromkeys(("least_overload_mva", "overload_mva"), np.nan)
        row |= dict.fromkeys(("least_excess_pu", "excess_pu"), np.nan)
        if limit is None:
            row["reason"] = "no power flow"
        else:
            row["reason"] = "voltage" if limit.side else "overload"
            row["least_excess_pu" if limit.side else "least_overload_mva"] = failure.excess
        if finding is not None and len(finding.branches):
            branch, row["overload_mva"] = _largest_overload(checker, finding)
            if row["branch"] is None:
                row["branch"] = checker.network.branches.label[branch]
        if finding is not None and len(finding.buses) and checker.emergency_vm is not None:
            row["excess_pu"] = float(checker.voltage_excess(finding.vm_pu, finding.buses).max())
        rows.append(row)
    names = ("outage", "branch", "least_overload_mva", "overload_mva", "reason")
    return _table(rows, *names, "bus", "least_excess_pu", "excess_pu")


def _largest_overload(checker: OutageCheck, finding: Finding) -> tuple[int, float]:
    """Its branch, and its size in MVA."""
    branches = finding.branches
    over = (finding.loadings_percent - checker.limits_percent[branches]) * checker.is_limit[
        branches
    ]
    over *= checker.network.branches.full_mva[branches] / 100
    over *= [finding.outage.share_left(branch) for branch in branches.tolist()]
    return int(branches[over.argmax()]), float(over.max())


def _split_table(checker: OutageCheck, verdict: SecurityVerdict) -> Table:
    overloading = [f for o in verdict.splits if (f := verdict.findings[o]) and len(f.branches)]
    overloading.sort(key=lambda finding: -finding.worst_ratio)
    lost = [checker.base.after(finding.outage).lost for finding in overloading]
    return Table(
        {
            "outage": [finding.outage.label for finding in overloading],
            "branch": [checker.network.branches.label[f.worst_branch] for f in overloading],
            "emergency_loading_percent": [100 * finding.worst_ratio for finding in overloading],
            "unsupplied_mw": [part.load_mw for part in lost],
            "lost_generation_mw": [part.generation_mw for part in lost],
        }
    )


def _least_violation(checker: OutageCheck, failure: Failure) -> OutageViolation:
    network, outage, limit, excess = checker.network, failure.outage, failure.limit, failure.excess
    if limit is None:
        return replace(no_flow(outage), message="no dispatch that was tried has an AC power flow")
    if limit.side:
        bus = _bus_of(network, limit)
        bound = float((checker.vm_max_pu if limit.side > 0 else checker.vm_min_pu)[bus])
        side = "above" if limit.side > 0 else "below"
        words = f"bus {network.bus_labels[bus]} stays {excess:.4g} pu {side} its limit of {bound:g}"
        found = checker.voltage(outage, bus, bound + limit.side * excess, True)
        return replace(found, kind="outage_voltage", message=words)
    branch = limit.element
    name, ends = network.branches.describe(branch, network.bus_labels)
    per_percent = float(network.branches.full_mva[branch]) / 100
    bound = float(checker.limits_percent[branch]) * per_percent * outage.share_left(branch)
    measure = "MW" if network.branches.kind[branch] == "mw" else "MVA"
    return OutageViolation(
        *("outage", network.branches.label[branch], bound + excess, bound, excess, measure),
        f"{name} (bus {ends}) stays {excess:.4g} {measure} over its limit of {bound:.6g}",
        outage=outage.label,
        before=float(checker.loading_before[branch]) * per_percent,
        caused=True,
    )


def _unsecurable(checker: OutageCheck, found: SecureSolution) -> InfeasibleError:
    violations = [
        replace(least, message=f"after the loss of {checker.name(failure.outage)}, {least.message}")
        for failure in found.failures
        for least in [_least_violation(checker, failure)]
    ]
    count, shown = len(violations), 12
    lines = [violation.message for violation in violations[:shown]]
    if count > shown:
        lines.append(f"and after {name_some((v.outage for v in violations[shown:]), 40)}")
    head = f"No secure dispatch found: {counted(count, 'outage')} cannot be secured."
    kinds = {violation.kind for violation in violations}
    easing = {"outage": "raise --emergency", "outage_voltage": "widen --emergency-vm"}
    cures = " or ".join(words for kind, words in easing.items() if kind in kinds)
    closest = dict(zip(checker.case.fleet.labels, found.solution.p_mw.tolist(), strict=True))
    return InfeasibleError(
        "\n  ".join([head, *lines]) + f"\nUse --drop-unsecurable to secure the rest, or {cures}.",
        elements=[failure.outage.label for failure in found.failures],
        diagnosis=Diagnosis("outage", overloads=tuple(violations), closest_dispatch_mw=closest),
        rounds=found.solution.rounds,
    )
