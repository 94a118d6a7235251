"""Decides a channel's polarity and rough pulse shape from pulses seen in its raw samples."""

import math
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from streamer.fit.preprocessing import searchable
from streamer.fit.template.candidates import PulseCandidate, find_pulse_candidates, is_white_noise
from streamer.fit.template.shape import PulseShape
from streamer.fit.window import Window

# All of these were chosen on simulated data.
OTHER_WIDTH_RATIO = 1.45
"""Pulses whose width differs by this factor are learned from scratch."""
_REMEMBERED_CANDIDATES = 24
# Candidates agree if their widths do within the first factor. The latest few need the second.
_GROUP_WIDTH_RATIO, _LATEST_WIDTH_RATIO = 2.0, 1.3
# No one pulse, however large, outweighs three clear ones.
_MAX_WEIGHT = 60.0
_MIN_SIGNIFICANCE_FADING = 0.997


@dataclass(frozen=True)
class ShapeEstimate:
    """`confirmed` once several pulses agree."""

    sign: int
    shape: PulseShape
    confirmed: bool
    since: float  # The position of the first pulse that it rests on.


@dataclass
class PulseSearch:
    """Keeps the latest pulse candidates, and estimates the shape from those that agree."""

    rate_hz: float
    sign: int
    """The polarity that the user gave, or zero."""
    candidates: list[PulseCandidate] = field(default_factory=list)
    min_significance: float = 0.0
    """Fainter candidates are ignored. It is raised when the fit of their records finds no pulse."""

    def forget(self) -> None:
        """Discount all that was seen: from now on a candidate has to be clearer than those."""
        self.min_significance = min(
            1.1 * max(seen.significance for seen in self.candidates), _MAX_WEIGHT
        )
        self.candidates.clear()

    def look(self, raw: Window, since: int, has_pickup: bool = True) -> ShapeEstimate | None:
        """Search the samples from `since` on, and judge by all that has been seen."""
        start = max(since, raw.start)
        self.min_significance *= _MIN_SIGNIFICANCE_FADING
        samples = raw.since(start)
        is_noise = is_white_noise(samples)
        new = [] if is_noise else find_pulse_candidates(searchable(samples, has_pickup))
        for found in new:
            position = start + found.position
            known = any(abs(old.position - position) < found.decay for old in self.candidates)
            if (
                not known
                and found.significance > self.min_significance
                and self.sign in (0, found.sign)
            ):
                self.candidates.append(replace(found, position=position))
        del self.candidates[:-_REMEMBERED_CANDIDATES]
        if not self.candidates:
            return None

        kinds = np.array(
            [(seen.sign, math.log(seen.rise + seen.decay)) for seen in self.candidates]
        )
        apart = np.abs(kinds[:, None] - kinds)
        alike = (apart[..., 0] == 0) & (apart[..., 1] < math.log(_GROUP_WIDTH_RATIO))
        weights = [_total_weight([seen]) for seen in self.candidates]
        group = list(compress(self.candidates, alike[np.argmax(alike @ weights)]))
        others = [seen for seen in self.candidates if seen not in group]
        return self._estimate(
            group, confirmed=len(group) >= 3 and _total_weight(group) > 2 * _total_weight(others)
        )

    def latest(self, count: int, width_s: float, sign: int) -> ShapeEstimate | None:
        """What the last few candidates say, if they agree and outweigh any of the present kind."""
        group = sorted(self.candidates, key=lambda seen: seen.position)[-count:]
        if len(group) < count or not all(
            _alike(seen, group[-1], _LATEST_WIDTH_RATIO) for seen in group
        ):
            return None
        current = PulseCandidate(0.0, sign, 0.0, width_s * self.rate_hz, 0.0)
        competing = [
            _total_weight([seen])
            for seen in self.candidates
            if _alike(seen, current, OTHER_WIDTH_RATIO)
        ]
        if _total_weight(group) < 0.8 * max(competing, default=0.0):
            return None
        return self._estimate(group, confirmed=count >= 3)

    def _estimate(self, group: list[PulseCandidate], confirmed: bool) -> ShapeEstimate:
        weights = [min(seen.significance, _MAX_WEIGHT) for seen in group]
        rise, decay = (
            float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))
            for values in ([seen.rise for seen in group], [seen.decay for seen in group])
        )
        shape = PulseShape(rise / self.rate_hz, decay / self.rate_hz)
        return ShapeEstimate(group[0].sign, shape, confirmed, min(seen.position for seen in group))


def _alike(one: PulseCandidate, other: PulseCandidate, factor: float) -> bool:
    ratio = (one.rise + one.decay) / (other.rise + other.decay)
    return one.sign == other.sign and abs(math.log(ratio)) < math.log(factor)


def _total_weight(candidates: list[PulseCandidate]) -> float:
    return sum(min(seen.significance, _MAX_WEIGHT) for seen in candidates)
