"""Stored messages placed in time as the monitor placed them, whatever the feed's clock did."""

import math
import sys
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice, pairwise
from typing import NamedTuple

import numpy as np

from streamer.channel.blocks import HeldBlock
from streamer.channel.front_end import FrontEnd
from streamer.channel.polled import PolledSamples
from streamer.channel.resampling import grid_step_s
from streamer.channel.results import ClockPiece, RateSource
from streamer.channel.slow import SlowClock
from streamer.channel.time_base import Event, Placed, TimeBase
from streamer.channel.unevenness import WINDOWS_STEPS, StepHistory
from streamer.fit.arrays import Floats
from streamer.fit.settings import AnalysisSettings
from streamer.store.messages import entries_near, stored_entries, stored_steps
from streamer.store.reader import Reader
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


def stored_samples(
    reader: Reader,
    channel: str,
    start: float = -math.inf,
    stop: float = math.inf,
    as_received: bool = False,
) -> Iterator[StoredSamples]:
    """Raw samples placed as the monitor placed them, without repeats.

    Those that came unevenly are on the monitor's even grid, unless `as_received`.
    """
    if (described := reader.description(channel)).kind == "slow":
        entries = entries_near(reader, channel, start, stop)
        yield from _readings(entries, described.rate_hz, start, stop)
        return
    source, inputs = reader.frontier(channel)[1].rate_source, reader.inputs.get(channel)
    wire = inputs.wire if inputs else None
    for run in _runs_within(_clock_pieces(reader, channel), start, stop):
        first, end = run.pieces[0], run.stop_message
        until = None if end is None else Place(end - 1, sys.maxsize)
        steps = stored_steps(
            reader, channel, Place(first.message - 1), until, wire.inputs if wire else ()
        )
        unsure: RateSource = "measuring" if math.isnan(first.timestamp) else "measured"
        front_end = FrontEnd.open(channel, AnalysisSettings(wire=wire))
        time_base = TimeBase.open(first.rate_hz, "given" if source == "given" else unsure)
        yield from _replay(run, steps, front_end, time_base, start, stop, as_received)


def clock_restarts(reader: Reader, channel: str) -> list[int]:
    """The messages at which the feed's clock stepped back, or the sample rate changed."""
    return [
        later.message
        for piece, later in pairwise(_clock_pieces(reader, channel))
        if _is_break(piece, later)
        and (piece.rate_hz != later.rate_hz or later.timestamp < (later.previous_stop or 0.0))
    ]


def _clock_pieces(reader: Reader, channel: str) -> list[ClockPiece]:
    """The stored pieces, after one of unknown time if any samples are older than all."""
    lead = reader.inputs[channel].sources[0] if channel in reader.inputs else channel
    if lead not in reader.channels or (first := next(stored_entries(reader, lead), None)) is None:
        return []
    query = (
        f"SELECT {', '.join(ClockPiece._fields)} FROM clock_pieces "
        "WHERE channel = ? ORDER BY message"
    )
    pieces = [
        ClockPiece(message, math.nan if start_s is None else start_s, *rest)
        for message, start_s, *rest in reader.db.execute(query, (reader.channels[channel],))
    ]
    if pieces and pieces[0].message <= first.place.message:
        return pieces
    rate_hz = pieces[0].rate_hz if pieces else reader.rate_hz(channel)
    unknown = ClockPiece(first.place.message, math.nan, math.nan, rate_hz, True, None)
    return [unknown, *(one._replace(previous_stop=None) for one in pieces[:1]), *pieces[1:]]


def _is_break(piece: ClockPiece, following: ClockPiece) -> bool:
    """Whether the clock stepped between two pieces, or began to run in another way."""
    stepped = following.previous_stop not in (None, following.timestamp)
    return stepped or (piece.rate_hz, piece.timed) != (following.rate_hz, following.timed)


def _runs_within(pieces: Sequence[ClockPiece], start: float, stop: float) -> list[Run]:
    """The runs that may have samples in a range of the feed's time."""
    runs: list[Run] = []
    for piece, following in pairwise([*pieces, None]):
        assert piece is not None
        end = following.previous_stop if following else None
        if end is not None and not (start - _MARGIN_S < end and piece.timestamp < stop + _MARGIN_S):
            continue
        goes_on = runs and runs[-1].stop_message == piece.message
        earlier = runs.pop().pieces if goes_on and not _is_break(runs[-1].pieces[-1], piece) else []
        earlier.append(piece)
        runs.append(Run(earlier, following.message if following else None))
    return runs


def _replay(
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
        yield from _readings(entries, first.rate_hz, start, stop)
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


def _readings(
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
