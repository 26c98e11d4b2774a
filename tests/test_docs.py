"""The README and the docs run as written, each page in an empty folder outside the package.

A `python` or `sh` block is run. A block with `title="name"` is written to that file. The lines of
a `text output` block must appear in what the block before it printed.
"""

import ast
import contextlib
import io
import os
import re
import shlex
import subprocess
import sys
import types
from pathlib import Path

import pytest

import upsell_mdp as um
from tests import notebooks
from upsell_mdp.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)([^\n]*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
IN_A_SHELL = {"README.md"}  # the others' commands spare the start of a process
RUNNABLE = [
    page
    for page in PAGES
    if {"python", "sh"} & {kind for kind, *_ in BLOCK.findall(page.read_text())}
]


@pytest.mark.filterwarnings(
    "ignore:infinite horizon", "ignore::scipy.sparse.SparseEfficiencyWarning"
)
@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.name)
def test_samples_run(page, cli, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setitem(sys.modules, "sample", script := types.ModuleType("sample"))
    printed = ""
    for kind, more, body in BLOCK.findall(page.read_text()):
        if title := re.search('title="(.+)"', more):
            Path(title[1]).write_text(body)
        elif kind == "python":
            with contextlib.redirect_stdout(io.StringIO()) as captured:
                exec(compile(body, page.name, "exec"), vars(script))
            printed = captured.getvalue()
        elif kind == "sh" and page.name in IN_A_SHELL:
            run = subprocess.run(["bash", "-ec", body], capture_output=True, text=True)
            assert run.returncode == 0, f"{body}\n{run.stdout}\n{run.stderr}"
            printed = run.stdout
        elif kind == "sh":
            commands = list(map(shlex.split, body.replace("\\\n", " ").splitlines()))
            assert {words[0] for words in commands} == {"upsell-mdp"}
            printed = "".join(cli(*words[1:]).stdout for words in commands)
        elif "output" in more:
            assert not [line for line in body.splitlines() if line not in printed], printed


@pytest.mark.parametrize("path", notebooks.NOTEBOOKS, ids=lambda path: path.name)
def test_notebooks_run_in_a_real_kernel(path):
    outputs = [each for cell in notebooks.run(path).cells for each in cell.get("outputs", [])]
    shown = {kind for each in outputs for kind in each.get("data", {})}
    assert {"text/html", "image/png"} <= shown
    complaints = "".join(each["text"] for each in outputs if each.get("name") == "stderr")
    assert set(re.findall(r"(\w+Warning):", complaints)) <= {"UpsellWarning"}
    assert path.stat().st_size < 150_000


def test_the_navigation_names_every_page_once():
    listed = re.findall(r"^- \[.+?\]\((.+?)\)", (ROOT / "docs" / "index.md").read_text(), re.M)
    pages = {page.name for page in (*PAGES, *notebooks.NOTEBOOKS)} - {"README.md", "index.md"}
    assert sorted(listed) == sorted(pages)


def test_a_rule_a_formulation_and_a_solver_take_at_most_25_lines_each():
    blocks = BLOCK.findall((ROOT / "docs" / "extending.md").read_text())
    rules = [body for _, more, body in blocks if "title" in more and "class " in body]
    assert len(rules) == 3 and all(len(body.splitlines()) <= 25 for body in rules)


def test_the_papers_arrays_are_built_without_the_package_in_about_20_lines():
    _, _, body = BLOCK.findall((ROOT / "docs" / "by-hand.md").read_text())[0]
    assert "upsell_mdp" not in body and len([line for line in body.splitlines() if line]) <= 20


def anchors(page):
    """The names that GitHub and the site give to a page's headings."""
    headings = re.findall(r"^#+ (.+)", BLOCK.sub("", page.read_text()), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists()
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


def test_the_reference_lists_every_public_name_and_command():
    reference = (ROOT / "docs" / "reference.md").read_text()
    names = [*um.__all__, *um.plots.__all__, *um.testing.__all__, *main.list_commands(None)]
    assert not [name for name in names if not re.search(rf"`{name}\b", reference)]


def test_type_checkers_see_the_names_that_load_lazily():
    nodes = ast.walk(ast.parse(Path(um.__file__).read_text()))
    imports = [
        node for node in nodes if isinstance(node, ast.ImportFrom) and "upsell" in node.module
    ]
    declared = {alias.name: node.module for node in imports for alias in node.names}
    assert declared == {name: getattr(um, name).__module__ for name in um.__all__}


def test_the_readmes_two_commands_are_those_that_the_tutorial_runs():
    commands = re.findall(r"^\$ (upsell-mdp .+)", (ROOT / "README.md").read_text(), re.M)
    blocks = BLOCK.findall((ROOT / "docs" / "shop.md").read_text())
    run = "".join(body for kind, _, body in blocks if kind == "sh")
    assert len(commands) == 2 and all(each in run for each in commands)
