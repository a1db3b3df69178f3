"""Each folder imports only those above it."""

import re
from pathlib import Path

import pytest

import kronflow

PACKAGE = Path(kronflow.__file__).parent
FOLDERS = ["model", "grid", "losses", "solvers", "io", "studies", "report", "cli"]


@pytest.mark.parametrize("folder", FOLDERS)
def test_imports_go_one_way(folder):
    above = ["model", "solvers"] if folder == "solvers" else FOLDERS[: FOLDERS.index(folder) + 1]
    text = "".join(path.read_text("utf-8") for path in (PACKAGE / folder).rglob("*.py"))
    imported = set(re.findall(r"^\s*(?:from|import) kronflow\.(\w+)", text, flags=re.MULTILINE))
    assert imported
    assert imported <= set(above)


def test_one_file_touches_pandapowers_private_model():
    users = [path.name for path in PACKAGE.rglob("*.py") if "_ppc" in path.read_text("utf-8")]
    assert users == ["internals.py"]
