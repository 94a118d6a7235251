"""Settings, signals and processes for tests of the running monitor."""

import asyncio
import contextlib

from streamer.config import load_config
from streamer.service.serve import serve
from tests.support.brokers import until
from tests.support.commands import STREAMER
from tests.support.signals import with_pulses

ANALYSIS = {"rate": 10.0, "rise": 1.1, "decay": 3.0, "polarity": "positive"}


def config(**sections):
    return load_config(overrides={"analysis": ANALYSIS, **sections})


def pulses(length_s, onsets_s, height=50.0):
    """Pulses that suit `ANALYSIS`, at 10 Hz, on a baseline of 100 with a noise of 1."""
    return with_pulses([10 * onset_s for onset_s in onsets_s], length_s * 10, height)


@contextlib.asynccontextmanager
async def monitoring(daq, broker=None, **feed):
    """Run the monitor, on its embedded broker unless given one, and stop it cleanly."""
    mqtt = {"refresh_s": 0.1, "embedded_port": 0, "broker": broker and str(broker.address)}
    settings = config(feed={"address": daq.address, **feed}, mqtt=mqtt)
    stop, started = asyncio.Event(), []

    async def display(running):
        started.append(running)

    task = asyncio.create_task(serve(settings, stop, display))
    try:
        await until(lambda: started or task.done())
        yield started[0]
    finally:
        stop.set()
        await task


class Program:
    """A child process, and all that it has written so far."""

    def __init__(self, process):
        self.process = process
        self.output = ""
        self._reading = asyncio.create_task(self._read())

    async def _read(self):
        async for line in self.process.stdout:
            self.output += line.decode()

    async def says(self, text):
        await until(lambda: text in self.output or self._reading.done())
        assert text in self.output, self.output

    async def exit_status(self):
        await self._reading
        return await self.process.wait()


@contextlib.asynccontextmanager
async def program(*command):
    process = await asyncio.create_subprocess_exec(
        *map(str, command), stdout=asyncio.subprocess.PIPE, stderr=asyncio.subprocess.STDOUT
    )
    child = Program(process)
    try:
        yield child
    finally:
        if process.returncode is None:
            process.kill()
        await child.exit_status()


def streamer_program(*arguments):
    return program(*STREAMER, *arguments)
