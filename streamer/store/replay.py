"""Gives a channel's processor what it was given live. Recovery and `analyze` both do that."""

import logging

from streamer.channel.processor import ChannelProcessor
from streamer.channel.results import ResultChunk
from streamer.store.rows import Entry, Interruption

log = logging.getLogger(__name__)


def replay_step(
    processor: ChannelProcessor, step: Entry | Interruption, fit: bool
) -> list[ResultChunk]:
    """Repeat one stored step, and with `fit` do the fits that fall due.

    Samples on which the analysis fails become dead time, as they do live.
    """
    chunks = []
    try:
        if isinstance(step, Entry):
            chunks += processor.receive(
                step.samples,
                step.first_index,
                step.time_s,
                step.arrival_s,
                step.place.message,
                step.source,
            )
        elif step.kind == "flush":
            chunks += processor.flush()
        else:
            processor.timeline.interrupted = True
        return chunks + processor.fit_all() if fit else chunks
    except Exception:
        log.exception("The analysis of channel %s failed on stored samples", processor.name)
        return chunks + processor.abandon_fit()
