"""The template's error as noise that grows with the pulse.

Around a large pulse the samples are weighted down, by as much as real pulses were seen to differ
from the template there. A second pulse then has to beat that scatter, and not only the noise.
"""

import math

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.compiled import add_scaled, dot, kernel, leaf
from streamer.fit.matched.components import PULSE, ComponentArray, is_pulse_shaped
from streamer.fit.matched.segment import Segment
from streamer.fit.matched.templates import (
    D_RISE_WAVE,
    D_WIDTH_WAVE,
    PULSE_WAVE,
    Templates,
    sample_wave,
)
from streamer.fit.template.scatter import LARGE_SHARE, MISFIT_MARGIN
from streamer.fit.template.shape import MAX_SHAPE_CHANGE

# All of these were chosen on simulated data.
# A pulse whose misfit stays below this share of the noise variance is given no weights.
_NEGLIGIBLE_VARIANCE = 0.3
# The weights are renewed when a pulse needs this many times the variance that they allow.
_VARIANCE_TOLERANCE = 2.0
# A trend is not followed further. Under still lower weights, a heater step could pass for a pulse.
_MAX_OFFSET = 3.0
# A pulse's top is averaged over this share of its rise. Beyond this many times the noise rms, a
# difference from the fit is believed whatever the scatter says.
_TOP_PEAKS, _CERTAIN_DIFFERENCE_RMS = 0.4, 4.0


@leaf
def height_offset(components: ComponentArray, index: int, templates: Templates) -> float:
    """The factor on the scatter's trends. Pile-up counts like height."""
    one, pulse = components[index], templates.raw[PULSE_WAVE, 0]
    level = abs(one["height"])
    for i in range(len(components) if level > LARGE_SHARE * templates.usual_height else 0):
        at = int(templates.peak + abs(components[i]["onset"] - one["onset"]))
        if i != index and components[i]["kind"] == PULSE and at < len(pulse):
            level += components[i]["height"] * pulse[at]
    return float(min(level / templates.usual_height - 1, _MAX_OFFSET))


@leaf
def width_scatter(offset: float, templates: Templates) -> float:
    """The relative rms of the width of pulses with this `height_offset`."""
    scatter = math.sqrt(templates.width_scatter**2 + (templates.width_trend * offset) ** 2)
    return min(scatter, MAX_SHAPE_CHANGE)


@leaf
def _variance(height: float, offset: float, lag: int, templates: Templates) -> float:
    """What a pulse adds to the variance of a whitened sample, `lag` into the misfit's span."""
    share = templates.misfit_variance[lag] + offset**2 * templates.misfit_trend_variance[lag]
    return float(height**2 * min(share, templates.max_misfit_variance))


@leaf
def _largest_variance(
    components: ComponentArray, index: int, templates: Templates, sigma: float
) -> float:
    """That of a component, or zero if it is negligible."""
    offset = height_offset(components, index, templates)
    largest = _variance(components[index]["height"], offset, templates.worst_lag, templates)
    counts = (
        is_pulse_shaped(components[index]["kind"]) and largest > _NEGLIGIBLE_VARIANCE * sigma**2
    )
    return largest if counts else 0.0


@kernel
def misfit_variance(
    components: ComponentArray, known: Floats, length: int, templates: Templates, sigma: float
) -> Floats:
    """`known` plus the variance that the pulses add to whitened samples. Empty if there is none."""
    variance, needed = np.zeros(length), len(known) > 0
    add_scaled(variance, 1.0, known)
    for i in range(len(components)):
        if _largest_variance(components, i, templates, sigma):
            height, offset = components[i]["height"], height_offset(components, i, templates)
            first, needed = math.ceil(components[i]["onset"]) - templates.misfit_lead, True
            for lag in range(max(-first, 0), min(len(templates.misfit_variance), length - first)):
                variance[first + lag] += _variance(height, offset, lag, templates)
    return variance if needed else variance[:0]


@leaf
def needs_weights(components: ComponentArray, segment: Segment, templates: Templates) -> bool:
    """Whether a pulse is so much larger than the weights allow that its misfit could be fitted."""
    for i in range(len(components)):
        at = math.ceil(components[i]["onset"]) - templates.misfit_lead + templates.worst_lag
        if 0 <= at < len(segment.data):
            allowed = segment.misfit_variance[at] if len(segment.misfit_variance) else 0.0
            needed = _largest_variance(components, i, templates, segment.sigma)
            if needed > _VARIANCE_TOLERANCE * allowed:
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
    offset = sizes[0] / templates.usual_height - 1
    expected = _variance(sizes[0], offset, at_top, templates) / power / MISFIT_MARGIN**2
    variance = max(expected, difference**2 - (_CERTAIN_DIFFERENCE_RMS * noise_rms) ** 2)
    return float(difference * variance / (variance + noise_rms**2))
