"""The commands, as a user runs them."""

import csv
import os
import pty
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import pandas as pd
import pytest

import upsell_mdp as um
from tests.markets import EXPECTED, REFERENCE

DISSIMILAR = REFERENCE / "dissimilar.toml"
PROGRAM = [sys.executable, "-m", "upsell_mdp"]


def test_solve_prints_one_json_object(cli):
    expected = EXPECTED["dissimilar"]
    answer = cli("solve", DISSIMILAR, "--solver", "first-order", "--json")
    assert "static_discount" not in answer
    for key, value in expected["dpdd"].items():
        assert answer[key] == pytest.approx(value, rel=1e-5)
    answer = cli("solve", DISSIMILAR, "--formulation", "SPSD", "--json")
    assert answer["static_discount"] == pytest.approx(13.64, abs=0.01)
    assert (
        answer["upper_bound"] > answer["expected_revenue"] and answer["cvxpy_status"] == "optimal"
    )
    blind = cli("solve", DISSIMILAR, "--ignore-purchase-info", "--json")["expected_revenue"]
    assert blind == pytest.approx(expected["dpdd-blind"]["expected_revenue"], rel=1e-3)


def test_every_example_solves(cli):
    examples = cli("list", "--json")["examples"]
    assert len(examples) > 5
    for name in examples.keys() - {"clearance-20"}:  # which the benchmarks solve
        solver = "toolbox" if "markdown" in name or name == "two-products" else "first-order"
        assert "Expected revenue" in cli("solve", "--example", name, "--solver", solver).stdout


def test_warnings_go_to_stderr_once(cli):
    Path("odd.toml").write_text(DISSIMILAR.read_text().replace("scale = 90", "scale = 30"))
    result = cli("compare", "odd.toml", "--solver", "first-order")
    assert result.stderr.count("Warning: Assumption A3") == 1 and "A3" not in result.stdout


def test_json_without_stock_is_strict(cli):
    Path("none.toml").write_text(DISSIMILAR.read_text().replace("stock = 5", "stock = 0"))
    assert cli("solve", "none.toml", "--json")["price"] is None
    assert cli("simulate", "none.toml", "--json")["mean_revenue"] == 0
    assert (
        cli("compare", "none.toml", "--solver", "first-order", "--json")["formulations"][0][
            "gain_percent"
        ]
        is None
    )


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("p.csv", pd.read_csv),
        ("p.xlsx", partial(pd.read_excel, engine="openpyxl")),
        ("p.parquet", pd.read_parquet),
    ],
)
def test_out_writes_the_policy_table(cli, name, read):
    cli("solve", DISSIMILAR, "--out", name)
    pd.testing.assert_frame_equal(read(name), um.solve(um.load_problem(DISSIMILAR)).to_frame())


def test_decide_reads_a_saved_season(cli):
    cli(
        "solve",
        "--example",
        "season",
        "--solver",
        "first-order",
        "--out",
        "s.npz",
        "--out",
        "sheet.csv",
        "--price-sheet",
    )
    answer = cli("decide", "s.npz", "--stock", 12, "--days-left", 3, "--json")
    expected = um.solve(um.load_example("season"), solver="first-order").decide(
        stock=12, days_left=3
    )
    assert (answer["price"], answer["discounts"]) == (expected.price, expected.discounts)
    sheet = pd.read_csv("sheet.csv").set_index(["item", "days_left"])
    assert sheet.loc[("price", 3), "at_stock_12"] == round(expected.price, 2)


def test_decide_takes_and_asks_for_the_rest_of_the_state(cli):
    cli("solve", REFERENCE / "ladder-markdown.toml", "--out", "s.npz")
    today = "decide", "s.npz", "--stock", 1, "--periods-left", 15
    assert "--memory markdown_only" in cli(*today).stderr
    memory = "--memory", "markdown_only=49", "--memory", "max_price_changes=49,2"
    assert cli(*today, *memory, "--json")["price"] == 49


def test_names_stay_text_in_spreadsheets(cli):
    openpyxl = pytest.importorskip("openpyxl")
    Path("shop.toml").write_text(DISSIMILAR.read_text().replace('"shirt"', '"=1+1"'))
    for name in ("log.csv", "log.xlsx"):
        cli("simulate", "shop.toml", "--runs", 5, "--solver", "first-order", "--log", name)
    assert {row["after"] for row in csv.DictReader(Path("log.csv").read_text().splitlines())} == {
        "",
        "'=1+1",
    }
    cells = [cell for row in openpyxl.load_workbook("log.xlsx").active for cell in row]
    assert {cell.data_type for cell in cells if cell.value == "=1+1"} == {"s"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["solve"], "either a problem FILE or --example"),
        (["solve", "absent.toml"], "absent.toml"),
        (["solve", "broken.toml"], "broken.toml: is not valid TOML"),
        (["solve", "wrong.toml"], "wrong.toml: promotional: stock cannot be negative"),
        (["solve", "newer.toml"], "upgrade upsell-mdp"),
        (["solve", "--example", "disimilar"], 'Did you mean "dissimilar"?'),
        (["solve", "shop.toml", "--formulation", "dpd"], 'Did you mean "dpdd"?'),
        (
            ["solve", "shop.toml", "--formulation", "absent.py:X"],
            "absent.py: there is no such file",
        ),
        (["solve", "shop.toml", "--price-step", "0"], "price_step must be above 0"),
        (["solve", "shop.toml", "--price-step", "nan"], "price_step must be a finite number"),
        (["solve", "shop.toml", "--constraint", "max_price=cheap"], "is not a value"),
        (["solve", "shop.toml", "--out", "nowhere/p.csv"], "does not exist"),
        (["solve", "shop.toml", "--out", "p.doc"], "must end in"),
        (["solve", "shop.toml", "--price-sheet"], "needs a table"),
        (["export", "shop.toml", "--out", "shop.toml"], "already uses that file"),
        (["simulate", "shop.toml", "--runs", "10000000000"], "fewer --runs"),
        (["decide", "shop.toml", "--stock", "1"], "not a saved solution"),
    ],
)
def test_bad_input_is_explained_and_touches_nothing(cli, arguments, message):
    text = DISSIMILAR.read_text()
    files = {
        "shop.toml": text,
        "broken.toml": "horizon = ",
        "wrong.toml": text.replace("stock = 5", "stock = -5"),
        "newer.toml": f"format_version = 2\n{text}",
    }
    for name, content in files.items():
        Path(name).write_text(content)
    result = cli(*arguments, code=2)
    assert message in result.stderr and "Traceback" not in result.stderr and not result.stdout
    assert {path.name: path.read_text() for path in Path().iterdir()} == files


def imported_by(*arguments):
    run = subprocess.run(
        [sys.executable, "-X", "importtime", *PROGRAM[1:], *arguments],
        capture_output=True,
        text=True,
        check=True,
    )
    return {line.split("|")[-1].strip().split(".")[0] for line in run.stderr.splitlines()}


def test_heavy_libraries_load_only_when_needed():
    heavy = {"cvxpy", "pandas", "matplotlib"}
    assert imported_by("--help") & (heavy | {"numpy", "click"}) == {"click"}
    assert imported_by("solve", DISSIMILAR) & (heavy | {"mdptoolbox"}) == {"mdptoolbox"}
    static = imported_by("solve", DISSIMILAR, "--formulation", "spsd", "--solver", "first-order")
    assert not static & (heavy | {"mdptoolbox"})


def test_a_terminal_gets_a_progress_bar_and_ctrl_c_stops_cleanly(tmp_path):
    terminal, other_end = pty.openpty()
    long_work = ["simulate", "--example", "season", "--solver", "first-order", "--runs", "2000000"]
    process = subprocess.Popen(
        [*PROGRAM, *long_work],
        cwd=tmp_path,
        stderr=other_end,
        env=os.environ | {"TERM": "xterm"},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    os.close(other_end)
    try:
        shown = b""
        while b"Simulating" not in shown:
            shown += os.read(terminal, 1000)
        process.send_signal(signal.SIGINT)
        while b"Interrupted" not in shown:
            shown += os.read(terminal, 1000)
        assert process.wait(60) == 130
    finally:
        process.kill()
        os.close(terminal)
    assert b"Traceback" not in shown and not list(tmp_path.iterdir())


def test_a_pipe_gets_no_progress_bar(cli, monkeypatch):
    monkeypatch.setattr("upsell_mdp.display._PATIENCE", 0)
    assert cli("simulate", DISSIMILAR).stderr == ""
