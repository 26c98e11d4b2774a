"""Progress bars: on stderr, only on a terminal, and only once the work has proved long."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

_PATIENCE = 0.7  # seconds before a bar appears
_screen = threading.Lock()  # held by the outermost piece of work; nested work stays quiet


@contextmanager
def progress(description: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with each further amount of work done."""
    if not (sys.stderr and sys.stderr.isatty() and _screen.acquire(blocking=False)):
        yield lambda amount: None
        return

    from rich.console import Console
    from rich.progress import Progress

    bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
    task = bar.add_task(description, total=total)
    due = time.monotonic() + _PATIENCE

    def advance(amount: int) -> None:
        bar.advance(task, amount)
        if not bar.live.is_started and time.monotonic() > due:
            cleanup.enter_context(bar)

    with ExitStack() as cleanup:
        cleanup.callback(_screen.release)
        yield advance
