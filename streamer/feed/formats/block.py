"""What all formats decode to, and how columns get their names."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamer.errors import InputError
from streamer.fit.arrays import Floats

MAX_NAME_CHARACTERS = 128
MAX_TIME_S = 1e11
MAX_TIMED_ROWS = 100_000
TIME_COLUMN = "time"
UNNAMED_CHANNEL = "signal"


@dataclass(frozen=True, eq=False)
class SampleTable(Mapping[str, Floats]):
    """Channels with equally many samples, which can be joined and stored all at once."""

    names: tuple[str, ...]
    rows: Floats

    def __getitem__(self, name: str) -> Floats:
        return self.rows[self._row_numbers[name], :]

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def _row_numbers(self) -> dict[str, int]:
        return {name: number for number, name in enumerate(self.names)}


@dataclass(frozen=True, slots=True)
class Block:
    """Samples by channel name, with NaN for a missing one, and the place of the first."""

    samples: Mapping[str, Floats]
    index: int | None = None
    time_s: float | None = None
    problem: str | None = None
    """Why some part of the message was left out, if one was."""

    @property
    def arrays(self) -> Collection[Floats]:
        """Each channel's samples, in the order of `samples`, but with no search by name."""
        samples = self.samples
        return samples.rows if isinstance(samples, SampleTable) else samples.values()

    @property
    def lengths(self) -> list[int]:
        """Of each of those."""
        if isinstance(samples := self.samples, SampleTable):
            return [samples.rows.shape[1]] * len(samples)
        return list(map(len, samples.values()))

    @property
    def values(self) -> Floats:
        """All of them, end to end."""
        if isinstance(samples := self.samples, SampleTable):
            return samples.rows.ravel()
        return np.concatenate([*samples.values(), []], dtype=np.float64)


def name_problem(name: str) -> str | None:
    """Why a channel cannot have this name, if it cannot."""
    if 0 < len(name) <= MAX_NAME_CHARACTERS and name.isprintable():
        return None
    return f"channel name {name[:40]!r} must be 1 to {MAX_NAME_CHARACTERS} printable characters"


def are_names(names: Collection[str]) -> bool:
    """Whether none has a `name_problem`. Much faster than asking for each."""
    longest = max(map(len, names), default=0)
    return "" not in names and longest <= MAX_NAME_CHARACTERS and "".join(names).isprintable()


def checked_time(value: object) -> float | None:
    """A time in seconds, or None for none."""
    if value is None or (isinstance(value, float) and abs(value) < MAX_TIME_S):
        return value
    raise InputError(f'"time" must be Unix time in seconds, not {value!r:.40}')


def infinite_to_missing(values: Floats) -> Floats:
    """The values with NaN in place of infinity."""
    return np.where(np.isfinite(values), values, np.nan)


def from_interleaved(values: Floats, topic: bytes, columns: tuple[str, ...]) -> list[Block]:
    """Deal values out to the columns in turn. With no columns, all belong to one channel."""
    width = len(columns) or 1
    if len(values) % width:
        raise InputError(f"{len(values)} values cannot be shared among {width} --channels")
    rows = infinite_to_missing(values).reshape(-1, width)
    places = {
        _channel_name(topic, column): place
        for place, column in enumerate(columns or ("",))
        if column != TIME_COLUMN
    }
    names, table = tuple(places), rows.T[list(places.values())]
    if TIME_COLUMN not in columns:
        return [Block(SampleTable(names, table))] if len(rows) else []
    if len(rows) > MAX_TIMED_ROWS:
        raise InputError(f"more than {MAX_TIMED_ROWS} rows with a time in one message")
    times_s = map(checked_time, rows[:, columns.index(TIME_COLUMN)].tolist())
    return [
        Block(SampleTable(names, table[:, at : at + 1]), time_s=time_s)
        for at, time_s in enumerate(times_s)
    ]


def _channel_name(topic: bytes, column: str) -> str:
    try:
        # A sender written in C often includes the string's terminator.
        stem = topic.decode().rstrip("\0").strip()
    except UnicodeDecodeError:
        raise InputError(f"the topic {topic[:40]!r} names the channel and must be UTF-8") from None
    name = "/".join(filter(None, (stem, column))) or UNNAMED_CHANNEL
    if problem := name_problem(name):
        raise InputError(problem)
    return name
