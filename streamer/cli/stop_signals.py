"""Ctrl-C and SIGTERM for commands that settle what they have read before they stop."""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from streamer.cli.terminal import tell

STOPPED_EARLY = "stopped early; the results cover only the part read"


@contextmanager
def deferred_stop() -> Iterator[Callable[[], bool]]:
    """Hold back the first signal until the block ends, since a fit that is cut off cannot settle.

    Gives a function that says whether one has come. A second signal stops at once.
    """
    received: list[int] = []

    def note(number: int, frame: object) -> None:
        if received:
            raise KeyboardInterrupt
        received.append(number)

    before = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield lambda: bool(received)
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
    if received:
        tell("note", STOPPED_EARLY)
        raise KeyboardInterrupt
