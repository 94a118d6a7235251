"""Measures the rate detector: delays, coverage of its errors, cost and false alarms.

Run with `python -m tests.benchmarks.bench_rate_alarms [changes] [cost] [starts] [steady]`.
Exits with 1 if a delay is over its target or false alarms are more frequent than tolerated.
"""

import sys
import time

import numpy as np
from pydantic import TypeAdapter

from streamer.alarms.rate_change import RateWatch
from tests.support import rates
from tests.support.rates import DAY_S, HOUR_S, MONTH_S, RATE_HZ

YEAR_S = 365.25 * DAY_S
RATES_HZ = (0.001, 0.005, 0.031, 0.2)
SEEDS = 400


def changes(rng):
    print("factor, minutes (delay, target, 50 and 95 % cleared), chatter, % within 1 and 3 errors")
    passed = True
    for factor, target_min in rates.DELAY_TARGETS_MIN.items():
        delays_s, clears_s, pulls, chatter = [], [], [], 0
        for _ in range(SEEDS):
            watch, delay_s = rates.trip(rng, factor, step_s=5.0 if factor in (0, 5) else 20.0)
            delays_s.append(delay_s)
            pulls.append(rates.pulls(watch, factor, delay_s))
            rates.feed(watch, rng, RATE_HZ * factor, 2 * HOUR_S)
            clears_s.append(
                rates.wait_for(lambda w: not (w.high or w.low), watch, rng, RATE_HZ, 60)
            )
            rates.feed(watch, rng, RATE_HZ, HOUR_S)
            chatter += watch.alarms_raised > 1
        delay_min = np.median(delays_s) / 60
        within = [(100 * np.mean(np.array(pulls) <= n, axis=0)).round() for n in (1, 3)]
        print(
            f"{factor:6} {delay_min:6.1f} {target_min:7} {np.percentile(clears_s, [50, 95]) // 60}"
            f" {chatter:10}/{SEEDS}  {within[0]} {within[1]}"
        )
        passed &= delay_min <= target_min
    return passed


def cost(rng):
    watch = rates.settled_watch(rng)
    began_s = time.process_time()
    for _ in range(20_000):
        watch.update(64.0, [10.0, 40.0])
    update_us = (time.process_time() - began_s) / 20_000 * 1e6
    saved = TypeAdapter(RateWatch).dump_json(rates.settled_watch(rng))
    print(f"an update with two events: {update_us:.0f} us; saved state: {len(saved)} bytes")
    return True


def false_alarms(rng, label, rate_hz, run_s, runs, **settings):
    alarms, tolerated, in_alarm = rates.false_alarm_load(rng, rate_hz, run_s, runs, **settings)
    print(
        f"{label:30} {rate_hz:6} Hz {alarms:5} false alarms, {tolerated:5.0f} tolerated,"
        f" {in_alarm:6.1%} of runs end in alarm"
    )
    return alarms <= tolerated


def starts(rng):
    """Short runs, in which the reference is never well known, and a short interval."""
    cases = [
        ("20000 starts of 10 min, 1 day", 600.0, 20_000, DAY_S),
        ("10000 starts of 6 h, 30 days", 6 * HOUR_S, 10_000, MONTH_S),
        ("30 starts of 1 day, 1 hour", DAY_S, 30, HOUR_S),
    ]
    results = [
        false_alarms(rng, label, rate_hz, run_s, runs, false_alarm_s=interval_s)
        for label, run_s, runs, interval_s in cases
        for rate_hz in RATES_HZ
    ]
    return all(results)


def steady(rng):
    results = [
        false_alarms(rng, "100 years, configured", hz, YEAR_S, 100, reference_hz=hz)
        for hz in RATES_HZ[:2]
    ]
    results += [false_alarms(rng, "100 years, learned", hz, YEAR_S / 4, 400) for hz in RATES_HZ]
    return all(results)


def main():
    parts = {part.__name__: part for part in (changes, cost, starts, steady)}
    results = [parts[name](np.random.default_rng(2024)) for name in sys.argv[1:] or parts]
    sys.exit(0 if all(results) else 1)


if __name__ == "__main__":
    main()
