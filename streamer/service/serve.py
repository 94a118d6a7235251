"""Starts broker, publisher and live loop, and stops them in the order that loses nothing."""

import asyncio
import contextlib
import functools
import logging
import time
from collections.abc import AsyncIterator, Callable, Coroutine
from dataclasses import dataclass

import streamer
from streamer.alarms.notifications import Notifier
from streamer.config import BrokerAddress, Config, MqttConfig
from streamer.errors import InputError
from streamer.feed.subscriber import Feed
from streamer.monitor.loop import LiveLoop
from streamer.monitor.status import Overview, status_publication
from streamer.mqtt.broker import embedded_broker
from streamer.mqtt.messages import ServiceStatus
from streamer.mqtt.outbox import Outbox
from streamer.mqtt.publisher import MqttPublisher
from streamer.mqtt.topics import Publication
from streamer.service.watchdog import keep_watchdog
from streamer.store.folder import folder_of
from streamer.store.writer import Writer
from streamer.web.server import page_server

log = logging.getLogger(__name__)

_LAST_DELIVERY_S = 20.0


@dataclass(frozen=True)
class Running:
    """What a display is told about the monitor."""

    broker: BrokerAddress
    overview: Callable[[], Overview]
    page_url: str | None
    command: Callable[[bytes], None]
    """Takes a command's JSON, as the command topic does."""


Display = Callable[[Running], Coroutine[None, None, None]]


async def serve(
    config: Config,
    stop: asyncio.Event,
    *displays: Display,
    read_config: Callable[[], Config] | None = None,
) -> None:
    """Monitor the feed until `stop` is set. Displays run beside it and are cancelled after it.

    `read_config` gives the settings anew, for `reload`.
    """
    if config.feed.address is None:
        raise InputError("no feed: pass --feed tcp://HOST:PORT, or set address under [feed]")
    outbox = Outbox(config.mqtt.max_queued_peaks)
    outbox.problem = "The broker has not been reached yet"
    async with contextlib.AsyncExitStack() as stack:
        writer = stack.enter_context(contextlib.closing(Writer(folder_of(config), config.store)))

        def guidance_for(alarm: str) -> str:
            return loop.config.alarms.guidance_for(alarm)

        notifier = Notifier(config.notify, guidance_for, config.mqtt.name)
        stack.push_async_callback(asyncio.to_thread, notifier.close)
        feed = stack.enter_context(contextlib.closing(Feed(config.feed.address, config.feed)))
        loop = LiveLoop(config, feed, writer, outbox, notifier, read_config)
        page_url = await stack.enter_async_context(page_server(config, loop))
        notifier.page_url = page_url
        broker = await stack.enter_async_context(_broker(config.mqtt))
        for display in displays:
            running = Running(broker, lambda: loop.overview, page_url, loop.commands.append)
            await stack.enter_async_context(_task(display(running)))
        will = functools.partial(_last_will, config.mqtt.name)
        publisher = MqttPublisher(broker, config.mqtt, outbox, will, loop.commands.append)
        publishing = await stack.enter_async_context(_task(publisher.run()))
        stopped = await stack.enter_async_context(_task(stop.wait()))
        watchdog = await stack.enter_async_context(_task(keep_watchdog(loop.is_alive)))
        working = asyncio.create_task(asyncio.to_thread(loop.run))
        try:
            await asyncio.wait([stopped, working, publishing], return_when=asyncio.FIRST_COMPLETED)
        finally:
            log.info("Stopping: settling what is pending")
            watchdog.cancel()
            loop.stopping.set()
            await asyncio.wait([working])
            publisher.finish()
            await asyncio.wait([publishing], timeout=_LAST_DELIVERY_S)
            # Remove from the stored outbox what the broker has confirmed since the last commit.
            await asyncio.to_thread(loop.commit, last=True)
            if writer.waiting_events:
                template = "%d peaks and alarms have not reached %s; the next start delivers them"
                log.warning(template, writer.waiting_events, broker)
        working.result()
        if lost := loop.recorder.loss():
            raise OSError(f"cannot store in {writer.folder} ({loop.recorder.error}); lost: {lost}")


def _broker(config: MqttConfig) -> contextlib.AbstractAsyncContextManager[BrokerAddress]:
    if config.broker is None:
        return embedded_broker(config.embedded_port)
    return contextlib.nullcontext(BrokerAddress.parse(config.broker))


def _last_will(name: str | None) -> Publication:
    status = ServiceStatus(timestamp=time.time(), online=False, version=streamer.__version__)
    return status_publication(status, name)


@contextlib.asynccontextmanager
async def _task(work: Coroutine[None, None, object]) -> AsyncIterator[asyncio.Task[object]]:
    """Run `work` during the block. An error of its own is raised when the block ends."""
    task = asyncio.create_task(work)
    try:
        yield task
    finally:
        task.cancel()
        await asyncio.wait([task])
    if not task.cancelled():
        task.result()
