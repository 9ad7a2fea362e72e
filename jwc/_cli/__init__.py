"""The command line. Results go to standard output; progress, warnings and errors go to standard error."""

import gc
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

from jwc._programs import disk
from jwc._text import printable

from .arguments import parser

FAILED, NOT_CONVERGED, INTERRUPTED = 1, 3, 130


def _say(kind: str, message: Any) -> None:
    print(f"jwc: {kind}: " + "\n".join(map(printable, str(message).split("\n"))), file=sys.stderr)


def _show_cache(clear: bool) -> bool:
    folder = disk.location()
    if folder is None:
        print(f"The cache is off. Unset {disk.VARIABLE}, or set it to a folder, to turn it on.")
        return True
    if clear:
        disk.clear()
    sizes = [facts.st_size for facts in disk.entries().values()]
    print(
        f"{printable(folder)}: {len(sizes)} programs, "
        f"{sum(sizes) / 2**20:.1f} of at most {disk.MOST_BYTES / 2**20:.0f} MiB"
    )
    if folder.exists() and not disk.is_private(folder.stat()):
        print("It is not used, because another user can write there.")
    print(f"Set {disk.VARIABLE} to another folder to move it, or to off to keep nothing.")
    return True


def main(arguments: Sequence[str] | None = None) -> int:
    options = parser().parse_args(arguments)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            # openpyxl warns of styles and extensions that it could not save again, which reading does not need.
            warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            if options.command == "cache":
                converged = _show_cache(options.clear or options.action == "clear")
            else:
                from . import commands

                with disk.turned_off() if options.no_cache else nullcontext():
                    converged = getattr(commands, options.command)(options)
            sys.stdout.flush()
    except BrokenPipeError:
        # The reader has left, and Python must not try to flush to it again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        return INTERRUPTED
    except (ValueError, OSError, ImportError, MemoryError) as error:
        file = getattr(error, "filename", None)
        _say("error", f"{file}: {getattr(error, 'strerror', error)}" if file else str(error) or "out of memory")
        return FAILED
    return 0 if converged else NOT_CONVERGED


def run() -> int:
    """`main`, as a whole process."""
    # Importing and tracing make many objects that stay. Searching them for cycles would slow a short run.
    gc.set_threshold(200_000)
    status = main()
    gc.freeze()
    return status
