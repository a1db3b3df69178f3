"""The objects in pandapower's JSON, built by us.

pandapower's own decoder imports whatever module a file names, even in text that then turns out not
to be JSON. So it never sees a file: we parse the text, and build only the plain data listed here.
"""

from __future__ import annotations

import json
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from kronflow.io import limits
from kronflow.io.pandapower.characteristics import rebuilt
from kronflow.io.reading import refusal, shown
from kronflow.io.text import parse_json

NET = ("pandapower.auxiliary", "pandapowerNet")
_ACTIVE_TABLES = ("controller", "protection", "output_writer")
"""They hold objects with code of their own, which a plain power flow never runs."""
_CURVE_TABLES = (
    *("characteristic", "q_capability_characteristic", "q_capability_curve_characteristic"),
    *("trafo_characteristic_spline", "shunt_characteristic_spline"),
)
_TABLES = {
    *(("pandas.core.frame", "DataFrame"), ("pandas", "DataFrame")),
    *(("pandas.core.series", "Series"), ("pandas", "Series")),
}
_NUMBERS = (
    *("float32", "float64"),
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
)
_VALUES: dict[tuple[str, str], Callable[[Any], Any]] = {
    **{("numpy", name): getattr(np, name) for name in ("array", *_NUMBERS)},
    **{("numpy", name): lambda word: word in (True, "true") for name in ("bool", "bool_")},
    **{("builtins", kind.__name__): kind for kind in (tuple, set, frozenset, complex)},
}
_ESCAPE = re.compile(r"\\u([0-9a-fA-F]{4})")
# Any further key of a table would reach pandas.read_json as an argument.
_KEYS = {
    *("_module", "_class", "_object", "dtype", "orient", "typ"),
    *("index_name", "index_names", "column_name", "column_names"),
    *("is_multiindex", "is_multicolumn"),
}


def signature_of(item: dict[str, Any]) -> tuple[str, str]:
    return str(item.get("_module")), str(item.get("_class"))


def names_code(item: Any) -> bool:
    known = (NET, *_TABLES, *_VALUES)
    return isinstance(item, dict) and "_class" in item and signature_of(item) not in known


def decoded(item: Any, file: str, table: str, depth: int = 0) -> Any:
    """The value of parsed JSON that stands in the net's table of this name."""
    if isinstance(item, str):
        screen_text(item, file, depth)
    if type(item) not in (list, dict):
        return item
    limits.require_within(depth, limits.MAX_NESTING, "levels of nesting", file)
    inner = partial(decoded, file=file, table=table, depth=depth + 1)
    if isinstance(item, list):
        return [inner(child) for child in item]
    if "_module" not in item and "_class" not in item:
        return {key: inner(child) for key, child in item.items()}
    if names_code(item) and table in (*_CURVE_TABLES, *_ACTIVE_TABLES):
        return rebuilt(item) if table in _CURVE_TABLES else None
    signature, content = signature_of(item), item.get("_object")
    if signature not in (NET, *_TABLES, *_VALUES):
        raise refusal(
            f"it names {shown('.'.join(signature))}, which is not plain data and could run code. "
            "Remove it, or if you trust the file, load it yourself and pass the net.",
            file,
        )
    if strange := sorted(item.keys() - _KEYS):
        raise refusal(f"a table has the unknown setting {shown(strange[0])}. Remove it.", file)
    if signature in _VALUES:
        return _VALUES[signature](inner(content))
    if signature == NET:
        return decoded_net(net_fields(item, file), file, depth + 1)
    return _pandas_table(item, file, lambda cell, **_: inner(cell))


def screen_text(text: str, file: str, depth: int = 0) -> None:
    """Text stays text, but a later pandapower may decode more of it than this one does."""
    if '"_class"' in _ESCAPE.sub(lambda code: chr(int(code[1], 16)), text):
        decoded(parse_json(text, file), file, "", depth + 1)


def net_fields(stored: dict[str, Any], file: str) -> Any:
    """What a stored net holds. Early versions nest it as text."""
    content = stored.get("_object")
    if isinstance(content, str):
        content = _inline_json(content, file)
    if isinstance(content, dict) and signature_of(content) == NET:
        return net_fields(content, file)
    return content


def decoded_net(fields: dict[str, Any], file: str, depth: int = 0) -> Any:
    from kronflow.grid.pandapower.internals import empty_net

    net = empty_net()
    net.update({name: decoded(item, file, name, depth) for name, item in fields.items()})
    return net


def _inline_json(content: Any, file: str) -> Any:
    """pandas would take any other text for a path or an address, and open it."""
    if not isinstance(content, str) or not content.startswith(("{", "[")):
        raise refusal(f"a table points to {shown(content)}. Put its data in the file.", file)
    return parse_json(content, file)


def _pandas_table(stored: dict[str, Any], file: str, decode_cell: Callable[..., Any]) -> Any:
    """pandapower restores the index and the column types, and hands each cell back to us."""
    from pandapower.io_utils import FromSerializableRegistry

    text = json.dumps(_inline_json(stored.get("_object"), file))
    settings = {key: value for key, value in stored.items() if not key.startswith("_")}
    reader = FromSerializableRegistry(text, settings, decode_cell)
    return reader.Series() if stored["_class"] == "Series" else reader.DataFrame()
