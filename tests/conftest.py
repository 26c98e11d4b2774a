import json
import os
import re
from importlib.util import find_spec

# Tests run in parallel processes, and small arrays gain nothing from threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from click.testing import CliRunner

from upsell_mdp.cli.main import main

EXTRAS = "gymnasium", "nbformat", "openpyxl", "pyarrow", "quantecon"
MISSING = [name for name in EXTRAS if not find_spec(name)]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """A test that stops at an extra which is not installed is skipped."""
    try:
        return (yield)
    except Exception as error:
        for name in MISSING:
            if re.search(f"(No module named '|pip install ){name}", str(error)):
                pytest.skip(f"needs {name}")
        raise


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Runs a command in an empty folder and checks its exit code. `--json` output comes parsed."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, code=0):
        result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == code, result.output
        return json.loads(result.stdout) if "--json" in arguments and code < 2 else result

    return run
