"""Tells real pile-up from false pulses, in which a fit hides what the template misses.

Those follow most large pulses, whereas pile-up does so by chance.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import bdtrc

from streamer.fit.arrays import Floats
from streamer.fit.matched.components import Component
from streamer.fit.matched.fit import Fit
from streamer.fit.matched.model import Model
from streamer.fit.matched.render import draw_components

# All of these were chosen on simulated data.
# A satellite is a lower component that begins within so many widths before and after a pulse.
_WIDTHS_BEFORE, _WIDTHS_AFTER = 0.7, 2.0
_PLAIN_WIDTHS = 0.3
# They are false if chance gives so many less often than this.
_CHANCE = 0.005


def background_per_width(pulses: Sequence[tuple[Component, Fit]], model: Model) -> float:
    """How many components the records hold in one width, away from these large pulses."""
    width = model.templates.width
    fits = {id(fit): fit for _, fit in pulses}
    count, widths = 0.5, 0.0
    for key, fit in fits.items():
        onsets = np.array([pulse.onset for pulse, other in pulses if id(other) == key])
        lags = (fit.components["onset"][:, None] - onsets) / width
        # A record holds its first large pulse by design, and the others by chance.
        count += np.sum(~((lags > -_WIDTHS_BEFORE) & (lags < _WIDTHS_AFTER)).any(axis=1))
        count += (len(onsets) - 1) / 2
        whole = len(fit.residuals) / width
        widths += max(whole - (_WIDTHS_BEFORE + _WIDTHS_AFTER) * len(onsets), whole / 3)
    return float(count / widths)


def residuals_with_satellites(
    pulses: Sequence[tuple[Component, Fit]], per_width: float, model: Model
) -> list[Floats]:
    """Each pulse's residuals, with its satellites put back if they are false."""
    templates, satellites = model.templates, []
    # Two exponentials cannot have given way to a far satellite. If it is false, a spline follows.
    before, after = (_WIDTHS_BEFORE, _WIDTHS_AFTER)
    if model.shape.table is None:
        before = after = _PLAIN_WIDTHS
    for pulse, fit in pulses:
        lags = (fit.components["onset"] - pulse.onset) / templates.width
        is_lower = np.abs(fit.components["height"]) < pulse.height
        satellites.append(fit.components[is_lower & (lags > -before) & (lags < after)])
    count = sum(len(some) > 0 for some in satellites)
    chance = -math.expm1(-per_width * (before + after))
    residuals = [fit.residuals for _, fit in pulses]
    if count and bdtrc(count - 1, len(pulses), chance) < _CHANCE:
        residuals = [one.copy() for one in residuals]
        for values, some in zip(residuals, satellites, strict=True):
            draw_components(values, 1.0, some, templates, model.sigma)
    return residuals
