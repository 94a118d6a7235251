"""A warming wire, from X, Y and a sweep to energies, with no hints.

    python -m tests.benchmarks.bench_wire [ROW ...] [--seeds N ...] [--hours H] [--via WAY ...]
        [--threshold SIGMA]

The ways are `analyze` on a file, the monitor, and the steady-state width for comparison. One gain
and one delay are taken from the muons of the first sixth of the run. A shorter run warms faster.
"""

import argparse
import csv
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

import streamer
from daq_sim import Readout, Simulator, simulate
from daq_sim.files import write_sweep
from streamer.feed.formats import Block
from streamer.files.sweep import read_resonance
from streamer.offline.scoring import align, score
from tests.support.bench import EPOCH, Bench
from tests.support.commands import invoke
from tests.support.wires import INPUTS, wire_scenario

WIDE = {"first_width_hz": 3.0, "last_width_hz": 6.0, "hz_per_kev": 0.008}
ROWS = {
    "wire": wire_scenario(),
    "lock-in-2x0.1": wire_scenario({"readouts": (Readout(filter_order=2, filter_s=0.1),)}),
    "lock-in-2x0.3": wire_scenario({"readouts": (Readout(filter_order=2, filter_s=0.3),)}),
    "1-hz": wire_scenario({"rate_hz": 1.0}, noise_share=0.0005),
    "50-hz": wire_scenario({"rate_hz": 50.0}, noise_share=0.0034),
    "wide": wire_scenario(**WIDE, y_sign=-1, amplitude=-2e-7 + 1e-7j, background=3e-9j),
    "wide-1-hz": wire_scenario({"rate_hz": 1.0}, **WIDE, noise_share=0.0005),
}


def through_analyze(recording, sweep, threshold):
    folder = sweep.parent
    np.savez(folder / "run.npz", **recording.samples)
    keys = "".join(f"{key} = '{name}'\n" for key, name in (INPUTS | {"sweep": sweep}).items())
    (config := folder / "wire.toml").write_text(f"[wires.B]\n{keys}")
    flags = "--config", config, "--rate", recording.rate_hz, "--threshold", threshold, "-o", "-"
    peaks = csv.DictReader(invoke("analyze", folder / "run.npz", *flags).stdout.splitlines())
    return [(float(peak["sample"]), float(peak["energy"])) for peak in peaks]


def through_monitor(recording, sweep, threshold):
    bench = Bench(wires={"B": INPUTS | {"sweep": sweep}}, analysis={"threshold": threshold})
    for at in range(0, len(recording.time_s), 300):
        samples = {name: own[at : at + 300] for name, own in recording.samples.items()}
        bench.receive(Block(samples, at, EPOCH + at / recording.rate_hz))
        bench.wait(0.001)
    bench.monitor.close(bench.now)
    return [(peak["sample"], peak["energy"]) for peak in bench.on("B/peak")]


def through_steady_state(recording, sweep, threshold):
    resonance, samples = read_resonance(sweep), recording.samples
    signal = (samples["X"] + 1j * resonance.y_sign * samples["Y"]) / samples["drive"]
    width_hz = (complex(*resonance.amplitude) / (signal - complex(*resonance.background))).real
    peaks = streamer.analyze(width_hz, rate=recording.rate_hz, threshold=threshold).peaks
    return [(peak.sample, peak.energy) for peak in peaks]


WAYS = {"analyze": through_analyze, "monitor": through_monitor, "steady": through_steady_state}


def figures(scenario, seed, way, threshold):
    """Efficiency, contamination, and the errors of the late muons and of the neutron line, in %."""
    recording = simulate(scenario, seed=seed)
    with tempfile.TemporaryDirectory() as folder:
        write_sweep(sweep := Path(folder) / "sweep.csv", Simulator(scenario, seed))
        samples, heights = np.transpose(WAYS[way](recording, sweep, threshold))
    truth, sixth_s = recording.truth["B"], scenario.hours * 600
    muons = truth.kind == "muon"
    early = muons & (truth.onset_s < sixth_s)
    onsets_s = samples / scenario.rate_hz
    alignment = align(onsets_s, heights, truth.onset_s[early], truth.energy_kev[early])
    onsets_s, energies_kev = alignment.undo(onsets_s, heights)
    result = score(onsets_s, energies_kev, truth.onset_s, truth.energy_kev)
    # Each true pulse gets the highest peak near it, so that a line far off is still measured.
    near = np.abs(onsets_s - truth.onset_s[:, None]) < 1.5
    ratios = (near * energies_kev).max(axis=1) / truth.energy_kev
    lines = muons & (truth.onset_s > 5 * sixth_s), truth.kind == "neutron"
    errors = [np.median(ratios[line & (ratios > 0)]) - 1 for line in lines]
    return 100 * np.array([result.efficiency, result.contamination, *errors])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=["wire"], help=", ".join(ROWS))
    parser.add_argument("--seeds", nargs="+", type=int, default=range(1001, 1006))
    parser.add_argument("--hours", type=float, default=12.0)
    parser.add_argument("--via", nargs="+", choices=WAYS, default=["analyze", "monitor"])
    parser.add_argument("--threshold", type=float, default=4.5, help="default: a wire's own")
    options = parser.parse_args()
    print("Efficiency / contamination, late muons, neutron line, in %")
    for name in options.rows:
        length_s = options.hours * 3600
        wire = replace(ROWS[name].wire, warming_s=length_s, drive_every_s=length_s / 6)
        scenario = replace(ROWS[name], hours=options.hours, wire=wire)
        for way in options.via:
            runs = [figures(scenario, seed, way, options.threshold) for seed in options.seeds]
            texts = [
                "{:.1f} / {:.1f} {:+.2f} {:+.2f}".format(*run) for run in (np.mean(runs, 0), *runs)
            ]
            print(f"{name:14}{way:8}{texts[0]}   by seed: {', '.join(texts[1:])}", flush=True)


if __name__ == "__main__":
    main()
