"""Accuracy with a drifting gain, held by a heater, by a line, or not at all. There are no hints.

    python -m tests.benchmarks.bench_heater [ROW ...] [--seeds N ...] [--hours H]

Figures are means over the seeds, and score the particles alone. Muon error is the largest, over
the 2 h parts after the first, of the median error of the muons' energies. Pull is the robust width
of their errors over `energy_error`.
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from daq_sim import SCENARIOS, Scenario, simulate
from daq_sim.heater import MARKER_CHANNEL, Heater
from streamer.channel.results import GAIN_UNCERTAIN, Peak
from streamer.config import load_config
from streamer.files.settings import open_channels
from streamer.monitor.monitor import Monitor
from streamer.offline.analysis import OfflineRun
from streamer.offline.scoring import robust_width, score
from tests.support.bench import Bench

PART_S = 7200.0
HEATER = SCENARIOS["heater"]
SLOW_DRIFT = replace(HEATER, heater=None, gain_period_s=48 * 3600.0, hours=24.0)
MARKED = {"heater": MARKER_CHANNEL, "heater_energy": 40.0}


class Row(NamedTuple):
    scenario: Scenario
    channel: dict
    live: bool = False


ROWS = {
    "heater": Row(HEATER, MARKED),
    "heater-live": Row(HEATER, MARKED, live=True),
    "no-energy": Row(HEATER, {"heater": MARKER_CHANNEL}),
    "steady": Row(replace(HEATER, gain_swing=0.0), MARKED),
    "fast": Row(replace(HEATER, gain_period_s=7200.0), MARKED),
    "rare": Row(replace(HEATER, heater=Heater(every_s=900.0)), MARKED),
    "weak": Row(replace(HEATER, heater=Heater(energy_kev=10.0)), MARKED | {"heater_energy": 10.0}),
    "line": Row(replace(HEATER, heater=None), {"gain_line": 7.3}),
    "slow-unheld": Row(SLOW_DRIFT, {}),
    "slow-line": Row(SLOW_DRIFT, {"gain_line": 7.3}),
    "slow-muons": Row(SLOW_DRIFT, {"gain_line": 67.4, "gain_line_window": 0.5}),
}


def offline_peaks(samples, config):
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "run.npz"), **samples)
        recording = open_channels(path, ["B"], config)
        run = OfflineRun(recording, config)
        peaks = [peak for piece in recording.pieces() for peak in run.feed(piece)] + run.finish()
    return [peak for peak in peaks if not peak.is_heater]


def live_peaks(samples, config):
    bench = Bench()
    bench.monitor = Monitor(config)
    bench.play(**samples)
    bench.monitor.close(bench.now)
    return [Peak(**payload) for payload in bench.on("B/peak")]


def figures(row, seed, hours):
    recording = simulate(row.scenario, seed=seed, hours=hours)
    config = load_config(overrides={"channels": {"B": row.channel}})
    peaks = (live_peaks if row.live else offline_peaks)(recording.samples, config)
    truth = recording.truth["B"]
    particles = truth.kind != "heater"
    true_s, true_kev = truth.onset_s[particles], truth.energy_kev[particles]
    found = np.array([(one.sample, one.energy, one.energy_error) for one in peaks])
    result = score(found[:, 0] / recording.rate_hz, found[:, 1], true_s, true_kev)
    are_muons = truth.kind[particles][result.true_index] == "muon"
    muons, (_, found_kev, stated_kev) = result.true_index[are_muons], found[result.found_index].T
    errors_kev = found_kev[are_muons] - true_kev[muons]
    parts, shares = true_s[muons] // PART_S, errors_kev / true_kev[muons]
    worst = max((abs(np.median(shares[parts == part])) for part in set(parts) - {0}), default=0)
    return (
        100 * result.efficiency,
        100 * result.contamination,
        result.resolution_kev,
        100 * worst,
        robust_width(errors_kev / stated_kev[are_muons]),
        100 * np.mean([GAIN_UNCERTAIN in peak.flags for peak in peaks]),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=", ".join(ROWS))
    parser.add_argument("--seeds", nargs="+", type=int, default=range(1001, 1006))
    parser.add_argument("--hours", type=float)
    arguments = parser.parse_args()
    print("| Row | Efficiency / contamination | Resolution | Muon error | Pull | Uncertain |")
    for name in arguments.rows or ROWS:
        each = [figures(ROWS[name], seed, arguments.hours) for seed in arguments.seeds]
        line = "| `{}` | {:.1f} / {:.1f} | {:.3f} | {:.1f} | {:.2f} | {:.1f} |"
        print(line.format(name, *np.mean(each, axis=0)), flush=True)


if __name__ == "__main__":
    main()
