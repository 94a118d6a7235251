"""Joins the inputs of one channel, which may come in separate messages and at other rates.

The first input leads: its blocks go on as they came, with a column for each of the others. Those
are matched by index where both count alike, else by time, and else by counting samples.
"""

import math
from dataclasses import dataclass, field
from statistics import median_low
from typing import Literal

import numpy as np

from streamer.channel.blocks import HeldBlock
from streamer.fit.arrays import Floats

# These values are chosen by judgement.
# An input is missing once the lead has waited this long for it, and this many of its own pauses.
_LONGEST_WAIT_S, _LONGEST_WAIT_PAUSES = 10.0, 3.0
MAX_WAITING_SAMPLES = 2**18
"""Of each input."""
_STEPS_KEPT = 16
# Inputs count alike if their periods agree to this share. One is slow at this many of the lead's.
_SAME_PERIOD_SHARE, _SLOW_PERIODS = 0.2, 1.5
# Blocks with one index belong together if their times are this close.
_SAME_TIME_S = 1.0
# A slow input has a gap where its samples are more periods apart than this.
_LONGEST_STEP_PERIODS = 2.5
# It has stepped where it changes by this many times the median of at least so many changes.
_STEP_OVER_USUAL, _FEWEST_CHANGES = 8.0, 4

_Axis = Literal["index", "time", "count"]


@dataclass
class _Input:
    """What has come of one input and is still needed. `offset` counts its samples."""

    blocks: list[HeldBlock] = field(default_factory=list)
    last: HeldBlock | None = None
    steps: list[tuple[float, int]] = field(default_factory=list)
    """The seconds and the samples from each of its last messages to the next."""
    period_s: float | None = None
    last_values: list[float] = field(default_factory=list)
    pause_s: float = 0.0
    """Between its last two messages."""
    is_missing: bool = False

    @property
    def waiting_samples(self) -> int:
        blocks = self.blocks
        return blocks[-1].offset - blocks[0].offset if blocks else 0

    @property
    def has_known_times(self) -> bool:
        """Those within a block are known only once the period is."""
        return self.period_s is not None or all(len(one.samples) == 1 for one in self.blocks)

    @property
    def largest_usual_change(self) -> float:
        """From one sample to the next, by noise or by tracking. Zero for an input that is set."""
        changes = np.abs(np.diff(self.last_values))
        changes = changes[np.isfinite(changes)]
        is_known = len(changes) >= _FEWEST_CHANGES
        return _STEP_OVER_USUAL * float(np.median(changes)) if is_known else 0.0

    def add(self, block: HeldBlock) -> None:
        offset, last = 0, self.last
        if last is not None:
            offset, count = last.offset + len(last.samples), len(last.samples)
            if block.first_index is not None and last.first_index is not None:
                count = block.first_index - last.first_index
            if block.time_s is not None and last.time_s is not None and count > 0:
                self._follow_period(block.time_s - last.time_s, count)
            if not self.is_missing:
                self.pause_s = (block.arrival_s or 0.0) - (last.arrival_s or 0.0)
        self.last = block._replace(samples=block.samples.copy(), offset=offset)
        self.blocks.append(self.last)
        self.last_values = [*self.last_values, *block.samples[-_STEPS_KEPT:].tolist()][
            -_STEPS_KEPT:
        ]
        self.is_missing = False

    def _follow_period(self, step_s: float, count: int) -> None:
        """The mean over the last steps, less those that hold a gap or a step of the clock."""
        if step_s > 0:
            self.steps = [*self.steps, (step_s, count)][-_STEPS_KEPT:]
            usual_s = median_low(step_s / count for step_s, count in self.steps)
            even = [
                one for one in self.steps if one[0] < (1 + _SAME_PERIOD_SHARE) * usual_s * one[1]
            ]
            self.period_s = sum(one[0] for one in even) / sum(one[1] for one in even)

    def places(self, block: HeldBlock, axis: _Axis) -> Floats:
        """Of a block's samples."""
        steps = np.arange(len(block.samples), dtype=float)
        if axis == "time":
            return (block.time_s or 0.0) + steps * (self.period_s or 0.0)
        return steps + (block.offset if axis == "count" else block.first_index or 0)


@dataclass
class InputJoiner:
    """Its results depend on the messages alone, so a replay gives the same."""

    names: tuple[str, ...]
    inputs: list[_Input] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.inputs = self.inputs or [_Input() for _ in self.names]

    @property
    def missing(self) -> list[str]:
        """The inputs that have stopped, or never came, while others go on."""
        heard = [one.last.arrival_s or 0.0 for one in self.inputs if one.last]
        lead = self.inputs[0]
        lead_s = (lead.last.arrival_s or 0.0) if lead.last else -math.inf
        is_late = bool(heard) and max(heard) - lead_s > _patience_s(lead)
        flags = [is_late, *(one.is_missing for one in self.inputs[1:])]
        return [name for name, flag in zip(self.names, flags, strict=True) if flag]

    def receive(self, name: str, block: HeldBlock) -> list[HeldBlock]:
        """Take a block of one input, and return the joined blocks that are now complete."""
        own = self.inputs[self.names.index(name)]
        own.add(block)
        joined = self._join(block.arrival_s)
        while own is not self.inputs[0] and own.waiting_samples > MAX_WAITING_SAMPLES:
            del own.blocks[0]
        return joined

    def flush(self) -> list[HeldBlock]:
        """Wait no longer. What has not come is missing."""
        return self._join(math.inf)

    def _join(self, now_s: float | None) -> list[HeldBlock]:
        lead, *others = self.inputs
        joined: list[HeldBlock] = []
        while lead.blocks:
            block = lead.blocks[0]
            waited_s = (now_s or 0.0) - (block.arrival_s or 0.0)
            is_full = lead.waiting_samples > MAX_WAITING_SAMPLES
            columns = [block.samples]
            for other in others:
                give_up = other.is_missing or is_full or waited_s > _patience_s(other)
                if (values := _values_for(block, lead, other, give_up)) is None:
                    return joined
                columns.append(values)
            joined.append(block._replace(samples=np.column_stack(columns), offset=0))
            del lead.blocks[0]
        return joined


def _patience_s(own: _Input) -> float:
    return max(_LONGEST_WAIT_S, _LONGEST_WAIT_PAUSES * own.pause_s)


def _values_for(block: HeldBlock, lead: _Input, other: _Input, give_up: bool) -> Floats | None:
    """The other input at each of the block's samples. None if more of it has to come first."""
    axis = _axis(block, lead, other)
    for number, own in enumerate(other.blocks[:2]):
        if _is_same_place(block, own):
            del other.blocks[:number]
            return own.samples
    if axis == "time" and not (lead.has_known_times and other.has_known_times):
        return np.full(len(block.samples), np.nan) if give_up else None
    wanted = lead.places(block, axis)
    step = (lead.period_s or 0.0) if axis == "time" else 1.0
    own_step = (other.period_s or step) if axis == "time" else 1.0
    places, values, is_complete = _run_at(other, axis, wanted, step, own_step)
    if not (is_complete or give_up):
        return None
    other.is_missing |= not is_complete and (len(places) == 0 or places[-1] < wanted[0] - own_step)
    if len(places) == 0:
        return np.full(len(wanted), np.nan)
    after = places.searchsorted(wanted).clip(max=len(places) - 1)
    before = (after - 1).clip(min=0)
    nearest = np.where(wanted - places[before] < places[after] - wanted, before, after)
    found = np.where(np.abs(places[nearest] - wanted) <= 0.6 * step, values[nearest], np.nan)
    if own_step > _SLOW_PERIODS * step:
        # Where a slow input has stepped between two samples, nothing tells when it did.
        span = places[after] - places[before]
        is_known = np.abs(values[after] - values[before]) <= other.largest_usual_change
        is_known &= span <= _LONGEST_STEP_PERIODS * own_step
        is_known &= (places[before] <= wanted) & (wanted <= places[after])
        found = np.where(is_known, np.interp(wanted, places, values), found)
    return found


def _axis(block: HeldBlock, lead: _Input, other: _Input) -> _Axis:
    last = other.last or block
    periods_s = lead.period_s, other.period_s
    differ = (
        periods_s[0] and periods_s[1] and abs(periods_s[1] / periods_s[0] - 1) > _SAME_PERIOD_SHARE
    )
    is_timed = block.time_s is not None and last.time_s is not None
    if block.first_index is not None and last.first_index is not None and not differ:
        # Each may count from a start of its own.
        apart_s = (last.time_s or 0.0) - (block.time_s or 0.0)
        apart_s -= (last.first_index - block.first_index) * (periods_s[0] or 0.0)
        slack_s = _SAME_TIME_S + _SAME_PERIOD_SHARE * abs((last.time_s or 0) - (block.time_s or 0))
        if not (is_timed and periods_s[0] and abs(apart_s) > slack_s):
            return "index"
    return "time" if is_timed else "count"


def _is_same_place(one: HeldBlock, other: HeldBlock) -> bool:
    if len(one.samples) != len(other.samples) or one.first_index != other.first_index:
        return False
    if one.time_s is None or other.time_s is None:
        return one.first_index is not None or one.offset == other.offset
    if one.first_index is None:
        return one.time_s == other.time_s and (
            one.message == other.message or one.offset == other.offset
        )
    return abs(one.time_s - other.time_s) <= _SAME_TIME_S


def _run_at(
    own: _Input, axis: _Axis, wanted: Floats, step: float, own_step: float
) -> tuple[Floats, Floats, bool]:
    """Places and values around those wanted, and whether no more can come. Drops earlier blocks.

    A restart or a step of the clock begins a new run, in which the places rise again.
    """
    places: list[Floats] = []
    first, reach = 0, _LONGEST_STEP_PERIODS * own_step + step
    for number, block in enumerate(own.blocks):
        here = own.places(block, axis)
        is_new_run = bool(places) and here[0] <= places[-1][-1]
        if is_new_run and places[0][0] - reach <= wanted[0] <= places[-1][-1]:
            break
        if is_new_run or here[0] <= wanted[0]:
            places, first = [], number
        places.append(here)
        if here[-1] >= wanted[-1] - step / 2 and places[0][0] - reach <= wanted[-1]:
            break
    else:
        if not places:
            return np.empty(0), np.empty(0), False
    values = [block.samples for block in own.blocks[first : first + len(places)]]
    has_more = first + len(places) < len(own.blocks)
    del own.blocks[:first]
    is_complete = has_more or places[-1][-1] >= wanted[-1] - step / 2
    return np.concatenate(places), np.concatenate(values), bool(is_complete)
