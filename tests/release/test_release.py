"""Programs written for a release keep working, and what it stored still opens."""

import json
from pathlib import Path

import pandas as pd
import pytest

import kronflow as kf
from kronflow.model.wording import flags_spelled
from release import surface

RELEASES = [Path(__file__).parent / commit for commit in ("1bca212", "af456fb")]
RECORDED = {folder: json.loads((folder / "surface.json").read_text()) for folder in RELEASES}
KEYWORDS = {
    "units": None, "loss": None, "demand_mw": 150, "load_scale": None, "q_scale": 1, "ignore": [],
    "line_limits": True, "flow_limit": "mva", "enforce_q_limits": False, "decimal": ",",
    "encoding": "cp1250", "date_order": "dmy", "abc": "constant-first", "loss_base_mva": 100,
    "ignore_columns": "x,y", "timezone": "UTC", "period_hours": 0.5, "jacobian": "newton",
    "time_limit": 9, "gap": 1e-6, "seed": 1, "max_rounds": 50, "sigma": 1, "step_mw": 1, "nu": None,
    "progress": print,
}  # fmt: skip


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


def short(value):
    return value.name if isinstance(value, Path) else value


def stored(release, name):
    return json.loads((release / name / "result.json").read_text())


def missing(released, present):
    found = {name: set(items) - set(present.get(name, ())) for name, items in released.items()}
    return {name: items for name, items in found.items() if items}


def test_every_flag(release):
    assert missing(RECORDED[release]["flags"], surface.flags()) == {}


def test_every_function_and_argument(release):
    present = surface.arguments()
    for name, released in RECORDED[release]["arguments"].items():
        assert present[name]["positional"][: len(released["positional"])] == released["positional"]
        assert set(released["named"]) <= set(present[name]["named"])


def test_the_keywords_that_studies_share(release):
    assert kf.dispatch("saadat5", **KEYWORDS).cost == pytest.approx(
        stored(release, "dispatch")["cost"]
    )


def test_every_attribute_of_a_result(release):
    assert missing(RECORDED[release]["attributes"], surface.attributes()) == {}


@pytest.mark.parametrize(
    ("release", "command"),
    [(folder, command) for folder in RELEASES for command in RECORDED[folder]["answers"]],
    ids=short,
)
def test_json_keys_exit_codes_and_costs(release, command, tmp_path):
    released, present = (
        RECORDED[release]["answers"][command],
        surface.answer(command, release, tmp_path),
    )
    assert present["code"] == released["code"]
    assert set(released["keys"]) <= set(present["keys"])
    assert present["cost"] == (released["cost"] and pytest.approx(released["cost"], rel=1e-8))


@pytest.mark.parametrize("file", ["result.json", "units.csv"])
def test_a_stored_dispatch(release, file):
    audit = kf.audit("saadat5", release / "dispatch" / file)
    assert audit.ok
    assert audit.cost == pytest.approx(stored(release, "dispatch")["cost"], rel=1e-12)


@pytest.mark.parametrize("file", ["result.json", "outputs.csv"])
def test_a_stored_schedule(release, file):
    audit = kf.audit("gaing6", release / "schedule" / file, ignore="zones")
    assert audit.ok
    assert audit.cost == pytest.approx(stored(release, "schedule")["cost"], rel=1e-12)


@pytest.mark.parametrize("folder", ["losses", "losses_per_unit"])
@pytest.mark.parametrize("file", ["loss.csv", "formula.json", "formula.m", ""])
def test_a_stored_loss_formula(release, folder, file):
    case = kf.load("saadat5", loss=release / folder / file) if file else kf.load(release / folder)
    written = stored(release, folder)
    assert case.loss.b.tolist() == [pytest.approx(row, rel=1e-12) for row in written["b"]]
    assert (*case.loss.b0, case.loss.b00) == pytest.approx((*written["b0"], written["b00"]))


def test_a_stored_scenario_gives_its_stored_table(release):
    runs = kf.run(release / "scenario" / "scenario.toml").runs
    written = pd.read_csv(release / "scenario" / "runs.csv", index_col="run")
    assert set(written) - {"format_version"} <= set(runs)
    assert runs.status.tolist() == written.status.tolist()
    assert runs.cost.tolist() == pytest.approx(written.cost.tolist(), rel=1e-8)


@pytest.mark.parametrize("ending", surface.EXPORTS)
def test_an_export_gives_the_stored_dispatch(ending):
    result = kf.dispatch(RELEASES[1] / "exports" / f"case.{ending}")
    assert result.cost == pytest.approx(stored(RELEASES[1], "dispatch")["cost"], rel=1e-8)


def distinct_pages():
    """A page whose examples are the same in two releases is run once."""
    pages = [page for folder in RELEASES for page in sorted((folder / "examples").iterdir())]
    return {page.read_text("utf-8"): page for page in pages}.values()


@pytest.mark.parametrize("page", distinct_pages(), ids=lambda p: f"{p.parents[1].name}-{p.stem}")
def test_the_released_manuals_python(page, tmp_path, monkeypatch):
    """They hold their own assertions."""
    monkeypatch.chdir(tmp_path)
    with flags_spelled(False):
        exec(compile(page.read_text("utf-8"), page.name, "exec"), {})
