"""What a channel has added up to since it was found: samples, peaks and dead time."""

from dataclasses import dataclass, field

from streamer.channel.results import DeadTime, ResultChunk


@dataclass
class ChannelTotals:
    """The counters behind a channel's status and the summary of `analyze`."""

    samples: int = 0
    """Usable samples received, each counted once."""
    missing: int = 0
    """Samples that were lost in gaps, or sent without a finite value."""
    duplicates: int = 0
    """Samples dropped because their place in the stream had passed."""
    restarts: int = 0
    """Times that the DAQ began a new numbering."""
    peaks: int = 0
    dead_s: dict[str, float] = field(default_factory=dict)
    """Dead time by reason."""
    dead_counts: dict[str, int] = field(default_factory=dict)
    """Disturbances by reason. One that crosses several chunks counts once."""
    last_dead: DeadTime | None = None

    def add(self, chunk: ResultChunk) -> None:
        """Count the next chunk."""
        self.peaks += len(chunk.peaks)
        for span in chunk.dead:
            reason, is_new = span.reason, not (self.last_dead and span.continues(self.last_dead))
            self.dead_s[reason] = self.dead_s.get(reason, 0.0) + span.stop_s - span.start_s
            self.dead_counts[reason] = self.dead_counts.get(reason, 0) + is_new
            self.last_dead = span
