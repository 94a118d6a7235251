"""Alarms in steady runs through the whole monitor, and what they cost with many channels.

Run from the project's root: python -m tests.benchmarks.bench_alarms [HOURS]
"""

import sys
import time

import numpy as np

from daq_sim import simulate
from streamer.channel.results import ResultChunk
from tests.support.bench import EPOCH, Bench

STEADY = [
    ("cell-b", "matched"),
    ("rough", "matched"),
    ("mache3", "matched"),
    ("crowded", "matched"),
    ("cell-b", "wavelet"),
    ("rough", "wavelet"),
]
CHANNELS = 1000
HOP_S = 5.0


def steady_runs(hours):
    for scenario, method in STEADY:
        bench = Bench(analysis={"rate": 10.0, "method": method})
        bench.play(**simulate(scenario, hours=hours, seed=1).samples)
        coincidences = len(bench.on("coincidence"))
        raised = [event for event in bench.events if event.action == "raised"]
        print(f"{scenario}, {method}, {hours:g} h: {len(raised)} alarms, {coincidences=}")
        for event in raised[:5]:
            print(f"    {event.timestamp - EPOCH:.0f} s {event.name}: {event.message}")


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
            monitor.alarms.check(channel.processor, [chunk])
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
    cost()
    steady_runs(float(sys.argv[1]) if len(sys.argv) > 1 else 72.0)
