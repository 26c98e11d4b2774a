"""The page as headless Chromium lays it out."""

import base64
import html
import json
import os
import re
import shutil
import subprocess
import warnings
from xml.etree import ElementTree

import matplotlib
import pytest

import upsell_mdp as um
from tests.report.problems import NAMES, catalogue, changed, scaled, small_shop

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
      names: all("#offers tbody th, #paths tbody th").map(each => each.textContent),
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
def pages(tmp_path_factory):
    """Pages with hostile names, and a report's prices in the millions, measured at each width."""
    folder = tmp_path_factory.mktemp("browser")
    problem = changed(catalogue(NAMES[::-1], scaled(1e5)), name=NAMES[-1] + NAMES[1])
    settings = matplotlib.rcParams.copy()
    um.write_report(problem, folder / "report.html", "spdd", solver="first-order", price_step=5e5)
    assert matplotlib.rcParams == settings
    sales, stock = small_shop(NAMES)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", um.UpsellWarning)
        plan = um.plan(sales=sales, products=stock, days=56)
    um.write_page(plan, folder / "plan.html")
    um.write_page(plan.fit, folder / "fit.html")
    keys, frames = [], ""
    for name in "report", "plan", "fit":
        page = html.escape((folder / f"{name}.html").read_text(encoding="utf-8"))
        keys += [(name, width) for width in (PHONE, DESKTOP)]
        frames += "".join(f'<iframe width={w} srcdoc="{page}"></iframe>' for w in (PHONE, DESKTOP))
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
    return dict(zip(keys, measured, strict=True))


@pytest.fixture
def screens(pages):
    """The report, by width."""
    return {width: pages["report", width] for width in (PHONE, DESKTOP)}


@pytest.mark.parametrize("width", [PHONE, DESKTOP])
def test_the_pages_of_a_catalogue_fit_the_screen_and_keep_names_as_text(pages, width):
    for page in pages["plan", width], pages["fit", width]:
        assert (page["overflow"], page["active"]) == (0, 0) and all(page["links"])
    assert sorted(pages["plan", width]["names"]) == sorted(NAMES)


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
