"""What to simulate: cells, sources, background, readouts and scripted changes."""

import math
from dataclasses import dataclass, replace

from daq_sim.errors import ScenarioError, require_positive
from daq_sim.faults import MAX_RATE_FACTOR, Fault
from daq_sim.heater import MARKER_CHANNEL, Heater
from daq_sim.particles import (
    CO57_ABSORBED_GAMMAS,
    CO57_ELECTRONS,
    CO57_SCATTERED_GAMMAS,
    MUONS,
    NEUTRON_CAPTURES,
    ParticleSource,
)
from daq_sim.polling import Polling
from daq_sim.readout import Readout
from daq_sim.wire import WIRE_CHANNELS, Wire

MAX_CELLS = 10_000
SAMPLE_RATES_HZ = (0.1, 10_000.0)
MUON_RATE_HZ = 0.011
ELECTRON_RATE_HZ = 0.02
NEUTRON_RATE_HZ = 0.002


@dataclass(frozen=True)
class Wave:
    """A sine that starts at zero: a drift of the bath if slow, a microvibration if fast."""

    amplitude_kev: float
    frequency_hz: float


@dataclass(frozen=True)
class Background:
    """All that is not a pulse. Cells share the waves, and each has its own AR(1) noise."""

    level_kev: float = 100.0
    noise_rms_kev: float = 1.0
    noise_correlation: float = 0.0
    waves: tuple[Wave, ...] = (Wave(2.0, 1 / 7200),)

    def __post_init__(self) -> None:
        if not 0 <= self.noise_rms_kev < math.inf:
            raise ScenarioError(f"the noise must be zero or more, not {self.noise_rms_kev:g}")
        if not -1 < self.noise_correlation < 1:
            raise ScenarioError(
                f"the noise correlation must lie between -1 and 1, not {self.noise_correlation:g}"
            )


@dataclass(frozen=True)
class RateChange:
    """From `at_s` on, pulses come at `factor` times the scenario's rate, in one cell or in all."""

    at_s: float
    factor: float
    cell: str | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.at_s < math.inf:
            raise ScenarioError(f"a rate change needs a time of zero or more, not {self.at_s:g}")
        if not 0 <= self.factor <= MAX_RATE_FACTOR:
            raise ScenarioError(
                f"a rate change needs a factor from 0 to {MAX_RATE_FACTOR:g}, not {self.factor:g}"
            )


@dataclass(frozen=True)
class Scenario:
    """A detector and its surroundings. Vary one with `dataclasses.replace`.

    The readout shows `gain` times the signal in keV, plus `offset`.
    """

    cells: tuple[str, ...]
    sources: tuple[ParticleSource, ...]
    hours: float = 15.5
    rate_hz: float = 10.0
    rise_s: float = 1.1
    decay_s: float = 3.0
    background: Background = Background()
    rate_changes: tuple[RateChange, ...] = ()
    faults: tuple[Fault, ...] = ()
    gain: float = 1.0
    offset: float = 0.0
    readouts: tuple[Readout, ...] = ()
    gain_swing: float = 0.0
    """The gain is multiplied by one plus a sine of this amplitude."""
    gain_period_s: float = 7 * 3600.0
    heater: Heater | None = None
    wire: Wire | None = None
    """Reads the one cell, whose own channel is then left out."""
    polling: Polling | None = None

    def __post_init__(self) -> None:
        require_positive("the length in hours", self.hours)
        require_positive("the rise time", self.rise_s)
        require_positive("the decay time", self.decay_s)
        low_hz, high_hz = SAMPLE_RATES_HZ
        # The grid of a polled scenario is finer than its rate.
        if not low_hz <= self.rate_hz <= (math.inf if self.polling else high_hz):
            raise ScenarioError(
                f"the sample rate must be from {low_hz:g} to {high_hz:g} Hz, not {self.rate_hz:g}"
            )
        require_positive("the size of the gain", abs(self.gain))
        if not math.isfinite(self.offset):
            raise ScenarioError(f"the offset must be a finite number, not {self.offset:g}")
        named_cells = [("a rate change", change.cell) for change in self.rate_changes]
        named_cells += [("a fault", fault.cell) for fault in self.faults]
        named_cells += [("a readout", readout.cell) for readout in self.readouts]
        for what, cell in named_cells:
            if cell is not None and cell not in self.cells:
                known = ", ".join(self.cells[:9]) + (", ..." if len(self.cells) > 9 else "")
                raise ScenarioError(f"{what} names cell {cell!r}; there are {known}")
        require_positive("the period of the gain", self.gain_period_s)
        if not abs(self.gain_swing) < 1:
            raise ScenarioError(f"the gain's swing must be below 1, not {self.gain_swing:g}")
        if self.polling and self.background.noise_correlation < 0:
            raise ScenarioError("polling needs a noise correlation of zero or more")
        if self.wire:
            self._check_wire()

    def _check_wire(self) -> None:
        """Refuse what the wire would silently ignore."""
        low_passes = all(
            one == Readout(filter_order=one.filter_order, filter_s=one.filter_s, cell=one.cell)
            for one in self.readouts
        )
        unsupported = {
            "more cells than one": len(self.cells) != 1,
            "faults": self.faults,
            "readout but a low-pass": not low_passes,
            "gain or offset": (self.gain, self.gain_swing, self.offset) != (1, 0, 0),
            "rise time": self.rise_s != Scenario.rise_s,
            "noise in keV": replace(self.background, waves=()) != Background(waves=()),
        }
        for what, is_asked in unsupported.items():
            if is_asked:
                raise ScenarioError(f"a scenario with a wire takes no {what}")

    @property
    def channels(self) -> tuple[str, ...]:
        """The names of the signals, in the order of their rows."""
        signals = WIRE_CHANNELS if self.wire else self.cells
        return (*signals, MARKER_CHANNEL) if self.heater else signals

    @property
    def mean_rate_hz(self) -> float:
        """Samples in a second."""
        return 1 / self.polling.mean_step_s if self.polling else self.rate_hz

    @property
    def sample_count(self) -> int:
        """Samples of each cell in a recording of this length."""
        return round(self.hours * 3600 * self.mean_rate_hz)

    @property
    def decimals(self) -> int:
        """How many a text format needs in order to keep 0.0001 keV."""
        if self.wire:
            return max(6, 7 - math.floor(math.log10(abs(self.wire.first_signal))))
        return max(0, 4 - math.floor(math.log10(abs(self.gain))))

    def faults_of(self, cell: str) -> tuple[Fault, ...]:
        """The faults that befall a cell, in order of time."""
        befalling = (fault for fault in self.faults if fault.befalls(cell))
        return tuple(sorted(befalling, key=lambda fault: fault.at_s))

    def readouts_of(self, cell: str) -> tuple[Readout, ...]:
        """The readouts that change a cell's signal."""
        return tuple(readout for readout in self.readouts if readout.cell in (None, cell))

    def with_cells(self, count: int) -> "Scenario":
        """Independent copies of this detector, `count` cells in all: A, B, C, A2, B2, ..."""
        if not 1 <= count <= MAX_CELLS:
            raise ScenarioError(f"the number of cells must be from 1 to {MAX_CELLS}, not {count}")
        cells: list[str] = []
        sources: list[ParticleSource] = []
        for copy in range(math.ceil(count / len(self.cells))):
            suffix = str(copy + 1) if copy else ""
            kept = self.cells[: count - len(cells)]
            cells += [cell + suffix for cell in kept]
            for source in self.sources:
                hit = tuple(cell + suffix for cell in source.cells if cell in kept)
                sources.append(replace(source, cells=hit))
        return replace(self, cells=tuple(cells), sources=tuple(sources))


def _cell_b(rate_factor: float = 1.0) -> tuple[ParticleSource, ...]:
    return (
        ParticleSource("muon", rate_factor * MUON_RATE_HZ, MUONS, ("B",)),
        ParticleSource("electron", rate_factor * ELECTRON_RATE_HZ, CO57_ELECTRONS, ("B",)),
    )


def _mache3() -> tuple[ParticleSource, ...]:
    # The cells stand in a row, so no track joins A and C alone. Each cell's shares add up to one.
    muon_shares = {"A": 0.8, "B": 0.65, "C": 0.8, "AB": 0.15, "BC": 0.15, "ABC": 0.05}
    # The source sits in B, which therefore sees the most gamma rays.
    gamma_rates_hz = {"A": 0.0002, "B": 0.0006, "C": 0.0002}
    muons = [
        ParticleSource("muon", share * MUON_RATE_HZ, MUONS, tuple(track))
        for track, share in muon_shares.items()
    ]
    gammas = [
        ParticleSource("gamma", rate_hz / 2, spectrum, (cell,))
        for cell, rate_hz in gamma_rates_hz.items()
        for spectrum in (CO57_ABSORBED_GAMMAS, CO57_SCATTERED_GAMMAS)
    ]
    return (*muons, *gammas, ParticleSource("electron", ELECTRON_RATE_HZ, CO57_ELECTRONS, ("B",)))


def _cell_b_through(readout: Readout) -> Scenario:
    return Scenario(("B",), _cell_b(), hours=8.0, readouts=(readout,))


_ROUGH = Background(
    noise_correlation=0.6, waves=(*Background().waves, Wave(10.0, 1 / 1800), Wave(2.0, 0.73))
)

_EVERY_FAULT = (
    Fault("spike", 1800),
    Fault("jump", 2400),
    Fault("wrong-sign", 3000),
    Fault("jump", 3600, size=-40),
    Fault("huge", 4200),
    Fault("heater", 4800),
    Fault("clip", 5400, duration_s=600),
    Fault("stuck", 6600),
    Fault("flat", 7200),
    Fault("nan", 7800),
    Fault("burst", 8400),
    Fault("noise", 9600),
    Fault("drift", 10_800),
)

SCENARIOS = {
    "cell-a": Scenario(("A",), (ParticleSource("muon", MUON_RATE_HZ, MUONS, ("A",)),)),
    "cell-b": Scenario(("B",), _cell_b()),
    "crowded": Scenario(("B",), _cell_b(rate_factor=5.0), hours=3.0),
    "rough": Scenario(("B",), _cell_b(), background=_ROUGH),
    "mache3": Scenario(("A", "B", "C"), _mache3()),
    "faulty": Scenario(("B",), _cell_b(), hours=5.0, faults=_EVERY_FAULT),
    "lock-in": _cell_b_through(Readout(filter_order=2, filter_s=0.3, output_noise_rms_kev=0.01)),
    "slow-tail": _cell_b_through(Readout(tails=((0.3, 15.0),))),
    "ac-coupled": _cell_b_through(Readout(high_pass_hz=0.01)),
    "compressed": _cell_b_through(Readout(compression_kev=300.0)),
    "ringing": _cell_b_through(Readout(ringing_every_s=8 * 3600 / 100)),
    "wire": Scenario(
        ("B",),
        (*_cell_b(), ParticleSource("neutron", NEUTRON_RATE_HZ, NEUTRON_CAPTURES, ("B",))),
        hours=12.0,
        wire=Wire(),
    ),
    "heater": Scenario(("B",), _cell_b(), gain_swing=0.15, heater=Heater()),
}


def named(name: str) -> Scenario:
    """The scenario of that name, or an error that lists the names."""
    if name not in SCENARIOS:
        raise ScenarioError(f"there is no scenario {name!r}; choose from {', '.join(SCENARIOS)}")
    return SCENARIOS[name]
