"""One channel, from the feed's messages to peaks. Live and offline work both go through here."""

import math

import numpy as np
from numpy.typing import ArrayLike

from streamer.channel.clock import Clock
from streamer.channel.engine import Engine
from streamer.channel.results import DeadTime, Peak, ResultChunk
from streamer.channel.time_base import Timeline
from streamer.fit.results import DeadSpan, FitResult, Pulse
from streamer.fit.settings import AnalysisSettings


class Channel:
    """Takes blocks of samples as the feed sends them and returns what has settled."""

    def __init__(self, name: str, settings: AnalysisSettings) -> None:
        self.name = name
        self.settings = settings
        self.engine = Engine(settings)
        self.timeline = Timeline(Clock(settings.rate_hz))
        self._blanks = 0

    @property
    def samples(self) -> int:
        """Usable samples received, each counted once."""
        return self.timeline.received - self._blanks

    @property
    def missing(self) -> int:
        """Samples that were lost in gaps, or sent without a finite value."""
        return self.timeline.gap_samples + self._blanks

    @property
    def duplicates(self) -> int:
        """Samples dropped because their place in the stream had passed."""
        return self.timeline.duplicates

    @property
    def restarts(self) -> int:
        """Times that the DAQ began a new numbering."""
        return self.timeline.restarts

    @property
    def clock_jumps(self) -> int:
        """Steps of the feed's clock. A count that keeps growing means a wrong sample rate."""
        return self.timeline.clock_jumps

    def receive(
        self,
        samples: ArrayLike,
        index: int | None = None,
        time_s: float | None = None,
        arrival_s: float | None = None,
        defer: bool = False,
    ) -> list[ResultChunk]:
        """Take a one-dimensional block, in which NaN marks a missing sample.

        `index` and `time_s` belong to its first sample. `arrival_s`, the Unix time at which the
        block came, stands in for the time of a feed that sends none. With `defer`, fits wait for
        `work`.
        """
        block = np.asarray(samples, dtype=np.float64)
        if not len(block):
            return []
        if time_s is not None and not math.isfinite(time_s):
            time_s = None
        skip, repeated = self.timeline.place(block, index, time_s, arrival_s)
        if repeated == len(block):
            return []
        if repeated:
            block = block[repeated:]
        # One sample a message is the usual live load, and numpy is slow on so little.
        if len(block) > 1 or not math.isfinite(block.item()):
            finite = np.isfinite(block)
            if blanks := len(block) - int(np.count_nonzero(finite)):
                self._blanks += blanks
                block = np.where(finite, block, np.nan)
        settled = self.engine.skip(skip) if skip else []
        settled = settled + self.engine.push(block, defer)
        return self._stretches(settled) if settled else []

    def work(self) -> list[ResultChunk]:
        """Do the next fit that was put off, if `engine.has_work`."""
        return self._stretches(self.engine.work())

    def flush(self) -> list[ResultChunk]:
        """Settle everything received. More samples may follow."""
        return self._stretches(self.engine.flush())

    def previews(self) -> list[Peak]:
        """Early estimates of pulses that have not settled."""
        return [self._peak(pulse) for pulse in self.engine.previews()]

    def _stretches(self, results: list[FitResult]) -> list[ResultChunk]:
        clock, rate_hz = self.timeline.clock, self.settings.rate_hz
        chunks = [
            ResultChunk(
                start_s=settled.start / rate_hz,
                stop_s=settled.stop / rate_hz,
                stop_timestamp=clock.timestamp(settled.stop),
                live_s=settled.live_samples / rate_hz,
                peaks=[self._peak(pulse) for pulse in settled.pulses],
                dead=[self._dead_time(span) for span in settled.dead],
            )
            for settled in results
        ]
        if results:
            clock.forget_before(results[-1].stop)
        return chunks

    def _dead_time(self, span: DeadSpan) -> DeadTime:
        clock, rate_hz = self.timeline.clock, self.settings.rate_hz
        return DeadTime(
            start_s=span.start / rate_hz,
            stop_s=span.stop / rate_hz,
            start_timestamp=clock.timestamp(span.start),
            stop_timestamp=clock.timestamp(span.stop),
            reason=span.reason,
        )

    def _peak(self, pulse: Pulse) -> Peak:
        onset, gain = float(pulse.onset), self.settings.gain
        # Positions never repeat within a run, and runs differ in the time of their first sample.
        return Peak(
            id=f"{self.name}-{self.timeline.origin_timestamp * 1000:.0f}-{onset:.2f}",
            channel=self.name,
            timestamp=self.timeline.clock.timestamp(onset),
            sample=self.timeline.clock.index(onset),
            energy=float(pulse.height) * gain,
            energy_error=float(pulse.height_error) * gain,
            unit=self.settings.unit,
            snr=float(pulse.snr),
            significance=float(pulse.significance),
            pileup=bool(pulse.pileup),
            flags=" ".join(pulse.flags),
        )
