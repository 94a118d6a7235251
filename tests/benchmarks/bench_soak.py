"""Days of three cells through the whole monitor. Fails if its memory keeps growing.

python -m tests.benchmarks.bench_soak [--days 30]
"""

import argparse
import sys
import tempfile
from pathlib import Path

from tests.support.soak import soak

READINGS = 10
MOST_GROWTH = 0.05
"""Over the second half. In the first, the day-long spectrum and the caches fill."""

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=float, default=30)
    readings_mb = []
    print("  day      MB    peaks")
    with tempfile.TemporaryDirectory() as folder:
        for day, resident_mb, status in soak(Path(folder), parser.parse_args().days, READINGS):
            print(f"{day:5.1f} {resident_mb:7.1f} {status['peaks']:8}", flush=True)
            readings_mb.append(resident_mb)
    growth = readings_mb[-1] / readings_mb[READINGS // 2 - 1] - 1
    losses = {key: status[key] for key in ("dropped_messages", "dropped_peaks", "analysis_errors")}
    print(f"Growth over the second half: {growth:.1%}; {losses}")
    sys.exit(growth > MOST_GROWTH or any(losses.values()))
