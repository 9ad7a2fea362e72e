"""What a program on disk is keyed on: all that could change its machine code."""

import dataclasses
import hashlib
import os
import platform
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, partial
from importlib.resources import files
from importlib.resources.abc import Traversable
from types import FunctionType
from typing import Any

import jax
import jaxlib
import numpy as np

_SETTINGS = ("jax_disable_most_optimizations", "jax_default_matmul_precision", "jax_threefry_partitionable")


def _sources(folder: Traversable) -> Iterator[bytes]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.is_dir() and entry.name != "__pycache__":
            yield from _sources(entry)
        elif entry.name.endswith((".py", ".pyc")):
            yield entry.read_bytes()


def _code() -> str | None:
    """A digest of the package, which may lie in a zip. None if its code cannot be read, as in a frozen program."""
    with suppress(OSError):
        if source := b"".join(_sources(files("jwc"))):
            return hashlib.sha256(source).hexdigest()
    return None


# Taken now, since the files may be edited or upgraded while this process goes on with the old code.
_CODE = _code()


@cache
def _processor() -> str:
    with suppress(OSError), open("/proc/cpuinfo") as stream:
        lines = stream.read(16384).split("\n\n")[0].splitlines()
        return str([line for line in lines if line.startswith(("model", "flags", "Features", "CPU part", "isa"))])
    return platform.node() + platform.processor()  # the features are not listed, so no other machine may share


def _described(thing: Any) -> Any:
    """Raises LookupError for code that is not jwc's own, since that can change unseen."""
    if isinstance(thing, np.ndarray | np.generic | jax.Array):
        return thing.shape, str(thing.dtype)
    if thing is None or isinstance(thing, str | int | float):
        return thing
    if isinstance(thing, dict):
        return _described(sorted(thing.items(), key=lambda item: item[0]))
    if isinstance(thing, tuple | list):
        return [_described(item) for item in thing]
    if isinstance(thing, partial):
        return _described((thing.func, thing.args, thing.keywords))
    if getattr(thing, "__module__", "").startswith("jwc."):
        if isinstance(thing, type):
            return thing.__module__, thing.__qualname__
        if isinstance(thing, FunctionType) and thing.__closure__ is None:
            return thing.__module__, thing.__qualname__, thing.__code__.co_firstlineno
        # A user's law may be made of jwc's own functions, or hide its code behind `functools.wraps`.
        if dataclasses.is_dataclass(thing) and not hasattr(thing, "fingerprint"):
            return type(thing).__qualname__, _described([getattr(thing, f.name) for f in dataclasses.fields(thing)])
    raise LookupError(thing)


def key_of(*ingredients: Any) -> str | None:
    """None for a program that must not be kept."""
    if _CODE is None:
        return None
    try:
        own = _described(ingredients)
    except LookupError:
        return None
    device, optax = default_device(), sys.modules.get("optax") if "_estimation" in str(own) else None
    versions = jax.__version__, jaxlib.__version__, np.__version__, optax and optax.__version__, sys.version
    hardware = str(device), device.device_kind, device.client.platform_version, platform.machine(), _processor()
    settings = (
        os.environ.get("XLA_FLAGS"),
        [getattr(jax.config, name, None) or jax.config.values.get(name) for name in _SETTINGS],
    )
    return hashlib.sha256(repr((_CODE, versions, hardware, settings, own)).encode()).hexdigest()


def default_device() -> Any:
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen
