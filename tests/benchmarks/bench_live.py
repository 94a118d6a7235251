"""CPU, memory and lag of `streamer run` on many simulated cells, with its embedded broker.

python tests/benchmarks/bench_live.py --cells 1000 --speed 1 --seconds 60
"""

import argparse
import asyncio
import json
import re
import sys
import tempfile
import threading
import time
from pathlib import Path

import aiomqtt
import psutil

from daq_sim import SCENARIOS, Simulator
from daq_sim.publisher import Pace, Publisher

REPORTS = 6
SETTINGS = """
analysis = { rise = 1.1, decay = 3.0, polarity = "positive", unit = "keV" }
mqtt = { embedded_port = 0 }
"""


def cpu_s(process):
    return sum(process.cpu_times()[:2])


async def watch(monitor, port, seconds):
    (broker,) = monitor.children()
    async with aiomqtt.Client("127.0.0.1", port) as client:
        await client.subscribe("streamer/status")
        began_s = last_s = time.monotonic()
        last_cpu_s = cpu_s(monitor), cpu_s(broker)
        print("wall s  monitor CPU  broker CPU  monitor MB  status lag s  waiting  dropped   peaks")
        async for message in client.messages:
            status, now_s = json.loads(message.payload), time.monotonic()
            if now_s - last_s < seconds / REPORTS:
                continue
            used_s = cpu_s(monitor), cpu_s(broker)
            load = [(a - b) / (now_s - last_s) for a, b in zip(used_s, last_cpu_s, strict=True)]
            last_s, last_cpu_s = now_s, used_s
            print(
                f"{now_s - began_s:6.0f} {load[0]:12.1%} {load[1]:11.1%}"
                f"{monitor.memory_info().rss / 1e6:12.0f}{time.time() - status['timestamp']:14.2f}"
                f"{status['waiting_messages']:9}{status['dropped_messages']:9}{status['peaks']:8}"
            )
            if now_s - began_s >= seconds:
                return


async def measure(feed, settings, seconds):
    command = [sys.executable, "-c", "from streamer.cli.main import main; main()", "run"]
    pipes = {"stdout": asyncio.subprocess.PIPE, "stderr": asyncio.subprocess.DEVNULL}
    monitor = await asyncio.create_subprocess_exec(
        *command, "--config", settings, "--feed", feed, **pipes
    )
    try:
        port = re.search(rb"-p (\d+)", await monitor.stdout.readuntil(b"/peak"))[1]
        await watch(psutil.Process(monitor.pid), int(port), seconds)
    finally:
        monitor.terminate()
        await monitor.wait()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=1000)
    parser.add_argument("--speed", type=float, default=1.0)
    parser.add_argument("--seconds", type=float, default=60.0)
    options = parser.parse_args()
    simulator = Simulator(SCENARIOS["cell-b"].with_cells(options.cells))
    with (
        Publisher("tcp://127.0.0.1:*", simulator, Pace(options.speed, wait=True)) as publisher,
        tempfile.TemporaryDirectory() as folder,
    ):
        settings = Path(folder, "streamer.toml")
        settings.write_text(SETTINGS)
        thread = threading.Thread(target=publisher.run)
        thread.start()
        try:
            asyncio.run(measure(publisher.endpoint, settings, options.seconds))
        finally:
            publisher.stop()
            thread.join()


if __name__ == "__main__":
    main()
