import hashlib
import json
import os
import re
import signal

import pandas as pd
import pytest

import kronflow as kf
from kronflow.studies.dispatch import study as dispatch
from kronflow.studies.scenarios import sweep_folder
from kronflow.studies.scenarios.sweep_folder import JOURNAL
from scenario_files import many_draws, rows, write

DEMANDS = 'case = "gaing6"\nsweep.demand_mw = [1000, 5000, 1263]\n'


def stop_after(count):
    def progress(state):
        if state.done >= count:
            raise KeyboardInterrupt

    return progress


def test_a_failure_is_a_row_and_nothing_is_written_unasked(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = kf.run(write(tmp_path, DEMANDS))
    assert list(result.runs.status) == ["optimal", "infeasible", "optimal"]
    assert list(result.runs.cost.dropna()) == pytest.approx([11997.2740, 15449.8995], abs=1e-3)
    assert result.runs.shortfall_mw[2] > 3000
    assert result.runs.reason[2] in " ".join(repr(result).partition("Run 2: ")[2].split())
    assert result.results[1] is None
    assert list(result.outputs.loc[3]) == list(result.results[2].units.p_mw)
    assert [path.name for path in tmp_path.iterdir()] == ["study.toml"]


def test_a_lone_run_fails_as_its_study_does(tmp_path):
    with pytest.raises(kf.InfeasibleError):
        kf.run(write(tmp_path, 'case = "gaing6"\ndemand_mw = 5000'), out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_every_study_gives_the_figures_of_its_function(tmp_path):
    text = """
    case = "saadat5"
    runs = [
        { study = "factors", reference = "load" },
        { study = "losses", method = "kron", samples = 20 },
        { study = "audit", p_mw = { 3 = 40, 2 = 60, 1 = 55 } },
        { study = "compare", methods = ["kron", "newton"] },
        { study = "curve", points = 3 },
        { study = "schedule", profile = [150, 150] },
    ]
    """
    factors, losses, audit, compare, curve, schedule = rows(tmp_path, text, out=tmp_path / "out")
    by_load = kf.penalty_factors("saadat5", reference="load")
    assert factors["max_penalty_factor"] == by_load.buses.penalty_factor.max()
    kron = kf.loss_formula("saadat5", method="kron", samples=20)
    assert losses["rms_percent"] == kron.accuracy.rms_percent
    assert (audit["status"], audit["cost"]) == ("failed", kf.audit("saadat5", [55, 60, 40]).cost)
    assert (compare["method"], compare["cost"]) == ("newton", pytest.approx(1596.3302))
    fullest = kf.dispatch("saadat5", demand_mw=curve["max_demand_mw"]).units
    assert fullest.p_mw.sum() == pytest.approx(fullest.p_max_mw.sum(), abs=0.2)
    assert schedule["cost"] == pytest.approx(2 * 1596.3302)
    assert kf.load(tmp_path / "out" / "run-2").loss.b00 == kron.b00


def test_the_folder_holds_the_results_the_inputs_and_the_versions(tmp_path):
    units = write(tmp_path, "unit,c1\n1,7.5\n", "dear.csv")
    out = tmp_path / "out"
    result = kf.run(write(tmp_path, 'units = "dear.csv"\n' + DEMANDS), out=out)
    document = json.loads((out / "result.json").read_text())
    assert document["runs"] == result.table.records()
    assert document["inputs"]["dear.csv"] == hashlib.sha256(units.read_bytes()).hexdigest()
    assert document["versions"]["kronflow"] == kf.__version__
    assert (out / "scenario.toml").read_text() == (tmp_path / "study.toml").read_text()
    saved = pd.read_csv(out / "runs.csv", index_col="run", float_precision="round_trip")
    assert saved.cost.equals(result.runs.cost)
    assert json.loads((out / "run-3" / "result.json").read_text())["cost"] == saved.cost[3]
    assert not (out / JOURNAL).exists()


def test_results_are_replaced_only_when_asked_and_then_wholly(tmp_path):
    out = tmp_path / "out"
    kf.run(write(tmp_path, DEMANDS), out=out)
    write(out, "mine", "notes.txt")
    before = (out / "runs.csv").read_bytes()
    with pytest.raises(kf.InputError, match="--overwrite"):
        kf.run(write(tmp_path, 'case = "gaing6"'), out=out)
    assert (out / "runs.csv").read_bytes() == before
    kf.run(tmp_path / "study.toml", out=out, overwrite=True)
    assert sorted(path.name for path in out.glob("[nr]*")) == [
        *("notes.txt", "result.json", "run-1", "runs.csv")
    ]


def test_a_sweep_resumes_past_a_torn_line(tmp_path):
    path, out = write(tmp_path, many_draws(12)), tmp_path / "out"
    with pytest.raises(KeyboardInterrupt, match="5 of 12"):
        kf.run(path, out=out, progress=stop_after(5))
    (out / JOURNAL).write_bytes((out / JOURNAL).read_bytes()[:-40])
    with pytest.raises(KeyboardInterrupt):
        kf.run(path, out=out, progress=stop_after(8))
    steps = []
    resumed = kf.run(path, out=out, progress=steps.append)
    assert (resumed.resumed, len(steps)) == (8, 4)
    assert resumed.results[0].cost == resumed.runs.cost[1]
    kf.run(path, out=tmp_path / "whole")
    for file in (tmp_path / "whole").rglob("*.*"):
        assert (out / file.relative_to(tmp_path / "whole")).read_bytes() == file.read_bytes()


@pytest.mark.parametrize("name", ["study.toml", "dear.csv"])
def test_changed_inputs_do_not_resume(tmp_path, name):
    write(tmp_path, "unit,c1\n1,7.5\n", "dear.csv")
    path, out = write(tmp_path, 'units = "dear.csv"\n' + many_draws(5)), tmp_path / "out"
    with pytest.raises(KeyboardInterrupt):
        kf.run(path, out=out, progress=stop_after(2))
    write(tmp_path, (tmp_path / name).read_text().replace("7.5", "8").replace("0.1", "0.2"), name)
    with pytest.raises(kf.InputError, match=f"{name} changed since"):
        kf.run(path, out=out)
    assert kf.run(path, out=out, overwrite=True).table.records() == kf.run(path).table.records()


def test_a_search_cut_short_by_ctrl_c_is_not_kept(tmp_path, monkeypatch):
    solve = dispatch.dispatch

    def like_a_search(case, **options):
        try:
            if case.demand_mw > 1200:
                signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            pass
        return solve(case, **options)

    monkeypatch.setattr(dispatch, "dispatch", like_a_search)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt, match="1 of 3"):
            kf.run(write(tmp_path, DEMANDS))
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)


def test_a_full_disk_is_one_clear_error_and_keeps_the_runs(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    def fill_disk(state):
        if state.done == 2:
            monkeypatch.setattr(sweep_folder, "_SYNC_SECONDS", -1)
            monkeypatch.setattr(os, "fsync", full)

    path = write(tmp_path, many_draws(5))
    with pytest.raises(kf.KronflowError, match="No space left"):
        kf.run(path, out=tmp_path / "out", progress=fill_disk)
    monkeypatch.undo()
    assert kf.run(path, out=tmp_path / "out").resumed >= 2


def test_a_sweep_of_contingencies_prints_its_voltages(tmp_path):
    text = 'case = "saadat5"\nstudy = "contingencies"\nsweep.load_scale = [0.9, 1.0]'
    result = kf.run(write(tmp_path, text), workers=1)
    assert f"{result.runs.min_vm_pu[1]:.3f}" in str(result)


def test_the_printed_status_says_which_runs_are_proved(tmp_path):
    runs = '[{ case = "ieee30" }, { case = "pglib:case5_pjm" }]'
    result = kf.run(write(tmp_path, f"opf = true\nruns = {runs}"))
    assert list(result.table["status"]) == ["locally_optimal"] * 2
    assert list(result.table["proved"]) == [True, False]
    assert re.findall("proved|locally", str(result)) == ["proved", "locally"]
