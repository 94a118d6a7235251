"""Kills, restarts and every other kind of mishap, in a seeded random order.

python -m tests.benchmarks.bench_faults [--seed N] [--kills N] [--restarts N] [--others N]
"""

import argparse
import shutil
import tempfile
from pathlib import Path

from tests.support.campaign import check, run_campaign
from tests.support.mishaps import OTHERS, kill_monitor, restart_broker, restart_daq

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--restarts", type=int, default=20)
    parser.add_argument("--others", type=int, default=1, help="how often each other mishap comes")
    args = parser.parse_args()
    mishaps = [kill_monitor] * args.kills + [restart_broker, restart_daq] * args.restarts
    # The folder stays if the campaign fails, for its logs.
    folder = Path(tempfile.mkdtemp(prefix="campaign-"))
    outcome = run_campaign(folder, args.seed, mishaps + OTHERS * args.others)
    print("Passed:", ", ".join(f"{name} {value:.0f}" for name, value in check(outcome).items()))
    print("Alarms:", ", ".join(f"{name} {count}" for name, count in outcome.alarms.items()))
    shutil.rmtree(folder)
