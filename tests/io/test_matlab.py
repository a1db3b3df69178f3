import shutil
import subprocess

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from kronflow.io import limits
from kronflow.io.matlab.arrays import Calculator
from kronflow.io.matlab.expressions import Expressions
from kronflow.io.matlab.script import parse_matlab
from kronflow.model.errors import InputError

START = "a = [1 2 3; 4 5 6]; v = [10 20 30];\n"
VALUES = {
    "x = -2^2 + 2^-1 * 2^3^2;": [[28]],
    "x = [1 -2, 1 - 2, 1-2 +3];": [[1, -2, -1, -1, 3]],
    "x = [v(1) (2) v(end)'];": [[10, 2, 30]],
    "x = 1e-1*[10 ...\n 20; 3D1 .4e2];": [[1, 2], [3, 4]],
    "x = 60./v + 2.^[1 2 3];": [[8, 7, 10]],
    "x = a * v';": [[140], [320]],
    "x = a .* v;": [[10, 40, 90], [40, 100, 180]],
    "x = [a(end, 1:2:end) a(end) a(2)];": [[4, 6, 6, 4]],
    "x = [a(:)'; 6:-1:1];": [[1, 4, 2, 5, 3, 6], [6, 5, 4, 3, 2, 1]],
    "x = a(a > 2 & ~(a == 5));": [[4], [3], [6]],
    "x = v([3; 1]);": [[30, 10]],
    "x = a([1 2; 3 4]);": [[1, 4], [2, 5]],
    "x = find(isinf([1 Inf -inf]) | [0 0 0]);": [[2, 3]],
    "x = a; x(:, [1 3]) = x(:, [3 1]); x = [x; a(1, :)];": [[3, 2, 1], [6, 5, 4], [1, 2, 3]],
    "x = a; x(end+1, :) = v'; x(1, :) = []; x(1, 4) = 7;": [[4, 5, 6, 7], [10, 20, 30, 0]],
    "x = a; x(x > 4) = 0;": [[1, 2, 3], [4, 0, 0]],
    "x = diag([1 2]) + eye(2) + ones(size(a, 1)) + zeros(2, 1);": [[3, 1], [1, 4]],
    "x = [sum(a) sum(v) max(v) min(2, 1) numel(a) length(a)];": [[5, 7, 9, 60, 30, 1, 6, 3]],
    "x = [round(-2.5) sin(acos(0.6)) 12/sqrt(4) 1:2+1];": [[-3, 0.8, 6, 1, 2, 3]],
    "if 0, x = f(:); elseif v(1) > 5, x = 2; else x = 3; end": [[2]],
    "x = 1; if []\n if 1\n x = 2;\n else\n x = 3;\n end\n return\nend\nx = x + 5;": [[6]],
    "x = 1;\n#{\nx = 2;\n%{\n%}\nx = 3;\n#}": [[1]],
    "x = [1 2 ...\n% remark\n%{\n9\n%}\n3 4];": [[1, 2, 3, 4]],
    "x = [1 2 ...\n\n3 4];": [[1, 2], [3, 4]],
    "k = v > 10; k(1) = 1; x = v(k);": [[10, 20, 30]],
    "k(2) = true; x = v(k);": [[20]],
    "x = [v(max(v > 20, v < 20)) v([[] true true])];": [[10, 30, 10, 10]],
    "x = 1; if true, return; end\nx = 2;": [[1]],
}


def parsed(code):
    return parse_matlab(START + code, "made.m")


@pytest.mark.parametrize("code", VALUES)
def test_values(code):
    assert parsed(code)["x"].value == pytest.approx(np.array(VALUES[code]))


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="needs Octave")
def test_octave_gives_those_values(tmp_path):
    for at, code in enumerate(VALUES):
        (tmp_path / f"f{at}.m").write_text(f"function x = f{at}\n{START}{code}\nend\n")
    calls = "".join(f"x{at} = f{at}; " for at in range(len(VALUES)))
    subprocess.run(["octave-cli", "--eval", calls + "save -v7 x.mat"], cwd=tmp_path, check=True)
    found = scipy.io.loadmat(tmp_path / "x.mat")
    for at, expected in enumerate(VALUES.values()):
        assert found[f"x{at}"] == pytest.approx(np.array(expected))


def test_index_names_go_by_their_order():
    code = "[F, ~, R] = idx_brch; define_constants; c = idx_dcline; x = [F R ANGMIN PC1 c.LOSS1];"
    assert parsed(code)["x"].value.tolist() == [[1, 3, 12, 11, 17]]


@pytest.mark.parametrize(
    ("code", "words"),
    [
        ("x = system('ls');", "'system' is neither"),
        ("eval('x = 1')", "no assignment"),
        ("while 1, end", "while is code"),
        ("x = a(3, 1);", "outside"),
        ("x = a(0.5);", "whole number"),
        ("x = a / a;", "single numbers"),
        ("x = a + a';", "do not agree"),
        ("a(:, 1) = v;", "do not fit"),
        ("x = sqrt(-1);", "not a real number"),
        ("x = (-8)^(1/3);", "not a real number"),
        ("x = 2i;", "not understood"),
        ("x = 'a' + 1;", "text"),
        ("if 1, x = 1;", "no end"),
        ("k = v > 10; k(1) = 2;", "truth values"),
        ("x = zeros(1e6);", "limit"),
        ("x = 1:1e300;", "limit"),
        ("a(1e7, 1e7) = 1;", "limit"),
        ("x = " + "[(" * 5000, "nested deeper"),
        ("x = " + "a(" * 5000, "nested deeper"),
    ],
    ids=lambda text: text[:20],
)
def test_the_rest_is_refused_with_its_line(refused, code, words):
    (fault,) = refused(parsed, code).faults
    assert (fault.row, words in fault.problem) == (2, True)


def test_work_is_limited_over_the_whole_file(refused, monkeypatch):
    monkeypatch.setattr(limits, "MAX_CELLS", 10_000)
    assert "limit of 10,000 cells" in str(refused(parsed, "a = [a a];" * 40))
    monkeypatch.setattr(limits, "MAX_STEPS", 100)
    assert "limit of 100 steps" in str(refused(parsed, "x = 1" + "+1" * 100))


def test_a_block_comment_on_which_matlab_and_octave_differ_is_refused(refused):
    assert refused(parsed, "x = 1; %{\nx = 2;\n%}").faults[0].row == 4


@pytest.mark.parametrize(
    "code",
    [
        "x = [" + "1;" * 100_000 + "];",
        "x = [" + "1 " * 100_000 + "];",
        "x = " + "-" * 200_000 + "1;",
        "x = 1" + " + 1" * 50_000,
        "x = v" + "'" * 200_000,
        "bus = [" + "1\n" * 900 + " " * 200_000 + "];",
    ],
    ids=["rows", "columns", "signs", "sums", "transposes", "buses"],
)
def test_oversize_text_is_refused_before_it_is_worked_out(refused, monkeypatch, code):
    monkeypatch.setattr(limits, "MAX_CELLS", 1000)
    monkeypatch.setattr(limits, "MAX_STEPS", 1000)
    monkeypatch.setattr(Expressions, "_row", None)
    monkeypatch.setattr(Calculator, "combine", None)
    assert "more than the limit" in str(refused(parse_matlab, code, "made.m", {"bus": 800}))


def test_lists_of_names():
    code = """a = {'it''s; 50%' "x", ; 'b' ''\n}; b = {'a' 1};"""
    found = parse_matlab(code, "made.m")
    assert (found["a"].texts(), found["b"].texts()) == ([["it's; 50%", "x"], ["b", ""]], None)


OPERANDS = ["a", "v", "x", "0", "2", "-1", ".5", "1e9", "Inf", "NaN", "[]", "end", ":", "'t'", "{}"]
FORMS = [
    *(f"{{}}{mark}{{}}" for mark in ("+", " -", "*", "/", ".^", "^", ":", ">", "&", "||")),
    *(f"{name}({{}})" for name in ("a", "v", "sum", "max", "diag", "find", "zeros", "log", "")),
    *(f"{name}({{}}, {{}})" for name in ("a", "size", "min", "eye")),
    *("[{} {}]", "[{}; {}]", "{}'", "~{}", "[{}", "{})"),
]
EXPRESSIONS = st.recursive(
    st.sampled_from(OPERANDS),
    lambda inner: st.builds(str.format, st.sampled_from(FORMS), inner, inner),
    max_leaves=6,
)
SHAPES = ["x = {};", "a({}) = {};", "a({}, {}) = {};", "x({}) = {};", "if {}, x = {}; end", "{}"]
STATEMENTS = st.builds(str.format, st.sampled_from(SHAPES), *[EXPRESSIONS] * 3)


@pytest.mark.filterwarnings("error")
@settings(max_examples=300)
@given(st.lists(STATEMENTS, min_size=1, max_size=2))
def test_any_code_gives_matrices_or_an_input_error(statements):
    try:
        variables = parsed("\n".join(statements))
    except InputError as error:
        assert error.faults[0].row in (2, 3)
    else:
        for variable in variables.values():
            assert not isinstance(variable.value, np.ndarray) or variable.value.ndim == 2
