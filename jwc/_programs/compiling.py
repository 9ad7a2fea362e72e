"""A function compiled once for each layout of its arguments, and kept in memory and on disk."""

import os
import pickle
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from jwc._plan import current_plan
from jwc._progress import said_if_slow

from . import disk
from .keys import default_device, key_of

# A program takes up to 900 of the 65,530 memory mappings that Linux allows a process.
_MOST_LOADED = 48
_LONG = 2500  # lines of a program
_loaded: dict[Any, Any] = {}
_lock = threading.RLock()
_users: list[int] = []  # the process that first computed with this copy of the package


def refuse_forked() -> None:
    """JAX's threads do not survive a fork, and a program that is run after one would wait for them for ever."""
    if not _users:
        _users.append(os.getpid())
    elif _users[0] != os.getpid():
        raise RuntimeError(
            "this process was forked from one that had already used jwc, and JAX cannot run after a fork. Start "
            'workers with multiprocessing.get_context("spawn"), or with joblib\'s default backend'
        )


@contextmanager
def _without_loader_noise() -> Iterator[None]:
    """On some processors XLA logs tuning preferences as missing features. The key has checked the real ones."""
    with tempfile.TemporaryFile() as log:
        original = os.dup(2)
        os.dup2(log.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(original, 2)
            os.close(original)
            log.seek(0)
            os.write(2, b"".join(line for line in log if b"cpu_aot_loader" not in line))


def _from_disk(key: str, leaves: list[Any]) -> tuple[Any, Any] | None:
    """The program and its result. Some faults show only when it runs."""
    payload = disk.read(key)
    if payload is not None:
        with suppress(Exception):
            device = default_device()
            if b"lapack_" in payload:
                # JAX binds its LAPACK routines when it first lowers one. A program that calls one before then crashes.
                jax.jit(jax.numpy.linalg.eigh).lower(np.eye(2))
            with _without_loader_noise():
                code, inputs, outputs = pickle.loads(payload)
                program = serialize_executable.deserialize_and_load(code, inputs, outputs, device.client, [device])
            return program, jax.block_until_ready(program(*leaves))
    return None


def _compile(function: Callable[..., Any], static: tuple, tree: Any, leaves: list[Any], about: str) -> Any:
    has_older = jax.__version_info__ < (0, 11) and default_device().platform == "cpu"
    with said_if_slow(f"Compiling {about}. This is done once{'' if disk.location() is None else ', and kept'}."):
        # A new function each time, so that JAX's own caches let go of the program when this one does.
        lowered = jax.jit(lambda *leaves: function(*static, *tree.unflatten(leaves))).lower(*leaves)
        # The older emitters of JAX 0.10 compile a third faster. Their code is no slower but for a scatter, which is a
        # small part of a long program.
        text = lowered.as_text() if has_older else ""
        is_long, options = text.count("\n") > _LONG, dict[str, Any]()
        if has_older and (is_long or "scatter" not in text):
            options["xla_cpu_use_fusion_emitters"] = False
        if is_long:  # its many short sums are slower in YNNPACK
            options["xla_cpu_experimental_ynn_fusion_type"] = ""
        return lowered.compile(options)


def _signature(function: Callable[..., Any], static: tuple, arguments: tuple) -> tuple[Any, Any, list[Any]]:
    leaves, tree = jax.tree.flatten(arguments)
    layouts = tuple((getattr(x, "shape", ()), getattr(x, "dtype", type(x))) for x in leaves)
    return (function, static, tree, layouts, current_plan(), jax.default_device.value), tree, leaves


def is_loaded(function: Callable[..., Any], static: tuple, *arguments: Any) -> bool:
    return _signature(function, static, arguments)[0] in _loaded


def run_compiled(about: str, function: Callable[..., Any], static: tuple, *arguments: Any) -> Any:
    """`function(*static, *arguments)`, where float64 is on. `about` names it to a person who is kept waiting."""
    signature, tree, leaves = _signature(function, static, arguments)
    program = _loaded.get(signature)
    if program is not None:
        return program(*leaves)
    with _lock, jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"), jax.disable_jit(False):
        if signature in _loaded:
            return _loaded[signature](*leaves)
        plan = current_plan()
        key = key_of(function, static, arguments, plan.accelerated, plan.memory) if disk.location() else None
        found = None if key is None else _from_disk(key, leaves)
        program = _compile(function, static, tree, leaves, about) if found is None else found[0]
        if found is None and key is not None:
            with suppress(Exception):  # not every backend can save its programs
                disk.write(key, pickle.dumps(serialize_executable.serialize(program)))
        if len(_loaded) >= _MOST_LOADED:
            del _loaded[next(iter(_loaded))]
        _loaded[signature] = program
    return program(*leaves) if found is None else found[1]
