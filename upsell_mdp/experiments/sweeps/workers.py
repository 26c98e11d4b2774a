"""Where a sweep's chunks are solved: in this process, on this machine's cores, or on Dask."""

import os
import signal
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent import futures
from contextlib import AbstractContextManager, contextmanager
from itertools import islice
from typing import TYPE_CHECKING, Any, TypeAlias

from upsell_mdp.errors import InputError, SolverError, UpsellError, warn
from upsell_mdp.experiments.sweeps.pickling import pack, unpack
from upsell_mdp.model import checks

if TYPE_CHECKING:
    from upsell_mdp.experiments.sweeps.chunk import Answers, Chunk

_Pool: TypeAlias = tuple[futures.Executor, Callable[[], int]]
"""An executor, and how many chunks it can work on at the moment."""

_CONNECT_SECONDS = 10  # so that a wrong address fails soon
_ONE_THREAD = {
    f"{library}_THREADS": "1"
    for library in ("OMP_NUM", "OPENBLAS_NUM", "MKL_NUM", "BLIS_NUM", "VECLIB_MAXIMUM")
}


def require_workers(workers: Any, scheduler: Any) -> None:
    """Refuse a choice of workers that makes no sense."""
    if workers is not None:
        checks.whole(workers, 1, name="workers")
    if scheduler is not None and not isinstance(scheduler, str):
        raise InputError(
            f'scheduler must be an address like "tcp://host:8786", not {checks.shown(scheduler)}.'
        )
    if workers is not None and scheduler is not None:
        raise InputError("Give workers or a scheduler, not both: a cluster has its own workers.")


def solved(
    chunk: Callable[[int], "Chunk"],
    numbers: Sequence[int],
    workers: int | None,
    scheduler: str | None,
) -> Generator[tuple[int, "Answers"], None, None]:
    """Each chunk's number and answers as they come. Closing the generator stops the workers."""
    if not numbers:
        return
    if scheduler is not None:
        yield from _solved_by(_cluster(scheduler), chunk, iter(numbers))
    elif (processes := min(len(numbers), int(workers or _cores()))) > 1:
        yield from _solved_by(_processes(processes), chunk, iter(numbers))
    else:
        yield from ((number, chunk(number).solve()) for number in numbers)


def _solved_by(
    pool: AbstractContextManager[_Pool], chunk: Callable[[int], "Chunk"], waiting: Iterator[int]
) -> Iterator[tuple[int, "Answers"]]:
    """Submit chunks as workers come free, so that only a few for each exist at a time."""
    running: dict[futures.Future[Any], int] = {}
    with pool as (executor, capacity):
        while True:
            for number in islice(waiting, max(2 * capacity() + 1 - len(running), 0)):
                running[executor.submit(_solve, pack(chunk(number)))] = number
            if not running:
                return
            for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                yield running.pop(future), _answers(future)


def _solve(packed: bytes) -> "Answers":
    return unpack(packed).solve()


def _answers(future: futures.Future[Any]) -> "Answers":
    """A chunk catches its instances' errors, so any error here is the workers' own."""
    try:
        return future.result()
    except UpsellError:
        raise
    except Exception as error:
        cause = str(error).strip().partition("\n")[0] or "the connection was lost"
        raise SolverError(
            f"The sweep's workers failed ({type(error).__name__}: {cause}).\n"
            "A sweep that writes to a file resumes when it is run again."
        ) from error


def _cores() -> int:
    """The cores that this process may use, a container's quota included."""
    from joblib import cpu_count

    return cpu_count()


@contextmanager
def _processes(count: int) -> Iterator[_Pool]:
    """Unlike those of `multiprocessing`, loky's workers do not run the user's script again."""
    from joblib.externals.loky import ProcessPoolExecutor

    executor = ProcessPoolExecutor(
        count, initializer=_exit_with, initargs=(os.getpid(),), env=_ONE_THREAD
    )
    try:
        yield executor, lambda: count
    finally:
        executor.shutdown(kill_workers=True)


def _exit_with(parent: int) -> None:
    """In a worker: leave Ctrl-C to the parent, and end with it even if it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _cluster(address: str) -> Iterator[_Pool]:
    """Dask itself hands the chunks of a lost worker to another."""
    try:
        from distributed import Client, comm
    except ImportError:
        raise InputError('A scheduler needs Dask: pip install "dask[distributed]"') from None
    try:
        comm.resolve_address(address)  # a client with a malformed address is slow to close
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f'No Dask scheduler answers at "{address}": {error}.') from None

    def capacity() -> int:
        try:
            return max(sum(client.nthreads().values()), 1)
        except Exception:  # the running chunks report a lost scheduler
            return 1

    with client:
        if not client.nthreads():
            warn(f"The Dask scheduler at {address} has no workers yet. Waiting for one.")
        yield client.get_executor(pure=False), capacity
