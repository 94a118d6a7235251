"""Runs the `matched` method beside public pulse finders and a bare trigger, on the same streams.

    python -m tests.benchmarks.bench_peers [--peers FOLDER --python PYTHON]

FOLDER holds a wrapper `rival_NAME.py` for each peer, with a function
`find(samples, template, sigma, fs, **settings)` that returns onsets in samples and heights. PYTHON
has qetpy 1.9.1, oasis-deconv 0.3.2, detprocess 0.7.3 and cait 1.3.0. Their licences keep them out
of this project, and absent ones are skipped. Exits with 1 if a measured ratio misses its limit.
"""

# ruff: noqa: E402
import os

# The libraries read these as they load, here and in the peers.
for library in ("OMP", "OPENBLAS", "MKL", "NUMBA"):
    os.environ[f"{library}_NUM_THREADS"] = "1"

import argparse
import json
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

import numpy as np
from scipy.signal import find_peaks, oaconvolve

import daq_sim
from streamer.channel.processor import ChannelProcessor
from streamer.channel.warm_up import warm_up
from streamer.fit.template.shape import PulseShape
from streamer.offline.scoring import score
from streamer.offline.validation.simulated import settings_for

PEERS = {
    "qetpy": {"nsigma": 5.5, "knee": 0.3},
    "oasis": {"cut": 1, "gap": 10},
    "detprocess": {"nsigma": 5.5, "knee": 0.3},
    "cait": {"nsigma": 4, "record": 128, "knee": 0.3},
}
PULSE_S = 30.0
TRIGGER_SIGMAS = 5.0
OURS, UNHINTED, BARE = "matched", "matched, no hints", "bare trigger"


class AbsentError(Exception):
    """A peer cannot be run."""


class Stream:
    def __init__(self, name, seed, folder):
        self.name, self.scenario = name, daq_sim.SCENARIOS[name]
        recording = daq_sim.simulate(name, seed=seed)
        (self.samples,), (self.truth,) = recording.samples.values(), recording.truth.values()
        self.rate_hz, self.noise = recording.rate_hz, self.scenario.background.noise_rms_kev
        shape = PulseShape(self.scenario.rise_s, self.scenario.decay_s)
        self.pulse = shape.at(np.arange(0, PULSE_S, 1 / self.rate_hz))
        self.path = Path(folder, f"{name}.npz")
        facts = [self.noise, self.rate_hz]
        np.savez(self.path, samples=self.samples, pulse=self.pulse, noise_and_rate=facts)


def matched(stream, hinted):
    """Every finder returns CPU seconds, onsets in samples, and heights."""
    settings = settings_for(stream.scenario, "matched", shape_given=hinted)
    began_s = time.process_time()
    processor = ChannelProcessor("benchmark", settings)
    chunks = processor.receive(stream.samples) + processor.flush()
    cpu_s = time.process_time() - began_s
    peaks = [peak for chunk in chunks for peak in chunk.peaks]
    return cpu_s, [peak.sample for peak in peaks], [peak.energy for peak in peaks]


def bare_trigger(stream):
    samples, pulse = stream.samples - np.median(stream.samples), stream.pulse
    power = pulse @ pulse
    began_s = time.process_time()
    heights = oaconvolve(samples, pulse[::-1] / power, "valid")
    onsets, _ = find_peaks(heights, height=TRIGGER_SIGMAS * stream.noise / np.sqrt(power))
    return time.process_time() - began_s, onsets, heights[onsets]


def start_peer(name, options, stack):
    if options.peers is None:
        raise AbsentError("no --peers folder was given")
    if not (wrapper := options.peers / f"rival_{name}.py").is_file():
        raise AbsentError(f"there is no {wrapper}")
    runner = Path(__file__).with_name("bench_peers_runner.py")
    command = [options.python, "-B", runner, wrapper, json.dumps(PEERS[name])]
    log = stack.enter_context(tempfile.TemporaryFile("w+"))  # noqa: SIM115
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": log}
    try:
        process = stack.enter_context(subprocess.Popen(command, bufsize=0, **pipes))
    except OSError as error:
        raise AbsentError(f"{options.python}: {error.strerror}") from None

    def find(stream):
        with suppress(BrokenPipeError):
            process.stdin.write(bytes(stream.path) + b"\n")
        if not (answer := process.stdout.readline()):
            log.seek(0)
            raise AbsentError(["it ended", *log.read().splitlines()][-1])
        return json.loads(answer)

    return find


def race(finders, streams, repeats):
    """The quickest run of each. Turns alternate, so that a busy spell slows all alike."""
    best = {}
    for _ in range(repeats):
        for stream in streams:
            for name, find in list(finders.items()):
                try:
                    run = find(stream)
                except AbsentError as why:
                    print(f"{name} is skipped: {why}")
                    del finders[name]
                    continue
                key = stream.name, name
                best[key] = min(run, best.get(key, run), key=lambda run: run[0])
    return best


def print_runs(best, streams):
    """Returns the CPU seconds per sample."""
    print("\nstream   finder             efficiency %  contamination %    CPU s  samples/s")
    costs = {}
    for stream in streams:
        for (scenario, name), (cpu_s, onsets, heights) in best.items():
            if scenario == stream.name:
                truth, onsets_s = stream.truth, np.divide(onsets, stream.rate_hz)
                scored = score(onsets_s, heights, truth.onset_s, truth.energy_kev)
                costs[scenario, name] = cost = cpu_s / len(stream.samples)
                print(
                    f"{scenario:8} {name:18} {100 * scored.efficiency:12.1f} "
                    f"{100 * scored.contamination:16.1f} {cpu_s:8.3f} {1 / cost:10.2e}"
                )
    return costs


def print_ratios(costs, ours):
    """Returns whether all that could be measured are within their limits."""
    own, verdicts = ("cell-b", ours), []
    print(f"\n{ours}")
    for label, above, below, least, most in (
        ("speed over qetpy's on cell-b", ("cell-b", "qetpy"), own, 2, None),
        ("speed over oasis's on cell-b", ("cell-b", "oasis"), own, 15, None),
        ("cost over the bare trigger's on cell-b", own, ("cell-b", BARE), None, 17),
        ("cost per sample, crowded over cell-b", ("crowded", ours), own, None, 6),
        ("cost over detprocess's on cell-b", own, ("cell-b", "detprocess"), None, None),
    ):
        if above not in costs or below not in costs:
            print(f"  {label:40} not measured")
            continue
        ratio, verdict = costs[above] / costs[below], "no limit"
        if least or most:
            verdicts.append(ratio >= least if least else ratio <= most)
            limit = f"at least {least}" if least else f"at most {most}"
            verdict = f"{limit}: {'pass' if verdicts[-1] else 'FAIL'}"
        print(f"  {label:40} {ratio:6.1f}  {verdict}")
    return all(verdicts)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--peers", type=Path, metavar="FOLDER")
    parser.add_argument("--python", default=sys.executable)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    finders = {
        OURS: partial(matched, hinted=True),
        UNHINTED: partial(matched, hinted=False),
        BARE: bare_trigger,
    }
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        for name in PEERS:
            try:
                finders[name] = start_peer(name, options, stack)
            except AbsentError as why:
                print(f"{name} is skipped: {why}")
        streams = [Stream(name, options.seed, folder) for name in ("cell-b", "crowded")]
        warm_up()
        best = race(finders, streams, options.repeats)
    print(f"Seed {options.seed}, one thread, best of {options.repeats}, start-up excluded.")
    print(f"All but '{UNHINTED}' are given the true shape and polarity.")
    print("The peers' settings were tuned on cell-b, and may not be their best on crowded.")
    costs = print_runs(best, streams)
    passed = print_ratios(costs, OURS)
    print_ratios(costs, UNHINTED)
    print(f"\nThe exit status goes by '{OURS}', which is told what the peers are told.")
    sys.exit(0 if passed else 1)


if __name__ == "__main__":
    main()
