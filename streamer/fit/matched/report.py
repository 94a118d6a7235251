"""From fitted components to what is published: pulses, their flags, and live and dead time."""

import math
from bisect import insort
from dataclasses import replace

import numpy as np

from streamer.fit.arrays import runs
from streamer.fit.matched.components import (
    INVERTED,
    JUMP,
    MASKED_STEP,
    PULSE,
    SPIKE,
    STEP,
    Component,
    is_part_of_pulse,
)
from streamer.fit.matched.fit import Fit
from streamer.fit.matched.model import Model
from streamer.fit.matched.own_shape import MIN_BUMP_RMS
from streamer.fit.matched.pulse_top import HIGH_PULSE_RMS
from streamer.fit.matched.templates import PULSE_WAVE
from streamer.fit.results import DeadSpan, FitResult, Pulse
from streamer.fit.template.scatter import LARGE_SHARE, MISFIT_MARGIN

# Where disturbances overlap, the later entry names the dead time. For example, a jump in the
# middle of a bin is also fitted with a spike there.
_DEAD_TIME_REASONS = {
    INVERTED: "inverted",
    SPIKE: "spike",
    JUMP: "jump",
    STEP: "step",
    MASKED_STEP: "step",
}

# The rest were chosen on simulated data.
POOR_FIT_SIGMAS = 6.0
"""The `chi2_excess` from which a pulse is flagged `poor_fit`."""
# So is one whose residuals reach this share of its height, beyond the noise.
_POOR_FIT_SHARE = 0.05
# A pulse is `pileup` this near another. With this many such neighbours it is also `crowded`.
_PILEUP_WIDTHS, _CROWDED_NEIGHBOURS = 2.0, 7
# It is `disturbed` this near a jump or an inverted pulse, and this near a step.
_DISTURBED_WIDTHS, _DISTURBED_BY_STEP_WIDTHS = 1.0, 3.0
# Two pulses are one if the variance of their onsets, in rise times, is below this many times the
# trend of the width.
_SPLIT_PULSE_TRENDS = 2.5
# So are two this close.
_UNRESOLVED_SAMPLES = 2.2
# On top of high pulses, a pulse has to exceed this many times the distortion that their change of
# shape with height allows.
_MISFIT_TRENDS = 4.5
# A height is corrected by the pulse's own top only if no neighbour has this share of it.
_DOMINATED_SHARE = 0.5
# A larger share than this comes from something else in the residuals.
_MAX_CORRECTION = 0.5


def passes_threshold(component: Component, threshold: float) -> bool:
    """Whether this is a pulse to publish.

    With its neighbours free, a real pulse in pile-up looks uncertain. With them fixed, noise on a
    tail looks significant. So the threshold applies to the geometric mean of both significances.
    """
    with_neighbours_free = component.height / component.height_error
    product = component.significance * min(with_neighbours_free, component.significance)
    # Where the rise is too short to fix the onset, the error with all else free can be any size.
    is_clear = product >= threshold**2 or component.significance > threshold**2
    return component.kind == PULSE and component.height > 0 and is_clear


def is_misfit_of_others(pulse: Component, around: list[Component], model: Model) -> bool:
    """Whether it is no larger than what a non-linear readout makes of the high pulses under it."""
    templates = model.templates
    if pulse.height > LARGE_SHARE * templates.usual_height:
        return False
    shape, level = templates.raw[PULSE_WAVE, 0], 0.0
    for other in around:
        if other.kind == PULSE and 0 < (lag := int(pulse.onset - other.onset)) < len(shape):
            level += other.height * shape.item(lag)
    offset = level / templates.usual_height - 1
    return pulse.height < _MISFIT_TRENDS * templates.width_trend * offset * level


def with_split_pulses_joined(components: list[Component], model: Model) -> list[Component]:
    """Where the shape changes with height, one pulse may be fitted as two, a moment apart."""
    templates, joined = model.templates, components[:1]
    limit = (
        _SPLIT_PULSE_TRENDS
        * model.shape.scatter.width_trend
        * (templates.peak - templates.lead) ** 2
    )
    for one in components[1:]:
        last = joined[-1]
        lag, total = abs(one.onset - last.onset), last.height + one.height
        is_near = lag < templates.width and last.kind == one.kind == PULSE
        # Two pulses differ from one by the variance of their onsets.
        is_alike = lag < _UNRESOLVED_SAMPLES or lag**2 * last.height * one.height < limit * total**2
        if not (is_near and is_alike):
            joined.append(one)
            continue
        pulse, shift = templates.raw[PULSE_WAVE, 0], round(lag)
        top = np.max(last.height * pulse[shift:] + one.height * pulse[: len(pulse) - shift])
        height, significance = float(top / pulse.max()), last.significance + one.significance
        joined[-1] = max(last, one, key=lambda part: part.height)._replace(
            height=height,
            height_error=max(height / significance, min(last.height_error, one.height_error)),
            significance=significance,
        )
    return joined


def to_pulse(component: Component, around: list[Component], model: Model, origin: int) -> Pulse:
    """The record of one of the components `around`. `origin` is where the fit's samples begin."""
    templates = model.templates
    width, neighbours, disturbed, dominates = templates.width, 0, False, True
    for other in around:
        lag_widths = (component.onset - other.onset) / width
        if other.kind == PULSE:
            if -_PILEUP_WIDTHS < lag_widths < 2 * _PILEUP_WIDTHS and other is not component:
                dominates &= other.height < _DOMINATED_SHARE * component.height
            neighbours += other is not component and abs(lag_widths) < _PILEUP_WIDTHS
        elif other.kind in (STEP, MASKED_STEP):
            reach = _DISTURBED_BY_STEP_WIDTHS
            disturbed |= -reach < lag_widths < other.masked_samples / width + reach
        elif other.kind != SPIKE and not _is_part_of(other, component, model):
            disturbed |= abs(lag_widths) < _DISTURBED_WIDTHS
    flags: tuple[str, ...] = ("disturbed",) if disturbed else ()
    flags += ("crowded",) if neighbours >= _CROWDED_NEIGHBOURS else ()
    flags += ("poor_fit",) if fits_poorly(component, model) else ()
    rise_ratio, decay_ratio = _time_constant_ratios(component, model)
    height = component.height
    if dominates and abs(component.height_correction) < _MAX_CORRECTION * height:
        height += component.height_correction
    return Pulse(
        onset=origin + component.onset + templates.lead + model.sampling.onset_shift,
        height=height,
        height_error=component.height_error,
        snr=component.height / component.largest_residual,
        significance=component.significance,
        pileup=neighbours > 0,
        flags=flags,
        chi2=component.chi2 * model.inflation**2,
        rise_ratio=rise_ratio,
        decay_ratio=decay_ratio,
    )


def fits_poorly(pulse: Component, model: Model) -> bool:
    """Whether it earns the flag `poor_fit`.

    Chi-square allows for a template that is known to be wrong, so the residuals count too.
    """
    allowed = _POOR_FIT_SHARE * pulse.height + POOR_FIT_SIGMAS * model.noise.rms
    return pulse.chi2_excess > POOR_FIT_SIGMAS or pulse.largest_residual > allowed


def _time_constant_ratios(pulse: Component, model: Model) -> tuple[float, float]:
    # The errors of a high pulse come from the template's misfit, with its margin.
    is_high = pulse.height > HIGH_PULSE_RMS * model.noise.rms
    scale = MISFIT_MARGIN**-2 if is_high else 1.0
    width_error, rise_error = scale * pulse.width_change_error, scale * pulse.rise_change_error
    return model.shape.time_constant_ratios(
        pulse.width_change, width_error, pulse.rise_change, rise_error
    )


def outweighs_dead_time(
    pulse: Component, record: Pulse, span: DeadSpan, around: list[Component], model: Model
) -> bool:
    """Whether a pulse is too large to be a piece of the disturbance in which it begins."""
    reach = _DISTURBED_BY_STEP_WIDTHS * model.templates.width
    near = [one for one in around if one.kind != PULSE and abs(one.onset - pulse.onset) < reach]
    least = max([MIN_BUMP_RMS * model.noise.rms, *(2 * abs(one.height) for one in near)])
    # At the very start of a gap, the fit has seen the pulse begin.
    is_hidden = span.reason == "missing" and record.onset > span.start + model.templates.peak / 4
    is_doubtful = is_hidden or span.reason in ("start", "end") or "poor_fit" in record.flags
    return not is_doubtful and pulse.height > least


def with_live_pulses(settled: FitResult, pulses: list[Pulse], origin: int) -> FitResult:
    """Add those whose onsets, counted from `origin`, have settled. Each onset's sample is live."""
    for pulse in pulses:
        at = math.floor(onset := origin + pulse.onset)
        if settled.start <= at < settled.stop:
            insort(settled.pulses, replace(pulse, onset=onset), key=lambda one: one.onset)
            settled.dead = [
                DeadSpan(start, stop, span.reason)
                for span in settled.dead
                for start, stop in (
                    (span.start, min(span.stop, at)),
                    (max(span.start, at + 1), span.stop),
                )
                if start < stop
            ]
    return settled


def dead_spans(
    components: list[Component],
    trains: list[tuple[float, float]],
    fit: Fit,
    model: Model,
    lo: int,
    hi: int,
    origin: int,
) -> list[DeadSpan]:
    """Dead time among the fit's samples `lo` to `hi`, as positions in the stream.

    `trains` are the first and last onsets of rows of faint pulses that stand in for baseline.
    """
    disturbances = [
        one
        for one in components
        if one.kind != PULSE and not any(_is_part_of(one, pulse, model) for pulse in components)
    ]
    # The samples that fill the whitening filter are unusable in every fit.
    whole = fit.segment.used == len(fit.residuals) - len(model.noise.whitener) + 1
    if whole and not disturbances and not trains:
        return []
    usable = fit.segment.weights[lo:hi]
    reasons = np.where(usable > 0, "", "missing").astype("U8")
    if origin + lo == 0:  # The whitening filter has to fill first.
        reasons[: len(model.noise.whitener) - 1] = "start"
    for first, last in trains:
        reasons[max(math.floor(first) - lo, 0) : max(math.floor(last) + 1 - lo, 0)] = "baseline"
    for kind, reason in _DEAD_TIME_REASONS.items():
        for one in disturbances:
            if one.kind == kind:
                start = math.ceil(one.onset) - lo
                reasons[max(start, 0) : max(start + _dead_samples(one, model), 0)] = reason
    spans = [
        DeadSpan(origin + lo + start, origin + lo + stop, reason)
        for reason in set(reasons.tolist()) - {""}
        for start, stop in runs(reasons == reason)
    ]
    return sorted(spans, key=lambda span: span.start)


def _dead_samples(disturbance: Component, model: Model) -> int:
    """For how long after its onset a disturbance would hide a pulse."""
    if disturbance.kind == MASKED_STEP:
        return math.ceil(disturbance.masked_samples + len(model.noise.whitener) - 1)
    return math.ceil(model.templates.peak) if disturbance.kind in (INVERTED, STEP) else 1


def _is_part_of(piece: Component, pulse: Component, model: Model) -> bool:
    if pulse.kind != PULSE or pulse.height <= 0:
        return False
    lag, share = piece.onset - pulse.onset, piece.height / pulse.height
    return is_part_of_pulse(piece.kind, lag, share, model.templates.peak)
