"""Joins the waiting messages of a wide feed, since analysis costs per message and channel.

It happens before the journal, so that recovery is given just what the analysis was.
"""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from streamer.feed.formats.block import Block, SampleTable
from streamer.feed.subscriber import Moment

_FEWEST_CHANNELS = 32
_MOST_SAMPLES = 100
_STEADY_WITHIN_S = 0.01
# Single samples may come from uneven polls, a few of which are in step by chance. So they have to
# keep to this share of the period, and so many in a row.
_SINGLES_WITHIN_SHARE, _FEWEST_TIMED_SINGLES = 0.02, 8
# It takes three timestamps to tell a step of the clock from the period of the messages.
_FEWEST_MESSAGES = 3
# Chosen with bench_live. The longest wait leaves over half a second for the analysis.
_GATHERING_PER_CHANNEL_S, _LONGEST_GATHERING_S = 1.2e-4, 0.35
_GATHERED_BYTES, _PERIOD_WEIGHT, _LONGEST_PERIOD_S = 4096, 0.2, 1.0


class Decoded(NamedTuple):
    """A block, and when its last sample came."""

    block: Block
    arrival: Moment


class Merger:
    """Decides for how long messages gather, and joins them."""

    def __init__(self) -> None:
        self._times_s: deque[float] = deque(maxlen=_FEWEST_TIMED_SINGLES)
        self._came_s, self._period_s = -math.inf, 1.0

    def note_arrival(self, monotonic_s: float) -> None:
        """Follow the pace of the feed."""
        period_s = min(monotonic_s - self._came_s, _LONGEST_PERIOD_S)
        self._period_s += _PERIOD_WEIGHT * (period_s - self._period_s)
        self._came_s = monotonic_s

    def gathering_s(self, payload: bytes, channels: int) -> float:
        """For how long a message should wait for the next few, on a feed of so many channels."""
        wait_s = min(_GATHERING_PER_CHANNEL_S * channels, _LONGEST_GATHERING_S)
        return wait_s if len(payload) > _GATHERED_BYTES and 2 * self._period_s <= wait_s else 0.0

    def merged(self, messages: Iterable[Decoded]) -> Iterator[Decoded]:
        """The same samples in fewer blocks. No block spans a gap, a repeat or an uneven step."""
        run: list[Decoded] = []
        for message in messages:
            if run and not _continues(run, message.block):
                yield from _joined(run, self._times_s)
                run = []
            run.append(message)
            self._times_s.append(message.block.time_s or 0.0)
        yield from _joined(run, self._times_s)


def _continues(run: list[Decoded], block: Block) -> bool:
    first = run[0].block
    table, earlier = block.samples, first.samples
    if not (isinstance(table, SampleTable) and isinstance(earlier, SampleTable)):
        return False
    if len(table) < _FEWEST_CHANNELS or table.rows.shape != earlier.rows.shape:
        return False
    length = table.rows.shape[1]
    if length * (len(run) + 1) > _MOST_SAMPLES or table.names != earlier.names:
        return False
    if first.index is None:
        return block.index is None and first.time_s is None and block.time_s is None
    return block.index == first.index + length * len(run) and _is_on_time(run, block, length)


def _is_on_time(run: list[Decoded], block: Block, length: int) -> bool:
    first_s, last_s = run[0].block.time_s, run[-1].block.time_s
    if first_s is None or last_s is None or block.time_s is None:
        return first_s is None and block.time_s is None
    if len(run) == 1:
        return True
    period_s = (last_s - first_s) / (len(run) - 1)
    within_s = _STEADY_WITHIN_S
    if length == 1:
        within_s = min(within_s, _SINGLES_WITHIN_SHARE * period_s)
    return abs(block.time_s - last_s - period_s) <= within_s


def _joined(run: list[Decoded], times_s: Sequence[float]) -> list[Decoded]:
    if len(run) < _FEWEST_MESSAGES:
        return run
    first, parts = run[0].block, [np.asarray(one.block.arrays) for one in run]
    if first.time_s is not None and parts[0].shape[1] == 1 and len(run) < _FEWEST_TIMED_SINGLES:
        steps_s = np.diff(times_s)
        is_steady = np.ptp(steps_s) < _SINGLES_WITHIN_SHARE * steps_s[-1]
        if len(times_s) < _FEWEST_TIMED_SINGLES or not is_steady:
            return run
    samples = SampleTable(tuple(first.samples), np.hstack(parts))
    return [Decoded(Block(samples, first.index, first.time_s), run[-1].arrival)]
