"""Where a sweep's chunks are solved: in this process, on this machine's cores, or on Dask."""

import dis
import hashlib
import json
import os
import pickle
import signal
import site
import sys
import sysconfig
import threading
import time
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent import futures
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cache, cached_property, partial
from importlib.metadata import distributions, version
from io import BytesIO
from itertools import islice
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeAlias

import cloudpickle
import numpy as np

from upsell_mdp import checks
from upsell_mdp.errors import InputError, SolverError, UpsellError, warn
from upsell_mdp.files import PathLike, replacing
from upsell_mdp.model.constraint import Constraint
from upsell_mdp.model.distributions import FromScipy, keep_scipy_parameters
from upsell_mdp.model.formulation import Formulation

if TYPE_CHECKING:
    from upsell_mdp.analysis.sweeps.sweep import Answers, Chunk


# Telling a user's own modules from installed libraries.


_OURS = {"upsell_mdp", "upsell_formulations", "numpy", "scipy", "pandas", "cloudpickle"}
_HOMES = {"site-packages", "dist-packages"}


@cache
def is_user_module(module: str) -> bool:
    """Whether a module is a user's own: a script, a notebook or a loose file, and not installed.

    A library counts as installed wherever it lies, a folder on `PYTHONPATH` included.
    """
    package = module.partition(".")[0]
    if package in sys.stdlib_module_names | _OURS:
        return False
    loaded = sys.modules.get(module)
    if module == "__main__" or not (file := getattr(loaded, "__file__", None)):
        return package == module or is_user_module(package)
    return not any(_is_installed(path, package) for path in {Path(file), Path(file).resolve()})


def _is_installed(file: Path, package: str) -> bool:
    homes = sysconfig.get_path("purelib"), site.getusersitepackages(), *site.getsitepackages()
    if file.suffix in (".so", ".pyd") or any(map(file.is_relative_to, homes)):
        return True
    roots = [each.parent for each in (file.with_suffix(""), *file.parents) if each.name == package]
    return any(
        root.name in _HOMES or file.relative_to(root).as_posix() in _recorded(root)
        for root in roots
    )


@cache
def _recorded(folder: Path) -> frozenset[str]:
    """The files that an installer has put in `folder`."""
    records = (each.read_text("RECORD") or "" for each in distributions(path=[str(folder)]))
    return frozenset(line.partition(",")[0] for text in records for line in text.splitlines())


# Sending work to another process, and checking there that it arrived unchanged.
#
# A pickle can change an object without any error. So a description of each distribution, rule and
# formulation travels with it, and the receiver describes them again.


_ONE_WORKER = "Use one worker (--workers 1), which needs no other process."
_SURVIVALS = np.array([0.03, 0.27, 0.52, 0.77, 0.97])  # where a copy must agree with the original
_DEPTH = 4  # of lists within lists


class _Description(NamedTuple):
    kind: str
    settings: dict[str, str]
    quantiles: list[float]


def pack(work: Any) -> bytes:
    """`work` as bytes, with the code of a user's own modules, whose files a worker may not have.

    Raises:
        InputError: If a part of it cannot be pickled.
    """
    keep_scipy_parameters()
    pickle.dump(_release(), packed := BytesIO())
    pickler = _Pickler(packed)
    try:
        pickler.dump(work)
        # The pickler remembers what it has sent, so these arrive as the very objects in `work`.
        pickler.dump([(each, _described(each)) for each in tuple(pickler.watched)])
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(
            f"A rule or a value of the sweep cannot be sent to other processes: {error}.\n"
            f"{_ONE_WORKER}"
        ) from None
    finally:
        for module in pickler.registered:
            cloudpickle.unregister_pickle_by_value(module)
    return packed.getvalue()


def unpack(packed: bytes) -> Any:
    """The work that `pack` was given.

    Raises:
        SolverError: If it has changed on the way, or was packed by another release.
    """
    if (release := pickle.load(stream := BytesIO(packed))) != _release():
        raise SolverError(
            f"A worker has upsell-mdp {_release()}, and the sweep {release}. Install the same "
            "release on every machine."
        )
    unpickler = pickle.Unpickler(stream)
    work = unpickler.load()
    for thing, sent in unpickler.load():
        if change := _change(sent, _described(thing)):
            raise SolverError(
                f"A {sent.kind} changed on its way to a worker: {change}. It does not survive "
                f"pickling.\n{_ONE_WORKER}"
            )
    return work


@cache
def _release() -> str:
    return version("upsell-mdp")


class _Pickler(cloudpickle.Pickler):
    """Sends users' modules by value, and notes the objects whose arrival is to be checked."""

    def __init__(self, file: BytesIO) -> None:
        super().__init__(file)
        self.registered: list[ModuleType] = []
        self.watched: list[Any] = []

    def reducer_override(self, thing: Any) -> Any:
        name = getattr(thing, "__name__" if isinstance(thing, ModuleType) else "__module__", None)
        module = sys.modules.get(name) if isinstance(name, str) and is_user_module(name) else None
        if module:
            self._by_value(module)
        if not isinstance(thing, type | ModuleType | FunctionType) and (
            module or isinstance(thing, Constraint | Formulation) or _quantile_function(thing)
        ):
            self.watched.append(thing)
        return super().reducer_override(thing)

    def _by_value(self, module: ModuleType) -> None:
        if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(module)
            self.registered.append(module)


def _quantile_function(thing: Any) -> Any:
    return getattr(thing, "isf", None) or getattr(thing, "iccdf", None)


def _described(thing: Any) -> _Description:
    """An object's class, its public attributes that are plain data, and any quantiles."""
    quantiles: list[float] = []
    with suppress(Exception), np.errstate(all="ignore"):  # most objects are no distribution
        quantiles = np.ravel(_quantile_function(thing)(_SURVIVALS)).astype(float).tolist()
    names = {
        name for owner in (thing, *type(thing).__mro__) for name in getattr(owner, "__dict__", ())
    }
    settings = {}
    for name in () if quantiles else sorted(names):
        declared = getattr(type(thing), name, None)
        if name[0] != "_" and not isinstance(declared, property | cached_property):
            with suppress(TypeError, AttributeError):
                settings[name] = _text(getattr(thing, name), _DEPTH)
    return _Description(type(thing).__name__, settings, quantiles)


def _text(value: Any, depth: int) -> str:
    """Plain data as text that is the same in every process. Anything else is a `TypeError`."""
    if value is None or isinstance(value, str | int | float):
        return repr(value)
    if isinstance(value, np.ndarray | np.generic):
        return _text(value.tolist(), depth)
    if depth and isinstance(value, list | tuple | set | frozenset | Mapping):
        items = value.items() if isinstance(value, Mapping) else value
        texts = [_text(each, depth - 1) for each in items]
        return f"[{', '.join(sorted(texts) if isinstance(value, set | frozenset) else texts)}]"
    raise TypeError


def _change(sent: _Description, arrived: _Description) -> str | None:
    if sent.kind != arrived.kind:
        return f"it arrived as a {arrived.kind}"
    for name, text in sent.settings.items():
        if (found := arrived.settings.get(name, "missing")) != text:
            return f"its {name} was {text[:40]}, and is {found[:40]}"
    if len(sent.quantiles) != len(arrived.quantiles) or not np.allclose(
        sent.quantiles, arrived.quantiles, rtol=1e-9, atol=0, equal_nan=True
    ):
        return "it has other quantiles"
    return None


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


# A digest of a sweep's definition, the code of a user's rules included.
#
# A journal is resumed only under the same digest. A pickle would not do: its bytes differ from one
# process to the next.


_SURVIVALS_FINGERPRINT = np.linspace(
    0.01, 0.99, 15
)  # where a distribution is sampled, to tell it from others


def fingerprint(*things: Any) -> str:
    """Text that is the same in every run of this release, for as long as `things` are."""
    return _digest((version("upsell-mdp"), things), {})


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
            return [FromScipy(thing).price_at(_SURVIVALS_FINGERPRINT)]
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
    if isinstance(state := getattr(thing, "__dict__", None), dict):
        return state
    try:
        return thing.__reduce_ex__(2)[:3]
    except TypeError:
        return None


# What a sweep has finished so far, kept beside its table until that is written.
#
# A journal is lines of JSON: the sweep's fingerprint, then one line for each finished chunk. A line
# that was cut short is not valid JSON, so its chunk is simply solved again.


class Journal:
    """The journal of the sweep that writes `table`."""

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
