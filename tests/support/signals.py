"""Short signals with pulses at known places."""

import numpy as np

from streamer.fit.template.check import ShapeCheck
from streamer.fit.template.shape import two_exponential

SHAPE_FLAGS = ["--rise", "1.1", "--decay", "3", "--polarity", "positive"]


def with_pulses(onsets, length, height=50.0, seed=1):
    """Unit noise on a baseline of 100 at 10 Hz, with pulses that start at the given samples."""
    samples = np.random.default_rng(seed).normal(100.0, 1.0, length)
    for onset in onsets:
        samples += height * two_exponential((np.arange(length) - onset) / 10, 1.1, 3.0)
    return samples


def shape_check(mismatch, pulse_count=12):
    """A check whose mean pulse is higher than the template by the mismatch."""
    times_s = np.arange(-10, 200) / 10
    template = two_exponential(times_s, 1.1, 3.0)
    return ShapeCheck(times_s, (1 + mismatch) * template, template, pulse_count, mismatch)


def save_csv(path, **columns):
    """Write named columns and return the path."""
    table = np.column_stack(list(columns.values()))
    np.savetxt(path, table, fmt="%.17g", delimiter=",", header=",".join(columns), comments="")
    return path
