"""Interrupted sweeps, and sweeps on several processes."""

import os
import signal
from contextlib import contextmanager, suppress

import pandas as pd
import psutil
import pytest

import upsell_mdp as um
from tests.markets import reference
from tests.sweeps.processes import PATIENCE, held_workers, start, wait_until, write_gate
from upsell_mdp.analysis.sweeps.sweep import Work
from upsell_mdp.analysis.sweeps.workers import fingerprint
from upsell_mdp.cli.user_code import constraint_from_text
from upsell_mdp.solvers.first_order import solver as first_order

SHOP = reference("dissimilar", horizon=6)
VARY = {"regular.shirt.price": range(40, 80, 5), "promotional.stock": [1, -1, 3]}


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(first_order, "_MOST_PROBLEMS", 5)


def interrupt(monkeypatch, out, after):
    solve, solved = Work.solve, []

    def counted(work, chunk):
        if len(solved) == after:
            raise KeyboardInterrupt
        solved.append(chunk)
        return solve(work, chunk)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Work, "solve", counted)
        um.sweep(SHOP, VARY, "spsd", out=out, workers=1)
    return out.with_name(f"{out.name}.journal")


@pytest.mark.parametrize(("torn", "resumed"), [(0, 15), (1, 10), (40, 10)])
def test_a_sweep_resumes_after_a_torn_write(tmp_path, monkeypatch, small_chunks, torn, resumed):
    journal = interrupt(monkeypatch, out := tmp_path / "table.csv", after=3)
    assert list(tmp_path.iterdir()) == [journal]
    os.truncate(journal, journal.stat().st_size - torn)
    interrupt(monkeypatch, out, after=1)
    table = um.sweep(SHOP, VARY, "spsd", out=out, workers=1)
    assert table.attrs["resumed"] == resumed + 5
    um.sweep(SHOP, VARY, "spsd", out=tmp_path / "whole.csv", workers=1)
    assert out.read_bytes() == (tmp_path / "whole.csv").read_bytes()
    assert not journal.exists()


@pytest.mark.parametrize(
    "change",
    [
        {"problem": SHOP.replace(horizon=7)},
        {"vary": VARY | {"promotional.stock": [1, -1, 4]}},
        {"formulations": "fs"},
        {"purchase_info": "without"},
        {"static_price_step": 1},
        {"instances": range(20)},
    ],
)
def test_a_changed_sweep_does_not_resume(tmp_path, monkeypatch, small_chunks, change):
    journal = interrupt(monkeypatch, out := tmp_path / "table.csv", after=1)
    kept = journal.read_bytes()
    with pytest.raises(um.InputError, match="another definition"):
        um.sweep(**{"problem": SHOP, "vary": VARY, "formulations": "spsd"} | change, out=out)
    assert journal.read_bytes() == kept and not out.exists()


def test_the_fingerprint_follows_the_code_of_a_rule(tmp_path):
    def of(text):
        (tmp_path / "rules.py").write_text(text)
        return fingerprint(constraint_from_text(f"{tmp_path / 'rules.py'}:Late"))

    code = (
        "from upsell_mdp import Constraint\nLAST = 3\nclass Late(Constraint):\n"
        "    def allows(self, memory, offer): return offer.periods_left > LAST\n"
    )
    assert of(code) == of(f"# a comment\n{code}periods_left = 9\n")
    assert len({of(code), of(code.replace("3", "4")), of(code.replace(">", ">="))}) == 3


def test_parallel_equals_serial(small_chunks):
    serial, parallel = (
        um.sweep(SHOP, VARY, ["spdd", "fs"], purchase_info="both", workers=n) for n in (1, 2)
    )
    pd.testing.assert_frame_equal(serial, parallel, check_exact=True)


SCRIPT = """
import upsell_mdp as um
print("started")

class Cap(um.Constraint):
    limits = um.Limits(max_price=52)

class Capped(um.Formulation):
    constraints = [Cap()]

vary = {"promotional.stock": range(1, 20)}
table = um.sweep(um.load_example("dissimilar"), vary, Capped, workers=2)
print(table["price"].max(), table["error"].count())
"""


def test_a_script_needs_no_main_guard_and_may_define_its_own_rules(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    printed = start(tmp_path, "script.py").communicate(timeout=PATIENCE)
    assert printed == ("started\n52.0 0\n", "")


def test_a_worker_that_dies_is_an_error_and_not_a_hang(tmp_path):
    class Fatal(um.Constraint):
        def allows(self, memory, offer):
            os._exit(1)

    with pytest.raises(um.SolverError, match="workers failed"):
        options = {"solver": "toolbox", "workers": 2, "out": tmp_path / "table.csv"}
        um.sweep(SHOP.constrained(Fatal()), {"horizon": [2, 3]}, **options)
    assert not list(tmp_path.iterdir())


COMMAND = (
    *("-m", "upsell_mdp", "sweep", "--example", "dissimilar", "--constraint", "rules.py:Gate"),
    *("--vary", "promotional.stock=1,2,3,4,5,6,7,8", "--solver", "toolbox", "--price-step", "10"),
    *("--out", "table.csv"),
)


@contextmanager
def held_sweep(folder):
    """The command with five instances done and both workers held, and all its child processes."""
    write_gate(folder)
    process = start(folder, *COMMAND, "--workers", "2")
    try:
        wait_until(lambda: len(held_workers(folder)) == 2)
        wait_until(lambda: (folder / "table.csv.journal").read_text().count("\n") == 5)
        yield process, psutil.Process(process.pid).children(recursive=True)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_ctrl_c_leaves_no_table_and_no_process(tmp_path):
    with held_sweep(tmp_path) as (process, children):
        os.killpg(process.pid, signal.SIGINT)
        assert process.communicate(timeout=PATIENCE) == ("", "Interrupted.\n")
        assert process.returncode == 130
        wait_until(lambda: all(map(is_gone, children)))
    assert [path.name for path in tmp_path.glob("*.csv*")] == ["table.csv.journal"]


def test_a_killed_sweep_leaves_no_process_and_resumes(tmp_path):
    with held_sweep(tmp_path) as (process, children):
        process.kill()
        process.communicate(timeout=PATIENCE)
        wait_until(lambda: all(map(is_gone, children)))
    (tmp_path / "closed").unlink()
    printed, _ = start(tmp_path, *COMMAND, "--workers", "1").communicate(timeout=PATIENCE)
    assert printed == "8 instances (5 from an earlier run), 8 rows, 0 failed.\n"
    problem = reference("dissimilar").constrained(constraint_from_text(f"{tmp_path}/rules.py:Gate"))
    options = {"solver": "toolbox", "price_step": 10, "workers": 1, "out": tmp_path / "whole.csv"}
    um.sweep(problem, {"promotional.stock": range(1, 9)}, **options)
    assert (tmp_path / "table.csv").read_bytes() == (tmp_path / "whole.csv").read_bytes()
