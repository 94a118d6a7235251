"""A table read as channels over time."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from streamer.channel.resampling import Resampler
from streamer.errors import InputError
from streamer.files.recording import naming, runs, timing, uneven
from streamer.files.recording.options import ReadOptions
from streamer.files.recording.table import Rows, Table, listed
from streamer.files.recording.time_column import assign_roles, find_unit_s, usual_step
from streamer.fit.arrays import Floats

_BY_COUNTER = timing.RowSpacing(rate_hz=1.0, longest_step_s=1.5)
# The year 2100 or so. A larger number is not in seconds.
_LATEST_TIME_S = 4.2e9
_PACKED_SUFFIXES = (".gz", ".bz2", ".xz")


@dataclass(frozen=True)
class Piece:
    """Evenly spaced samples of all channels, as a feed would send them."""

    row: int
    """The data row of the first sample, from 0."""
    index: int
    """The same, but counting the samples that are missing in gaps."""
    time_s: float | None
    samples: dict[str, Floats]
    progress: float

    def __len__(self) -> int:
        return len(next(iter(self.samples.values())))


class RecordingReader:
    """The channels of a table: every column but clocks and counters, or those named in `columns`.

    A lone unnamed column is called after the file. A given `rate_hz` wins over the file's.
    """

    def __init__(
        self,
        table: Table,
        path: Path,
        columns: Sequence[str] = (),
        rate_hz: float | None = None,
        options: ReadOptions | None = None,
    ) -> None:
        self.path = path
        self.rate_hz = rate_hz
        """None if neither the caller nor the file tells."""
        self._table, self._options = table, options or ReadOptions()
        self._sampling: timing.RowSpacing | None = None
        self._grid: Resampler | None = None
        """One that has seen no row, if all rows are to be resampled."""
        self._may_resample = rate_hz is None
        self._start_s = table.start_s
        self._time_unit_s = 1.0
        for name in table.unusable:
            table.note(f"column {name!r} holds no numbers")

        roles = assign_roles(table, columns, self._options)
        self._has_time = roles.time is not None
        self._clock_place = roles.time if self._has_time else roles.counter
        self._places = self._choose(roles.signals, columns)
        self.channels = list(self._places)
        self.being_written = table.being_written
        if roles.time is not None:
            self._take_rate_from_column(roles.time)
        else:
            self._take_stated_rate()
            self._sampling = None if roles.counter is None else _BY_COUNTER
        table.head(list(self._places.values()))

    @property
    def notes(self) -> list[str]:
        """What was assumed or passed over so far, for the user to see."""
        return list(dict.fromkeys(self._table.notes))

    @property
    def has_times(self) -> bool:
        """Whether its pieces say when they start."""
        return self._start_s is not None and self.rate_hz is not None

    def pieces(self) -> Iterator[Piece]:
        """The whole recording in order, cut at gaps and in pieces of limited size."""
        with file_named_in_errors(self.path):
            for row, index, time_s, values, progress in self._runs():
                if not self._has_time or time_s is None:
                    time_s = None
                    if self._start_s is not None and self.rate_hz is not None:
                        time_s = self._start_s + index / self.rate_hz
                samples = dict(zip(self._places, np.ascontiguousarray(values.T), strict=True))
                yield Piece(row, index, time_s, samples, progress)

    def _runs(self) -> Iterator[runs.EvenRows]:
        note = self._table.note
        if self._grid and self._clock_place is not None:
            yield from uneven.resample(self._timed_rows(self._clock_place), self._grid, note)
        elif self._sampling is None or self._clock_place is None:
            row = 0
            for values, progress in self._table.read(list(self._places.values())):
                yield runs.EvenRows(row, row, None, values, progress)
                row += len(values)
        elif self._has_time and self._may_resample and not self._sampling.tick_s:
            blocks = self._timed_rows(self._clock_place)
            yield from uneven.resample_once_uneven(blocks, self._sampling, note)
        else:
            blocks = self._timed_rows(self._clock_place)
            yield from runs.cut_at_gaps(blocks, self._sampling, note)

    def _timed_rows(self, clock_place: int) -> Iterator[Rows]:
        row = 0
        for values, progress in self._table.read([clock_place, *self._places.values()]):
            time_s = _require_times(values[:, 0], row) * self._time_unit_s
            yield Rows(np.column_stack([time_s, values[:, 1:]]), progress)
            row += len(values)

    def _choose(self, places: list[int], columns: Sequence[str]) -> dict[str, int]:
        signals = {self._table.names[place]: place for place in places}
        if not signals:
            text = listed(self._table.unusable)
            raise InputError("it has no column of samples" + (text and f"; {text} holds text"))
        if len(signals) == 1 and not self._table.named and not set(columns) & set(signals):
            plain = Path(self.path.stem) if self.path.suffix in _PACKED_SUFFIXES else self.path
            signals = {plain.stem: places[0]}
        self.known_channels = list(signals)
        """All channels of the file, whether chosen or not."""
        if unknown := [name for name in columns if name not in signals]:
            raise InputError(f"it has no channel {unknown[0]!r}; --column takes {listed(signals)}")
        return {name: signals[name] for name in columns or signals}

    def _take_stated_rate(self) -> None:
        stated_hz, line = self._table.rate_hz, self._table.rate_line
        if self._options.resample or self._options.tick_rate:
            flag = "--resample" if self._options.resample else "--tick-rate"
            raise InputError(f"{flag} needs a time column; name it with --time-column")
        if self.rate_hz is None and line:
            self._table.note(f"its rate of {stated_hz:g} Hz was read from line {line}")
        self._note_other_stated_rate()
        self.rate_hz = self.rate_hz or stated_hz
        if self.rate_hz is None and (clocks := [*filter(naming.is_time, self._table.unusable)]):
            raise InputError(
                f"its time column {clocks[0]!r} holds no number or date for each row; "
                "save it as seconds or ISO dates, or give --rate to take the rows as even"
            )

    def _note_other_stated_rate(self) -> None:
        stated_hz = self._table.rate_hz
        if self.rate_hz and stated_hz and abs(self.rate_hz / stated_hz - 1) > timing.SAME_RATE:
            self._table.note(f"it states {stated_hz:g} Hz, not {self.rate_hz:g} Hz")

    def _take_rate_from_column(self, place: int) -> None:
        table, name = self._table, self._table.names[place]
        values = _require_times(table.head([place])[:, 0], row=0)
        if len(values) > 1 and np.median(np.diff(values)) < 0:
            raise InputError("its time runs backwards; sort the rows with the oldest first")
        unit_s = find_unit_s(table, name, values, self._options)
        if unit_s is None and (self.rate_hz is None or self._options.resample):
            raise InputError(
                f"column {name!r} names no unit: what are its steps of {usual_step(values):g} in? "
                "Give --time-unit, such as ms or s, or if it counts the ticks of a clock, "
                "that clock's --tick-rate in Hz, such as 60e6"
            )
        if unit_s is None and abs(values[0]) > _LATEST_TIME_S:
            table.note(f"column {name!r} names no unit, so times count from the first row")
            return
        self._time_unit_s = unit_s or 1.0
        time_s = values * self._time_unit_s
        self._start_s = float(time_s[0])
        if len(time_s) < 2:
            return
        labels = [*filter(naming.labels_channels, table.names + table.unusable)]
        if labels and not timing.is_fine(time_s):
            raise InputError(
                f"its times repeat, and column {labels[0]!r} seems to tell channels apart; "
                "save one column per channel"
            )
        if self._options.resample:
            self._grid = uneven.requested_grid(time_s, self.rate_hz)
            self.rate_hz = self._grid.rate_hz
            table.note(f"it was resampled to {self.rate_hz:g} Hz")
        elif (row := uneven.first_uneven_row(time_s)) is not None and self._may_resample:
            self._grid = uneven.own_grid(time_s, row)
            self.rate_hz = self._grid.rate_hz
            table.note(f"its times are uneven, so it was {uneven.describe(self._grid)}")
        else:
            if row is not None:
                table.note("its rows were taken at uneven times; leave out --rate to resample them")
            self._take_even_rate(time_s)
            self._note_other_stated_rate()

    def _take_even_rate(self, time_s: Floats) -> None:
        try:
            sampling = timing.measure_sampling(time_s, self.rate_hz)
        except InputError:
            if self.rate_hz is None:
                raise
            self._table.note("its time column is uneven and gives only the start")
            return
        if self.rate_hz is None or abs(self.rate_hz / sampling.rate_hz - 1) < timing.SAME_RATE:
            self._sampling, self.rate_hz = sampling, self.rate_hz or sampling.rate_hz
            if sampling.tick_s:
                self._table.note(
                    f"its times are rounded to {sampling.tick_s:.3g} s; "
                    f"the rows were taken as even at {self.rate_hz:g} Hz"
                )
        else:
            self._table.note(
                f"its time column says {sampling.rate_hz:g} Hz, not {self.rate_hz:g} Hz, "
                "and gives only the start"
            )


def _require_times(times: Floats, row: int) -> Floats:
    if len(blank := np.flatnonzero(~np.isfinite(times))):
        raise InputError(f"data row {row + blank[0]}, counted from 0, has no time")
    return times


@contextmanager
def file_named_in_errors(path: Path) -> Iterator[None]:
    """Put the file's name to whatever goes wrong in reading it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
