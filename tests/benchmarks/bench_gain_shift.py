"""Measures the test behind `gain_shift`: delays, and alarms that should not be.

    python -m tests.benchmarks.bench_gain_shift [delays] [others] [steady] [monitor] [--runs N]

All parts but `monitor` feed drawn heights to the test alone.
"""

import argparse
import math
import time

import numpy as np

from daq_sim import simulate
from streamer.alarms.height_histogram import BIN_WIDTH
from tests.support import heights
from tests.support.bench import EPOCH, Bench
from tests.support.heights import ELECTRON, HOUR_S, MUON, SPECTRA, Cell, times

LEARNING_H = 6
SHORT_INTERVAL_DAYS = 0.1
FACTORS = (0.1, 0.5, 0.85, 1.2, 2, 10)
CELL_A, CELL_B, CONTINUUM = (SPECTRA[name] for name in ("cell-a", "cell-b", "continuum"))
# The sources before, and the arguments of the run after.
OTHER_CHANGES = {
    "cell-b, rate x 5": (CELL_B, {"sources": times(5, CELL_B)}),
    "cell-b, rate x 0.3": (CELL_B, {"sources": times(0.3, CELL_B)}),
    "cell-b, electrons out": (CELL_B, {"sources": [MUON]}),
    "cell-b, muons out": (CELL_B, {"sources": [ELECTRON]}),
    "cell-b, a line in": (CELL_B, {"sources": [*CELL_B, heights.LINE]}),
    "cell-b, faint peaks in": (CELL_B, {"sources": [*CELL_B, heights.FAINT]}),
    "cell-b, noise x 4": (CELL_B, {"sources": CELL_B, "noise": 4}),
    "cell-b, gain x 1.04": (CELL_B, {"sources": CELL_B, "gain": 1.04}),
    "cell-a, electrons in": (CELL_A, {"sources": CELL_B}),
    "cell-a, a bump in at twice the muons": (CELL_A, {"sources": [MUON, heights.BUMP]}),
    "continuum, rate x 2": (CONTINUUM, {"sources": times(2, CONTINUUM)}),
    "continuum, rate x 0.5": (CONTINUUM, {"sources": times(0.5, CONTINUUM)}),
    "continuum, noise x 0.3": (CONTINUUM, {"sources": CONTINUUM, "noise": 0.3}),
    "continuum, a Compton spectrum in": (CONTINUUM, {"sources": [*CONTINUUM, heights.COMPTON]}),
    "continuum, a harder one in": (CONTINUUM, {"sources": [*CONTINUUM, heights.HARDER]}),
    "continuum, muons in": (CONTINUUM, {"sources": [*CONTINUUM, MUON]}),
    "power law, rate x 2": (SPECTRA["power law"], {"sources": times(2, SPECTRA["power law"])}),
}


def delays(runs):
    print("spectrum, factor: runs seen in 12 h, minutes (median, 90 %),")
    print("median error of the factor, runs with the true one in the stated range")
    for name, sources in list(SPECTRA.items())[:4]:
        for factor in FACTORS:
            minutes, errors, covered = [], [], 0
            for seed in range(runs):
                cell = Cell(1000 + seed)
                cell.run(LEARNING_H, sources)
                seen = cell.run(12, sources, gain=factor, until_news=True)
                minutes.append(cell.live_s / 60 - 60 * LEARNING_H if seen else math.inf)
                if seen:
                    low, high = cell.watch.shift_range
                    errors.append(abs(cell.watch.shift * BIN_WIDTH - math.log(factor)))
                    covered += low - 1 <= math.log(factor) / BIN_WIDTH <= high + 1
            median, late = np.percentile(minutes, [50, 90], method="lower")
            error = np.median(errors) if errors else math.nan
            print(
                f"{name:10} {factor:5} {len(errors):3}/{runs} {median:6.0f} {late:6.0f}"
                f" {error:6.1%} {covered:3}",
                flush=True,
            )


def others(runs):
    print("runs with an alarm in the 8 h after another change, or the 4 h after it is undone")
    for name, (sources, change) in OTHER_CHANGES.items():
        cells = [Cell(2000 + seed) for seed in range(runs)]
        for cell in cells:
            cell.run(LEARNING_H, sources)
            cell.run(8, **change)
            cell.run(4, sources)
        print(f"{name:40} {sum(bool(cell.news) for cell in cells)}/{runs}", flush=True)


def steady(runs):
    """A short interval tolerates enough false alarms to count."""
    for name, sources in SPECTRA.items():
        began_s, raised = time.process_time(), 0
        for seed in range(runs):
            cell = Cell(3000 + seed, false_alarm_days=SHORT_INTERVAL_DAYS)
            levels = [0] + [finding.level for finding in cell.run(24, sources)]
            raised += np.count_nonzero(np.diff(levels) > 0)
        cost_us = 1e6 * (time.process_time() - began_s) / (runs * 24 * 60)
        tolerated = 0.1 * runs / SHORT_INTERVAL_DAYS
        print(
            f"{name:10} {raised} false alarms in {runs} days, {tolerated:g} tolerated;"
            f" {cost_us:.0f} us for each live minute",
            flush=True,
        )


def monitor(runs):
    """The whole signal of cell-b, or its pulses alone, scaled and played through the monitor."""
    print("what is scaled, factor: for each alarm, the runs with it in 2 h and the median minutes")
    start = round(10 * LEARNING_H * HOUR_S)
    for what in ("signal", "pulses"):
        for factor in FACTORS:
            minutes = {}
            for seed in range(1001, 1001 + max(runs // 3, 1)):
                samples = simulate("cell-b", hours=LEARNING_H + 2, seed=seed).samples["B"]
                if what == "signal":
                    samples[start:] *= factor
                else:
                    samples[start:] += (factor - 1) * heights.pulses_alone(LEARNING_H + 2, seed)[
                        start:
                    ]
                bench = Bench(analysis={"rate": 10.0})
                bench.play(B=samples)
                bench.drain()
                for name, at in {e.name: e.timestamp for e in bench.events[::-1]}.items():
                    minutes.setdefault(name, []).append((at - EPOCH - start / 10) / 60)
            found = (f"{name} {len(m)}: {np.median(m):.0f}" for name, m in sorted(minutes.items()))
            print(f"{what} {factor:5}  {', '.join(found)}", flush=True)


def main():
    parts = {part.__name__: part for part in (delays, others, steady, monitor)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"default: {', '.join(parts)}")
    parser.add_argument("--runs", type=int, default=10)
    options = parser.parse_args()
    for name in options.parts or parts:
        parts[name](options.runs)


if __name__ == "__main__":
    main()
