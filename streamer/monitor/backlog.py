"""The messages that have come and are not yet analysed, with the limits on size and channels."""

import math
import time
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

from streamer.config import FeedConfig
from streamer.errors import InputError
from streamer.feed.formats import Block, decode
from streamer.feed.merging import Decoded, Merger
from streamer.feed.subscriber import Arrival, Moment
from streamer.throttled_log import ThrottledLog

# Roughly what Python takes for a message or an array, beside its contents.
_BYTES_PER_OBJECT = 200


class Received(NamedTuple):
    """A message that is in the journal, under this number."""

    number: int
    block: Block
    arrival: Moment


class Backlog:
    """A message waits here as bytes until it is journalled, and then as samples."""

    def __init__(self, config: FeedConfig) -> None:
        self.channels: set[str] = set()
        """Those that count against `feed.max_channels`."""
        self.undecoded: deque[Arrival] = deque()
        self.malformed = 0
        self.dropped = 0
        """Messages that found the backlog full."""
        self.sampled_s = -math.inf
        """When the last message with samples came, on the monotonic clock."""
        self.refusal: str | None = None
        """Why the messages since then cannot be used, if they cannot."""
        self.config = config
        self._journalled: deque[Received] = deque()
        self._bytes = 0
        self._merger = Merger()
        self._log = ThrottledLog()

    def __len__(self) -> int:
        return len(self.undecoded) + len(self._journalled)

    @property
    def oldest_s(self) -> float | None:
        """When the message that has waited longest came, on the monotonic clock."""
        if self._journalled:
            return self._journalled[0].arrival.monotonic_s
        return self.undecoded[0].moment.monotonic_s if self.undecoded else None

    @property
    def is_gathering(self) -> bool:
        """Whether nothing waits but new messages, which are to be joined with the next few.

        Analysis costs for each message and channel, so thousands of cells cannot take ten a second.
        """
        if self._journalled or not self.undecoded:
            return False
        oldest = self.undecoded[0]
        wait_s = self._merger.gathering_s(oldest.payload, len(self.channels))
        return time.monotonic() - oldest.moment.monotonic_s < wait_s

    def add(self, arrivals: Iterable[Arrival]) -> None:
        """Take in new messages. Those that find no room are dropped, and counted."""
        for arrival in arrivals:
            self._merger.note_arrival(arrival.moment.monotonic_s)
            if self._bytes >= self.config.max_backlog_bytes:
                self.dropped += 1
            else:
                self.undecoded.append(arrival)
                self._bytes += _raw_bytes(arrival)

    def decode(self, longest_s: float) -> Iterator[Decoded]:
        """Take out new messages as blocks. The caller journals each, and gives it to `queue`."""
        return self._merger.merged(self._decode_until(time.monotonic() + longest_s))

    def queue(self, message: Received) -> None:
        """Let a journalled message wait for its analysis."""
        self._journalled.append(message)
        self._bytes += _decoded_bytes(message.block)

    def pop(self) -> Received | None:
        """The oldest journalled message, if there is one."""
        if not self._journalled:
            return None
        message = self._journalled.popleft()
        self._bytes -= _decoded_bytes(message.block)
        return message

    def _decode_until(self, deadline_s: float) -> Iterator[Decoded]:
        while self.undecoded and time.monotonic() < deadline_s:
            arrival, problem = self.undecoded.popleft(), None
            self._bytes -= _raw_bytes(arrival)
            try:
                blocks = decode(arrival.payload, arrival.topic, self.config)
            except InputError as error:
                self.malformed += 1
                self.refusal = f"Messages come, but cannot be read: {error}"
                self._log.warning("Skipped a malformed message: %s", error)
                continue
            for block in map(self._within_channel_limit, blocks):
                problem = block.problem or problem
                if block.samples:
                    self.sampled_s, self.refusal = arrival.moment.monotonic_s, None
                    yield Decoded(block, arrival.moment)
                elif problem:
                    self.refusal = f"Messages come, but cannot be read: {problem}"
            if problem:
                self.malformed += 1
                self._log.warning("Skipped part of a malformed message: %s", problem)

    def _within_channel_limit(self, block: Block) -> Block:
        if self.channels.issuperset(block.samples):
            return block
        limit = self.config.max_channels
        new = [name for name in block.samples if name not in self.channels]
        self.channels.update(new[: max(limit - len(self.channels), 0)])
        kept = {name: own for name, own in block.samples.items() if name in self.channels}
        if len(kept) == len(block.samples):
            return block
        problem = f"more than {limit} channels (feed.max_channels)"
        return replace(block, samples=kept, problem=problem)


def _raw_bytes(arrival: Arrival) -> int:
    return len(arrival.topic) + len(arrival.payload) + _BYTES_PER_OBJECT


def _decoded_bytes(block: Block) -> int:
    return _BYTES_PER_OBJECT * (len(block.samples) + 2) + 8 * sum(block.lengths)
