"""What the raw residuals of a finished fit show of each pulse's top."""

import math

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.compiled import add_scaled, dot, part
from streamer.fit.matched.components import JUMP, PULSE, ComponentArray, is_part_of_pulse
from streamer.fit.matched.render import largest_size
from streamer.fit.matched.template_error import pulse_variance
from streamer.fit.matched.templates import (
    D_RISE_WAVE,
    D_WIDTH_WAVE,
    PULSE_WAVE,
    Templates,
    sample_wave,
)
from streamer.fit.template.scatter import MISFIT_MARGIN

# The paper takes S/N over 35 samples, for a pulse that peaks after 17.43.
_SNR_SPAN_PEAKS, _MIN_SNR_SPAN_SAMPLES = 35 / 17.43, 3.0

# The rest were chosen on simulated data.
HIGH_PULSE_RMS = 30.0
"""From this many times the noise rms on, the template's error counts in a pulse's height."""
# A pulse's top is averaged over this share of its rise. Beyond this many times the noise rms, a
# difference from the fit is believed whatever the scatter says.
_TOP_PEAKS, _CERTAIN_DIFFERENCE_RMS = 0.4, 4.0


@part
def measure_tops(
    components: ComponentArray, residuals: Floats, templates: Templates, noise_rms: float
) -> None:
    """Set each pulse's `largest_residual` and `height_correction`."""
    reach = max(_SNR_SPAN_PEAKS * templates.peak, _MIN_SNR_SPAN_SAMPLES) / 2
    for i in range(len(components)):
        one = components[i]
        top = one["onset"] + templates.peak
        near = residuals[max(math.ceil(top - reach), 0) : max(math.ceil(top + reach), 0)]
        one["largest_residual"], one["height_correction"] = largest_size(near) or noise_rms, 0.0
        if one["kind"] == PULSE and one["height"] > HIGH_PULSE_RMS * noise_rms:
            one["height_correction"] = _correction(components, i, residuals, templates, noise_rms)


@part
def _correction(
    components: ComponentArray,
    index: int,
    residuals: Floats,
    templates: Templates,
    noise_rms: float,
) -> float:
    """The Wiener estimate between the fitted height and the top of the pulse itself.

    Where the template's error outweighs the noise, the top is the better measure.
    """
    one = components[index]
    onset, height, rise = one["onset"], one["height"], templates.peak - templates.lead
    span, before = max(int(_TOP_PEAKS * rise), 1), math.ceil(rise) + 2
    first, count = math.ceil(onset), math.ceil(templates.peak + rise) + span
    if first < before or first + count > len(residuals):
        return 0.0
    around = residuals[first - before : first + count].copy()
    for i in range(len(components)):
        lag, size = components[i]["onset"] - onset, components[i]["height"]
        if components[i]["kind"] == JUMP and is_part_of_pulse(
            JUMP, lag, size / height, templates.peak
        ):
            for at in range(max(math.ceil(onset + lag) - first + before, 0), len(around)):
                around[at] += size
    own, template = around[before:], np.empty(count)
    waves, sizes = (D_RISE_WAVE, D_WIDTH_WAVE, PULSE_WAVE), (one["d_rise"], one["d_width"], height)
    for term in range(len(waves)):  # The last one leaves the pulse in `template`.
        sample_wave(template, templates.raw[waves[term]], first - onset, False)
        add_scaled(own, sizes[term], template)
    ones, own_top, template_top = np.ones(max(span, before)), 0.0, 0.0
    for i in range(count - span + 1):
        own_top = max(own_top, dot(own[i : i + span], ones) / span)
        template_top = max(template_top, dot(template[i : i + span], ones) / span)
    difference = (own_top - dot(around[:before], ones) / before) / template_top - height
    if math.isnan(dot(around, around)):
        return 0.0
    power = dot(templates.optimal_filter, templates.optimal_filter) / templates.width
    at_top = min(templates.misfit_lead + int(templates.peak), len(templates.misfit_variance) - 1)
    offset = height / templates.usual_height - 1
    expected = pulse_variance(height, offset, at_top, templates) / power / MISFIT_MARGIN**2
    variance = max(expected, difference**2 - (_CERTAIN_DIFFERENCE_RMS * noise_rms) ** 2)
    correction: float = difference * variance / (variance + noise_rms**2)
    return correction
