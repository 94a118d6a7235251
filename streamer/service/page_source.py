"""The running monitor, as the page's server sees it."""

from streamer.errors import InputError
from streamer.fit.arrays import Floats
from streamer.monitor.cell import Cell
from streamer.monitor.loop import Worker
from streamer.monitor.monitor import Moment, Monitor
from streamer.mqtt.messages import Reply
from streamer.service.terminal import Overview
from streamer.web.source import ChannelView

_MOST_SAMPLES = 2**16


class PageSource:
    """A `Source` that asks the worker between two of its turns."""

    def __init__(self, worker: Worker) -> None:
        self._worker = worker

    def overview(self) -> Overview:
        return self._worker.overview

    async def glance(self, channel: str, span_s: float = 0.0) -> ChannelView:
        return await self._worker.looks.ask(lambda monitor: _glance(monitor, channel, span_s))

    async def noise_spectrum(self, channel: str) -> tuple[Floats, Floats] | None:
        return await self._worker.looks.ask(
            lambda monitor: _cell(monitor, channel).channel.engine.noise_spectrum()
        )

    async def command(self, payload: bytes) -> Reply:
        return await self._worker.actions.ask(
            lambda monitor: monitor.command(payload, Moment.now())
        )


def _cell(monitor: Monitor, channel: str) -> Cell:
    if channel not in monitor.cells:
        raise InputError(f"there is no channel {channel!r}")
    return monitor.cells[channel]


def _glance(monitor: Monitor, name: str, span_s: float) -> ChannelView:
    cell = _cell(monitor, name)
    channel, view = cell.channel, monitor.view(name)
    count = min(round(span_s * channel.settings.rate_hz), _MOST_SAMPLES)
    return ChannelView(
        channel=name,
        settings=channel.settings,
        status=channel.engine.status(),
        samples=channel.engine.newest(count)[0],
        stop_timestamp=channel.timeline.clock.timestamp(channel.timeline.position),
        previews=tuple(cell.previews),
        reference_hz=view.status.reference_rate if view else None,
        reference_error_hz=view.status.reference_rate_error if view else None,
        spectrum_top=cell.spectrum_top,
    )
