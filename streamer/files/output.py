"""Where a result goes: a file, or standard output."""

import io
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from streamer.errors import InputError

STANDARD_OUTPUT = Path("-")


@contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    """UTF-8 with the line ends that are written, on any system."""
    if path == STANDARD_OUTPUT:
        sys.stdout.flush()
        stream = io.TextIOWrapper(sys.stdout.buffer, "utf-8", "backslashreplace", newline="")
        try:
            yield stream
        finally:
            stream.detach()
        return
    try:
        file = path.open("w", encoding="utf-8", errors="backslashreplace", newline="")
    except OSError as error:
        raise cannot_write(path, error) from None
    with file:
        yield file


def write_text(path: Path, text: str) -> None:
    """Replace the file at `path`."""
    with open_text(path) as file:
        file.write(text)


def cannot_write(path: Path, error: OSError) -> InputError:
    """The refusal of an output."""
    return InputError(f"cannot write {path}: {error.strerror or error}")
