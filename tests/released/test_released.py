"""Programs written against a release keep working. Each JSON file here was recorded at one."""

import json
from pathlib import Path

import pytest

from tests.released import surface

RELEASES = sorted(Path(__file__).parent.glob("*.json"))
UNPOOLED = "1.1.0", "1.2.0"


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text()) | {"release": request.param.stem}


def missing(old, new):
    return {key: gone for key, names in old.items() if (gone := set(names) - set(new.get(key, ())))}


def test_classes_keep_their_members(released):
    now = surface.python_names()["classes"]
    assert released["classes"].keys() <= now.keys()
    assert not missing(released["classes"], now)


def test_every_old_call_is_still_valid(released):
    functions = surface.python_names()["functions"]
    for path, old in released["functions"].items():
        new = functions[path]
        by_position = [name for name, kind, _ in old if kind == "POSITIONAL_OR_KEYWORD"]
        assert [[name, "POSITIONAL_OR_KEYWORD"] for name in by_position] == [
            each[:2] for each in new[: len(by_position)]
        ], path
        assert {name for name, *_ in old} <= {name for name, *_ in new}, path
        assert {name for name, _, needed in new if needed} <= {
            name for name, _, needed in old if needed
        }, path


def test_commands_keep_their_flags(released):
    assert not missing(released["flags"], surface.flags())


def test_commands_keep_their_json_keys_and_their_answers(released):
    now = surface.outputs(released["outputs"])
    for command, old in released["outputs"].items():
        assert set(old["keys"]) <= set(now[command]["keys"]), command
        if (revenue := old["expected_revenue"]) is not None:
            # Another model fitted histories then. Its own interval on these sales is +-25%.
            is_other_model = command.startswith("fit --sales") and released["release"] in UNPOOLED
            accuracy = 0.02 if is_other_model else 1e-6
            assert now[command]["expected_revenue"] == pytest.approx(revenue, rel=accuracy)
