"""pandapower nets, by name or from the files of to_json and to_excel."""

from __future__ import annotations

import inspect
import io
import re
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from kronflow.io import limits
from kronflow.io.pandapower.decoding import (
    NET,
    decoded,
    decoded_net,
    names_code,
    net_fields,
    screen_text,
    signature_of,
)
from kronflow.io.reading import VERSION_KEY, refusal, require_known_version, shown
from kronflow.io.tables.sheets import is_pandas
from kronflow.io.text import decode, parse_json
from kronflow.model.errors import InputError, suggest
from kronflow.model.options import ReadOptions

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_JSON_COLUMNS = ("object", "recycle", "q_max_characteristic", "q_min_characteristic")
"""In any sheet of a workbook. So is `geo`, in those of buses and lines."""
_MAPS = ("bus_geodata", "line_geodata")
_NUMBER = re.compile(r"(?<![\w.])[-+]?(?:\d[\d.]*(?:e[-+]?\d+)?|inf|nan)")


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
    fields = parse_json(decode(data, file, options)[0], file)
    if signed := isinstance(fields, dict) and signature_of(fields) == NET:
        fields = net_fields(fields, file)
    if not isinstance(fields, dict) or not isinstance(fields.get("bus"), dict):
        raise refusal("this is not a pandapower net. Save one with pandapower.to_json.", file)
    require_known_version(fields.pop(VERSION_KEY, 1), file)
    for name in _MAPS:
        if names_code(fields.get(name)):  # A map of geopandas has no part in a power flow.
            del fields[name]

    def load() -> pandapowerNet:
        from pandapower.file_io import from_json_dict

        if signed:
            return decoded_net(fields, file)
        return from_json_dict({name: decoded(item, file, name) for name, item in fields.items()})

    return _loaded(load, file)


def workbook_net(data: bytes, file: str) -> pandapowerNet:
    import pandas as pd
    from pandapower.io_utils import from_dict_of_dfs

    def load() -> pandapowerNet:
        sheets = pd.read_excel(io.BytesIO(data), None, index_col=0, engine="openpyxl")
        objects = {name: _take_objects(sheet, name, file) for name, sheet in sheets.items()}
        if "parameter" in sheets["parameters"]:  # Before version 2 they ran down the sheet.
            sheets["parameters"] = sheets["parameters"].T.reset_index(drop=True)
        net = from_dict_of_dfs(sheets)
        for name, columns in objects.items():
            for column, cells in columns.items():
                net[name][column] = pd.Series(cells, net[name].index, dtype=object)
        for key in ("version", "format_version"):
            if key not in sheets["parameters"]:
                del net[key]
        points = [_NUMBER.findall(str(cell)) for cell in net["pwl_cost"]["points"]]
        net["pwl_cost"]["points"] = [
            [list(map(float, row[at : at + 3])) for at in range(0, len(row), 3)] for row in points
        ]
        return net

    return _loaded(load, file)


def _take_objects(sheet: Any, name: str, file: str) -> dict[str, list[Any]]:
    """Decode the columns that hold JSON, and leave pandapower nothing in the sheet to decode."""

    def texts(column: str) -> Iterator[tuple[str, str]]:
        for index, cell in sheet[column].items():
            text = cell if isinstance(cell, str) else "null"
            yield text, f"{file}, column {column} of {name} {index}"

    objects = {}
    for column in (*_JSON_COLUMNS, *(("geo",) if name in ("bus", "line") else ())):
        if column in sheet:
            objects[column] = [
                decoded(parse_json(text, at), at, name) for text, at in texts(column)
            ]
            sheet[column] = "null"
    for column in sheet.select_dtypes(exclude="number"):
        for text, place in texts(column):
            screen_text(text, place)
    return objects


def _loaded(load: Callable[[], pandapowerNet], file: str) -> pandapowerNet:
    import pandapower

    from kronflow.grid.pandapower import internals

    empty_net = internals.empty_net()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            net = load()
            # Converting an old net would look inside its controllers.
            controllers, net["controller"] = net["controller"], empty_net["controller"]
            pandapower.convert_format(net)
            if is_pandas(controllers, "DataFrame"):
                net["controller"] = controllers.rename(columns={"controller": "object"})
    except InputError:
        raise
    except Exception as error:  # pandapower does not check what it loads, and fails in any way.
        problem = f"pandapower cannot load this net: {shown(error)}. Save it again with to_json."
        raise refusal(problem, file) from None
    for name, empty in empty_net.items():
        if is_pandas(empty, "DataFrame") and not is_pandas(
            net.setdefault(name, empty), "DataFrame"
        ):
            raise refusal(f"net.{name} is not a table. Save the net again with to_json.", file)
    limits.require_within(len(net.bus), limits.MAX_BUSES, "buses", file)
    _require_tap_curves(net, file)
    return net


def _require_tap_curves(net: pandapowerNet, file: str) -> None:
    table = net.get("characteristic")
    curves = table.get("object", {}) if is_pandas(table, "DataFrame") else {}
    for name in ("trafo", "trafo3w"):
        if "tap_dependent_impedance" not in net[name]:
            continue
        dependent = net[name][net[name]["tap_dependent_impedance"].eq(True)]
        for index, row in dependent.filter(regex="^vkr?_.*percent_characteristic$").iterrows():
            if not all(callable(curves.get(curve)) for curve in row.dropna()):
                raise refusal(
                    f"the impedance of {name} {index} follows a characteristic that cannot be "
                    "built from its points. If you trust the file, load it and pass the net.",
                    file,
                )
