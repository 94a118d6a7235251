"""Heater steps. A real detector answers a large one non-linearly, so its samples are masked."""

import math
from itertools import zip_longest
from statistics import median, median_high

import numpy as np

from streamer.fit.arrays import Floats, Mask
from streamer.fit.matched.attempt import Attempt, make_attempt
from streamer.fit.matched.components import (
    COMPONENT,
    INVERTED,
    JUMP,
    MASKED_STEP,
    PULSE,
    STEP,
    ComponentArray,
    one_component,
)
from streamer.fit.matched.greedy import MIN_TRAIN_PULSES, TRAIN_GAP_WIDTHS
from streamer.fit.matched.model import Model
from streamer.fit.matched.penalties import FitOptions

# All of these were chosen on simulated data.
LARGE_STEP_RMS = 3.0
"""Steps from this many times the noise rms are masked; smaller ones are fitted as they are."""
# A mask begins this long before the fitted onset, which is no more certain than that.
_MASK_LEAD_WIDTHS = 1.0
# It ends when what is left of the step has decayed to the noise rms over this number.
_MASK_END_RMS_DIVISOR = 8
# A train is no pulses at all if those above this share of its highest have this `chi2_excess`.
_MAIN_PULSE_SHARE, _NOT_PULSES_EXCESS_SIGMAS = 0.2, 20.0
# A train is even if this share of its pulses lie between these multiples of the median height.
_MIN_EVEN_SHARE, _EVEN_LOW, _EVEN_HIGH = 0.6, 0.55, 1.8
# A plateau may fit worse than the train by about one penalty for each further pulse it replaces.
_CHI2_PER_REPLACED_PULSE = 13.0
# From this many even pulses on, its non-linear edges may leave this share of their chi-square too.
_LONG_TRAIN_PULSES, _EDGE_MISFIT_SHARE = 5, 0.02
# A jump of this many times the noise rms is beyond doubt if its `chi2_excess` is below the second.
_PLAIN_JUMP_RMS, _PLAIN_JUMP_EXCESS_SIGMAS = 5.0, 3.0


def is_plain_jump(components: ComponentArray, model: Model) -> Mask:
    """Which are jumps so high and so well fitted that nothing else need be tried in their place."""
    high = abs(components["height"]) > _PLAIN_JUMP_RMS * model.noise.rms
    fitted = components["chi2_excess"] < _PLAIN_JUMP_EXCESS_SIGMAS
    return np.asarray((components["kind"] == JUMP) & high & fitted)


def _of_kind(components: ComponentArray, kind: int) -> list[int]:
    return [index for index, other in enumerate(components["kind"].tolist()) if other == kind]


def mask_large_steps(
    components: ComponentArray, large: float, model: Model, confirmed: bool = False
) -> ComponentArray:
    """Turn steps higher than `large` into masked steps, and join masks that overlap.

    A `confirmed` one is not tried against pulses again.
    """
    templates, kinds = model.templates, components["kind"]
    to_mask = (kinds == MASKED_STEP) | ((kinds == STEP) & (abs(components["height"]) > large))
    masks: list[ComponentArray] = []
    for step in sorted(components[to_mask], key=lambda step: step["onset"]):
        start, stop = step["onset"], step["onset"] + step["masked_samples"]
        keep = step["confirmed"] or confirmed
        if step["kind"] == STEP:
            height_rms = max(abs(step["height"]) / model.noise.rms, 1)
            # A faint, slow tail is left to the creep.
            decay = min(templates.decay, templates.width)
            fading = decay * math.log(_MASK_END_RMS_DIVISOR * height_rms)
            stop = start + templates.peak + fading
            start -= _MASK_LEAD_WIDTHS * templates.width
        if masks and start <= masks[-1]["onset"][0] + masks[-1]["masked_samples"][0]:
            last = masks.pop()[0]
            start = min(start, last["onset"])
            stop = max(stop, last["onset"] + last["masked_samples"])
            keep = keep or last["confirmed"]
        mask = one_component(MASKED_STEP, math.floor(start), step["height"])
        mask["masked_samples"], mask["confirmed"] = math.ceil(stop - start), keep
        masks.append(mask)
    others = components[~to_mask]
    for mask in masks:
        lag = others["onset"] - mask["onset"]
        others = others[(lag < 0) | (lag >= mask["masked_samples"])]
    return np.concatenate([others, *masks])


def steps_for_pulse_train(
    attempt: Attempt, samples: Floats, model: Model, options: FitOptions
) -> ComponentArray | None:
    """The components with masked steps for the first train that is a plateau; None if none is."""
    components = attempt.result.components
    onsets, heights = components["onset"].tolist(), components["height"].tolist()
    gap = TRAIN_GAP_WIDTHS * model.templates.width
    for kind in (PULSE, INVERTED):
        indices = sorted(_of_kind(components, kind), key=onsets.__getitem__)
        train: dict[int, float] = {}
        for index, following in zip_longest(indices, indices[1:]):
            train[index] = abs(heights[index])
            if following is None or onsets[following] - onsets[index] >= gap:
                if len(train) >= MIN_TRAIN_PULSES:
                    replaced = _try_plateau(attempt, train, samples, model, options)
                    if replaced is not None:
                        return replaced
                train = {}
    return None


def _try_plateau(
    attempt: Attempt,
    train: dict[int, float],
    samples: Floats,
    model: Model,
    options: FitOptions,
) -> ComponentArray | None:
    """`train` holds the heights of a row of pulses, in order of onset and keyed by their index."""
    result, segment = attempt.result, attempt.segment
    components, highest = result.components, max(train.values())
    main = [index for index, height in train.items() if height > _MAIN_PULSE_SHARE * highest]
    excess = components["chi2_excess"][main].tolist()
    if len(main) >= MIN_TRAIN_PULSES and median(excess) > _NOT_PULSES_EXCESS_SIGMAS:
        # Whatever this is, it is not pulses: mask it as a step at each of them.
        steps = components[main]
        steps["kind"] = STEP
        with_steps = np.concatenate([np.delete(components, [*train]), steps])
        return mask_large_steps(with_steps, 0.0, model, confirmed=True)

    # Real pulses on the plateau stand out from its even train, and stay in the fit.
    usual = median_high(train.values())
    even = [index for index, height in train.items() if height < _EVEN_HIGH * usual]
    alike = sum(train[index] > _EVEN_LOW * usual for index in even)
    if alike < max(MIN_TRAIN_PULSES, _MIN_EVEN_SHARE * len(train)):
        return None
    onsets = components["onset"][even]
    half_gap = (onsets[-1] - onsets[0]) / (2 * (len(onsets) - 1))
    ends = [one_component(STEP, at, 0.0) for at in (onsets[0] - half_gap, onsets[-1] + half_gap)]
    with_steps = np.concatenate([np.delete(components, even), *ends], dtype=COMPONENT)
    options, terms = options._replace(refit_only=True), len(segment.basis)
    trial = make_attempt(
        samples, segment.misfit_variance, with_steps, terms, model.templates, options
    ).result
    allowance = _CHI2_PER_REPLACED_PULSE * (len(even) - MIN_TRAIN_PULSES)
    if alike >= _LONG_TRAIN_PULSES:
        allowance += _EDGE_MISFIT_SHARE * float(np.sum(components["significance"][even] ** 2))
    worse = options.work_left[0] < 0 or trial.chi2 > result.chi2 + allowance
    if worse or len(_of_kind(trial.components, STEP)) < len(ends):
        return None
    return mask_large_steps(trial.components, 0.0, model, confirmed=True)
