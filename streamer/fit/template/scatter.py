"""How far real pulses differ from their template. The fit treats that as noise."""

import math
from dataclasses import dataclass

import numpy as np

from streamer.fit.arrays import Floats, Ints

# The misfit is given in spans of time that end so many rise times, plus so many widths, after the
# onset. The first span is the rise time before the onset.
_SPAN_ENDS = ((0, 0), (0.5, 0), (1, 0), (1, 0.5), (1, 1), (1, 2), (1, 4), (1, 10), (1, 28))
_MIN_SPAN_SAMPLES = 2
# Chosen on simulated and real pulses.
_NEXT_SPAN_SHARE = 0.45

LARGE_SHARE = 0.3
"""A pulse is large if it has this share of the usual large one. Chosen on simulated data."""

TYPICAL_MISFIT_PROFILE = np.array([0.5, 1.0, 1.0, 1.0, 1.0, 0.8, 0.5, 0.2, 0.05])
"""How an unknown misfit is spread over the spans. It outlasts the pulse, as a second tail would."""

MISFIT_MARGIN = 2.5
"""A misfit is smooth, so it looks more like a small pulse than white noise of the same rms does.

It is counted this many times larger than it was measured. Chosen on simulated and real pulses.
"""


_NO_MISFIT = (0.0,) * len(_SPAN_ENDS)


@dataclass(frozen=True)
class PulseScatter:
    """It includes the uncertainty of the template itself. The defaults suit an untested one.

    A real detector's shape changes with height. So each scatter has a trend, which is multiplied
    by `pulse height / height - 1` and added to it in quadrature.
    """

    width: float = 0.1
    """The relative rms of a pulse's width."""
    misfit: tuple[float, ...] = _NO_MISFIT
    """In each span, the rms of what the fit leaves of a pulse, with `MISFIT_MARGIN`.

    It is a share of the pulse's own rms over one width, and both are taken after whitening.
    """
    height: float = math.inf
    """The usual one of the pulses measured, in signal units."""
    width_trend: float = 0.0
    """It is zero unless it has been seen, whereas the next includes its own uncertainty."""
    misfit_trend: tuple[float, ...] = _NO_MISFIT

    @property
    def possible_width_trend(self) -> float:
        """The width may change with height as much as the rest of the shape."""
        return max(self.width_trend, *self.misfit_trend)

    def width_at(self, height: float) -> float:
        """The relative rms of the width of pulses of this height."""
        return math.hypot(self.width, self.possible_width_trend * (height / self.height - 1))


def span_edges(onset: int, top: float, width: float) -> Ints:
    """The edges of the spans of `PulseScatter.misfit`, for a pulse with these samples."""
    rise = top - onset
    edges = [onset - max(math.ceil(rise), _MIN_SPAN_SAMPLES)]
    for rises, widths in _SPAN_ENDS:
        end = onset + round(rises * rise + widths * width)
        edges.append(max(end, edges[-1] + _MIN_SPAN_SAMPLES))
    return np.array(edges)


def spread_over_spans(misfit: Floats) -> Floats:
    """Each span gets a share of its neighbours', since other weights move a fit's misfit about."""
    spans = np.arange(len(misfit))
    return np.asarray(np.max(misfit * _NEXT_SPAN_SHARE ** np.abs(spans - spans[:, None]), axis=1))
