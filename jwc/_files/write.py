"""Replacing a file whole or not at all."""

import os
import stat
from contextlib import suppress
from pathlib import Path


def write_atomically(path: str | Path, text: str) -> None:
    """Write UTF-8 text so that `path` holds either its old content or all of the new, whatever goes wrong."""
    data = text.encode("utf-8")
    try:
        if os.path.exists(path) and not os.path.isfile(path):
            # Renaming over a pipe or a device would destroy it.
            Path(path).write_bytes(data)
        else:
            _replace(Path(os.path.realpath(path)), data)
    except OSError as error:
        # The temporary file's name would mean nothing to the user.
        error.filename = str(path)
        del error.filename2
        raise


def _replace(target: Path, data: bytes) -> None:
    # tempfile would create the file readable by its owner alone, whatever the umask.
    temporary = target.with_name(f".jwc-{os.urandom(8).hex()}.tmp")
    try:
        with temporary.open("xb") as stream:
            with suppress(FileNotFoundError):
                temporary.chmod(stat.S_IMODE(target.stat().st_mode))
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(temporary, target)
    finally:
        with suppress(OSError):
            temporary.unlink()
