"""A dispatch that is secured against outages, as a checked result."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kronflow.checks.outages import OutageCheck
from kronflow.grid.case import Case
from kronflow.grid.contingency.events import emergency_percent
from kronflow.grid.loading import MEASURES, measure_per_percent
from kronflow.grid.network import Network
from kronflow.grid.unapplied import require_fixed_set_points
from kronflow.model.errors import Diagnosis, InfeasibleError, InputError, name_some
from kronflow.model.options import StudyOptions
from kronflow.model.result import Result
from kronflow.model.security import OutageViolation, Security
from kronflow.model.table import Table
from kronflow.model.types import Floats
from kronflow.model.wording import Note
from kronflow.network.operable import as_solution
from kronflow.network.prices import reference_weights
from kronflow.network.secure.failures import Failure
from kronflow.network.secure.loop import SecureSolution, solve_secure
from kronflow.studies.dispatch.on_network import network_result
from kronflow.studies.outages import (
    Findings,
    nearest_to_limits,
    no_flow,
    outage_check,
    secured_outages,
    voltage_range,
    with_outages,
)

_METHOD = "interior_point"


def secure_dispatch(case: Case, method: str, options: StudyOptions) -> Result:
    outages, network = secured_outages(case, options), case.require_network("--secure")
    _require_supported(case, method)
    weights = reference_weights(network, options.reference)
    limits = emergency_percent(network, options.emergency)
    fleet = case.fleet.priced(case.emission_price).ramp_window()
    found = solve_secure(network, fleet, options, outages, limits, fixed_set_points=not case.opf)
    judge = outage_check(case, found.solution.point, options.emergency)
    if found.failures and not options.drop_unsecurable:
        raise _unsecurable(judge, found)
    solution = replace(as_solution(case, found.solution), secured=bool(found.worth))
    result = network_result(case, solution, _METHOD, weights)

    dropped = {failure.outage for failure in found.failures}
    findings = judge.findings(outages, options.progress)
    binding = [outage for outage, _ in found.worth] or nearest_to_limits(findings, dropped)
    judge.confirm(list(dict.fromkeys(binding)))
    check, voltages = with_outages(result.check, judge, findings, dropped)
    notes = [voltages, *result.notes]
    if options.method == "newton":
        notes.append(Note("method_replaced", f"--secure is solved by {_METHOD}, not by newton."))
    if np.isnan(limits).all():
        notes.append(Note("no_limits", "no branch has a limit, so none is held after an outage."))
    security = Security(
        solution.cost(fleet) - found.intact_cost,
        found.intact_cost,
        options.emergency,
        len(findings) - len(dropped),
        _binding_table(network, found, limits),
        _dropped_table(judge, found.failures, findings),
        tuple(outage.label for outage in outages if outage not in findings),
        *voltage_range(findings, dropped),
    )
    return replace(
        result, check=check, security=security, notes=tuple(notes), find_fixed_set_point_cost=None
    )


def _require_supported(case: Case, method: str) -> None:
    if features := case.fleet.priced(case.emission_price).ramp_window().nonconvex():
        units = dict.fromkeys(unit for names in features.values() for unit in names)
        cure = "Make them convex" if "costs" in features else f"Use --ignore {','.join(features)}"
        raise InputError(
            f"--secure takes no zones, valve points or non-convex costs (unit {name_some(units)}). "
            f"{cure}, or test the dispatch afterwards with audit.",
            elements=units,
        )
    if method not in ("newton", _METHOD):
        raise InputError(
            f"Method {method} cannot hold limits after outages. Drop it, or drop --secure."
        )
    if case.enforce_q_limits:
        raise InputError(
            "--secure keeps the voltage set-points through an outage, and --enforce-q-limits gives "
            "them up. Use --opf in its place."
        )
    if not case.opf:
        require_fixed_set_points(case)


def _binding_table(network: Network, found: SecureSolution, limits_percent: Floats) -> Table:
    pairs = sorted(found.worth, key=lambda pair: -found.worth[pair])
    branch = np.array([branch for _, branch in pairs], dtype=np.intp)
    limit = (limits_percent * measure_per_percent(network))[branch]
    return Table(
        {
            "outage": [outage.label for outage, _ in pairs],
            "branch": network.branches.label[branch],
            "limit": limit,
            "limit_unit": [MEASURES[k] for k in network.branches.kind[branch]],
            "shadow_price": np.array([found.worth[pair] for pair in pairs]) / limit,
        }
    )


def _dropped_table(judge: OutageCheck, failures: list[Failure], findings: Findings) -> Table:
    branches, rows = judge.network.branches, []
    for failure in failures:
        finding, branch, now_mva = findings[failure.outage], failure.branch, np.nan
        if finding is not None and len(finding.branches):
            over = finding.loadings_percent - judge.limits_percent[finding.branches]
            over *= branches.full_mva[finding.branches] / 100 * judge.is_limit[finding.branches]
            now_mva = float(over.max())
            branch = int(finding.branches[over.argmax()]) if branch is None else branch
        rows.append(
            {
                "outage": failure.outage.label,
                "branch": None if branch is None else branches.label[branch],
                "least_overload_mva": failure.overload_mva,
                "overload_mva": now_mva,
                "reason": "no power flow" if failure.branch is None else "overload",
            }
        )
    names = ("outage", "branch", "least_overload_mva", "overload_mva", "reason")
    return Table.from_records(rows, *names)


def _unsecurable(judge: OutageCheck, found: SecureSolution) -> InfeasibleError:
    network, overloads = judge.network, []
    for failure in found.failures:
        broken, branch, mva = no_flow(failure.outage), failure.branch, failure.overload_mva
        if branch is None:
            broken = replace(broken, message="no dispatch that was tried has an AC power flow")
        else:
            name, ends = network.branches.describe(branch, network.bus_labels)
            per_percent = float(network.branches.full_mva[branch]) / 100
            limit = float(judge.limits_percent[branch]) * per_percent
            measure = "MW" if network.branches.kind[branch] == "mw" else "MVA"
            broken = OutageViolation(
                *("outage", network.branches.label[branch], limit + mva, limit, mva, measure),
                f"{name} (bus {ends}) stays {mva:.4g} {measure} over its limit of {limit:.6g}",
                outage=failure.outage.label,
                before=float(judge.loading_before[branch]) * per_percent,
                caused=True,
            )
        words = f"after the loss of {judge.name(failure.outage)}, {broken.message}"
        overloads.append(replace(broken, message=words))
    count, shown = len(overloads), 12
    lines = [broken.message for broken in overloads[:shown]]
    if count > shown:
        lines.append(f"and after {name_some((o.outage for o in overloads[shown:]), 40)}")
    head = (
        f"No secure dispatch found: {count:,} outage{' is' if count == 1 else 's are'} in the way."
    )
    cure = "Use --drop-unsecurable to secure the rest, or raise --emergency."
    closest = dict(zip(judge.case.fleet.labels, found.solution.p_mw.tolist(), strict=True))
    return InfeasibleError(
        "\n  ".join([head, *lines]) + f"\n{cure}",
        elements=[failure.outage.label for failure in found.failures],
        diagnosis=Diagnosis("outage", overloads=tuple(overloads), closest_dispatch_mw=closest),
        rounds=found.solution.rounds,
    )
