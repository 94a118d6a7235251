"""Says which format a refused message seems to be in."""

import re
from typing import NamedTuple

from streamer.feed.formats.layout import likely_layout

_HEAD_BYTES = 200
_PRINTABLE = re.compile(rb"[\t\n\r -~]+\0?")
_JSON = re.compile(rb'\s*(\{\s*"|\[)')
_NUMBERS_OR_NAMED_LINE = re.compile(rb"\s*([A-Za-z][^\s,;]*[ \t,;]+)?[-+]?\.?\d")
_DECIMAL_NUMBER = re.compile(rb"\d\.\d\d|\d[\s,;]+[-+]?\d+[.\s,;]")
_PICKLE = re.compile(rb"\x80[\x02-\x05].*\.", re.DOTALL)
_TAG_HEADER_START = b"\xf0\x5f\x01"
_LEAST_TEXT_BYTES = 12


class Guess(NamedTuple):
    """A format, and what to tell the user."""

    format: str
    advice: str


def guess_format(payload: bytes) -> Guess | None:
    """The likeliest format of a payload, if any is likely."""
    head = payload[:_HEAD_BYTES]
    if _PRINTABLE.fullmatch(head):
        if _JSON.match(head):
            return Guess("json", "JSON: try --format json")
        is_text = _NUMBERS_OR_NAMED_LINE.match(head)
        return Guess("text", "text: try --format text") if is_text else None
    if _PICKLE.fullmatch(payload):
        return Guess("pickle", "a Python pickle, which is never read: send JSON with send_json")
    if has_tag_header(payload):
        return Guess("raw", "GNU Radio with tags: set Pass Tags to No, and use --format raw")
    if layout := likely_layout(payload):
        return Guess("raw", f"a raw array: try --format raw {layout.flags}")
    if re.search(rb"[\0-\x08]", head):
        return Guess("raw", "binary data: try --format raw with its --sample-type")
    return None


def looks_like_text(payload: bytes) -> bool:
    """Whether a payload is so clearly JSON or text that it cannot be an array."""
    head = payload[:_HEAD_BYTES]
    return bool(
        len(head) >= _LEAST_TEXT_BYTES
        and _PRINTABLE.fullmatch(head)
        and (b'"samples"' in head or _DECIMAL_NUMBER.search(head))
    )


def has_tag_header(payload: bytes) -> bool:
    """GNU Radio's: a magic number, a version, and 64 bits each of offset and count of tags."""
    return payload.startswith(_TAG_HEADER_START) and payload[13:19] == bytes(6)
