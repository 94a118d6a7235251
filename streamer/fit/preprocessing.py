"""From raw samples to a fitting method and back: screening, polarity and binning."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.clipping import MAX_TOP_WIDTHS, ClippedPulses
from streamer.fit.converter import Converter, ConverterNotes
from streamer.fit.hum import without_hum
from streamer.fit.method import METHODS, Method
from streamer.fit.noise import difference_rms
from streamer.fit.quantisation import MIN_HEIGHT_COUNTS
from streamer.fit.results import DeadSpan, FitResult, Pulse
from streamer.fit.sampling import FitSampling
from streamer.fit.screening import MAX_PLAUSIBLE_RUN, plausible, survey
from streamer.fit.settings import AnalysisSettings
from streamer.fit.square_wave import without_square_wave
from streamer.fit.template.shape import PulseShape
from streamer.fit.window import WINDOW_SAMPLES, Window
from streamer.fit.wrapping import wrapped_runs

# Samples are averaged until a pulse is about as many bins wide as the paper's, 41, provided that
# its rise keeps some bins; and in any case down to the third number. Chosen on simulated data.
_TARGET_WIDTH_BINS, _MIN_RISE_BINS, _MAX_WIDTH_BINS = 40, 4, 120
# Bins and lengths serve pulses up to this much wider or narrower. Chosen on simulated data.
_WIDTH_RATIO = 1.4


def sampling_for(shape: PulseShape, rate_hz: float) -> FitSampling:
    """How to bin a stream so that the window spans many pulses and the cost ignores the rate."""
    width, rise = shape.width_s * rate_hz, shape.rise_s * rate_hz
    binned = max(
        int(min(width / _TARGET_WIDTH_BINS, rise / _MIN_RISE_BINS)),
        math.ceil(width / _MAX_WIDTH_BINS),
    )
    return FitSampling(rate_hz / binned, binned)


def bin_means(samples: Floats, binned: int) -> Floats:
    """Means of whole bins; NaN where more than half a bin is missing."""
    if binned == 1:
        return samples
    bins = samples[: len(samples) // binned * binned].reshape(-1, binned)
    present = np.count_nonzero(bins == bins, axis=1)
    return np.where(2 * present >= binned, np.nansum(bins, axis=1) / np.maximum(present, 1), np.nan)


def without_pickup(samples: Floats) -> Floats:
    """The samples less square waves and strong lines, for those who have no fit to remove them."""
    return without_hum(without_square_wave(samples))


def may_have_pickup(method: Method | None) -> bool:
    """False if a running fit sees plain white noise, which spares the search for hum."""
    if method is None or method.model is None:
        return True
    return method.has_interference or len(method.model.noise.whitener) > 1


def searchable(samples: Floats, has_pickup: bool) -> Floats:
    """Raw samples for a search of either polarity: without pickup, and NaN where they wrapped."""
    samples = plausible(samples, 1)
    for start, stop in wrapped_runs(samples) if survey(samples)[1] else ():
        samples[start:stop] = np.nan
    return without_pickup(samples) if has_pickup else samples


@dataclass
class Preprocessor:
    """Screens, inverts and bins raw samples for a method, and maps its results back to them."""

    start: int
    """The raw position at which the first bin begins."""
    sign: int
    """-1 if the raw pulses are negative."""
    sampling: FitSampling
    settled_until: int
    """The raw position up to which results have been given."""
    width_s: float
    """Of the pulses for which the bins and the method's lengths were laid out."""
    bins: Window = field(default_factory=Window)
    """The samples as the method sees them."""
    converter: Converter = field(default_factory=Converter)
    clipped: ClippedPulses = field(default_factory=ClippedPulses)

    def suits(self, shape: PulseShape, sign: int) -> bool:
        """Whether the fit can go on with these pulses, or has to start afresh."""
        return sign == self.sign and 1 / _WIDTH_RATIO < shape.width_s / self.width_s < _WIDTH_RATIO

    def noise_rms(self, raw: Window, residuals: Floats) -> float:
        """The noise of one raw sample: that of the residuals, and what binning averaged out."""
        present, binned = residuals[residuals == residuals], self.sampling.binned
        if len(present) == 0:
            return math.nan
        within = 0.0
        if binned > 1:
            newest = raw.values[-min(WINDOW_SAMPLES, len(residuals) * binned) :]
            within = difference_rms(plausible(newest, 1))
        return math.sqrt(present @ present / len(present) + within**2 * (1 - 1 / binned))

    def raw_position(self, position: int) -> int:
        """Where a bin begins."""
        return self.start + position * self.sampling.binned

    def binned(self, samples: Floats) -> Floats:
        """Raw samples as a method sees them. Nothing is learned from them."""
        screened = replace(self.converter).screen(samples, self.sign)[0]
        return bin_means(screened, self.sampling.binned)

    def fit(self, method: Method, raw: Window, stop: int, final: bool) -> FitResult:
        """Advance the method over the raw samples up to `stop`, with results in raw positions."""
        # Unsettled samples are screened again, as a run that was too short may have grown.
        first = self.raw_position(method.settled_until)
        rate_hz = self.sampling.rate_hz * self.sampling.binned
        longest_top = math.ceil(MAX_TOP_WIDTHS * self.width_s * rate_hz)
        origin = max(first - max(MAX_PLAUSIBLE_RUN, longest_top), raw.start)
        unscreened, pending = raw.since(origin)[: stop - origin], 0 if final else longest_top // 2
        samples, suspect = self.converter.screen(unscreened, self.sign, pending, final)
        bins = bin_means(samples[first - origin :], self.sampling.binned)
        known = self.bins.end - method.settled_until
        self.bins.since(method.settled_until)[:] = bins[:known]
        self.bins.extend(bins[known:])
        step = self.converter.coarse_step
        clipped = [origin + at - self.start for at, _, reason in suspect if reason == "clipped"]
        notes = ConverterNotes(step, tuple(at // self.sampling.binned for at in clipped))
        settled = self._to_raw(method.advance(self.bins, final, notes), stop if final else None)
        if step:
            settled.pulses = [p for p in settled.pulses if p.height > MIN_HEIGHT_COUNTS * step]
        if suspect or settled.dead or (settled.pulses and math.isnan(bins @ bins)):
            runs = [DeadSpan(origin + lo, origin + hi, reason) for lo, hi, reason in suspect]
            settled.dead = [_explained(span, runs) for span in settled.dead]
            top = math.ceil(2 * method.shape.peak_s * rate_hz) + 1
            settled.pulses = [_flagged(p, top, samples, origin, runs) for p in settled.pulses]
            self.clipped.complete(settled, runs, samples, origin, method.shape, rate_hz)
        return settled

    def raw_pulse(self, pulse: Pulse) -> Pulse:
        """The pulse with its onset in raw samples."""
        binned = self.sampling.binned
        if binned == 1 and self.start == 0:
            return pulse
        return replace(pulse, onset=self.start + pulse.onset * binned + (binned - 1) / 2)

    def _to_raw(self, settled: FitResult, flushed_at: int | None) -> FitResult:
        """A flush in the middle of a bin settles part of it as dead; the rest follows later."""
        start = self.settled_until
        stop = max(self.raw_position(settled.stop), start)
        dead = [
            DeadSpan(max(self.raw_position(span.start), start), end, span.reason)
            for span in settled.dead
            if (end := self.raw_position(span.stop)) > start
        ]
        pulses = [self.raw_pulse(pulse) for pulse in settled.pulses]
        pulses = [pulse for pulse in pulses if start <= pulse.onset < stop]
        if flushed_at is not None and flushed_at > stop:
            dead.append(DeadSpan(stop, flushed_at, "end"))
            stop = flushed_at
        self.settled_until = stop
        return FitResult(start, stop, pulses, dead)


def start_fit(
    settings: AnalysisSettings, shape: PulseShape, sign: int, start: int
) -> tuple[Preprocessor, Method]:
    """What it takes to fit raw samples from position `start` on, for pulses of this kind."""
    sampling = sampling_for(shape, settings.rate_hz)
    method = METHODS[settings.method].open(settings, shape, sampling)
    return Preprocessor(start, sign, sampling, start, shape.width_s), method


def _flagged(pulse: Pulse, top: int, samples: Floats, origin: int, runs: list[DeadSpan]) -> Pulse:
    """Flag a pulse that lost any of its first `top` samples, which hold its rise and maximum."""
    start = int(pulse.onset)
    if not np.isnan(samples[start - origin : start + top - origin]).any():
        return pulse
    reason = _explained(DeadSpan(start, start + top, "missing"), runs).reason
    return replace(pulse, flags=(*pulse.flags, "clipped" if reason == "clipped" else "gap"))


def _explained(span: DeadSpan, runs: list[DeadSpan]) -> DeadSpan:
    """Give the reason `stuck` or `clipped` to missing samples that were screened out."""
    if span.reason == "missing":
        for run in runs:
            if run.start < span.stop and span.start < run.stop:
                return replace(span, reason=run.reason)
    return span
