"""A running monitor with its page, and a feed to go with it."""

import asyncio
import contextlib
import time
from dataclasses import dataclass, field

import aiohttp

from streamer.config import load_config
from streamer.service.serve import Running, serve
from tests.support.brokers import PATIENCE_S, until
from tests.support.feeds import Daq
from tests.support.live import config


@dataclass
class Lab:
    """Feeds the monitor at 10 Hz from an hour ago on, and asks its server."""

    daq: Daq
    running: Running
    http: aiohttp.ClientSession
    start_s: float = field(default_factory=lambda: round(time.time()) - 3600.0)
    index: int = 0

    def send(self, **channels):
        samples = {name: [x if x == x else None for x in own] for name, own in channels.items()}
        self.daq.send(samples, index=self.index, time=self.start_s + self.index / 10)
        self.index += max(map(len, samples.values()))

    async def get(self, path, condition=lambda body: True, **query):
        """The first good answer that meets the condition."""
        async with asyncio.timeout(PATIENCE_S):
            while True:
                async with self.http.get(path, params=query) as response:
                    if response.ok and condition(body := await response.json()):
                        return body
                await asyncio.sleep(0.05)


@contextlib.asynccontextmanager
async def lab(daq, stale_s=600.0, http=(), file=None, waits=True, **sections):
    """With a config `file`, the sections stand for flags."""
    sections |= {
        "feed": {"address": daq.address, "stale_s": stale_s},
        "mqtt": {"refresh_s": 0.1, "embedded_port": 0},
        "http": {"address": "127.0.0.1:0", **dict(http)},
    }
    read_config = file and (lambda: load_config(file, sections))
    settings = read_config() if file else config(**sections)
    stop, started = asyncio.Event(), []

    async def display(running):
        started.append(running)

    task = asyncio.create_task(serve(settings, stop, display, read_config=read_config))
    try:
        await until(lambda: started or task.done())
        if waits:
            await daq.subscribed()
        async with aiohttp.ClientSession(started[0].page_url) as session:
            yield Lab(daq, started[0], session)
    finally:
        stop.set()
        await task
