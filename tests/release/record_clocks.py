"""Writes `recorded/clocks.tar.xz`: a store of format 1 whose feed's clocks misbehaved.

It uses the release's own test helpers, so run it in the release's checkout:

    PYTHONPATH=. python THIS_CHECKOUT/tests/release/record_clocks.py
"""

import tarfile
import tempfile
from pathlib import Path

import numpy as np

from tests.support.live import pulses
from tests.support.stores import EPOCH, Station

ONSETS_S = range(30, 590, 50)
SAMPLES = np.round(pulses(600, ONSETS_S))
CLOCKS = {
    "back": lambda at_s: EPOCH + at_s - 86400 * (at_s >= 350),
    "forward": lambda at_s: EPOCH + at_s + 365 * 86400 * (at_s >= 350),
    "outlier": lambda at_s: EPOCH + at_s + 86400 * (at_s == 195),
    "faster": lambda at_s: EPOCH + min(at_s, 350) + max(at_s - 350, 0) / 2,
}


def main():
    from streamer.inputs.wire import Block  # The release's name for it.

    with tempfile.TemporaryDirectory() as folder:
        shape = {"rise": 1.1, "decay": 3.0, "polarity": "positive"}
        with Station(Path(folder), analysis=shape) as station:
            for first in range(0, len(SAMPLES), 50):
                for name, clock in CLOCKS.items():
                    station.take(
                        Block({name: SAMPLES[first : first + 50]}, first, clock(first / 10))
                    )
                station.work()
                if first % 1000 == 950:
                    station.writer.pack()
            station.stop()
            station.deliver()
            station.writer._db.execute("DELETE FROM snapshots")
            station.writer._db.execute("VACUUM")
        path = Path(folder, "streamer.sqlite")
        with tarfile.open(Path(__file__).parent / "recorded/clocks.tar.xz", "w:xz") as archive:
            member = tarfile.TarInfo(path.name)
            member.size = path.stat().st_size
            with path.open("rb") as file:
                archive.addfile(member, file)


if __name__ == "__main__":
    main()
