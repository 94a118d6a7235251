"""What storing costs at one sample a message. Run as `python -m tests.benchmarks.bench_store`."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

from streamer.channel.engine import warm_up
from streamer.feed.formats import Block
from tests.support.stores import EPOCH, Station


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--channels", type=int, default=1000)
    parser.add_argument("--seconds", type=int, default=120)
    options = parser.parse_args()
    names, random = [f"c{n}" for n in range(options.channels)], np.random.default_rng(1)
    warm_up()
    with tempfile.TemporaryDirectory() as folder:
        storing_s = longest_s = 0.0
        with Station(Path(folder)) as station:
            for index in range(options.seconds * 10):
                samples = dict(zip(names, random.normal(100, 1, (len(names), 1)), strict=True))
                began_s = time.process_time()
                station.take(Block(samples, index, EPOCH + index / 10), time.time())
                if index % 3 == 0:
                    station.commit()
                took_s = time.process_time() - began_s
                storing_s, longest_s = storing_s + took_s, max(longest_s, took_s)
                station.keeper.analyse(station.backlog.pop())
            station.commit()
            station.writer.pack()
            query = "SELECT 1.0 * sum(length(data)) / sum(samples) FROM chunks"
            (sample_bytes,) = station.writer._db.execute(query).fetchone()
            query = "SELECT avg(length(data)) FROM snapshots"
            (snapshot_bytes,) = station.writer._db.execute(query).fetchone()
        began_s = time.process_time()
        with Station(Path(folder)) as station:
            recovery_s = time.process_time() - began_s
            assert not station.afresh
    print(f"storing: {storing_s / options.seconds:.1%} of a core; longest commit {longest_s:.2f} s")
    print(f"{sample_bytes:.1f} bytes a sample; {(snapshot_bytes or 0) / 1e3:.0f} kB a snapshot")
    print(f"recovery: {recovery_s:.1f} s")


if __name__ == "__main__":
    main()
