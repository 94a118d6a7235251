"""When particles arrive, and what they leave in each cell."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from daq_sim.particles import ParticleSource
from daq_sim.scenarios import RateChange


class TrueHit(NamedTuple):
    """One true pulse. The hits of a particle that crosses several cells share their onset."""

    onset_s: float
    cell: str
    energy_kev: float
    kind: str


class Arrivals:
    """The hits of one source, drawn for one span of time after another."""

    def __init__(
        self, source: ParticleSource, changes: tuple[RateChange, ...], rng: np.random.Generator
    ) -> None:
        self._source = source
        self._rng = rng
        relevant = (change for change in changes if change.cell in (None, *source.cells))
        self._changes = sorted(relevant, key=lambda change: change.at_s)

    def between(self, start_s: float, stop_s: float) -> list[TrueHit]:
        """The hits from `start_s` up to `stop_s`, in no order."""
        steps_s = [change.at_s for change in self._changes if start_s < change.at_s < stop_s]
        spans = pairwise([start_s, *steps_s, stop_s])
        return [hit for span in spans for hit in self._at_steady_rate(*span)]

    def _at_steady_rate(self, start_s: float, stop_s: float) -> list[TrueHit]:
        source, rng = self._source, self._rng
        factors = {cell: self._factor(cell, start_s) for cell in source.cells}
        highest = max(factors.values(), default=0.0)
        count = int(rng.poisson(highest * source.rate_hz * (stop_s - start_s)))
        if count == 0:
            return []
        onsets_s = rng.uniform(start_s, stop_s, count)
        # Each cell keeps its share of the particles, so a change in one leaves the others' rates.
        draws = rng.uniform(0, highest, count)
        return [
            TrueHit(float(onset_s), cell, float(energy_kev), source.kind)
            for cell, factor in factors.items()
            for onset_s, energy_kev, draw in zip(
                onsets_s, source.spectrum.draw(rng, count), draws, strict=True
            )
            if draw < factor
        ]

    def _factor(self, cell: str, time_s: float) -> float:
        for change in reversed(self._changes):
            if change.at_s <= time_s and change.cell in (None, cell):
                return change.factor
        return 1.0
