"""Writing results."""

import csv
import os
import re
import stat
from contextlib import suppress
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pandas as pd

from jwc._text import printable

# A spreadsheet set to a language with decimal commas starts a new cell at each semicolon.
_FORMULA = re.compile(r'(?:^|(?<=;))(?=[\s"]*[=+\-@＝＋－＠])')
_CHUNK_ROWS = 50_000


def write_csv(frame: pd.DataFrame, stream: TextIO) -> None:
    """Write the columns, without the index, so that neither a spreadsheet nor a terminal acts on users' text."""
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(_cell, frame.columns))
    for start in range(0, len(frame), _CHUNK_ROWS):
        chunk = frame.iloc[start : start + _CHUNK_ROWS]
        writer.writerows(zip(*(_cells(values) for _, values in chunk.items()), strict=True))


def _cells(values: pd.Series) -> list[Any]:
    if values.dtype.kind in "Mm":
        return values.astype(str).where(values.notna(), "").tolist()
    if values.dtype.kind in "biuf":
        return values.astype(object).where(values.notna(), "").tolist()
    return [_cell(value) for value in values]


def _cell(value: Any) -> Any:
    if pd.isna(value) is True:
        return ""
    if pd.api.types.is_number(value) or isinstance(value, np.bool_):
        return value
    return _FORMULA.sub("'", printable(value))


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
