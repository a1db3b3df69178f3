"""MATPOWER's matrices and fields, with faults kept by row and column."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kronflow.io import limits
from kronflow.io.matlab.script import Variable
from kronflow.io.reading import VERSION_KEY, Reading, refusal
from kronflow.model.data import BusData
from kronflow.model.errors import Fault, name_some
from kronflow.model.types import Bools, Floats, Ints
from kronflow.model.wording import naming

# The columns that must be there, and after the bar those that may be.
COLUMNS = {
    "bus": "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin |",
    "gen": "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin | Pc1 Pc2 Qc1min Qc1max Qc2min Qc2max "
    "ramp_agc ramp_10 ramp_30 ramp_q apf",
    "branch": "fbus tbus r x b rateA rateB rateC ratio angle status | angmin angmax",
    "gencost": "model startup shutdown n |",
    "dcline": "fbus tbus status Pf Pt Qf Qt Vf Vt Pmin Pmax QminF QmaxF QminT QmaxT loss0 loss1 |",
    "dclinecost": "model startup shutdown n |",
    "storage": "storage_bus ps qs energy energy_rating charge_rating discharge_rating "
    "charge_efficiency discharge_efficiency thermal_rating qmin qmax r x p_loss q_loss status |",
}
HEADINGS = {name: words.replace("|", "").split() for name, words in COLUMNS.items()}
NEEDED = {name: words.split().index("|") for name, words in COLUMNS.items()}
PQ, REFERENCE, ISOLATED = 1, 3, 4
NOT_MODELLED = {
    **dict.fromkeys(("A", "l", "u"), "user constraints"),
    **dict.fromkeys(("N", "Cw", "H", "fparm"), "user costs"),
    **dict.fromkeys(("z0", "zl", "zu"), "user variables"),
    **dict.fromkeys(("busdc", "convdc", "branchdc", "dcbus", "dcconv", "dcbranch"), "a DC grid"),
    **dict.fromkeys(("bus3p", "line3p", "xfmr3p", "load3p", "gen3p"), "three-phase elements"),
    "user_constraints": "user constraints",
    "userfcn": "callback functions",
    "reserves": "reserve requirements",
    "if": "interface flow limits",
    "softlims": "soft limits",
    "switch": "switches",
}
FLOW_LIMIT_FIELD = "kronflow_flow_limit"
"""What the ratings limit, if not MVA. MATPOWER keeps that among its options."""
_DESCRIPTIVE = (VERSION_KEY, FLOW_LIMIT_FIELD, "version", "baseMVA", "areas")
_RESULTS = ("f", "et", "success", "iterations")


@dataclass(frozen=True, eq=False)
class CaseMatrix:
    name: str
    values: Floats
    lines: tuple[int, ...]
    file: str
    reading: Reading

    def __len__(self) -> int:
        return len(self.values)

    def column(self, name: str, used: Bools | bool = True, *, finite: bool = True) -> Floats:
        """A column, checked in the rows that are used; zeros if the file stops short of it."""
        place = HEADINGS[self.name].index(name)
        if place >= self.values.shape[1]:
            return np.zeros(len(self))
        values = self.values[:, place].copy()
        huge = np.abs(values) > limits.MAX_MAGNITUDE
        wrong = np.isnan(values) | (huge & finite)
        self.check(wrong & used, name, "this is NaN or infinite. Write a number.")
        values[huge] *= np.inf
        values[wrong] = np.nan
        return values

    def check(self, wrong: Bools, column: str, problem: str) -> None:
        for at in np.flatnonzero(wrong).tolist():
            self.fault(at, column, problem)

    def fault(self, at: int, column: str, problem: str) -> None:
        row = self.lines[at] if self.lines else at + 1
        words = f"row {at + 1} of mpc.{self.name}: {problem}"
        self.reading.faults.append(Fault(words, self.file, row, column, at + 1))

    def note(self, rows: Bools, code: str, words: str) -> None:
        if rows.any():
            self.reading.note(code, naming(np.flatnonzero(rows) + 1, words))

    def buses(self, column: str, buses: BusData) -> Ints:
        index: dict[object, int] = {label: at for at, label in enumerate(buses.labels)}
        numbers = self.column(column)
        found = np.array([index.get(number, -1) for number in numbers.tolist()], dtype=np.intp)
        for at in np.flatnonzero((found < 0) & ~np.isnan(numbers)).tolist():
            self.fault(at, column, f"unknown bus {numbers[at]:.15g}. Add it to mpc.bus.")
        return found


def most_rows() -> dict[str, int]:
    network = {"bus": limits.MAX_BUSES, "branch": limits.MAX_BRANCHES}
    return dict.fromkeys(COLUMNS, limits.MAX_UNITS) | network | {"gencost": 2 * limits.MAX_UNITS}


def case_matrix(fields: dict[str, Variable], name: str, file: str, reading: Reading) -> CaseMatrix:
    variable = fields.get(name, Variable(np.zeros((0, 0))))
    values, needed = variable.value, NEEDED[name]
    if not isinstance(values, np.ndarray):
        raise refusal(f"mpc.{name} must be a matrix of numbers.", file, variable.line)
    if not values.size and (name in ("bus", "gen") or (name == "branch" and name not in fields)):
        raise refusal(f"mpc.{name} is missing or empty. Add it.", file, variable.line)
    if values.size and values.shape[1] < needed:
        problem = f"mpc.{name} has {values.shape[1]} columns, and needs {needed}. Add the rest."
        raise refusal(problem, file, variable.line)
    limits.require_within(len(values), most_rows()[name], f"{name} rows", file)
    values = values if values.size else np.zeros((0, needed))
    return CaseMatrix(name, values, variable.row_lines, variable.file or file, reading)


def name_column(
    fields: dict[str, Variable], field: str, matrix: CaseMatrix, column: int = 0
) -> list[str] | None:
    """One text for each row of the matrix, from a cell array such as mpc.bus_name."""
    variable = fields.get(field)
    if variable is None or variable.texts is None:
        return None
    rows = variable.texts() or []
    if len(rows) == 1 and len(matrix) > 1:
        rows = [[text] for text in rows[0]]
    if len(rows) != len(matrix):
        words = (
            f"The field mpc.{field} is not read, as it lacks one text for each row of "
            f"mpc.{matrix.name}."
        )
        matrix.reading.note("fields_unread", words)
        return None
    texts = [row[column].strip() if column < len(row) else "" for row in rows]
    return texts if any(texts) else None


def screen_fields(fields: dict[str, Variable], file: str, reading: Reading) -> None:
    unread = []
    for name, variable in fields.items():
        root, value = name.partition(".")[0], variable.value
        if isinstance(value, np.ndarray) and not value.size:
            continue
        if root in NOT_MODELLED:
            problem = f"mpc.{name} holds {NOT_MODELLED[root]}, which is not modelled. Remove it."
            reading.faults.append(Fault(problem, file, variable.line))
        elif isinstance(value, np.ndarray) and root not in (*COLUMNS, *_DESCRIPTIVE, *_RESULTS):
            unread.append(root)
    if unread:
        reading.note(
            "fields_unread", f"These fields were not read: {name_some(dict.fromkeys(unread))}."
        )


def positive(values: Floats) -> Floats:
    """MATPOWER writes 0 or Inf for a value that is not given."""
    return np.where((values > 0) & np.isfinite(values), values, np.nan)
