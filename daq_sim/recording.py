"""A whole simulated run in memory."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from daq_sim.arrivals import Hit
from daq_sim.particles import Floats
from daq_sim.scenarios import Scenario, named
from daq_sim.simulator import Simulator


@dataclass(frozen=True, eq=False)
class Truth:
    """The pulses of one cell in order of onset. A kind is muon, gamma or electron."""

    onset_s: Floats
    energy_kev: Floats
    kind: NDArray[np.str_]


@dataclass(frozen=True, eq=False)
class Recording:
    """Samples in keV and true pulses, both by cell name. The first sample is at time zero."""

    rate_hz: float
    samples: dict[str, Floats]
    truth: dict[str, Truth]


def simulate(
    scenario: str | Scenario = "cell-b", *, hours: float | None = None, seed: int = 0
) -> Recording:
    """Run a scenario for `hours`, or for its own length. A longer run continues a shorter one."""
    if isinstance(scenario, str):
        scenario = named(scenario)
    if hours is not None:
        scenario = replace(scenario, hours=hours)
    block = Simulator(scenario, seed).read(scenario.sample_count)
    hits: dict[str, list[Hit]] = {cell: [] for cell in scenario.cells}
    for hit in block.hits:
        hits[hit.cell].append(hit)
    return Recording(
        scenario.rate_hz,
        samples=dict(zip(scenario.cells, block.samples, strict=True)),
        truth={cell: _truth(hits[cell]) for cell in scenario.cells},
    )


def _truth(hits: list[Hit]) -> Truth:
    return Truth(
        onset_s=np.array([hit.onset_s for hit in hits]),
        energy_kev=np.array([hit.energy_kev for hit in hits]),
        kind=np.array([hit.kind for hit in hits], dtype=np.str_),
    )
