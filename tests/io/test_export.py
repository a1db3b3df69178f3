import errno
import io
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from kronflow.io import export
from kronflow.io.bundled import bundled_names
from kronflow.io.cases import read_case
from kronflow.io.tables.dispatches import read_dispatch
from kronflow.io.tables.loss import read_loss_formula
from kronflow.model.costs import Piecewise
from kronflow.model.errors import KronflowError
from kronflow.model.fleet import Fleet
from kronflow.model.loss import LossFormula
from kronflow.model.table import Table, jsonable

NAMES = ["=1+1", "-x", "'@a", "007", 7, 'Süd, "it\'s"; 50%', "# 1", "gen 0"]


def contents(folder):
    return {str(p.relative_to(folder)): p.is_file() and p.read_text() for p in folder.rglob("*")}


def test_a_table_suits_pandas_spreadsheets_and_our_reader(save):
    outputs = np.random.default_rng(0).normal(size=len(NAMES)) * 10.0 ** np.arange(-4, 4)
    text = export.table_csv(Table({"unit": NAMES, "p_mw": outputs}))
    frame = pd.read_csv(io.StringIO(text), float_precision="round_trip")
    assert not frame.unit.str.startswith(("=", "+", "-", "@")).any()
    assert frame.p_mw.tolist() == read_dispatch(save(text), NAMES)[1].tolist() == outputs.tolist()
    assert set(frame.format_version) == {1}


@pytest.mark.parametrize("form", export.LOSS_FORMS)
@pytest.mark.parametrize("base_mva", [None, 100, 12.5])
def test_loss_formulas_read_back_by_name(save, form, base_mva):
    random = np.random.default_rng(1).normal(size=(len(NAMES), len(NAMES))) * 1e-4
    formula = LossFormula(random + random.T, random[0], 0.1 + 0.2)
    path = save(export.loss_formula_text(formula, NAMES, form, base_mva), f"loss.{form}")
    again = read_loss_formula(path, NAMES[::-1])
    exact = {"rel": 0 if base_mva is None else 4e-16, "abs": 0}
    assert again.b[::-1, ::-1] == pytest.approx(formula.b, **exact)
    assert again.b0[::-1].tolist() == formula.b0.tolist()
    assert again.b00 == pytest.approx(formula.b00, **exact)


@pytest.mark.parametrize("name", bundled_names())
def test_bundled_fleets_read_back(tmp_path, name):
    case = read_case(name)
    export.write_files(tmp_path, export.fleet_case_files(case.fleet, case.demand_mw, case.loss))
    again = read_case(tmp_path)
    for part in ("fleet", "demand_mw", "loss"):
        assert jsonable(getattr(again, part)) == jsonable(getattr(case, part))


def test_an_awkward_fleet_reads_back(tmp_path):
    fleet = Fleet.of(
        labels=NAMES,
        p_min_mw=-50,
        p_max_mw=[1234.567] * 7 + [np.inf],
        c3=[1e-9] + [0] * 7,
        ramp_up_mw_per_h=[0] + [np.inf] * 7,
        piecewise={1: Piecewise((-50.0, 1e-7, 9.0), (-1e-5, 0.0, 7.0))},
        zones={2: ((-40.0, -1e-5), (1.25, 2.5))},
    )
    export.write_files(tmp_path, export.fleet_case_files(fleet, 1.234, None, uncosted=["007"]))
    again = read_case(tmp_path)
    assert jsonable(again.fleet) == jsonable(fleet)
    assert (again.demand_mw, again.uncosted) == (1.234, ("007",))


def test_nothing_is_overwritten_unasked(tmp_path):
    export.write_text(tmp_path / "b", "old")
    with pytest.raises(KronflowError, match="--overwrite"):
        export.write_files(tmp_path, {"a": "new", "b": "new"})
    assert contents(tmp_path) == {"b": "old"}
    export.write_files(tmp_path, {"a": b"new", "b": "new"}, overwrite=True)
    assert contents(tmp_path) == {"a": "new", "b": "new"}


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
@pytest.mark.parametrize(
    ("owner", "step", "call"),
    [*((os, "fsync", n) for n in range(3)), *((Path, "replace", n) for n in range(4))],
)
def test_a_failure_at_any_step_leaves_the_folder_as_it_was(
    tmp_path, monkeypatch, error, owner, step, call
):
    (tmp_path / "b").write_text("old")
    real, calls = getattr(owner, step), iter(range(99))

    def failing(*arguments):
        if next(calls) == call:
            raise error
        return real(*arguments)

    monkeypatch.setattr(owner, step, failing)
    with pytest.raises(KronflowError, match=r"No space left|Interrupted") as caught:
        export.write_files(tmp_path, {"a": "new", "b": "new", "sub/c": "new"}, overwrite=True)
    assert "\n" not in str(caught.value)
    assert contents(tmp_path) == {"b": "old"}


def test_a_place_that_cannot_be_written(save):
    path = save("text")
    with pytest.raises(KronflowError, match="Cannot write"):
        export.write_text(path / "below", "x")
    with pytest.raises(KronflowError, match="not a plain file"):
        export.write_text(path.parent, "x")
