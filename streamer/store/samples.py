"""Stored messages placed in time as the monitor placed them, whatever the feed's clock did."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice, pairwise
from typing import NamedTuple

import numpy as np

from streamer.channel.blocks import HeldBlock
from streamer.channel.front_end import FrontEnd
from streamer.channel.polled import PolledSamples
from streamer.channel.resampling import grid_step_s
from streamer.channel.results import ClockPiece
from streamer.channel.slow import SlowClock
from streamer.channel.time_base import Event, Placed, TimeBase
from streamer.channel.unevenness import WINDOWS_STEPS, StepHistory
from streamer.fit.arrays import Floats
from streamer.store.rows import Entry, Interruption, Place

# A piece is read if it comes this near a range. Those of an upgraded store are not exact.
_MARGIN_S = 60.0
# So many stored steps tell whether a run's times are uneven, also for a wire's four inputs.
_HEAD_STEPS = 4 * WINDOWS_STEPS[1]


class StoredSamples(NamedTuple):
    """Evenly spaced samples, NaN where the feed sent none."""

    message: int
    position: int
    """Of the first one. Positions count samples and gaps, and begin anew at a step of the clock."""
    timestamp: float
    sample_time_s: float
    """NaN for samples that were stored in format 1."""
    rate_hz: float
    values: Floats


class Run(NamedTuple):
    """Pieces between which the clock runs on, and the first message that follows them."""

    pieces: list[ClockPiece]
    stop_message: int | None


def is_break(piece: ClockPiece, following: ClockPiece) -> bool:
    """Whether the clock stepped between two pieces, or began to run in another way."""
    stepped = following.previous_stop not in (None, following.timestamp)
    return stepped or (piece.rate_hz, piece.timed) != (following.rate_hz, following.timed)


def runs_within(pieces: Sequence[ClockPiece], start: float, stop: float) -> list[Run]:
    """The runs that may have samples in a range of the feed's time."""
    runs: list[Run] = []
    for piece, following in pairwise([*pieces, None]):
        assert piece is not None
        end = following.previous_stop if following else None
        if end is not None and not (start - _MARGIN_S < end and piece.timestamp < stop + _MARGIN_S):
            continue
        goes_on = runs and runs[-1].stop_message == piece.message
        earlier = runs.pop().pieces if goes_on and not is_break(runs[-1].pieces[-1], piece) else []
        earlier.append(piece)
        runs.append(Run(earlier, following.message if following else None))
    return runs


def replay(
    run: Run,
    steps: Iterable[Entry | Interruption],
    front_end: FrontEnd,
    time_base: TimeBase,
    start: float,
    stop: float,
    as_received: bool,
) -> Iterator[StoredSamples]:
    """The run's samples within the range, without repeats."""
    first = run.pieces[0]
    exact = {piece.message: piece for piece in run.pieces if not math.isnan(piece.start_s)}
    origin_s = math.nan
    steps, waiting = iter(steps), list(exact.values())[::-1]
    head = list(islice(steps, _HEAD_STEPS))
    if first.timed and not math.isnan(first.start_s):
        time_base.polled = _polled(head, first.rate_hz)
    if as_received and time_base.polled and front_end.wire is None:
        entries = (step for step in chain(head, steps) if isinstance(step, Entry))
        yield from readings(entries, first.rate_hz, start, stop)
        return
    for event in _events(front_end, time_base, chain(head, steps), first.timed):
        if not isinstance(event, Placed):
            origin_s = math.nan
            continue
        if event.message is None or not len(event.samples):
            continue
        timeline, rate_hz = time_base.timeline, time_base.rate_hz
        signal, _ = front_end.signal(event, rate_hz)
        clock, position = timeline.clock, timeline.position - len(event.samples)
        while waiting and waiting[-1].message <= event.message:
            piece = waiting.pop()
            if piece.message == event.message and not time_base.polled:
                clock.set(position, round(clock.index(position)), piece.timestamp)
            # A grid lies on the feed's clock, but its blocks need not begin where they did live.
            later_s = clock.timestamp(position) - piece.timestamp
            origin_s = piece.start_s + later_s - position / rate_hz
        timestamp = clock.timestamp(position)
        clock.forget_before(position)
        time_base.notes.waiting.clear()
        low, high = (
            math.ceil(min(max((edge - timestamp) * rate_hz - 1e-3, 0), len(event.samples)))
            for edge in (start, stop)
        )
        if high > low:
            times_s = timestamp + low / rate_hz, origin_s + (position + low) / rate_hz
            values = signal[low:high]
            yield StoredSamples(event.message, position + low, *times_s, rate_hz, values)


def readings(
    entries: Iterable[Entry], rate_hz: float | None, start: float, stop: float
) -> Iterator[StoredSamples]:
    """The samples within the range at their messages' own times, with no clock to steady them."""
    clock = SlowClock()
    for place, values, _, time_s, arrival_s, _ in entries:
        times = clock.times(len(values), arrival_s if time_s is None else time_s, rate_hz)
        low, high = times.searchsorted([start, stop]).tolist()
        if high > low:
            first, own_hz = (float(times[low]), math.nan), 1 / clock.spacing_s(rate_hz)
            yield StoredSamples(place.message, 0, *first, own_hz, values[low:high])


def as_columns(pieces: Iterable[StoredSamples]) -> tuple[Floats, Floats]:
    """The time and the value of each sample."""
    some = list(pieces)
    times = [one.timestamp + np.arange(len(one.values)) / one.rate_hz for one in some]
    return np.concatenate([[], *times]), np.concatenate([[], *(one.values for one in some)])


def _polled(head: list[Entry | Interruption], rate_hz: float) -> PolledSamples | None:
    """The grid, if the first samples are uneven. The monitor knew that from earlier ones."""
    history, entries = StepHistory(), [step for step in head if isinstance(step, Entry)]
    for entry in entries:
        if entry.source != entries[0].source:
            continue
        if len(entry.samples) > 1 or entry.time_s is None:
            break
        if history.add(1, entry.first_index, entry.time_s) and history.is_uneven:
            return PolledSamples(rate_hz, grid_step_s(history.latest(WINDOWS_STEPS[-1])))
    return None


def _events(
    front_end: FrontEnd, time_base: TimeBase, steps: Iterable[Entry | Interruption], timed: bool
) -> Iterator[Event]:
    for step in chain(steps, [Interruption(Place(), "flush")]):
        if isinstance(step, Entry):
            stamp = step.first_index, step.time_s if timed else None, step.arrival_s
            block = HeldBlock(step.samples, *stamp, step.place.message)
            for joined in front_end.join(step.source or "", block):
                yield from time_base.receive(joined)
        elif step.kind == "flush":
            for joined in front_end.flush():
                yield from time_base.receive(joined)
            yield from time_base.flush()
        else:
            time_base.timeline.interrupted = True
