import base64
import os
import re
import shutil
from xml.etree import ElementTree

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import kronflow as kf
from kronflow.model.display import printable
from kronflow.report import write_report

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

PAGES = {
    # The number of figures, and words that must come before them.
    "network": (5, "Check passed, but 1 limit is violated"),
    "fleet": (3, "Check passed"),
    "factors": (1, "the slack bus"),
    "losses": (2, "RMS error"),
    "audit": (1, "Check FAILED"),
    "compare": (1, "Check passed for global, sequential"),
    "curve": (1, "4,310.0 MW to 11,554 MW"),
    "schedule": (1, "over 24 h"),
    "schedule audit": (1, "Period 6"),
    "schedule compare": (1, "cost (total)"),
    "run": (2, "Independent check: arithmetic"),
    "sweep": (1, "2 infeasible"),
}
BROWSER_FLAGS = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
]


def page_of(result, folder):
    write_report(result, folder / "page.html", overwrite=True)
    return (folder / "page.html").read_text(encoding="utf-8")


def figure_texts(page):
    """The texts of each figure, which must be well-formed SVG."""
    images = re.findall(r'src="data:image/svg\+xml;base64,([^"]+)"', page)
    trees = [ElementTree.fromstring(base64.b64decode(image)) for image in images]
    return [[text.text for text in tree.iterfind(".//{*}text")] for tree in trees]


@pytest.mark.parametrize("kind", PAGES)
def test_every_kind_of_result_has_a_page(kind, results, tmp_path):
    page, (figures, words) = page_of(results[kind], tmp_path), PAGES[kind]
    assert len(figure_texts(page)) == figures
    assert page.index(words) < page.index("<img") < page.index("<h2>Tables")
    assert "<script" not in page and "://" not in page
    assert not re.search(r">(nan|None|True|False|-?inf)<", page)
    headings = re.findall(r"<h3>([^<]+)", page)
    assert len(set(headings)) == len(headings) >= page.count('role="region"')
    assert page[: page.index("<img")].count("<tr") <= 40


def test_tables_have_all_their_rows_up_to_a_stated_limit(tmp_path):
    def page(count):
        units = pd.DataFrame({"p_min_mw": 0, "p_max_mw": np.full(count, 10), "c1": 10, "c2": 0.1})
        return page_of(kf.dispatch(units, demand_mw=count), tmp_path)

    whole = page(300)
    assert '<td class="t">300</td><td>1.000</td>' in whole and "more rows" not in whole
    assert "and 7 more rows" in page(10_007)


def test_a_page_is_the_same_each_time_and_overwrites_only_when_asked(results, tmp_path):
    first = page_of(results["audit"], tmp_path)
    with pytest.raises(kf.InputError, match="Already there"):
        write_report(results["factors"], tmp_path / "page.html")
    assert (tmp_path / "page.html").read_text(encoding="utf-8") == first
    assert page_of(results["audit"], tmp_path) == first


def test_what_is_no_result_is_refused(tmp_path):
    with pytest.raises(kf.InputError, match="not of a Case"):
        write_report(kf.load("gaing6"), tmp_path / "page.html")
    assert not list(tmp_path.iterdir())


def test_a_comparison_without_answers_has_a_page_without_figures(tmp_path):
    page = page_of(kf.compare("gaing6", demand_mw=9000), tmp_path)
    assert "No method gave an answer" in page and "<img" not in page


def test_a_net_of_one_bus_at_no_cost_has_a_page(tmp_path):
    net = pp.create_empty_network()
    pp.create_load(net, pp.create_bus(net, 110), 10)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0), "ext_grid", 0)
    page = page_of(kf.dispatch(net), tmp_path)
    assert "bus price (per MWh)" in figure_texts(page)[0] and "<h3>Branches" not in page


def test_the_page_in_a_browser(awkward_case, awkward_names, tmp_path):
    names = (os.environ.get("KRONFLOW_BROWSER", "chromium"), "chromium-browser", "google-chrome")
    executable = next(filter(None, map(shutil.which, names)), None)
    if executable is None:
        pytest.skip("no Chromium or Chrome on PATH; KRONFLOW_BROWSER can name one")
    playwright = pytest.importorskip("playwright.sync_api")
    outputs = figure_texts(page_of(kf.dispatch(awkward_case), tmp_path))[1]
    assert awkward_names[1] in outputs and awkward_names[3] in outputs
    address, requests, complaints = (tmp_path / "page.html").as_uri(), [], []
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=executable, args=BROWSER_FLAGS)
        page = browser.new_page(offline=True)
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: complaints.append(message.text))
        page.goto(address)
        assert [url for url in requests if not url.startswith("data:")] == [address]
        assert not complaints  # The page's own policy would block a request, and say so here.
        assert page.title().startswith("R&D $1$ 'case': proved optimal dispatch")
        assert page.locator("script").count() == 0
        cells = page.locator("#answer td").all_text_contents()
        assert all(printable(name) in cells for name in awkward_names)
        images = page.locator("img").all()
        assert len(images) == page.locator("figure").count() == 5
        for media, width in (("screen", 1200), ("screen", 360), ("print", 680)):
            page.emulate_media(media=media)
            page.set_viewport_size({"width": width, "height": 700})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            if width > 600:
                hidden = (
                    "all => all.filter(e => e.scrollWidth > e.clientWidth).map(e => e.ariaLabel)"
                )
                assert page.locator(".listing").evaluate_all(hidden) == []
            parts = (".good", ".facts", "figure", "#tables")
            tops = [page.locator(part).first.bounding_box()["y"] for part in parts]
            assert tops == sorted(tops) and tops[1] < 400
            for image in images:
                assert image.evaluate("image => image.decode().then(() => image.naturalWidth)")
                assert image.bounding_box()["width"] > 0.7 * width
                assert image.bounding_box()["height"] > 100
                assert len(image.get_attribute("alt")) > 40
        browser.close()
