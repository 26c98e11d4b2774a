"""The rules of docs/architecture.md, and the packaging."""

import ast
import configparser
from pathlib import Path

import upsell_mdp as um

ROOT = Path(__file__).parents[1]
LAYERS = ["model", "arrays", "solvers", "analysis"]


def imports(folder):
    return {
        f"{node.module}.{alias.name}" if isinstance(node, ast.ImportFrom) else alias.name
        for path in (ROOT / folder).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Import | ast.ImportFrom)
        for alias in node.names
    }


def reaching(folder, *prefixes):
    return [name for name in imports(folder) if name.startswith(prefixes)]


def test_imports_run_toward_the_model():
    for depth, layer in enumerate(LAYERS[:-1], 1):
        above = [*LAYERS[depth:], "estimation", "files", "report", "cli"]
        assert not reaching(f"upsell_mdp/{layer}", *(f"upsell_mdp.{each}" for each in above))
    assert not reaching("upsell_mdp", "upsell_formulations")


def test_the_solvers_share_only_the_model():
    assert not reaching(
        "upsell_mdp/solvers/first_order",
        "upsell_mdp.arrays",
        "upsell_mdp.solvers.toolbox",
        "cvxpy",
        "mdptoolbox",
    )
    assert not reaching("upsell_mdp/solvers/toolbox", "upsell_mdp.solvers.first_order")


def test_formulations_use_the_public_interface_alone():
    assert set(reaching("formulations", "upsell_mdp")) <= {
        f"upsell_mdp.{name}" for name in um.__all__
    }


def test_every_package_goes_into_the_wheel():
    (config := configparser.ConfigParser()).read(ROOT / "setup.cfg")
    found = {
        ".".join(path.parent.relative_to(ROOT).parts)
        for path in (ROOT / "upsell_mdp").rglob("__init__.py")
    }
    assert set(config["options"]["packages"].split()) == found | {"upsell_formulations"}
