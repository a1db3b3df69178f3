"""Notes and errors are whole sentences, whose nouns and verbs agree with their lists."""

import ast
import pickle
import re
from pathlib import Path

import pandas as pd
import pytest

import kronflow as kf
from kronflow.model.number_formats import each_of, listed
from kronflow.model.wording import Note, naming

PACKAGE = Path(kf.__file__).parent
_ALTERNATIVES = re.compile(r"\[[^][|]*\|[^][|]*\]")
_NOUN_BEFORE_LIST = re.compile(
    r"\b(unit|generator|load|bus|branch|line|area|row|key|storage)(e?s)? \{(name_some\(|\})", re.I
)


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ([3], "Unit 3 has no cost."),
        ([3, "a[b|c]"], "Units 3 and a[b|c] have no cost."),
        ([3, 4, 7], "Units 3, 4 and 7 have no cost."),
        (range(1005), "Units 0, 1, 2 and 1,002 more have no cost."),
    ],
)
def test_words_agree_with_the_number_of_names(names, expected):
    assert naming(names, "[Unit|Units] {} [has|have] no {what}.", 3, what="cost") == expected


def test_a_note_is_a_sentence_however_it_was_written():
    note = pickle.loads(pickle.dumps(Note("code", "the search was stopped early")))
    assert (note, note.code) == ("The search was stopped early.", "code")


def test_notes_are_sentences_in_python_and_json_but_the_users_own_stay():
    units = pd.DataFrame({"p_max_mw": [90, 90, 90], "c1": [1, 2, 3], "c2": [None, None, 0.1]})
    about = pd.DataFrame({"key": ["note", "demand_mw"], "value": ["my own words", 100]})
    result = kf.dispatch({"units": units, "case": about})
    assert list(result.notes) == result.to_dict()["notes"]
    assert list(result.notes) == [
        "my own words",
        "Since p_min_mw is not given for units 1, 2 and 3, it is taken as 0.",
        "An empty c2 was read as 0 for units 1 and 2.",
    ]


def test_no_message_has_a_list_after_a_noun_of_fixed_number():
    """A singular noun is wrong before two names, and a plural before one. Use `naming`."""
    found = [
        f"{path.relative_to(PACKAGE)}:{node.lineno}"
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.JoinedStr | ast.Constant)
        and _NOUN_BEFORE_LIST.search(_ALTERNATIVES.sub("[]", ast.unparse(node)))
    ]
    assert found == []


def test_a_noun_before_its_names():
    assert (listed("bus", [3]), listed("bus", [3, 4])) == ("bus 3", "buses 3 and 4")
    assert (each_of("Unit", [3]), each_of("Unit", [3, 4])) == ("Unit 3", "Each of units 3 and 4")
