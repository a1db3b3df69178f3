"""What a person reads in the terminal."""

import re

import pandapower as pp
import pytest

import kronflow as kf
from kronflow.cli.main import run
from kronflow.model.options import options_of
from kronflow.studies.registry import STUDIES


@pytest.mark.parametrize("study", STUDIES)
def test_help_has_each_option_once_in_small_groups(study, capsys):
    assert run([study, "--help"]) == 0
    text = capsys.readouterr().out
    groups = {
        part.partition(":")[0]: re.findall(r"^  (--[\w-]+)", part, re.MULTILINE)
        for part in text.split("\n\n")
        if not part.startswith(" ")
    }
    listed = [flag for flags in groups.values() for flag in flags]
    assert {o.flag for o in options_of(study) if o.flag} <= set(listed)
    assert len(listed) == len(set(listed))
    assert max(map(len, groups.values())) <= 12
    assert "--opf" in groups["Network limits and prices"] and "--report" in groups["Output"]
    assert max(map(len, text.splitlines())) <= 80
    assert not re.search(r"\w-\n", text)


def test_all_of_a_small_b_matrix_is_printed():
    result = kf.loss_formula("ieee30", samples=5)
    text = str(result)
    assert all(text.count(f"{entry:.4e}") >= 1 for entry in result.formula.b.ravel())
    assert result.formula.b.shape == (6, 6) and f"{result.formula.b[5, 5]:.4e}" in text
    assert max(map(len, text.splitlines())) <= 80


def test_a_voltage_just_over_its_limit_shows_that_it_is():
    net = pp.create_empty_network()
    pp.create_load(net, pp.create_bus(net, 110, min_vm_pu=0.95, max_vm_pu=1.05), p_mw=10)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, vm_pu=1.05002), "ext_grid", 30)
    assert "is at 1.05002 pu, above its limit of 1.05 " in str(kf.dispatch(net))
