"""What a fit is made of: pulses, and the disturbances that must not be counted as pulses."""

import struct
from operator import attrgetter
from typing import NamedTuple, get_type_hints

import numpy as np
from numpy.typing import NDArray

from streamer.fit.compiled import leaf, part

# The kinds of component. They are integers for numba's sake, and their order means nothing.
PULSE = 0
INVERTED = 1  # A pulse of the wrong sign.
SPIKE = 2  # One sample out of line.
JUMP = 3  # The baseline changes between two samples.
STEP = 4  # The baseline changes at the detector's own pace, as under a heater.
MASKED_STEP = 5  # A step too large to model. Its samples are left out; the level after it is free.

# A spike this near the onset of a higher pulse is part of that pulse. So is a jump within the
# pulse's rise time of it, up to this share of its height. Chosen on simulated data.
_ONSET_SPIKE_SAMPLES, _ONSET_JUMP_SHARE = 2.0, 0.02


class Component(NamedTuple):
    """One term of the model. Heights, shape terms and their errors are in signal units."""

    kind: int
    onset: float
    """In samples from the start of the segment."""
    height: float
    height_error: float
    """One standard deviation, with all other parameters free."""
    significance: float
    """The height in standard deviations, with the other components held fixed."""
    chi2_excess: float
    """How far chi-square around it lies above its expectation, in standard deviations."""
    chi2: float
    """Reduced, around it and against the noise alone."""
    d_width: float
    """The height times the relative change of the pulse's width."""
    d_rise: float
    """The height times the relative change of `PulseShape.bluntness`, which sets the rise."""
    width_change: float
    """The relative change of its width if there were no prior. It is measured and not fitted."""
    width_change_error: float
    rise_change: float
    """The same for the bluntness."""
    rise_change_error: float
    largest_residual: float
    """Around its maximum. This and the next are measured only for a pulse."""
    height_correction: float
    """What its own top adds to its height, if the pulse is high enough to show that."""
    shape_prior: float
    """The prior rms of `d_width`. It is zero for a pulse that keeps to the template."""
    masked_samples: float
    """How many samples a masked step leaves out."""
    creep: float
    """The size of the slow relaxation that follows a masked step."""
    confirmed: int
    """1 if it has been shown to be needed, so that the fit does not try to do without it."""


COMPONENT = np.dtype(list(get_type_hints(Component).items()))
"""`Component` as an array element. Kernels need arrays, and Python reads tuples far faster."""
_LAYOUT = struct.Struct(
    "".join("q" if kind is int else "d" for kind in get_type_hints(Component).values())
)
ONSET = attrgetter("onset")
"""The key by which components are sorted."""

ComponentArray = NDArray[np.void]
NO_COMPONENTS: ComponentArray = np.zeros(0, COMPONENT)


@leaf
def is_pulse_shaped(kind: int) -> bool:
    """Whether its waveform is the template, of either sign."""
    return kind in (PULSE, INVERTED)


@leaf
def shifts_baseline(kind: int) -> bool:
    """Whether it changes the level of all later samples."""
    return kind in (JUMP, STEP, MASKED_STEP)


@leaf
def is_part_of_pulse(kind: int, lag: float, height_share: float, peak: float) -> bool:
    """Whether a spike or a jump only stands in for what the template misses of a pulse.

    Two pulses within a sample or two are fitted as one, with a small spike at its onset. A slow
    tail or an undershoot that has not been learned yet is fitted as a small jump.
    """
    if kind == JUMP:
        return abs(lag) < max(peak, _ONSET_SPIKE_SAMPLES) and abs(height_share) < _ONSET_JUMP_SHARE
    return kind == SPIKE and abs(lag) < _ONSET_SPIKE_SAMPLES and abs(height_share) < 1


def by_onset(components: ComponentArray) -> list[Component]:
    """The components as tuples, in order of onset."""
    # This is faster than `tolist` and `_make`.
    rows = _LAYOUT.iter_unpack(components.tobytes())
    return sorted([tuple.__new__(Component, row) for row in rows], key=ONSET)


def one_component(kind: int, onset: float, height: float) -> ComponentArray:
    """An array of one component, whose other fields are zero."""
    return appended(NO_COMPONENTS, kind, onset, height)


@part
def appended(records: NDArray[np.void], kind: int, onset: float, height: float) -> NDArray[np.void]:
    """A copy of an array of components or of candidates, with one more at the end."""
    grown = np.zeros(len(records) + 1, records.dtype)
    for i in range(len(records)):
        grown[i] = records[i]
    grown[-1]["kind"], grown[-1]["onset"], grown[-1]["height"] = kind, onset, height
    return grown


@part
def removed(records: NDArray[np.void], index: int) -> NDArray[np.void]:
    """A copy of an array of components or of candidates, without the one at `index`."""
    shrunk = np.zeros(len(records) - 1, records.dtype)
    for i in range(len(shrunk)):
        shrunk[i] = records[i if i < index else i + 1]
    return shrunk
