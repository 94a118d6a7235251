"""A whole simulated run in memory."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from daq_sim.arrivals import TrueHit
from daq_sim.faults import Fault
from daq_sim.particles import Floats
from daq_sim.scenarios import Scenario, named
from daq_sim.simulator import Simulator


@dataclass(frozen=True, eq=False)
class Truth:
    """The pulses and faults of one cell in order of time. A pulse that a fault hides is listed.

    A pulse's kind is muon, gamma, electron, neutron, heater or huge.
    """

    onset_s: Floats
    energy_kev: Floats
    kind: NDArray[np.str_]
    faults: tuple[Fault, ...] = ()


@dataclass(frozen=True, eq=False)
class Recording:
    """Samples by channel, and truth by cell. The first sample is at time zero."""

    rate_hz: float
    samples: dict[str, Floats]
    truth: dict[str, Truth]
    time_s: Floats = field(default_factory=lambda: np.empty(0))
    """Of each sample."""


def simulate(
    scenario: str | Scenario = "cell-b",
    *,
    hours: float | None = None,
    seed: int = 0,
    faults: Iterable[Fault] = (),
) -> Recording:
    """Run a scenario for `hours`, or for its own length. A longer run continues a shorter one.

    `faults` come on top of the scenario's own.
    """
    if isinstance(scenario, str):
        scenario = named(scenario)
    if hours is not None:
        scenario = replace(scenario, hours=hours)
    scenario = replace(scenario, faults=(*scenario.faults, *faults))
    block = Simulator(scenario, seed).read(scenario.sample_count)
    hits: dict[str, list[TrueHit]] = {cell: [] for cell in scenario.cells}
    for hit in block.hits:
        hits[hit.cell].append(hit)
    return Recording(
        scenario.mean_rate_hz,
        samples=dict(zip(scenario.channels, block.samples, strict=True)),
        truth={cell: _truth(hits[cell], scenario, cell) for cell in scenario.cells},
        time_s=block.time_s,
    )


def _truth(hits: list[TrueHit], scenario: Scenario, cell: str) -> Truth:
    length_s = scenario.sample_count / scenario.mean_rate_hz
    return Truth(
        onset_s=np.array([hit.onset_s for hit in hits]),
        energy_kev=np.array([hit.energy_kev for hit in hits]),
        kind=np.array([hit.kind for hit in hits], dtype=np.str_),
        faults=tuple(fault for fault in scenario.faults_of(cell) if fault.at_s < length_s),
    )
