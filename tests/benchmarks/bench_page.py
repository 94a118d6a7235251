"""How fresh the pushed trace is, and what browsers cost the monitor.

python -m tests.benchmarks.bench_page --cells 3 --seconds 15
"""

import argparse
import asyncio
import itertools
import re
import tempfile
import threading
import time

import aiohttp
import numpy as np
import psutil

from daq_sim import SCENARIOS, Simulator
from daq_sim.publisher import Pace, Publisher
from tests.support.commands import STREAMER
from tests.support.signals import SHAPE_FLAGS

ANALYSIS = [*SHAPE_FLAGS, "--unit", "keV"]
GREEDY_CLIENTS = 50


async def follow(http, channel, ages_s):
    """Note the age of the newest sample at its oldest: just before the next frame replaces it."""
    newest_s = None
    async with http.ws_connect("/page/live/trace", params={"channel": channel}) as live:
        while True:
            figure = await live.receive_json()
            if newest_s:
                ages_s.append(time.time() - newest_s)
            if figure.get("data"):
                newest_s = figure["data"][0]["x"][-1] / 1000
            await live.send_str("next")


async def hammer(http, channel, spans_s):
    """Never the same question twice, so that no answer can be shared."""
    while True:
        query = {"channel": channel, "span": next(spans_s)}
        async with http.get("/page/figure/energy", params=query) as response:
            await response.read()


async def phase(http, monitor, name, clients, seconds, ages_s):
    tasks = [asyncio.create_task(client) for client in clients]
    ages_s.clear()
    before_s = sum(monitor.cpu_times()[:2])
    await asyncio.sleep(seconds)
    load = (sum(monitor.cpu_times()[:2]) - before_s) / seconds
    for task in tasks:
        task.cancel()
    status = (await (await http.get("/api/overview")).json())["status"]
    median_s, worst_s = np.percentile(ages_s or [np.nan], [50, 100])
    print(f"{name:26}{load:8.0%}{status['waiting_messages']:9}{median_s:14.2f}{worst_s:13.2f}")


async def measure(feed, folder, seconds):
    command = [*STREAMER, "run", "--feed", feed, "--data-dir", folder]
    pipes = {"stdout": asyncio.subprocess.PIPE, "stderr": asyncio.subprocess.DEVNULL}
    child = await asyncio.create_subprocess_exec(
        *command, *ANALYSIS, "--http", "127.0.0.1:0", **pipes
    )
    try:
        url = re.search(r"http://\S+", (await child.stdout.readuntil(b"/peak")).decode())[0]
        print(url, flush=True)
        await asyncio.sleep(10 + seconds)
        async with aiohttp.ClientSession(url) as http:
            channel = (await (await http.get("/api/overview")).json())["channels"][0]["channel"]
            monitor, ages_s, spans_s = psutil.Process(child.pid), [], itertools.count(3600)
            print(f"{'clients':26}     CPU  waiting  median age s  worst age s")
            await phase(http, monitor, "none", [], seconds, ages_s)
            await phase(http, monitor, "a trace", [follow(http, channel, ages_s)], seconds, ages_s)
            crowd = [hammer(http, channel, spans_s) for _ in range(GREEDY_CLIENTS)]
            crowd.append(follow(http, channel, ages_s))
            await phase(
                http, monitor, f"a trace and {GREEDY_CLIENTS} greedy", crowd, seconds, ages_s
            )
    finally:
        child.terminate()
        await child.wait()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=15.0)
    parser.add_argument("--history", type=float, default=300.0, help="seconds sent at the start")
    options = parser.parse_args()
    simulator = Simulator(SCENARIOS["cell-b"].with_cells(options.cells))
    with (
        Publisher(
            "tcp://127.0.0.1:*", simulator, Pace(1.0, options.history, wait=True)
        ) as publisher,
        tempfile.TemporaryDirectory() as folder,
    ):
        thread = threading.Thread(target=publisher.run)
        thread.start()
        try:
            asyncio.run(measure(publisher.endpoint, folder, options.seconds))
        finally:
            publisher.stop()
            thread.join()


if __name__ == "__main__":
    main()
