"""A data folder for notebooks. Each table is a dict of arrays, which `pandas.DataFrame` takes."""

import math
from collections.abc import Callable, Iterator
from datetime import date
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from streamer.config.section import expand_home
from streamer.store import export
from streamer.store.reader import Reader
from streamer.store.samples import as_columns, stored_samples
from streamer.store.spectra import Binning, Cuts, spectra
from streamer.store.time_range import TimeRange
from streamer.times import parse_time

Table = dict[str, NDArray[Any]]
Time = float | str | date | None
"""Unix seconds, or a date, which is in UTC unless it names a zone. None sets no limit."""

_TEXT_COLUMNS = {"id", "channel", "unit", "flags", "label", "state", "reason", "mark_id", "by"}
_TRUTH_COLUMNS = {"pileup", "excluded", "exclude"}


def open_store(folder: str | PathLike[str]) -> "Store":
    """Open a monitor's data folder to read, whether or not the monitor runs."""
    return Store(expand_home(Path(folder)))


class Store:
    """Each call sees the folder as it is then, and holds nothing open afterwards.

    A `channel` of None stands for all. A `label` narrows a range to the periods that have it.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        with Reader(folder):
            pass  # A wrong folder is refused here, and not at the first question.

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    @property
    def channels(self) -> list[str]:
        """The names of all, in the order in which they were first heard."""
        with Reader(self.folder) as reader:
            return list(reader.channels)

    def peaks(
        self,
        channel: str | None = None,
        since: Time = None,
        until: Time = None,
        *,
        label: str = "",
        recalibrated: bool = True,
    ) -> Table:
        """At the present calibration, or as they were published. Excluded ones are marked so."""
        return self._marked(export.peak_rows, channel, _range(since, until, label), recalibrated)

    def samples(self, channel: str, since: Time = None, until: Time = None) -> Table:
        """`time` and `value`, as they were received."""
        wanted = _range(since, until)
        with Reader(self.folder) as reader:
            reader.choose([channel])
            pieces = stored_samples(reader, channel, wanted.since, wanted.until, as_received=True)
            return dict(zip(("time", "value"), as_columns(pieces), strict=True))

    def trends(
        self, channel: str | None = None, since: Time = None, until: Time = None, *, label: str = ""
    ) -> Table:
        """A row for each minute."""
        return self._marked(export.trend_rows, channel, _range(since, until, label))

    def live_time(
        self, channel: str | None = None, since: Time = None, until: Time = None, *, label: str = ""
    ) -> Table:
        """A row for each span of live or dead time."""
        return self._marked(export.span_rows, channel, _range(since, until, label))

    def marks(self) -> Table:
        """A row for each marked period."""
        with Reader(self.folder) as reader:
            return _table(export.mark_rows(export.Selection(reader, [], TimeRange())))

    def spectrum(
        self,
        channel: str,
        since: Time = None,
        until: Time = None,
        *,
        label: str = "",
        minus: str = "",
        low: float = 0.0,
        high: float | None = None,
        width: float | None = None,
        flagged: bool | None = None,
        pileup: bool | None = None,
        coincident: bool | None = None,
    ) -> Table:
        """A row for each bin, without excluded time. `minus` is a label whose rate is subtracted.

        Each of the last three keeps only such peaks if true, and leaves them out if false.
        """
        ranges = [_range(since, until, one) for one in (label, *filter(None, [minus]))]
        with Reader(self.folder) as reader:
            reader.choose([channel])
            cuts = Cuts(flagged, pileup, coincident)
            own, *others = spectra(reader, channel, ranges, Binning(low, high, width), cuts)
        return own.columns(*others)

    def _marked(
        self,
        rows: Callable[[export.Selection], Iterator[export.Row]],
        channel: str | None,
        wanted: TimeRange,
        recalibrated: bool = False,
    ) -> Table:
        """One of the exports, which here has `label` and `excluded` before the first mark too."""
        with Reader(self.folder) as reader:
            names = [] if channel is None else [channel]
            table = _table(rows(export.Selection(reader, names, wanted, recalibrated)))
        count = len(table["channel"])
        table.setdefault("label", np.full(count, "", object))
        table.setdefault("excluded", np.zeros(count, bool))
        return table


def _range(since: Time, until: Time, label: str = "") -> TimeRange:
    start = -math.inf if since is None else parse_time(since, "since")
    return TimeRange(start, math.inf if until is None else parse_time(until, "until"), label=label)


def _table(rows: Iterator[export.Row]) -> Table:
    """A column has its type also when it is empty. An unknown number is NaN."""
    names = list(map(str, next(rows)))
    columns = list(zip(*rows, strict=True)) or [()] * len(names)
    kinds = (
        object if one in _TEXT_COLUMNS else bool if one in _TRUTH_COLUMNS else float
        for one in names
    )
    return dict(zip(names, map(np.array, columns, kinds), strict=True))
