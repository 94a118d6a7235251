"""The matched method over time: refit the unsettled end of the window, settle what is done."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.matched.atoms import JUMP, Atoms
from streamer.fit.matched.carry import hand_over
from streamer.fit.matched.fit import NO_ATOMS, Fit, fit_segment
from streamer.fit.matched.fitter import MatchedFitter
from streamer.fit.matched.lengths import Lengths
from streamer.fit.matched.model import Model
from streamer.fit.matched.report import (
    Found,
    dead_spans,
    is_clear,
    listed,
    to_pulse,
    without_satellites,
)
from streamer.fit.matched.templates import Sampling
from streamer.fit.matched.trouble import explains_better
from streamer.fit.results import DeadSpan, FitResult
from streamer.fit.settings import AnalysisSettings
from streamer.fit.template.shape import PulseShape
from streamer.fit.window import Window

# Settled atoms are remembered this many widths back, for the flags of their neighbours.
_NEIGHBOUR_WIDTHS = 6
_COMPARED_SAMPLES = 1500


@dataclass
class MatchedMethod:
    """A `Method`. Onsets of kept atoms count from the start of the next fit's context."""

    fitter: MatchedFitter
    due: int
    settled_until: int = 0
    baseline: float = math.nan
    chi2: float = math.nan
    residuals: Window = field(default_factory=Window)
    _frozen_until: int = 0  # Earlier pulses are subtracted. Only a flush settles past this.
    _explained: Floats = field(default_factory=lambda: np.zeros(0))  # Sum of the frozen atoms.
    _frozen: list[Found] = field(default_factory=list)
    _carried: Atoms = field(default_factory=NO_ATOMS.copy)

    @classmethod
    def open(cls, settings: AnalysisSettings, shape: PulseShape, sampling: Sampling) -> Self:
        """A method that has seen no sample yet."""
        lengths = Lengths.of(shape, sampling.rate_hz)
        fitter = MatchedFitter(shape, sampling, lengths, settings.threshold, settings.shape is None)
        return cls(fitter, lengths.warm_up)

    @property
    def shape(self) -> PulseShape:
        """The template in use."""
        return self.fitter.shape

    @property
    def shape_error(self) -> float:
        """The relative uncertainty of the template."""
        return self.fitter.shape_follower.error

    @property
    def follows_shape(self) -> bool:
        """True unless the user gave the shape."""
        return self.fitter.follow_shape

    @property
    def model(self) -> Model | None:
        """None until the noise has been learned."""
        return self.fitter.model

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

    def advance(self, window: Window, final: bool) -> FitResult:
        """Fit, and settle all that is far enough from the window's end."""
        fitter, lengths = self.fitter, self.fitter.lengths
        origin = self._frozen_until - lengths.context
        samples = self._unexplained(window, origin)
        self.due = window.end + lengths.hop
        if fitter.model is None:
            fitter.warm_up(samples, final)
        if fitter.model is None:
            return self._wait(samples, origin, final)
        fit = fitter.fit(samples, self._carried, self.baseline, self.settled_until)
        if fit is None:
            return self._give_up(window.end if final else window.end - lengths.margin, "overload")

        model, atoms, self.chi2 = fitter.model, listed(fit.atoms), fit.chi2
        frontier = lengths.frontier(atoms, len(samples))
        lo = self.settled_until - origin
        hi = max(len(samples) if final else frontier, lo)
        settled = self._report(fit, model, atoms, origin, lo, hi)
        self.residuals.extend(fit.residuals[lo:hi])
        self.settled_until = settled.stop
        pulses_there = self._freeze(fit, model, atoms, frontier)
        level = samples.item(frontier - 1) - fit.residuals.item(frontier - 1) - pulses_there
        self.baseline = self.baseline if math.isnan(level) else level
        newly = [atom for atom in atoms if lo <= atom.onset < hi]
        fitter.learn(fit, newly, settled, origin, window, self.residuals)
        return settled

    def _unexplained(self, window: Window, origin: int) -> Floats:
        kept = window.since(origin)
        before = window.end - origin - len(kept)
        samples = np.concatenate([np.full(before, np.nan), kept]) if before else kept.copy()
        samples[: len(self._explained)] -= self._explained[: len(samples)]
        return samples

    def _wait(self, samples: Floats, origin: int, final: bool) -> FitResult:
        """With no noise model yet, give up on what is missing or can wait no longer."""
        end = origin + len(samples)
        present = np.flatnonzero(samples == samples)
        if final or len(present) == 0:
            return self._give_up(end, "missing")
        overdue = end - 2 * self.fitter.lengths.warm_up
        return self._give_up(max(origin + int(present[0]), overdue), "missing")

    def _give_up(self, stop: int, reason: str) -> FitResult:
        """Count the time up to `stop` as dead, and keep it out of later baselines."""
        start, stop = self.settled_until, max(stop, self.settled_until)
        self.residuals.extend(np.full(stop - start, np.nan))
        self.settled_until = self._frozen_until = stop
        self._explained = np.full(self.fitter.lengths.context, np.nan)
        self._frozen, self._carried = [], NO_ATOMS
        return FitResult(start, stop, dead=[DeadSpan(start, stop, reason)] if stop > start else [])

    def _report(
        self, fit: Fit, model: Model, atoms: list[Found], origin: int, lo: int, hi: int
    ) -> FitResult:
        """The fit's samples `lo` to `hi`, told as pulses and dead time."""
        fitter, count = self.fitter, len(fit.residuals)
        around = without_satellites(self._frozen + atoms, fitter.shape_follower.error, model)
        # A pulse that has barely begun when the samples end cannot be measured.
        seen = max(hi - math.ceil(model.templates.peak / 2), lo) if hi == count else hi
        trains = fitter.habit.faint_trains(around, fitter.lengths.width)
        dead = dead_spans(around, trains, fit, model, lo, seen, origin)
        if seen < hi:
            dead.append(DeadSpan(origin + seen, origin + hi, "end"))
        settled = FitResult(origin + lo, origin + hi, dead=dead)
        for atom in around:
            if lo <= atom.onset < hi and is_clear(atom, fitter.threshold):
                pulse = to_pulse(atom, around, fit, model, origin)
                if atom.onset > count - fitter.lengths.unripe:
                    pulse = replace(pulse, flags=(*pulse.flags, "truncated"))
                if not dead or not any(span.start <= pulse.onset < span.stop for span in dead):
                    settled.pulses.append(pulse)
        return settled

    def _freeze(self, fit: Fit, model: Model, atoms: list[Found], frontier: int) -> float:
        """Subtract the atoms before the frontier for good; return their sum just before it."""
        lengths = self.fitter.lengths
        ripe_until, shift = len(fit.residuals) - lengths.unripe, frontier - lengths.context
        self._carried, self._explained, there = hand_over(
            fit.atoms,
            self._explained,
            frontier,
            lengths.context,
            ripe_until,
            model.templates,
            model.sigma,
        )
        oldest = frontier - _NEIGHBOUR_WIDTHS * lengths.width
        self._frozen = [
            Found(atom.kind, atom.onset - shift, *atom[2:])
            for atom in self._frozen + atoms
            if atom.kind < JUMP and oldest < atom.onset < frontier
        ]
        self._frozen_until += shift
        return there
