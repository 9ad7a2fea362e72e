"""Wording that the readers' errors share."""

import importlib
from collections.abc import Sequence
from types import ModuleType

from jwc._text import printable


def quote(text: str, limit: int = 60) -> str:
    """Return users' text as a message shows it: short, quoted and safe for a terminal."""
    shown = text[:limit].encode("utf-8", "surrogateescape").decode("utf-8", "backslashreplace")
    return f"'{printable(shown)}{'...' if len(text) > limit else ''}'"


def listing(names: Sequence[str], limit: int = 30) -> str:
    rest = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(map(quote, names[:limit])) + rest


def import_extra(module: str, kind: str) -> ModuleType:
    """Import an optional package, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"Reading {kind} needs {package}, from the extra 'files': pip install 'jwc[files]'"
        ) from error
