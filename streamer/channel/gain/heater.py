"""Tells which pulse a firing of the heater made, and which firings are steps."""

import math
from dataclasses import dataclass, field
from statistics import median
from typing import NamedTuple, Self

from streamer.channel.gain.marker import MarkerLog
from streamer.channel.results import HEATER
from streamer.fit.results import DeadSpan, FitResult, Pulse
from streamer.fit.template.shape import PulseShape

# These values are chosen by judgement.
_DELAYS_KEPT, _DELAYS_TO_AGREE = 7, 3
RECENT_FIRINGS = 20
# A pulse has the expected height within this factor, and is too low to hold it below this share.
_SAME_HEIGHT_FACTOR, _TOO_LOW_SHARE = 1.15, 0.5


class HeaterLengths(NamedTuple):
    """In samples. They follow the pulse shape, and are chosen by judgement."""

    exact: float
    """A lone pulse begins this near to where it is expected."""
    near: float
    """The same for a pulse that pile-up has moved. No pulse precedes its marker by more."""
    longest_delay: float
    longest_marker: float
    """A longer firing is a step."""
    recovery: float
    """The dead time after a step."""
    close: float
    """Two pulses this close share their heights uncertainly."""

    @classmethod
    def of(cls, shape: PulseShape, rate_hz: float) -> Self:
        """For this template."""
        peak, width = shape.peak_s * rate_hz, max(shape.width_s * rate_hz, 5.0)
        return cls(1.5 + peak / 10, 2 + peak / 2, width, 2.5 * width, 4 * width, 2 + peak)

    @property
    def reach(self) -> int:
        """How far results must go beyond a position before all firings near it can be judged."""
        return math.ceil(self.near + self.longest_marker) + 1


@dataclass
class Heater:
    """The marker, the delay from it to the pulse, and how often that pulse was found."""

    marker: MarkerLog = field(default_factory=MarkerLog)
    judged_until: int = 0
    """Firings that begin before this position have had their pulse looked for."""
    delays_s: list[float] = field(default_factory=list)
    fired: int = 0
    """Short firings in live time."""
    found: int = 0
    recent: list[bool] = field(default_factory=list)
    """Whether each of the last firings was found."""
    last_firing_s: float = -math.inf

    def known_delay(self, lengths: HeaterLengths, rate_hz: float) -> float | None:
        """In samples, once several pulses agree on it."""
        delays = [delay_s * rate_hz for delay_s in self.delays_s]
        typical = median(delays or [0.0])
        agreeing = sum(abs(delay - typical) <= lengths.near / 2 for delay in delays)
        return typical if agreeing >= _DELAYS_TO_AGREE else None

    def delay_range(self, lengths: HeaterLengths, rate_hz: float) -> tuple[float, float]:
        """The least and the most samples by which a heater pulse may follow its marker."""
        if (delay := self.known_delay(lengths, rate_hz)) is None:
            return -lengths.near, lengths.longest_delay
        return delay - lengths.near, delay + lengths.near

    def choose(
        self,
        start: int,
        pulses: list[Pulse],
        height: float | None,
        lengths: HeaterLengths,
        rate_hz: float,
    ) -> Pulse | None:
        """The pulse of the firing at `start`, which should have about this height."""
        candidates = [
            pulse
            for pulse in pulses
            if -lengths.near <= pulse.onset - start <= lengths.longest_delay
            and HEATER not in pulse.flags
            and pulse.height > 0
        ]
        delay = self.known_delay(lengths, rate_hz)
        expected = start + median(self.delays_s or [0.0]) * rate_hz
        usual = height or max((pulse.height for pulse in candidates), default=1.0)

        def misses(pulse: Pulse) -> tuple[float, float]:
            """In time and in height, each over what is allowed a lone pulse."""
            in_height = abs(math.log(pulse.height / usual)) / math.log(_SAME_HEIGHT_FACTOR)
            return abs(pulse.onset - expected) / lengths.exact, in_height

        def is_plausible(pulse: Pulse) -> bool:
            # After a step of the gain only the time is right, and with a new template only the
            # height may be. Pile-up that was fitted as one pulse is both higher and moved.
            is_moved = abs(pulse.onset - expected) <= lengths.near
            is_merged = is_moved and pulse.height > _TOO_LOW_SHARE * usual
            return delay is None or min(misses(pulse)) <= 1 or is_merged

        plausible = filter(is_plausible, candidates)
        return min(plausible, key=lambda pulse: sum(map(math.log1p, misses(pulse))), default=None)

    def count(self, time_s: float, delay_s: float | None) -> None:
        """Note a firing, with the delay of its pulse if one was found. A repeat is ignored."""
        if time_s <= self.last_firing_s:
            return
        self.last_firing_s = time_s
        self.fired += 1
        self.found += delay_s is not None
        self.recent = [*self.recent, delay_s is not None][-RECENT_FIRINGS:]
        if delay_s is not None:
            self.delays_s = [*self.delays_s, delay_s][-_DELAYS_KEPT:]

    def steps(self, known_until: float, lengths: HeaterLengths) -> list[DeadSpan]:
        """The dead time of the long firings, as far as the marker tells up to a position."""
        return [
            DeadSpan(start - math.floor(lengths.near), stop + math.ceil(lengths.recovery), "step")
            for start, stop in self.marker.firings
            if min(stop, known_until) - start > lengths.longest_marker
        ]

    def may_have_made(self, onset: float, lengths: HeaterLengths, rate_hz: float) -> bool:
        """Whether a pulse that has not settled could be the heater's, or part of a step."""
        least, most = self.delay_range(lengths, rate_hz)
        return any(
            least <= onset - start <= most or start <= onset < stop
            for start, stop in self.marker.firings
        ) or any(step.start <= onset < step.stop for step in self.steps(math.inf, lengths))


def with_dead_time(result: FitResult, span: DeadSpan) -> FitResult:
    """The result with this span dead, as far as it lies within, and without its pulses."""
    start, stop = max(span.start, result.start), min(span.stop, result.stop)
    if start >= stop:
        return result
    early, late = result.split(start)[0], result.split(stop)[1]
    dead = [*early.dead, DeadSpan(start, stop, span.reason), *late.dead]
    return FitResult(result.start, result.stop, early.pulses + late.pulses, dead)
