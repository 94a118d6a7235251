"""CPU time beside that of the first release, which is taken from the repository's history.

python -m tests.benchmarks.bench_release              all three, in about eight minutes
python -m tests.benchmarks.bench_release fit start    some of them

Both versions run at the same time, one on each core, so that other load slows them alike.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from daq_sim import SCENARIOS, Simulator, simulate
from tests.benchmarks.bench_live import RATE_HZ, Rig, encode

RELEASE = "69e7b46"
ROOT = Path(__file__).parents[2]
CELLS, BLOCK = 200, 10
# The shapes are learned in the backlog. The live part spans two rounds of fits.
BACKLOG_S, LIVE_S = 1500, 125
# Python puts the working folder first on its path, so this imports the version that is there.
FIT = """
import sys, time, numpy, streamer
samples, times_s = numpy.load(sys.argv[1]), []
for _ in range(8):
    began_s = time.process_time()
    streamer.analyze(samples)
    times_s.append(time.process_time() - began_s)
print(min(times_s))
"""


def fit_s(trees, folder):
    """`cell-b` with no hints, the best of eight."""
    np.save(folder / "cell-b.npy", simulate("cell-b", seed=1).samples["B"])

    def run(tree):
        command = [sys.executable, "-c", FIT, folder / "cell-b.npy"]
        return float(subprocess.check_output(command, cwd=tree))

    with ThreadPoolExecutor() as threads:
        return list(threads.map(run, trees))


def live_s(trees, folder):
    """`streamer run` with store, alarms and Mosquitto, on 200 cells in one-second blocks."""
    scenario = SCENARIOS["cell-b"].with_cells(CELLS)
    count = (BACKLOG_S + LIVE_S) * RATE_HZ
    samples = Simulator(scenario, seed=1).read(count).samples.round(scenario.decimals)
    messages = list(encode(list(scenario.cells), samples, BLOCK, time.time() - BACKLOG_S))
    # No cell may go stale while the backlog is worked off.
    (folder / "live.toml").write_text("[feed]\nstale_s = 600\n")
    with ExitStack() as stack:
        flags = ["--config", folder / "live.toml"]
        rigs = [stack.enter_context(Rig(flags, tree)) for tree in trees]
        for rig in rigs:
            rig.await_start()
            for message in messages[:BACKLOG_S]:
                rig.feed.send(message)
        for rig in rigs:
            rig.await_analysis(BACKLOG_S)
        time.sleep(6)
        before_s = [rig.cpu_s() for rig in rigs]
        for message in messages[BACKLOG_S:]:
            for rig in rigs:
                rig.feed.send(message)
                time.sleep(1 / len(rigs))
        return [rig.cpu_s() - since_s for rig, since_s in zip(rigs, before_s, strict=True)]


def start_s(trees, folder):
    """`streamer run` with nothing compiled, until it answers a command."""

    def run(tree):
        with Rig([], tree) as rig:
            rig.await_start()
            return rig.cpu_s()

    os.environ["NUMBA_CACHE_DIR"] = str(folder / "kernels")
    try:
        with ThreadPoolExecutor() as threads:
            return list(threads.map(run, trees))
    finally:
        del os.environ["NUMBA_CACHE_DIR"]


MEASURES = {"start": start_s, "fit": fit_s, "live": live_s}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("measures", nargs="*", metavar="|".join(MEASURES))
    parser.add_argument("--release", type=Path, help="a checkout of it, whose kernels are kept")
    options = parser.parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with tempfile.TemporaryDirectory() as scratch:
        if not options.release:
            archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", scratch], input=archive, check=True)
        trees = [options.release or Path(scratch), ROOT]
        for name in options.measures or MEASURES:
            before_s, now_s = MEASURES[name](trees, Path(scratch))
            print(MEASURES[name].__doc__)
            print(f"  release {before_s:.2f} s, now {now_s:.2f} s, ratio {now_s / before_s:.2f}")
