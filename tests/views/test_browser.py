"""The report in a real browser: Chromium from the PATH, or from the variable CHROMIUM."""

import os
import re
import shutil

import pandapower as pp
import pytest

import pandapower_cc as cc
from tests import nets
from tests.days import add_battery, day
from tests.method.test_outages import ring

BROWSER = os.environ.get("CHROMIUM") or shutil.which("chromium")
NAME = '<img src=x onerror="document.title=1">'
A4_TEXT_WIDTH = 680
"""In CSS pixels, between margins of 15 mm."""

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not BROWSER, reason="no Chromium")]

OVERFLOWING = """() => [document.documentElement, ...document.querySelectorAll('.table')]
    .filter(each => each.scrollWidth > each.clientWidth + 1).length"""


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=BROWSER)


def _secure():
    net = ring()
    net.line["name"] = NAME
    pp.runcc_opf(net, nminus1_cases="branches")
    return net


def _schedule():
    net = add_battery(nets.congested_ring(), 2, 10.0, 20.0, slack_weight=1.0)
    net.line["name"] = NAME
    return cc.run_schedule(net, day(net, 12))


@pytest.mark.parametrize("make", [_secure, _schedule])
def test_first_screen_answers_names_stay_text_and_it_prints_on_a4(browser, make, tmp_path):
    solved = make()
    cc.report(solved, file := tmp_path / "report.html", validation=cc.validate(solved, 300))
    page = browser.new_page(viewport={"width": 1280, "height": 720})
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(file.as_uri())
    answers = page.locator("#premium")
    box = answers.bounding_box()
    assert box["y"] + box["height"] < 720
    for words in (
        "premium",
        "eur",
        "curtailed",
        "reserve",
        "limits to blame",
        "load 0",
        "would help",
    ):
        assert words in answers.inner_text().lower()
    assert NAME in page.locator("#risk").inner_text()
    assert [url for url in requests if not url.startswith("data:")] == [file.as_uri()]
    assert page.evaluate("[...document.images].every(each => each.naturalWidth > 500)")
    assert page.evaluate(OVERFLOWING) == 0
    page.emulate_media(media="print")
    page.set_viewport_size({"width": A4_TEXT_WIDTH, "height": 1000})
    assert page.evaluate(OVERFLOWING) == 0
    size = re.search(rb"/MediaBox \[0 0 (\S+) (\S+)\]", page.pdf(prefer_css_page_size=True))
    assert list(map(float, size.groups())) == pytest.approx([595, 842], abs=1.5)
