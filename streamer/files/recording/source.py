"""A file's bytes and lines, whatever its compression, encoding and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import tempfile
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from itertools import takewhile
from pathlib import Path
from typing import IO, Any, NamedTuple

from streamer.errors import InputError
from streamer.files.recording import binary
from streamer.text_encoding import evident_encoding

MAX_LINE_CHARACTERS = 2**20
MAX_EXPANSION = 200
"""How far a compressed file may grow, once past `FREE_EXPANSION_BYTES`. Samples reach about 10."""
FREE_EXPANSION_BYTES = 2**26
CHUNK_BYTES = 2**17
_UNPACKERS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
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

    @contextmanager
    def open_unpacked(self) -> Iterator[IO[bytes]]:
        """The file itself, or a temporary one if it is compressed."""
        with self.path.open("rb") as file:
            if not file.peek(8).startswith(tuple(_UNPACKERS)):
                yield file
                return
        with tempfile.TemporaryFile() as unpacked:
            unpacked.writelines(chunk for chunk, _ in self.chunks())
            yield unpacked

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
                suspect = binary.has_controls(text)
                *texts, rest = (binary.shorten_zeros(text) if suspect else text).split("\n")
                if texts and len(texts[0]) <= MAX_LINE_CHARACTERS:
                    block = LineBlock(number, texts, progress)
                    yield from self._text_only(block) if suspect else [block]
                    number += len(texts)
                if suspect and binary.is_binary(rest):
                    raise binary.not_text(number)
                if max(map(len, [*texts[:1], rest])) > MAX_LINE_CHARACTERS:
                    raise InputError(f"line {number} is over {MAX_LINE_CHARACTERS} characters long")
        ended = decoder.decode(b"", final=True).endswith("\n")
        # A power cut leaves zeros at the end of a file.
        if rest := rest.rstrip("\0\x1a"):
            yield from self._text_only(LineBlock(number, [rest], 1.0, unended=not ended))

    def _text_only(self, block: LineBlock) -> Iterator[LineBlock]:
        """The lines up to any binary data, at which reading stops."""
        lines = takewhile(lambda line: not binary.is_binary(line), block.texts)
        if texts := [binary.without_zeros(line, self._note) for line in lines]:
            yield block._replace(texts=texts)
        if len(texts) < len(block.texts):
            raise binary.not_text(block.first + len(texts))

    def _note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def _next_chunk(self, file: Any) -> bytes:
        chunk = b""
        try:
            while len(chunk) < CHUNK_BYTES and (more := file.read1(CHUNK_BYTES)):
                chunk += more
        except EOFError:
            self.notes.append("the compressed data is cut short and was read as far as it goes")
        except (zlib.error, lzma.LZMAError, OSError) as error:
            raise InputError(f"it is damaged ({error})") from None
        return chunk

    def _find_encoding(self) -> str:
        if self._encoding:
            return self._encoding
        if encoding := evident_encoding(self.start):
            return encoding
        try:
            codecs.getincrementaldecoder("utf-8")().decode(self.start)
        except UnicodeError:
            # Digits are the same in every code page, so only names depend on this.
            self.notes.append("it is not UTF-8 and was read as cp1252; --encoding mends the names")
            return "cp1252"
        return "utf-8"
