"""What MkDocs needs beyond docs/: pages from elsewhere, the generated reference, and formulas."""

import html
import posixpath
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

from reference_pages import api_reference, command_reference

_ROOT = Path(__file__).parents[1]
_PAGE_OF = {
    "README.md": "index.md",
    "networks/README.md": "bundled-systems.md",
    "scenarios/README.md": "bundled-scenarios.md",
    "LICENSE": "licence.md",
    "CITATION.cff": "CITATION.cff",
}
"""Files outside docs/, and their names on the site."""
_SOURCE_OF = {page: source for source, page in _PAGE_OF.items()}
_GENERATED = {"api.md": api_reference, "commands.md": command_reference}
_MARKER = "<!-- The site build replaces the rest of this page. -->"
_RELATIVE_LINK = re.compile(r"(?<=\]\()(?![a-z]+:)[^)#\s]+")
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Files, config: Any) -> Files:
    for source, page in _PAGE_OF.items():
        files.append(File.generated(config, page, abs_src_path=str(_ROOT / source)))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Links are written to work in the repository. Point them at the same files on the site."""
    name = page.file.src_uri
    if name in _GENERATED:
        markdown = markdown[: markdown.index(_MARKER)] + _GENERATED[name]()
    folder = posixpath.dirname(_SOURCE_OF.get(name, f"docs/{name}"))

    def on_site(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(folder, link[0]))
        return _PAGE_OF.get(target) or posixpath.relpath(target, "docs")

    return _RELATIVE_LINK.sub(on_site, markdown)


def on_page_content(content: str, **_: Any) -> str:
    """Set formulas as MathML, so that the site needs no script from another host."""

    def as_mathml(formula: re.Match[str]) -> str:
        tag, latex = formula.groups()
        mathml = convert(html.unescape(latex), display="block" if tag == "div" else "inline")
        return f'<{tag} class="arithmatex">{mathml}</{tag}>'

    return _FORMULA.sub(as_mathml, content)
