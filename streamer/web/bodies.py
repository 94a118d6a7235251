"""Makes the bodies of responses. Costly work is done on executors, off the event loop."""

import math
import time
from collections.abc import AsyncIterator, Callable
from dataclasses import astuple
from itertools import islice
from typing import TypeVar

from pydantic_core import to_json

from streamer import plots
from streamer.config import Config
from streamer.errors import InputError
from streamer.files.peak_csv import COLUMNS
from streamer.monitor.loop import LiveLoop
from streamer.mqtt.messages import SpectrumMessage
from streamer.store.folder import folder_of
from streamer.store.reader import Reader
from streamer.web import archive, metrics, panels
from streamer.web.budgeted_executor import BudgetedExecutor
from streamer.web.channel_view import ChannelView, channel_view
from streamer.web.overview import summary
from streamer.web.query import Query

T = TypeVar("T")

FIGURES = ("spectrum", "rate", "energy", "noise", "shape", "shape-energy", "pulse")
_TRACE_SPAN_S = 300.0
_LIVE_KEEP_S = 0.2
_DAY_S = 86400.0
_LONG_HISTORY_KEEP_S = 30.0
_CSV_ROWS_AT_ONCE = 2000


class ResponseBodies:
    """Overview, trace and history each have an executor, so that none waits for a slower one."""

    def __init__(self, config: Config, loop: LiveLoop) -> None:
        self._config, self._loop, self._folder = config, loop, folder_of(config)
        self._overview, self._trace, self._history = map(
            BudgetedExecutor, ("overview", "trace", "history")
        )

    def close(self) -> None:
        """Cancel the requests that are waiting."""
        for executor in (self._overview, self._trace, self._history):
            executor.close()

    async def overview(self) -> bytes:
        """Every channel and alarm."""

        def make() -> bytes:
            return _json(summary(self._loop.overview, self._config, time.time()))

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
            view = await self._view(query.channel, query.span or _TRACE_SPAN_S)
            return await self._read(self._trace, lambda store: _json(panels.trace(store, view)))

        return await self._trace.shared(query, _LIVE_KEEP_S, make)

    async def figure(self, name: str, query: Query) -> bytes:
        """One of `FIGURES`."""
        keep_s = _LONG_HISTORY_KEEP_S if (query.span or 0) > _DAY_S else _LIVE_KEEP_S
        return await self._history.shared((name, query), keep_s, lambda: self._figure(name, query))

    async def peaks(self, query: Query) -> bytes:
        """The newest peaks."""
        return await self._stored(
            [query.channel],
            lambda store: _json({"peaks": store.newest_peaks(query.channel, query.limit)}),
        )

    async def alarm_events(self, query: Query) -> bytes:
        """The newest entries of the alarm history."""
        channel, count = query.channel or None, query.limit
        return await self._stored(
            [], lambda store: _json({"events": archive.alarm_events(store, channel, count)})
        )

    async def spectrum(self, query: Query) -> SpectrumMessage:
        """The energy spectrum of any span that the store holds."""
        view, config = await self._view(query.channel), self._config.spectra
        span_s = query.span or config.span_s
        return await self._stored(
            [view.channel], lambda store: archive.spectrum(store, view, config, span_s, query.top)
        )

    async def peaks_csv(self, query: Query) -> AsyncIterator[bytes]:
        """The peaks as CSV, in pieces, so that a slow download holds neither memory nor store."""
        name = query.channel
        stop_s = await self._stored([name], lambda store: store.frontier(name)[1].elapsed_s)
        start_s = stop_s - (query.span or math.inf)

        def piece(store: Reader) -> bytes:
            nonlocal start_s
            if found := list(islice(store.peaks_between(name, start_s), _CSV_ROWS_AT_ONCE)):
                start_s = math.nextafter(found[-1][0], math.inf)
            return archive.csv_rows(astuple(peak) for _, peak in found)

        yield archive.csv_rows([COLUMNS])
        while rows := await self._stored([name], piece):
            yield rows

    async def _figure(self, name: str, query: Query) -> bytes:
        names = [query.channel, *filter(None, [query.overlay])]
        views = [await self._view(each, with_noise=name == "noise") for each in names]
        view, span_s = views[0], query.span or self._config.spectra.span_s
        makers: dict[str, Callable[[Reader], plots.Figure]] = {
            "spectrum": lambda store: panels.spectrum(store, views, self._config, query),
            "rate": lambda store: panels.rate(store, view, span_s),
            "energy": lambda store: panels.energy(store, view, span_s),
            "pulse": lambda store: panels.pulse(store, view, query.at),
            "noise": lambda _: panels.noise(view),
            "shape": lambda _: panels.shape(view),
            "shape-energy": lambda store: panels.shape_energy(store, view, span_s),
        }
        return await self._stored(names, lambda store: _json(makers[name](store)))

    async def _view(self, name: str, span_s: float = 0.0, with_noise: bool = False) -> ChannelView:
        return await self._loop.views.ask(lambda one: channel_view(one, name, span_s, with_noise))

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


def _json(body: object) -> bytes:
    return to_json(body, inf_nan_mode="null")
