"""A table read as channels over time."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from streamer.errors import InputError
from streamer.fit.arrays import Floats
from streamer.inputs.recording import timing
from streamer.inputs.recording.table import Rows, Table

_SAME_RATE = 0.01
_LISTED_NAMES = 20


@dataclass(frozen=True)
class Piece:
    """Evenly spaced samples of all channels, as a feed would send them."""

    row: int
    """The data row of the first sample, from 0."""
    index: int
    """The same, but counting the samples that gaps have swallowed."""
    time_s: float | None
    samples: dict[str, Floats]
    progress: float

    def __len__(self) -> int:
        return len(next(iter(self.samples.values())))


class Recording:
    """The channels of a table: every column but time, or those named in `columns`.

    A lone unnamed column is called after the file. A given `rate_hz` wins over the time column.
    """

    def __init__(
        self, table: Table, path: Path, columns: Sequence[str] = (), rate_hz: float | None = None
    ) -> None:
        self.path = path
        self.rate_hz = rate_hz
        """None if neither the caller nor the file tells."""
        self._table = table
        self._notes = [f"column {name!r} holds no numbers" for name in table.unusable]
        self._sampling: timing.Sampling | None = None
        self._start_s: float | None = None
        self._time_place: int | None = None
        self._time_unit_s = 1.0

        signals = {name: place for place, name in enumerate(table.names)}
        if (not_signal := self._find_time(columns)) is not None:
            del signals[table.names[not_signal]]
        if self.rate_hz is None and (clocks := [*filter(timing.seconds_per_unit, table.unusable)]):
            raise InputError(
                f"its time column {clocks[0]!r} holds no numbers; "
                "save it as seconds, or give --rate to take the rows as even"
            )
        if not signals:
            raise InputError("it has no column of samples")
        if len(signals) == 1 and not table.named and not set(columns) & set(signals):
            signals = {path.stem: signals.popitem()[1]}
        if unknown := [name for name in columns if name not in signals]:
            choice = ", ".join(map(repr, list(signals)[:_LISTED_NAMES]))
            raise InputError(f"it has no channel {unknown[0]!r}; --column takes {choice}")
        self._places = {name: signals[name] for name in columns or signals}
        self.channels = list(self._places)
        self._head(list(self._places.values()))

    @property
    def notes(self) -> list[str]:
        """What was assumed or passed over so far, for the user to see."""
        return list(dict.fromkeys(self._table.notes + self._notes))

    def pieces(self) -> Iterator[Piece]:
        """The whole recording in order, cut at gaps and in pieces of limited size."""
        with blaming(self.path):
            if self._sampling is not None and self._time_place is not None:
                yield from self._timed_pieces(self._sampling, self._time_place)
            else:
                yield from self._even_pieces()

    def _even_pieces(self) -> Iterator[Piece]:
        row = 0
        for values, progress in self._table.read(list(self._places.values())):
            time_s = None
            if self._start_s is not None and self.rate_hz is not None:
                time_s = self._start_s + row / self.rate_hz
            yield Piece(row, row, time_s, self._by_channel(values), progress)
            row += len(values)

    def _timed_pieces(self, sampling: timing.Sampling, time_place: int) -> Iterator[Piece]:
        row = index = 0
        previous = None
        for values, progress in self._table.read([time_place, *self._places.values()]):
            time_s = self._times(values[:, 0], row)
            before = np.vstack([values[:1] * np.nan if previous is None else previous, values[:-1]])
            steps_s = time_s - before[:, 0] * self._time_unit_s
            repeated = np.all(values == before, axis=1)
            cut = (steps_s > sampling.longest_step_s) | (steps_s < 0) | repeated
            cut[1:] |= repeated[:-1]
            edges = sorted({0, *np.flatnonzero(cut).tolist(), len(values)})
            for start, stop in pairwise(edges):
                if repeated[start]:
                    self._note("rows that repeat the one before, time and all, were left out")
                    continue
                if steps_s[start] > sampling.longest_step_s:
                    index += round(steps_s[start] * sampling.rate_hz) - 1
                elif steps_s[start] < -sampling.longest_step_s:
                    self._note("its time steps back; the rows were taken in the file's order")
                samples = self._by_channel(values[start:stop, 1:])
                yield Piece(row + start, index, float(time_s[start]), samples, progress)
                index += stop - start
            row += len(values)
            previous = values[-1:]

    def _find_time(self, wanted: Sequence[str]) -> int | None:
        """Take up the time column, if any. Returns the column that is no signal."""
        names = self._table.names
        units = {place: timing.seconds_per_unit(name) for place, name in enumerate(names)}
        # A bare T is as often a temperature.
        if "T" in names and not timing.rises_steadily(self._head([names.index("T")])[:, 0]):
            del units[names.index("T")]
        place = next((place for place, unit in units.items() if unit), None)
        if place is None:
            if len(names) < 2 or names[0] in wanted:
                return None
            first = self._head([0])[:, 0]
            if not timing.rises_steadily(first):
                return None
            if timing.counts_rows(first):
                self._note(f"column {names[0]!r} was taken for a row number")
                return 0
            self._note(f"column {names[0]!r} was taken for time in seconds")
            place = 0
        self._time_place, self._time_unit_s = place, units.get(place) or 1.0
        self._take_rate(self._times(self._head([place])[:, 0], row=0))
        return place

    def _take_rate(self, time_s: Floats) -> None:
        self._start_s = float(time_s[0])
        if len(time_s) < 2:
            return
        try:
            sampling = timing.measure_sampling(time_s)
        except InputError:
            if self.rate_hz is None:
                raise
            self._note("its time column is uneven and gives only the start")
            return
        if self.rate_hz is None or abs(self.rate_hz / sampling.rate_hz - 1) < _SAME_RATE:
            self._sampling, self.rate_hz = sampling, self.rate_hz or sampling.rate_hz
        else:
            self._note(
                f"its time column says {sampling.rate_hz:g} Hz, not {self.rate_hz:g} Hz, "
                "and gives only the start"
            )

    def _times(self, values: Floats, row: int) -> Floats:
        if len(blank := np.flatnonzero(~np.isfinite(values))):
            raise InputError(f"data row {row + blank[0]}, counted from 0, has no time")
        return values * self._time_unit_s

    def _head(self, places: list[int]) -> Floats:
        rows: Rows | None = None
        if places:
            with closing(self._table.read(places)) as blocks:
                rows = next(blocks, None)
        if rows is None:
            raise InputError("it holds no samples")
        return rows.values

    def _by_channel(self, values: Floats) -> dict[str, Floats]:
        return dict(zip(self.channels, np.ascontiguousarray(values.T), strict=True))

    def _note(self, text: str) -> None:
        if text not in self._notes:
            self._notes.append(text)


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Put the file's name to whatever goes wrong in reading it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
