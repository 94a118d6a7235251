"""What one channel of a recording or a data folder adds up to."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

from streamer.channel.processor import ChannelProcessor
from streamer.channel.results import DeadTime, Peak, ResultChunk, add_dead_time
from streamer.fit.arrays import Floats
from streamer.offline.estimate import Estimate
from streamer.offline.plot_data import PlotData

# From this significance on, a misfit of some percent stands out of the noise.
_LARGE_SIGMAS = 100.0


@dataclass
class ChannelSummary:
    """A channel's processor, and what summaries and reports need beyond its `totals`."""

    processor: ChannelProcessor
    plot_data: PlotData | None = None
    live_s: float = 0.0
    dead_spans: list[DeadTime] = field(default_factory=list)
    """One for each disturbance, however many chunks it crosses."""
    flags: Counter[str] = field(default_factory=Counter)
    """Peaks by flag."""
    flagged_count: int = 0
    large_count: int = 0
    large_poor_count: int = 0
    """Large peaks that are flagged `poor_fit`."""
    clock_problem: str | None = None
    """The first one."""

    @property
    def dead_s(self) -> float:
        """For all reasons together."""
        return sum(self.processor.totals.dead_s.values())

    @property
    def elapsed_s(self) -> float:
        """Live and dead time together."""
        return self.live_s + self.dead_s

    @property
    def rate_hz(self) -> Estimate | None:
        """Peaks per live second, with the Poisson error. None without live time."""
        if self.live_s <= 0:
            return None
        count = self.processor.totals.peaks
        return Estimate(count / self.live_s, math.sqrt(max(count, 1)) / self.live_s)

    def gain_figures(self) -> dict[str, str]:
        """A stabilised gain and its heater in words, by heading. Empty if the gain is fixed."""
        if (status := self.processor.status().stabilised) is None:
            return {}
        unit = self.processor.settings.unit
        held = "but uncertain" if not status.is_certain else f"held by the {status.reference}"
        figures = {
            "gain": f"{status.gain:.5g} +/- {status.gain_error:.2g} {unit} per unit of signal "
            f"at the end, {held}"
        }
        if status.reference == "heater":
            figures["heater"] = "never fired in live time"
        if status.fired:
            share = status.found / status.fired
            figures["heater"] = f"{status.found} of {status.fired} pulses found ({share:.1%})"
        if status.resolution is not None:
            figures["heater"] += f", resolution {status.resolution:.3g} {unit}"
        return figures

    def process(self, samples: Floats, index: int, time_s: float | None) -> list[Peak]:
        """Fit a block, and return the peaks that settle."""
        return self.process_inputs({self.processor.name: samples}, index, time_s)

    def process_inputs(
        self, samples: Mapping[str, Floats], index: int | None, time_s: float | None
    ) -> list[Peak]:
        """The same for a block of each of the channel's inputs, by name."""
        processor, chunks = self.processor, []
        for source, own in samples.items():
            chunks += processor.receive(own, index, time_s, source=source)
        return self.add(chunks + processor.fit_all())

    def flush(self) -> list[Peak]:
        """Return the peaks that were still pending at the end."""
        return self.add(self.processor.flush())

    def add(self, chunks: list[ResultChunk]) -> list[Peak]:
        """Count chunks, and return their peaks, with the heater's."""
        peaks = [peak for chunk in chunks for peak in chunk.peaks]
        self.flagged_count += sum(bool(peak.flags) for peak in peaks)
        self.flags.update(flag for peak in peaks for flag in peak.flags.split())
        large = [peak for peak in peaks if peak.significance >= _LARGE_SIGMAS]
        self.large_count += len(large)
        self.large_poor_count += sum("poor_fit" in peak.flags.split() for peak in large)
        for chunk in chunks:
            self.live_s += chunk.live_s
            self.clock_problem = self.clock_problem or chunk.clock_problem
            for span in chunk.dead:
                add_dead_time(self.dead_spans, span)
        if self.plot_data is not None:
            self.plot_data.add_results(chunks, self.processor)
            self.plot_data.add_samples(self.processor)
        return [peak for chunk in chunks for peak in chunk.all_peaks]
