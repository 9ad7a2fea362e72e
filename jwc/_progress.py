"""Progress bars on standard error, for a terminal only."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_running: list[Any] = []


@contextmanager
def progress_bar(description: str, total: int | None, wanted: bool | None = None) -> Iterator[Callable[[int], Any]]:
    """Yields the function that advances the bar. By default it is shown if standard error is a terminal."""
    if not (sys.stderr is not None and sys.stderr.isatty() if wanted is None else wanted):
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
