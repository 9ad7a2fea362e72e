"""Unpacking gzip and zip."""

import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import PurePosixPath
from typing import IO

from jwc._files.messages import listing, quote
from jwc._text import printable

UNPACKED_LIMIT = 2 * 2**30
# A zip archive without members starts with its closing record.
ZIP_SIGNATURES = (b"PK\x03\x04", b"PK\x05\x06")
_DEEPEST = 3
_HIDDEN = re.compile(r"(^|/)(__MACOSX/|\.[^./]|~\$|thumbs\.db$|desktop\.ini$|_SUCCESS$)", re.I)
_NOT_TABLE = re.compile(r"\.(md|rst|pdf|docx?|odt|rtf|html?|xml|json|ya?ml|png|jpe?g|do|sps|sas|r|py|log|bib)$", re.I)
_NOTES = re.compile(
    r"(.*[\W_])?(read[ _-]?me|code[ _-]?book)([\W_].*)?|(licen[cs]e|copying|citation|changelog|notes?)(\.txt)?", re.I
)


def unpack(data: bytes) -> bytes:
    """Return the one table inside any wrappings. An Excel workbook, though a zip archive, is that table."""
    for _ in range(_DEEPEST + 1):
        if data.startswith(b"\x1f\x8b"):
            with _reporting_damage("gzip file"), gzip.open(io.BytesIO(data)) as stream:
                data = _read_within(stream, UNPACKED_LIMIT)
        elif data.startswith(ZIP_SIGNATURES):
            with _reporting_damage("zip archive or Excel workbook"), zipfile.ZipFile(io.BytesIO(data)) as archive:
                if "[Content_Types].xml" in archive.namelist():
                    room = UNPACKED_LIMIT
                    for member in archive.infolist():
                        room -= len(_read_member(archive, member, room))
                    return data
                data = _read_member(archive, _only_table(archive), UNPACKED_LIMIT)
        else:
            return data
    raise ValueError(f"The file has archives nested more than {_DEEPEST} deep. Unpack it first.")


@contextmanager
def _reporting_damage(kind: str) -> Iterator[None]:
    try:
        yield
    except _Refusal as refusal:
        raise ValueError(str(refusal)) from None
    except (zipfile.BadZipFile, zlib.error, OSError, EOFError, NotImplementedError, ValueError) as error:
        raise ValueError(f"The {kind} is damaged or cut short: {printable(error)}") from error


class _Refusal(Exception):
    """The archive is sound, but cannot be used."""


def _only_table(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    if {"mimetype", "content.xml"} <= set(archive.namelist()):
        raise _Refusal("The file is an OpenDocument file (.ods), which cannot be read. Save it as CSV or .xlsx.")
    files = [member for member in archive.infolist() if not member.filename.endswith("/")]
    files = [member for member in files if not _HIDDEN.search(member.filename)]
    tables = [
        member
        for member in files
        if not _NOT_TABLE.search(member.filename) and not _NOTES.fullmatch(PurePosixPath(member.filename).name)
    ]
    if len(tables) > 1:
        names = listing([member.filename for member in tables], 10)
        raise _Refusal(f"The zip archive holds several tables: {names}. Unpack it and give one of them.")
    if not tables:
        names = listing([member.filename for member in files], 10)
        raise _Refusal(f"The zip archive holds no table{f', only {names}' if files else ''}.")
    return tables[0]


def _read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo, room: int) -> bytes:
    if member.flag_bits & 1:
        raise _Refusal(f"{quote(member.filename)} in the zip archive is encrypted. Unpack it with its password.")
    # zipfile unpacks the other methods in one piece, however large.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise _Refusal(f"{quote(member.filename)} in the zip archive is not packed with Deflate. Unpack it first.")
    with archive.open(member) as stream:
        return _read_within(stream, room)


def _read_within(stream: IO[bytes] | gzip.GzipFile, room: int) -> bytes:
    """Count the bytes as they come, since a header can claim any size."""
    content = io.BytesIO()
    while piece := stream.read(2**20):
        if content.tell() + len(piece) > room:
            raise _Refusal(
                f"The file unpacks to more than the limit of {UNPACKED_LIMIT / 2**30:g} GiB. "
                "Unpack it first, or save it as Parquet."
            )
        content.write(piece)
    return content.getvalue()
