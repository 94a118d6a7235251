"""A channel's fits under a shape and a noise model that keep up with it."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.matched import trouble
from streamer.fit.matched.atoms import PULSE, Atoms
from streamer.fit.matched.fit import NO_ATOMS, Fit, fit_segment
from streamer.fit.matched.lengths import Lengths
from streamer.fit.matched.model import Model
from streamer.fit.matched.noise_follower import NoiseFollower
from streamer.fit.matched.noise_learning import MIN_NOISE_SAMPLES, first_model
from streamer.fit.matched.report import Found
from streamer.fit.matched.survey import shape_deviations
from streamer.fit.matched.templates import Sampling
from streamer.fit.results import FitResult
from streamer.fit.template.averager import Averager
from streamer.fit.template.follower import ShapeFollower
from streamer.fit.template.shape import PulseShape
from streamer.fit.window import Window

# A pulse this large shows any change of shape, and would breed satellites if that were missed.
_TELLING_SIGNIFICANCE = 150.0
_HOPS_PER_ROUTINE_SURVEY = 8
_PULSES_SURVEYED_PER_HOP = 2
_STEADY_ERROR, _STEADY_REST_HOPS = 0.005, 4
# A flood of pulses this long is fitted again, in case it is a new baseline with new noise.
_HOPS_TO_RETRY_FLOOD = 32


@dataclass
class MatchedFitter:
    """`model` is None until the noise has been learned."""

    shape: PulseShape
    sampling: Sampling
    lengths: Lengths
    threshold: float
    follow_shape: bool
    model: Model | None = None
    habit: trouble.Habit = field(default_factory=trouble.Habit)
    shape_follower: ShapeFollower = field(default_factory=ShapeFollower)
    _noise_follower: NoiseFollower = field(default_factory=NoiseFollower)
    _averager: Averager = field(init=False)
    _hops_since_survey: int = 0
    _flood_hops: int = 0

    def __post_init__(self) -> None:
        self._averager = Averager(max(round(self.lengths.width), 1))

    def warm_up(self, samples: Floats, final: bool) -> None:
        """Learn the noise for the first time, if there are samples enough."""
        lengths, present = self.lengths, np.count_nonzero(samples == samples)
        overdue = final or len(samples) > lengths.context + 2 * lengths.warm_up
        if present >= (MIN_NOISE_SAMPLES if overdue else 0.75 * lengths.warm_up):
            self.model = first_model(samples, self.shape, self.sampling, lengths.first_onset)

    def fit(self, samples: Floats, carried: Atoms, baseline: float, position: int) -> Fit | None:
        """The fit, under a new noise model if need be; None if the pulses are too dense.

        `baseline` is the last one known, and `position` is where the unsettled samples begin.
        """
        model, first_onset = self.model, self.lengths.first_onset
        assert model is not None
        flood_hops, self._flood_hops = self._flood_hops + 1, 0
        retry = flood_hops % _HOPS_TO_RETRY_FLOOD == 0
        suspected = flood_hops > 1 and not retry
        newest = samples[-2 * self.lengths.margin :]
        widths = (len(samples) - first_onset) / self.lengths.width
        if suspected and trouble.is_flooded(newest, baseline, model):
            self._flood_hops = flood_hops
            return None
        fit = self._fit(samples, model, first_onset, carried)
        if math.isnan(baseline) and trouble.is_skewed(fit, model, suspected):
            self.model = None  # Its first noise model was learned from a flood.
            self._flood_hops = flood_hops
            return None
        if not (self.habit.is_exceeded_by(fit, widths) or trouble.is_hushed(fit)):
            return fit
        if (
            not retry
            and trouble.is_dense(fit, widths)
            and trouble.is_flooded(newest, baseline, model)
        ):
            self._flood_hops = flood_hops
            return None

        # Both models see the recent samples alone: the older ones would favour the older noise.
        recent = samples[first_onset:]
        enough = np.count_nonzero(recent == recent) >= 4 * MIN_NOISE_SAMPLES
        if enough and (other := first_model(recent, self.shape, self.sampling, 0)):
            new, old = (self._fit(recent, each, 0, NO_ATOMS) for each in (other, model))
            if trouble.explains_better(new, other, old, model):
                if trouble.is_skewed(new, other, suspected):
                    self._flood_hops = flood_hops
                    return None
                self.model, self._noise_follower = other, NoiseFollower(position)
                fit = self._fit(samples, other, first_onset, carried)
                # Neither model suits the hop in which the noise changed.
                return None if self.habit.is_exceeded_by(fit, widths) else fit
        return None if fit.overloaded else fit

    def learn(
        self,
        fit: Fit,
        atoms: list[Found],
        settled: FitResult,
        origin: int,
        window: Window,
        residuals: Window,
    ) -> None:
        """Update shape and noise from a fit that began at `origin`, and its atoms that settled."""
        model, shapes = self.model, self.shape_follower
        assert model is not None
        self.habit.note(atoms, (settled.stop - settled.start) / self.lengths.width)
        self._hops_since_survey += 1
        routine = not shapes.is_sure or self._hops_since_survey > _HOPS_PER_ROUTINE_SURVEY
        bar = 0.0 if routine else _TELLING_SIGNIFICANCE
        if self._hops_since_survey > 0 and any(p.significance > bar for p in settled.pulses):
            deviations = shape_deviations(fit, model, settled.start - origin, settled.stop - origin)
            self.shape = shapes.add(deviations, self.shape, self.follow_shape)
            # At a high rate, or with a steady shape, one survey is enough for several hops.
            rest = max(len(deviations) - _PULSES_SURVEYED_PER_HOP, 0)
            rest += _STEADY_REST_HOPS if shapes.error < _STEADY_ERROR else 0
            self._hops_since_survey = -rest if shapes.is_sure else 0
        if self.follow_shape:
            # Under a poor template, the largest pulses may well have been set aside as dead time.
            pulses = [(origin + atom.onset, atom.height) for atom in atoms if atom.kind == PULSE]
            if averaged := self._averager.update(window, pulses, model):
                self.shape, self.shape_follower = averaged, ShapeFollower()
        model = self._noise_follower.update(model, fit, settled, residuals)
        self.model = model if model.shape is self.shape else replace(model, shape=self.shape)

    def _fit(self, samples: Floats, model: Model, first_onset: int, carried: Atoms) -> Fit:
        return fit_segment(
            samples,
            model,
            first_onset=first_onset,
            threshold=self.threshold,
            shape_error=self.shape_follower.error,
            carried=carried,
        )
