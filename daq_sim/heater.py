"""Heater pulses of a known energy, and the channel that announces them."""

import math
from dataclasses import dataclass

import numpy as np

from daq_sim.errors import require_positive
from daq_sim.particles import Floats

MARKER_CHANNEL = "pulser"


@dataclass(frozen=True, kw_only=True)
class Heater:
    """Fires in every cell at once. Its pulses have the shape of a particle's."""

    energy_kev: float = 40.0
    every_s: float = 240.0
    first_s: float = 120.037
    """Off the round times, so that the onsets fall between samples."""
    marker_s: float = 0.5
    """The marker is 1 for this long from each onset, and for one sample at least."""

    def __post_init__(self) -> None:
        require_positive("the heater's energy", self.energy_kev)
        require_positive("the time between heater pulses", self.every_s)
        require_positive("the time of the first heater pulse", self.first_s)
        require_positive("the length of the heater's marker", self.marker_s)

    def onsets_s(self, start_s: float, stop_s: float) -> list[float]:
        """Those from `start_s` up to `stop_s`."""
        first, stop = (
            math.ceil((at_s - self.first_s) / self.every_s) for at_s in (start_s, stop_s)
        )
        return [self.first_s + number * self.every_s for number in range(max(first, 0), stop)]

    def marker(self, time_s: Floats, longest_step_s: float) -> Floats:
        """The marker channel at those times."""
        since_s = time_s - self.first_s
        is_on = (since_s >= 0) & (since_s % self.every_s < max(self.marker_s, longest_step_s))
        return is_on.astype(np.float64)
