"""Decides a channel's polarity and rough pulse shape from pulses seen in its raw samples."""

import math
from dataclasses import dataclass, field

import numpy as np

from streamer.fit.shape import PulseShape
from streamer.fit.sighting import Sighting, sight_pulses
from streamer.stream.window import Window

_REMEMBERED_SIGHTINGS = 24
# No one pulse, however large, outvotes three clear ones.
_MAX_VOTE = 60.0


@dataclass(frozen=True)
class Verdict:
    """`sure` once several pulses agree."""

    sign: int
    shape: PulseShape
    sure: bool


@dataclass
class Scout:
    """Keeps the latest sightings. `sign` is the polarity that the user gave, or zero."""

    rate_hz: float
    sign: int
    _sightings: list[Sighting] = field(default_factory=list)

    def look(self, raw: Window, since: int) -> Verdict | None:
        """Search the samples from `since` on, and judge by all that has been seen."""
        start = max(since, raw.start)
        for found in sight_pulses(raw.since(start)):
            position = start + found.position
            known = any(abs(old.position - position) < found.decay for old in self._sightings)
            if not known and self.sign in (0, found.sign):
                self._sightings.append(
                    Sighting(position, found.sign, found.rise, found.decay, found.significance)
                )
        del self._sightings[:-_REMEMBERED_SIGHTINGS]
        if not self._sightings:
            return None

        parties = [
            [seen for seen in self._sightings if _alike(seen, leader)] for leader in self._sightings
        ]
        party = max(parties, key=_votes)
        others = [seen for seen in self._sightings if seen not in party]
        weights = [min(seen.significance, _MAX_VOTE) for seen in party]
        rise, decay = (
            float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))
            for values in ([seen.rise for seen in party], [seen.decay for seen in party])
        )
        sure = len(party) >= 3 and _votes(party) > 2 * _votes(others)
        return Verdict(party[0].sign, PulseShape(rise / self.rate_hz, decay / self.rate_hz), sure)


def _alike(one: Sighting, other: Sighting) -> bool:
    ratio = (one.rise + one.decay) / (other.rise + other.decay)
    return one.sign == other.sign and abs(math.log(ratio)) < math.log(2)


def _votes(sightings: list[Sighting]) -> float:
    return sum(min(seen.significance, _MAX_VOTE) for seen in sightings)
