"""The page as headless Chromium lays it out."""

import base64
import html
import json
import os
import re
import shutil
import subprocess
from xml.etree import ElementTree

import matplotlib
import pytest

import upsell_mdp as um
from tests.report.problems import NAMES, catalogue, changed, scaled

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
]
PHONE, DESKTOP = 375, 1200
# Each frame is a screen of its own width: a headless window cannot be as narrow as a phone.
MEASURE = """
onload = () => {
  const measured = [...document.querySelectorAll("iframe")].map(({contentDocument: page}) => {
    const all = query => [...page.querySelectorAll(query)];
    all("details").forEach(each => each.open = true);
    return {
      overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
      title: page.title,
      names: all("#offers tbody th").map(each => each.textContent),
      active: all("script, link, iframe, object, [onerror]").length,
      links: all("[href]").map(each => each.getAttribute("href"))
        .map(href => href.startsWith("data:") || !!page.querySelector(href)),
      images: all("img").map(({src, alt, naturalWidth, width, x}) =>
        ({src, alt, naturalWidth, width, x})),
    };
  });
  document.body.textContent = JSON.stringify(measured);
};
"""

pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not on the PATH")


@pytest.fixture(scope="module")
def screens(tmp_path_factory):
    """A report with hostile names and prices in the millions, measured at each width."""
    folder = tmp_path_factory.mktemp("browser")
    problem = changed(catalogue(NAMES[::-1], scaled(1e5)), name=NAMES[-1] + NAMES[1])
    settings = matplotlib.rcParams.copy()
    um.write_report(problem, folder / "report.html", "spdd", solver="first-order", price_step=5e5)
    assert matplotlib.rcParams == settings
    page = html.escape((folder / "report.html").read_text(encoding="utf-8"))
    frames = "".join(f'<iframe width={w} srcdoc="{page}"></iframe>' for w in (PHONE, DESKTOP))
    harness = folder / "harness.html"
    harness.write_text(f"<meta charset=utf-8><script>{MEASURE}</script>{frames}", encoding="utf-8")
    command = [
        CHROMIUM,
        *FLAGS,
        f"--user-data-dir={folder}/profile",
        "--dump-dom",
        harness.as_uri(),
    ]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True)
    measured = json.loads(html.unescape(re.search("<body>(.*)</body>", dom.stdout, re.S)[1]))
    return dict(zip((PHONE, DESKTOP), measured, strict=True))


def svg(image):
    return ElementTree.fromstring(base64.b64decode(image["src"].partition(",")[2]))


@pytest.mark.parametrize(("width", "columns"), [(PHONE, 1), (DESKTOP, 2)])
def test_the_page_fits_the_screen(screens, width, columns):
    assert screens[width]["overflow"] == 0
    assert len({image["x"] for image in screens[width]["images"]}) == columns


def test_hostile_names_stay_text(screens):
    page = screens[PHONE]
    assert sorted(page["names"]) == sorted(NAMES) and page["active"] == 0
    assert page["title"].endswith(NAMES[-1] + NAMES[1])
    assert NAMES[0] in " ".join(x.text for x in svg(page["images"][0]).findall(".//{*}text"))


def test_the_page_needs_nothing_outside_itself(screens):
    page = screens[PHONE]
    assert page["links"] and all(page["links"]) and len(page["images"]) == 4
    for image in page["images"]:
        assert image["src"].startswith("data:") and image["naturalWidth"] and image["alt"]


def test_the_pictures_are_legible_on_a_phone(screens):
    for image in screens[PHONE]["images"]:
        drawing = svg(image)
        styles = " ".join(each.get("style") for each in drawing.findall(".//{*}text"))
        smallest = min(map(float, re.findall(r"([\d.]+)px", styles)))
        assert smallest * image["width"] / float(drawing.get("viewBox").split()[2]) >= 9
