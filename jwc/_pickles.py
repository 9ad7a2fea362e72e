"""Pickles hold a kind, a version and a plain state, and name no private class. `jwc._restore` reads them."""

from importlib import import_module
from typing import Any

VERSION = 5


def pickled(kind: str, state: Any) -> tuple:
    """For `__reduce__`. `kind` is in `jwc._HOMES`, and `state` has the arguments of that class or its `_restored`."""
    return import_module("jwc")._restore, (kind, VERSION, state)
