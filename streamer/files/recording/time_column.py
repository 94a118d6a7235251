"""Decides which column is time, in what unit, and which others are no signal."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamer.errors import InputError
from streamer.files.recording import naming, timing
from streamer.files.recording.options import NO_TIME_COLUMN, ReadOptions
from streamer.files.recording.table import Table, listed
from streamer.fit.arrays import Floats

_UNIX_TIMES_S = (6e8, 4.2e9)
# Beyond these steps a bare number is more likely to count milliseconds, or days.
_LIKELY_STEPS_S = (5e-5, 4.0)
# The ticks of a fast clock can look like Unix time, but then give steps too long to show a pulse.
_LONGEST_UNIX_STEP_S = 30.0
_INSPECTED_COLUMNS = 16


@dataclass(frozen=True)
class Roles:
    """The places of a table's columns."""

    signals: list[int]
    time: int | None
    counter: int | None
    """A column that numbers the samples, and so shows gaps where there is no time."""


def assign_roles(table: Table, wanted: Sequence[str], options: ReadOptions) -> Roles:
    """Tell clocks and counters from signals, by name and by how they behave."""
    names = table.names
    free = [place for place, name in enumerate(names) if name not in wanted]
    marked = [at for at in free if names[at] in table.time_units_s]
    heads = _heads(table, sorted({*free[:_INSPECTED_COLUMNS], *marked[:_INSPECTED_COLUMNS]}))
    if len(names) == 1 and heads and timing.is_clocklike(heads.pop(0)):
        table.note("its only column runs one way, like a clock rather than a signal")
    rising = [place for place, values in heads.items() if timing.is_clocklike(values)]
    counters = [place for place in rising if _counts_rows(heads[place])]
    # A bare T is as often a temperature, and a column in seconds may be a duration.
    named = [at for at in free if naming.is_time(names[at]) and (names[at] != "T" or at in rising)]
    marked = [at for at in marked if at not in heads or not _wanders(heads[at])]
    marked += [at for at in rising if naming.seconds_in_name(names[at])]
    clocks = [*named, *marked]
    # Time may be written again beside each channel.
    again = [at for at in rising[1:] if np.array_equal(heads[at], heads[rising[0]])]
    # Further to the right, a column with another name may be a ramp that the lab drives.
    rising = [
        at
        for at in rising
        if at <= len(counters) or at in clocks + counters + again or names[at].isdigit()
    ]
    unmarked = [place for place in rising if place not in clocks + counters]

    time = None
    if options.time_column not in (None, NO_TIME_COLUMN):
        if options.time_column not in names:
            raise InputError(
                f"it has no column {options.time_column!r} of numbers or dates; "
                f"--time-column takes {listed([*names, NO_TIME_COLUMN])}"
            )
        time = names.index(options.time_column)
    elif options.time_column is None and (clocks or unmarked):
        # Of a date and an elapsed time, the one that moves with every row is the better clock.
        time = max(clocks or unmarked, key=lambda at: at in heads and timing.is_fine(heads[at]))
        if not clocks:
            table.note(f"column {names[time]!r} was taken for time")

    others = [place for place in dict.fromkeys(clocks + rising) if place != time]
    for place in others:
        if place in counters and place not in clocks:
            timed = time is not None or table.rate_hz
            hint = "" if timed else "; if it is in seconds, give it as --time-column"
            table.note(f"column {names[place]!r} was taken for a row number{hint}")
        elif options.time_column is None:
            table.note(f"column {names[place]!r} was taken for a second clock and left out")
    signals = [place for place in range(len(names)) if place != time and place not in others]
    if _is_from_lab_one(table) and 0 in signals and names[0] not in wanted:
        signals.remove(0)
        table.note(f"column {names[0]!r} was taken for a block number")
    use_counter = counters and time is None and options.time_column is None
    return Roles(signals, time, counters[0] if use_counter else None)


def find_unit_s(table: Table, name: str, values: Floats, options: ReadOptions) -> float | None:
    """The unit of a time column, or None if seconds would be a poor guess."""
    if options.tick_rate:
        return 1 / options.tick_rate
    if options.time_unit:
        return naming.SECONDS_PER_UNIT[options.time_unit]
    if stated := table.time_units_s.get(name) or naming.seconds_in_name(name):
        return stated
    step = usual_step(values)
    for unit_s in naming.SECONDS_PER_UNIT.values() if table.rate_hz else ():
        if abs(step * unit_s * (table.rate_hz or 0.0) - 1) < timing.SAME_RATE:
            return unit_s
    if "tick" in name.lower() or (_is_from_lab_one(table) and step > _LIKELY_STEPS_S[1]):
        return None
    for unit in ("ms", "us", "ns"):
        unit_s = naming.SECONDS_PER_UNIT[unit]
        if _UNIX_TIMES_S[0] < values[0] * unit_s < _UNIX_TIMES_S[1]:
            if step * unit_s > _LONGEST_UNIX_STEP_S:
                return None
            table.note(f"column {name!r} was taken for Unix time in {unit}")
            return unit_s
    unix = _UNIX_TIMES_S[0] < values[0] < _UNIX_TIMES_S[1] and step < 100
    return 1.0 if unix or _LIKELY_STEPS_S[0] < step < _LIKELY_STEPS_S[1] else None


def usual_step(values: Floats) -> float:
    """The median of a column's steps forward, or 1 if it makes none."""
    steps = np.diff(values)
    return float(np.median(steps[steps > 0])) if np.any(steps > 0) else 1.0


def _is_from_lab_one(table: Table) -> bool:
    """Zurich Instruments' LabOne numbers its blocks beside a timestamp, which counts ticks."""
    return table.names[:2] == ["chunk", "timestamp"]


def _heads(table: Table, places: list[int]) -> dict[int, Floats]:
    return dict(zip(places, table.head(places).T, strict=True)) if places else {}


def _wanders(values: Floats) -> bool:
    return 0.1 * len(values) < int(np.sum(values[1:] < values[:-1])) < 0.9 * len(values)


def _counts_rows(values: Floats) -> bool:
    whole = np.all(values == np.round(values)) and values[0] < _UNIX_TIMES_S[0]
    return bool(whole and np.median(np.diff(values)) == 1)
