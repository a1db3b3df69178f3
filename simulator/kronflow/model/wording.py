"""The text of notes and errors.

Messages name options by their flags, and Python users get them as keywords.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Self

from kronflow.model.options import OPTIONS

_IN_TERMINAL = ContextVar("in_terminal", default=False)
_BY_FLAG = {option.flag: option for option in OPTIONS.values()}
_OTHER_FLAGS = {"--json": "to_dict()"} | {f"--{k}": k for k in ("out", "workers", "scheduler")}
_USE = re.compile(r"""(?<![\w-])(--[a-z]+(?:-[a-z]+)*)(?: ("[^"]*"|'[^']*'|[\w/.,+-]*\w))?""")
_PROSE = ("must", "is", "has", "or", "and", "to")
"""Words that follow --method without being a method."""
_LOWER_CASE_NAMES = ("pandapower", "kronflow", "runpp")
_USERS_OWN_NOTE = "case_note"
_SINGULAR_OR_PLURAL = re.compile(r"\[([^][|]*)\|([^][|]*)\]")


class Note(str):
    """A remark on a result. Programs go by its `code`, and people by its text.

    The text is always set as a sentence, unless it is the user's own, from the case.
    """

    code: str
    mw: float | None
    """Of the code "unsupplied" over a profile: the most in any period."""

    def __new__(cls, code: str, text: str, *, mw: float | None = None) -> Self:
        note = super().__new__(cls, spelled(text if code == _USERS_OWN_NOTE else as_sentence(text)))
        note.code, note.mw = code, mw
        return note

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.code, str(self)


SWITCHING_COSTS = "start-up and shut-down costs"


class UnusedData(Note):
    """Lists data of a file that a dispatch does not use. A study that uses some leaves them out."""

    names: tuple[str, ...]

    def __new__(cls, names: tuple[str, ...]) -> UnusedData:
        text = f"The file gives data that a dispatch does not use: {', '.join(names)}."
        note = super().__new__(cls, "data_unused", text)
        note.names = names
        return note

    def __getnewargs__(self) -> tuple[tuple[str, ...]]:  # type: ignore[override]
        return (self.names,)


def as_sentence(text: str) -> str:
    """With a capital and a full stop. A name, a flag or a column at the start keeps its case."""
    first = text.partition(" ")[0].rstrip(",:")
    if first.isalpha() and first.islower() and first not in _LOWER_CASE_NAMES:
        text = text[0].upper() + text[1:]
    return text if text.endswith((".", "?")) else f"{text}."


def naming(names: Iterable[object], template: str, most: int = 8, **fields: object) -> str:
    """The template with a list of names for {}, and its words in the singular or the plural.

    "[Unit|Units] {} [has|have] no cost." gives "Unit 3 has no cost." or "Units 3, 4 and 7 have no
    cost." Text from the user belongs in `fields`, since it may have brackets of its own.
    """
    words = [str(name) for name in names]
    chosen = _SINGULAR_OR_PLURAL.sub(r"\1" if len(words) == 1 else r"\2", template)
    if len(words) > most:
        words[most:] = [f"{len(words) - most:,} more"]
    listed = " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
    return chosen.format(listed, **fields)


@contextmanager
def flags_spelled(as_flags: bool = True) -> Iterator[None]:
    token = _IN_TERMINAL.set(as_flags)
    try:
        yield
    finally:
        _IN_TERMINAL.reset(token)


def spelled(text: str) -> str:
    return text if _IN_TERMINAL.get() or "--" not in text else _USE.sub(_as_keyword, text)


def _as_keyword(use: re.Match[str]) -> str:
    flag, value = use.groups("")
    after = f" {value}" if value else ""
    if (option := _BY_FLAG.get(flag)) is None:
        return _OTHER_FLAGS.get(flag, flag) + after
    if option.kind == "bool":
        return f"{option.name}={not flag.startswith('--no-')}{after}"
    if value[:1] in ("'", '"') or re.fullmatch(r"[\d.e+-]*\d|[A-Z]+", value):
        return f"{option.name}={value}"
    is_choice = set(value.split(",")) <= {*option.choices, *option.words}
    is_open = option.kind in ("str", "Names") and not (option.choices or option.words)
    is_word = value.isalpha() and value.islower()  # As in "--column names another".
    is_name = is_open and value not in ("", *_PROSE) and ("method" in flag or not is_word)
    return f'{option.name}="{value}"' if is_choice or is_name else option.name + after
