"""What MkDocs needs beyond docs/: pages from elsewhere, the generated reference, and formulas."""

import html
import posixpath
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import ziamath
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
_SEARCH_WEIGHTS = {"api.md": 0.5, "commands.md": 0.5, "licence.md": 0.01}
_MARKER = "<!-- The site build replaces the rest of this page. -->"
_RELATIVE_LINK = re.compile(r"(?<=\]\()(?![a-z]+:)[^)#\s]+")
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_FORMULA_SIZE, _TEXT_SIZE = 18, 16


def on_files(files: Files, config: Any) -> Files:
    for source, page in _PAGE_OF.items():
        files.append(File.generated(config, page, abs_src_path=str(_ROOT / source)))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Links are written to work in the repository. Point them at the same files on the site."""
    name = page.file.src_uri
    page.meta["search"] = {"boost": _SEARCH_WEIGHTS.get(name, 1)}
    if name in _GENERATED:
        markdown = markdown[: markdown.index(_MARKER)] + _GENERATED[name]()
    folder = posixpath.dirname(_SOURCE_OF.get(name, f"docs/{name}"))

    def on_site(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(folder, link[0]))
        return _PAGE_OF.get(target) or posixpath.relpath(target, "docs")

    return _RELATIVE_LINK.sub(on_site, markdown)


def on_page_content(content: str, **_: Any) -> str:
    return _FORMULA.sub(_drawn, content)


def _drawn(formula: re.Match[str]) -> str:
    """A formula as SVG, so that the site needs no script or font from another host."""
    tag, latex = formula[1], " ".join(html.unescape(formula[2]).split())
    drawing = ziamath.Latex(latex, size=_FORMULA_SIZE, inline=tag == "span")
    svg = drawing.svgxml()
    _, top, width, height = (float(n) / _TEXT_SIZE for n in svg.attrib["viewBox"].split())
    style = f"width: {width:.3f}em; vertical-align: {-top - height:.3f}em"
    svg.attrib.update({"style": style, "role": "img", "aria-label": latex})
    return f'<{tag} class="arithmatex">{ElementTree.tostring(svg, "unicode")}</{tag}>'
