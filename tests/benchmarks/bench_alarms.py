"""Alarms in steady runs through the whole monitor, and what they cost with many channels.

Run from the project's root: python -m tests.benchmarks.bench_alarms [HOURS]
Exits with 1 if a quiet run raises an alarm.
"""

import argparse
import sys
import time

import numpy as np

from daq_sim import SCENARIOS, simulate
from streamer.channel.intervals import Intervals
from streamer.channel.results import ResultChunk
from tests.benchmarks.bench_readouts import READOUTS
from tests.support.bench import EPOCH, Bench

# Every scenario without faults or a config file is quiet, and so are the other lock-in filters.
QUIET = {
    name: each for name, each in SCENARIOS.items() if not (each.faults or each.wire or each.heater)
} | READOUTS
STEADY = [*((name, "matched") for name in QUIET), ("cell-b", "wavelet"), ("rough", "wavelet")]
CHANNELS = 1000
HOP_S = 5.0


def steady_runs(hours, names, seed):
    """True if no alarm was raised."""
    is_quiet = True
    for name, method in STEADY:
        if names and name not in names:
            continue
        bench = Bench(analysis={"rate": 10.0, "method": method})
        bench.play(**simulate(QUIET[name], hours=hours, seed=seed).samples)
        bench.drain()
        raised, errors = (
            [e for e in bench.events if e.action == "raised"],
            bench.monitor.analysis_errors,
        )
        print(f"{name}, {method}, {hours:g} h: {len(raised)} alarms, {errors} errors", flush=True)
        for event in raised[:5]:
            print(f"    {event.timestamp - EPOCH:.0f} s {event.name}: {event.message}")
        is_quiet &= not (raised or errors)
    return is_quiet


def cost(hops=24):
    """The checks and their saving, without the fit."""
    bench = Bench()
    bench.play(**{f"c{number}": np.ones(1) for number in range(CHANNELS)})
    monitor, checking_s, saving_s = bench.monitor, 0.0, 0.0
    while monitor.has_checkpoints_due:
        monitor.take_results()
    for hop in range(hops):
        from_s, to_s = hop * HOP_S, (hop + 1) * HOP_S
        chunk = ResultChunk(from_s, to_s, EPOCH + from_s, EPOCH + to_s, HOP_S)
        start_s = time.process_time()
        for channel in monitor.channels.values():
            monitor.alarms.check(channel.processor, [chunk], Intervals())
        checked_s = time.process_time()
        size = sum(map(len, monitor.take_results().changes.state.values()))
        checking_s += checked_s - start_s
        saving_s += time.process_time() - checked_s
    span_s = hops * HOP_S
    print(
        f"{CHANNELS} channels: checks {checking_s / span_s:.1%} of a core, "
        f"saving {saving_s / span_s:.1%} and {size / CHANNELS:.0f} bytes a channel and hop"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("hours", nargs="?", type=float, default=72.0)
    parser.add_argument("--only", nargs="+", choices=QUIET, default=[], metavar="SCENARIO")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    if not options.only:
        cost()
    sys.exit(0 if steady_runs(options.hours, options.only, options.seed) else 1)
