"""The template's error as noise that grows with the pulse.

Around a large pulse the samples are weighted down, by as much as real pulses were seen to differ
from the template there. A second pulse then has to beat that scatter, and not only the noise.
"""

import math

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.compiled import add_scaled, leaf, part, sample_loop
from streamer.fit.matched.components import PULSE, ComponentArray, is_pulse_shaped
from streamer.fit.matched.segment import Segment
from streamer.fit.matched.templates import PULSE_WAVE, Templates
from streamer.fit.template.scatter import LARGE_SHARE
from streamer.fit.template.shape import MAX_SHAPE_CHANGE

# All of these were chosen on simulated data.
# A pulse whose misfit stays below this share of the noise variance is given no weights.
_NEGLIGIBLE_VARIANCE = 0.3
# The weights are renewed when a pulse needs this many times the variance that they allow.
_VARIANCE_TOLERANCE = 2.0
# A trend is not followed further. Under still lower weights, a heater step could pass for a pulse.
_MAX_OFFSET = 3.0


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
def pulse_variance(height: float, offset: float, lag: int, templates: Templates) -> float:
    """What a pulse adds to the variance of a whitened sample, `lag` into the misfit's span."""
    share = templates.misfit_variance[lag] + offset**2 * templates.misfit_trend_variance[lag]
    return float(height**2 * min(share, templates.max_misfit_variance))


@leaf
def _largest_variance(
    components: ComponentArray, index: int, templates: Templates, sigma: float
) -> float:
    """That of a component, or zero if it is negligible."""
    offset = height_offset(components, index, templates)
    largest = pulse_variance(components[index]["height"], offset, templates.worst_lag, templates)
    counts = (
        is_pulse_shaped(components[index]["kind"]) and largest > _NEGLIGIBLE_VARIANCE * sigma**2
    )
    return largest if counts else 0.0


@part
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
            _add_variance(variance[max(first, 0) :], max(-first, 0), height, offset, templates)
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


@sample_loop
def _add_variance(
    out: Floats, lag: int, height: float, offset: float, templates: Templates
) -> None:
    """`pulse_variance` from `lag` on."""
    shares, trends = templates.misfit_variance[lag:], templates.misfit_trend_variance[lag:]
    largest = templates.max_misfit_variance
    for i in range(min(len(out), len(shares))):
        out[i] += height**2 * min(shares[i] + offset**2 * trends[i], largest)


@sample_loop
def weight_taken(variance: Floats, sigma: float) -> float:
    """How many samples' worth of weight a misfit variance takes away."""
    total = 0.0
    for i in range(len(variance)):
        total += variance[i] / (variance[i] + sigma**2)
    return total
