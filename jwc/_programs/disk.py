"""Compiled programs kept between processes. Whatever goes wrong here costs a compilation and nothing more."""

import hashlib
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

VARIABLE = "JWC_CACHE"
MOST_BYTES = 2**28
_OFF = ("off", "0", "false", "no", "none")
_SUFFIX = ".jwc-program"


_turned_off = ContextVar("cache off", default=False)


@contextmanager
def turned_off() -> Iterator[None]:
    token = _turned_off.set(True)
    try:
        yield
    finally:
        _turned_off.reset(token)


def location() -> Path | None:
    """None if the cache is turned off."""
    chosen = os.environ.get(VARIABLE, "")
    if chosen.lower() in _OFF or _turned_off.get():
        return None
    from platformdirs import user_cache_path

    with suppress(RuntimeError, KeyError):  # a user with no home
        return Path(chosen).expanduser() if chosen else user_cache_path("jwc", appauthor=False)
    return None


def is_private(facts: os.stat_result) -> bool:
    """An entry is run as it is, so nobody else may have been able to write it."""
    return os.name != "posix" or (facts.st_uid == os.getuid() and not facts.st_mode & (stat.S_IWGRP | stat.S_IWOTH))


def _seal(key: str, payload: bytes) -> bytes:
    """It covers the key too, so that an entry under another's name is refused."""
    return hashlib.sha256(key.encode() + payload).digest()


def read(key: str) -> bytes | None:
    folder = location()
    with suppress(OSError):
        if folder is None or not is_private(folder.stat()) or not (path := folder / (key + _SUFFIX)).is_file():
            return None
        with path.open("rb") as stream:
            seal, payload = stream.read(32), stream.read(MOST_BYTES)
            if is_private(os.fstat(stream.fileno())) and seal == _seal(key, payload):
                with suppress(OSError):
                    os.utime(path)
                return payload
    return None


def write(key: str, payload: bytes) -> None:
    folder = location()
    if folder is None:
        return
    temporary = folder / f"{os.urandom(8).hex()}.part{_SUFFIX}"
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if is_private(folder.stat()):
            with open(temporary, "xb", opener=lambda path, flags: os.open(path, flags, 0o600)) as stream:
                stream.write(_seal(key, payload) + payload)
            os.replace(temporary, folder / (key + _SUFFIX))
            trim(MOST_BYTES)
    with suppress(OSError):
        temporary.unlink()


def entries() -> dict[Path, os.stat_result]:
    """The most recently used comes first."""
    folder, found = location(), {}
    for path in () if folder is None else folder.glob("*" + _SUFFIX):
        with suppress(OSError):  # another process has removed it
            found[path] = path.stat()
    return dict(sorted(found.items(), key=lambda entry: -entry[1].st_mtime))


def trim(most_bytes: int) -> None:
    held = 0
    for path, facts in entries().items():
        held += facts.st_size
        if held >= most_bytes:
            path.unlink(missing_ok=True)


def clear() -> None:
    trim(0)
    folder = location()
    # The command line of release 0.1 kept JAX's own cache in the default folder.
    for path in () if folder is None or os.environ.get(VARIABLE) else folder.glob("jit_*-cache"):
        path.unlink(missing_ok=True)
