"""From bytes to text."""

import codecs
import re

# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_UNDECODED = re.compile(r"[\udc80-\udcff]")


def decode(data: bytes, encoding: str | None) -> str:
    """Return the text, with plain newlines.

    Bytes that are not UTF-8, in a file of unknown encoding, stay as surrogates: they matter only in a column in use.
    """
    marked = marked_encoding(data)
    name = marked or encoding or _wide_encoding(data) or "utf-8"
    try:
        text = data.decode(name, "surrogateescape" if name == "utf-8" else "strict")
    except LookupError:
        raise ValueError(f"--encoding {name!r} is not a known encoding. Try utf-8, cp1252 or utf-16.") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(name, "replace").count("\n") + 1
        fix = "The file is damaged or cut short." if marked else "Give the right one with --encoding."
        raise ValueError(
            f"line {line}: {data[error.start : error.end]!r} is not in the encoding {name}. {fix}"
        ) from None
    if "\r" in text:
        # Python's csv module doubles the return when a file is opened in text mode on Windows.
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    text = text.lstrip("\ufeff").rstrip("\x00\x1a\n")
    # A stray zero byte is one cell's trouble.
    if text.count("\x00", 0, 4096) > 3:
        raise ValueError(
            "The file holds zero bytes, so it is not CSV, TSV, Excel (.xlsx), Parquet, Stata or SPSS. "
            "If it is text, give its encoding with --encoding."
        )
    return text + "\n"


def marked_encoding(data: bytes) -> str | None:
    return next((name for mark, name in _MARKS if data.startswith(mark)), None)


def _wide_encoding(data: bytes) -> str | None:
    """Recognise UTF-16 and UTF-32 without a mark, by where the zero bytes of digits and delimiters fall."""
    head = data[:4096]
    lanes = [head[start::4] for start in range(4)]
    zeros = "".join("0" if 4 * lane.count(0) > len(lane) else "x" for lane in lanes)
    return {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}.get(zeros)


def is_undecoded(text: str) -> bool:
    return not text.isascii() and _UNDECODED.search(text) is not None


def as_western(text: str) -> str:
    """Return undecoded text as the commonest Windows code page reads it."""
    return text.encode("utf-8", "surrogateescape").decode("cp1252", "replace") if is_undecoded(text) else text


def encoding_advice(text: str) -> str:
    return (
        "is not UTF-8, though the file seems to be. Two encodings in one file could split a level: save it all as "
        f"UTF-8, or give the right one with --encoding. cp1252 reads {as_western(text)[:60]!r}."
    )
