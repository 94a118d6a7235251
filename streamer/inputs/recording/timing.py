"""Finds a table's time column, and the sample rate that it implies."""

import re
from dataclasses import dataclass

import numpy as np

from streamer.errors import InputError
from streamer.fit.arrays import Floats

_SECONDS_PER_UNIT = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6}
_SECONDS_PER_UNIT |= {"ns": 1e-9, "min": 60.0, "h": 3600.0}
_TIME_NAME = re.compile(
    r"(?:t|times?|time[ _]?stamp|(?:unix|elapsed)(?:[ _]?time)?|epoch|seconds)"
    rf"(?:[ _/]*[ _/(\[]({'|'.join(_SECONDS_PER_UNIT)})[)\]]?)?",
    re.IGNORECASE,
)
_LEAST_ROWS_TO_RECOGNISE = 10
_MOST_UNEVEN_STEPS = 0.25
_GAP_PERIODS = 1.5
_GAP_JITTERS = 7.0
# A DAQ's crystal is no better, and the channel's clock follows what is left as drift.
_LEAST_RATE_ERROR = 2e-5


@dataclass(frozen=True)
class Sampling:
    """How evenly a recording's rows follow each other."""

    rate_hz: float
    longest_step_s: float
    """A longer step from one row to the next is a gap, not jitter."""


def seconds_per_unit(name: str) -> float | None:
    """The unit of a column whose name says that it is time, such as `time_s` or `t (ms)`."""
    match = _TIME_NAME.fullmatch(name)
    return _SECONDS_PER_UNIT.get((match[1] or "s").lower()) if match else None


def rises_steadily(values: Floats) -> bool:
    """Whether a column behaves as a clock or a counter does, and no signal."""
    steps = np.diff(values)
    if len(values) < _LEAST_ROWS_TO_RECOGNISE or not np.mean(steps > 0) > 0.99:
        return False
    return _uneven_part(steps) <= _MOST_UNEVEN_STEPS


def counts_rows(values: Floats) -> bool:
    """Whether a column counts up by one, as a row number does."""
    return bool(values[0] % 1 == 0 and np.all(np.diff(values) == 1))


def measure_sampling(time_s: Floats) -> Sampling:
    """The rate of evenly spaced times, some of which may be missing."""
    steps = np.diff(time_s)
    if not np.median(steps) > 0:
        raise InputError("its time does not advance from row to row; give the rate with --rate")
    if (uneven := _uneven_part(steps)) > _MOST_UNEVEN_STEPS:
        raise InputError(
            f"its sampling is irregular: {uneven:.0%} of the time steps are far from the usual "
            f"{np.median(steps):.3g} s. Resample it, or give --rate to take the rows as even"
        )
    usual_s = np.median(steps)
    jitter_s = np.median(np.abs(steps - usual_s))
    longest_s = max(_GAP_PERIODS * usual_s, usual_s + _GAP_JITTERS * jitter_s)
    regular = steps[(steps > 0) & (steps <= longest_s)]
    # Jitter cancels in a sum of steps, except at the two ends of each unbroken run.
    runs = 1 + len(steps) - len(regular)
    scatter_s = regular.std() + np.spacing(np.abs(time_s).max())
    relative_error = max(3 * scatter_s * np.sqrt(runs) / regular.sum(), _LEAST_RATE_ERROR)
    return Sampling(_roundest(float(1 / regular.mean()), float(relative_error)), float(longest_s))


def _uneven_part(steps: Floats) -> float:
    usual = np.median(steps)
    return float(np.mean(~(np.abs(steps - usual) <= usual / 2)))


def _roundest(value: float, relative_error: float) -> float:
    """The number with the fewest digits within the error, so that 10 Hz is exactly 10."""
    for digits in range(1, 13):
        rounded = float(f"{value:.{digits}g}")
        if abs(rounded - value) <= relative_error * value:
            break
    return rounded
