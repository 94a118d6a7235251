"""Times `streamer analyze` on 15.5 h of cell-b, as a user runs it: from CSV, start-up included.

Run with `python tests/benchmarks/bench_analyze.py`. Exits with 1 if a run is over the limit.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

LIMIT_S = 30.0
SHAPES = {"given": ["--rise", "1.1", "--decay", "3"], "learned": []}
SCRIPTS = Path(sys.executable).parent


def measure(command):
    """Wall seconds, CPU seconds and the most memory in MB."""
    began_s = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"failed: {command}")
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return time.perf_counter() - began_s, usage.ru_utime + usage.ru_stime, megabytes


def main():
    slowest_s = 0.0
    with tempfile.TemporaryDirectory() as folder:
        recording, peaks = Path(folder, "cell-b.csv"), Path(folder, "peaks.csv")
        measure([SCRIPTS / "daq-sim", "write", recording, "--scenario", "cell-b", "--seed", "1"])
        print("method   shape    wall s   CPU s    MB  peaks")
        for method in ("matched", "wavelet"):
            for shape, flags in SHAPES.items():
                command = [SCRIPTS / "streamer", "analyze", recording, "--output", peaks]
                wall_s, cpu_s, megabytes = measure([*command, "--method", method, *flags])
                count = len(peaks.read_text().splitlines()) - 1
                print(f"{method:8} {shape:8} {wall_s:6.1f} {cpu_s:7.1f} {megabytes:5.0f} {count:6}")
                slowest_s = max(slowest_s, wall_s)
    if slowest_s > LIMIT_S:
        sys.exit(f"over the limit of {LIMIT_S:g} s")


if __name__ == "__main__":
    main()
