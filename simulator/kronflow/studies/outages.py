"""What the studies of outages share: which outages the options name, and the audit of them."""

from __future__ import annotations

from collections.abc import Sequence

from kronflow.changes.labels import ElementFinder, Kind, Place
from kronflow.checks.outages import OutageCheck
from kronflow.checks.security import check_security
from kronflow.grid.case import Case
from kronflow.grid.contingency.events import Outage, branch_outages, dc_line_outages, unit_outages
from kronflow.grid.operating_point import OperatingPoint
from kronflow.model.check import Check
from kronflow.model.errors import Fault, InputError, name_some
from kronflow.model.number_formats import counted
from kronflow.model.options import StudyOptions
from kronflow.model.wording import Note

_KINDS: tuple[Kind, ...] = ("branch", "unit", "DC line")


def chosen_outages(case: Case, names: Sequence[str], flag: str) -> list[Outage]:
    """A bare label is a branch's if any has it, else a unit's, and else a DC line's.

    "branch 3", "unit 3" and "dcline 3" are unambiguous, and a name that is unique will do too.
    """
    network = case.require_network(flag)
    groups = {
        "branches": branch_outages(network),
        "units": unit_outages(case.fleet.labels),
        "dclines": dc_line_outages(network),
    }
    groups["all"] = [outage for group in groups.values() for outage in group]
    if all(name in groups for name in names):
        return list(dict.fromkeys(outage for name in names for outage in groups[name]))
    finder, chosen, faults = ElementFinder(case), [], []
    by_place: dict[Place | None, Outage] = {
        ("branch", k): outage for outage in groups["branches"] for k in outage.opened
    }
    by_place |= {("unit", outage.position): outage for outage in groups["units"]}
    by_place |= {("DC line", outage.position): outage for outage in groups["dclines"]}
    circuits = {outage.position: outage for outage in groups["branches"] if not outage.opened}
    for name in names:
        if name in groups:
            chosen += groups[name]
        elif (place := _find(finder, name)) in by_place:
            chosen.append(by_place[place])
        elif place is None and (row := finder.find(name.removesuffix(" circuit"), ["branch"])):
            if row[1] in circuits:
                chosen.append(circuits[row[1]])
            elif row[1] not in network.branches_out:
                problem = f"{flag}: '{name}' names one of several parallel circuits in service, "
                faults.append(Fault(f"{problem}and that branch has none.", element=name))
        elif place is None:
            cure = finder.cure_for(name, _KINDS, "branches")
            problem = f"{flag}: {case.name} has no branch or unit '{name}'. {cure}"
            if finder.left_out(name, _KINDS) is not None:
                problem = f"{flag}: '{name}' is out of service already. Leave it out."
            faults.append(Fault(problem, element=name))
        elif place[1] not in network.branches_out:  # Else a scenario has taken it out already.
            problem = f"{flag}: branch '{name}' carries nothing as it is. Leave it out."
            faults.append(Fault(problem, element=name))
    if faults:
        raise InputError.from_faults(faults)
    return list(dict.fromkeys(chosen))


def _find(finder: ElementFinder, name: str) -> Place | None:
    return finder.find(name, _KINDS) or finder.find(name.removeprefix("dcline "), ["DC line"])


def secured_outages(case: Case, options: StudyOptions) -> list[Outage]:
    """Those of `--secure`, or the reason that the options do not go together."""
    if not options.secure:
        flag = "--emergency" if options.emergency else "--emergency-vm"
        flag = "--drop-unsecurable" if options.drop_unsecurable else flag
        raise InputError(f"{flag} has no meaning alone. Add --secure branches, or drop it.")
    outages = chosen_outages(case, options.secure, "--secure")
    if not case.line_limits:
        raise InputError(
            "--secure enforces line limits, and --no-line-limits lifts them. Drop one."
        )
    if units := [outage.label for outage in outages if outage.kind == "unit"]:
        raise InputError(
            "--secure takes the outages of branches and DC lines, not of units "
            f"({name_some(units)}). The contingencies study screens those.",
            elements=units,
        )
    return outages


def audit_outages(
    case: Case, point: OperatingPoint, check: Check, options: StudyOptions, tolerance_mva: float
) -> tuple[Check, tuple[Note, ...]]:
    """`audit --secure`: the verdict on the base case, extended to the outages."""
    outages = secured_outages(case, options)
    checker = OutageCheck(case, point, options, tolerance_mva=tolerance_mva)
    verdict = check_security(check, checker, outages, options)
    words = f"The audit screened {counted(len(outages), 'outage')}."
    if splits := [outage.label for outage in verdict.splits]:
        words += f" No limit is enforced after those that split the network: {name_some(splits)}."
    return verdict.check, (Note("outages", words), *verdict.notes)
