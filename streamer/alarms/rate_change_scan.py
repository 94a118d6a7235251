"""A bank of Poisson CUSUM tests, each marginalised over its own reference rate.

A test asks whether the rate has been `ratio` times the reference since its candidate change
time. It keeps the reference as it stood at that time, so a change cannot hide by entering it.
See docs/alarm-methods.md for the derivation.
"""

import math

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.compiled import kernel, part

# The values below are chosen by judgement, and tests/benchmarks/bench_rate_alarms.py measures the
# delays and false alarms that they give.

# The rate that each test looks for, as a multiple of the reference: four rises and four drops.
RATIOS = np.array([1.25, 2.0, 5.0, 30.0, 0.8, 0.5, 0.15, 0.001])
# Each test's part of the tolerated false alarms: half for either direction.
# A quarter is held back, since the thresholds rest on an approximation.
SHARES = 0.75 * np.array([0.1, 0.2, 0.1, 0.1, 0.1, 0.2, 0.05, 0.15])
# Events that a learned reference remembers. Its Poisson error is then 0.7 %.
MEMORY_EVENTS = 20_000.0
# The least likelihood ratio that trips a test. The run-length formula is asymptotic, so lower
# thresholds are not trusted.
LEAST_ODDS = 20.0
# A test restarts once it has this many times the events and the time of its reference.
STALE_FACTOR = 2.0

# A row of `tests`: events and live seconds before the candidate change, and since.
BEFORE_EVENTS, BEFORE_S, AFTER_EVENTS, AFTER_S = range(4)

_LOG_RATIOS = np.log(RATIOS)
_LEAST_THRESHOLD = math.log(LEAST_ODDS)
_GAIN = RATIOS * _LOG_RATIOS - RATIOS + 1
_LOSS = RATIOS - 1 - _LOG_RATIOS
# At threshold h, a test gives this many false alarms per event, times exp(-h).
_TRIALS_PER_EVENT = np.where(RATIOS > 1, _LOSS**2 / _GAIN, _GAIN)


@part
def _threshold(test: int, events: float, span_s: float, false_alarm_s: float) -> float:
    trials = (events + 1) / span_s * false_alarm_s * _TRIALS_PER_EVENT[test]
    threshold = math.log(LEAST_ODDS + trials / SHARES[test])
    # The first event ever only sets the scale of time: it is no evidence.
    if events == 0:
        threshold += abs(_LOG_RATIOS[test])
    return float(threshold)


# Keep all that this calls in this file: an edit elsewhere would not refresh its cache.
@kernel
def scan(
    tests: Floats,
    level: Floats,
    learning: bool,
    false_alarm_s: float,
    offsets_s: Floats,
    now_s: float,
    end_s: float,
) -> tuple[int, int, float]:
    """Advance `tests` and `level` (events, seconds) in place, to `end_s` or the first trip.

    Returns the direction of the trip (1, -1, or 0 for none), the events used and the time reached.
    """
    slopes = np.zeros(len(RATIOS))
    used = 0
    while True:
        at_event = used < len(offsets_s) and offsets_s[used] <= end_s
        next_s = offsets_s[used] if at_event else end_s
        gap_s = next_s - now_s

        # Evidence of a drop grows between events: solve for the moment it is enough.
        dropped = False
        step_s = gap_s
        for k in range(len(RATIOS)):
            events, span_s = tests[k, BEFORE_EVENTS], tests[k, BEFORE_S]
            if span_s <= 0:
                continue
            ratio, count, age_s = RATIOS[k], tests[k, AFTER_EVENTS], tests[k, AFTER_S] + gap_s
            slopes[k] = math.log1p((1 - ratio) * age_s / (span_s + ratio * age_s))
            evidence = count * _LOG_RATIOS[k] + (events + count) * slopes[k]
            if ratio < 1 and evidence > _LEAST_THRESHOLD:
                threshold = _threshold(k, events, span_s, false_alarm_s)
                if evidence > threshold:
                    excess = math.expm1((threshold - count * _LOG_RATIOS[k]) / (events + count))
                    trip_age_s = span_s * excess / (1 - ratio - ratio * excess)
                    step_s = min(step_s, max(trip_age_s - tests[k, AFTER_S], 0.0))
                    dropped = True
        for k in range(len(RATIOS)):
            tests[k, AFTER_S] += step_s
        if learning:
            level[1] += step_s
        if dropped:
            return -1, used, min(now_s + step_s, next_s)
        if not at_event:
            return 0, used, end_s
        now_s = next_s
        used += 1

        events_before, before_s = level[0], level[1]
        if learning:
            level[0] += 1
            if level[0] > MEMORY_EVENTS:
                level[1] *= MEMORY_EVENTS / level[0]
                level[0] = MEMORY_EVENTS

        risen = False
        for k in range(len(RATIOS)):
            events, span_s = tests[k, BEFORE_EVENTS], tests[k, BEFORE_S]
            count, age_s = tests[k, AFTER_EVENTS], tests[k, AFTER_S]
            outgrown = span_s <= 0 or (
                count > STALE_FACTOR * events and age_s > STALE_FACTOR * span_s
            )
            evidence = count * _LOG_RATIOS[k] + (events + count) * slopes[k]
            jump = _LOG_RATIOS[k] + slopes[k]
            # A rise is most likely to begin just before an event, and a drop just after one.
            if RATIOS[k] > 1:
                if outgrown or evidence + jump <= _LOG_RATIOS[k]:
                    events, span_s, count, age_s = events_before, before_s, 0.0, 0.0
                    evidence, jump = 0.0, _LOG_RATIOS[k]
                count += 1
                if span_s > 0 and evidence + jump > _LEAST_THRESHOLD:
                    risen |= evidence + jump > _threshold(k, events, span_s, false_alarm_s)
            elif outgrown or evidence + jump <= 0:
                events, span_s, count, age_s = level[0], level[1], 0.0, 0.0
            else:
                count += 1
            tests[k, BEFORE_EVENTS], tests[k, BEFORE_S] = events, span_s
            tests[k, AFTER_EVENTS], tests[k, AFTER_S] = count, age_s
        if risen:
            return 1, used, now_s
