"""The manual's examples run, and print what it shows. `...` in shown output stands for any text."""

import re
import shlex
from pathlib import Path

import pytest

import kronflow as kf
from kronflow.cli.main import run
from kronflow.model.wording import flags_spelled

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|console)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def matches(shown, printed):
    pieces = (re.escape(" ".join(piece.split())) for piece in shown.split("..."))
    return re.fullmatch(".*".join(pieces), " ".join(printed.split()))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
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


def test_the_readme_lists_every_page_and_the_reference_every_name():
    readme, reference = PAGES[0].read_text("utf-8"), (ROOT / "docs/reference.md").read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
    assert [name for name in kf.__all__ if f"`{name}" not in reference] == []
    assert all(getattr(kf, name).__doc__ for name in kf.__all__)
