import pytest
from hypothesis import given
from hypothesis import strategies as st

from kronflow.model.display import Listing, as_text
from kronflow.model.number_formats import (
    format_money,
    format_number,
    format_price,
    format_quantity,
    told_apart,
)
from kronflow.model.table import Table
from kronflow.model.wording import as_sentence


@pytest.mark.parametrize("terminal", [80, 100])
def test_a_wide_table_fits_the_terminal_with_every_column_and_no_word_split(terminal, monkeypatch):
    monkeypatch.setenv("COLUMNS", str(terminal))
    columns = {"run": ["first"]} | {f"n{k}": [123450.789 + k] for k in range(9)}
    shown = dict.fromkeys(columns, ("cost", ".3f")) | {"reason": ("reason", "")}
    table = Table(columns | {"reason": ["locally_optimal by fast-decoupled"]})
    text = as_text([Listing(table, shown)])
    assert max(map(len, text.splitlines())) <= terminal
    expected = {"locally_optimal", "fast-decoupled", *(f"123,45{k}.789" for k in range(9))}
    assert expected <= set(text.split())
    assert text.count("first") == 2


def test_numbers_have_separators_and_few_digits():
    assert list(map(format_money, (0.757, 1135.2803, 3729194.6, -1e-9))) == [
        *("0.7570", "1,135.28", "3,729,195", "0.00")
    ]
    assert list(map(format_price, (3.45161, 24.3521, 1035.2))) == ["3.4516", "24.352", "1,035.20"]
    assert list(map(format_quantity, (1e-12, 13.0761, 126800.4))) == ["0", "13.076", "126,800"]
    assert format_number(1250000.0, ".4g") == "1,250,000"


@given(st.floats(-1e7, 1e7), st.floats(1e-7, 10), st.sampled_from([-1, 1]))
def test_a_violation_never_prints_as_its_limit(limit, excess, side):
    for spec in (".4f", ".5g"):
        value, bound = (
            float(text.replace(",", "")) for text in told_apart(limit + side * excess, limit, spec)
        )
        assert side * (value - bound) > 0
        assert bound == pytest.approx(limit, rel=1e-5, abs=1e-9)


def test_a_violation_gets_no_more_digits_than_it_needs():
    assert told_apart(1.05002, 1.05, ".4f") == ("1.05002", "1.05")
    assert told_apart(1.061234, 1.05, ".4f") == ("1.0612", "1.05")
    assert told_apart(-1300.51234, -1300.0) == ("-1,300.51", "-1,300")


def test_a_sentence_leaves_the_case_of_a_name_alone():
    assert as_sentence("unit 3 is off") == "Unit 3 is off."
    for text in ("p_min_mw is not given.", "--secure is on.", "pandapower agrees."):
        assert as_sentence(text) == text
