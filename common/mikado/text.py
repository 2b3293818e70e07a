"""From bytes to text, for every file that a person may have typed or a spreadsheet saved."""

import re

# Word processors and web pages put these in place of the plain characters, or between them.
_PLAIN = str.maketrans(
    {"\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2212": "-", "\u200b": None, "\ufeff": None, "\x1a": None}
)
# A single NUL is padding. A run of them stays, since it shows a file that is damaged or not text.
_PADDING = re.compile(r"\0(?<!\0\0)(?!\0)")


def decode_text(data: bytes) -> str:
    """The text with Unix line ends, and with plain spaces and minus signs.

    A byte-order mark decides the encoding. Without one it is UTF-8 or, if it cannot be, Windows-1252.
    Detectors that go by statistics are no use here: a table has too few letters, and they make 痠 of µm.
    """
    from bs4 import UnicodeDammit  # only now, since most commands read no text

    text = UnicodeDammit(data, user_encodings=["utf-8", "windows-1252"]).unicode_markup or ""
    text = _PADDING.sub("", text).translate(_PLAIN)
    return text.replace("\r\n", "\n").replace("\r", "\n")
