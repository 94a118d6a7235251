"""Rows that were taken at uneven times, put on an even grid. Time is the first column."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain, pairwise

import numpy as np

from streamer.channel.resampling import LONGEST_GRID_STEPS, Resampler, grid_rate_hz, grid_step_s
from streamer.channel.unevenness import WINDOWS_STEPS, catches_up, wanders
from streamer.errors import InputError
from streamer.files.recording import timing
from streamer.files.recording.runs import MAX_INDEX, EvenRows, cut_at_gaps
from streamer.files.recording.table import Rows
from streamer.fit.arrays import Floats

# Times may have been uneven for so many rows before it shows.
_LOOK_BACK_ROWS = WINDOWS_STEPS[-1]
# For --resample: how near the grid is to the mean rate, and how many mean steps make a gap.
_RATE_ROUNDING, _GAP_STEPS = 0.05, 8.0
_MOST_UPSAMPLING = 100


def first_uneven_row(time_s: Floats) -> int | None:
    """Where the first stretch of uneven times begins, if there is one."""
    steps_s, (least, _, most) = np.diff(time_s), WINDOWS_STEPS
    for start in range(0, len(steps_s) - least + 1, most):
        part_s = steps_s[start : start + most]
        halves = (part_s[: len(part_s) // 2], part_s[len(part_s) // 2 :])
        # Nearly every file ends here, which keeps reading fast.
        if np.ptp(part_s) < timing.SAME_RATE * part_s[0]:
            continue
        is_walk = any(wanders(one, True) for one in (part_s, *halves) if len(one) >= least)
        if is_walk and not (
            catches_up(part_s) or timing.rounded_sampling(time_s[start : start + most])
        ):
            return start
    return None


def own_grid(time_s: Floats, uneven_row: int) -> Resampler:
    """The grid that suits the times from that row on, as the live monitor chooses it."""
    step_s = grid_step_s(np.diff(time_s[uneven_row:]))
    rate_hz = grid_rate_hz(step_s)
    return Resampler(rate_hz, float(time_s[0]), step_s, LONGEST_GRID_STEPS / rate_hz)


def requested_grid(time_s: Floats, rate_hz: float | None) -> Resampler:
    """That of --resample: straight lines, read at the mean rate unless one is given."""
    steps_s = np.diff(time_s)
    if not timing.is_fine(time_s):
        raise InputError("its time does not advance from row to row, so --resample cannot place it")
    mean_s = float(steps_s[(steps_s >= 0) & (steps_s <= 20 * np.median(steps_s))].mean())
    rate_hz = rate_hz or timing.roundest(1 / mean_s, _RATE_ROUNDING)
    if rate_hz * mean_s > _MOST_UPSAMPLING:
        raise InputError(f"--rate is over {_MOST_UPSAMPLING} times its own {1 / mean_s:.3g} Hz")
    return Resampler(rate_hz, float(time_s[0]), mean_s, _GAP_STEPS * mean_s, is_linear=True)


def describe(grid: Resampler) -> str:
    """What is done, for a note."""
    return f"resampled to {grid.rate_hz:g} Hz; steps over {grid.longest_step_s:.2g} s are dead time"


def resample_once_uneven(
    blocks: Iterable[Rows], sampling: timing.RowSpacing, note: Callable[[str], None]
) -> Iterator[EvenRows]:
    """The rows as they are while they are even, and from then on a grid at the same rate."""
    blocks, rest = iter(blocks), list[Rows]()

    def even_blocks() -> Iterator[Rows]:
        earlier_s = np.zeros(0)
        for values, progress in blocks:
            time_s = np.append(earlier_s, values[:, 0])
            if (row := first_uneven_row(time_s)) is not None:
                row = max(row - _LOOK_BACK_ROWS - len(earlier_s), 1)
                yield Rows(values[:row], progress)
                # The last even row is read again, so that the grid goes on from it.
                rest.append(Rows(values[row - 1 :], progress))
                return
            yield Rows(values, progress)
            earlier_s = time_s[-_LOOK_BACK_ROWS:]

    row = index = 0
    for run in cut_at_gaps(even_blocks(), sampling, note):
        row, index = run.row + len(run.values) - 1, run.place + len(run.values) - 1
        yield run
    if rest:
        time_s, step_s = rest[0].values[:, 0], 1 / sampling.rate_hz
        own_s = grid_step_s(np.diff(time_s)) if timing.is_fine(time_s) else step_s
        longest_s = LONGEST_GRID_STEPS * max(own_s, step_s)
        grid = Resampler(sampling.rate_hz, float(time_s[0]), own_s, longest_s, next_point=1)
        note(f"its times become uneven near data row {row}, and were then {describe(grid)}")
        for run in resample(chain(rest, blocks), grid, note, row):
            yield run._replace(row=row + run.row, place=index + run.place)


def resample(
    blocks: Iterable[Rows], grid: Resampler, note: Callable[[str], None], row: int = 0
) -> Iterator[EvenRows]:
    """The rows on a grid that has seen none yet. `row` is the number of the first."""
    grid, last_s = replace(grid), -np.inf

    def placed(runs: Iterable[tuple[int, Floats]], progress: float) -> Iterator[EvenRows]:
        for point, values in runs:
            yield EvenRows(point, point, grid.time_s(point), values, progress)

    for values, progress in blocks:
        time_s = values[:, 0]
        steps_s = np.diff(time_s, prepend=last_s)
        back = np.flatnonzero(steps_s < 0).tolist()
        # A clock that was set back does so once. Rows that are out of order do so again and again.
        if back and (grid.is_linear or np.any(np.diff(back) < WINDOWS_STEPS[0])):
            raise InputError(f"time steps back at data row {row + back[0]}; sort the rows by time")
        if (time_s.max() - grid.origin_s) * grid.rate_hz > MAX_INDEX:
            raise InputError(f"time leaps to {time_s.max():g} after data row {row}")
        for start, stop in pairwise(sorted({0, *back, len(values)})):
            if start in back:
                note("its time steps back; the rows were taken in the file's order")
                yield from placed(grid.flush(), progress)
                # One point is left out, so that no pulse is fitted across the step.
                grid.origin_s = time_s[start] - (grid.next_point + 1) / grid.rate_hz
                grid.places = grid.places[:0]
            part = values[start:stop]
            if not grid.is_linear and not steps_s[start:stop].all():
                note("rows that repeat the time of the one before were left out")
                part = part[steps_s[start:stop] != 0]
            if len(part):
                yield from placed(grid.push(part[:, 0], part[:, 1:]), progress)
        row, last_s = row + len(values), time_s[-1]
    yield from placed(grid.flush(), 1.0)
