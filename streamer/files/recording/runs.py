"""Cuts rows that carry their time into evenly spaced runs. Time is the first column, in seconds."""

from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from streamer.errors import InputError
from streamer.files.recording import timing
from streamer.files.recording.table import Rows, block_rows
from streamer.fit.arrays import Floats

_CHECKED_STEPS = 256
_MOST_RATE_CHANGE = 0.05
_MOST_GAPS = 0.6
_NEARBY_ROWS = 64
_MAX_INDEX = 2**52
_RESAMPLED_GAP_STEPS = 8.0
_MOST_UPSAMPLING = 100


class EvenRows(NamedTuple):
    """Evenly spaced rows of samples, placed as in a `Piece`."""

    row: int
    place: int
    time_s: float | None
    values: Floats
    progress: float


def cut_at_gaps(
    blocks: Iterable[Rows], sampling: timing.RowSpacing, note: Callable[[str], None]
) -> Iterator[EvenRows]:
    """The rows as they are, with an index that counts what gaps have swallowed."""
    period_s, tick_s = 1 / sampling.rate_hz, sampling.tick_s
    row = index = 0
    earlier: Floats | None = None
    next_s = None
    for values, progress in blocks:
        if earlier is None:
            earlier = values[:1].copy()
            earlier[:, 0] -= period_s
        known, last_earlier = np.concatenate([earlier, values]), len(earlier) - 1
        time_s = known[:, 0]
        steps_s = np.diff(time_s)[last_earlier:]
        gaps = timing.find_gaps(time_s, period_s, sampling.longest_step_s)[last_earlier:]
        repeated = np.all(known[last_earlier + 1 :] == known[last_earlier:-1], axis=1) & (
            not tick_s
        )
        back = steps_s < -sampling.most_back_s
        fault, problem = _first_fault(known, last_earlier, gaps, back, repeated, sampling)
        cut = gaps | back | repeated
        cut[1:] |= repeated[:-1]
        for start, stop in pairwise(sorted({0, *np.flatnonzero(cut[:fault]).tolist(), fault})):
            if repeated[start]:
                note("rows that repeat the one before, time and all, were left out")
                continue
            start_s = float(values[start, 0])
            if gaps[start]:
                index += round(min(steps_s[start] / period_s, _MAX_INDEX)) - 1
                if index > _MAX_INDEX // 2:
                    raise InputError(f"time leaps to {start_s:g} at data row {row + start}")
            elif back[start]:
                note("its time steps back; the rows were taken in the file's order")
            elif tick_s and next_s is not None:
                start_s = min(max(next_s, start_s - tick_s), start_s + tick_s)
            yield EvenRows(row + start, index, start_s, values[start:stop, 1:], progress)
            index += stop - start
            next_s = start_s + (stop - start) * period_s
        if problem:
            raise InputError(f"near data row {row + fault}, counted from 0, {problem}")
        row += len(values)
        earlier = values


def _first_fault(
    known: Floats,
    last_earlier: int,
    gaps: np.ndarray,
    back: np.ndarray,
    repeated: np.ndarray,
    sampling: timing.RowSpacing,
) -> tuple[int, str]:
    """The first new row from which the file's order or rate cannot be trusted, and why."""
    steps_s, period_s = np.diff(known[last_earlier:, 0]), 1 / sampling.rate_hz
    faults = [(len(steps_s), "")]
    for at in np.flatnonzero(back).tolist():
        place = last_earlier + 1 + at
        nearby_s = steps_s[max(at - _NEARBY_ROWS, 0) : at + _NEARBY_ROWS]
        if np.any(np.all(known[:place] == known[place], axis=1)):
            faults.append((at, "earlier rows come again; remove the overlap"))
        elif np.any(nearby_s > sampling.longest_step_s):
            cause = f"the rows are out of order; sort them by time, or {timing.AS_EVEN}"
            faults.append((at, cause))
        if len(faults) > 1:
            break
    for start in range(0, len(steps_s) - _CHECKED_STEPS // 4, _CHECKED_STEPS):
        window = slice(start, start + _CHECKED_STEPS)
        plain_s = steps_s[window][~(gaps | back | repeated)[window]]
        # A late stamp at either end of the window is no change of rate.
        slack_s = 2 * max(sampling.longest_step_s, plain_s.max(initial=0.0))
        expected_s = len(plain_s) * period_s
        changed = abs(plain_s.sum() - expected_s) > _MOST_RATE_CHANGE * expected_s + slack_s
        if changed or gaps[window].mean() > _MOST_GAPS:
            remedy = f"give --resample, or {timing.AS_EVEN}"
            cause = f"time no longer advances at {sampling.rate_hz:g} Hz; {remedy}"
            faults.append((start, cause))
            break
    return min(faults)


def resampling(time_s: Floats, rate_hz: float | None) -> timing.RowSpacing:
    """The grid for uneven times, at their mean rate unless one is given, and what a gap is."""
    steps_s = np.diff(time_s)
    if not timing.is_fine(time_s):
        raise InputError("its time does not advance from row to row, so --resample cannot place it")
    mean_s = float(steps_s[(steps_s >= 0) & (steps_s <= 20 * np.median(steps_s))].mean())
    rate_hz = rate_hz or timing.roundest(1 / mean_s, _MOST_RATE_CHANGE)
    if rate_hz * mean_s > _MOST_UPSAMPLING:
        raise InputError(f"--rate is over {_MOST_UPSAMPLING} times its own {1 / mean_s:.3g} Hz")
    return timing.RowSpacing(rate_hz, _RESAMPLED_GAP_STEPS * mean_s)


def resample(blocks: Iterable[Rows], sampling: timing.RowSpacing) -> Iterator[EvenRows]:
    """Straight lines between the rows, read off on an even grid that starts at the first row."""
    last: Floats | None = None
    origin_s, index, row = 0.0, 0, 0
    for values, progress in blocks:
        if last is None:
            origin_s, last = float(values[0, 0]), values[:1]
        known = np.concatenate([last, values])
        steps_s = np.diff(known[:, 0])
        if len(back := np.flatnonzero(steps_s < 0)):
            raise InputError(f"time steps back at data row {row + back[0]}; sort the rows by time")
        places = (known[:, 0] - origin_s) * sampling.rate_hz
        if places[-1] > _MAX_INDEX:
            raise InputError(f"time leaps to {known[-1, 0]:g} after data row {row}")
        gaps = np.flatnonzero(steps_s > sampling.longest_step_s) + 1
        for start, stop in pairwise([0, *gaps.tolist(), len(known)]):
            index = max(index, int(np.ceil(places[start] - 1e-3)))
            end = int(np.floor(places[stop - 1] + 1e-3)) + 1
            while index < end:
                grid = np.arange(index, min(end, index + block_rows(known.shape[1])))
                columns = [np.interp(grid, places[start:stop], one) for one in known[start:stop].T]
                time_s = origin_s + index / sampling.rate_hz
                yield EvenRows(index, index, time_s, np.stack(columns[1:], axis=1), progress)
                index += len(grid)
        row += len(values)
        last = values[-1:]
