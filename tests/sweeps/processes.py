"""Real processes for the sweep tests: the command, and a rule that can hold a sweep midway."""

import signal
import subprocess
import sys
import time

PATIENCE = 120  # seconds before a test gives up on something that should take a few

GATE = """
import os, time
from pathlib import Path
from upsell_mdp import Constraint

class Gate(Constraint):
    def allows(self, memory, offer):
        while offer.stock >= 6 and os.access(f"{FOLDER}/closed", os.F_OK):
            Path(FOLDER, f"waiting-{os.getpid()}").touch()
            time.sleep(0.02)
        return offer.discount == 0 or offer.periods_left > 3
"""


def write_gate(folder):
    """A rules file whose `Gate` holds every instance with six units or more until it is opened."""
    (folder / "rules.py").write_text(f"{GATE}\nFOLDER = {str(folder)!r}\n")
    (folder / "closed").touch()
    return folder / "rules.py"


def held_workers(folder):
    """The process ids that have come to the gate."""
    return [int(path.name.partition("-")[2]) for path in folder.glob("waiting-*")]


def start(folder, *arguments):
    """A Python process in a session of its own, like a job in a terminal."""
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=folder,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A test run in the background ignores Ctrl-C, and would pass that on.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return result
