"""Messages name options by their flags. Python users get them as keywords."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from kronflow.model.options import OPTIONS

_IN_TERMINAL = ContextVar("in_terminal", default=False)
_BY_FLAG = {option.flag: option for option in OPTIONS.values()}
_OTHER_FLAGS = {"--json": "to_dict()"} | {f"--{k}": k for k in ("out", "workers", "scheduler")}
_USE = re.compile(r"""(?<![\w-])(--[a-z]+(?:-[a-z]+)*)(?: ("[^"]*"|'[^']*'|[\w/.,+-]*\w))?""")
_PROSE = ("must", "is", "has", "or", "and", "to")
"""Words that follow --method without being a method."""


class Note(str):
    """A remark on a result. Programs go by its `code`, and people by its text."""

    code: str

    def __new__(cls, code: str, text: str) -> Note:
        note = super().__new__(cls, spelled(text))
        note.code = code
        return note

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.code, str(self)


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
