import asyncio
import io
import logging
import os
import re
import socket
import sys

import aiohttp
import pytest

from streamer.config import BrokerAddress
from streamer.service.event_loop import EventLoop
from streamer.service.output import QueuedOutput
from tests.support.brokers import PATIENCE_S, free_port, mosquitto, subscribe, until
from tests.support.commands import STREAMER
from tests.support.live import pulses, streamer_program
from tests.support.signals import SHAPE_FLAGS
from tests.support.stores import stored_peaks

CTRL_S = b"\x13"


async def test_a_full_pipe_keeps_the_newest_lines_and_the_log_counts_the_others(caplog):
    lines = [b"%099d\n" % number for number in range(20_000)]
    reading, writing = os.pipe()
    with io.FileIO(reading) as reader:
        with io.FileIO(writing, "w") as pipe:
            output = QueuedOutput(pipe, max_bytes=10_000)
            os.set_blocking(writing, False)
            while pipe.write(b" "):
                pass
            os.set_blocking(writing, True)
            for line in lines:
                output.write(line)
            assert output.is_behind
            read = asyncio.create_task(asyncio.to_thread(reader.readall))
            await asyncio.to_thread(output.drain, PATIENCE_S)
        kept = (await read).lstrip().splitlines(keepends=True)
    dropped = sum(map(int, re.findall(r"(\d+) lines of output were dropped", caplog.text)))
    assert kept[-100:] == lines[-100:]
    assert len(kept) <= 200
    assert len(kept) + dropped == len(lines)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
@pytest.mark.long
async def test_with_its_terminal_stopped_the_monitor_works_obeys_and_ends(
    daq, tmp_path, monkeypatch
):
    broker, page = BrokerAddress("127.0.0.1", free_port()), f"127.0.0.1:{free_port()}"
    run = ["run", "--feed", daq.address, "--mqtt", broker, "--http", page, "--data-dir", tmp_path]
    monkeypatch.setenv("TERM", "xterm")
    keyboard, terminal = os.openpty()
    os.write(keyboard, CTRL_S)
    async with mosquitto(broker.port), subscribe(broker, "streamer/+/peak") as heard:
        monitor = await asyncio.create_subprocess_exec(
            *map(str, [*STREAMER, *run, *SHAPE_FLAGS]), stdout=terminal, stderr=terminal
        )
        try:
            await daq.subscribed()
            daq.send({"Ω": pulses(300, [100, 295]).tolist()})
            await heard.first("streamer/%CE%A9/peak")
            async with aiohttp.request("GET", f"http://{page}/healthz") as response:
                assert response.status == 200

            monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
            async with streamer_program("retire", "Ω", "--mqtt", broker) as command:
                assert await command.exit_status() == 0, command.output
            assert "Channel \\u03a9 is retired" in command.output

            monitor.terminate()
            await until(lambda: monitor.returncode is not None)
            os.set_blocking(keyboard, False)
            with pytest.raises(BlockingIOError):
                os.read(keyboard, 1)  # The terminal has indeed taken nothing.
        finally:
            if monitor.returncode is None:
                monitor.kill()
            await monitor.wait()
            os.close(keyboard)
            os.close(terminal)
    assert (monitor.returncode, len(stored_peaks(tmp_path))) == (0, 2)


def test_a_connection_that_ends_just_after_a_publish_logs_no_traceback(caplog):
    """These are aiomqtt's calls when the monitor wakes up to a broker that has given up on it."""

    async def publish_and_lose_the_connection():
        loop = asyncio.get_running_loop()
        with socket.socket() as link:
            loop.call_soon_threadsafe(loop.add_writer, link.fileno(), lambda: None)
            loop.remove_writer(link)
        await asyncio.sleep(0)

    with asyncio.Runner(loop_factory=EventLoop) as runner:
        runner.run(publish_and_lose_the_connection())
    assert [record for record in caplog.records if record.levelno >= logging.ERROR] == []
