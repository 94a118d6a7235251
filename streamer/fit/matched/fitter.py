"""One channel's successive fits, under a noise model that follows the data."""

import math
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.matched.atypical import with_atypical_pulses
from streamer.fit.matched.components import NO_COMPONENTS, Component, ComponentArray
from streamer.fit.matched.diagnostics import (
    Occupancy,
    explains_better,
    is_dense,
    noise_dropped,
    noise_is_pileup,
    pileup_saturated,
)
from streamer.fit.matched.first_noise import first_model
from streamer.fit.matched.fit import NO_MISFIT, Fit, fit_segment
from streamer.fit.matched.interference import Interference, Task
from streamer.fit.matched.lengths import HopLengths
from streamer.fit.matched.model import Model
from streamer.fit.matched.noise_follower import NoiseFollower
from streamer.fit.matched.noise_learning import MIN_NOISE_SAMPLES, noise_from_residuals
from streamer.fit.matched.rounding import above_rounding, rounding_model
from streamer.fit.results import FitResult
from streamer.fit.sampling import FitSampling
from streamer.fit.template.shape import PulseShape
from streamer.fit.window import Window

FitterState = Literal["learning_noise", "fitting", "pileup_saturated"]
NoFit = Literal["no_noise_model", "overload"]
"""Why a hop has no fit."""

# All of these were chosen on simulated data.
# The first noise model needs this share of the warm-up's samples to be present.
_MIN_WARM_UP_SHARE = 0.75
# A noise model that is to replace another needs this many samples.
_MIN_RELEARNING_SAMPLES = 4 * MIN_NOISE_SAMPLES
# Saturation that lasts this long may be a new baseline with new noise, so it is fitted again.
_SATURATED_HOPS_PER_RETRY = 32


class Hop(NamedTuple):
    """What one fit is given."""

    samples: Floats
    start: ComponentArray = NO_COMPONENTS
    known_misfit: Floats = NO_MISFIT


@dataclass
class MatchedFitter:
    """A state machine that decides, hop by hop, whether to fit and under which noise model."""

    shape: PulseShape
    sampling: FitSampling
    lengths: HopLengths
    threshold: float
    state: FitterState = "learning_noise"
    saturated_hops: int = 0
    """How many hops in a row have been lost to pile-up."""
    model: Model | None = None
    """None exactly while the state is `learning_noise`."""
    occupancy: Occupancy = field(default_factory=Occupancy)
    noise_follower: NoiseFollower = field(default_factory=NoiseFollower)
    interference: Interference = field(default_factory=Interference)
    has_new_template: bool = False
    """Slow noise may then prove to be small pulses, which the earlier template had hidden."""
    coarse_step: float = 0.0
    """One count of a converter whose noise is below that, and otherwise zero."""

    def fit(self, hop: Hop, baseline: float, position: int, final: bool) -> Fit | NoFit:
        """Take the state machine through one hop, and return the fit or why there is none.

        From              To                When
        learning_noise    fitting           There are enough samples for a noise model.
        learning_noise    pileup_saturated  The same, if the previous model was learned on pile-up.
        fitting           fitting           The fit is as usual, or no pile-up explains why not.
                                            In the second case a new noise model is tried.
        fitting           pileup_saturated  The fit is dense and the signal stays above the
                                            baseline, or a new noise model proves to be pile-up.
        fitting           learning_noise    The very first noise model proves to be pile-up.
        pileup_saturated  pileup_saturated  The signal stays above the baseline. No fit is run.
        pileup_saturated  as from fitting   The signal has come down, or a retry is due.

        Only a hop that ends in `fitting` can have a fit. `baseline` is the last one known, or NaN,
        and `position` is where the unsettled samples begin in the stream.
        """
        if self.state == "learning_noise":
            self.model = self._first_model(hop.samples, final)
            if self.model is None:
                return "no_noise_model"
            self.state = "pileup_saturated" if self.saturated_hops else "fitting"
        self.state, fit = self._next_state(hop, baseline, position)
        self.saturated_hops = 0 if self.state == "fitting" else self.saturated_hops + 1
        return "overload" if fit is None else fit

    @property
    def _least_step(self) -> float:
        """The size of the steps that are noise: those of rounding, or of a small square wave."""
        return max(self.coarse_step, self.interference.square.unresolved_step)

    def _first_model(self, samples: Floats, final: bool) -> Model | None:
        lengths, present = self.lengths, np.count_nonzero(samples == samples)
        overdue = final or len(samples) > lengths.context + lengths.longest_wait
        if present < (MIN_NOISE_SAMPLES if overdue else _MIN_WARM_UP_SHARE * lengths.warm_up):
            return None
        self.interference.subtract_pickup(samples, lengths.width)
        if self._least_step:
            return rounding_model(self.shape, self.sampling, self._least_step)
        return first_model(samples, self.shape, self.sampling, lengths.first_onset)

    def _next_state(
        self, hop: Hop, baseline: float, position: int
    ) -> tuple[FitterState, Fit | None]:
        """The transitions from `fitting` and `pileup_saturated`."""
        model, first_onset, samples = self.model, self.lengths.first_onset, hop.samples
        assert model is not None
        self.model = model = above_rounding(model, self._least_step)
        newest = samples[-2 * self.lengths.margin :]
        widths = (len(samples) - first_onset) / self.lengths.width
        retry = (self.saturated_hops + 1) % _SATURATED_HOPS_PER_RETRY == 0
        expect_pileup = self.state == "pileup_saturated" and not retry
        if expect_pileup and pileup_saturated(newest, baseline, model):
            return "pileup_saturated", None

        fit = self.interference.fit(Task(*hop, model, first_onset, self.threshold))
        self.model = model = above_rounding(model, self._least_step)
        fit = with_atypical_pulses(fit, samples, hop.known_misfit, model, self.occupancy)
        if math.isnan(baseline) and noise_is_pileup(fit, model, expect_pileup):
            self.model = None
            return "learning_noise", None
        is_quieter = noise_dropped(fit) and not self._least_step
        is_doubtful = self.has_new_template and len(model.noise.whitener) > 1
        self.has_new_template = False
        if not (self.occupancy.is_exceeded_by(fit, widths) or is_quieter or is_doubtful):
            return "fitting", fit

        # The fit is unusual. The cause is pile-up, or new noise, or else a real burst of pulses.
        if not retry and is_dense(fit, widths) and pileup_saturated(newest, baseline, model):
            return "pileup_saturated", None
        if (better := self._better_noise_model(samples[first_onset:], model)) is None:
            return "fitting", None if fit.overloaded else fit
        new_model, trial = better
        if noise_is_pileup(trial, new_model, expect_pileup):
            return "pileup_saturated", None
        self.model, self.noise_follower = new_model, NoiseFollower(position)
        fit = self._fit(hop, new_model, first_onset)
        fit = with_atypical_pulses(fit, samples, hop.known_misfit, new_model, self.occupancy)
        # It may be that neither model suits the hop in which the noise changed.
        return "fitting", None if self.occupancy.is_exceeded_by(fit, widths) else fit

    def _better_noise_model(self, recent: Floats, model: Model) -> tuple[Model, Fit] | None:
        """A model learned from the recent samples, and its fit of them, if it is far likelier.

        Older samples are left out of the comparison, since they would favour the older noise.
        """
        if np.count_nonzero(recent == recent) < _MIN_RELEARNING_SAMPLES:
            return None
        if (new_model := first_model(recent, self.shape, self.sampling, 0)) is None:
            return None
        new_model = above_rounding(new_model, self._least_step)
        new, old = (self._fit(Hop(recent), each, 0) for each in (new_model, model))
        return (new_model, new) if explains_better(new, new_model, old, model) else None

    def _fit(self, hop: Hop, model: Model, first_onset: int) -> Fit:
        return fit_segment(
            hop.samples,
            model,
            first_onset=first_onset,
            threshold=self.threshold,
            start=hop.start,
            known_misfit=hop.known_misfit,
        )

    def learn(
        self, fit: Fit, components: list[Component], settled: FitResult, residuals: Window
    ) -> None:
        """Update the noise model from a fit, and from the components that settled in it."""
        assert self.model is not None
        self.occupancy.note(components, (settled.stop - settled.start) / self.lengths.width)
        model = self.noise_follower.update(self.model, fit, settled, residuals)
        if self._least_step:  # The trigger's noise was measured against the floor, not this model.
            model, self.noise_follower.trigger_squares = replace(model, inflation=1.0), 0.0
        elif self.interference.take_lines_from(residuals, model):
            noise = noise_from_residuals(residuals.values, 0.0, model, 0.0)
            model, self.noise_follower = Model(self.shape, self.sampling, noise), NoiseFollower()
        if model.is_crowded != self.occupancy.is_crowded:
            model = replace(model, is_crowded=self.occupancy.is_crowded)
        self.model = above_rounding(model, self._least_step)
