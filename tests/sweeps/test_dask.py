"""Sweeps on a real Dask scheduler and two worker processes, all on the loopback address."""

import os
import signal
import socket
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

import upsell_mdp as um
from tests.markets import reference
from tests.sweeps.processes import PATIENCE, held_workers, start, wait_until, write_gate
from upsell_mdp.analysis.sweeps import workers as sweep_workers
from upsell_mdp.cli.user_code import constraint_from_text

distributed = pytest.importorskip("distributed")

SHOP = reference("dissimilar", horizon=6)
WORKER = """
import asyncio, sys
from distributed import Worker

async def work():
    options = dict(host="127.0.0.1", nthreads=1, dashboard=False, dashboard_address="127.0.0.1:0")
    async with Worker(sys.argv[1], local_directory=".", silence_logs=50, **options) as worker:
        await worker.finished()

asyncio.run(work())
"""


@pytest.fixture
def cluster(tmp_path_factory):
    """The workers start in a folder of their own, so they cannot import a test's rules."""
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
    quiet = {"scheduler_kwargs": {"dashboard": False}, "silence_logs": 50}
    with distributed.LocalCluster(n_workers=0, **options, **quiet) as local:
        folder = tmp_path_factory.mktemp("workers")
        workers = [start(folder, "-c", WORKER, local.scheduler_address) for _ in range(2)]
        try:
            wait_until(lambda: len(local.scheduler.workers) == 2)
            yield local, [worker.pid for worker in workers]
        finally:
            for worker in workers:
                worker.kill()
                worker.communicate()


def test_a_worker_killed_midway_loses_no_row_and_doubles_none(cluster, tmp_path):
    local, workers = cluster
    address = local.scheduler_address
    batched = SHOP, {"promotional.stock": range(20), "regular.1.price": [50, -1, 70]}, "spsd"
    gated = SHOP.constrained(constraint_from_text(f"{write_gate(tmp_path)}:Gate"))
    vary, options = {"promotional.stock": range(1, 15)}, {"solver": "toolbox", "price_step": 10}

    thread = ThreadPoolExecutor(1)
    try:
        table = thread.submit(um.sweep, *batched, scheduler=address).result(PATIENCE)
        pd.testing.assert_frame_equal(table, um.sweep(*batched, workers=1), check_exact=True)

        running = thread.submit(um.sweep, gated, vary, scheduler=address, **options)
        wait_until(lambda: set(held_workers(tmp_path)) == set(workers))
        os.kill(workers[0], signal.SIGKILL)
        wait_until(lambda: len(local.scheduler.workers) == 1)
    finally:
        (tmp_path / "closed").unlink()
        thread.shutdown(wait=False)
    table = running.result(PATIENCE)
    assert table["expected_revenue"].notna().all()
    serial = um.sweep(gated, vary, workers=1, **options)
    pd.testing.assert_frame_equal(table, serial, check_exact=True)


def test_an_address_without_a_scheduler_is_named(monkeypatch, tmp_path):
    monkeypatch.setattr(sweep_workers, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(um.InputError, match=f'No Dask scheduler answers at "{address}"'):
            um.sweep(SHOP, {"horizon": [2]}, scheduler=address, out=tmp_path / "table.csv")
    assert not list(tmp_path.iterdir())
