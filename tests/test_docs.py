"""The manual's examples run, and print what it shows. `...` in shown output stands for any text."""

import re
import shlex
from pathlib import Path

import nbformat
import pytest

import kronflow as kf
from kronflow import report
from kronflow.cli.main import run
from kronflow.model.options import OPTIONS
from kronflow.model.wording import flags_spelled
from reference_pages import api_reference, command_reference
from tutorial_notebook import NOTEBOOK, make_notebook, read_page, run_notebook

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|console)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
WITH_EXAMPLES = [p for p in PAGES if BLOCK.search(p.read_text("utf-8")) and p.stem != "tutorial"]


def matches(shown, printed):
    pieces = (re.escape(" ".join(piece.split())) for piece in shown.split("..."))
    return re.fullmatch(".*".join(pieces), " ".join(printed.split()))


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_the_examples(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for kind, text in BLOCK.findall(page.read_text("utf-8")):
        if kind == "python":
            with flags_spelled(False):
                exec(compile(text, page.name, "exec"), namespace)
            continue
        for example in re.split(r"^\$ ", text, flags=re.MULTILINE)[1:]:
            line, _, shown = example.replace(" \\\n", " ").partition("\n")
            program, *arguments = shlex.split(line, comments=True)
            if program == "cat":
                Path(arguments[0]).write_text(shown, "utf-8")
                continue
            assert program == "kronflow"
            capsys.readouterr()
            code = run(arguments)
            printed = "".join(capsys.readouterr())
            assert code == int(line.partition("# exits with")[2] or 0), f"$ {line}\n{printed}"
            assert matches(shown, printed), f"$ {line}\n{printed}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_notebook_is_the_tutorial():
    assert nbformat.read(NOTEBOOK, 4) == make_notebook(), "Run tools/tutorial_notebook.py."


def test_the_notebook_runs_and_shows_what_the_tutorial_shows(tmp_path):
    steps, _ = read_page()
    outputs = run_notebook(nbformat.read(NOTEBOOK, 4), tmp_path)
    for step, (printed, figures) in zip(steps, outputs, strict=True):
        assert matches(step.printed, printed), f"{step.code}\n{printed}"
        assert len(figures) == bool(step.figure), step.code


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []


def test_the_reference_has_every_name_and_option():
    api, commands = api_reference(), command_reference()
    assert [name for name in (*kf.__all__, *report.__all__) if f"### {name}\n" not in api] == []
    assert all(getattr(kf, name).__doc__ for name in kf.__all__)
    assert [name for name in OPTIONS if f"(#option-{name})" not in api] == []
    assert [o.flag for o in OPTIONS.values() if f"| `{o.flag}" not in commands] == []


def test_the_glossary_has_the_terms_that_an_engineer_searches_for():
    terms = re.findall(r"^## (.+)", (ROOT / "docs/glossary.md").read_text("utf-8"), re.MULTILINE)
    wanted = ["LMP", "N-1", "SCOPF", "unit commitment", "BESS", "state of charge", "HVDC"]
    wanted += ["marginal loss factor", "load flow", "rolling horizon", "reactive power"]
    assert [term for term in wanted if not any(term in listed for listed in terms)] == []


def test_the_citation_has_this_version():
    assert f"\nversion: {kf.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
