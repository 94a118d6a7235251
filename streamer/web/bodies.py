"""Makes the bodies of responses. Costly work is done on executors, off the event loop."""

import math
import time
from collections.abc import AsyncIterator, Callable
from functools import partial
from itertools import islice
from typing import TypeVar

from streamer import plots
from streamer.errors import InputError
from streamer.files.peak_csv import COLUMNS
from streamer.monitor.loop import LiveLoop
from streamer.store.export import mark_columns, peak_table
from streamer.store.folder import folder_of
from streamer.store.reader import Reader
from streamer.web import archive, metrics, panels, spectrum_panels, trace_panels
from streamer.web.budgeted_executor import BudgetedExecutor
from streamer.web.channel_view import ChannelView, channel_view
from streamer.web.encoding import csv_columns, csv_rows, json_bytes
from streamer.web.overview import OverviewEncoder
from streamer.web.query import Query

T = TypeVar("T")

FIGURES = (
    "spectrum",
    "line-fit",
    "rate",
    "energy",
    "trend",
    "noise",
    "shape",
    "shape-energy",
    "trace",
    "cells",
    "pulse",
)
_OF_PEAKS = ("line-fit", "rate", "energy", "trend", "shape-energy", "cells")
_LIVE_KEEP_S = 0.2
_LONGEST_NEWEST_S = 800.0  # A channel keeps at least so many seconds of samples in memory.
_CSV_ROWS_AT_ONCE = 2000
# Opening a month takes most of a second, and a few in a row should not have to wait.
_HISTORY_BURST_S = 5.0


class ResponseBodies:
    """Overview, trace and history each have an executor, so that none waits for a slower one."""

    def __init__(self, loop: LiveLoop) -> None:
        self._loop, self._folder = loop, folder_of(loop.config)
        self._overview, self._trace = BudgetedExecutor("overview"), BudgetedExecutor("trace")
        self._history = BudgetedExecutor("history", burst_s=_HISTORY_BURST_S)
        self._encoder = OverviewEncoder()

    def close(self) -> None:
        """Cancel the requests that are waiting."""
        for executor in (self._overview, self._trace, self._history):
            executor.close()

    async def overview(self) -> bytes:
        """Every channel and alarm."""

        def make() -> bytes:
            return self._encoder.encode(self._loop.overview, self._loop.config, time.time())

        return await self._overview.shared(
            "overview", _LIVE_KEEP_S, lambda: self._overview.run(make)
        )

    async def metrics(self) -> bytes:
        """Prometheus text."""

        def make() -> bytes:
            return metrics.render(self._loop.overview)

        return await self._overview.shared(
            "metrics", _LIVE_KEEP_S, lambda: self._overview.run(make)
        )

    async def trace(self, query: Query) -> bytes:
        """The figure of the newest samples."""

        async def make() -> bytes:
            view = await self._view(query.channel, query.span or trace_panels.EXCERPT_S)
            return await self._read(
                self._trace, lambda store: json_bytes(trace_panels.newest_trace(store, view))
            )

        return await self._trace.shared(query, _LIVE_KEEP_S, make)

    async def figure(self, name: str, query: Query) -> bytes:
        """One of `FIGURES`."""
        make = partial(self._figure, name, query)
        return await self._history.shared((name, query), _LIVE_KEEP_S, make)

    async def peaks(self, query: Query) -> bytes:
        """The newest peaks of a range."""
        return await self._stored(
            [query.channel], lambda store: json_bytes({"peaks": archive.peaks(store, query)})
        )

    async def trend(self, query: Query) -> bytes:
        """A channel's trends."""
        return await self._stored(
            [query.channel], lambda store: json_bytes(archive.trend(store, query))
        )

    async def trend_csv(self, query: Query) -> bytes:
        """The same as CSV."""
        return await self._stored(
            [query.channel], lambda store: csv_columns(archive.trend(store, query))
        )

    async def samples(self, query: Query) -> bytes:
        """A channel's raw samples."""
        return await self._stored(
            [query.channel], lambda store: json_bytes(archive.samples(store, query))
        )

    async def marks(self, query: Query) -> bytes:
        """Marked periods and changes of settings."""
        return await self._stored([], lambda store: json_bytes(archive.marks(store, query)))

    async def alarm_events(self, query: Query) -> bytes:
        """The newest entries of the alarm history."""
        channel, count = query.channel or None, query.limit
        return await self._stored(
            [], lambda store: json_bytes({"events": archive.alarm_events(store, channel, count)})
        )

    async def spectrum(self, query: Query) -> bytes:
        """The energy spectrum of any time that the store holds."""
        settings = self._loop.config.spectra, await self._published_top(query.channel)
        return await self._stored(
            [query.channel], lambda store: json_bytes(archive.spectrum(store, query, *settings))
        )

    async def spectrum_csv(self, query: Query) -> bytes:
        """The same as CSV, with rates and their errors."""
        settings = self._loop.config.spectra, await self._published_top(query.channel)

        def make(store: Reader) -> bytes:
            own, *others = archive.stored_spectra(store, query, *settings)
            columns = own.columns(others[0] if query.minus else None)
            return csv_columns({name: one.tolist() for name, one in columns.items()})

        return await self._stored([query.channel], make)

    async def peaks_csv(self, query: Query) -> AsyncIterator[bytes]:
        """The peaks as CSV, in pieces, so that a slow download holds neither memory nor store."""
        name, wanted = query.channel, query.time_range()

        def begin(store: Reader) -> tuple[float, float, tuple[str, ...]]:
            wanted.intervals(store, name)  # An unknown label is refused before the first line.
            return *wanted.onsets_between_s(store, name), (*COLUMNS, *mark_columns(store))

        start_s, stop_s, header = await self._stored([name], begin)

        def piece(store: Reader) -> bytes | None:
            nonlocal start_s
            found = list(islice(store.records_between(name, start_s, stop_s), _CSV_ROWS_AT_ONCE))
            if not found:
                return None
            start_s = math.nextafter(found[-1].onset_s, math.inf)
            rows = peak_table(store, name, wanted, query.recalibrated)(found)
            return csv_rows(row[: len(header)] for _, row in rows)

        yield csv_rows([header])
        while (rows := await self._stored([name], piece)) is not None:
            yield rows

    async def _figure(self, name: str, query: Query) -> bytes:
        config, channel = self._loop.config, query.channel
        wanted = query.time_range(config.spectra.span_s)
        slow = [one for one in (channel, *query.beside) if one in config.slow_channels]
        others = filter(None, {"spectrum": (query.overlay,), "cells": query.beside}.get(name, ()))
        names = [one for one in dict.fromkeys([channel, *others]) if one not in slow]
        if channel in slow and name != "trend":
            raise InputError(f"{channel!r} is a slow channel, which has only a trend")
        is_newest = name == "cells" and (wanted.span_s or math.inf) <= _LONGEST_NEWEST_S
        span_s = (wanted.span_s or 0.0) if is_newest else 0.0
        views = [await self._view(each, span_s, with_noise=name == "noise") for each in names]
        makers: dict[str, Callable[[Reader], plots.Figure]] = {
            "spectrum": lambda store: spectrum_panels.spectrum(store, views, config, query),
            "line-fit": lambda store: spectrum_panels.line_fit(store, query),
            "rate": lambda store: panels.rate(store, views[0], wanted),
            "energy": lambda store: panels.energy(store, channel, wanted),
            "trend": lambda store: panels.trend(store, channel, slow, wanted, config.alarms),
            "noise": lambda _: panels.noise(views[0]),
            "shape": lambda _: panels.shape(views[0]),
            "shape-energy": lambda store: panels.shape_energy(store, channel, wanted),
            "trace": lambda store: trace_panels.stored_trace(store, views[0], wanted),
            "cells": lambda store: trace_panels.cells(store, views, wanted),
            "pulse": lambda store: trace_panels.pulse(store, views[0], query.at),
        }

        def make(store: Reader) -> bytes:
            for one in names if name in _OF_PEAKS else ():
                archive.check_size(store, one, wanted)
            return json_bytes(makers[name](store))

        return await self._stored([*names, *slow], make)

    async def _published_top(self, name: str) -> float | None:
        """The top of the channel's spectrum on MQTT. None for a retired channel."""

        def look() -> float | None:
            channel = self._loop.monitor.channels.get(name)
            return channel.spectrum_top if channel else None

        return await self._loop.views.ask(look)

    async def _view(self, name: str, span_s: float = 0.0, with_noise: bool = False) -> ChannelView:
        loop = self._loop
        return await loop.views.ask(lambda: channel_view(loop.monitor, name, span_s, with_noise))

    async def _stored(self, channels: list[str], job: Callable[[Reader], T]) -> T:
        def checked(store: Reader) -> T:
            for channel in channels:
                if channel not in store.channels:
                    raise InputError(f"the store has no channel {channel!r}")
            return job(store)

        return await self._read(self._history, checked)

    async def _read(self, executor: BudgetedExecutor, job: Callable[[Reader], T]) -> T:
        def read() -> T:
            with Reader(self._folder) as store:
                return job(store)

        return await executor.run(read)
