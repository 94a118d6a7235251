"""Tests that tell why a fit holds a burst of pulses.

Besides particles, the cause can be new noise, a kink in the baseline, or pile-up too dense to fit.
"""

import math
from dataclasses import dataclass

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.matched.components import MASKED_STEP, PULSE, Component
from streamer.fit.matched.first_noise import quiet_blocks
from streamer.fit.matched.fit import Fit
from streamer.fit.matched.model import Model
from streamer.fit.matched.report import POOR_FIT_SIGMAS
from streamer.fit.noise import COEFFICIENT_CHI2, difference_rms

# All of these were chosen on simulated data.
# Occupancy is averaged over this long. The prior count keeps a quiet channel's above zero.
_MEMORY_WIDTHS, _PRIOR_COMPONENTS = 400, 2
# A fit is unusual if it exceeds the expected count by this many Poisson errors and this many more.
_EXCESS_SIGMAS, _EXCESS_COMPONENTS = 3, 4
# A channel is crowded from this occupancy on.
_CROWDED_PER_WIDTH = 0.35
# A fit is dense from this occupancy on. A masked step counts as several components.
_DENSE_COMPONENTS_PER_WIDTH, _COMPONENTS_PER_MASK = 1.1, 4

# Only a pulse this faint can be a piece of baseline, since a larger one shows its sharp start.
# For one that fits poorly, the limit is this many times higher.
_FAINT_SIGMAS, _POOR_FIT_FACTOR = 22.0, 4
# Until the rate of faint pulses is known, it is taken to be high: this many in this long.
_PRIOR_FAINT_PULSES, _PRIOR_FAINT_WIDTHS = 3, 20
# Faint pulses this close form a train. It is baseline if it has this many, and is this unlikely.
_FAINT_GAP_WIDTHS, _MIN_FAINT_TRAIN, _TRAIN_CHANCE = 2.2, 3, 3e-3
_MAX_FOLLOW_CHANCE = 0.99  # Only keeps a logarithm away from zero.

# The noise has dropped below this reduced chi-square; or below this variance of the optimal
# filter's output, if that was measured on this many samples.
_DROPPED_CHI2, _DROPPED_TRIGGER_VARIANCE, _MIN_TRIGGER_SAMPLES = 0.5, 0.05, 400

# Saturation is judged on this much data. This quantile of it must lie above the baseline by this
# share of its own rms plus this many times the noise rms.
_MIN_SATURATION_WIDTHS, _FLOOR_QUANTILE = 4, 0.02
_LIFT_OWN_RMS, _LIFT_NOISE_RMS = 0.5, 3
# Pile-up is slow: it exceeds the fast noise by this factor.
_SLOW_OVER_FAST = 3
# Skewness is measured on this many samples at least, clipped at this many sigma.
_MIN_SKEWNESS_SAMPLES, _SKEWNESS_CLIP_SIGMAS = 100, 4
# Pile-up needs this skewness, and this many of its errors; but only the third number if expected.
_PILEUP_SKEWNESS, _PILEUP_SKEWNESS_SIGMAS, _EXPECTED_PILEUP_SKEWNESS = 0.3, 4, -0.1

# One model beats another by this much chi-square. Each unused sample adds the second number.
_DECISIVE_CHI2, _UNUSED_SAMPLE_CHI2 = 30.0, 0.6


@dataclass
class Occupancy:
    """How many components a channel usually has in a pulse width. The sums fade with age."""

    widths: float = 0.0
    """The time that the counts cover."""
    component_count: float = 0.0
    faint_pulse_count: float = 0.0

    def note(self, components: list[Component], widths: float) -> None:
        """Count the components that have settled in this much time."""
        fade = math.exp(-widths / _MEMORY_WIDTHS)
        self.widths = fade * self.widths + widths
        self.component_count = fade * self.component_count + len(components)
        self.faint_pulse_count = fade * self.faint_pulse_count + sum(map(_is_faint, components))

    @property
    def per_width(self) -> float:
        """The usual count. It errs high until some time has been seen."""
        count = self.component_count + _PRIOR_FAINT_PULSES
        return count / (self.widths + _PRIOR_FAINT_WIDTHS)

    @property
    def is_crowded(self) -> bool:
        """Whether most pulses lie on the tail of another."""
        return self.per_width > _CROWDED_PER_WIDTH

    def is_exceeded_by(self, fit: Fit, widths: float) -> bool:
        """Whether a fit of this much time holds far more components than usual."""
        count = self.component_count + _PRIOR_COMPONENTS
        expected = widths * count / self.widths if self.widths else math.inf
        limit = expected + _EXCESS_SIGMAS * math.sqrt(expected) + _EXCESS_COMPONENTS
        return fit.overloaded or len(fit.components) > limit

    def faint_trains(self, components: list[Component], width: float) -> list[tuple[float, float]]:
        """The first and last onset of each row of faint pulses that is too long to be chance."""
        if len(components) < _MIN_FAINT_TRAIN:
            return []
        onsets = [one.onset for one in components if _is_faint(one)]
        if len(onsets) < _MIN_FAINT_TRAIN:
            return []
        count = self.faint_pulse_count + _PRIOR_FAINT_PULSES
        per_width = count / (self.widths + _PRIOR_FAINT_WIDTHS)
        follow_chance = min(-math.expm1(-per_width * _FAINT_GAP_WIDTHS), _MAX_FOLLOW_CHANCE)
        needed = max(1 + math.log(_TRAIN_CHANCE) / math.log(follow_chance), _MIN_FAINT_TRAIN)
        trains, first = [], 0
        for index, onset in enumerate([*onsets[1:], math.inf], start=1):
            if onset - onsets[index - 1] > _FAINT_GAP_WIDTHS * width:
                if index - first >= needed:
                    trains.append((onsets[first], onsets[index - 1]))
                first = index
        return trains


def _is_faint(component: Component) -> bool:
    factor = _POOR_FIT_FACTOR if component.chi2_excess > POOR_FIT_SIGMAS else 1
    return component.kind == PULSE and component.significance < _FAINT_SIGMAS * factor


def is_dense(fit: Fit, widths: float) -> bool:
    """Whether a fit of this much time holds nearly as much as can be fitted."""
    kinds = fit.components["kind"].tolist()
    count = len(kinds) + (_COMPONENTS_PER_MASK - 1) * int(kinds.count(MASKED_STEP))
    return fit.overloaded or count > _DENSE_COMPONENTS_PER_WIDTH * widths


def noise_dropped(fit: Fit) -> bool:
    """Whether the noise is far below the model, which then keeps the threshold too high."""
    squares, samples = fit.result.trigger_squares, fit.result.trigger_samples
    looks_quiet = fit.chi2 < _DROPPED_CHI2 or (
        samples > _MIN_TRIGGER_SAMPLES and squares < _DROPPED_TRIGGER_VARIANCE * samples
    )
    # Samples that are weighted down for a large pulse look quiet too.
    variance, segment = fit.segment.misfit_variance, fit.segment
    return looks_quiet and int(np.count_nonzero(variance > segment.sigma**2)) <= segment.used / 4


def pileup_saturated(samples: Floats, baseline: float, model: Model) -> bool:
    """Whether the samples vary slowly and never come down to the baseline, as in dense pile-up."""
    present, width = samples[~np.isnan(samples)], model.templates.width
    if len(present) < _MIN_SATURATION_WIDTHS * width:
        return False
    own_rms = math.sqrt(np.nanmean(quiet_blocks(present, width) ** 2))
    lift = np.quantile(present, _FLOOR_QUANTILE) - baseline
    lifted = lift > _LIFT_OWN_RMS * own_rms + _LIFT_NOISE_RMS * model.noise.rms
    # A change of gain lifts the level too, but it raises the fast noise along with the slow.
    # Third differences of white noise have 10 times the variance of first ones.
    fast_rms = difference_rms(np.diff(present, 2)) / math.sqrt(10)
    slow_over_fast = own_rms / model.noise.rms / max(fast_rms / model.noise.sigma, 1.0)
    return bool(lifted and slow_over_fast > _SLOW_OVER_FAST)


def noise_is_pileup(fit: Fit, model: Model, expected: bool) -> bool:
    """Whether the model's noise is slow and skewed upwards, like pulses too dense to tell apart.

    Less evidence will do where pile-up is `expected`.
    """
    white = np.convolve(fit.residuals, model.noise.whitener, "valid")
    white = white[~np.isnan(white)]
    if len(white) < _MIN_SKEWNESS_SAMPLES or not white.any():
        return False
    white = (white - white.mean()) / white.std()
    white = np.clip(white, -_SKEWNESS_CLIP_SIGMAS, _SKEWNESS_CLIP_SIGMAS)
    skewness = float(np.mean((white - white.mean()) ** 3))
    error = math.sqrt(6 / len(white))  # Of the skewness of Gaussian noise.
    needed = max(_PILEUP_SKEWNESS, _PILEUP_SKEWNESS_SIGMAS * error)
    slow = model.noise.rms > _SLOW_OVER_FAST * model.noise.sigma
    return slow and skewness > (_EXPECTED_PILEUP_SKEWNESS if expected else needed)


def explains_better(fit: Fit, model: Model, other: Fit, other_model: Model) -> bool:
    """Whether `fit` is far likelier than `other`, a fit of the same samples under another model."""
    if fit.overloaded or other.overloaded:
        return not fit.overloaded
    margin = _DECISIVE_CHI2 / len(fit.residuals)
    return _cost_per_sample(fit, model) + margin < _cost_per_sample(other, other_model)


def _cost_per_sample(fit: Fit, model: Model) -> float:
    """Minus twice the log-likelihood, plus all penalties, for each sample that was used."""
    weights = fit.segment.weights[fit.segment.weights > 0] * model.inflation
    chi2 = fit.result.chi2
    penalties = fit.result.penalised_chi2 - chi2 + COEFFICIENT_CHI2 * len(model.noise.whitener)
    penalties += _UNUSED_SAMPLE_CHI2 * (len(fit.residuals) - len(weights))
    total = chi2 * model.inflation**2 + penalties - 2 * float(np.log(weights).sum())
    return total / len(weights) if len(weights) else math.inf
