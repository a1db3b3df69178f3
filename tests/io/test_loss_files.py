import numpy as np
import pandas as pd
import pytest

import kronflow as kf
from kronflow.io.export import loss_formula_text
from kronflow.io.tables.loss import read_loss_formula
from kronflow.model.loss import LossBands, LossFormula
from kronflow.model.options import ReadOptions

PER_UNIT = ReadOptions(loss_base_mva=100)
B = np.array([[0.02, -0.01], [-0.01, 0.03]])
LONG = "term,i,j,value_pu_100mva\nB,1,1,0.02\nB,1,2,-0.01\nB,2,1,-0.01\nB,2,2,0.03\n"


@pytest.mark.parametrize(
    "text",
    [
        "0.02,-0.01\n-0.01,0.03",
        "B matrix\n\n0,02;\u22120,01\n\u22120,01;0,03",
        "  0.02  -0.01\n -0.01   0.03",
        "0.02\t0\n-0.02\t0.03",
        "G1,G2\n0.02,-0.01\n-0.01,0.03",
        ",b,a\nb,0.03,-0.01\na,-0.01,0.02",
        ",0,1\n0,0.02,-0.01\n1,-0.01,0.03",
        "unit,1,2\n1,0.02,-0.01\n2,-0.01,0.03",
        LONG,
        "Term;I;J;Value (MW)\nB;a;a;2e-4\nB;a;b;-1e-4\nB;b;a;-1e-4\nB;b;b;0,0003",
    ],
)
def test_forms_of_b(save, text):
    assert read_loss_formula(save(text), ["a", "b"], PER_UNIT).b == pytest.approx(B / 100)


def test_arrays_and_frames():
    named = pd.DataFrame(B, index=["a", "b"], columns=["a", "b"]).iloc[::-1]
    for source in (B, B.tolist(), pd.DataFrame(B), named):
        assert read_loss_formula(source, ["a", "b"], PER_UNIT).b == pytest.approx(B / 100)


@pytest.mark.parametrize(
    "text", [LONG + "B0,2,,0.5\nB00,,,0.001", "0.02,-0.01\n-0.01,0.03\nB0\n0,0.5\nB00\n0.001"]
)
def test_per_unit_terms_give_the_loss_in_mw(save, text):
    p_pu = np.array([0.7, 1.2])
    expected = 100 * (p_pu @ B @ p_pu + 0.5 * p_pu[1] + 0.001)
    formula = read_loss_formula(save(text), [1, 2], PER_UNIT)
    assert formula.loss_mw(100 * p_pu) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0.02,0\n0,0.03", "--loss-base-mva"),
        (LONG.replace("_pu_100mva", ""), "--loss-base-mva"),
        ("0.1,0,0\n0,0.1,0\n0,0,0.1", "wrong size"),
        ("0.1,0\n0,0.1\n0,0.1", "wrong size"),
        ("term,i,j,value_mw\nB,1,1,0.1", "no row for unit 2"),
        (LONG + "B,3,3,0.1", "unknown unit"),
        (LONG + "B,1,1,0.1", "earlier row"),
        (LONG.replace("B,2,1,-0.01\n", ""), "both halves"),
        ("B (x 10^-4)\n2,1\n1,3", "factor"),
    ],
)
def test_refusals(save, refused, text, words):
    assert words in str(refused(read_loss_formula, save(text), [1, 2]))


@pytest.mark.parametrize("form", ["csv", "json"])
def test_bands_read_back_and_follow_the_demand(save, refused, form):
    bands = LossBands(
        np.array([0.0, 80.0]), tuple(LossFormula(k * B / 100, np.zeros(2), k) for k in (1, 2))
    )
    path = save(loss_formula_text(bands, [1, 2], form, 100), f"loss.{form}")
    case = kf.load(save("Pmin,Pmax,c1\n0,99,1\n0,99,2"), loss=path, demand_mw=90)
    assert case.loss.b == pytest.approx(2 * B / 100)
    assert kf.load(case, demand_mw=50).loss.b00 == pytest.approx(1)
    assert kf.load(case, ignore="losses").loss is None
    assert "no bands" in str(refused(loss_formula_text, bands, [1, 2], "m"))
