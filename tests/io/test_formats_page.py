"""docs/formats.md lists exactly the columns, options and limits that the readers have."""

import dataclasses
import re
from pathlib import Path

import pytest

from kronflow.io import limits
from kronflow.io.tables import schema
from kronflow.io.tables.series_names import PER_ELEMENT, PER_UNIT
from kronflow.model.options import ReadOptions

PAGE = (Path(__file__).parents[2] / "docs" / "formats.md").read_text(encoding="utf-8")


def rows_under(heading):
    section = re.search(rf"^#+ {heading}\n(.*?)(?=^##|\Z)", PAGE, re.MULTILINE | re.DOTALL)[1]
    return [line.split("|")[1:-1] for line in section.splitlines() if line.startswith("|")][2:]


@pytest.mark.parametrize(
    ("heading", "names"),
    [
        ("units", schema.UNITS.columns),
        ("buses", schema.BUSES.columns),
        ("branches", schema.BRANCHES.columns),
        ("dclines", schema.DC_LINES.columns),
        ("loss", schema.LOSS.columns),
        ("profile", [*schema.PROFILE.columns, *PER_ELEMENT, *PER_UNIT]),
        ("dispatch", schema.DISPATCH.columns),
        ("case", schema.CASE_KEYS),
        ("Options", ["--" + f.name.replace("_", "-") for f in dataclasses.fields(ReadOptions)]),
    ],
)
def test_names(heading, names):
    listed = [name for row in rows_under(heading) for name in re.findall(r"`([\w-]+)[`:]", row[0])]
    assert sorted(listed) == sorted(names)


def test_limits():
    stated = [int(row[1].replace(",", "")) for row in rows_under("Limits")]
    assert stated == [value for name, value in vars(limits).items() if name.startswith("MAX_")]


@pytest.mark.parametrize("table", [*schema.CASE_TABLES, schema.DISPATCH], ids=lambda t: t.names[0])
def test_no_spelling_belongs_to_two_columns(table):
    for name, (stems, units) in table.columns.items():
        for stem in (name, *stems.split()):
            assert {table.column(stem + unit) for unit in ("", *units.split())} == {name}
