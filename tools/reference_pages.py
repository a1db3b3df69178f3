"""The API and command reference as Markdown, from the docstrings and the declared options."""

import html
import inspect
import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import typer.main

import kronflow
from kronflow import report
from kronflow.cli.commands import app
from kronflow.cli.help_text import _STUDY, _SUBJECT_OF, _SUBJECTS
from kronflow.model.options import OPTIONS, Option
from kronflow.model.wording import spelled
from kronflow.studies.registry import STUDIES

_SECTION = re.compile(r"^(Args|Attributes|Returns|Raises|Options):\n", re.MULTILINE)
_HEADINGS = {"Args": "argument", "Attributes": "attribute", "Raises": "raises"}


def api_reference() -> str:
    public = {name: getattr(kronflow, name) for name in kronflow.__all__}
    parts = ["## Functions"]
    parts += [_entry("kronflow", n, o) for n, o in public.items() if not inspect.isclass(o)]
    parts += ["## Keyword options", _table(("keyword", "flag", "default", "meaning"), _options())]
    parts += ["## Classes and errors"]
    parts += [_entry("kronflow", n, o) for n, o in public.items() if inspect.isclass(o)]
    parts += ["## Figures and reports"]
    parts += [_entry("report", name, getattr(report, name)) for name in report.__all__]
    return "\n\n".join(parts)


def command_reference() -> str:
    commands = typer.main.get_command(app).commands
    summaries = [(f"[`{n}`](#{n})", _prose(c.help.split("\n")[0])) for n, c in commands.items()]
    parts = [_table(("command", "purpose"), summaries)]
    for name, command in commands.items():
        subjects = _by_subject(command.params)
        usage = " ".join(["kronflow", name, *(use for use, _ in subjects.get("Arguments", []))])
        parts += [f"## {name}", f"```text\n{usage} [OPTIONS]\n```", _prose(command.help)]
        if name in STUDIES:
            function = STUDIES[name].function_name
            parts.append(f"In Python this is [`kronflow.{function}`](api.md#{function}).")
        for subject, entries in subjects.items():
            rows = [(_usage(usage), _prose(words)) for usage, words in entries]
            parts.append(_table((subject, "meaning"), rows))
    return "\n\n".join(parts)


def _by_subject(parameters: Iterable[Any]) -> dict[str, list[tuple[str, str]]]:
    """The usage and help of each parameter, grouped as in `--help`."""
    groups: dict[str, list[tuple[str, str]]] = {s: [] for s in ("Arguments", *_SUBJECTS)}
    for parameter in parameters:
        if parameter.param_type_name == "argument":
            subject, usage = "Arguments", parameter.metavar
        else:
            subject = _SUBJECT_OF.get(parameter.name, _STUDY)
            usage = f"{parameter.opts[0]} {parameter.metavar or ''}".strip()
        groups[subject].append((usage, parameter.help))
    return {subject: entries for subject, entries in groups.items() if entries}


def _entry(module: str, name: str, member: Any) -> str:
    summary, *sections = _SECTION.split(inspect.getdoc(member) or "")
    parts, options = [f"### {name}"], []
    if not inspect.isclass(member):
        signature = inspect.signature(member)
        has_options = "Options" in sections
        options = [
            p.name
            for p in signature.parameters.values()
            if has_options and p.kind is p.KEYWORD_ONLY
        ]
        own = [
            p.replace(annotation=p.empty)
            for p in signature.parameters.values()
            if p.name not in options
        ]
        own += [inspect.Parameter("options", inspect.Parameter.VAR_KEYWORD)] * has_options
        parts.append(f"```python\n{module}.{name}{inspect.Signature(own)}\n```")
    parts.append(summary.strip())
    for title, body in zip(sections[::2], map(textwrap.dedent, sections[1::2]), strict=True):
        if title == "Returns":
            parts.append(f"**Returns.** {body.strip()}")
        elif title == "Options":
            parts.append("**Options.** " + ", ".join(f"[`{o}`](#option-{o})" for o in options))
        else:
            items = (item.split(": ", 1) for item in re.split(r"\n(?=\S)", body.strip()))
            parts.append(_table((_HEADINGS[title], "meaning"), ((_names(n), m) for n, m in items)))
    return "\n\n".join(parts)


def _names(listed: str) -> str:
    return re.sub(r"\w+", r"`\g<0>`", listed)


def _options() -> Iterable[Sequence[str]]:
    for name, option in sorted(OPTIONS.items()):
        default = "" if option.default in (None, ()) else f"`{option.default!r}`"
        flag = f"`{option.usage}`" if option.flag else ""
        yield f"`{name}`{{#option-{name}}}", flag, default, _meaning(option)


def _meaning(option: Option) -> str:
    words = _prose(spelled(option.help))
    for lead, values in (("One of", option.choices), ("It also takes", option.words)):
        if values:
            words += f" {lead} " + ", ".join(f'`"{value}"`' for value in values) + "."
    return words


def _usage(usage: str) -> str:
    """A long list of choices may wrap between them."""
    flag, *values = re.split(r"[ |]", usage) if "|" in usage else [usage]
    return f"`{flag}` " + " or ".join(f"`{value}`" for value in values)


def _prose(text: str) -> str:
    """Help text is plain, so nothing in it may be taken for Markdown. Flags become code."""
    escaped = re.sub(r"[*$|\[\]]", r"\\\g<0>", html.escape(text, quote=False))
    return re.sub(r"(?<![\w`-])--[a-z][a-z-]*", r"`\g<0>`", escaped)


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join("| " + " | ".join(" ".join(c.split()) for c in row) + " |" for row in lines)
