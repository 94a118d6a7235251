"""Finds changes in a Poisson rate, up and down, and follows each until the rate is back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from streamer.alarms.rate_change_scan import RATIOS, scan
from streamer.errors import InputError
from streamer.fit.arrays import Floats

# docs/alarm-methods.md derives the method. The values below are chosen by judgement, and
# tests/benchmarks/bench_rate_alarms.py measures the delays and false alarms that they give.

# A configured rate is treated as a reference of so many events that its error is negligible.
_EXACT_EVENTS = 1e12
# An alarm clears within so many standard deviations of the reference. Raising it takes about 5,
# which leaves a wide hysteresis.
_BACK_SIGMA = 1.5
# So many standard deviations on the other side of the reference clear it at once.
_REVERSED_SIGMA = -3.0
_CROSSED_SIGMA = -2.0  # From so many on that side, the rate is not said to be back.
# To count as back, a rate must have lasted long enough to show this many reference events,
# or, where the reference is all but silent, ten times as many at the rate that tripped.
_PROOF_EVENTS = 40.0
_CHECKS_PER_PROOF = 8  # How often, within that time, the alarm is tested for clearing.
_SHORTEST_PROOF_S = 60.0  # The bounds on that time, in live seconds.
_LONGEST_PROOF_S = 86_400.0
# The least duration of a rate, in seconds. Events that share one time must not make it infinite.
_SHORTEST_SPAN_S = 1e-3


@dataclass(frozen=True)
class DetectedChange:
    """A change that persists. Errors are one standard deviation, and times are live time."""

    before_hz: float
    before_error_hz: float
    after_hz: float
    after_error_hz: float
    since_s: float


@dataclass(frozen=True)
class Ending:
    """How an alarm ended."""

    rate_hz: float
    ago_s: float
    """Live seconds from the estimated end to the end of the update that cleared the alarm."""
    crossed: bool
    """Whether the rate is now on the other side of the reference, and not back at it."""


@dataclass
class _Departure:
    """An alarm in progress, which holds the reference frozen as it was before the change."""

    direction: int
    reference_events: float
    reference_s: float
    since_s: float
    proof_s: float
    check_in_s: float


@dataclass
class RateWatch:
    """Watches one stream of events, with at most one false alarm per `false_alarm_s` live seconds.

    Give `reference_hz` to fix the reference. Otherwise it is learned, and is None until there is
    live time. The other fields are state, to be saved and restored but not set.
    """

    false_alarm_s: float
    reference_hz: float | None = None
    configured_hz: float | None = None
    # Events and seconds of what the tests compare with: the reference or, in alarm, the new rate.
    level: list[float] = field(default_factory=list)
    tests: list[list[float]] = field(default_factory=list)
    departure: _Departure | None = None
    ending: Ending | None = None
    """Set if the last update cleared an alarm."""

    def __post_init__(self) -> None:
        if not 0 < self.false_alarm_s < math.inf:
            raise InputError(f"the false-alarm interval must be positive: {self.false_alarm_s}")
        if self.level:
            return
        self.configured_hz = self.reference_hz
        if self.configured_hz is None:
            self._restart(0.0, 0.0)
        elif 0 <= self.configured_hz < math.inf:
            # Against exactly zero, a stray event would be an alarm that could never clear.
            rate_hz = self.configured_hz or 1 / self.false_alarm_s
            self._restart(_EXACT_EVENTS, _EXACT_EVENTS / rate_hz)
        else:
            raise InputError(f"the reference rate must be zero or more: {self.configured_hz}")

    @property
    def high(self) -> DetectedChange | None:
        return self._change(1)

    @property
    def low(self) -> DetectedChange | None:
        return self._change(-1)

    @property
    def reference_error_hz(self) -> float | None:
        if self.configured_hz is not None:
            return 0.0
        events, span_s = self._reference()
        return math.sqrt(events + 1) / span_s if span_s > 0 else None

    def update(self, live_s: float, event_offsets_s: Sequence[float] | Floats) -> None:
        """Take the next `live_s` of live time, and its events as seconds from its start."""
        offsets_s = np.array(event_offsets_s, dtype=np.float64)
        offsets_s.sort()
        ends = (offsets_s[0], offsets_s[-1]) if len(offsets_s) else ()
        if not 0 <= live_s < math.inf or not all(map(math.isfinite, ends)):
            raise InputError("live time must be zero or more, and it and event times finite")
        # An onset is fitted, so it can fall just outside the chunk that settled it.
        if ends and (ends[0] < 0 or ends[1] > live_s):
            offsets_s = offsets_s.clip(0, live_s)
        now_s, live_s, self.ending = 0.0, float(live_s), None
        while now_s < live_s or len(offsets_s):
            departure = self.departure
            used, now_s = self._advance(offsets_s, now_s, live_s)
            offsets_s = offsets_s[used:]
            if departure and self.ending and self.departure is None:
                self.ending = replace(self.ending, ago_s=self.ending.ago_s + live_s - now_s)
        self._update_reference_hz()

    def accept(self) -> None:
        """End the alarm, if there is one, and go on learning the reference from the new rate."""
        if self.departure is not None:
            self.departure = self.configured_hz = None
            self._update_reference_hz()

    def start_over(self, reference: tuple[float, float] | None) -> None:
        """Forget any change, and go on from these events and live seconds, or from the old ones."""
        if reference is None or self.configured_hz is not None:
            reference = self._reference()
        self.departure, self.reference_hz = None, self.configured_hz
        self._restart(*reference)
        self._update_reference_hz()

    def _advance(self, offsets_s: Floats, now_s: float, end_s: float) -> tuple[int, float]:
        """Go as far as the next trip, check for clearing or `end_s`. Returns events and time."""
        departure = self.departure
        check_s = now_s + departure.check_in_s if departure else math.inf
        learning = departure is not None or self.configured_hz is None
        tests, level = np.array(self.tests), np.array(self.level)
        direction, used, reached_s = scan(
            tests, level, learning, float(self.false_alarm_s), offsets_s, now_s, min(end_s, check_s)
        )
        self.tests, self.level = tests.tolist(), level.tolist()
        if departure:
            departure.since_s += reached_s - now_s
            departure.check_in_s = check_s - reached_s
        if direction:
            self._split(direction)
        elif departure and reached_s >= check_s:
            self._clear_if_back(departure)
        return used, reached_s

    def _split(self, direction: int) -> None:
        """Begin a new level at the likeliest change time. The first one raises the alarm."""
        candidates = (t for t, r in zip(self.tests, RATIOS, strict=True) if (r - 1) * direction > 0)
        events, span_s, count, age_s = max(candidates, key=lambda test: direction * _sigmas(*test))
        # A rise is dated at an event, which therefore says nothing about the new rate.
        if direction > 0:
            count = max(count - 1, 1.0)
        age_s = max(age_s, _SHORTEST_SPAN_S)
        self._restart(count, age_s)
        before_hz, after_hz = events / span_s, count / age_s
        proof_s = _PROOF_EVENTS / max(before_hz, after_hz / 10)
        proof_s = min(max(proof_s, _SHORTEST_PROOF_S), _LONGEST_PROOF_S)
        if self.departure is None:
            self.departure = _Departure(
                direction=direction,
                reference_events=events,
                reference_s=span_s,
                since_s=age_s,
                proof_s=proof_s,
                check_in_s=proof_s / _CHECKS_PER_PROOF,
            )
        else:
            self._clear_if_back(self.departure)

    def _clear_if_back(self, departure: _Departure) -> None:
        departure.check_in_s = departure.proof_s / _CHECKS_PER_PROOF
        (events, span_s), (count, age_s) = self._reference(), self.level
        sigmas = departure.direction * _sigmas(events, span_s, count, age_s)
        is_reversed = sigmas < _REVERSED_SIGMA
        if not is_reversed and (sigmas >= _BACK_SIGMA or age_s < departure.proof_s):
            return
        # A rate that faded with no second change has no time of ending but the present.
        ago_s = 0.0 if math.isclose(age_s, departure.since_s) else age_s
        self.departure, self.ending = None, Ending(count / age_s, ago_s, sigmas < _CROSSED_SIGMA)
        self._restart(events, span_s)
        if is_reversed:
            # The rate has crossed the reference: hand the evidence on to the opposite tests.
            for test, ratio in zip(self.tests, RATIOS, strict=True):
                if (ratio - 1) * departure.direction < 0:
                    test[:] = events, span_s, count, age_s

    def _restart(self, events: float, span_s: float) -> None:
        self.level = [events, span_s]
        self.tests = [[events, span_s, 0.0, 0.0] for _ in RATIOS]

    def _reference(self) -> tuple[float, float]:
        if self.departure:
            return self.departure.reference_events, self.departure.reference_s
        return self.level[0], self.level[1]

    def _update_reference_hz(self) -> None:
        events, span_s = self._reference()
        if self.configured_hz is None and span_s > 0:
            self.reference_hz = events / span_s

    def _change(self, direction: int) -> DetectedChange | None:
        if self.departure is None or self.departure.direction != direction:
            return None
        count, age_s = self.level
        return DetectedChange(
            before_hz=self.reference_hz or 0.0,
            before_error_hz=self.reference_error_hz or 0.0,
            after_hz=count / age_s,
            # Wider than the square root at few events, where the uncertain start matters too.
            after_error_hz=(1 + math.sqrt(count + 0.75)) / age_s,
            since_s=self.departure.since_s,
        )


def _sigmas(events: float, span_s: float, count: float, age_s: float) -> float:
    """How far the second rate lies above the first: the signed root of the Poisson deviance."""
    if span_s <= 0 or events + count == 0:
        return 0.0
    age_s = max(age_s, _SHORTEST_SPAN_S)
    expected = (events + count) * age_s / (span_s + age_s)
    half_deviance = count * math.log(count / expected) if count else 0.0
    if events:
        half_deviance -= events * math.log1p((count - expected) / events)
    return math.copysign(math.sqrt(2 * max(half_deviance, 0.0)), count - expected)
