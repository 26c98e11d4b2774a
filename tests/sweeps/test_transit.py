"""What a worker receives is what was sent."""

import importlib
import sys
import threading
from importlib.metadata import version

import pandas as pd
import pytest
from scipy import stats

import upsell_mdp as um
from tests.markets import alone
from upsell_mdp.analysis.sweeps import workers as pickling
from upsell_mdp.analysis.sweeps.workers import is_user_module


def test_scipy_distributions_earn_the_same_in_workers():
    normal = stats.Normal(mu=50, sigma=10)
    others = [2 * normal - 40, stats.beta(2, 5, scale=100), stats.binom(60, 0.5)]
    problem = alone({"distribution": normal}, horizon=3, constraints={"price_ladder": [25, 45]})
    vary = {"promotional.segments.1.distribution": [normal, *others]}
    one, two = (um.sweep(problem, vary, solver="toolbox", workers=count) for count in (1, 2))
    assert (one["expected_revenue"] > 10).all()
    pd.testing.assert_frame_equal(one, two)


def test_a_rule_that_cannot_be_sent_is_named():
    class Locked(um.Constraint):
        lock = threading.Lock()

        def allows(self, memory, offer):
            return True

    problem = alone({"distribution": "exponential", "scale": 40}, constraints=[Locked()])
    with pytest.raises(um.InputError, match=r"cannot be sent(?s:.*)--workers 1"):
        um.sweep(problem, {"promotional.stock": [1, 2]}, workers=2)


def test_another_release_is_an_error(monkeypatch):
    packed = pickling.pack([])
    monkeypatch.setattr(pickling, "_release", lambda: "0.1")
    with pytest.raises(um.SolverError, match=f"0.1, and the sweep {version('upsell-mdp')}"):
        pickling.unpack(packed)


def test_a_library_on_the_path_is_told_from_a_loose_file_beside_it(tmp_path, monkeypatch):
    record = "shelved-1.dist-info/RECORD"
    for name in ("shelved/__init__.py", "shelved/part.py", "loose.py", record):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / record).write_text("shelved/__init__.py,,\nshelved/part.py,,")
    monkeypatch.syspath_prepend(tmp_path)
    expected = {"shelved": False, "shelved.part": False, "loose": True}
    modules = list(map(importlib.import_module, expected))
    found = {module.__name__: is_user_module(module.__name__) for module in modules}
    for name in expected:
        del sys.modules[name]
    assert found == expected
