"""Guessing the code page of text that is not UTF-8, and stopping where a wrong guess would change a fit."""

import re
from collections.abc import Sequence
from itertools import islice, pairwise

from jwc._cli.files.errors import CellError
from jwc._cli.files.names import tidy
from jwc._cli.files.numerals import decimal_marks
from jwc._files.messages import quote

# charset-normalizer cannot tell Latin code pages apart in a few labels. A word's accents belong to one language, which
# can. Within each table the commonest page comes first, and wins a tie.
_WESTERN = ["àâæçéèêëîïôœùûüÿ", "äöüßé", "áéíóúñüàèìòùïçºª", "áâãàçéêíóôõúºª", "åäöæøé", "áéíóúýþæöð", "µ"]
_LATIN = {
    "cp1252": _WESTERN,
    "cp1250": ["áčďéěíňóřšťúůýžäĺľôŕ", "ąćęłńóśźż", "áéíóöőúüű", "čćđšž", "ăâîşţ", "äöüß"],
    "mac_roman": _WESTERN,
    "cp1254": ["âçğıöşü\u0307"],
    "cp1257": ["āčēģīķļņšūž", "ąčęėįšųūž", "äöõüšž"],
}
_OTHERS = ["cp1251", "cp932", "gb18030", "cp949", "cp950", "cp1253", "cp1255", "cp1256", "cp874"]
# A stretch that is not all ASCII. No byte of a double-byte character is below "0" or is a semicolon.
_FIELD = re.compile(rb"(?<![0-:<-\xff])[0-:<-\x7f]*+[\x80-\xff][0-:<-\xff]*")
# Unlike Latin text: a letter between thousands, a word without a vowel, and punctuation in place of half a character.
_NOT_LATIN = re.compile(r"\d[À-ÖØ-öø-ž]\d{3}|^[A-Z][b-df-hj-np-qs-tv-xzšžź]{3,}$|^[’—…]\w|^\w[—…]$")
# Letters, with any symbol that does not belong beside one.
_WORD = re.compile(r"[^\0-@\[-`{-\x7f\s‘’‚“”„«»–—…°²³´·®™¿¡€]+")
_SAMPLE_FIELDS = 1000
_FIX = "Give the file's encoding with --encoding."


def guess_encoding(data: bytes) -> str | None:
    """Return the likeliest code page, or None if the file is partly UTF-8."""
    fields = list(dict.fromkeys(match[0] for match in _FIELD.finditer(data)))
    sample = b" ".join(islice(fields, _SAMPLE_FIELDS))
    everything = b" ".join(fields)
    odd = {name: _count_odd(sample.decode(name), name) for name in [*_LATIN, *_OTHERS] if _decode(everything, name)}
    likely = [name for name in odd if odd[name] == min(odd.values())]
    # Fields of two bytes are too short to show a rarer Latin page, and may be one character each.
    is_latin = likely[0] == "cp1252" or (likely[0] in _LATIN and max(map(len, fields)) > 2)
    best = likely[0] if is_latin else _most_coherent(sample, [name for name in likely if name in _OTHERS] or likely)
    return None if _is_partly_utf8(fields, best) else best


def _decode(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeError:
        return ""


def _count_odd(text: str, encoding: str) -> int:
    """Count the fields that nobody would write, such as 'ZŸrich', '£ódŸ', 'Zьrich' and '1Ê234'."""
    return sum(
        any(_is_odd(word, encoding) for word in _WORD.findall(field) if not word.isascii())
        or (encoding in _LATIN and _NOT_LATIN.search(field) is not None)
        for field in text.split(" ")
    )


def _is_odd(word: str, encoding: str) -> bool:
    if not any(map(str.isalpha, word)):
        return len(word) > 1
    foreign = {letter for letter in word.lower() if not letter.isascii()}
    has_ascii = re.search("[A-Za-z]", word) is not None
    if any(a.islower() and b.isupper() and not (a + b).isascii() for a, b in pairwise(word)):
        return True
    if encoding in _LATIN:
        return (len(word) > 2 and not has_ascii) or not any(foreign <= set(letters) for letters in _LATIN[encoding])
    # Most other double-byte text is also valid as cp932's half-width katakana.
    return has_ascii or re.search("[\x80-\xff\ue000-\uf8ff\uff61-\uff9f]", word) is not None


def _most_coherent(sample: bytes, encodings: list[str]) -> str:
    from charset_normalizer import from_bytes

    # It does not judge text of under 32 bytes, and small differences in its coherence are noise.
    matches = from_bytes((sample + b" ") * (1 + 200 // len(sample)), cp_isolation=encodings, threshold=1)
    scores = {match.encoding: (round(match.chaos, 1), -int(4 * match.coherence)) for match in matches}
    return min(encodings, key=lambda name: scores.get(name, (2, 0)))


def _is_partly_utf8(fields: list[bytes], encoding: str) -> bool:
    """Tell a mixture, in which one label would become two levels, from the odd field that is UTF-8 by chance."""
    valid = {text for field in fields if (text := _decode(field, "utf-8"))}
    if encoding in _LATIN and any(re.search("[\xa0-ž\u2010-€]", text) for text in valid):
        return True
    if 2 * len(valid) > len(fields):
        return True
    # The mixture itself may have misled the guess.
    return bool(valid) and any(_decode(field, name) in valid for name in [*_LATIN, *_OTHERS] for field in fields)


def refuse_doubtful_levels(spellings: Sequence[str], values: Sequence[str], encoding: str) -> None:
    """Stop if a guessed `encoding` merges levels, or makes levels of what another reads as numbers."""
    first: dict[str, str] = {}
    for spelling, value in zip(spellings, values, strict=True):
        written = spelling.strip(" \t\n\0")
        # The byte of a no-break space is a letter in other code pages.
        if value and first.setdefault(value, written) != written:
            raise CellError(value, f"has two spellings that are one level in {encoding}, which is a guess. {_FIX}")
    doubtful = {value: text for value, text in first.items() if value and not text.isascii()}
    numbers = sum(bool(decimal_marks(value)) for value in first if value not in doubtful)
    for rival in ("cp1252", "mac_roman", "cp932"):
        read = {value: tidy(_decode(text.encode(encoding), rival)) for value, text in doubtful.items()}
        found = [value for value, text in read.items() if decimal_marks(text) and not decimal_marks(value)]
        if found and 2 * (len(found) + numbers) > len(first):
            raise CellError(
                found[0], f"is text in {encoding}, but the number {quote(read[found[0]])} in {rival}. {_FIX}"
            )
