"""The sample rate that a time column implies."""

from dataclasses import dataclass

import numpy as np

from streamer.errors import InputError
from streamer.fit.arrays import Floats

LEAST_ROWS_TO_RECOGNISE = 10
AS_EVEN = "give --time-column none and --rate to take the rows as even"
_MOST_UNEVEN_STEPS = 0.25
_GAP_PERIODS = 1.5
_GAP_JITTERS = 7.0
# A DAQ's crystal is off by this much anyway. The channel's clock follows such an error as drift.
LEAST_RATE_ERROR = 2e-5
_LEAST_ROUNDED_STEPS = 8
_LEAST_BURSTS = 8
SAME_RATE = 0.01


@dataclass(frozen=True)
class RowSpacing:
    """How evenly a recording's rows follow each other."""

    rate_hz: float
    longest_step_s: float
    """A longer step from one row to the next is a gap, not jitter."""
    tick_s: float = 0.0
    """The last digit of times that are too coarse to show each step; else 0."""

    @property
    def most_back_s(self) -> float:
        """A longer step back is disorder, not jitter."""
        jittery = self.longest_step_s * self.rate_hz > 1.01 * _GAP_PERIODS and not self.tick_s
        return self.longest_step_s if jittery else 0.5 / self.rate_hz


def is_clocklike(values: Floats) -> bool:
    """Whether a column runs one way, as a clock or a counter does and no noisy signal."""
    with np.errstate(all="ignore"):
        steps = np.diff(values[np.isfinite(values)])
    moves = steps[steps != 0]
    if len(moves) < LEAST_ROWS_TO_RECOGNISE - 1:
        return False
    if np.mean(moves > 0) > 0.99:
        return True
    return bool(np.all(steps < 0) and _uneven_part(-steps) <= _MOST_UNEVEN_STEPS)


def is_fine(values: Floats) -> bool:
    """Whether a clock moves with nearly every row."""
    return len(values) > 1 and bool(np.mean(np.diff(values) > 0) > 0.9)


def measure_sampling(time_s: Floats, given_hz: float | None = None) -> RowSpacing:
    """The rate of evenly spaced times, which may be rounded, and some of which may be missing."""
    steps = np.diff(time_s)
    if rounded := rounded_sampling(time_s):
        return rounded
    if not np.median(steps) > 0:
        raise InputError("its time does not advance from row to row; give the rate with --rate")
    if (uneven := _uneven_part(steps)) > _MOST_UNEVEN_STEPS:
        raise InputError(
            f"its sampling is irregular: {uneven:.0%} of the time steps are far from the usual "
            f"{np.median(steps):.3g} s. Give --resample, or --rate to take the rows as even"
        )
    usual_s = np.median(steps)
    jitter_s = np.median(np.abs(steps - usual_s))
    longest_s = float(max(_GAP_PERIODS * usual_s, usual_s + _GAP_JITTERS * jitter_s))
    gaps = find_gaps(time_s, float(usual_s), longest_s)
    regular = steps[~(gaps | (steps == 0) | (steps < -longest_s))]
    confirmed = given_hz is not None and abs(given_hz * regular.mean() - 1) < SAME_RATE
    # A program that stamps each row as it writes a buffer shows its own speed, not the ADC's.
    bursts = np.count_nonzero(gaps)
    if (
        bursts >= _LEAST_BURSTS
        and np.median(steps[gaps]) * bursts > regular.sum()
        and not confirmed
    ):
        raise InputError(
            f"its times come in bursts; give --rate {1 / regular.mean():.4g} if the pauses are "
            f"real, or the true --rate, near {1 / steps.mean():.3g}, to take the rows as even"
        )
    # Jitter cancels in a sum of steps, except at the two ends of each unbroken run.
    runs = 1 + len(steps) - len(regular)
    scatter_s = regular.std() + np.spacing(np.abs(time_s).max())
    relative_error = max(3 * scatter_s * np.sqrt(runs) / regular.sum(), LEAST_RATE_ERROR)
    return RowSpacing(roundest(float(1 / regular.mean()), float(relative_error)), longest_s)


def find_gaps(time_s: Floats, period_s: float, longest_s: float) -> np.ndarray:
    """Which steps skip samples. After a stamp that is merely late, the next ones catch up."""
    gaps = np.diff(time_s) > longest_s
    lag_s = time_s - time_s[0] - np.arange(len(time_s)) * period_s
    for step in np.flatnonzero(gaps):
        before_s, after_s = lag_s[max(step - 2, 0) : step + 1], lag_s[step + 1 : step + 33]
        gaps[step] = not -longest_s < after_s.min() - before_s.max() < period_s / 2
    return gaps


def roundest(value: float, relative_error: float) -> float:
    """The number with the fewest digits within the error, so that 10 Hz is exactly 10."""
    for digits in range(1, 13):
        rounded = float(f"{value:.{digits}g}")
        if abs(rounded - value) <= relative_error * value:
            break
    return rounded


def rounded_sampling(time_s: Floats) -> RowSpacing | None:
    """Even sampling seen through a coarse clock: a staircase that stays near a straight line."""
    steps = np.diff(time_s)
    if not np.any(steps > 0):
        return None
    tick_s = float(np.quantile(steps[steps > 0], 0.1, method="lower"))
    ticks = np.round(steps / tick_s)
    edges = np.r_[0, np.flatnonzero((ticks > 2) | (ticks < 0)) + 1, len(time_s)]
    longest = np.argmax(np.diff(edges))
    start, stop = edges[longest], edges[longest + 1]
    run_s, ticks = time_s[start:stop] - time_s[start], ticks[start : stop - 1]
    odd = min(np.count_nonzero(ticks != 1), np.count_nonzero(ticks != 2))
    on_ticks = np.all(np.abs(np.diff(run_s) / tick_s - ticks) < 0.1)
    if odd < max(_LEAST_ROUNDED_STEPS, 0.002 * len(ticks)) or not on_ticks or ticks.sum() < 3:
        return None
    rows = np.arange(len(run_s))
    crowded = np.mean(ticks == 0) > 0.4
    # The first row of each tick is the one whose time is known best.
    known = np.flatnonzero(ticks) + 1 if crowded else rows
    period_s, offset_s = np.polyfit(known, run_s[known], 1)
    worst_s = np.abs(run_s[known] - offset_s - period_s * known).max()
    if worst_s > (1.5 if crowded else 0.6) * tick_s:
        return None
    error = max(2 * min(period_s, tick_s) / run_s[-1], LEAST_RATE_ERROR)
    longest_s = (1.5 if period_s < tick_s else 2.5) * tick_s
    return RowSpacing(roundest(float(1 / period_s), float(error)), longest_s, tick_s)


def _uneven_part(steps: Floats) -> float:
    usual = np.median(steps)
    return float(np.mean(~(np.abs(steps - usual) <= usual / 2)))
