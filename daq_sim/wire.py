"""A vibrating wire that reads a helium-3 cell: the description."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from daq_sim.errors import ScenarioError, require_positive

WIRE_CHANNELS = ("X", "Y", "drive", "frequency")


class Retuning(NamedTuple):
    """From `at_s` on, the drive is `drive_factor` times the usual one, at this detuning."""

    at_s: float
    detuning_hz: float
    drive_factor: float = 1.0


@dataclass(frozen=True, kw_only=True)
class Wire:
    """With drive D at frequency f, it obeys dz/dt = π (D C - (W + 2i (f - f0)) z).

    The lock-in shows X + i `y_sign` Y = z + D `background`.
    """

    resonance_hz: float = 512.0
    """f0."""
    detuning_hz: float = 0.04
    """f - f0."""
    first_width_hz: float = 0.3
    last_width_hz: float = 0.6
    warming_s: float = 12 * 3600.0
    """The base width goes from the first to the last in this time, and then stays."""
    hz_per_kev: float = 0.0008
    """A pulse raises W at once by this much, which then decays with the scenario's decay time."""
    drive: float = 1.0
    drive_every_s: float = 7200.0
    """So often, the drive is set in proportion to the base width."""
    amplitude: complex = 0.24 + 0.18j
    """C."""
    background: complex = 0.02 - 0.01j
    y_sign: int = 1
    noise_share: float = 0.0015
    """The white noise of X and of Y, over the first amplitude."""
    retunings: tuple[Retuning, ...] = ()

    def __post_init__(self) -> None:
        require_positive("the wire's resonance", self.resonance_hz)
        require_positive("the wire's first width", self.first_width_hz)
        require_positive("the wire's last width", self.last_width_hz)
        require_positive("the time of warming", self.warming_s)
        require_positive("the width for each keV", self.hz_per_kev)
        require_positive("the drive", self.drive)
        require_positive("the time between steps of the drive", self.drive_every_s)
        require_positive("the size of the wire's amplitude", abs(self.amplitude))
        if self.y_sign not in (1, -1):
            raise ScenarioError(f"the sign of Y must be 1 or -1, not {self.y_sign}")
        if not 0 <= self.noise_share < math.inf:
            raise ScenarioError(f"the noise must be zero or more, not {self.noise_share:g}")

    @property
    def first_signal(self) -> complex:
        """z at the start."""
        return self.drive * self.amplitude / (self.first_width_hz + 2j * self.detuning_hz)

    @property
    def noise_rms(self) -> float:
        """Of X and of Y."""
        return self.noise_share * abs(self.first_signal)
