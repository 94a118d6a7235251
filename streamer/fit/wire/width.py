"""The resonance width of a wire, sample by sample."""

import math
from dataclasses import dataclass

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.wire.resonance import Wire


@dataclass
class WidthFilter:
    """Its fields are its whole state, since they go into the checkpoint."""

    detuning_hz: float = math.nan
    """The drive's frequency less that of the resonance, lately."""

    def push(self, columns: Floats, wire: Wire, rate_hz: float) -> Floats:
        """The width in hertz for each further row of `wire.inputs`. NaN is dead time."""
        inputs, resonance = dict(zip(wire.inputs, columns.T, strict=True)), wire.resonance
        drive = inputs[wire.drive] if isinstance(wire.drive, str) else wire.drive
        signal = (inputs[wire.x] + 1j * resonance.y_sign * inputs[wire.y]) / drive
        with np.errstate(all="ignore"):
            inverse = complex(*resonance.amplitude) / (signal - complex(*resonance.background))
        self.detuning_hz = float(inverse.imag[-1]) / 2
        return np.asarray(inverse.real)

    def interrupt(self) -> None:
        """The next row does not follow the last one."""
