"""Accuracy and cost behind real readouts, with no hints.

    python -m tests.benchmarks.bench_readouts [ROW ...] [--seeds N ...] [--hours H]

Efficiency and contamination are means over the seeds. For a readout, one gain and one delay are
taken from the muons first. Cost is the CPU time for each sample over that of cell-b, which always
runs. Rows of interference use the first seed alone. The row tes needs STREAMER_REAL_DATA.
"""

import argparse
import os
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import streamer
from daq_sim import SCENARIOS, simulate
from streamer.channel.warm_up import warm_up
from streamer.offline.scoring import Alignment, align, robust_width, score

CELL_B = replace(SCENARIOS["cell-b"], hours=8.0)
INTERFERENCE_KEV = 50.0
TES_RATE_HZ = 100.0
TES_LINE = 4760
# A record of the sensor, in samples from its top. The rise takes about 50.
TES_RECORD = (-100, 400)


def lock_in(order, filter_s, hours):
    (usual,) = SCENARIOS["lock-in"].readouts
    readout = replace(usual, filter_order=order, filter_s=filter_s)
    return replace(CELL_B, hours=hours, readouts=(readout,))


def sine(frequency_hz):
    return lambda time_s: np.sin(2 * np.pi * frequency_hz * time_s)


def square(period_s):
    return lambda time_s: np.where(time_s % period_s < period_s / 2, 1.0, -1.0)


READOUTS = {
    "lock-in": SCENARIOS["lock-in"],
    "lock-in-4x0.3": lock_in(4, 0.3, hours=8.0),
    "lock-in-1x0.3": lock_in(1, 0.3, hours=2.0),
    "lock-in-4x0.1": lock_in(4, 0.1, hours=2.0),
    **{name: SCENARIOS[name] for name in ("slow-tail", "ac-coupled", "ringing", "compressed")},
    # With no baseline in the amplifier, small pulses stay within its linear range.
    "compressed-pulses": replace(
        SCENARIOS["compressed"], background=replace(CELL_B.background, level_kev=0.0)
    ),
}
WAVES = {
    "square": (replace(CELL_B, hours=2.0), square(period_s=20.0)),
    "hum": (replace(CELL_B, hours=0.5, rate_hz=500.0), sine(50.02)),
    # Sampled at 10 Hz, these appear at 0.7 Hz, and at 0.03 Hz, where a swing is like a pulse.
    "hum-aliased": (replace(CELL_B, hours=2.0), sine(50.7)),
    "hum-slow": (replace(CELL_B, hours=2.0), sine(50.03)),
}
# Alone, a wave still lies on the baseline and the noise.
INTERFERENCE = {
    name + suffix: (replace(scenario, sources=sources), wave)
    for name, (scenario, wave) in WAVES.items()
    for suffix, sources in (("", ()), ("+cell-b", CELL_B.sources))
}
ROWS = ["cell-b", *READOUTS, *INTERFERENCE, "tes"]


def timed(samples, rate_hz):
    """The onsets in seconds, the energies, and the CPU seconds for each sample."""
    began_s = time.process_time()
    peaks = streamer.analyze(samples, rate=rate_hz).peaks
    cost_s = (time.process_time() - began_s) / len(samples)
    return np.array([p.timestamp for p in peaks]), np.array([p.energy for p in peaks]), cost_s


def scored_row(scenario, seeds, hours):
    """Each kind of row returns its cost for each sample, and its other figures as text."""
    runs = []
    for seed in seeds:
        recording = simulate(scenario, hours=hours, seed=seed)
        *found, cost_s = timed(recording.samples["B"], scenario.rate_hz)
        truth, alignment = recording.truth["B"], Alignment()
        if scenario.readouts:
            muons = truth.kind == "muon"
            alignment = align(*found, truth.onset_s[muons], truth.energy_kev[muons])
        result = score(*alignment.undo(*found), truth.onset_s, truth.energy_kev)
        runs.append((cost_s, 100 * result.efficiency, 100 * result.contamination))
    cost_s, efficiency, contamination = np.mean(runs, axis=0)
    each = "  ".join(f"{run[1]:.1f}/{run[2]:.1f}" for run in runs)
    return cost_s, f"{efficiency:5.1f} / {contamination:4.1f} %   by seed: {each}"


def interference_row(scenario, wave, seed, hours):
    recording = simulate(scenario, hours=hours, seed=seed)
    samples = recording.samples["B"]
    samples = samples + INTERFERENCE_KEV * wave(np.arange(len(samples)) / scenario.rate_hz)
    onsets_s, _, cost_s = timed(samples, scenario.rate_hz)
    return cost_s, f"{len(onsets_s)} peaks for {len(recording.truth['B'].onset_s)} pulses"


def tes_row(folder, hours):
    samples = np.load(folder / "tes_stream.npy")
    if hours is not None:
        samples = samples[: round(hours * 3600 * TES_RATE_HZ)]
    listed = np.loadtxt(folder / "tes_stream_pulses.csv", delimiter=",", skiprows=1)
    tops, heights = listed[listed[:, 0] < len(samples)].T
    onsets_s, energies, cost_s = timed(samples, TES_RATE_HZ)
    from_top = onsets_s * TES_RATE_HZ - tops[:, None]
    inside = (from_top >= TES_RECORD[0]) & (from_top < TES_RECORD[1])
    counts = inside.sum(axis=1)
    # The listed heights choose the line's pulses, so that a bad energy cannot leave the line.
    in_line = (np.abs(heights / TES_LINE - 1) < 0.01) & (counts > 0)
    line = np.array([energies[own].max() for own in inside[in_line]])
    width = robust_width(line) / np.median(line) if len(line) else np.nan
    return cost_s, (
        f"one peak for {100 * np.mean(counts == 1):.1f} % of {len(tops)} pulses, "
        f"{len(energies) - np.count_nonzero(counts)} extra, "
        f"line at {TES_LINE} {100 * width:.3f} % wide from {len(line)} pulses"
    )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"default: {', '.join(ROWS)}")
    parser.add_argument("--seeds", nargs="+", type=int, default=range(1001, 1006), metavar="N")
    parser.add_argument("--hours", type=float, help="a length for every row, in place of its own")
    options = parser.parse_args()
    if unknown := set(options.rows) - set(ROWS):
        parser.error(f"there is no row {min(unknown)!r}; choose from {', '.join(ROWS)}")
    seeds, hours = options.seeds, options.hours

    # Compiling and first imports would otherwise count against cell-b.
    warm_up()
    timed(simulate(CELL_B, hours=0.5).samples["B"], CELL_B.rate_hz)
    print(f"{'row':20} {'us/sample':>9} {'cost':>6}  efficiency / contamination, or other figures")
    for name in dict.fromkeys(["cell-b", *(options.rows or ROWS)]):
        if name in INTERFERENCE:
            cost_s, text = interference_row(*INTERFERENCE[name], seeds[0], hours)
        elif name != "tes":
            cost_s, text = scored_row(READOUTS.get(name, CELL_B), seeds, hours)
        elif folder := os.environ.get("STREAMER_REAL_DATA"):
            cost_s, text = tes_row(Path(folder), hours)
        else:
            print(f"{name:20} skipped: STREAMER_REAL_DATA is not set")
            continue
        if name == "cell-b":
            usual_cost_s = cost_s
        print(f"{name:20} {1e6 * cost_s:9.2f} {cost_s / usual_cost_s:6.1f}  {text}", flush=True)


if __name__ == "__main__":
    main()
