"""The things that a fit is made of: pulses, and the disturbances that must not pass for them."""

import numpy as np
from numpy.typing import NDArray

from streamer.fit.compiled import part

PULSE = 0
INVERTED = 1  # A pulse of the wrong sign.
SPIKE = 2  # One sample out of line.
JUMP = 3  # The baseline changes between two samples.
STEP = 4  # The baseline changes at the detector's own pace, as under a heater.
EDGE = 5  # A step too large to model: `span` samples are masked, and the level after is free.

ATOM = np.dtype(
    [
        ("kind", np.int64),
        ("onset", np.float64),  # In samples from the start of the segment.
        ("height", np.float64),  # In signal units, like the next six.
        ("error", np.float64),
        ("stretch", np.float64),  # Height times the relative change of width; an edge's creep.
        ("stretch_error", np.float64),
        ("bend", np.float64),  # Height times the relative change of bluntness.
        ("bend_error", np.float64),
        ("slack", np.float64),  # Prior rms of stretch and bend; zero for a rigid pulse.
        ("significance", np.float64),  # Height over its error, were the other atoms fixed.
        ("misfit", np.float64),  # Excess of chi-square around it, in standard deviations.
        ("span", np.float64),
        ("sure", np.int64),  # It needs no further proof.
    ]
)
Atoms = NDArray[np.void]


def make_atom(kind: int, onset: float, height: float, span: float = 0.0) -> Atoms:
    """An array of one atom."""
    atom = np.zeros(1, ATOM)
    atom["kind"], atom["onset"], atom["height"], atom["span"] = kind, onset, height, span
    return atom


@part
def with_atom(atoms: Atoms, kind: int, onset: float, height: float) -> Atoms:
    """A copy with one more atom at the end."""
    grown = np.zeros(len(atoms) + 1, ATOM)
    for i in range(len(atoms)):
        grown[i] = atoms[i]
    grown[-1]["kind"], grown[-1]["onset"], grown[-1]["height"] = kind, onset, height
    return grown


@part
def without_atom(atoms: Atoms, index: int) -> Atoms:
    """A copy without one atom."""
    shrunk = np.zeros(len(atoms) - 1, ATOM)
    for i in range(len(shrunk)):
        shrunk[i] = atoms[i if i < index else i + 1]
    return shrunk
