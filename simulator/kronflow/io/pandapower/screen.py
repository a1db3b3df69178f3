"""pandapower imports whatever a file names, so only plain data may reach it."""

from __future__ import annotations

import json
from typing import Any

from kronflow.io import limits
from kronflow.io.reading import refusal, shown
from kronflow.io.text import parse_json

NET = ("pandapower.auxiliary", "pandapowerNet")
_FRAMES = {("pandas.core.frame", "DataFrame"), ("pandas", "DataFrame")}
_SERIES = {("pandas.core.series", "Series"), ("pandas", "Series")}
_NUMPY = (
    *("array", "bool", "bool_", "float32", "float64"),
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
)
_ALLOWED = {
    NET,
    *_FRAMES,
    *_SERIES,
    *(("numpy", name) for name in _NUMPY),
    *(("builtins", name) for name in ("tuple", "set", "frozenset", "complex")),
}
# pandapower hands any further key of a table to pandas.read_json as an argument.
_KEYS = {
    *("_module", "_class", "_object", "dtype", "orient", "typ"),
    *("index_name", "index_names", "column_name", "column_names"),
    *("is_multiindex", "is_multicolumn"),
}


def signature_of(item: dict[str, Any]) -> tuple[str, str]:
    return str(item.get("_module")), str(item.get("_class"))


def names_code(item: Any) -> bool:
    return isinstance(item, dict) and "_class" in item and signature_of(item) not in _ALLOWED


def _is_json(text: str) -> bool:
    """A name such as [1] PV_module only starts like it."""
    try:
        json.loads(text)
    except json.JSONDecodeError:
        return False
    except (ValueError, RecursionError):
        pass  # The screen refuses it.
    return True


def screen(item: Any, file: str, depth: int = 0) -> None:
    limits.require_within(depth, limits.MAX_NESTING, "levels of nesting", file)
    if isinstance(item, str):
        if (
            item.lstrip().startswith(("{", "[", '"'))
            and ("_module" in item or "\\u" in item)
            and _is_json(item)
        ):
            screen(parse_json(item, file), file, depth + 1)
    elif isinstance(item, list):
        for child in item:
            if isinstance(child, str | list | dict):
                screen(child, file, depth + 1)
    elif isinstance(item, dict):
        if "_module" in item or "_class" in item:
            _screen_object(item, file)
        screen(list(item.values()), file, depth)


def _screen_object(item: dict[str, Any], file: str) -> None:
    signature = signature_of(item)
    if signature not in _ALLOWED:
        raise refusal(
            f"it names {shown('.'.join(signature))}, which is not plain data and could run code. "
            "Remove it, or if you trust the file, load it yourself and pass the net.",
            file,
        )
    if strange := sorted(item.keys() - _KEYS):
        raise refusal(f"a table has the unknown setting {shown(strange[0])}. Remove it.", file)
    content = item.get("_object")
    if signature in _FRAMES | _SERIES | {NET} and not isinstance(content, dict):
        # pandas would take any other text for a path or an address, and open it.
        if not isinstance(content, str) or not content.startswith(("{", "[")):
            raise refusal(f"a table points to {shown(content)}. Put its data in the file.", file)
        item["_object"] = json.dumps(parse_json(content, file))
