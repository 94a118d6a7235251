"""Accuracy of cell-b from a polled instrument, through the monitor and with no hints.

    python -m tests.benchmarks.bench_uneven [STEPS ...] [--seeds N ...] [--hours H]

Odd seeds send an index. Pulls are the energy errors of isolated pulses over their stated errors.
"""

import argparse

import numpy as np

from streamer.offline.scoring import isolated_pulls, robust_width, score
from tests.support.bench import EPOCH
from tests.support.polling import STEPS, poll_times_s, polled_cell, through_monitor


def run(kind, seed, options):
    times_s = poll_times_s(kind, 3600 * options.hours, seed)
    samples, truth = polled_cell(times_s, seed, options.filter)
    bench = through_monitor(times_s, samples, seed % 2 == 1, rate=options.rate)
    peaks, status = bench.on("B/peak"), bench.on("B/status")[-1]
    times, energies, errors = (
        np.array([peak[key] for peak in peaks]) for key in ("timestamp", "energy", "energy_error")
    )
    true = truth.onset_s, truth.energy_kev
    found = score(times - EPOCH, energies, *true)
    alarms = bench.story().count(("clock", "raised"))
    figures = found.efficiency, found.contamination, status["live_fraction"], alarms
    return figures, isolated_pulls(found, energies, errors, *true)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("steps", nargs="*", default=["uniform"], help=", ".join(STEPS))
    parser.add_argument("--seeds", type=int, nargs="+", default=range(2001, 2006))
    parser.add_argument("--hours", type=float, default=3.0)
    parser.add_argument("--rate", type=float, help="Give the monitor this rate, in Hz.")
    parser.add_argument("--filter", type=float, default=0.0, help="Low-pass the noise, in s.")
    options = parser.parse_args()
    for kind in options.steps:
        figures, pulls = zip(*(run(kind, seed, options) for seed in options.seeds), strict=True)
        efficiency, contamination, live, alarms = np.mean(figures, axis=0)
        print(
            f"{kind:12} efficiency {efficiency:.1%}, contamination {contamination:.1%}, "
            f"live {live:.1%}, width of pulls {robust_width(np.concatenate(pulls)):.2f}, "
            f"clock alarms a run {alarms:g}",
            flush=True,
        )


if __name__ == "__main__":
    main()
