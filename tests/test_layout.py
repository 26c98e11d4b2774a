"""The rules of docs/architecture.md, and the packaging."""

import ast
import configparser
import graphlib
from collections import namedtuple
from pathlib import Path

import pytest

import upsell_mdp as um

ROOT = Path(__file__).parents[1]
ORDER = [
    "errors", "dtypes", "display", "checks", "files", "convex", "examples", "tables", "model",
    "mdp", "solvers", "solution", "solving", "analysis", "testing", "estimation", "retail", "plots",
    "cli", "__main__",
]  # fmt: skip
NAMED = namedtuple("Named", "")  # its underscored members are public
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in (ROOT / "upsell_mdp").rglob("*.py")
    if path.name != "__init__.py"
}


def package(name):
    return name.split(".")[1]


def imported(tree):
    """Every dotted name that is imported anywhere, in functions and for type checkers too."""
    return {
        f"{node.module}.{alias.name}" if isinstance(node, ast.ImportFrom) else alias.name
        for node in ast.walk(tree)
        if isinstance(node, ast.Import | ast.ImportFrom)
        for alias in node.names
    }


def ours(tree):
    return [name for name in imported(tree) if name.startswith("upsell_mdp.")]


def reaching(folder, *prefixes):
    paths = [ROOT / folder] if folder.endswith(".py") else (ROOT / folder).rglob("*.py")
    names = {name for path in paths for name in imported(ast.parse(path.read_text("utf-8")))}
    return [name for name in names if name.startswith(prefixes)]


def test_every_package_imports_only_from_those_before_it():
    assert not [
        (module, name)
        for module, tree in MODULES.items()
        for name in ours(tree)
        if ORDER.index(package(name)) > ORDER.index(package(module))
    ]
    assert not reaching("upsell_mdp", "upsell_formulations")


def test_no_modules_import_each_other_in_a_circle():
    def module_of(name):
        return name if name in MODULES else name.rpartition(".")[0]

    graph = {module: set(map(module_of, ours(tree))) for module, tree in MODULES.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= MODULES.keys()


def test_no_private_name_is_used_across_packages():
    def private(name):
        return name.startswith("_") and not name.endswith("_") and not hasattr(NAMED, name)

    defined, used = set(), set()
    for module, tree in MODULES.items():
        home = package(module)
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef):
                defined.add((home, node.name))
            elif isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name):
                defined.add((home, node.target.id))
            elif isinstance(node, ast.Attribute) and private(node.attr):
                own = isinstance(node.value, ast.Name) and node.value.id in ("self", "cls")
                (defined if own else used).add((home, node.attr))
        names = (name for name in ours(tree) if package(name) != home)
        used |= {(home, name) for name in names if private(name.rpartition(".")[2])}
    names = {name for _, name in defined}  # other libraries' are not at issue
    assert not {(home, name) for home, name in used - defined if name in names or "." in name}


def test_the_first_order_solver_and_the_arrays_share_nothing_of_each_other():
    others = [name for name in MODULES if name.startswith("upsell_mdp.solvers.")]
    shared = ("first_order", "result", "solver", "task")
    arrays = [name for name in others if name.split(".")[2] not in shared]
    theirs = "upsell_mdp.arrays", "upsell_mdp.convex", "cvxpy", "mdptoolbox", *arrays
    assert not reaching("upsell_mdp/solvers/first_order", *theirs)
    assert not [name for name in arrays if "first_order" in str(ours(MODULES[name]))]


@pytest.mark.parametrize(
    "check",
    [
        "solvers/first_order",
        "analysis/seasons.py",
        "analysis/shoppers.py",
        "analysis/checking/recursion.py",
    ],
)
def test_the_checks_keep_their_own_arithmetic(check):
    shared = (
        "mdp.laws",
        "mdp.shopper",
        "mdp.review",
        "mdp.sales",
        "mdp.arrays",
        "solvers.evaluation",
    )
    assert not reaching(f"upsell_mdp/{check}", *(f"upsell_mdp.{each}" for each in shared))


def test_only_the_registry_knows_a_solver_by_name():
    names = {"toolbox", "first-order", "quantecon", "lp"}
    homes = {
        module.removeprefix("upsell_mdp.")
        for module, tree in MODULES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Constant) and node.value in names
    }
    # The check's result has a released JSON key "toolbox", and a solver may name itself.
    assert homes == {"solvers.solver", "analysis.checking.check", "solvers.quantecon"}


def test_cvxpy_is_called_in_one_place():
    calling = {module for module, tree in MODULES.items() if "solve(solver=" in ast.unparse(tree)}
    assert calling == {"upsell_mdp.convex"}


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
