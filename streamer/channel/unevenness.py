"""Tells samples that were taken at uneven times from even ones whose stamps are late.

The error of a late stamp is gone with the next stamp. When an instrument is polled, each delay
moves all later samples, so the times wander away from any even grid like a random walk.
"""

from dataclasses import dataclass, field

import numpy as np

from streamer.fit.arrays import SIGMA_PER_MEDIAN, Floats

# All of these were chosen on simulated times.
WINDOWS_STEPS = (64, 256, 512)
"""Wander is looked for over so many steps. The less they vary, the longer it takes to show."""
_STEPS_PER_LOOK = 16
# Steps vary if this share of them miss the usual one by the second share of it.
_VARYING_SHARE, _VARYING_PERIODS = 0.15, 0.02
# Stamps come in bursts, or from a coarse clock, if this share of the steps are so short.
_BURST_SHARE, _BURST_PERIODS = 0.25, 0.1
# A step that is off by more periods is an outage or a step of the clock.
_BREAK_PERIODS = 8.0
# Over so many steps, a random walk's variance grows as many times, and that of stamps not at all.
_LAG_STEPS, _WANDER_RATIO = 8, 3.0
# Times that stay within so many periods of an even grid need no other.
_WANDER_PERIODS = 1.2
# The same test for each half of a window, and for a first suspicion.
_HALF_LAG_STEPS, _HALF_RATIO = 4, 1.8
_SUSPECT_WINDOWS_STEPS, _SUSPECT_LAG_STEPS, _SUSPECT_RATIO = (24, 64), 4, 2.0
# The earliest stamps of so many parts of a window have to bend by this many periods and jitters.
_PARTS, _BEND_PERIODS, _BEND_JITTERS = 8, 0.3, 1.2
# A stamp that is over so many periods late has caught up if it regains this share of them,
# within this many steps for each.
_LATE_PERIODS, _REGAINED_SHARE, _CATCH_UP_STEPS = 1.0, 0.7, 4
# A stall lasts this many periods, and this share of it is still there so many steps to each side.
_STALL_PERIODS, _KEPT_SHARE, _STALL_REACH_STEPS = (0.5, 100.0), 0.7, 16
# It takes so many, which lead further from an even grid than a coarse clock's rounding does.
_LEAST_STALLS, _LEAST_DEPARTURE_PERIODS = 3, 2.2


def wanders(steps_s: Floats, may_lack_samples: bool) -> bool:
    """Whether these steps, from each sample's time to the next, are those of uneven sampling."""
    period_s = float(np.median(steps_s))
    if not period_s > 0 or np.mean(steps_s < _BURST_PERIODS * period_s) > _BURST_SHARE:
        return False
    misses = _misses(steps_s, period_s)
    # Lost samples move the later ones too, but by whole periods.
    return _is_walk(misses) and (not may_lack_samples or _is_walk(misses - np.round(misses)))


def catches_up(steps_s: Floats) -> bool:
    """Whether short steps make up for most of the long ones, as a converter's buffer empties."""
    if not (period_s := float(np.median(steps_s))) > 0:
        return False
    misses = np.clip(steps_s / period_s - 1, -len(steps_s), len(steps_s))
    errors, late = np.cumsum(misses), np.flatnonzero(misses > _LATE_PERIODS)
    caught = sum(
        errors[at : at + 1 + round(_CATCH_UP_STEPS * misses[at])].min()
        < errors[at] - _REGAINED_SHARE * misses[at]
        for at in late
    )
    return bool(caught and 2 * caught >= len(late))


def _misses(steps_s: Floats, period_s: float) -> Floats:
    """In periods, with zero for a break."""
    misses = steps_s / period_s - 1
    return np.where(np.abs(misses) < _BREAK_PERIODS, misses, 0.0)


def _varies(misses: Floats) -> bool:
    return bool(np.mean(np.abs(misses) > _VARYING_PERIODS) > _VARYING_SHARE)


def _variance_ratio(misses: Floats, lag: int) -> float:
    errors = np.cumsum(misses)
    return float(np.mean((errors[lag:] - errors[:-lag]) ** 2) / (np.mean(misses**2) or 1.0))


def _is_walk(misses: Floats) -> bool:
    if not _varies(misses):
        return False
    jitter = SIGMA_PER_MEDIAN * np.median(np.abs(misses))
    misses = misses - misses.mean()
    if _variance_ratio(misses, _LAG_STEPS) < _WANDER_RATIO:
        return False
    if np.ptp(np.cumsum(misses)) < _WANDER_PERIODS:
        return False
    # A change of the rate leaves one half of the steps even.
    for half in np.array_split(misses, 2):
        ratio = _variance_ratio(half - half.mean(), _HALF_LAG_STEPS)
        if ratio < _HALF_RATIO or not _varies(half - np.median(half)):
            return False
    # While late stamps catch up they look like a walk, but the earliest stay on a line.
    earliest = np.cumsum(misses)[len(misses) % _PARTS :].reshape(_PARTS, -1).min(axis=1)
    bend = np.median(np.abs(np.diff(earliest, 2)))
    return bool(bend > max(_BEND_PERIODS, _BEND_JITTERS * jitter))


def _stalls(steps_s: Floats) -> bool:
    """Whether steady steps have pauses that no later stamps make up for."""
    if not (period_s := float(np.median(steps_s))) > 0:
        return False
    misses, reach = steps_s / period_s - 1, _STALL_REACH_STEPS
    misses[np.abs(misses) > _STALL_PERIODS[1]] = 0.0
    long = np.flatnonzero(misses[reach:-reach] > _STALL_PERIODS[0]) + reach
    if len(long) < _LEAST_STALLS or _varies(misses) or misses.min() < -_STALL_PERIODS[0]:
        return False
    errors = np.cumsum(misses)
    kept = errors[long + reach] - errors[long - reach] > _KEPT_SHARE * misses[long]
    departure = np.ptp(np.cumsum(misses - misses.mean()))
    return bool(kept.sum() >= _LEAST_STALLS and departure > _LEAST_DEPARTURE_PERIODS)


@dataclass
class StepHistory:
    """The latest steps of a feed that sends each sample with its own time."""

    steps_s: list[float] = field(default_factory=list)
    count: int = 0
    """Of all steps so far."""
    last_index: int | None = None
    last_time_s: float | None = None

    def add(self, length: int, index: int | None, time_s: float | None) -> bool:
        """Note a block. True if it is time to look at the steps again."""
        last_index, last_s = self.last_index, self.last_time_s
        self.last_index, self.last_time_s = index, time_s if length == 1 else None
        if time_s is None or length != 1:
            self.steps_s, self.count = [], 0
            return False
        if last_s is None or (None not in (index, last_index) and index != (last_index or 0) + 1):
            return False
        self.steps_s.append(time_s - last_s)
        self.count += 1
        if self.count % _STEPS_PER_LOOK:
            return False
        del self.steps_s[: -WINDOWS_STEPS[-1]]
        return True

    @property
    def is_look_next(self) -> bool:
        """Whether the next `add` may return true."""
        return (self.count + 1) % _STEPS_PER_LOOK == 0

    def latest(self, count: int) -> Floats:
        """Up to so many steps."""
        return np.array(self.steps_s[-count:])

    @property
    def is_uneven(self) -> bool:
        """Whether the steps prove it. The longer windows are looked at less often."""
        has_index, (least, *longer) = self.last_index is not None, WINDOWS_STEPS
        if self.count < least:
            return False
        is_thorough = self.count % least == 0
        windows = WINDOWS_STEPS if is_thorough else [least]
        if any(wanders(self.latest(one), not has_index) for one in windows):
            return not catches_up(self.latest(longer[-1]))
        # Without an index, a stall among steady steps is a gap like any other.
        return is_thorough and has_index and _stalls(self.latest(longer[-1]))

    def may_be_uneven(self, period_s: float | None) -> bool:
        """Whether more steps are worth waiting for. `period_s` is the expected one, if any is."""
        for count in _SUSPECT_WINDOWS_STEPS:
            steps_s = self.latest(count)
            if len(steps_s) <= 2 * _SUSPECT_LAG_STEPS or not (usual_s := np.median(steps_s)) > 0:
                return False
            own = _misses(steps_s, float(usual_s))
            misses = _misses(steps_s, period_s) if period_s else own - own.mean()
            if _varies(own) and _variance_ratio(misses, _SUSPECT_LAG_STEPS) > _SUSPECT_RATIO:
                return True
        return False
