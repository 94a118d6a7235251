"""A file's bytes and lines, whatever its compression, encoding and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import zlib
from collections.abc import Callable, Generator
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from streamer.errors import InputError

MAX_LINE_CHARACTERS = 2**20
MAX_EXPANSION = 200
"""How far a compressed file may grow, once past `FREE_EXPANSION_BYTES`. Samples reach about 10."""
FREE_EXPANSION_BYTES = 2**26
_CHUNK_BYTES = 2**17
_UNPACKERS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_ENCODINGS_BY_MARK = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


class LineBlock(NamedTuple):
    """Successive lines, without their ends."""

    first: int
    """The number of the first, from 1."""
    texts: list[str]
    progress: float
    unended: bool = False
    """Whether this is the last line alone, and the file stops before its end."""


def check_expansion(packed_bytes: int, unpacked_bytes: int) -> None:
    """Refuse a small file that would fill the disk or take hours."""
    if unpacked_bytes > max(FREE_EXPANSION_BYTES, MAX_EXPANSION * packed_bytes):
        raise InputError(
            f"it unpacks to over {MAX_EXPANSION} times its size; if that is right, unpack it first"
        )


class TextFile:
    """Reads a file from its start as often as asked."""

    def __init__(self, path: Path, encoding: str | None = None) -> None:
        self.path = path
        self.notes: list[str] = []
        self._encoding = encoding
        with closing(self.chunks()) as chunks:
            self.start, _ = next(chunks, (b"", 1.0))

    def chunks(self) -> Generator[tuple[bytes, float]]:
        """Unpacked bytes, each time with the part of the file that is read."""
        size_bytes, unpacked_bytes = max(self.path.stat().st_size, 1), 0
        with self.path.open("rb") as raw:
            mark = raw.peek(8)
            unpack = next((one for key, one in _UNPACKERS.items() if mark.startswith(key)), None)
            with unpack(raw) if unpack else raw as file:
                while chunk := self._next_chunk(file):
                    unpacked_bytes += len(chunk)
                    check_expansion(raw.tell(), unpacked_bytes)
                    yield chunk, min(raw.tell() / size_bytes, 1.0)

    def lines(self) -> Generator[LineBlock]:
        """The text, in blocks of whole lines."""
        characters = codecs.getincrementaldecoder(self._find_encoding())(errors="replace")
        decoder = io.IncrementalNewlineDecoder(characters, translate=True)
        number, rest = 1, ""
        with closing(self.chunks()) as chunks:
            for chunk, progress in chunks:
                try:
                    text = rest + decoder.decode(chunk).replace("\ufeff", "")
                except UnicodeError as error:
                    raise InputError(f"{error}; give another --encoding") from None
                *texts, rest = text.split("\n")
                if len(texts[0] if texts else rest) > MAX_LINE_CHARACTERS:
                    raise InputError(f"line {number} is over {MAX_LINE_CHARACTERS} characters long")
                # A power cut leaves zeros at the end of a file, but not in its first lines.
                if number == 1 and "\0" in text.rstrip("\0")[:1000]:
                    raise InputError(
                        "it is neither text nor .npy, .npz, HDF5 or TDMS; "
                        "if it is text, give its --encoding"
                    )
                if texts:
                    yield LineBlock(number, texts, progress)
                number += len(texts)
        ended = decoder.decode(b"", final=True).endswith("\n")
        if rest := rest.rstrip("\0\x1a"):
            yield LineBlock(number, [rest], 1.0, unended=not ended)

    def _next_chunk(self, file: Any) -> bytes:
        chunk = b""
        try:
            while len(chunk) < _CHUNK_BYTES and (more := file.read1(_CHUNK_BYTES)):
                chunk += more
        except EOFError:
            self.notes.append("the compressed data is cut short and was read as far as it goes")
        except (zlib.error, lzma.LZMAError, OSError) as error:
            raise InputError(f"it is damaged ({error})") from None
        return chunk

    def _find_encoding(self) -> str:
        if self._encoding:
            return self._encoding
        for mark, encoding in _ENCODINGS_BY_MARK.items():
            if self.start.startswith(mark):
                return encoding
        even, odd = self.start[:2000:2], self.start[1:2000:2]
        for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
            if 2 * high.count(0) > len(high) and 10 * low.count(0) < len(low):
                return encoding
        try:
            codecs.getincrementaldecoder("utf-8")().decode(self.start)
        except UnicodeError:
            # Digits are the same in every code page, so only names depend on this.
            self.notes.append("it is not UTF-8 and was read as cp1252; --encoding mends the names")
            return "cp1252"
        return "utf-8"
