"""How long the page takes to open a month of one cell, with a thermometer beside it.

python -m tests.benchmarks.bench_month

The month goes through the monitor first, which takes some minutes. --keep FOLDER keeps it.
"""

import argparse
import asyncio
import contextlib
import re
import statistics
import tempfile
import time
from pathlib import Path

import aiohttp
import numpy as np

from daq_sim import SCENARIOS, Simulator
from streamer.feed.formats import Block
from tests.support.brokers import free_port
from tests.support.browser import browser_page, expect_true
from tests.support.live import streamer_program
from tests.support.stores import EPOCH, Station

DAYS, BLOCK_SAMPLES, TRIES = 30, 36_000, 5
SETTINGS = '[analysis]\nrate = 10.0\nunit = "keV"\n[channels.T]\nkind = "slow"\nunit = "mK"\n'
FIGURES = ("spectrum", "rate", "energy", "trend", "shape-energy")


def record(folder):
    (folder / "streamer.toml").write_text(SETTINGS)
    simulator = Simulator(SCENARIOS["cell-b"], seed=1)
    with Station(folder, folder / "streamer.toml") as station:
        for index in range(0, DAYS * 864_000, BLOCK_SAMPLES):
            start = EPOCH + index / 10
            station.take(Block({"B": simulator.read(BLOCK_SAMPLES).samples[0]}, index, start))
            for at in start + np.arange(0, BLOCK_SAMPLES / 10, 60):
                station.take(Block({"T": np.array([10 + np.sin(at / 1e4)])}, None, at))
            station.work()
            station.deliver()
        for day in range(DAYS):
            station.ask("mark", label=f"run {day}", since=EPOCH + 86_400 * day)
        station.stop()


async def answer_s(http, span_s):
    async def ask(name):
        query = {"channel": "B", "span": span_s, "beside": "T"}
        async with http.get(f"/page/figure/{name}", params=query, raise_for_status=True) as answer:
            await answer.read()

    start_s = time.perf_counter()
    await asyncio.gather(*map(ask, FIGURES))
    return time.perf_counter() - start_s


async def drawn_s(page):
    """From the choice of the range until every plot against time shows the month."""
    times = []
    for span_s, is_long in ((3600, "false"), (DAYS * 86_400, "true")):
        await asyncio.sleep(3)
        start_s = time.perf_counter()
        await page.locator("#range").select_option(str(span_s))
        await expect_true(
            page,
            """['rate', 'energy', 'trend'].every((id) => {
                const time = document.querySelector(`#${id} .js-plotly-plot`)?.layout.meta.time;
                return time && (time.last - time.first > 1e6) === IS_LONG;
            })""".replace("IS_LONG", is_long),
        )
        times.append(time.perf_counter() - start_s)
    return times[1]


async def measure(folder):
    flags = ["--config", folder / "streamer.toml", "--data-dir", folder, "--http", "127.0.0.1:0"]
    feed = f"tcp://127.0.0.1:{free_port()}"
    async with streamer_program("run", "--feed", feed, *flags) as monitor:
        await monitor.says("Resumed")
        url = re.search(r"http://\S+", monitor.output)[0]
        async with aiohttp.ClientSession(url) as http, browser_page() as page:
            await asyncio.sleep(6)
            answers = [await answer_s(http, DAYS * 86_400 - one) for one in range(TRIES)]
            await page.goto(f"{url}#cell=B&span=60")
            drawn = [await drawn_s(page) for _ in range(TRIES)]
        monitor.process.terminate()
        await monitor.exit_status()
    for what, times_s in (("Answered by the monitor", answers), ("Drawn in Chromium", drawn)):
        print(f"{what}: median {statistics.median(times_s):.2f} s, worst {max(times_s):.2f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, metavar="FOLDER")
    kept = parser.parse_args().keep
    with contextlib.nullcontext(kept) if kept else tempfile.TemporaryDirectory() as name:
        if not Path(name, "streamer.sqlite").exists():
            Path(name).mkdir(exist_ok=True)
            record(Path(name))
        asyncio.run(measure(Path(name)))
