"""Decides a channel's polarity and rough pulse shape from pulses seen in its raw samples."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from streamer.fit.preprocessing import start_fit
from streamer.fit.screening import plausible
from streamer.fit.settings import AnalysisSettings
from streamer.fit.template.candidates import PulseCandidate, sight_pulses
from streamer.fit.template.shape import PulseShape
from streamer.fit.window import Window

_REMEMBERED_SIGHTINGS = 24
# No one pulse, however large, outvotes three clear ones.
_MAX_VOTE = 60.0
_REHEARSALS = 3
_CONVINCING = 8.0
_BAR_FADING = 0.997


@dataclass(frozen=True)
class Verdict:
    """`sure` once several pulses agree."""

    sign: int
    shape: PulseShape
    sure: bool
    since: float  # The position of the first pulse that it rests on.


@dataclass
class Scout:
    """Keeps the latest sightings. `sign` is the polarity that the user gave, or zero."""

    rate_hz: float
    sign: int
    _sightings: list[PulseCandidate] = field(default_factory=list)
    _bar: float = 0.0

    def forget(self) -> None:
        """Discount all that was seen: from now on a sighting has to be clearer than those."""
        self._bar = min(1.1 * max(seen.significance for seen in self._sightings), _MAX_VOTE)
        self._sightings.clear()

    def look(self, raw: Window, since: int) -> Verdict | None:
        """Search the samples from `since` on, and judge by all that has been seen."""
        start = max(since, raw.start)
        self._bar *= _BAR_FADING
        for found in sight_pulses(plausible(raw.since(start), 1)[0]):
            position = start + found.position
            known = any(abs(old.position - position) < found.decay for old in self._sightings)
            if not known and found.significance > self._bar and self.sign in (0, found.sign):
                self._sightings.append(
                    PulseCandidate(
                        position, found.sign, found.rise, found.decay, found.significance
                    )
                )
        del self._sightings[:-_REMEMBERED_SIGHTINGS]
        if not self._sightings:
            return None

        parties = [
            [seen for seen in self._sightings if _alike(seen, leader)] for leader in self._sightings
        ]
        party = max(parties, key=_votes)
        others = [seen for seen in self._sightings if seen not in party]
        return self._verdict(party, sure=len(party) >= 3 and _votes(party) > 2 * _votes(others))

    def latest(self, count: int, width_s: float) -> Verdict | None:
        """What the last few sightings say, if they agree and outweigh any one of `width_s`."""
        party = sorted(self._sightings, key=lambda seen: seen.position)[-count:]
        if len(party) < count or not all(_alike(seen, party[-1], 1.3) for seen in party):
            return None
        current = PulseCandidate(0.0, party[-1].sign, 0.0, width_s * self.rate_hz, 0.0)
        rivals = [_votes([seen]) for seen in self._sightings if _alike(seen, current, 1.45)]
        if _votes(party) < 0.8 * max(rivals, default=0.0):
            return None
        return self._verdict(party, sure=count >= 3)

    def _verdict(self, party: list[PulseCandidate], sure: bool) -> Verdict:
        weights = [min(seen.significance, _MAX_VOTE) for seen in party]
        rise, decay = (
            float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))
            for values in ([seen.rise for seen in party], [seen.decay for seen in party])
        )
        shape = PulseShape(rise / self.rate_hz, decay / self.rate_hz)
        return Verdict(party[0].sign, shape, sure, min(seen.position for seen in party))


def rehearse(raw: Window, settings: AnalysisSettings, verdict: Verdict) -> PulseShape | None:
    """The shape after fitting the samples at hand a few times over; None if they hold no pulse.

    Slow noise can look like a pulse, but does not pass for one under its own noise model.
    """
    shape = settings.shape or verdict.shape
    settings = replace(settings, method="matched", threshold=AnalysisSettings.threshold)
    for _ in range(_REHEARSALS):
        (preprocessor, method), results = start_fit(settings, shape, verdict.sign, raw.start), []
        while (due := preprocessor.raw_position(method.due)) < raw.end:
            results.append(preprocessor.fit(method, raw, due, final=False))
        results.append(preprocessor.fit(method, raw, raw.end, final=True))
        if all(p.significance < _CONVINCING for settled in results for p in settled.pulses):
            return None
        shape, before = method.shape, shape
        if abs(shape.peak_s / before.peak_s - 1) + abs(shape.width_s / before.width_s - 1) < 0.05:
            break
    return shape


def _alike(one: PulseCandidate, other: PulseCandidate, factor: float = 2.0) -> bool:
    ratio = (one.rise + one.decay) / (other.rise + other.decay)
    return one.sign == other.sign and abs(math.log(ratio)) < math.log(factor)


def _votes(sightings: list[PulseCandidate]) -> float:
    return sum(min(seen.significance, _MAX_VOTE) for seen in sightings)
