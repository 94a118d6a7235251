"""Brings a channel back after a restart: restore its checkpoint, then replay the stored samples.

There is one path. New settings, a damaged checkpoint or an older store only restore less. The
processor reports nothing that lies before the stored frontier, so no result is counted twice.
"""

from collections.abc import Iterable
from typing import NamedTuple

from streamer.channel.checkpoint import Checkpoint, decode
from streamer.channel.processor import ChannelProcessor
from streamer.channel.results import Frontier, ResultChunk
from streamer.channel.time_base import TimeBase
from streamer.channel.totals import ChannelTotals
from streamer.fit.settings import AnalysisSettings
from streamer.fit.window import WINDOW_SAMPLES
from streamer.store.messages import place_before, stored_steps
from streamer.store.reader import Reader
from streamer.store.replay import replay_step
from streamer.store.rows import Entry, Interruption, Place

# Far more than the pulses that can lie within a rise time of the frontier.
_PEAKS_COMPARED = 32


class Recovered(NamedTuple):
    """A processor that has received all stored samples. Its fits may still be due."""

    processor: ChannelProcessor
    chunks: list[ResultChunk]
    """Results of the replay that the store does not have yet."""
    is_exact: bool
    """Whether the fit goes on as if the monitor had never stopped."""


def recover(
    store: Reader,
    name: str,
    settings: AnalysisSettings,
    measure_rate: bool,
    totals: ChannelTotals | None,
    until: Place,
) -> Recovered:
    """Replay a channel's input up to a place. `totals` are those saved with its frontier."""
    frontier_place, frontier = store.frontier(name)
    place, checkpoint, sources = Place(), Checkpoint(), settings.sources(name)
    if stored := store.checkpoint(name):
        place, checkpoint = stored[0], decode(stored[1], name, settings, measure_rate)
    steps = (
        list(stored_steps(store, name, place, frontier_place, sources))
        if checkpoint.time_base
        else []
    )
    if not checkpoint.time_base or (steps[-1].place if steps else place) != frontier_place:
        # Without a time base that the stored samples lead on from, start a window earlier.
        time_base = _time_base(frontier, measure_rate)
        checkpoint = Checkpoint(time_base, template=checkpoint.template, gain=checkpoint.gain)
        place = place_before(
            store, sources[0], frontier_place, frontier.pending_samples + WINDOW_SAMPLES
        )
        steps = list(stored_steps(store, name, place, frontier_place, sources))

    processor = ChannelProcessor(name, settings, measure_rate, checkpoint)
    stabiliser = processor.stabiliser
    is_new = stabiliser is not None and checkpoint.gain is None and settings.heater is not None
    if stabiliser and is_new and (height := store.steady_heater_height(name)):
        stabiliser.keep_scale(height)  # Or new peaks would not match the stored ones.
    _replay(processor, steps)
    processor.continue_after(frontier, store.newest_onsets_s(name, _PEAKS_COMPARED))
    processor.totals = totals or processor.totals
    chunks = _replay(processor, stored_steps(store, name, frontier_place, until, sources))
    return Recovered(processor, chunks, checkpoint.fit is not None)


def _time_base(frontier: Frontier, measure_rate: bool) -> TimeBase | None:
    """A new one at the sample rate that is known already, if it would have to be measured."""
    if not measure_rate or frontier.rate_source == "measuring":
        return None
    source = frontier.rate_source
    return TimeBase.open(frontier.rate_hz, "default" if source == "default" else "measured")


def _replay(
    processor: ChannelProcessor, steps: Iterable[Entry | Interruption]
) -> list[ResultChunk]:
    return [chunk for step in steps for chunk in replay_step(processor, step, fit=False)]
