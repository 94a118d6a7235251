"""The monitor's event loop."""

import asyncio
import threading
from collections.abc import Callable
from typing import Any


class EventLoop(asyncio.SelectorEventLoop):
    """A selector loop, which aiomqtt needs and which is not the default on Windows.

    aiomqtt puts off `add_writer` to the next round, but calls `remove_writer` at once. If its
    connection ends in between, as after a suspend, it would have a closed socket watched.
    """

    def __init__(self) -> None:
        super().__init__()
        self._own_thread = threading.current_thread()

    def call_soon_threadsafe(  # type: ignore[override]
        self, callback: Callable[..., object], *args: Any, context: Any = None
    ) -> asyncio.Handle:
        """As usual, except that the loop's own thread adds a writer at once."""
        if callback == self.add_writer and threading.current_thread() is self._own_thread:
            self.add_writer(*args)
            return self.call_soon(lambda: None)
        return super().call_soon_threadsafe(callback, *args, context=context)
