"""Results as files. Writing is all or nothing, and what is written reads back exactly."""

from __future__ import annotations

import contextlib
import csv
import io
import json
import math
import os
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np

from kronflow.io.matlab.writing import quoted
from kronflow.io.tables.cells import FORMULA_STARTS
from kronflow.model.display import Presentable
from kronflow.model.errors import InputError, KronflowError, name_some, require_choice
from kronflow.model.fleet import OPTIONAL_COLUMNS, Fleet
from kronflow.model.loss import LossBands, LossFormula
from kronflow.model.table import FORMAT_VERSION, Column, Table, jsonable
from kronflow.model.types import Label
from kronflow.model.wording import naming

LOSS_FORMS = ("csv", "json", "m")
_gathered: ContextVar[dict[Path, str | bytes] | None] = ContextVar("gathered", default=None)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Replace the file in one step, or leave it as it was."""
    write_files(Path(path).parent, {Path(path).name: text}, overwrite=True)


def write_files(
    folder: str | os.PathLike[str], files: Mapping[str, str | bytes], *, overwrite: bool = False
) -> None:
    """Write every file, or else leave the folder as it was. Names may have subfolders."""
    targets = {Path(folder, name): content for name, content in files.items()}
    _write_all(targets, overwrite, folder if len(targets) > 1 else None)


def _write_all(
    targets: Mapping[Path, str | bytes], overwrite: bool, folder: str | os.PathLike[str] | None
) -> None:
    """An error names `folder` if there is one, and otherwise the file that failed."""
    if (gathered := _gathered.get()) is not None:
        taken = {os.path.realpath(path) for path in gathered}
        if twice := [path for path in targets if os.path.realpath(path) in taken]:
            raise InputError(f"Two outputs are called {name_some(twice)}. Rename one.")
        gathered |= targets
        return
    place = folder or next(iter(targets), None)
    made: list[Path] = []
    moves: list[tuple[Path, Path, Path]] = []
    try:
        require_writable(targets, overwrite=overwrite)
        for target, content in targets.items():
            place = folder or target
            _make_folders(target.parent, made)
            real = Path(os.path.realpath(target))  # A link keeps pointing to its file.
            new, old = (real.with_name(f".{os.urandom(8).hex()}.{end}") for end in ("new", "old"))
            moves.append((real, new, old))
            with new.open("xb") as file:
                file.write(_encoded(content))
                file.flush()
                os.fsync(file.fileno())
        _swap_in(moves)
    except BaseException as error:
        for _, new, _ in moves:
            _remove(new)
        for empty in reversed(made):
            with contextlib.suppress(OSError):
                empty.rmdir()
        if isinstance(error, KeyboardInterrupt):
            raise KronflowError(f"Interrupted: nothing was written to {place}.") from None
        if isinstance(error, OSError | ValueError):
            reason = getattr(error, "strerror", None) or error
            cure = "Nothing was written. Free some space, or choose another place."
            raise KronflowError(f"Cannot write {place}: {reason}. {cure}") from None
        raise
    for _, _, old in moves:
        _remove(old)


@contextlib.contextmanager
def written_together(*, overwrite: bool) -> Iterator[None]:
    """Whatever is written inside, wherever it goes, is one set that is written at the end."""
    gathered: dict[Path, str | bytes] = {}
    token = _gathered.set(gathered)
    try:
        yield
    finally:
        _gathered.reset(token)
    _write_all(gathered, overwrite, None)


def table_csv(table: Table) -> str:
    """CSV with a last column `format_version`. A name that looks like a formula stays text."""
    columns = {name: cells for name, cells in table.columns.items() if name != "format_version"}
    plain = [c.tolist() if isinstance(c, np.ndarray) else c for c in columns.values()]
    rows = ([*row, FORMAT_VERSION] for row in zip(*plain, strict=True))
    return _csv([*columns, "format_version"], rows)


def result_files(result: Presentable) -> dict[str, str]:
    tables = {f"{name}.csv": table_csv(table) for name, table in result.tables().items()}
    return {"result.json": _json(result.to_dict()), **tables}


def loss_formula_text(
    formula: LossFormula | LossBands,
    labels: Sequence[Label],
    form: str = "csv",
    base_mva: float | None = None,
) -> str:
    """The formula in MW, or per unit on `base_mva`."""
    require_choice("format", form, LOSS_FORMS)
    if base_mva is not None and not 1e-9 < base_mva < 1e9:
        raise InputError(f"The base must be a positive number of MVA, not {base_mva}.")
    base = base_mva or 1.0

    def terms(part: LossFormula) -> dict[str, Any]:
        return {
            "b": (part.b * base).tolist(),
            "b0": part.b0.tolist(),
            "b00": float(part.b00 / base),
        }

    banded = isinstance(formula, LossBands)
    if isinstance(formula, LossBands):
        bands = zip(formula.from_mw.tolist(), formula.formulas, strict=True)
        parts = [{"from_mw": start, **terms(part)} for start, part in bands]
    else:
        parts = [terms(formula)]
    if form == "json":
        fields: dict[str, Any] = {"base_mva": base_mva, "units": list(labels)}
        fields |= {"bands": parts} if banded else parts[0]
        return _json({"format_version": FORMAT_VERSION, **fields})
    if form == "csv":
        in_pu = f"value_pu_{np.format_float_positional(base, trim='-')}mva"
        header = ["term", "i", "j", "value_mw" if base_mva is None else in_pu]
        rows = (row for part in parts for row in _loss_rows(part, labels))
        return _csv([*["from_mw"] * banded, *header, "format_version"], rows)
    if banded:
        raise InputError("A .m file holds one loss formula, and no bands. Choose csv or json.")
    b, b0, b00 = parts[0].values()
    names = ", ".join(map(quoted, labels))
    measure = "MW" if base_mva is None else "per unit on base_mva"
    lines = [
        f"% loss = P' * B * P + B0' * P + B00, with the loss and the column P in {measure}",
        f"format_version = {FORMAT_VERSION};",
        *([] if base_mva is None else [f"base_mva = {float(base)!r};"]),
        f"units = {{{names}}};",
        "B = [",
        *("  " + " ".join(map(repr, row)) for row in b),
        "];",
        f"B0 = [{'; '.join(map(repr, b0))}];",
        f"B00 = {b00!r};",
    ]
    return "\n".join(lines) + "\n"


def _loss_rows(part: Mapping[str, Any], labels: Sequence[Label]) -> list[list[Any]]:
    pairs = zip(labels, part["b"], strict=True)
    rows: list[tuple[Any, ...]] = [
        ("B", i, j, value) for i, row in pairs for j, value in zip(labels, row, strict=True)
    ]
    rows += [("B0", i, None, value) for i, value in zip(labels, part["b0"], strict=True)]
    rows.append(("B00", None, None, part["b00"]))
    band = [part["from_mw"]] if "from_mw" in part else []
    return [[*band, *row, FORMAT_VERSION] for row in rows]


def fleet_case_files(
    fleet: Fleet,
    demand_mw: float | None,
    loss: LossFormula | LossBands | None,
    base_mva: float | None = None,
    *,
    uncosted: Collection[Label] = (),
) -> dict[str, str]:
    """The tables of a folder that opens as this fleet. `uncosted` units get empty costs."""
    columns = unit_columns(fleet, uncosted)
    about = [("format_version", FORMAT_VERSION), ("demand_mw", demand_mw)]
    files = {"case.csv": _csv(["key", "value"], about), "units.csv": table_csv(Table(columns))}
    if loss is not None:
        files["loss.csv"] = loss_formula_text(loss, fleet.labels, "csv", base_mva)
    return files


def unit_columns(fleet: Fleet, uncosted: Collection[Label] = ()) -> dict[str, Column]:
    """A table of units. It has only those of the optional columns that some unit needs."""
    costs, units = fleet.costs, range(len(fleet))
    if moved := fleet.names(costs.has_valve & (costs.valve_origin_mw != fleet.p_min_mw)):
        raise InputError(
            naming(
                moved,
                "The valve terms of [unit|units] {} do not start at p_min_mw, so no table can "
                "hold them. Export the fleet as it was before its ranges were narrowed.",
            ),
            elements=moved,
        )
    blank = set(uncosted)
    costed = np.array([label not in blank for label in fleet.labels])
    curves = {u: zip(c.p_mw, c.cost, strict=True) for u, c in costs.piecewise.items()}
    optional: dict[str, Any] = {
        "c3": np.where(costs.c3 != 0, costs.c3, np.nan),
        "piecewise": [_pairs(curves.get(unit, ()), ":") for unit in units],
        "valve_e": np.where(costs.has_valve, costs.valve_e, np.nan),
        "valve_f": np.where(costs.has_valve, costs.valve_f, np.nan),
        "p0_mw": fleet.p0_mw,
        "ramp_up_mw_per_h": np.nan_to_num(fleet.ramp_up_mw_per_h, posinf=np.nan),
        "ramp_down_mw_per_h": np.nan_to_num(fleet.ramp_down_mw_per_h, posinf=np.nan),
        "zones": [_pairs(fleet.zones.get(unit, ()), "-") for unit in units],
        **{name: fleet.column(name) for name in OPTIONAL_COLUMNS},
    }
    if fleet.cold_starts:
        hot_costs = fleet.column("startup_cost").tolist()
        optional["startup_cost"] = [
            _pairs([(0, hot), *fleet.cold_starts.get(unit, ())], ":") if hot >= 0 else ""
            for unit, hot in enumerate(hot_costs)
        ]
    return {
        "unit": fleet.labels,
        **fleet.descriptions(),
        "p_min_mw": fleet.p_min_mw,
        "p_max_mw": fleet.p_max_mw,
        **{name: np.where(costed, getattr(costs, name), np.nan) for name in ("c0", "c1", "c2")},
        **{name: cells for name, cells in optional.items() if any(map(_cell_text, cells))},
    }


def require_writable(targets: Collection[Path], *, overwrite: bool) -> None:
    if odd := [path for path in targets if path.exists() and not path.is_file()]:
        raise InputError(
            naming(
                odd,
                "Cannot write {}: [it is not a plain file|they are not plain files]. "
                "Choose another name.",
            )
        )
    if not overwrite and (taken := [path for path in targets if path.exists()]):
        raise InputError(
            f"Already there: {name_some(taken, 4)}. Choose another place, or use --overwrite."
        )


def _make_folders(folder: Path, made: list[Path]) -> None:
    for path in reversed([folder, *folder.parents]):
        if not path.exists():
            made.append(path)
            path.mkdir(exist_ok=True)


def _swap_in(moves: Sequence[tuple[Path, Path, Path]]) -> None:
    """Give each new file its name. Of several, the old ones are kept until all are in place."""
    try:
        for target, new, old in moves:
            if target.exists():
                new.chmod(target.stat().st_mode & 0o777)
                if len(moves) > 1:
                    target.replace(old)
            new.replace(target)
    except BaseException:
        for target, new, old in moves:
            if old.exists():
                old.replace(target)
            elif not new.exists() and len(moves) > 1:
                _remove(target)
        raise


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError, ValueError):
        path.unlink()


def _encoded(content: str | bytes) -> bytes:
    return content.encode(errors="backslashreplace") if isinstance(content, str) else content


def _json(document: Any) -> str:
    return json.dumps(jsonable(document), indent=1, allow_nan=False) + "\n"


def _pairs(pairs: Iterable[tuple[float, float]], between: str) -> str:
    return ";".join(f"{float(a)!r}{between}{float(b)!r}" for a, b in pairs)


def _csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_cell_text, header))
    writer.writerows(map(_cell_text, row) for row in rows)
    return text.getvalue()


def _cell_text(value: Any) -> str:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, int | float):
        return repr(value)
    if isinstance(value, np.ndarray | list | tuple | dict):
        return json.dumps(jsonable(value))
    text = str(value).replace("\r", "\n")
    return "'" + text if text.lstrip("' ").startswith(FORMULA_STARTS) else text
