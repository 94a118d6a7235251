"""Gives a channel's processor what it was given live. Recovery and `analyze` both do that."""

from streamer.channel.processor import ChannelProcessor
from streamer.channel.results import ResultChunk
from streamer.store.rows import Entry, Mark


def replay_step(processor: ChannelProcessor, step: Entry | Mark) -> list[ResultChunk]:
    """Repeat one stored step. Fits that fall due are left to the caller."""
    if isinstance(step, Entry):
        return processor.receive(step.samples, step.first_index, step.time_s, step.arrival_s)
    if step.kind == "flush":
        return processor.flush()
    processor.timeline.interrupted = True
    return []
