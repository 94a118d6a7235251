"""Tells binary data from text, and takes stray zero bytes out of text."""

import re
from collections.abc import Callable

from streamer.errors import InputError

# Not among them are tab, line ends, form feed, and the end-of-file mark and escape of terminals.
_CONTROLS = "\x01-\x08\x0e-\x19\x1c-\x1f"
_ANY_CONTROL = re.compile(f"[\0{_CONTROLS}]")
# Programs pad cells and lines with zeros, but put none inside a cell.
_SIGN_OF_BINARY = re.compile(rf"[{_CONTROLS}]|(?<=[^\s,;|\0])\0+(?=[^\s,;|\0])")
# A serial line may garble a character or two. Random bytes give about 25 to a line.
_LEAST_SIGNS = 4
_LOST_BLOCK_BYTES = 16
_LONG_RUN = re.compile(rf"\0{{{_LOST_BLOCK_BYTES},}}")
_LOST_BLOCK = re.compile(rf"[^\0]\0{{{_LOST_BLOCK_BYTES}}}[^\s,;|\0]")


def not_text(line: int) -> InputError:
    """The refusal of binary data that starts at about that line."""
    return InputError(
        f"from line {line} on it is neither text nor a known binary format; "
        "export it as CSV, or if it is text, give its --encoding"
    )


def has_controls(text: str) -> bool:
    """Whether the lines of a text need a closer look."""
    return bool(_ANY_CONTROL.search(text))


def shorten_zeros(text: str) -> str:
    """Megabytes of zeros then make no line too long."""
    return _LONG_RUN.sub("\0" * _LOST_BLOCK_BYTES, text)


def is_binary(line: str) -> bool:
    """Whether a line has characters that no text has."""
    return len(_SIGN_OF_BINARY.findall(line)) >= _LEAST_SIGNS


def without_zeros(line: str, note: Callable[[str], None]) -> str:
    """After a power cut, zeros stand for lost text, and what is around them is of two rows."""
    if _LOST_BLOCK.search(line):
        note("lines with a block of zero bytes in them were left out; rows may be lost there")
        return ""
    if "\0" in line:
        note("zero bytes in its text were passed over")
    return line.replace("\0", "")
