"""The template's error as noise that grows with the pulse.

Around a large pulse the samples are weighted down, by as much as real pulses were seen to differ
from the template there. A second pulse then has to beat that scatter, and not only the noise.
"""

import math

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.compiled import add_scaled, kernel, leaf
from streamer.fit.matched.components import ComponentArray, is_pulse_shaped
from streamer.fit.matched.segment import Segment
from streamer.fit.matched.templates import Templates

# Both were chosen on simulated data.
# A pulse whose misfit stays below this share of the noise variance is given no weights.
_NEGLIGIBLE_VARIANCE = 0.3
# The weights are renewed when a pulse needs this many times the variance that they allow.
_VARIANCE_TOLERANCE = 2.0


@leaf
def growth(height: float, templates: Templates) -> float:
    """How many times more than usual a pulse of this height may differ from the template."""
    return max(abs(height) / templates.reference_height, 1.0)


@leaf
def _squared_size(height: float, templates: Templates, sigma: float) -> float:
    """The factor on `Templates.misfit_variance` for one pulse, or zero if that is negligible."""
    factor = (height * min(growth(height, templates), templates.max_growth)) ** 2
    largest = factor * templates.misfit_variance[templates.worst_lag]
    return factor if largest > _NEGLIGIBLE_VARIANCE * sigma**2 else 0.0


@kernel
def misfit_variance(
    components: ComponentArray, known: Floats, length: int, templates: Templates, sigma: float
) -> Floats:
    """`known` plus the variance that the pulses add to whitened samples. Empty if there is none."""
    variance, needed = np.zeros(length), len(known) > 0
    add_scaled(variance, 1.0, known)
    for i in range(len(components)):
        factor = _squared_size(components[i]["height"], templates, sigma)
        if factor > 0 and is_pulse_shaped(components[i]["kind"]):
            first, needed = math.ceil(components[i]["onset"]) - templates.misfit_lead, True
            profile = templates.misfit_variance[max(-first, 0) :]
            add_scaled(variance[max(first, 0) :], factor, profile)
    return variance if needed else variance[:0]


@leaf
def needs_weights(components: ComponentArray, segment: Segment, templates: Templates) -> bool:
    """Whether a pulse is so much larger than the weights allow that its misfit could be fitted."""
    for i in range(len(components)):
        factor = _squared_size(components[i]["height"], templates, segment.sigma)
        at = math.ceil(components[i]["onset"]) - templates.misfit_lead + templates.worst_lag
        if factor > 0 and is_pulse_shaped(components[i]["kind"]) and 0 <= at < len(segment.data):
            allowed = segment.misfit_variance[at] if len(segment.misfit_variance) else 0.0
            if factor * templates.misfit_variance[templates.worst_lag] > (
                _VARIANCE_TOLERANCE * allowed
            ):
                return True
    return False
