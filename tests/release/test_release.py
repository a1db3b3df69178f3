"""Programs written for a release keep working, and what it stored still opens."""

import json
from pathlib import Path

import pandas as pd
import pytest

import kronflow as kf
from kronflow.model.wording import flags_spelled
from release import surface

STORED = Path(__file__).parent / "1bca212"
RELEASED = json.loads((STORED / "surface.json").read_text())
KEYWORDS = {
    "units": None, "loss": None, "demand_mw": 150, "load_scale": None, "q_scale": 1, "ignore": [],
    "line_limits": True, "flow_limit": "mva", "enforce_q_limits": False, "decimal": ",",
    "encoding": "cp1250", "date_order": "dmy", "abc": "constant-first", "loss_base_mva": 100,
    "ignore_columns": "x,y", "timezone": "UTC", "period_hours": 0.5, "jacobian": "newton",
    "time_limit": 9, "gap": 1e-6, "seed": 1, "max_rounds": 50, "sigma": 1, "step_mw": 1, "nu": None,
    "progress": print,
}  # fmt: skip


def stored(name):
    return json.loads((STORED / name / "result.json").read_text())


def missing(released, present):
    found = {name: set(items) - set(present.get(name, ())) for name, items in released.items()}
    return {name: items for name, items in found.items() if items}


def test_every_flag():
    assert missing(RELEASED["flags"], surface.flags()) == {}


def test_every_function_and_argument():
    present = surface.arguments()
    for name, released in RELEASED["arguments"].items():
        assert present[name]["positional"][: len(released["positional"])] == released["positional"]
        assert set(released["named"]) <= set(present[name]["named"])


def test_the_keywords_that_studies_share():
    assert kf.dispatch("saadat5", **KEYWORDS).cost == pytest.approx(stored("dispatch")["cost"])


def test_every_attribute_of_a_result():
    assert missing(RELEASED["attributes"], surface.attributes()) == {}


@pytest.mark.parametrize("command", surface.COMMANDS)
def test_json_keys_exit_codes_and_costs(command, tmp_path):
    released, present = RELEASED["answers"][command], surface.answer(command, STORED, tmp_path)
    assert present["code"] == released["code"]
    assert set(released["keys"]) <= set(present["keys"])
    assert present["cost"] == (released["cost"] and pytest.approx(released["cost"], rel=1e-8))


@pytest.mark.parametrize("file", ["result.json", "units.csv"])
def test_a_stored_dispatch(file):
    audit = kf.audit("saadat5", STORED / "dispatch" / file)
    assert audit.ok
    assert audit.cost == pytest.approx(stored("dispatch")["cost"], rel=1e-12)


@pytest.mark.parametrize("file", ["result.json", "outputs.csv"])
def test_a_stored_schedule(file):
    audit = kf.audit("gaing6", STORED / "schedule" / file, ignore="zones")
    assert audit.ok
    assert audit.cost == pytest.approx(stored("schedule")["cost"], rel=1e-12)


@pytest.mark.parametrize("folder", ["losses", "losses_per_unit"])
@pytest.mark.parametrize("file", ["loss.csv", "formula.json", "formula.m", ""])
def test_a_stored_loss_formula(folder, file):
    case = kf.load("saadat5", loss=STORED / folder / file) if file else kf.load(STORED / folder)
    written = stored(folder)
    assert case.loss.b.tolist() == [pytest.approx(row, rel=1e-12) for row in written["b"]]
    assert (*case.loss.b0, case.loss.b00) == pytest.approx((*written["b0"], written["b00"]))


def test_a_stored_scenario_gives_its_stored_table():
    runs = kf.run(STORED / "scenario" / "scenario.toml").runs
    written = pd.read_csv(STORED / "scenario" / "runs.csv", index_col="run")
    assert set(written) - {"format_version"} <= set(runs)
    assert runs.status.tolist() == written.status.tolist()
    assert runs.cost.tolist() == pytest.approx(written.cost.tolist(), rel=1e-8)


@pytest.mark.parametrize("page", sorted((STORED / "examples").iterdir()), ids=lambda p: p.stem)
def test_the_released_manuals_python(page, tmp_path, monkeypatch):
    """They hold their own assertions."""
    monkeypatch.chdir(tmp_path)
    with flags_spelled(False):
        exec(compile(page.read_text("utf-8"), page.name, "exec"), {})
