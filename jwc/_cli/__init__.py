"""The command line. Results go to standard output; progress, warnings and errors go to standard error."""

import gc
import os
import stat
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jwc._text import printable

from .arguments import parser

FAILED, NOT_CONVERGED, INTERRUPTED = 1, 3, 130


def _use_compilation_cache() -> None:
    """Cached programs are run as they are, so the folder must be one that only this user can write."""
    import jax

    if not jax.config.values["jax_compilation_cache_dir"]:
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jwc"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            facts = folder.stat()
        except (OSError, RuntimeError):
            return
        if os.name == "posix" and (facts.st_uid != os.getuid() or facts.st_mode & (stat.S_IWGRP | stat.S_IWOTH)):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


def _say(kind: str, message: Any) -> None:
    print(f"jwc: {kind}: " + "\n".join(map(printable, str(message).split("\n"))), file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    options = parser().parse_args(arguments)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            from . import commands

            if not options.no_cache:
                _use_compilation_cache()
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
