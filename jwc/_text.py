"""Users' text made safe to show."""

import re

# Controls, line and paragraph separators, marks that reorder text, and lone surrogates, which no stream can encode.
# Joiners are left alone, because Persian, Indic scripts and emoji need them.
_UNSAFE = re.compile(r"[\x00-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u206f\ud800-\udfff]")


def printable(text: object) -> str:
    r"""Return `text` on one line, with every character that could steer a terminal shown as an escape.

    >>> print(printable("Köln\x1b[2J"))
    Köln\x1b[2J
    """
    return _UNSAFE.sub(lambda match: match[0].encode("unicode_escape").decode("ascii"), str(text))
