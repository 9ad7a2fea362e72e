"""Delimited text whose encoding may have to be guessed."""

import warnings
from dataclasses import replace

import pandas as pd

from jwc._cli.files.decoding import decode, is_undecoded, marked_encoding
from jwc._cli.files.delimited import read_delimited
from jwc._cli.files.legacy import guess_encoding
from jwc._cli.files.names import Request
from jwc._files.messages import quote


def read_text(data: bytes, encoding: str | None, delimiter: str | None, request: Request) -> pd.DataFrame:
    text = decode(data, encoding)
    try:
        # Bytes that are not UTF-8 stop this only if they are in use. Otherwise there is nothing to guess.
        return read_delimited(text, delimiter, request)
    except ValueError:
        if encoding or marked_encoding(data) or not is_undecoded(text) or not (guess := guess_encoding(data)):
            raise
    try:
        frame = read_delimited(decode(data, guess), delimiter, replace(request, guessed_encoding=guess))
    except ValueError as error:
        if str(error).isascii() or "--encoding" in str(error):
            raise
        raise ValueError(f"{error} The file was read as {guess}: if that is wrong, give --encoding.") from None
    warn_of_encoding(frame, guess)
    return frame


def first_non_ascii(frame: pd.DataFrame) -> str | None:
    labels = (label for _, values in frame.items() if values.dtype.kind == "O" for label in values.dropna().unique())
    return next((text for texts in (frame.columns, labels) for text in texts if not text.isascii()), None)


def warn_of_encoding(frame: pd.DataFrame, encoding: str) -> None:
    example = f", which gives {quote(text)}" if (text := first_non_ascii(frame)) else ""
    warnings.warn(
        f"The file does not name its encoding, and was read as {encoding}{example}. If that is wrong, give --encoding.",
        UserWarning,
        stacklevel=4,
    )
