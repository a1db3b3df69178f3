import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import kronflow as kf
from kronflow.cli.main import run

COMMAND = [sys.executable, "-m", "kronflow"]


@pytest.fixture
def as_json(capsys):
    def call(*arguments, code=0):
        assert run([*map(str, arguments), "--json"]) == code
        return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)

    return call


@pytest.mark.parametrize("case", ["ieee30", "gaing6"])
def test_the_promised_keys_of_dispatch(as_json, case):
    data = as_json("dispatch", case)
    scalars = {"status", "method", "cost", "lower_bound", "demand_mw", "loss_mw", "system_lambda"}
    assert data.keys() >= scalars | {"rounds", "units", "buses", "branches", "check"}
    assert data["units"][0].keys() >= {"unit", "bus", "p_mw", "penalty_factor"}
    assert data["check"].keys() >= {"ok", "balance_error_mw", "violations"}
    assert data["rounds"][0].keys() >= {"system_lambda", "cost", "loss_mw", "mismatch_mw"}
    prices = {"price", "price_energy", "price_loss", "price_congestion"}
    assert all(bus.keys() >= {"bus", "vm_pu"} | prices for bus in data["buses"])
    generation_mw = sum(unit["p_mw"] for unit in data["units"])
    assert generation_mw - data["demand_mw"] == pytest.approx(data["loss_mw"])


def test_the_promised_keys_of_losses(as_json):
    data = as_json("losses", "saadat5", "--method", "kron", "--at", "stock", "--base-mva", 100)
    assert data["method"] == "kron"
    assert (data["b"][0][0], data["b0"][1], data["b00"]) == pytest.approx(
        (2.18e-4, 0.00307, 0.0305), rel=1e-3
    )
    assert 0 < data["accuracy"]["rms_percent"] < data["accuracy"]["max_percent"]


@pytest.mark.parametrize("case", ["ieee30", "pandapower:case9", "gaing6"])
@pytest.mark.parametrize("name", ["units.csv", "result.json"])
def test_what_out_writes_can_be_audited(as_json, tmp_path, case, name):
    cost = as_json("dispatch", case, "--out", tmp_path)["cost"]
    data = as_json("audit", case, tmp_path / name)
    assert (data["ok"], data["cost"], data["violations"]) == (True, cost, [])
    assert (
        as_json("audit", case, tmp_path / name, "--load-scale", 1.01, code=1)["balance_error_mw"]
        < -2
    )


def test_nothing_is_overwritten_unasked(as_json, tmp_path):
    as_json("dispatch", "sinha3", "--out", tmp_path)
    before = (tmp_path / "units.csv").read_text()
    again = ("dispatch", "sinha3", "--demand", 700, "--out", tmp_path)
    assert "--overwrite" in as_json(*again, code=2)["error"]
    assert (tmp_path / "units.csv").read_text() == before
    as_json(*again, "--overwrite")
    assert (tmp_path / "units.csv").read_text() != before


@pytest.mark.parametrize(
    ("arguments", "code", "status"),
    [
        ("dispatch nowhere.m", 2, "bad_input"),
        ("dispatch ieee30 --metod cfs", 2, "bad_input"),
        ("dispatch ieee30 --demand much", 2, "bad_input"),
        ("factors gaing6", 2, "bad_input"),
        ("dispatch pandapower:case9 --load-scale 3", 3, "infeasible"),
        ("dispatch gaing6 --demand 5000", 3, "infeasible"),
        ("dispatch bus10 --method cfs --max-rounds 2", 4, "not_converged"),
        ("dispatch pandapower:case9 --load-scale 2 --q-scale 6", 4, "not_converged"),
    ],
)
def test_exit_codes(as_json, capsys, arguments, code, status):
    data = as_json(*arguments.split(), code=code)
    assert data["status"] == status
    assert code == 2 or data["diagnosis"]["cause"]
    assert run(arguments.split()) == code
    assert capsys.readouterr() == ("", f"kronflow: {data['error']}\n")


@pytest.mark.parametrize(
    "line", ["list", "factors saadat5", "compare sinha3", "curve sinha3 --points 3"]
)
def test_the_other_commands_print_and_write_the_same(as_json, tmp_path, line):
    data = as_json(*line.split(), "--out", tmp_path)
    assert data == json.loads((tmp_path / "result.json").read_text())
    assert data["format_version"] == 1
    assert list(tmp_path.glob("*.csv"))


def test_a_name_cannot_steer_the_terminal(tmp_path, capsys):
    table = tmp_path / "units.csv"
    table.write_text("unit,p_min_mw,p_max_mw,c1\n[red]a\x1b[2Jb,0,10,1\n")
    run(["dispatch", str(table), "--demand", "5"])
    shown = "".join(capsys.readouterr())
    assert "\x1b" not in shown
    assert "[red]a" in shown


@pytest.mark.parametrize("line", ["--help", "dispatch gaing6"])
def test_quick_commands_import_nothing_heavy(line):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], *line.split()],
        capture_output=True, text=True, check=True,
    )  # fmt: skip
    imported = {row.rpartition("|")[2].strip() for row in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"pandas", "pandapower", "scipy", "numba", "matplotlib"}


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
@pytest.mark.parametrize("sink", ["closed pipe", "full disk"])
def test_output_that_cannot_be_written_gives_one_line(sink):
    if sink == "full disk":
        target = os.open("/dev/full", os.O_WRONLY)
    else:
        reader, target = os.pipe()
        os.close(reader)
    done = subprocess.run(
        [*COMMAND, "dispatch", "sinha3"],
        stdout=target,
        stderr=subprocess.PIPE,
        text=True,
        check=False,
    )
    os.close(target)
    assert done.returncode != 0
    assert done.stderr.startswith("kronflow: The output could not be written")
    assert done.stderr.count("\n") == 1


def test_ctrl_c_gives_one_line(monkeypatch, capsys):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("kronflow.solvers.exact.solve", interrupt)
    assert run(["dispatch", "taipower40"]) == 130
    assert capsys.readouterr() == ("", "kronflow: Interrupted.\n")


def test_a_repeated_ignore_adds_up(as_json):
    line = ("dispatch", "gaing6", "--demand", 1000, "--ignore")
    assert as_json(*line, "zones", "--ignore", "ramps") == as_json(*line, "zones,ramps")


@pytest.mark.parametrize("case", [".", "units.csv"])
def test_results_never_replace_their_input(as_json, tmp_path, case):
    text = "p_min_mw,p_max_mw,c1\n0,10,1\n"
    (tmp_path / "units.csv").write_text(text)
    line = ("dispatch", tmp_path / case, "--demand", 5, "--out", tmp_path, "--overwrite")
    assert "would replace the input" in as_json(*line, code=2)["error"]
    assert (tmp_path / "units.csv").read_text() == text


def test_a_comparison_with_no_answer_has_its_rows_and_fails(as_json):
    rows = as_json("compare", "sinha3", "--demand", 3000, code=3)["methods"]
    assert {row["status"] for row in rows} == {"infeasible", "not_applicable"}


def test_export_is_a_flag_a_keyword_and_a_scenario_key(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    cost = kf.dispatch("saadat5", export=tmp_path / "python.m").cost
    (tmp_path / "s.toml").write_text('case = "saadat5"\nexport = "scenario.json"')
    assert run(["run", "s.toml"]) == run(["dispatch", "saadat5", "--export", "flag.mat"]) == 0
    for name in ("python.m", "scenario.json", "flag.mat"):
        assert kf.dispatch(tmp_path / name).cost == pytest.approx(cost)
    assert run(["dispatch", "saadat5", "--export", "flag.mat"]) == 2
    assert run(["dispatch", "saadat5", "--export", "flag.mat", "--overwrite"]) == 0
    assert run(["dispatch", "flag.mat", "--export", "flag.mat", "--overwrite"]) == 2
    assert "would replace the input" in capsys.readouterr().err
    (tmp_path / "s.toml").write_text(
        'case = "saadat5"\nexport = "a.m"\nsweep.load_scale = [1, 0.9]'
    )
    with pytest.raises(kf.InputError, match="several runs would write"):
        kf.run("s.toml")


def test_no_table_of_a_result_replaces_the_profile(as_json, tmp_path):
    profile, text = tmp_path / "loads.csv", "period,demand_mw\n1,140\n2,150\n"
    profile.write_text(text)
    line = ("factors", "saadat5", "--profile", profile, "--out", tmp_path, "--overwrite")
    assert "would replace the input" in as_json(*line, code=2)["error"]
    assert profile.read_text() == text


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ("--export net.m --report plain/page.html", "page.html: Not a directory. Nothing was"),
        ("--export out/result.json", "Two outputs are called"),
    ],
)
def test_the_files_of_one_command_are_written_all_or_not_at_all(
    tmp_path, monkeypatch, capsys, more, words
):
    monkeypatch.chdir(tmp_path)
    Path("plain").touch()
    assert run(f"dispatch saadat5 --out out {more}".split())
    assert words in " ".join(capsys.readouterr().err.split())
    assert [path.name for path in tmp_path.iterdir()] == ["plain"]
