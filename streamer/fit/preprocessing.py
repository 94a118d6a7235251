"""From raw samples to a tracker and back: screening, polarity and binning."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.matched.fit import UNKNOWN_SHAPE_ERROR, fit_segment
from streamer.fit.matched.method import MatchedMethod
from streamer.fit.matched.templates import Sampling
from streamer.fit.matched.trouble import explains_better
from streamer.fit.method import Method
from streamer.fit.noise import difference_rms
from streamer.fit.results import AnalysisSettings, DeadSpan, FitResult, Pulse
from streamer.fit.screening import MAX_PLAUSIBLE_RUN, frozen_runs, plausible
from streamer.fit.template.shape import PulseShape
from streamer.fit.wavelet.method import WaveletMethod
from streamer.fit.window import WINDOW_SAMPLES, Window

# Samples are averaged until a pulse is about this wide, if its rise stays resolved.
_BINNED_WIDTH = 40
_BINNED_RISE = 4
_MAX_WIDTH = 120
_COMPARED_SAMPLES = 1500


def sampling_for(shape: PulseShape, rate_hz: float) -> Sampling:
    """How to bin a stream so that the window spans many pulses and the cost ignores the rate."""
    width, rise = shape.width_s * rate_hz, shape.rise_s * rate_hz
    binned = max(
        int(min(width / _BINNED_WIDTH, rise / _BINNED_RISE)), math.ceil(width / _MAX_WIDTH)
    )
    return Sampling(rate_hz / binned, binned)


def bin_means(samples: Floats, binned: int) -> Floats:
    """Means of whole bins; NaN where more than half a bin is missing."""
    if binned == 1:
        return samples
    bins = samples[: len(samples) // binned * binned].reshape(-1, binned)
    present = np.count_nonzero(bins == bins, axis=1)
    return np.where(2 * present >= binned, np.nansum(bins, axis=1) / np.maximum(present, 1), np.nan)


@dataclass
class Lane:
    """The analysis of a channel from raw position `start` on, for one polarity and rough shape."""

    start: int
    sign: int
    sampling: Sampling
    tracker: Method
    settled_until: int
    window: Window = field(default_factory=Window)

    @classmethod
    def open(cls, settings: AnalysisSettings, shape: PulseShape, sign: int, start: int) -> "Lane":
        """A lane that has seen no sample yet."""
        sampling, given = sampling_for(shape, settings.rate_hz), settings.shape is not None
        tracker: Method
        if settings.method == "wavelet":
            tracker = WaveletMethod(shape, sampling.rate_hz, settings.snr_cut, 0, given)
        else:
            tracker = MatchedMethod.open(shape, sampling, settings.threshold, not given)
        return cls(start, sign, sampling, tracker, start)

    @property
    def due(self) -> int:
        """The raw position at which `advance` is to be called next."""
        return self.raw_position(self.tracker.due)

    @property
    def shape_error(self) -> float:
        """The relative uncertainty of the shape, where the method measures it."""
        if isinstance(self.tracker, MatchedMethod):
            return self.tracker.fitter.shape_follower.error
        return UNKNOWN_SHAPE_ERROR

    def noise_rms(self, raw: Window) -> float:
        """The noise of one raw sample: that of the residuals, and what binning averaged out."""
        residuals, binned = self.tracker.residuals.values, self.sampling.binned
        present = residuals[residuals == residuals]
        if len(present) == 0:
            return math.nan
        within = (
            difference_rms(plausible(raw.values[-WINDOW_SAMPLES:], 1)[0]) if binned > 1 else 0.0
        )
        return math.sqrt(present @ present / len(present) + within**2 * (1 - 1 / binned))

    def raw_position(self, position: int) -> int:
        """Where a bin begins."""
        return self.start + position * self.sampling.binned

    def conditioned(self, samples: Floats) -> tuple[Floats, list[tuple[int, int, str]]]:
        """Raw samples with pulses made positive and frozen runs made NaN, and those runs."""
        samples, repeats = plausible(samples, self.sign)
        frozen = frozen_runs(samples) if repeats else []
        for start, stop, _ in frozen:
            samples[start:stop] = np.nan
        return samples, frozen

    def prefers(self, shape: PulseShape, samples: Floats, untested: bool) -> bool:
        """Whether raw samples fit far better with another shape; `untested` without a model."""
        if not isinstance(self.tracker, MatchedMethod) or not (model := self.tracker.fitter.model):
            return untested
        bins = bin_means(self.conditioned(samples)[0], self.sampling.binned)[:_COMPARED_SAMPLES]
        threshold, other = AnalysisSettings.threshold, replace(model, shape=shape)
        new, old = (
            fit_segment(bins, each, first_onset=0, threshold=threshold) for each in (other, model)
        )
        return explains_better(new, other, old, model)

    def advance(self, raw: Window, stop: int, final: bool) -> FitResult:
        """Hand the tracker the raw samples up to `stop`."""
        # Unsettled samples are screened again, as a run that was too short may have grown.
        first = self.raw_position(self.tracker.settled_until)
        origin = max(first - MAX_PLAUSIBLE_RUN, raw.start)
        samples, frozen = self.conditioned(raw.since(origin)[: stop - origin])
        bins = bin_means(samples[first - origin :], self.sampling.binned)
        known = self.window.end - self.tracker.settled_until
        self.window.since(self.tracker.settled_until)[:] = bins[:known]
        self.window.extend(bins[known:])
        settled = self._to_raw(self.tracker.advance(self.window, final), stop if final else None)
        if settled.dead or (settled.pulses and math.isnan(bins @ bins)):
            runs = [DeadSpan(origin + lo, origin + hi, reason) for lo, hi, reason in frozen]
            settled.dead = [_explained(span, runs) for span in settled.dead]
            settled.pulses = [self._flagged(p, samples, origin, runs) for p in settled.pulses]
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

    def _flagged(self, pulse: Pulse, samples: Floats, origin: int, runs: list[DeadSpan]) -> Pulse:
        """Flag a pulse that lost samples from its rise or its top."""
        rate_hz = self.sampling.rate_hz * self.sampling.binned
        start = int(pulse.onset)
        stop = start + math.ceil(2 * self.tracker.shape.peak_s * rate_hz) + 1
        if not np.isnan(samples[start - origin : stop - origin]).any():
            return pulse
        reason = _explained(DeadSpan(start, stop, "missing"), runs).reason
        return replace(pulse, flags=(*pulse.flags, "clipped" if reason == "clipped" else "gap"))


def _explained(span: DeadSpan, runs: list[DeadSpan]) -> DeadSpan:
    """Name the frozen run, if any, that made these samples missing."""
    if span.reason == "missing":
        for run in runs:
            if run.start < span.stop and span.start < run.stop:
                return replace(span, reason=run.reason)
    return span
