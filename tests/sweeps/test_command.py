"""`upsell-mdp sweep`."""

import json

import pytest
from click.testing import CliRunner

from upsell_mdp.cli.main import main


def sweep(*arguments):
    return CliRunner().invoke(main, ["sweep", "--example", "dissimilar", *arguments])


def test_values_are_read_as_in_a_problem_file():
    result = sweep(
        *("--vary", "horizon, promotional.stock=[4,1],[6,2]"),
        *("--vary", "constraints.max_price=none,5e1"),
        *("--vary", "promotional.segments.2={distribution=exponential, scale=40}"),
        *("--vary", "promotional.name='a, b'"),
        *("--formulation", "dpdd", "--formulation", "fs", "--purchase-info", "both", "--json"),
    )
    data = json.loads(result.stdout)
    assert (data["instances"], data["rows"], data["failed"]) == (4, 16, 0)
    first, *_, last = data["table"]
    assert (first["horizon"], first["constraints.max_price"], first["error"]) == (4, None, None)
    assert (last["promotional.stock"], last["constraints.max_price"]) == (2, 50)
    assert (last["formulation"], last["purchase_info"], last["price"]) == ("fs", False, 50)
    assert last["promotional.name"] == "a, b"


def test_a_failed_row_is_shown_and_is_not_a_failed_command():
    result = sweep("--vary", "promotional.stock=5,-1")
    assert result.exit_code == 0
    assert "197.3" in result.stdout and "cannot be negative" in result.stdout
    assert result.stderr.startswith("Warning: 1 of 2 rows could not be solved")


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        (["horizon"], "give values too"),
        (["horizon=1..3"], "is not a list of values"),
        (["horizon=1", "horizon=2"], "given twice"),
        (["horizon,promotional.stock=1,2"], "needs 2 values"),
    ],
)
def test_bad_values_exit_with_2(entries, message):
    result = sweep(*(f"--vary={entry}" for entry in entries))
    assert result.exit_code == 2 and message in result.stderr and "Traceback" not in result.stderr
