"""Cuts rows that carry their time into evenly spaced runs. Time is the first column, in seconds."""

from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from streamer.errors import InputError
from streamer.files.recording import timing
from streamer.files.recording.table import Rows
from streamer.fit.arrays import Floats

_CHECKED_STEPS = 256
_MOST_RATE_CHANGE = 0.05
_MOST_GAPS = 0.6
_NEARBY_ROWS = 64
MAX_INDEX = 2**52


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
    """The rows as they are, with an index that counts the samples that are missing in gaps."""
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
                index += round(min(steps_s[start] / period_s, MAX_INDEX)) - 1
                if index > MAX_INDEX // 2:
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
