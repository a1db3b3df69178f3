"""pandapower nets, by name or from the files of to_json and to_excel."""

from __future__ import annotations

import inspect
import io
import json
import re
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from kronflow.io import limits
from kronflow.io.pandapower.characteristics import rebuilt
from kronflow.io.pandapower.screen import NET, names_code, screen, signature_of
from kronflow.io.reading import VERSION_KEY, refusal, require_known_version, shown
from kronflow.io.tables.sheets import is_pandas
from kronflow.io.text import decode, parse_json
from kronflow.model.errors import InputError, suggest
from kronflow.model.options import ReadOptions

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_ACTIVE_TABLES = ("controller", "protection", "output_writer")
"""They hold objects with code of their own, which a plain power flow never runs."""
_CURVE_TABLES = (
    *("characteristic", "q_capability_characteristic", "q_capability_curve_characteristic"),
    *("trafo_characteristic_spline", "shunt_characteristic_spline"),
)
_OBJECT_TABLES = (*_ACTIVE_TABLES, *_CURVE_TABLES)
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
    """Load what was screened, not the file itself, so that both parsers see the same thing."""
    document = tables = parse_json(decode(data, file, options)[0], file)
    if isinstance(document, dict) and signature_of(document) == NET:
        if isinstance(document.get("_object"), str):
            document["_object"] = parse_json(document["_object"], file)
        tables = document.get("_object")
    if not isinstance(tables, dict) or not isinstance(tables.get("bus"), dict):
        raise refusal("this is not a pandapower net. Save one with pandapower.to_json.", file)
    require_known_version(tables.pop(VERSION_KEY, 1), file)
    for name in _MAPS:
        if names_code(tables.get(name)):  # A map of geopandas has no part in a power flow.
            del tables[name]
    objects = _Objects()
    for name in _OBJECT_TABLES:
        table = tables.get(name)
        if isinstance(table, dict) and isinstance(table.get("_object"), str):
            table["_object"] = json.dumps(
                objects.taken_out(parse_json(table["_object"], file), name)
            )
    screen(document, file)

    import pandapower

    return _loaded(lambda: pandapower.from_json_string(json.dumps(document)), objects, file)


def workbook_net(data: bytes, file: str) -> pandapowerNet:
    """Some cells of such a workbook hold JSON, so every text goes through the screen too."""
    import pandas as pd
    from pandapower.io_utils import from_dict_of_dfs

    objects = _Objects()

    def screened(cell: Any, table: str) -> Any:
        if isinstance(cell, str):
            if table in _OBJECT_TABLES and cell.startswith("{"):
                cell = json.dumps(objects.taken_out(parse_json(cell, file), table))
            screen(cell, file)
        return cell

    def load() -> pandapowerNet:
        sheets = pd.read_excel(io.BytesIO(data), None, index_col=0, engine="openpyxl")
        for name, sheet in sheets.items():
            for column in sheet.select_dtypes(exclude="number"):
                sheet[column] = [screened(cell, name) for cell in sheet[column]]
        if "parameter" in sheets["parameters"]:  # Before version 2 they ran down the sheet.
            sheets["parameters"] = sheets["parameters"].T.reset_index(drop=True)
        net = from_dict_of_dfs(sheets)
        for key in ("version", "format_version"):
            if key not in sheets["parameters"]:
                del net[key]
        points = [_NUMBER.findall(str(cell)) for cell in net["pwl_cost"]["points"]]
        net["pwl_cost"]["points"] = [
            [list(map(float, row[at : at + 3])) for at in range(0, len(row), 3)] for row in points
        ]
        return net

    return _loaded(load, objects, file)


class _Objects:
    """What a file's tables hold beyond plain data. pandapower sees a numbered stand-in for each."""

    def __init__(self) -> None:
        self._curves: list[Any] = []

    def taken_out(self, item: Any, table: str) -> Any:
        if names_code(item):
            self._curves.append(rebuilt(item) if table in _CURVE_TABLES else None)
            return {"stand_in": len(self._curves) - 1}
        if isinstance(item, dict):
            return {key: self.taken_out(child, table) for key, child in item.items()}
        return [self.taken_out(child, table) for child in item] if isinstance(item, list) else item

    def put_back(self, net: pandapowerNet) -> None:
        for name in _OBJECT_TABLES:
            if is_pandas(table := net.get(name), "DataFrame"):
                for column in table.select_dtypes(object):
                    table[column] = table[column].map(self._original).astype(object)

    def _original(self, cell: Any) -> Any:
        stands_in = isinstance(cell, dict) and "stand_in" in cell
        return self._curves[cell["stand_in"]] if stands_in else cell


def _loaded(load: Callable[[], pandapowerNet], objects: _Objects, file: str) -> pandapowerNet:
    import pandapower

    empty_net = pandapower.create_empty_network(add_stdtypes=False)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            net = load()
            objects.put_back(net)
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
