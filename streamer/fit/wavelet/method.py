"""The paper's method, advanced hop by hop over one channel's window."""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from streamer.fit.arrays import Floats, runs
from streamer.fit.matched.fit import UNKNOWN_SHAPE_ERROR
from streamer.fit.matched.templates import Sampling
from streamer.fit.results import DeadSpan, FitResult, Pulse
from streamer.fit.settings import AnalysisSettings
from streamer.fit.template.shape import PulseShape
from streamer.fit.wavelet.baseline import minima_baseline
from streamer.fit.wavelet.denoise import denoise
from streamer.fit.wavelet.flags import derivative_noise
from streamer.fit.wavelet.iterate import PieceFit, fit_piece
from streamer.fit.wavelet.model import PeakModel, Peaks
from streamer.fit.wavelet.noise import robust_rms, slow_rms
from streamer.fit.wavelet.reference import Candidate, add_candidates, most_typical
from streamer.fit.window import WINDOW_SAMPLES, Window

# In pulse widths. A piece is the overlap with what is settled, one hop, and the unsettled end.
_OVERLAP_WIDTHS = 3.0
_HOP_WIDTHS = 12.5
_UNSETTLED_WIDTHS = 5.0
_LOOK_AHEAD_WIDTHS = 1.5
_LEAST_WIDTH_SAMPLES = 8
_MOST_WIDTH_SAMPLES = WINDOW_SAMPLES / 24


@dataclass
class WaveletMethod:
    """A `Method` for the `wavelet` method. `start` is the position of its first sample."""

    shape: PulseShape
    rate_hz: float
    snr_cut: float
    start: int
    shape_is_given: bool
    due: int = field(init=False)
    settled_until: int = field(init=False)
    residuals: Window = field(init=False)
    baseline: float = field(init=False, default=math.nan)
    chi2: float = field(init=False, default=math.nan)
    _model: PeakModel = field(init=False)
    _candidates: list[Candidate] = field(init=False, default_factory=list)
    _piece_start: int = field(init=False)
    _carried: Peaks = field(init=False, default_factory=Peaks)
    """Peaks to refit, with onsets counted from `_piece_start`."""
    _frozen: Peaks = field(init=False, default_factory=Peaks)
    """Earlier peaks, counted likewise, whose tails still reach into the piece."""
    _settled_onsets: Floats = field(init=False, default_factory=lambda: np.empty(0))
    """Carried peaks that have had their turn to be published, counted likewise."""

    def __post_init__(self) -> None:
        self._model = PeakModel.of(self.shape, self.rate_hz)
        self.settled_until = self._piece_start = self.start
        self.residuals = Window(end=self.start)
        self.due = self.start + self._samples(_HOP_WIDTHS + _UNSETTLED_WIDTHS)

    @classmethod
    def open(cls, settings: AnalysisSettings, shape: PulseShape, sampling: Sampling) -> Self:
        """A method that has seen no sample yet."""
        return cls(shape, sampling.rate_hz, settings.snr_cut, 0, settings.shape is not None)

    @property
    def shape_error(self) -> float:
        """The paper's method does not measure it."""
        return UNKNOWN_SHAPE_ERROR

    @property
    def follows_shape(self) -> bool:
        """The reference peak is picked from the data, but never measured against it."""
        return False

    @property
    def model(self) -> None:
        """The paper's method has no noise model."""

    def fits_better_with(self, shape: PulseShape, samples: Floats) -> None:
        """Without a noise model there is no likelihood to compare."""

    def advance(self, window: Window, final: bool) -> FitResult:
        """Refit the newest piece and settle all but its end, or with `final` all of it."""
        stop = window.end if final else window.end - self._samples(_UNSETTLED_WIDTHS)
        settled = FitResult(self.settled_until, max(stop, self.settled_until))
        if settled.stop > settled.start:
            samples = window.since(self.start)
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
        width = min(max(self._model.lengths.width, _LEAST_WIDTH_SAMPLES), _MOST_WIDTH_SAMPLES)
        return round(widths * width)

    def _settle(self, samples: Floats, end: int, settled: FitResult) -> None:
        """Fit the piece, with baseline and noise from all `samples`, and fill in `settled`."""
        first = end - len(samples)
        denoised = denoise(samples, self._model.lengths.j_max)
        slope_noise = derivative_noise(self._without_settled_fit(samples, denoised, first))
        baseline = minima_baseline(denoised, self._model.lengths)
        raw, denoised = samples - baseline, denoised - baseline
        if not self.shape_is_given:
            # Look a little ahead, so that a pulse can serve as its own reference.
            ahead = self._samples(_LOOK_AHEAD_WIDTHS) - first
            self._update_reference(
                raw, denoised, range(settled.start + ahead, settled.stop + ahead)
            )

        piece = slice(self._piece_start - first, None)
        tails = self._model.draw(self._frozen, end - self._piece_start)
        raw, denoised = raw[piece] - tails, denoised[piece] - tails
        fit = fit_piece(raw, denoised, self._carried, self._model, slope_noise)
        self._carried = fit.best.peaks

        fresh = slice(settled.start - self._piece_start, settled.stop - self._piece_start)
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
        settled.pulses = self._publish(fit, raw, settled)

        noise = robust_rms(self.residuals.values)
        self.chi2 = fit.mean_square / noise**2 if noise**2 > 0 else math.nan
        self.baseline = float(baseline[-1] + fit.best.offset[-1])

    def _without_settled_fit(self, samples: Floats, denoised: Floats, first: int) -> Floats:
        """The denoised samples less the fit where there is one: tails would pass for noise."""
        past = self.residuals.since(first)
        fitted = samples[: len(past)] - past
        return np.concatenate((denoised[: len(past)] - fitted, [np.nan], denoised[len(past) :]))

    def _update_reference(self, raw: Floats, denoised: Floats, search: range) -> None:
        known = self._candidates
        lengths = self._model.lengths
        self._candidates = add_candidates(known, raw, denoised, search, lengths, self.rate_hz)
        if self._candidates is not known:
            self.shape = most_typical(self._candidates)
            self._model = PeakModel.of(self.shape, self.rate_hz)

    def _publish(self, fit: PieceFit, raw: Floats, settled: FitResult) -> list[Pulse]:
        """The peaks whose turn has come, if they pass the cut and began in live time."""
        peaks, lengths = fit.best.peaks, self._model.lengths
        pulses = []
        for index in self._take_turns(peaks, settled):
            onset, height = float(peaks.onsets[index]), float(peaks.heights[index])
            position = self._piece_start + onset
            # A refit can nudge an onset back across the edge of what was settled before.
            reported = max(position, float(settled.start))
            if fit.snr[index] < self.snr_cut or not (self._live(position) and self._live(reported)):
                continue
            noise = max(
                slow_rms(self.residuals.values, lengths.half_flag),
                robust_rms(raw - fit.best.offset - fit.best.pulses),
            )
            error = max(noise * float(fit.unit_errors[index]), 1e-9 * height)
            neighbours = (np.abs(peaks.onsets - onset) < lengths.measured) & (fit.snr >= 1)
            neighbours[index] = False
            seen = np.isfinite(raw[max(int(onset), 0) :][: lengths.measured]).sum()
            pulses.append(
                Pulse(
                    onset=reported,
                    height=height,
                    height_error=error,
                    snr=float(fit.snr[index]),
                    significance=height / error,
                    pileup=bool(neighbours.any()),
                    flags=("truncated",) if seen < 0.8 * lengths.measured else (),
                )
            )
        return pulses

    def _take_turns(self, peaks: Peaks, settled: FitResult) -> list[int]:
        """Which peaks settle now. One that settled before is known again by its onset."""
        rise = max(self._model.lengths.rise, 1.0)
        positions = self._piece_start + peaks.onsets
        turn = (positions > settled.start - rise) & (positions < settled.stop)
        unclaimed = peaks.onsets.copy()
        for onset in self._settled_onsets:
            distances = np.abs(unclaimed - onset)
            if distances.min(initial=np.inf) < rise:
                nearest = np.argmin(distances)
                turn[nearest], unclaimed[nearest] = False, np.inf
        self._settled_onsets = np.append(self._settled_onsets, peaks.onsets[turn])
        return np.flatnonzero(turn).tolist()

    def _live(self, position: float) -> bool:
        index = math.floor(position) - self.residuals.start
        return index >= 0 and math.isfinite(self.residuals.values[index])

    def _move_piece(self) -> None:
        """Start the next piece shortly before the settled edge, and freeze the peaks it leaves."""
        step = max(self.settled_until - self._samples(_OVERLAP_WIDTHS) - self._piece_start, 0)
        self._piece_start += step
        carried = self._carried.moved(-step)
        frozen = self._frozen.moved(-step) + carried[carried.onsets < 0]
        self._frozen = frozen[frozen.onsets > -self._model.lengths.reference]
        self._carried = carried[carried.onsets >= 0]
        self._settled_onsets = self._settled_onsets[self._settled_onsets >= step] - step
