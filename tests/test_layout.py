"""The rules that keep each thing in one place."""

import ast
from collections import Counter
from functools import cache
from pathlib import Path

import networkx as nx
import pytest

import kronflow

PACKAGE = Path(kronflow.__file__).parent
FOLDERS = [
    *("model", "grid", "losses", "solvers", "network", "checks", "relaxation"),
    *("io", "changes", "studies", "report", "cli"),
]
FORBIDDEN = {
    "solvers": {"grid", "losses"},
    "checks": {"solvers", "network"},
    "relaxation": {"solvers", "network"},
}
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
    for path in PACKAGE.rglob("*.py")
}


@cache
def nodes(module):
    return list(ast.walk(ast.parse(MODULES[module].read_text("utf-8"))))


def imports(module):
    """All of them: those inside functions, and those for type checking, too."""
    for node in nodes(module):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in MODULES else node.module for name in inner)


def users_of(library):
    found = (m for m in MODULES if any(name.split(".")[0] == library for name in imports(m)))
    return [module.removeprefix("kronflow.") for module in found]


@pytest.mark.parametrize("folder", FOLDERS)
def test_a_folder_imports_only_those_above_it(folder):
    allowed = set(FOLDERS[: FOLDERS.index(folder) + 1]) - FORBIDDEN.get(folder, set())
    own = [module for module in MODULES if module.startswith(f"kronflow.{folder}.")]
    edges = {(m, name) for m in own for name in imports(m) if name.startswith("kronflow.")}
    assert edges
    assert [edge for edge in edges if edge[1].split(".")[1] not in allowed] == []


def test_every_folder_has_its_place():
    assert {module.split(".")[1] for module in MODULES} == {*FOLDERS, "__init__", "__main__"}


def test_no_files_import_each_other_in_a_circle():
    graph = nx.DiGraph((m, name) for m in MODULES for name in imports(m) if name in MODULES)
    assert [group for group in nx.strongly_connected_components(graph) if len(group) > 1] == []


def test_the_grid_is_arrays_but_for_its_adapter():
    in_grid = [module for module in users_of("pandapower") if module.startswith("grid.")]
    assert [module for module in in_grid if not module.startswith("grid.pandapower.")] == []


@pytest.mark.parametrize("library", ["daqp", "highspy", "piqp"])
def test_each_qp_library_has_one_door(library):
    (door,) = users_of(library)
    assert door.startswith("solvers.engines.")


def test_one_file_touches_pandapowers_private_model():
    users = [path.name for path in MODULES.values() if "_ppc" in path.read_text("utf-8")]
    assert users == ["internals.py"]


def test_no_class_name_means_two_things():
    names = Counter(n.name for m in MODULES for n in nodes(m) if isinstance(n, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
