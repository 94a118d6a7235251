"""Times `streamer analyze` on cell-b, as a user runs it, start-up included.

    python -m tests.benchmarks.bench_analyze [methods] [length] [jobs]

methods: 15.5 h of CSV with either method. length: ten times as much, as CSV and .npy.
jobs: four channels on one core and on two. Exits with 1 if a limit is missed.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

LIMIT_S = 30.0
HOURS = 15.5
MAX_TIME_RATIO = 11.0
MAX_MEMORY_RATIO = 1.05
REPEATS = 2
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


def simulated(path, hours=HOURS, cells=1):
    flags = "--scenario", "cell-b", "--seed", "1", "--hours", str(hours), "--cells", str(cells)
    measure([SCRIPTS / "daq-sim", "write", path, *flags])
    return path


def analyze(recording, *flags):
    peaks = recording.with_name("peaks.csv")
    return measure([SCRIPTS / "streamer", "analyze", recording, "--output", peaks, *flags])


def methods(folder):
    """Each part returns whether it kept its limits."""
    recording, slowest_s = simulated(folder / "cell-b.csv"), 0.0
    print("method   shape    wall s   CPU s    MB  peaks")
    for method in ("matched", "wavelet"):
        for shape, flags in SHAPES.items():
            wall_s, cpu_s, megabytes = analyze(recording, "--method", method, *flags)
            count = len((folder / "peaks.csv").read_text().splitlines()) - 1
            print(f"{method:8} {shape:8} {wall_s:6.1f} {cpu_s:7.1f} {megabytes:5.0f} {count:6}")
            slowest_s = max(slowest_s, wall_s)
    return slowest_s <= LIMIT_S


def length(folder):
    """The shortest run is all start-up, which flatters the ratio of the others."""
    passed = True
    print("format   hours  wall s   CPU s    MB")
    for suffix in (".csv", ".npy"):
        runs = []
        for hours in (0.2, HOURS, 10 * HOURS):
            recording = simulated(folder / f"cell-b{suffix}", hours)
            runs.append(min(analyze(recording) for _ in range(REPEATS)))
            print("{:6} {:7.1f} {:7.1f} {:7.1f} {:5.0f}".format(suffix, hours, *runs[-1]))
        (_, start_s, _), (wall_s, cpu_s, memory), (long_wall_s, long_cpu_s, long_memory) = runs
        time_ratio, memory_ratio = long_wall_s / wall_s, long_memory / memory
        print(
            f"ten times the data: {time_ratio:.1f} times the time (at most {MAX_TIME_RATIO:g}), "
            f"{memory_ratio:.2f} times the memory (at most {MAX_MEMORY_RATIO:g}); "
            f"less start-up, {(long_cpu_s - start_s) / (cpu_s - start_s):.1f} times the CPU time"
        )
        passed &= time_ratio <= MAX_TIME_RATIO and memory_ratio <= MAX_MEMORY_RATIO
    return passed


def jobs(folder):
    recording, outputs = simulated(folder / "cells.npy", 10 * HOURS, cells=4), set()
    print("jobs  wall s   CPU s  MB of the largest process")
    for count in ("1", "2"):
        print("{:4} {:7.1f} {:7.1f} {:5.0f}".format(count, *analyze(recording, "--jobs", count)))
        outputs.add((folder / "peaks.csv").read_bytes())
    print("the peaks are identical" if len(outputs) == 1 else "the peaks differ")
    return len(outputs) == 1


def main():
    parts = {part.__name__: part for part in (methods, length, jobs)}
    if not set(chosen := sys.argv[1:] or list(parts)) <= set(parts):
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as folder:
        analyze(simulated(Path(folder, "compiles.npy"), hours=0.5))
        missed = [name for name in chosen if not parts[name](Path(folder))]
    if missed:
        sys.exit(f"over the limit: {', '.join(missed)}")


if __name__ == "__main__":
    main()
