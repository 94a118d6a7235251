"""Kills the monitor, and restarts Mosquitto and the DAQ, at seeded random moments.

python -m tests.benchmarks.bench_faults [--seed N]
"""

import argparse
import tempfile
from pathlib import Path

from tests.support.campaign import check, run_campaign

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--restarts", type=int, default=20)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        outcome = run_campaign(Path(folder), args.seed, args.kills, args.restarts, args.restarts)
    print("Passed:", ", ".join(f"{name} {value:.0f}" for name, value in check(outcome).items()))
