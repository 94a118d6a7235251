"""Poisson event times fed to the rate detector, for its tests and its benchmark."""

import math
from dataclasses import dataclass

import numpy as np

from streamer.alarms.rate_change import RateWatch

HOUR_S = 3600.0
DAY_S = 24 * HOUR_S
MONTH_S = 30 * DAY_S
RATE_HZ = 0.031
# The longest median delay allowed, in minutes, by the factor on the rate.
DELAY_TARGETS_MIN = {5: 2.5, 2: 18, 0.5: 48, 0: 9}


@dataclass
class CountingWatch(RateWatch):
    """Counts its alarms, also those that are raised and cleared within one update."""

    alarms_raised: int = 0

    def _split(self, direction):
        self.alarms_raised += self.departure is None
        super()._split(direction)


def event_times(rng, rate_hz, live_s):
    sums = rng.standard_exponential(rng.poisson(rate_hz * live_s) + 1).cumsum()
    return sums[:-1] * (live_s / sums[-1])


def feed(watch, rng, rate_hz, live_s):
    watch.update(live_s, event_times(rng, rate_hz, live_s))


def settled_watch(rng, false_alarm_s=MONTH_S):
    """A watch after 6 h at `RATE_HZ`, without a false alarm."""
    while True:
        watch = CountingWatch(false_alarm_s)
        feed(watch, rng, RATE_HZ, 6 * HOUR_S)
        if not watch.alarms_raised:
            return watch


def wait_for(condition, watch, rng, rate_hz, step_s=10.0):
    """Live seconds until the condition holds, rounded up to a step. Gives up after a day."""
    waited_s = 0.0
    while not condition(watch) and waited_s < DAY_S:
        feed(watch, rng, rate_hz, step_s)
        waited_s += step_s
    return waited_s


def trip(rng, factor, step_s=10.0):
    """The watch at the moment it reports a change by this factor, and the delay in seconds."""
    watch = settled_watch(rng)
    tripped = (lambda w: w.high) if factor > 1 else (lambda w: w.low)
    return watch, wait_for(tripped, watch, rng, RATE_HZ * factor, step_s)


def dating_error_s(watch):
    """The time in which the two rates become distinguishable, scaled to cover 68 %."""
    change = watch.high or watch.low
    separation_hz = (math.sqrt(change.after_hz) - math.sqrt(change.before_hz)) ** 2
    return 1.3 / max(separation_hz, 1 / (change.since_s + watch.departure.reference_s))


def pulls(watch, factor, since_s):
    """Distance from the truth, in stated errors: rate before, rate after, change time."""
    change = watch.high or watch.low
    return np.abs(
        [
            (change.before_hz - RATE_HZ) / change.before_error_hz,
            (change.after_hz - RATE_HZ * factor) / change.after_error_hz,
            (change.since_s - since_s) / dating_error_s(watch),
        ]
    )


def false_alarm_load(rng, rate_hz, run_s, runs, false_alarm_s=MONTH_S, reference_hz=None):
    """False alarms in `runs` fresh starts at a steady rate, how many were tolerated, and the
    fraction of runs that end in alarm."""
    alarms = ending_in_alarm = 0
    pieces = int(np.ceil(rate_hz * run_s / 50_000))
    for _ in range(runs):
        watch = CountingWatch(false_alarm_s, reference_hz)
        for _ in range(pieces):
            feed(watch, rng, rate_hz, run_s / pieces)
        alarms += watch.alarms_raised
        ending_in_alarm += bool(watch.high or watch.low)
    return alarms, runs * run_s / false_alarm_s, ending_in_alarm / runs
