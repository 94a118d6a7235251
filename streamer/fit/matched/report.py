"""From fitted components to what is published: pulses, their flags, and live and dead time."""

import math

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
)
from streamer.fit.matched.fit import Fit
from streamer.fit.matched.model import Model
from streamer.fit.matched.penalties import shape_uncertainty
from streamer.fit.matched.render import largest_residual
from streamer.fit.matched.template_error import height_correction
from streamer.fit.results import DeadSpan, Pulse
from streamer.fit.template.shape import PulseShape

# Where disturbances overlap, the later entry names the dead time. For example, a jump in the
# middle of a bin is also fitted with a spike there.
_DEAD_TIME_REASONS = {
    INVERTED: "inverted",
    SPIKE: "spike",
    JUMP: "jump",
    STEP: "step",
    MASKED_STEP: "step",
}

# The paper takes S/N over 35 samples, for a pulse that peaks after 17.43.
_SNR_SPAN_PEAKS, _MIN_SNR_SPAN_SAMPLES = 35 / 17.43, 3.0

# The rest were chosen on simulated data.
POOR_FIT_SIGMAS = 6.0
"""The `chi2_excess` from which a pulse is flagged `poor_fit`."""
# A pulse is `pileup` this near another. With this many such neighbours it is also `crowded`.
_PILEUP_WIDTHS, _CROWDED_NEIGHBOURS = 2.0, 7
# It is `disturbed` this near a jump or an inverted pulse, and this near a step.
_DISTURBED_WIDTHS, _DISTURBED_BY_STEP_WIDTHS = 1.0, 3.0
# Two pulses are one if the rms spread of their onsets is below this many errors of the width.
_SPLIT_PULSE_ERRORS = 1.5
# The share of a shape's uncertainty that `d_width` and `d_rise` may fail to follow.
_UNMODELLED_SHARE = 0.6
# A misfit below the noise rms over this number is never fitted as a pulse.
_HARMLESS_MISFITS_PER_RMS = 3
# A pulse's misfit begins this long before its onset. This share of it decays this much slower.
_MISFIT_LEAD_WIDTHS = 0.5
_SLOW_MISFIT_SHARE, _SLOW_MISFIT_DECAYS = 0.2, 3
# A spike this near the onset of a higher pulse is part of that pulse.
_ONSET_SPIKE_SAMPLES = 2
# A height is corrected by the pulse's own top from this size on, if no neighbour has this share.
_CORRECTED_HEIGHT_RMS, _DOMINATED_SHARE = 30.0, 0.5
# A ratio to the template is given only if its relative error is below this.
_MAX_RATIO_ERROR = 0.25


def passes_threshold(component: Component, threshold: float) -> bool:
    """Whether this is a pulse to publish.

    With its neighbours free, a real pulse in pile-up looks uncertain. With them fixed, noise on a
    tail looks significant. So the threshold applies to the geometric mean of both significances.
    """
    with_neighbours_free = component.height / component.height_error
    product = component.significance * min(with_neighbours_free, component.significance)
    return component.kind == PULSE and component.height > 0 and product >= threshold**2


def without_shape_artefacts(components: list[Component], model: Model) -> list[Component]:
    """Leave out what may be no more than the template's misfit to a far larger pulse."""
    templates = model.templates
    components = _with_split_pulses_joined(components, templates.width_scatter, templates.width)
    misfits = []
    for one in components:
        if one.shape_prior > 0:
            uncertainty = shape_uncertainty(one.significance, templates.width_scatter)
            size = _UNMODELLED_SHARE * abs(one.height) * uncertainty
            if size > model.noise.rms / _HARMLESS_MISFITS_PER_RMS:
                misfits.append((one.onset, size))
    if not misfits:
        return components

    def envelope(lag: float) -> float:
        """The share of a pulse's misfit that may be left `lag` samples after its onset."""
        if lag < -_MISFIT_LEAD_WIDTHS * templates.width:
            return 0.0
        # A wrong decay constant or a second, slow one shows late, so this outlasts the pulse.
        decays = max(lag - templates.peak, 0.0) / templates.decay
        fast = (1 - _SLOW_MISFIT_SHARE + decays) * math.exp(-decays)
        return fast + _SLOW_MISFIT_SHARE * math.exp(-decays / _SLOW_MISFIT_DECAYS)

    return [
        one
        for one in components
        if one.kind == MASKED_STEP
        or all(
            abs(one.height) > size or abs(one.height) > size * envelope(one.onset - onset)
            for onset, size in misfits
        )
    ]


def _with_split_pulses_joined(
    components: list[Component], shape_error: float, width: float
) -> list[Component]:
    """A pulse that starts more gently than the template is fitted as two, a moment apart."""
    joined = components[:1]
    for one in components[1:]:
        last = joined[-1]
        close = one.onset - last.onset < width
        if close and last.kind == one.kind == PULSE and min(last.height, one.height) > 0:
            height, lag = last.height + one.height, one.onset - last.onset
            significance = last.significance + one.significance
            spread = lag * math.sqrt(last.height * one.height) / height
            if spread < _SPLIT_PULSE_ERRORS * shape_uncertainty(significance, shape_error) * width:
                smaller_error = min(last.height_error, one.height_error)
                joined[-1] = last._replace(
                    onset=last.onset + lag * one.height / height,
                    height=height,
                    height_error=max(height / significance, smaller_error),
                    shape_prior=last.shape_prior + one.shape_prior,
                    significance=significance,
                )
                continue
        joined.append(one)
    return joined


def to_pulse(
    component: Component, around: list[Component], fit: Fit, model: Model, origin: int
) -> Pulse:
    """The record of one of the components `around`. `origin` is where the fit's samples begin."""
    templates = model.templates
    width, neighbours, disturbed = templates.width, 0, False
    dominates = component.height > _CORRECTED_HEIGHT_RMS * model.noise.rms
    for other in around:
        lag_widths = (component.onset - other.onset) / width
        if other.kind == PULSE:
            if -_PILEUP_WIDTHS < lag_widths < 2 * _PILEUP_WIDTHS and other is not component:
                dominates &= other.height < _DOMINATED_SHARE * component.height
            neighbours += other is not component and abs(lag_widths) < _PILEUP_WIDTHS
        elif other.kind in (STEP, MASKED_STEP):
            reach = _DISTURBED_BY_STEP_WIDTHS
            disturbed |= -reach < lag_widths < other.masked_samples / width + reach
        elif other.kind != SPIKE:
            disturbed |= abs(lag_widths) < _DISTURBED_WIDTHS
    top = component.onset + templates.peak
    span = max(_SNR_SPAN_PEAKS * templates.peak, _MIN_SNR_SPAN_SAMPLES)
    largest = largest_residual(fit.residuals, top, span) or model.noise.rms
    flags: tuple[str, ...] = ("disturbed",) if disturbed else ()
    flags += ("crowded",) if neighbours >= _CROWDED_NEIGHBOURS else ()
    flags += ("poor_fit",) if component.chi2_excess > POOR_FIT_SIGMAS else ()
    rise_ratio, decay_ratio = _time_constant_ratios(component, model.shape)
    height = component.height
    if dominates:
        sizes = np.array([height, component.d_width, component.d_rise])
        height += height_correction(
            component.onset, sizes, fit.residuals, templates, model.noise.rms
        )
    return Pulse(
        onset=origin + component.onset + templates.lead + model.sampling.onset_shift,
        height=height,
        height_error=component.height_error,
        snr=component.height / largest,
        significance=component.significance,
        pileup=neighbours > 0,
        flags=flags,
        chi2=component.chi2 * model.inflation**2,
        rise_ratio=rise_ratio,
        decay_ratio=decay_ratio,
    )


def _time_constant_ratios(pulse: Component, shape: PulseShape) -> tuple[float, float]:
    """The pulse's rise and decay constants over the template's; NaN where too uncertain."""
    if not pulse.width_change_error < _MAX_RATIO_ERROR:
        return math.nan, math.nan
    has_rise = pulse.rise_change_error < _MAX_RATIO_ERROR
    changes = (pulse.width_change, pulse.rise_change if has_rise else 0.0)
    own = PulseShape(shape.rise_s, shape.decay_s).reshaped(*(min(max(x, -2), 2) for x in changes))
    return own.rise_s / shape.rise_s if has_rise else math.nan, own.decay_s / shape.decay_s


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
        one for one in components if one.kind != PULSE and not _is_onset_spike(one, components)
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


def _is_onset_spike(spike: Component, components: list[Component]) -> bool:
    """Two pulses within a sample or two are fitted as one, with a small spike at its onset."""
    return spike.kind == SPIKE and any(
        one.kind == PULSE
        and abs(one.onset - spike.onset) < _ONSET_SPIKE_SAMPLES
        and one.height > abs(spike.height)
        for one in components
    )
