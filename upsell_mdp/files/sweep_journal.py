"""What a sweep has finished so far, kept beside its table until that is written.

A journal is lines of JSON: the sweep's fingerprint, then one line for each finished chunk. A line
that was cut short is not valid JSON, so its chunk is simply solved again.
"""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

from upsell_mdp.errors import InputError
from upsell_mdp.files.atomic import PathLike, replacing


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
