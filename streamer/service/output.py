"""Standard output and error that never make a writer wait.

Ctrl-S, a stalled SSH connection or a log that nobody reads would otherwise stop each thread at its
next line. Only a thread that does nothing else waits for them here.
"""

import atexit
import io
import logging
import os
import signal
import sys
import threading
import time
from collections import deque
from typing import Any, TextIO

log = logging.getLogger(__name__)

# These are chosen by judgement.
_MAX_WAITING_BYTES = 2**20  # About 10,000 lines of the log.
_DRAIN_AT_EXIT_S = 2.0  # How long the end of the process waits for the reader.
_RETRY_S = 0.05


class QueuedOutput(io.RawIOBase):
    """Passes bytes on to a file. Past a limit it drops the oldest, and later logs how many."""

    def __init__(self, target: io.RawIOBase, max_bytes: int = _MAX_WAITING_BYTES) -> None:
        self._target, self._max_bytes = target, max_bytes
        self._waiting: deque[bytes] = deque()
        self._waiting_bytes = self._dropped_lines = 0
        self._is_writing = False
        self._changed = threading.Condition()
        threading.Thread(target=self._pass_on, name="output", daemon=True).start()

    @property
    def is_behind(self) -> bool:
        """Whether the file has yet to take some of what was written."""
        return self._is_writing or bool(self._waiting)

    def write(self, data: Any) -> int:
        """Queue the bytes, and return at once."""
        piece = bytes(data)
        with self._changed:
            self._waiting.append(piece)
            self._waiting_bytes += len(piece)
            while self._waiting_bytes > self._max_bytes:
                oldest = self._waiting.popleft()
                self._waiting_bytes -= len(oldest)
                self._dropped_lines += oldest.count(b"\n")
            self._changed.notify_all()
        return len(piece)

    def drain(self, timeout_s: float) -> None:
        """Wait until the file has taken everything, or the time is up."""
        with self._changed:
            self._changed.wait_for(lambda: not self.is_behind, timeout_s)

    def writable(self) -> bool:
        """Always."""
        return True

    def isatty(self) -> bool:
        """Whether the file is a terminal."""
        return self._target.isatty()

    def fileno(self) -> int:
        """The file's descriptor."""
        return self._target.fileno()

    def _pass_on(self) -> None:
        unreported_lines = 0
        while True:
            with self._changed:
                self._is_writing = False
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._waiting)
                self._is_writing, data = True, b"".join(self._waiting)
                unreported_lines += self._dropped_lines
                self._waiting.clear()
                self._waiting_bytes = self._dropped_lines = 0
            if refused := self._write_all(data):
                unreported_lines += refused.count(b"\n")
            elif unreported_lines:
                template = "%d lines of output were dropped while the console or log took none"
                log.warning(template, unreported_lines)
                unreported_lines = 0

    def _write_all(self, data: bytes) -> bytes:
        """Returns what the file refused, as a full disk or a closed pipe does."""
        while data:
            try:
                written = self._target.write(data)
            except (OSError, ValueError):
                break
            if not written:  # Another program has made the file non-blocking.
                time.sleep(_RETRY_S)
            data = data[written or 0 :]
        return data


def unblock_output() -> None:
    """Queue `sys.stdout` and `sys.stderr` from now on, so that a last error cannot block either."""
    out, err = sys.stdout, sys.stderr
    if (out, err) != (sys.__stdout__, sys.__stderr__):
        return  # They are queued already, or belong to a program that embeds this one.
    sys.stderr = _queued(err)
    # One queue for one file keeps the lines in order.
    sys.stdout = sys.stderr if os.path.sameopenfile(out.fileno(), err.fileno()) else _queued(out)
    if sys.platform != "win32":
        # Under `stty tostop`, a write from the background would suspend the whole process.
        signal.signal(signal.SIGTTOU, signal.SIG_IGN)


def is_behind(stream: object) -> bool:
    """Whether the stream is a queued one whose reader has not kept up."""
    queue = getattr(stream, "buffer", None)
    return isinstance(queue, QueuedOutput) and queue.is_behind


def _queued(stream: TextIO) -> TextIO:
    stream.flush()
    # Python's own buffer has a lock, and the interpreter cannot end while a thread holds it.
    raw: Any = getattr(stream.buffer, "raw", stream.buffer)
    queue: Any = QueuedOutput(raw)
    atexit.register(queue.drain, _DRAIN_AT_EXIT_S)
    return io.TextIOWrapper(queue, stream.encoding, "backslashreplace", write_through=True)
