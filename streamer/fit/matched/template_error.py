"""The template's error as noise that grows with the pulse.

Around a large pulse the samples are weighted down, by as much as real pulses were seen to differ
from the template there. A second pulse then has to beat that scatter, and not only the noise.
"""

import math

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.compiled import add_scaled, dot, kernel, leaf
from streamer.fit.matched.components import ComponentArray, is_pulse_shaped
from streamer.fit.matched.segment import Segment
from streamer.fit.matched.templates import (
    D_RISE_WAVE,
    D_WIDTH_WAVE,
    PULSE_WAVE,
    Templates,
    sample_wave,
)
from streamer.fit.template.scatter import MISFIT_MARGIN
from streamer.fit.template.shape import MAX_SHAPE_CHANGE

# All of these were chosen on simulated data.
# A pulse whose misfit stays below this share of the noise variance is given no weights.
_NEGLIGIBLE_VARIANCE = 0.3
# The weights are renewed when a pulse needs this many times the variance that they allow.
_VARIANCE_TOLERANCE = 2.0
# A pulse's top is averaged over this share of its rise. Beyond this many times the noise rms, a
# difference from the fit is believed whatever the scatter says.
_TOP_PEAKS, _CERTAIN_DIFFERENCE_RMS = 0.4, 4.0


@leaf
def width_scatter(height: float, templates: Templates) -> float:
    """The relative rms of the width of pulses of this height."""
    trend = templates.width_trend * (abs(height) / templates.usual_height - 1)
    return min(math.hypot(templates.width_scatter, trend), MAX_SHAPE_CHANGE)


@leaf
def _variance(height: float, lag: int, templates: Templates) -> float:
    """What a pulse adds to the variance of a whitened sample, `lag` into the misfit's span."""
    offset = abs(height) / templates.usual_height - 1
    share = templates.misfit_variance[lag] + offset**2 * templates.misfit_trend_variance[lag]
    return height**2 * min(share, templates.max_misfit_variance)


@leaf
def _has_misfit(kind: int, height: float, templates: Templates, sigma: float) -> bool:
    largest = _variance(height, templates.worst_lag, templates)
    return is_pulse_shaped(kind) and largest > _NEGLIGIBLE_VARIANCE * sigma**2


@kernel
def misfit_variance(
    components: ComponentArray, known: Floats, length: int, templates: Templates, sigma: float
) -> Floats:
    """`known` plus the variance that the pulses add to whitened samples. Empty if there is none."""
    variance, needed = np.zeros(length), len(known) > 0
    add_scaled(variance, 1.0, known)
    for i in range(len(components)):
        height = components[i]["height"]
        if _has_misfit(components[i]["kind"], height, templates, sigma):
            first, needed = math.ceil(components[i]["onset"]) - templates.misfit_lead, True
            for lag in range(max(-first, 0), min(len(templates.misfit_variance), length - first)):
                variance[first + lag] += _variance(height, lag, templates)
    return variance if needed else variance[:0]


@leaf
def needs_weights(components: ComponentArray, segment: Segment, templates: Templates) -> bool:
    """Whether a pulse is so much larger than the weights allow that its misfit could be fitted."""
    for i in range(len(components)):
        kind, height = components[i]["kind"], components[i]["height"]
        at = math.ceil(components[i]["onset"]) - templates.misfit_lead + templates.worst_lag
        if 0 <= at < len(segment.data) and _has_misfit(kind, height, templates, segment.sigma):
            allowed = segment.misfit_variance[at] if len(segment.misfit_variance) else 0.0
            if _variance(height, templates.worst_lag, templates) > _VARIANCE_TOLERANCE * allowed:
                return True
    return False


@kernel
def height_correction(
    onset: float, sizes: Floats, residuals: Floats, templates: Templates, noise_rms: float
) -> float:
    """What to add to a fitted height. `sizes` are its height, `d_width` and `d_rise`.

    Where the template's error outweighs the noise, the top of the pulse itself is the better
    measure. This is the Wiener estimate between the two.
    """
    first, rise = math.ceil(onset), templates.peak - templates.lead
    span = max(int(_TOP_PEAKS * rise), 1)
    count, level_count = math.ceil(templates.peak + rise) + span, math.ceil(rise) + 2
    if first < level_count or first + count > len(residuals):
        return 0.0
    template, wave = np.empty(count), np.empty(count)
    sample_wave(template, templates.raw[PULSE_WAVE], first - onset, False)
    own = residuals[first : first + count].copy()
    add_scaled(own, sizes[0], template)
    for term in range(1, 3):
        table = templates.raw[D_WIDTH_WAVE if term == 1 else D_RISE_WAVE]
        sample_wave(wave, table, first - onset, False)
        add_scaled(own, sizes[term], wave)
    mean, own_top, template_top, level = np.full(span, 1 / span), 0.0, 0.0, 0.0
    for i in range(count - span + 1):
        own_top = max(own_top, dot(own[i:], mean))
        template_top = max(template_top, dot(template[i:], mean))
    for i in range(first - level_count, first):
        level += residuals[i] / level_count
    difference = (own_top - level) / template_top - sizes[0]
    if math.isnan(difference + dot(own, own)):
        return 0.0
    power = dot(templates.optimal_filter, templates.optimal_filter) / templates.width
    at_top = min(templates.misfit_lead + int(templates.peak), len(templates.misfit_variance) - 1)
    expected = _variance(sizes[0], at_top, templates) / power / MISFIT_MARGIN**2
    variance = max(expected, difference**2 - (_CERTAIN_DIFFERENCE_RMS * noise_rms) ** 2)
    return float(difference * variance / (variance + noise_rms**2))
