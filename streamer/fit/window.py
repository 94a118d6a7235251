"""The newest samples of a stream, addressed by their position in the whole stream."""

import numpy as np

from streamer.fit.arrays import Floats

WINDOW_SAMPLES = 8192


class Window:
    """Keeps the last `capacity` values. `end` is the position of the next one."""

    __slots__ = ("_buffer", "_filled", "capacity", "end")

    def __init__(
        self, end: int = 0, capacity: int = WINDOW_SAMPLES, values: Floats | None = None
    ) -> None:
        self.end, self.capacity = end, capacity
        self._buffer = np.empty(0) if values is None else values
        self._filled = len(self._buffer)

    @property
    def start(self) -> int:
        """Position of the oldest value kept."""
        return self.end - min(self._filled, self.capacity)

    @property
    def values(self) -> Floats:
        """A view of all that is kept, valid until the next `extend`."""
        return self._buffer[max(self._filled - self.capacity, 0) : self._filled]

    def since(self, position: int) -> Floats:
        """A view from `position`, or from the oldest value if that is later, to the end."""
        filled = self._filled
        return self._buffer[filled - min(self.end - position, filled, self.capacity) : filled]

    def between(self, start: int, stop: int) -> "Window":
        """The window as it was when it ended at `stop`, from `start`; valid until `extend`."""
        return Window(stop, stop - start, self._buffer[: self._filled - (self.end - stop)])

    def extend(self, values: Floats) -> None:
        """Append values, forgetting the oldest."""
        count, filled = len(values), self._filled
        self.end += count
        if filled + count > len(self._buffer):
            values = values[-self.capacity :]
            count = len(values)
            kept = self._buffer[max(filled + count - self.capacity, 0) : filled]
            # The slack makes this move rare, and views stay contiguous, unlike in a ring.
            size = self.capacity + self.capacity // 4
            if not size <= len(self._buffer) <= 2 * size:
                self._buffer = np.zeros(size)
            filled = len(kept)
            self._buffer[:filled] = kept
        self._buffer[filled : filled + count] = values
        self._filled = filled + count
