import json

import pytest

from kronflow.cli.main import run
from kronflow.studies.scenarios.job import Runner
from scenario_files import many_draws, write


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_results_go_to_a_named_folder_once(tmp_path, capsys):
    assert run(["run", "lambda-iteration"]) == 0
    assert capsys.readouterr().out.split()[-1].replace("\\", "/") == "results/lambda-iteration"
    assert (tmp_path / "results" / "lambda-iteration" / "runs.csv").exists()
    assert run(["run", "lambda-iteration"]) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert run(["run", "lambda-iteration", "--overwrite", "--json"]) == 0
    assert len(json.loads(capsys.readouterr().out)["runs"]) == 5


def test_several_scenarios_give_one_object_and_a_folder_and_page_each(tmp_path, capsys):
    write(tmp_path, 'case = "gaing6"')
    arguments = ["study.toml", "sequential-taipower40", "--out", "all", "--report", "page.html"]
    assert run(["run", *arguments, "--json"]) == 0
    lone, sweep = json.loads(capsys.readouterr().out)["scenarios"]
    assert lone["result"]["cost"] == pytest.approx(15449.8995)
    assert sweep["swept"] == ["demand_mw", "method"]
    for name in ("study", "sequential-taipower40"):
        assert (tmp_path / "all" / name / "result.json").exists()
        assert name in (tmp_path / f"page-{name}.html").read_text("utf-8")


def test_every_file_is_checked_before_any_runs(tmp_path, capsys):
    write(tmp_path, 'cse = "gaing6"')
    assert run(["run", "lambda-iteration", "study.toml", "sigmaa"]) == 2
    message = capsys.readouterr().err
    assert "Did you mean 'case'" in message and "Did you mean 'sigma'" in message
    assert not (tmp_path / "results").exists()


@pytest.mark.parametrize(
    ("text", "code"),
    [
        ("demand_mw = 5000", 3),
        ("sweep.demand_mw = [5000, 6000]", 3),
        ("sweep.demand_mw = [5000, 1000]", 0),
        ('study = "audit"\np_mw = [447, 173, 264, 139, 166, 86]', 1),
    ],
)
def test_exit_codes(tmp_path, text, code):
    assert run(["run", str(write(tmp_path, f'case = "gaing6"\n{text}'))]) == code


def test_ctrl_c_says_how_to_resume(tmp_path, capsys, monkeypatch):
    write(tmp_path, many_draws(4))
    do = Runner.run

    def interrupted(self, job):
        if job["run"] == 3:
            raise KeyboardInterrupt
        return do(self, job)

    with monkeypatch.context() as patch:
        patch.setattr(Runner, "run", interrupted)
        assert run(["run", "study.toml"]) == 130
    assert "after 2 of 4 runs" in capsys.readouterr().err
    assert run(["run", "study.toml"]) == 0
    assert "Resumed: 2 of 4" in capsys.readouterr().out
