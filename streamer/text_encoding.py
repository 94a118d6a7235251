"""The encoding that a text file shows in its first bytes."""

import codecs

_ENCODINGS_BY_MARK = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def evident_encoding(start: bytes) -> str | None:
    """From a byte-order mark, or from the zero that UTF-16 puts beside each Latin letter."""
    for mark, encoding in _ENCODINGS_BY_MARK.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[:2000:2], start[1:2000:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * high.count(0) > len(high) and 10 * low.count(0) < len(low):
            return encoding
    return None


def decode_text(content: bytes) -> str:
    """A whole file in UTF-8, UTF-16 or UTF-32. Any other raises `UnicodeDecodeError`."""
    return content.decode(evident_encoding(content) or "utf-8").lstrip("\ufeff")
