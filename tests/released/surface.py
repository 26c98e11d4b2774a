"""What a program can rely on, as data. At a release, run this module and keep its output."""

import inspect
import json
import tempfile
from contextlib import chdir
from pathlib import Path

from click.testing import CliRunner

import upsell_formulations
import upsell_mdp as um
from upsell_mdp.cli.main import main

EXAMPLE = "--example dissimilar"
COMMANDS = [
    f"solve {EXAMPLE} --out saved.npz",
    f"solve {EXAMPLE} --formulation spsd --price-step 5",
    f"solve {EXAMPLE} --formulation fs --solver first-order --ignore-purchase-info",
    "solve --example season --solver first-order",
    "decide saved.npz --stock 2 --periods-left 7",
    f"check {EXAMPLE} --price-step 5",
    "check --example ladder-markdown",
    f"compare {EXAMPLE} --solver first-order --constraint max_price=60",
    f"simulate {EXAMPLE} --runs 200 --log log.csv",
    "fit template.toml --offers log.csv --policy-draws 2",
    f"export {EXAMPLE} --price-step 5 --out arrays.npz",
    f"report {EXAMPLE} --price-step 10",
    f"sweep {EXAMPLE} --vary promotional.stock=1,2 --workers 1",
    "list",
    f"solve {EXAMPLE} --constraint min_sell_through=0.9 --price-step 5 --breakdown",
    "solve weekly.toml --out weekly.npz --price-sheet --out sheet.csv",
    "decide weekly.npz --stock 2 --days-left 14 --price 49",
    "compare weekly.toml --formulation dpdd --policy re-solving",
    "check weekly.toml",
    "fit --sales sales.csv --stock 60 --days 28 --out shop.toml",
    "update weekly.toml --sales week.csv",
]


def parameters(function):
    """Each parameter's name and kind, and whether it is required."""
    return [
        [each.name, each.kind.name, each.default is each.empty]
        for each in inspect.signature(function).parameters.values()
    ]


def members(kind):
    """The public attributes that the package itself gives a class."""
    own = [each for each in kind.__mro__ if each.__module__.startswith("upsell_")]
    names = {name for each in own for name in (*vars(each), *inspect.get_annotations(each))}
    return sorted(name for name in names if not name.startswith(("_", "model_")))


def python_names():
    """The members of every public class, and the parameters of every function and method."""
    classes, functions = {}, {}
    for module in (um, um.plots, um.testing, upsell_formulations):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if not isinstance(value, type):
                functions[path] = parameters(value)
                continue
            classes[path] = members(value)
            for member in classes[path]:
                if inspect.isfunction(method := getattr(value, member, None)):
                    functions[f"{path}.{member}"] = parameters(method)
    return {"classes": classes, "functions": functions}


def flags():
    """Every command's flags."""
    commands = {name: main.get_command(None, name) for name in main.list_commands(None)}
    return {
        name: sorted(flag for each in command.params for flag in each.opts if flag[0] == "-")
        for name, command in commands.items()
    }


def key_paths(node, path=""):
    """The dotted paths of a JSON value's keys. The items of a list share theirs."""
    if isinstance(node, list):
        return {each for item in node for each in key_paths(item, path)}
    if not isinstance(node, dict):
        return set()
    return {
        each
        for key, value in node.items()
        for each in (f"{path}{key}", *key_paths(value, f"{path}{key}."))
    }


def write_inputs():
    """The files that the commands read. The sales are made up."""
    um.save_problem(um.load_example("dissimilar"), "template.toml")
    shoppers = [{"distribution": "weibull", "shape": 3, "scale": 60}]
    weekly = um.Problem(
        days=28,
        review_days=7,
        promotional={"stock": 20, "visits_per_day": 2, "segments": shoppers},
        constraints={"price_ladder": [35, 49, 59], "markdown_only": True},
    )
    um.save_problem(weekly, "weekly.toml")
    sales = [f"{day},{40 + day % 3 * 10},{5 - day % 3 * 2 + day % 2}" for day in range(1, 61)]
    Path("sales.csv").write_text("\n".join(["day,price,units", *sales]))
    week = [f"{day},59,{day % 2}" for day in range(1, 8)]
    Path("week.csv").write_text("\n".join(["day,price,units", *week]))


def outputs(commands):
    """Each command's JSON keys, and its expected revenue if it prints one."""
    found = {}
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        write_inputs()
        for command in commands:
            result = CliRunner().invoke(main, [*command.split(), "--json"])
            assert result.exit_code == 0, f"{command}\n{result.output}"
            printed = json.loads(result.stdout)
            found[command] = {
                "keys": sorted(key_paths(printed)),
                "expected_revenue": printed.get("expected_revenue"),
            }
    return found


if __name__ == "__main__":
    print(json.dumps({**python_names(), "flags": flags(), "outputs": outputs(COMMANDS)}))
