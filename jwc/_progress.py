"""Progress bars and notices on standard error, for a person who is watching."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_running: list[Any] = []
_PATIENCE = 1.5  # seconds


def _is_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


@contextmanager
def said_if_slow(message: str) -> Iterator[None]:
    """Tell a terminal or a notebook what is going on, if it keeps them waiting."""
    timer = threading.Timer(_PATIENCE, lambda: print(f"jwc: {message}", file=sys.stderr, flush=True))
    if _is_terminal() or "ipykernel" in sys.modules:
        timer.start()
    try:
        yield
    finally:
        timer.cancel()


@contextmanager
def progress_bar(description: str, total: int | None, wanted: bool | None = None) -> Iterator[Callable[[int], Any]]:
    """Yields the function that advances the bar. By default it is shown if standard error is a terminal."""
    if not (_is_terminal() if wanted is None else wanted):
        yield int
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

    # A bar opened within another joins its display.
    outermost = not _running
    if outermost:
        columns = "{task.description}", BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
        console = Console(stderr=True)
        _running.append(Progress(*columns, console=console, transient=console.is_terminal, redirect_stdout=False))
        _running[0].start()
    display = _running[0]
    task = display.add_task(description, total=total)
    try:
        yield lambda steps: display.advance(task, steps)
    finally:
        if outermost:
            _running.pop().stop()
        else:
            display.remove_task(task)
