"""What the studies of outages share: which outages the options name, and the audit of them."""

from __future__ import annotations

from collections.abc import Sequence

from kronflow.checks.outages import OutageCheck
from kronflow.checks.security import check_security
from kronflow.grid.case import Case
from kronflow.grid.contingency.events import Outage, branch_outages, dc_line_outages, unit_outages
from kronflow.grid.operating_point import OperatingPoint
from kronflow.io.tables.cells import LabelIndex
from kronflow.model.check import Check
from kronflow.model.errors import Fault, InputError, name_some, suggest
from kronflow.model.options import StudyOptions
from kronflow.model.types import Label
from kronflow.model.wording import Note


def chosen_outages(case: Case, names: Sequence[str], flag: str) -> list[Outage]:
    """A bare label is a branch's if any has it, else a unit's, and else a DC line's.

    "branch 3", "unit 3" and "dcline 3" leave no doubt.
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
    whole = {branch: outage for outage in groups["branches"] for branch in outage.opened}
    others = [outage for outage in groups["all"] if not outage.opened]
    branch_labels = network.branches.label.tolist()
    of_branches = _Labels(branch_labels, ["branch"] * len(branch_labels))
    of_others = _Labels([outage.label for outage in others], [outage.kind for outage in others])
    chosen, faults = [], []
    for name in names:
        if name in groups:
            chosen += groups[name]
        elif (branch := of_branches.find(name)) in whole:
            chosen.append(whole[branch])
        elif branch in network.branches_out:  # A scenario has taken it out already.
            continue
        elif branch is not None:
            problem = f"{flag}: branch '{name}' carries nothing as it is. Leave it out."
            faults.append(Fault(problem, element=name))
        elif (other := of_others.find(name)) is not None:
            chosen.append(others[other])
        else:
            cure = suggest(name, ["branches", *branch_labels, *(o.label for o in others)])
            problem = f"{flag}: {case.name} has no branch or unit '{name}'. {cure}"
            faults.append(Fault(problem, element=name))
    if faults:
        raise InputError.from_faults(faults)
    return list(dict.fromkeys(chosen))


class _Labels:
    """Finds a position by its label, bare or after the word for its kind."""

    def __init__(self, labels: Sequence[Label], kinds: Sequence[str]) -> None:
        self._indices = []
        for kind in dict.fromkeys(kinds):
            places = [k for k, own in enumerate(kinds) if own == kind]
            self._indices.append((LabelIndex([labels[k] for k in places]), places))
            self._indices.append((LabelIndex([f"{kind} {labels[k]}" for k in places]), places))

    def find(self, name: str) -> int | None:
        found = ((index.find(name), places) for index, places in self._indices)
        return next((places[k] for k, places in found if k is not None), None)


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
    case: Case, point: OperatingPoint, check: Check, options: StudyOptions, forgiven_mva: float
) -> tuple[Check, tuple[Note, ...]]:
    """`audit --secure`: the verdict on the base case, extended to the outages."""
    outages = secured_outages(case, options)
    judge = OutageCheck(case, point, options, forgiven_mva=forgiven_mva)
    verdict = check_security(check, judge, outages, options)
    words = f"{len(outages):,} outages were screened."
    if splits := [outage.label for outage in verdict.splits]:
        words += f" No limit is enforced after those that split the network: {name_some(splits)}."
    return verdict.check, (Note("outages", words), *verdict.notes)
