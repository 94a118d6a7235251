"""The part of bench_peers.py that runs one peer, in the peers' own Python.

It takes the wrapper's file and its settings as JSON, then answers each path of a stream on its
standard input with one line of JSON.
"""

import json
import os
import runpy
import sys
import time

import numpy as np

WARM_UP_SAMPLES = 20_000


def main(wrapper, settings):
    answers = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)  # Some peers print as they work.
    find = runpy.run_path(wrapper)["find"]
    for line in sys.stdin:
        stream = np.load(line.rstrip("\n"))
        samples, facts = stream["samples"], (stream["pulse"], *stream["noise_and_rate"].tolist())
        samples = samples - np.median(samples)
        find(samples[:WARM_UP_SAMPLES], *facts, **settings)
        began_s = time.process_time()
        onsets, heights = find(samples, *facts, **settings)
        cpu_s = time.process_time() - began_s
        print(json.dumps([cpu_s, onsets.tolist(), heights.tolist()]), file=answers)


if __name__ == "__main__":
    main(sys.argv[1], json.loads(sys.argv[2]))
