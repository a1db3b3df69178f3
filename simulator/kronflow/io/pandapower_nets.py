"""pandapower nets, by name or from JSON. pandapower imports what a file names, so we screen it."""

from __future__ import annotations

import inspect
import json
import warnings
from typing import TYPE_CHECKING, Any

from kronflow.io import limits
from kronflow.io.reading import refusal, shown
from kronflow.io.tables.sheets import is_pandas
from kronflow.io.text import decode, parse_json
from kronflow.model.errors import InputError, suggest
from kronflow.model.options import ReadOptions

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_NET = ("pandapower.auxiliary", "pandapowerNet")
_FRAMES = {("pandas.core.frame", "DataFrame"), ("pandas", "DataFrame")}
_SERIES = {("pandas.core.series", "Series"), ("pandas", "Series")}
_NUMPY = (
    *("array", "bool", "bool_", "float32", "float64"),
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
)
_ALLOWED = {
    _NET,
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
_ACTIVE_TABLES = ("controller", "protection", "output_writer", "characteristic")
"""They hold objects with code of their own, which a plain power flow never runs."""


def named_net(name: str) -> pandapowerNet:
    """The net made by a function of `pandapower.networks` that needs no arguments."""
    import pandapower
    import pandapower.networks

    makers = {
        key: function
        for key, function in vars(pandapower.networks).items()
        if inspect.isfunction(function)
        and function.__module__.startswith("pandapower.networks.")
        and not key.startswith("_")
        and all(
            p.default is not p.empty or p.kind in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
            for p in inspect.signature(function).parameters.values()
        )
    }
    if name not in makers:
        raise InputError(f"Unknown pandapower network '{name}'. {suggest(name, sorted(makers))}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About pandapower's own stored data.
        net = makers[name]()
    if not isinstance(net, pandapower.pandapowerNet):
        raise InputError(f"pandapower.networks.{name} makes no net. Try pandapower:case9.")
    return net


def json_net(data: bytes, file: str, options: ReadOptions) -> pandapowerNet:
    """Load what was screened, not the file itself, so that both parsers see the same thing."""
    document = parse_json(decode(data, file, options)[0], file)
    if not isinstance(document, dict) or _signature(document) != _NET:
        raise refusal("this is not a pandapower net. Save one with pandapower.to_json.", file)
    if isinstance(document.get("_object"), str):
        document["_object"] = parse_json(document["_object"], file)
    tables = document.get("_object")
    if not isinstance(tables, dict) or "bus" not in tables:
        raise refusal("this net has no bus table. Save it again with pandapower.to_json.", file)
    for name in _ACTIVE_TABLES:
        _blank_objects(tables.get(name), file)
    _screen(document, file, 0)

    import pandapower

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            net = pandapower.from_json_string(json.dumps(document), convert=True)
    except Exception as error:  # pandapower does not check what it loads, and fails in any way.
        problem = f"pandapower cannot load this net: {shown(error)}. Save it again with to_json."
        raise refusal(problem, file) from None
    for name, empty in pandapower.create_empty_network(add_stdtypes=False).items():
        if is_pandas(empty, "DataFrame") and not is_pandas(
            net.setdefault(name, empty), "DataFrame"
        ):
            raise refusal(f"net.{name} is not a table. Save the net again with to_json.", file)
    limits.require_within(len(net.bus), limits.MAX_BUSES, "buses", file)
    return net


def _signature(item: dict[str, Any]) -> tuple[str, str]:
    return str(item.get("_module")), str(item.get("_class"))


def _blank_objects(table: Any, file: str) -> None:
    """Keep the rows, so that they can be named to the user, but never build their objects."""
    if not isinstance(table, dict) or not isinstance(table.get("_object"), str):
        return
    frame = parse_json(table["_object"], file)
    try:
        place = frame["columns"].index("object")
        for row in frame["data"]:
            row[place] = None
    except (AttributeError, LookupError, TypeError, ValueError):
        return  # It is left to the screen.
    table["_object"] = json.dumps(frame)


def _screen(item: Any, file: str, depth: int) -> None:
    limits.require_within(depth, limits.MAX_NESTING, "levels of nesting", file)
    if isinstance(item, str):
        if item.lstrip().startswith(("{", "[", '"')) and ("_module" in item or "\\u" in item):
            _screen(parse_json(item, file), file, depth + 1)
    elif isinstance(item, list):
        for child in item:
            if isinstance(child, str | list | dict):
                _screen(child, file, depth + 1)
    elif isinstance(item, dict):
        if "_module" in item or "_class" in item:
            _screen_object(item, file)
        _screen(list(item.values()), file, depth)


def _screen_object(item: dict[str, Any], file: str) -> None:
    signature = _signature(item)
    if signature not in _ALLOWED:
        raise refusal(
            f"it names {shown('.'.join(signature))}, which is not plain data and could run code. "
            "Remove it, or if you trust the file, load it yourself and pass the net.",
            file,
        )
    if strange := sorted(item.keys() - _KEYS):
        raise refusal(f"a table has the unknown setting {shown(strange[0])}. Remove it.", file)
    content = item.get("_object")
    if signature in _FRAMES | _SERIES | {_NET} and not isinstance(content, dict):
        # pandas would take any other text for a path or an address, and open it.
        if not isinstance(content, str) or not content.startswith(("{", "[")):
            raise refusal(f"a table points to {shown(content)}. Put its data in the file.", file)
        item["_object"] = json.dumps(parse_json(content, file))
