"""Writing files whole or not at all."""

import itertools
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

from upsell_mdp.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]


def require_writable(path: PathLike) -> None:
    """Refuse a destination that cannot be written, before any work is spent on it."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"{path}: is a folder. Give a file name.")
    if target.exists() and not target.is_file():
        raise InputError(f"{path}: is not an ordinary file. Give a file name.")
    if target.exists() and not (target.stat().st_mode & 0o222 and os.access(target, os.W_OK)):
        raise InputError(f"{path}: is read-only. Write to another file, or make it writable.")
    if not target.parent.is_dir():
        raise InputError(f"{path}: the folder {target.parent} does not exist.")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"{path}: the folder {target.parent} cannot be written to.")


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch file that becomes `path` if the block ends well, and vanishes otherwise."""
    require_writable(path)
    target = Path(path).resolve()
    scratch = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        yield scratch
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}.") from None
    finally:
        scratch.unlink(missing_ok=True)


def keep_copy(path: PathLike) -> Path | None:
    """Copy a file that is about to be replaced to a free name beside it: fit.toml to fit.1.toml.

    Returns:
        The copy, or None if there is no such file.
    """
    original = Path(path)
    if not original.is_file():
        return None
    names = (original.with_stem(f"{original.stem}.{number}") for number in itertools.count(1))
    copy = next(name for name in names if not os.path.lexists(name))
    with replacing(copy) as scratch:
        shutil.copy2(original, scratch)
    return copy
