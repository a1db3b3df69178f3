"""Make the tutorial's notebook and figures from docs/tutorial.md, which is their one source.

    python tools/tutorial_notebook.py

In the page, a Python block is a code cell. A `text` block right after it is what the cell prints,
and an image after that is the figure that it shows.
"""

import base64
import re
from dataclasses import dataclass
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbformat import NotebookNode
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

DOCS = Path(__file__).parents[1] / "docs"
NOTEBOOK = DOCS / "tutorial.ipynb"
_STEP = re.compile(
    r"(?P<prose>.*?)^```python\n(?P<code>.*?)\n```\n"
    r"(?:\n```text\n(?P<printed>.*?)```\n)?"
    r"(?:\n!\[[^]]*\]\((?P<figure>[^)]+)\)\n)?",
    re.MULTILINE | re.DOTALL,
)
_KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}


@dataclass(frozen=True)
class Step:
    prose: str
    code: str
    printed: str
    figure: str


def read_page() -> tuple[list[Step], str]:
    """The steps, and the text after the last one."""
    text = (DOCS / "tutorial.md").read_text("utf-8")
    found = list(_STEP.finditer(text))
    return [Step(**match.groupdict("")) for match in found], text[found[-1].end() :]


def make_notebook() -> NotebookNode:
    steps, closing = read_page()
    cells = []
    for step in steps:
        cells += [new_markdown_cell(step.prose.strip()), new_code_cell(step.code)]
    cells.append(new_markdown_cell(closing.strip()))
    for number, cell in enumerate(cells):
        cell.id = f"cell-{number}"  # Random ids would change the file on every run.
    return new_notebook(cells=cells, metadata={"kernelspec": _KERNEL})


def run_notebook(notebook: NotebookNode, folder: Path) -> list[tuple[str, list[bytes]]]:
    """Run it in a Jupyter kernel. For each code cell: what it printed, and its PNG figures."""
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": str(folder)}}).execute()
    return [
        (
            "".join(shown.text for shown in cell.outputs if shown.get("name") == "stdout"),
            [
                base64.b64decode(shown.data["image/png"])
                for shown in cell.outputs
                if "image/png" in shown.get("data", {})
            ],
        )
        for cell in notebook.cells
        if cell.cell_type == "code"
    ]


def main() -> None:
    notebook = make_notebook()
    nbformat.write(notebook, NOTEBOOK)
    steps, _ = read_page()
    for step, (printed, figures) in zip(steps, run_notebook(notebook, DOCS), strict=True):
        print(printed, end="")
        if step.figure:
            (DOCS / step.figure).write_bytes(figures[0])


if __name__ == "__main__":
    main()
