import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import kronflow as kf
from kronflow.studies.registry import STUDIES
from kronflow.studies.scenarios.file import read_scenario
from kronflow.studies.scenarios.schema import KEYS
from scenario_files import rows, write

CASE = 'case = "gaing6"\n'


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (CASE + "load_scael = 1.1", "load_scael: unknown key. Did you mean 'load_scale'"),
        (CASE + "[sweeps]\nsigma = [1]", "Did you mean 'sweep'"),
        (CASE + 'study = "dispach"', "Did you mean 'dispatch'"),
        (CASE + 'method = "sequental"', "Did you mean 'sequential'"),
        (CASE + 'study = "losses"\nmethod = "tailor"', "Did you mean 'taylor'"),
        (CASE + 'sweep.method = ["exact", "lamda"]', "Did you mean 'lambda'"),
        (CASE + 'ignore = ["zone"]', "Did you mean 'zones'"),
        (CASE + "unit.1.pmax_mw = 3", "unit.1.pmax_mw: unknown key. Did you mean 'p_max_mw'"),
        (CASE + '[unit.1]\nc1 = 3\nmethod = "exact"', "move this one above the heading"),
        (CASE + 'sweep.outage = "unit"', "Did you mean 'units'"),
        (CASE + 'sweep.outag = ["all"]', "Did you mean 'outage'"),
        (CASE + "sweep.sigma = 1", "give a list of values"),
        (CASE + "sweep.sigma = []", "give a list of values"),
        (CASE + "sweep.sigma = { from = 2, to = 1 }", "never lead from 2 to 1"),
        (CASE + "sweep.sigma = { from = 1, to = 2, step = 1e-300 }", "limit of 100,000"),
        (CASE + "sweep.seed = {from=1, to=400}\nsweep.nu = {from=1, to=400}", "160,000 runs"),
        (CASE + "load_scale = [1, 2]", "put them under [sweep]"),
        (CASE + 'load_scale = "1.1"', "must be a number, without quotes"),
        (CASE + "load_scale = nan", "finite"),
        (CASE + "load_scale = true", "must be a number"),
        (CASE + "load_scale = 1,1", "row 2: this is not valid TOML"),
        (CASE + "demand_mw = 900\nsweep.load_scale = [1]", "both set the load"),
        (CASE + "sweep.draw = [1, 2]", "needs load_noise"),
        (CASE + "points = 5", "points is for curve; not for dispatch"),
        (CASE + 'study = "audit"', "an audit needs the outputs"),
        (CASE + "sweep.nu = [1]\n[[runs]]\nnu = 2", "run 1: nu is swept too"),
        (CASE + "[runs]\nnu = 2", "[[runs]]"),
        (CASE + "format_version = 2", "Upgrade kronflow"),
        (CASE + "units_out = [7]", "gaing6 has no unit '7'"),
        (CASE + "branches_out = 1", "has no network"),
        (CASE + 'units = "none.csv"', "none.csv: there is no such file"),
        (CASE + "unit.1.p_max_mw = 50", "unit.1.p_min_mw: the minimum of 100 MW is above"),
        (CASE + "unit.1.zones = [[200, 300], [250, 350]]", "overlap"),
        (CASE + 'sweep.method = ["cfs", "icfs"]', "needs a network"),
        (CASE + 'study = "schedule"\nload_noise = 0.1\nignore = "zones"', "override load_noise"),
        ('case = "gaing66"', "Did you mean 'gaing6'"),
        ("", "there is no case"),
        (r'case = "C:\Users\me\case.m"', "single quotes"),
        (r'case = "data\new.m"', "single quotes"),
        (CASE + "p_mw = " + "[" * 70 + "]" * 70, "nested more than 64"),
        (CASE + "p_mw = " + "[" * 5000 + "]" * 5000, "nested more than 64"),
        (CASE + "a." * 5000 + "b = 1", "nested more than 64"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_fault_is_refused_with_its_cure_and_nothing_is_written(tmp_path, text, words):
    with pytest.raises(kf.InputError, match=re.escape(words)):
        kf.run(write(tmp_path, text), out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_all_faults_come_at_once_with_the_file(tmp_path):
    text = CASE + "titel = 1\nsweep.gap = [-1]\n[[runs]]\nsigma = 0\n[[runs]]\nmethod = 'x'"
    with pytest.raises(kf.InputError) as caught:
        kf.run(write(tmp_path, text))
    assert [fault.problem.split(":")[0] for fault in caught.value.faults] == [
        *("titel", "sweep.gap", "run 1", "run 2")
    ]
    assert all(fault.file.endswith("study.toml") for fault in caught.value.faults)


def test_a_misspelt_scenario_gets_a_suggestion():
    with pytest.raises(kf.InputError, match="Did you mean 'outages'"):
        kf.run("outage")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows_reads_the_same(tmp_path, encoding):
    text = 'title = "Été"\r\ncase = "gaing6"\r\ndemand_mw = 1000\r\n'
    (tmp_path / "s.toml").write_bytes(text.encode(encoding))
    result = kf.run(tmp_path / "s.toml")
    assert result.title == "Été"
    assert result.runs.cost[1] == pytest.approx(11997.2740, abs=1e-3)


def test_paths_are_relative_to_the_file(tmp_path, monkeypatch):
    for name, c1 in (("near", 2), ("far", 5)):
        (tmp_path / name / "data").mkdir(parents=True)
        write(tmp_path / name / "data", f"unit,p_min_mw,p_max_mw,c1\nA,0,50,{c1}\n", "units.csv")
    monkeypatch.chdir(tmp_path / "far")
    for case in ("data", "data/units.csv"):
        assert rows(tmp_path / "near", f'case = "{case}"\ndemand_mw = 10')[0]["cost"] == 20
    with pytest.raises(kf.InputError, match="no such file"):
        rows(tmp_path, 'case = "data"\ndemand_mw = 10')


def test_runs_multiply_with_the_sweep_and_ranges_are_exact(tmp_path):
    text = """
    case = "sinha3"
    ignore = "valves"
    unit.1.c0 = 0
    sweep.load_scale = { from = 0.7, to = 1, step = 0.1 }
    [[runs]]
    [[runs]]
    unit.1.c1 = 9
    """
    result = kf.run(write(tmp_path, text))
    assert result.swept == ("unit.1.c1", "load_scale")
    assert list(result.table["load_scale"]) == [0.7, 0.8, 0.9, 1.0] * 2
    costs = result.results[-1].fleet.costs
    assert (costs.c0[0], costs.c1[0]) == (0, 9)


def test_the_manual_names_every_key_and_study():
    page = (Path(__file__).parents[3] / "docs" / "scenarios.md").read_text("utf-8")
    assert [name for name in (*KEYS, *STUDIES) if f"`{name}`" not in page] == []


SCALARS = st.sampled_from(["1", "-1", "0.5", "inf", "true", '"all"', '"cfs"', '""', "1979-05-27"])
NAMES = st.sampled_from([*KEYS, "sweep", "runs", "outage", "from", "to", "step", "1", "c1"])
VALUES = st.recursive(
    SCALARS,
    lambda inner: (
        st.lists(inner, max_size=3).map(lambda items: f"[{', '.join(items)}]")
        | st.dictionaries(NAMES, inner, max_size=3).map(
            lambda table: "{" + ", ".join(f"{k} = {v}" for k, v in table.items()) + "}"
        )
    ),
    max_leaves=6,
)


@given(st.dictionaries(st.sampled_from(["sweep", "runs", "unit"]) | NAMES, VALUES, max_size=4))
def test_any_document_gives_a_scenario_or_an_input_error(tmp_path_factory, table):
    table = {"case": '"gaing6"'} | table
    path = write(tmp_path_factory.getbasetemp(), "\n".join(f"{k} = {v}" for k, v in table.items()))
    try:
        assert read_scenario(path).size >= 1
    except kf.InputError as error:
        assert error.faults
