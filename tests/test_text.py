import pytest

from jwc._text import printable


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("\x1b[2J", r"\x1b[2J"),
        ("a\r\n\tb", r"a\r\n\tb"),
        ("\x00\x7f\x9b", r"\x00\x7f\x9b"),
        ("a\u202eb\u2066\u2028", r"a\u202eb\u2066\u2028"),
        ("\udce9", r"\udce9"),
        (3, "3"),
    ],
)
def test_controls_become_escapes(text, shown):
    assert printable(text) == shown
    assert printable(shown) == shown


@pytest.mark.parametrize("text", ["Köln", "東京", "a\\b", "می\u200cروم", "👨\u200d💻", ""])
def test_ordinary_text_is_kept(text):
    assert printable(text) == text
