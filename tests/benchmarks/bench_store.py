"""What storing costs at one sample a message. Run as `python -m tests.benchmarks.bench_store`."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

from streamer.feed.formats import Block
from streamer.monitor.kernels import load_kernels
from tests.support.stores import EPOCH, Station


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--channels", type=int, default=1000)
    parser.add_argument("--seconds", type=int, default=120)
    options = parser.parse_args()
    names, random = [f"c{n}" for n in range(options.channels)], np.random.default_rng(1)
    load_kernels()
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
                station.loop.receive(station.backlog.pop())
            station.commit()
            station.writer.pack()
            query = "SELECT 1.0 * sum(length(data)) / sum(samples) FROM chunks"
            (sample_bytes,) = station.writer._db.execute(query).fetchone()
            query = "SELECT avg(length(data)) FROM checkpoints"
            (checkpoint_bytes,) = station.writer._db.execute(query).fetchone()
        began_s = time.process_time()
        with Station(Path(folder)) as station:
            recovery_s = time.process_time() - began_s
            assert not station.loop.relearned
    print(f"storing: {storing_s / options.seconds:.1%} of a core; longest commit {longest_s:.2f} s")
    print(f"{sample_bytes:.1f} bytes a sample; {(checkpoint_bytes or 0) / 1e3:.0f} kB a checkpoint")
    print(f"recovery: {recovery_s:.1f} s")


if __name__ == "__main__":
    main()
