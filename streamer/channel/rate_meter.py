"""Measures a channel's sample rate from the times in its messages."""

import math
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streamer.channel.timeline import CLOCK_JUMP_S, RATE_TOLERANCE
from streamer.fit.arrays import Floats

RATES_HZ = (0.01, 1e5)
"""Times that imply a rate outside these are not believed."""

_MAX_MESSAGES = 20_000
_MAX_SAMPLES = 2**20
_MAX_MESSAGES_AT_ONE_TIME = 600
# Times computed from a counter settle the rate soon; times read from a clock need averaging.
_EXACT_SPAN_S, _EXACT_ERROR = 5.0, 2e-6
_JITTERED_SPAN_S, _JITTERED_ERROR = 30.0, 2e-3
_PATIENT_SPAN_S, _WORST_ERROR = 120.0, 0.05
_LEAST_MESSAGES, _PATIENT_MESSAGES = 3, 32
_ERROR_SIGMAS = 4.0
_BREAK_JITTERS = 6.0


class _RateEstimate(NamedTuple):
    rate_hz: float
    relative_error: float
    span_s: float


@dataclass
class RateMeter:
    """Takes the place and time of each message until it is `done`."""

    done: bool = False
    indices: list[float] = field(default_factory=list)
    counts: list[int] = field(default_factory=list)
    """How many samples came before each timed message."""
    times_s: list[float] = field(default_factory=list)
    messages: int = 0
    samples: int = 0
    next_try: int = _LEAST_MESSAGES

    def add(self, length: int, index: int | None, time_s: float | None) -> None:
        """Note a message of `length` samples."""
        if time_s is not None:
            self.indices.append(math.nan if index is None else index)
            self.counts.append(self.samples)
            self.times_s.append(time_s)
        self.messages += 1
        self.samples += length
        full = self.messages >= _MAX_MESSAGES or self.samples >= _MAX_SAMPLES
        self.done = full or not self.times_s or self._knows_enough()

    @property
    def rate_hz(self) -> float | None:
        """The roundest rate that fits the times so far, or None if they give none."""
        estimate = self._estimate()
        if estimate is None or estimate.relative_error > _WORST_ERROR:
            return None
        rate_hz, relative_error, _ = estimate
        roundings = (float(f"{rate_hz:.{digits}g}") for digits in range(1, 18))
        rate_hz = next(one for one in roundings if abs(one / rate_hz - 1) <= relative_error)
        return rate_hz if RATES_HZ[0] <= rate_hz <= RATES_HZ[1] else None

    def contradicts(self, rate_hz: float) -> bool:
        """Whether the times give another rate than this, beyond their error."""
        if (estimate := self._estimate()) is None:
            return False
        return abs(estimate.rate_hz / rate_hz - 1) > max(RATE_TOLERANCE, estimate.relative_error)

    def restart(self) -> None:
        """Forget all messages."""
        vars(self).update(vars(RateMeter()))

    def _knows_enough(self) -> bool:
        stamps, passed_s = len(self.times_s), abs(self.times_s[-1] - self.times_s[0])
        if passed_s == 0:
            return self.messages >= _MAX_MESSAGES_AT_ONE_TIME
        if passed_s < _EXACT_SPAN_S or stamps < self.next_try:
            return False
        self.next_try = stamps + 1 + stamps // 8
        if (estimate := self._estimate()) is None:
            return stamps >= _MAX_MESSAGES_AT_ONE_TIME
        _, error, span_s = estimate
        return (
            (span_s >= _EXACT_SPAN_S and error < _EXACT_ERROR)
            or (span_s >= _JITTERED_SPAN_S and error < _JITTERED_ERROR)
            or (span_s >= _PATIENT_SPAN_S and stamps >= _PATIENT_MESSAGES)
        )

    def _estimate(self) -> _RateEstimate | None:
        if len(self.times_s) < 2:
            return None
        indexed = not math.isnan(sum(self.indices))
        return _estimated(
            tuple(self.indices if indexed else self.counts), tuple(self.times_s), indexed
        )


@lru_cache(maxsize=4)  # The channels of one message all ask the same.
def _estimated(
    places: tuple[float, ...], times_s: tuple[float, ...], indexed: bool
) -> _RateEstimate | None:
    arrays = np.array(places, dtype=float), np.array(times_s)
    breaks = _breaks(*arrays, indexed)
    return None if breaks is None else _common_slope(*arrays, breaks)


def _breaks(places: Floats, times_s: Floats, indexed: bool) -> Floats | None:
    """One for each step that is a gap, a repeat, a restart or a step of the clock, else zero."""
    # Over several messages jitter matters less, and one break still spoils only a few pairs.
    lag = max(1, len(places) // 8)
    far_samples, far_s = places[lag:] - places[:-lag], times_s[lag:] - times_s[:-lag]
    onward = (far_samples > 0) & (far_s > 0)
    if not onward.any():
        return None
    period_s = float(np.median(far_s[onward] / far_samples[onward]))
    steps, steps_s = np.diff(places), np.diff(times_s)
    misses_s = np.abs(steps_s - steps * period_s)
    coarse_clock = np.mean(steps_s == 0) > 0.25
    least_s = CLOCK_JUMP_S + 2 * period_s if indexed or coarse_clock else 0.5 * period_s
    tolerance_s = max(least_s, _BREAK_JITTERS * float(np.median(misses_s)))
    return np.asarray((steps <= 0) | (misses_s > tolerance_s), dtype=float)


def _common_slope(places: Floats, times_s: Floats, breaks: Floats) -> _RateEstimate | None:
    """Least squares with one slope for all, and an offset for each run between breaks."""
    run = np.append(0, np.cumsum(breaks)).astype(int)

    def centred(values: Floats) -> Floats:
        values = values - values[0]
        means: Floats = np.bincount(run, values) / np.bincount(run)
        return np.asarray(values - means[run])

    x, y = centred(places), centred(times_s)
    if not x @ y > 0:
        return None
    period_s = float(x @ y / (x @ x))
    freedom = max(len(x) - int(run[-1]) - 2, 1)
    scatter_s = np.linalg.norm(y - period_s * x) / math.sqrt(freedom)
    rounding_s = np.spacing(np.abs(times_s).max())
    error_s = _ERROR_SIGMAS * (scatter_s + rounding_s) / np.linalg.norm(x)
    span_s = period_s * np.diff(places) @ (1 - breaks)
    return _RateEstimate(1 / period_s, float(error_s / period_s), float(span_s))
