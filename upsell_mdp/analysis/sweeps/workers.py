"""Getting a sweep's chunks solved: by this process, joblib's or Dask's, or from a journal.

A user's rules and formulations may be defined in a script, a notebook or a loose file. A worker
cannot import those, so `pack` sends their code. And they may be edited between two runs of a sweep,
so a `Journal` is resumed only under the same `fingerprint`, which covers that code.
"""

import dis
import hashlib
import json
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from concurrent import futures
from contextlib import contextmanager, suppress
from functools import cache, partial
from importlib.metadata import distributions, version
from io import BytesIO
from itertools import islice
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, Self, TypeAlias

import cloudpickle
import numpy as np
from joblib import Parallel, cpu_count, delayed

from upsell_mdp import checks
from upsell_mdp.errors import InputError, SolverError, UpsellError, warn
from upsell_mdp.files import PathLike, replacing
from upsell_mdp.model.distributions import FromScipy, keep_scipy_parameters
from upsell_mdp.model.schema import Part

Job: TypeAlias = tuple[int, Callable[[Any], Any], Any]
"""A chunk's number, a function, and its argument."""

_CONNECT_SECONDS = 10  # so that a wrong address fails soon
_OURS = {"upsell_mdp", "upsell_formulations", "numpy", "scipy", "pandas", "cloudpickle"}
_HOMES = {"site-packages", "dist-packages"}
_SURVIVALS = np.linspace(0.01, 0.99, 15)  # where a distribution is sampled, to tell it from others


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


def completed(
    jobs: Iterable[Job], count: int, workers: int | None, scheduler: str | None
) -> Generator[tuple[int, Any], None, None]:
    """The number and the result of each of `count` jobs, as they come.

    Jobs are drawn as workers come free, so that only a few exist at a time. Closing the generator
    stops the workers.
    """
    processes = min(count, int(workers or cpu_count()))
    if not count or (processes == 1 and scheduler is None):
        yield from ((number, function(argument)) for number, function, argument in jobs)
        return
    try:
        if scheduler is not None:
            yield from _on_cluster(map(pack, jobs), scheduler)
            return
        # Unlike those of `multiprocessing`, loky's workers do not run the user's script again.
        parallel = Parallel(
            processes,
            backend="loky",
            batch_size=1,
            return_as="generator_unordered",
            initializer=_exit_with,
            initargs=(os.getpid(),),
        )
        yield from parallel(delayed(_run)(pack(job)) for job in jobs)
    except UpsellError:
        raise
    except Exception as error:  # a chunk catches its instances' errors, so this is the workers' own
        cause = str(error).strip().partition("\n")[0] or "the connection was lost"
        raise SolverError(
            f"The sweep's workers failed ({type(error).__name__}: {cause}).\n"
            "A sweep that writes to a file resumes when it is run again."
        ) from error


def _run(packed: bytes) -> tuple[int, Any]:
    number, function, argument = unpack(packed)
    return number, function(argument)


def _exit_with(parent: int) -> None:
    """In a worker: leave Ctrl-C to the parent, and end with it even if it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


def _on_cluster(jobs: Iterator[bytes], address: str) -> Iterator[tuple[int, Any]]:
    """Dask itself hands the jobs of a lost worker to another.

    joblib's backend for Dask would not do: it works locally if the cluster has only one thread.
    """
    try:
        from distributed import Client, comm
    except ImportError:
        raise InputError('A scheduler needs Dask: pip install "dask[distributed]"') from None
    try:
        comm.resolve_address(address)  # a client with a malformed address is slow to close
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f'No Dask scheduler answers at "{address}": {error}.') from None
    with client:
        if not client.nthreads():
            warn(f"The Dask scheduler at {address} has no workers yet. Waiting for one.")
        executor = client.get_executor(pure=False)
        running: set[futures.Future[Any]] = set()
        while True:
            room = 2 * sum(client.nthreads().values()) + 1 - len(running)
            running.update(executor.submit(_run, job) for job in islice(jobs, max(room, 0)))
            if not running:
                return
            done, running = futures.wait(running, return_when=futures.FIRST_COMPLETED)
            yield from (each.result() for each in done)


def pack(work: Any) -> bytes:
    """`work` as bytes, with the code of a user's own modules.

    Raises:
        InputError: If a part of it cannot be pickled.
    """
    keep_scipy_parameters()
    packed = BytesIO()
    pickle.dump(_release(), packed)
    pickler = _Pickler(packed)
    try:
        pickler.dump(work)
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(
            f"A rule or a value of the sweep cannot be sent to other processes: {error}.\n"
            "Use one worker (--workers 1), which needs no other process."
        ) from None
    finally:
        for module in pickler.registered:
            cloudpickle.unregister_pickle_by_value(module)
    return packed.getvalue()


def unpack(packed: bytes) -> Any:
    """The work that `pack` was given.

    Raises:
        SolverError: If it was packed by another release.
    """
    stream = BytesIO(packed)
    release = pickle.load(stream)
    if release != _release():
        raise SolverError(
            f"A worker has upsell-mdp {_release()}, and the sweep {release}. Install the same "
            "release on every machine."
        )
    return pickle.load(stream)


@cache
def _release() -> str:
    return version("upsell-mdp")


class _Pickler(cloudpickle.Pickler):
    """Has cloudpickle send a user's module by value, once something of it is met."""

    def __init__(self, file: BytesIO) -> None:
        super().__init__(file)
        self.registered: list[ModuleType] = []

    def reducer_override(self, thing: Any) -> Any:
        name = getattr(thing, "__name__" if isinstance(thing, ModuleType) else "__module__", None)
        module = sys.modules.get(name) if isinstance(name, str) and is_user_module(name) else None
        if module and module.__name__ not in cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(module)
            self.registered.append(module)
        return super().reducer_override(thing)


@cache
def is_user_module(module: str) -> bool:
    """Whether a module is a user's own: a script, a notebook or a loose file, and not installed.

    A library counts as installed wherever it lies, a folder on `PYTHONPATH` included.
    """
    package, dot, _ = module.partition(".")
    if package in sys.stdlib_module_names | _OURS:
        return False
    name = getattr(sys.modules.get(module), "__file__", None)
    if module == "__main__" or not name:
        return not dot or is_user_module(package)
    file = Path(name)
    if file.suffix in (".so", ".pyd") or _HOMES & {*file.parts, *file.resolve().parts}:
        return False
    return not any(file in _installed_in(folder) for folder in file.parents)


@cache
def _installed_in(folder: Path) -> set[Path]:
    """The files that an installer has recorded in `folder`."""
    records = "\n".join(
        each.read_text("RECORD") or "" for each in distributions(path=[str(folder)])
    )
    return {folder / line.partition(",")[0] for line in records.splitlines()}


def fingerprint(*things: Any) -> str:
    """A digest of `things`, the code of a user's rules included, and of this release.

    A pickle would not do: its bytes differ from one process to the next.
    """
    return _digest((_release(), things), {})


def _digest(thing: Any, seen: dict[int, tuple[Any, str]]) -> str:
    if thing is None or isinstance(thing, str | bytes | int | float | complex | range):
        return ascii(thing)
    if id(thing) not in seen:
        seen[id(thing)] = thing, "itself"  # a rule may refer to itself
        parts = [_digest(part, seen) for part in _parts(thing)]
        text = ",".join(sorted(parts) if isinstance(thing, set | frozenset) else parts)
        seen[id(thing)] = thing, hashlib.sha256(text.encode()).hexdigest()
    return seen[id(thing)][1]


def _parts(thing: Any) -> Any:
    """What decides how `thing` behaves."""
    match thing:
        case list() | tuple() | set() | frozenset():
            return thing
        case Mapping():
            return list(thing.items())
        case Part():  # its fields, and not what it has cached
            return [type(thing), *thing]
        case np.ndarray() | np.generic():
            return [thing.tolist()]
        case ModuleType():
            file = getattr(thing, "__file__", None) if is_user_module(thing.__name__) else None
            return [thing.__name__, file and Path(file).read_bytes()]
        case type() | FunctionType() if not is_user_module(thing.__module__ or "builtins"):
            return [thing.__module__, thing.__qualname__]
        case type():
            own = {name: each for name, each in vars(thing).items() if _is_behaviour(name, each)}
            return [thing.__name__, thing.__bases__, own]
        case FunctionType():
            used = {name: thing.__globals__.get(name) for name in _globals_read(thing.__code__)}
            cells = [cell.cell_contents for cell in thing.__closure__ or ()]
            return [thing.__code__, thing.__defaults__, thing.__kwdefaults__, used, cells]
        case CodeType():
            return [thing.co_code, thing.co_consts, thing.co_names]
        case MethodType() | staticmethod() | classmethod():
            return [thing.__func__, getattr(thing, "__self__", None)]
        case property():
            return [thing.fget]
        case partial():
            return [thing.func, thing.args, thing.keywords]
        case _ if FromScipy.accepts(thing):
            return [FromScipy(thing).price_at(_SURVIVALS)]
    return [type(thing), _state(thing)]


def _is_behaviour(name: str, member: Any) -> bool:
    """Whether a member of a class is its author's, and not Python's own bookkeeping."""
    return isinstance(member, FunctionType) or not (name.startswith("__") or name == "_abc_impl")


def _globals_read(code: CodeType) -> Iterator[str]:
    yield from (each.argval for each in dis.get_instructions(code) if each.opname == "LOAD_GLOBAL")
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _globals_read(constant)


def _state(thing: Any) -> Any:
    """An object's attributes, or what else it would be pickled as."""
    state = getattr(thing, "__dict__", None)
    if isinstance(state, dict):
        return state
    try:
        return thing.__reduce_ex__(2)[:3]
    except TypeError:
        return None


class Journal:
    """What the sweep that writes `table` has finished so far, kept until the table is written.

    It is lines of JSON: the sweep's fingerprint, then one line for each finished chunk. A line that
    was cut short is not valid JSON, so its chunk is simply solved again.
    """

    def __init__(self, table: PathLike, fingerprint: str) -> None:
        """Begin a journal, or take up the one that the same sweep left."""
        self.path = Path(f"{os.fspath(table)}.journal")
        heading = json.dumps({"upsell-mdp sweep": fingerprint}).encode()
        if not self.path.exists():
            with replacing(self.path) as scratch:
                scratch.write_bytes(heading)
        with self._opened("rb") as file:
            if file.readline(len(heading) + 1).rstrip() != heading:
                raise InputError(
                    f"{self.path}: this unfinished sweep has another definition, so it cannot be "
                    "resumed.\nRestore its problem, values, formulations, options and release of "
                    "upsell-mdp, or write to another file, or delete the journal to start again."
                )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: Any, error: BaseException | None, trace: Any) -> None:
        """The journal goes once the table is written, or if the sweep failed before any result."""
        if error is None or (isinstance(error, Exception) and not any(self.entries())):
            self.path.unlink(missing_ok=True)

    @contextmanager
    def _opened(self, mode: str) -> Iterator[Any]:
        try:
            with self.path.open(mode) as file:
                yield file
        except OSError as error:
            raise InputError(f"{self.path}: cannot be used: {error.strerror or error}.") from None

    def entries(self) -> Iterator[tuple[int, Any]]:
        """The number and the answers of each chunk that was recorded whole."""
        with self._opened("rb") as file:
            for line in file:
                with suppress(ValueError, KeyError, TypeError):
                    entry = json.loads(line)
                    yield entry["chunk"], entry["answers"]

    def record(self, chunk: int, answers: Any) -> None:
        """Add a chunk. The line break comes first, to close any line that was cut short."""
        line = json.dumps({"chunk": chunk, "answers": answers}, separators=(",", ":"))
        with self._opened("ab") as file:
            file.write(f"\n{line}".encode())
