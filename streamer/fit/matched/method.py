"""The matched method over time: refit the unsettled end of the window, and settle what is done."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.converter import NO_NOTES, ConverterNotes
from streamer.fit.matched.atypical import outstanding_pulses, summed
from streamer.fit.matched.components import (
    NO_COMPONENTS,
    PULSE,
    Component,
    ComponentArray,
    shifts_baseline,
)
from streamer.fit.matched.diagnostics import explains_better
from streamer.fit.matched.first_noise import rough_model
from streamer.fit.matched.fit import NO_MISFIT, Fit, fit_segment
from streamer.fit.matched.fitter import Hop, MatchedFitter
from streamer.fit.matched.gaps import with_hidden_pulses
from streamer.fit.matched.lengths import HopLengths
from streamer.fit.matched.model import Model
from streamer.fit.matched.report import (
    dead_spans,
    is_misfit_of_others,
    outweighs_dead_time,
    passes_threshold,
    to_pulse,
    with_live_pulses,
    with_split_pulses_joined,
)
from streamer.fit.matched.settling import split_at_boundary
from streamer.fit.matched.templates import lead_samples
from streamer.fit.results import DeadSpan, FitResult
from streamer.fit.sampling import FitSampling
from streamer.fit.settings import AnalysisSettings
from streamer.fit.template.shape import PulseShape
from streamer.fit.window import Window

# All of these were chosen on simulated data.
# Settled components are remembered this far back, for the pile-up flags of later pulses.
_NEIGHBOUR_WIDTHS = 6
# Two templates are compared on this many samples at most, about the length of a usual fit.
_COMPARED_SAMPLES = 1500
# A fit needs this much baseline before a large pulse.
_BASELINE_WIDTHS = 2


@dataclass
class MatchedMethod:
    """A `Method`. The last four fields count from the first sample of the next fit."""

    fitter: MatchedFitter
    due: int
    settled_until: int = 0
    baseline: float = math.nan
    chi2: float = math.nan
    residuals: Window = field(default_factory=Window)
    subtracted_until: int = 0
    """Earlier pulses are no longer refitted. Only a flush takes `settled_until` past this."""
    subtracted_signal: Floats = field(default_factory=lambda: np.zeros(0))
    """The sum of those pulses. It is NaN over samples that were given up, which masks them."""
    subtracted_misfit: Floats = field(default_factory=NO_MISFIT.copy)
    """The variance that their misfit adds to the noise. It is empty if that is negligible."""
    subtracted_components: list[Component] = field(default_factory=list)
    """The latest of them, which later pulses may have as neighbours."""
    start_components: ComponentArray = field(default_factory=NO_COMPONENTS.copy)
    """The start values of the next fit."""
    last_given_up: DeadSpan | None = None

    @classmethod
    def open(cls, settings: AnalysisSettings, shape: PulseShape, sampling: FitSampling) -> Self:
        """A method that has seen no sample yet."""
        lengths = HopLengths.of(shape, sampling.rate_hz)
        return cls(MatchedFitter(shape, sampling, lengths, settings.threshold), lengths.warm_up)

    @property
    def shape(self) -> PulseShape:
        """The template in use."""
        return self.fitter.shape

    @property
    def model(self) -> Model | None:
        """None until the noise has been learned."""
        return self.fitter.model

    @property
    def has_interference(self) -> bool:
        """Whether it knows of any ringing or hum."""
        known = self.fitter.interference
        return bool(known.tones or known.square_waves)

    @property
    def noise_since(self) -> int:
        """Where the noise last changed so much that it was learned anew."""
        return self.fitter.noise_follower.since

    def interference(self, start: int, count: int) -> Floats | None:
        """The ringing and hum that are known in these samples, if there are any."""
        return self.fitter.interference.values(start, count) if self.has_interference else None

    def use_shape(self, shape: PulseShape) -> None:
        """Go on with a template of about the same width."""
        fitter = self.fitter
        # The published onsets stay where they are, so that none crosses the settled edge.
        later = lead_samples(self.shape, fitter.sampling) - lead_samples(shape, fitter.sampling)
        self.start_components = start = self.start_components.copy()
        start["onset"][start["kind"] == PULSE] += later
        self.subtracted_components = [
            one._replace(onset=one.onset + later) for one in self.subtracted_components
        ]
        fitter.has_new_template = True
        fitter.shape, fitter.model = shape, fitter.model and replace(fitter.model, shape=shape)

    def fits_better_with(self, shape: PulseShape, samples: Floats) -> bool | None:
        """Fit the samples with both templates, and compare the likelihoods."""
        if (model := self.model) is None:
            return None
        threshold, other = AnalysisSettings.threshold, replace(model, shape=shape)
        new, old = (
            fit_segment(samples[:_COMPARED_SAMPLES], each, first_onset=0, threshold=threshold)
            for each in (other, model)
        )
        return explains_better(new, other, old, model)

    def advance(self, window: Window, final: bool, notes: ConverterNotes = NO_NOTES) -> FitResult:
        """Fit, and settle all that is far enough from the window's end."""
        fitter, lengths = self.fitter, self.fitter.lengths
        origin = self.subtracted_until - lengths.context
        samples = self._samples_to_fit(window, origin)
        fitter.interference.subtract(samples, origin)
        self.due, fitter.coarse_step = window.end + lengths.hop, notes.coarse_step
        start = self.start_components
        if fitter.model and math.isnan(samples @ samples):
            gaps = [at - origin for at in notes.clipped_at if at >= self.subtracted_until]
            start = with_hidden_pulses(start, samples, lengths.context, gaps, fitter.model)
        hop = Hop(samples, start, self.subtracted_misfit)
        fit = fitter.fit(hop, self.baseline, self.settled_until, final)
        if fit == "no_noise_model":
            return self._wait_for_noise_model(samples, origin, final)
        if fit == "overload":
            return self._give_up_overloaded(samples, origin, final)

        model, components, self.chi2 = fitter.model, fit.in_order, fit.chi2
        assert model is not None
        boundary = lengths.boundary(components, len(samples))
        lo = self.settled_until - origin
        hi = max(len(samples) if final else boundary, lo)
        settled = self._report(fit, model, components, origin, lo, hi)
        settled = fitter.interference.with_doubts(settled, fit, model)
        settled = with_live_pulses(settled, [one.pulse for one in fit.atypical], origin)
        self.residuals.extend(fit.noise_residuals[lo:hi])
        self.settled_until = settled.stop
        pulse_signal = self._subtract_atypical(fit, boundary)
        pulse_signal += self._subtract_settled(fit, model, components, boundary)
        level = samples.item(boundary - 1) - fit.residuals.item(boundary - 1) - pulse_signal
        self.baseline = self.baseline if math.isnan(level) else level
        newly_settled = [one for one in components if lo <= one.onset < hi]
        fitter.learn(fit, newly_settled, settled, self.residuals)
        return settled

    def _samples_to_fit(self, window: Window, origin: int) -> Floats:
        """The window from `origin` on, less the settled pulses; NaN before its start."""
        kept = window.since(origin)
        before = window.end - origin - len(kept)
        samples = np.concatenate([np.full(before, np.nan), kept]) if before else kept.copy()
        samples[: len(self.subtracted_signal)] -= self.subtracted_signal[: len(samples)]
        return samples

    def _wait_for_noise_model(self, samples: Floats, origin: int, final: bool) -> FitResult:
        """Hold the samples, but give up those that are missing or can wait no longer."""
        end = origin + len(samples)
        present = np.flatnonzero(samples == samples)
        if final or len(present) == 0:
            return self._give_up(end, "missing")
        overdue = end - self.fitter.lengths.longest_wait
        # Flat samples before the first that move may yet prove to be a coarse converter's baseline.
        first = origin + int(present[0]) - self.fitter.lengths.context
        return self._give_up(max(first, overdue), "missing")

    def _give_up_overloaded(self, samples: Floats, origin: int, final: bool) -> FitResult:
        """Give up all that is due to settle, except the pulses that stand far above the rest."""
        fitter, lengths = self.fitter, self.fitter.lengths
        rough = fitter.model or rough_model(samples, fitter.shape, fitter.sampling)
        pulses = outstanding_pulses(samples, rough) if rough else []
        stop = len(samples) if final else len(samples) - lengths.margin
        # The next fit would miss a pulse that has no baseline before it.
        lead = _BASELINE_WIDTHS * lengths.width
        starts = [math.floor(one.onset - lead) for one in pulses if one.onset >= stop]
        lost = self._give_up(origin + min([stop, *starts]), "overload")
        return with_live_pulses(lost, pulses, origin)

    def _give_up(self, stop: int, reason: str) -> FitResult:
        """Count the time up to `stop` as dead, and keep it out of later baselines."""
        start, stop = self.settled_until, max(stop, self.settled_until)
        self.residuals.extend(np.full(stop - start, np.nan))
        self.settled_until = self.subtracted_until = stop
        self.subtracted_signal = np.full(self.fitter.lengths.context, np.nan)
        self.subtracted_components, self.start_components = [], NO_COMPONENTS
        self.subtracted_misfit = NO_MISFIT
        if stop == start:
            return FitResult(start, stop)
        self.last_given_up = DeadSpan(start, stop, reason)
        return FitResult(start, stop, dead=[self.last_given_up])

    def _report(
        self, fit: Fit, model: Model, components: list[Component], origin: int, lo: int, hi: int
    ) -> FitResult:
        """The pulses and the dead time in the fit's samples `lo` to `hi`."""
        fitter, count = self.fitter, len(fit.residuals)
        around = self.subtracted_components + components
        around = with_split_pulses_joined(around, model)
        # A pulse that is not half-way to its maximum when the samples end cannot be measured.
        live_until = max(hi - math.ceil(model.templates.peak / 2), lo) if hi == count else hi
        trains = fitter.occupancy.faint_trains(around, fitter.lengths.width)
        dead = dead_spans(around, trains, fit, model, lo, live_until, origin)
        if (last := self.last_given_up) and dead and dead[0].start == last.stop:
            # The whitening filter has to fill again, though no sample is missing.
            dead[0] = replace(dead[0], reason=last.reason)
        if live_until < hi:
            dead.append(DeadSpan(origin + live_until, origin + hi, "end"))
        settled = FitResult(origin + lo, origin + hi, dead=dead)
        for component in around:
            onset = component.onset + model.templates.lead
            is_due = lo <= onset < hi and passes_threshold(component, fitter.threshold)
            if is_due and not is_misfit_of_others(component, around, model):
                pulse = to_pulse(component, around, model, origin)
                if component.onset > count - fitter.lengths.truncated:
                    pulse = replace(pulse, flags=(*pulse.flags, "truncated"))
                spans = [span for span in dead if span.start <= pulse.onset < span.stop]
                if not spans:
                    settled.pulses.append(pulse)
                elif outweighs_dead_time(component, pulse, spans[0], around, model):
                    flags = tuple(dict.fromkeys((*pulse.flags, "disturbed")))
                    with_live_pulses(settled, [replace(pulse, flags=flags)], 0)
        return settled

    def _subtract_atypical(self, fit: Fit, boundary: int) -> float:
        """Like the next, for the pulses that have shapes of their own."""
        settled = [one for one in fit.atypical if one.pulse.onset < boundary]
        for one in settled:
            self.subtracted_signal = summed(self.subtracted_signal, one.waveform)
            self.subtracted_misfit = summed(self.subtracted_misfit, one.misfit_variance)
        return sum(float(one.waveform[boundary - 1 : boundary].sum()) for one in settled)

    def _subtract_settled(
        self, fit: Fit, model: Model, components: list[Component], boundary: int
    ) -> float:
        """Subtract the pulses before the boundary for good, and return their sum just before it."""
        lengths = self.fitter.lengths
        split = split_at_boundary(
            fit.components,
            self.subtracted_signal,
            self.subtracted_misfit,
            boundary,
            lengths.context,
            len(fit.residuals) - lengths.truncated,
            model.templates,
            model.sigma,
        )
        self.start_components, self.subtracted_signal, self.subtracted_misfit, pulse_signal = split
        oldest, shift = boundary - _NEIGHBOUR_WIDTHS * lengths.width, boundary - lengths.context
        self.subtracted_components = [
            one._replace(onset=one.onset - shift)
            for one in self.subtracted_components + components
            if oldest < one.onset < boundary and not shifts_baseline(one.kind)
        ]
        self.subtracted_until += shift
        return pulse_signal
