"""Decodes and journals messages as they come, ahead of their analysis."""

import time
from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from streamer.config import FeedConfig
from streamer.errors import InputError
from streamer.feed.formats import Block, decode
from streamer.feed.merging import Decoded, merged
from streamer.feed.subscriber import Arrival, Feed
from streamer.monitor.monitor import Moment
from streamer.store.recorder import Recorder
from streamer.throttled_log import ThrottledLog

_LONGEST_DECODING_S = 0.1
_BYTES_PER_ARRAY = 200


class Received(NamedTuple):
    """A message in the journal, waiting for analysis."""

    number: int
    block: Block
    arrival: Moment

    @property
    def size_bytes(self) -> int:
        """Roughly what it takes in the backlog."""
        arrays = self.block.samples.values()
        return _BYTES_PER_ARRAY * (len(arrays) + 2) + 8 * sum(map(len, arrays))


class Intake:
    """The backlog. All that is in it is in the journal too, so a kill does not lose it."""

    def __init__(self, config: FeedConfig, feed: Feed, recorder: Recorder) -> None:
        self.channels: set[str] = set()
        """Those that count against the limit."""
        self.malformed = 0
        self.dropped = 0
        """Messages that found the backlog full."""
        self.analysed_until_s = time.monotonic()
        """When the message last taken for analysis had come."""
        self._config, self._feed, self._recorder = config, feed, recorder
        self._backlog: deque[Received] = deque()
        self._backlog_bytes = 0
        self._log = ThrottledLog()

    @property
    def waiting(self) -> int:
        """Messages that have come and are not yet analysed."""
        return len(self._backlog) + self._feed.waiting

    def waited_s(self, now: Moment) -> float:
        """How long ago the next message to be analysed came."""
        return now.monotonic_s - self._backlog[0].arrival.monotonic_s if self._backlog else 0.0

    def read(self, wait_s: float) -> None:
        """Take in what has arrived, waiting up to `wait_s` if there is nothing to do."""
        self._feed.read(0 if self._backlog else wait_s)
        self.drain(_LONGEST_DECODING_S)

    def drain(self, longest_s: float) -> None:
        """Take in what the feed has read."""
        for block, arrival in merged(self._decode_until(time.monotonic() + longest_s)):
            received = Received(self._recorder.journal(block, arrival.unix_s), block, arrival)
            self._backlog.append(received)
            self._backlog_bytes += received.size_bytes

    def pop(self) -> Received | None:
        """The oldest message, if one is ready."""
        if not self._backlog:
            return None
        received = self._backlog.popleft()
        self.analysed_until_s = received.arrival.monotonic_s
        self._backlog_bytes -= received.size_bytes
        return received

    def put_back(self, newest_first: Iterable[Received]) -> None:
        """Lead the backlog with what an earlier run left unanalysed."""
        for received in newest_first:
            self._backlog.appendleft(received)
            self._backlog_bytes += received.size_bytes

    def _decode_until(self, deadline_s: float) -> Iterator[Decoded]:
        while self._feed.waiting and time.monotonic() < deadline_s:
            arrival = self._feed.pop()
            if self._backlog_bytes >= self._config.max_backlog_bytes:
                self.dropped += 1
            else:
                yield from self._decode(arrival)

    def _decode(self, arrival: Arrival) -> Iterator[Decoded]:
        try:
            blocks = decode(arrival.payload, arrival.topic, self._config)
        except InputError as error:
            self.malformed += 1
            self._log.warning("Skipped a malformed message: %s", error)
            return
        problem = None
        for block in blocks:
            if not self.channels.issuperset(block.samples):
                block = self._admit(block)
            problem = block.problem or problem
            if block.samples:
                yield Decoded(block, Moment(arrival.unix_s, arrival.monotonic_s))
        if problem:
            self.malformed += 1
            self._log.warning("Skipped part of a malformed message: %s", problem)

    def _admit(self, block: Block) -> Block:
        limit = self._config.max_channels
        new = [name for name in block.samples if name not in self.channels]
        self.channels.update(new[: max(limit - len(self.channels), 0)])
        kept = {name: own for name, own in block.samples.items() if name in self.channels}
        if len(kept) == len(block.samples):
            return block
        return Block(
            kept, block.index, block.time_s, f"more than {limit} channels (feed.max_channels)"
        )
