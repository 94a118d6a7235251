"""The paper's method, advanced hop by hop over one channel's window."""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from streamer.fit.arrays import Floats, runs
from streamer.fit.converter import NO_NOTES, ConverterNotes
from streamer.fit.results import DeadSpan, FitResult, Pulse
from streamer.fit.sampling import FitSampling
from streamer.fit.settings import AnalysisSettings
from streamer.fit.template.shape import PulseShape
from streamer.fit.wavelet.baseline import minima_baseline
from streamer.fit.wavelet.denoise import denoise
from streamer.fit.wavelet.flags import derivative_noise
from streamer.fit.wavelet.iterate import PieceFit, fit_piece
from streamer.fit.wavelet.model import PeakModel, PeakParameters
from streamer.fit.wavelet.noise import robust_rms, slow_rms
from streamer.fit.wavelet.pulse_shape import reduced_chi2, time_constant_ratios
from streamer.fit.wavelet.reference import IsolatedPulse, add_isolated_pulses, most_typical
from streamer.fit.window import WINDOW_SAMPLES, Window

# All of these were chosen on simulated data.
# A piece is the overlap with what is settled, one hop, and the unsettled end.
_OVERLAP_WIDTHS, _HOP_WIDTHS, _UNSETTLED_WIDTHS = 3.0, 12.5, 5.0
# The reference peak is sought this far past the hop, so that a pulse can serve as its own.
_LOOK_AHEAD_WIDTHS = 1.5
# For these lengths a width counts as at least this long, and at most so that a piece fits a window.
_LEAST_WIDTH_SAMPLES = 8
_MOST_WIDTH_SAMPLES = WINDOW_SAMPLES / 24


@dataclass
class WaveletMethod:
    """A `Method`. The onsets in the last three fields count from `piece_start`."""

    reference: PeakModel
    snr_cut: float
    shape_is_given: bool
    """Otherwise the reference peak is picked from the data, which suits two exponentials only."""
    due: int = 0
    settled_until: int = 0
    residuals: Window = field(default_factory=Window)
    baseline: float = math.nan
    chi2: float = math.nan
    isolated_pulses: list[IsolatedPulse] = field(default_factory=list)
    """Those that the reference peak is chosen from."""
    piece_start: int = 0
    """The position at which the next fit begins."""
    start_peaks: PeakParameters = field(default_factory=PeakParameters)
    """The start values of the next fit."""
    subtracted_peaks: PeakParameters = field(default_factory=PeakParameters)
    """Earlier peaks, whose tails still reach into the piece."""
    settled_onsets: Floats = field(default_factory=lambda: np.empty(0))
    """Of the start peaks that have settled already, and must not be published again."""

    @classmethod
    def open(cls, settings: AnalysisSettings, shape: PulseShape, sampling: FitSampling) -> Self:
        """A method that has seen no sample yet."""
        reference = PeakModel(shape, sampling.rate_hz)
        method = cls(
            reference,
            float(settings.snr_cut),
            settings.shape is not None or shape.table is not None,
        )
        method.due = method._samples(_HOP_WIDTHS + _UNSETTLED_WIDTHS)
        return method

    @property
    def shape(self) -> PulseShape:
        """The template in use."""
        return self.reference.shape

    @property
    def model(self) -> None:
        """The paper's method has no noise model."""

    def use_shape(self, shape: PulseShape) -> None:
        """Take the learned template, unless the paper's reference peak will do as well."""
        self.shape_is_given |= shape.table is not None
        if self.shape_is_given or not self.isolated_pulses:
            old, self.reference = self.reference, PeakModel(shape, self.reference.rate_hz)
            # Two templates can put the onset at different points of the same rise.
            shift = old.half_rise - self.reference.half_rise
            self.start_peaks = self.start_peaks.moved(shift)
            self.subtracted_peaks = self.subtracted_peaks.moved(shift)
            self.settled_onsets = self.settled_onsets + shift

    def fits_better_with(self, shape: PulseShape, samples: Floats) -> None:
        """Without a noise model there is no likelihood to compare."""

    @property
    def has_interference(self) -> bool:
        """The paper's method subtracts none."""
        return False

    @property
    def noise_since(self) -> int:
        """It takes all residuals for one noise."""
        return 0

    def interference(self, start: int, count: int) -> None:
        """The paper's method subtracts none."""

    def advance(self, window: Window, final: bool, notes: ConverterNotes = NO_NOTES) -> FitResult:
        """Refit the newest piece and settle all but its end, or with `final` all of it."""
        stop = window.end if final else window.end - self._samples(_UNSETTLED_WIDTHS)
        settled = FitResult(self.settled_until, max(stop, self.settled_until))
        if settled.stop > settled.start:
            samples = window.values
            if np.isfinite(window.since(settled.start)).any():
                self._settle(np.where(np.isfinite(samples), samples, np.nan), window.end, settled)
            else:
                settled.dead.append(DeadSpan(settled.start, settled.stop, "missing"))
                self.residuals.extend(np.full(settled.stop - settled.start, np.nan))
            self.settled_until = settled.stop
            self._move_piece()
        self.due = window.end + self._samples(_HOP_WIDTHS)
        return settled

    def _samples(self, widths: float) -> int:
        width = min(max(self.reference.lengths.width, _LEAST_WIDTH_SAMPLES), _MOST_WIDTH_SAMPLES)
        return round(widths * width)

    def _settle(self, samples: Floats, end: int, settled: FitResult) -> None:
        """Fit the piece, with baseline and noise from all `samples`, and fill in `settled`."""
        first = end - len(samples)
        denoised = denoise(samples, self.reference.lengths.j_max)
        slope_noise = derivative_noise(self._without_settled_fit(samples, denoised, first))
        baseline = minima_baseline(denoised, self.reference.lengths)
        raw, denoised = samples - baseline, denoised - baseline
        if not self.shape_is_given:
            ahead = self._samples(_LOOK_AHEAD_WIDTHS) - first
            self._update_reference(
                raw, denoised, range(settled.start + ahead, settled.stop + ahead)
            )

        piece = slice(self.piece_start - first, None)
        tails = self.reference.draw(self.subtracted_peaks, end - self.piece_start)
        raw, denoised = raw[piece] - tails, denoised[piece] - tails
        fit = fit_piece(raw, denoised, self.start_peaks, self.reference, slope_noise)
        self.start_peaks = fit.best.peaks

        fresh = slice(settled.start - self.piece_start, settled.stop - self.piece_start)
        residuals = (raw - fit.best.offset - fit.best.pulses)[fresh]
        missing = np.isnan(residuals)
        spans = [(*run, "missing") for run in runs(missing)]
        if fit.rejected:
            spans += [(*run, "rejected") for run in runs(~missing)]
            residuals[:] = np.nan
        settled.dead = [
            DeadSpan(settled.start + start, settled.start + stop, reason)
            for start, stop, reason in sorted(spans)
        ]
        self.residuals.extend(residuals)
        noise = robust_rms(self.residuals.values)
        settled.pulses = self._publish(fit, raw, settled, noise)

        self.chi2 = fit.mean_square / noise**2 if noise**2 > 0 else math.nan
        self.baseline = float(baseline[-1] + fit.best.offset[-1])

    def _without_settled_fit(self, samples: Floats, denoised: Floats, first: int) -> Floats:
        """The denoised samples less the fit where there is one: tails would pass for noise."""
        past = self.residuals.since(first)
        fitted = samples[: len(past)] - past
        return np.concatenate((denoised[: len(past)] - fitted, [np.nan], denoised[len(past) :]))

    def _update_reference(self, raw: Floats, denoised: Floats, search: range) -> None:
        known, lengths = self.isolated_pulses, self.reference.lengths
        rate_hz = self.reference.rate_hz
        self.isolated_pulses = add_isolated_pulses(known, raw, denoised, search, lengths, rate_hz)
        if self.isolated_pulses != known:
            self.reference = PeakModel(most_typical(self.isolated_pulses), rate_hz)

    def _publish(
        self, fit: PieceFit, raw: Floats, settled: FitResult, noise_rms: float
    ) -> list[Pulse]:
        """The peaks that settle now, if they pass the cut and began in live time."""
        peaks, lengths = fit.best.peaks, self.reference.lengths
        residuals = raw - fit.best.offset - fit.best.pulses
        noise = max(slow_rms(self.residuals.values, lengths.half_flag), robust_rms(residuals))
        pulses = []
        for index in self._newly_settled(peaks, settled):
            onset, height = float(peaks.onsets[index]), float(peaks.heights[index])
            position = self.piece_start + onset
            # A refit can nudge an onset back across the edge of what was settled before.
            reported = max(position, float(settled.start))
            if fit.snr[index] < self.snr_cut or not (self._live(position) and self._live(reported)):
                continue
            error = max(noise * float(fit.unit_errors[index]), 1e-9 * height)
            neighbours = (np.abs(peaks.onsets - onset) < lengths.measured) & (fit.snr >= 1)
            neighbours[index] = False
            seen = np.isfinite(raw[max(int(onset), 0) :][: lengths.measured]).sum()
            rise_ratio, decay_ratio = time_constant_ratios(
                residuals, peaks, index, self.reference, noise
            )
            pulses.append(
                Pulse(
                    onset=reported,
                    height=height,
                    height_error=error,
                    snr=float(fit.snr[index]),
                    significance=height / error,
                    pileup=bool(neighbours.any()),
                    flags=("truncated",) if seen < 0.8 * lengths.measured else (),
                    chi2=reduced_chi2(residuals, onset, lengths.width, noise_rms, noise),
                    rise_ratio=rise_ratio,
                    decay_ratio=decay_ratio,
                )
            )
        return pulses

    def _newly_settled(self, peaks: PeakParameters, settled: FitResult) -> list[int]:
        """Which peaks settle now. One that settled before is known again by its onset."""
        rise = max(self.reference.lengths.rise, 1.0)
        positions = self.piece_start + peaks.onsets
        settles = (positions > settled.start - rise) & (positions < settled.stop)
        unmatched = peaks.onsets.copy()
        for onset in self.settled_onsets:
            distances = np.abs(unmatched - onset)
            if distances.min(initial=np.inf) < rise:
                nearest = np.argmin(distances)
                settles[nearest], unmatched[nearest] = False, np.inf
        self.settled_onsets = np.append(self.settled_onsets, peaks.onsets[settles])
        return np.flatnonzero(settles).tolist()

    def _live(self, position: float) -> bool:
        index = math.floor(position) - self.residuals.start
        return index >= 0 and math.isfinite(self.residuals.values[index])

    def _move_piece(self) -> None:
        """Start the next piece shortly before the settled edge, and fix the peaks before it."""
        step = max(self.settled_until - self._samples(_OVERLAP_WIDTHS) - self.piece_start, 0)
        self.piece_start += step
        peaks = self.start_peaks.moved(-step)
        earlier = self.subtracted_peaks.moved(-step) + peaks[peaks.onsets < 0]
        self.subtracted_peaks = earlier[earlier.onsets > -self.reference.length]
        self.start_peaks = peaks[peaks.onsets >= 0]
        self.settled_onsets = self.settled_onsets[self.settled_onsets >= step] - step
