"""The text of `--help`, with a command's options grouped by subject."""

import textwrap
from dataclasses import fields
from typing import Any

import typer.core

from kronflow.model.options import CaseOptions, ReadOptions, Settings

_WIDTH, _HELP_COLUMN = 80, 28
_STUDY, _CASE, _SOLVER = "What to study", "Changes to the case", "Method and solver"
_READING = "How to read the input files"
_SUBJECTS = {
    _STUDY: "",
    "Time": "profile start end period window full_check",
    "Unit commitment": "commit",
    _CASE: "",
    "Network limits and prices": "opf line_limits flow_limit enforce_q_limits reference",
    "Outages (N-1 security)": "outages secure emergency emergency_vm drop_unsecurable",
    "Emissions and reserve": "emission_price emission_cap reserve_mw",
    _SOLVER: "method methods prove workers scheduler",
    "Classic methods": "jacobian sigma step_mw nu first_loss_mw",
    _READING: "",
    "Output": "as_json out report export trace overwrite help",
}
"""In the order shown. An option that is not named here goes by the class that declares it."""
_SUBJECT_OF = {
    field.name: subject
    for group, subject in ((ReadOptions, _READING), (CaseOptions, _CASE), (Settings, _SOLVER))
    for field in fields(group)
} | {name: subject for subject, names in _SUBJECTS.items() for name in names.split()}


class GroupedCommand(typer.core.TyperCommand):
    """Click's own layout has one list of options, and breaks lines inside flags."""

    def format_help(self, ctx: Any, formatter: Any) -> None:
        self.format_usage(ctx, formatter)
        sections: dict[str, list[str]] = {subject: [] for subject in ("Arguments", *_SUBJECTS)}
        for parameter in self.get_params(ctx):
            words = getattr(parameter, "help", "") or ""
            if parameter.param_type_name == "argument":
                sections["Arguments"] += _entry(parameter.metavar or "", words)
            else:
                usage = f"{', '.join(sorted(parameter.opts, key=len))} {parameter.metavar or ''}"
                subject = _SUBJECT_OF.get(parameter.name or "", _STUDY)
                sections[subject] += _entry(usage.strip(), words)
        paragraphs = [_wrapped(text, 2) for text in (self.help or "").split("\n\n")]
        paragraphs += [[f"{subject}:", *lines] for subject, lines in sections.items() if lines]
        for lines in paragraphs:
            formatter.write("\n" + "\n".join(lines) + "\n")


def _entry(usage: str, words: str) -> list[str]:
    first, *others = _wrapped(words, _HELP_COLUMN) or [""]
    if len(usage) + 4 > _HELP_COLUMN:
        return [f"  {usage}", first, *others]
    return [f"  {usage}{first[len(usage) + 2 :]}", *others]


def _wrapped(text: str, indent: int) -> list[str]:
    lines = textwrap.wrap(text, _WIDTH - indent, break_long_words=False, break_on_hyphens=False)
    return [" " * indent + line for line in lines]
