"""What a report keeps of a channel, in a size that does not grow with the recording."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamer.channel.processor import ChannelProcessor
from streamer.channel.results import DeadTime, FitStatus, Peak, ResultChunk, add_dead_time
from streamer.channel.spectrum import histogram, upper_edge
from streamer.channel.trend import TrendRecorder
from streamer.fit.arrays import Floats, integrals
from streamer.fit.window import WINDOW_SAMPLES
from streamer.offline.time_bins import TIME_BINS, TimeBins
from streamer.plots import Spectrum
from streamer.plots.fitted_trace import Trace, fit_trace
from streamer.plots.peak_points import MAX_PEAKS

MAX_ENERGIES = 100_000
_ENERGY_BINS = 200
_LOW_END_SHARE = 0.1
_EXCERPT_WIDTHS = 200
_MAX_EXCERPT_SAMPLES = 2**18


class _TimedSamples(NamedTuple):
    last_s: float
    step_s: float
    samples: Floats

    @property
    def times_s(self) -> Floats:
        return self.last_s + self.step_s * np.arange(1.0 - len(self.samples), 1.0)


class _Excerpt(NamedTuple):
    blocks: list[_TimedSamples]
    peaks: list[Peak]
    status: FitStatus
    until_s: float
    gain: float


class PlotData:
    """Takes each block of samples after the processor has received it, and all results.

    Its times leave out the steps of the feed's clock, and so stay on the clock as it began.
    """

    def __init__(self) -> None:
        self.time_bins: TimeBins | None = None
        self.peaks: list[Peak] = []
        self.every = 1
        """`peaks` holds one in so many."""
        self.dead: list[DeadTime] = []
        self._trend = TrendRecorder()
        self._trend_rows: list[tuple[float, ...]] = []
        self._stepped_s = self._origin_s = 0.0
        self._seen = self._position = self._held = 0
        self._blocks: deque[_TimedSamples] = deque()
        self._recent: deque[Peak] = deque(maxlen=MAX_PEAKS)
        self._waiting: list[Peak] = []
        self._settled_s = -math.inf
        self._excerpt: _Excerpt | None = None
        self._energies: list[float] = []
        self._tops: list[float] = []
        self._counts = np.zeros((2, _ENERGY_BINS + 1), dtype=int)

    def add_results(self, chunks: list[ResultChunk], processor: ChannelProcessor) -> None:
        """They are counted with the next block, or by `finish`."""
        for chunk in chunks:
            self._stepped_s = back_s = self._stepped_s + chunk.clock_step_s
            self._waiting += [
                replace(peak, timestamp=peak.timestamp - back_s) if back_s else peak
                for peak in chunk.all_peaks
            ]
            for span in chunk.dead:
                start, stop = span.start_timestamp - back_s, span.stop_timestamp - back_s
                add_dead_time(self.dead, replace(span, start_timestamp=start, stop_timestamp=stop))
            self._settled_s = chunk.stop_timestamp - back_s
        if row := self._trend.add(chunks, processor):
            middle = self._settled_s - (chunks[-1].stop_s - (row.start_s + row.stop_s) / 2)
            self._trend_rows.append((middle, *row[2:-1], processor.gain))
            if len(self._trend_rows) > TIME_BINS:
                self._trend_rows = self._trend_rows[::2]
                self._trend.every_s *= 2

    def trend(self) -> dict[str, Floats]:
        """With the columns that `trend_figure` takes."""
        names = (
            "time",
            "baseline",
            "noise_rms",
            "rise",
            "decay",
            "rise_ratio",
            "decay_ratio",
            "gain",
        )
        columns = dict(zip(names, np.reshape(self._trend_rows, (-1, len(names))).T, strict=True))
        if self.time_bins is None or not len(times_s := columns["time"]):
            return columns
        inner = (times_s[:-1] + times_s[1:]) / 2
        edges = np.concatenate([[self.time_bins.first_s], inner, [self.time_bins.last_s]])
        dead = np.reshape([(one.start_timestamp, one.stop_timestamp) for one in self.dead], (-1, 2))
        dead_s = integrals(dead, np.ones(len(dead)), edges)
        return columns | {"live_fraction": 1 - dead_s / np.maximum(np.diff(edges), 1e-9)}

    def add_samples(self, processor: ChannelProcessor) -> None:
        """Take the samples that the processor has placed since the last call."""
        time_base, position = processor.time_base, processor.timeline.position
        before = self._position if time_base.origin_s == self._origin_s else 0
        self._position, self._origin_s = position, time_base.origin_s
        if not len(samples := processor.newest_samples(position - before)):
            return
        last_s = processor.timeline.clock.timestamp(position - 1) - time_base.notes.stepped_s
        block = _TimedSamples(last_s, 1 / processor.settings.rate_hz, samples)
        times_s = block.times_s
        self.time_bins = self.time_bins or TimeBins(float(times_s[0]), block.step_s)
        self.time_bins.add_samples(times_s, block.samples)
        # A peak settles up to a window late, and its trace needs the samples before it.
        while self._blocks and self._held - len(self._blocks[0].samples) > 2 * _MAX_EXCERPT_SAMPLES:
            self._held -= len(self._blocks.popleft().samples)
        self._append(block)
        self._add_waiting_peaks(processor)

    def finish(self, processor: ChannelProcessor) -> None:
        """Call once the channel is flushed."""
        self._add_waiting_peaks(processor)
        self._count_energies()

    def spectra(self, processor: ChannelProcessor, live_s: float) -> list[Spectrum]:
        """Of all peaks: over the whole range, and over its low end if that holds a good share."""
        spectra: list[Spectrum] = []
        for top, (*counts, above) in zip(self._tops, self._counts.tolist(), strict=False):
            merged = 1 if sum(counts) > 1000 else 2 if sum(counts) > 100 else 4
            counts = np.reshape(counts, (-1, merged)).sum(1).tolist()
            edges = np.linspace(0, top, len(counts) + 1).tolist()
            if not spectra or sum(counts) > max(0.1 * above, 20):
                unit = processor.settings.unit
                spectra.append(Spectrum(processor.name, edges, counts, unit, live_s, above))
        return spectra

    def trace(
        self,
        processor: ChannelProcessor,
        dead: Sequence[DeadTime],
        span_s: tuple[float, float] | None = None,
    ) -> Trace:
        """Up to a window of samples at the last peak, or the part of them within `span_s`."""
        kept = self._excerpt or self._take_excerpt(processor)
        times_s = np.concatenate([[], *(block.times_s for block in kept.blocks)])
        samples = np.concatenate([[], *(block.samples for block in kept.blocks)])
        settings, shape = processor.settings, kept.status.shape
        wanted = round(_EXCERPT_WIDTHS * shape.width_s * settings.rate_hz) if shape else 0
        length = min(max(wanted, WINDOW_SAMPLES), _MAX_EXCERPT_SAMPLES)
        last_s = kept.peaks[-1].timestamp + length / settings.rate_hz / 2 if kept.peaks else np.inf
        chosen = np.flatnonzero(times_s < kept.until_s)
        chosen = chosen[: max(np.count_nonzero(times_s[chosen] < last_s), length)][-length:]
        if span_s is not None:
            chosen = chosen[(span_s[0] <= times_s[chosen]) & (times_s[chosen] <= span_s[1])]
        return fit_trace(
            times_s[chosen],
            samples[chosen],
            kept.peaks,
            dead=dead,
            shape=shape,
            polarity=kept.status.polarity,
            gain=kept.gain,
            unit=settings.unit,
        )

    def _append(self, block: _TimedSamples) -> None:
        """Short blocks are joined, or a feed of single samples would fill the memory with them."""
        self._held += len(block.samples)
        if self._blocks and len((last := self._blocks[-1]).samples) < 512:
            slip_s = block.last_s - len(block.samples) * block.step_s - last.last_s
            if abs(slip_s) < 0.01 * block.step_s:
                block = block._replace(samples=np.append(self._blocks.pop().samples, block.samples))
        self._blocks.append(block)

    def _take_excerpt(self, processor: ChannelProcessor) -> _Excerpt:
        status = processor.status()
        return _Excerpt(
            list(self._blocks), list(self._recent), status, self._settled_s, processor.gain
        )

    def _add_waiting_peaks(self, processor: ChannelProcessor) -> None:
        peaks, self._waiting = self._waiting, []
        particles = [peak for peak in peaks if not peak.is_heater]
        if peaks and self.time_bins is not None:
            self.time_bins.add_peaks(particles)
            self._recent += peaks
            self._excerpt = self._take_excerpt(processor)
        elif (kept := self._excerpt) and kept.blocks and kept.blocks[0] is self._blocks[0]:
            self._excerpt = kept._replace(blocks=list(self._blocks), until_s=self._settled_s)
        for peak in peaks:
            if self._seen % self.every == 0:
                self.peaks.append(peak)
            self._seen += 1
            if len(self.peaks) > MAX_PEAKS:
                self.peaks, self.every = self.peaks[::2], 2 * self.every
        self._energies += [peak.energy for peak in particles]
        if len(self._energies) >= MAX_ENERGIES:
            self._count_energies()

    def _count_energies(self) -> None:
        """The first energies to be counted fix the range."""
        energies, self._energies = np.array(self._energies), []
        if len(energies) and not self._tops:
            top = upper_edge(energies, math.nan, None)
            self._tops = [top, _LOW_END_SHARE * top]
        for row, top in enumerate(self._tops):
            counted = histogram(energies, 0.0, top, _ENERGY_BINS)
            self._counts[row] += [*counted.counts, counted.overflow]
