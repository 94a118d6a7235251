"""How far real pulses differ from their template. The fit treats that as noise."""

import math
from dataclasses import dataclass

import numpy as np

from streamer.fit.arrays import Floats, Ints

# The misfit is given in spans of time that end so many rise times, plus so many widths, after the
# onset. The first span is the rise time before the onset.
_SPAN_ENDS = ((0, 0), (0.5, 0), (1, 0), (1, 0.5), (1, 1), (1, 2), (1, 4), (1, 8), (1, 16))
_MIN_SPAN_SAMPLES = 2

TYPICAL_MISFIT_PROFILE = np.array([0.5, 1.0, 1.0, 1.0, 1.0, 0.8, 0.5, 0.2, 0.05])
"""How an unknown misfit is spread over the spans. It outlasts the pulse, as a second tail would."""

MISFIT_MARGIN = 2.5
"""A misfit is smooth, so it looks more like a small pulse than white noise of the same rms does.

It is counted this many times larger than it was measured. Chosen on simulated and real pulses.
"""


@dataclass(frozen=True)
class PulseScatter:
    """It includes the uncertainty of the template itself. The defaults suit an untested one."""

    width: float = 0.1
    """The relative rms of a pulse's width."""
    misfit: tuple[float, ...] = (0.0,) * len(_SPAN_ENDS)
    """In each span, the rms of what the fit leaves of a pulse, with `MISFIT_MARGIN`.

    It is a share of the pulse's own rms over one width, and both are taken after whitening.
    """
    height: float = math.inf
    """That of the pulses measured, in signal units. Higher ones may differ more, in proportion."""


def span_edges(onset: int, top: float, width: float) -> Ints:
    """The edges of the spans of `PulseScatter.misfit`, for a pulse with these samples."""
    rise = top - onset
    edges = [onset - max(math.ceil(rise), _MIN_SPAN_SAMPLES)]
    for rises, widths in _SPAN_ENDS:
        end = onset + round(rises * rise + widths * width)
        edges.append(max(end, edges[-1] + _MIN_SPAN_SAMPLES))
    return np.array(edges)


def with_misfit(width: float, misfit: Floats, height: float) -> PulseScatter:
    """A scatter from the results of numpy."""
    return PulseScatter(float(width), tuple(misfit.tolist()), float(height))
