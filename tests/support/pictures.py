"""Retakes the screenshots in docs/pictures/. It needs Chromium on the PATH.

python -m tests.support.pictures
"""

import asyncio
import contextlib
import re
import shlex
import sys
import tempfile
from pathlib import Path

from tests.support.brokers import free_port
from tests.support.browser import browser_page, expect, expect_true
from tests.support.live import program, streamer_program
from tests.support.manual import DOCS, examples

FOLDER = DOCS / "pictures"
GUIDE = "first-day.md"
GUIDES_FEED = "tcp://127.0.0.1:5555"
VIEWPORT = {"width": 1100, "height": 760}
DRAWING_S = 3


@contextlib.asynccontextmanager
async def page_of(*arguments):
    """The page of a `streamer` command, which is stopped cleanly afterwards."""
    async with streamer_program(*arguments) as monitor, browser_page(viewport=VIEWPORT) as page:
        try:
            await monitor.says("Broker:")
            await page.goto(re.search(r"Page: +(\S+)", monitor.output)[1])
            yield page
        finally:
            monitor.process.terminate()
            await monitor.exit_status()


async def save(page, name, selector):
    """The banner and the range bar stay at the top, so the element goes to the bottom."""
    await expect(page.locator("#toast")).to_be_hidden()
    target = page.locator(selector)
    await target.evaluate("(element) => element.scrollIntoView({ block: 'end' })")
    await page.mouse.move(0, 0)
    await asyncio.sleep(DRAWING_S)
    await target.screenshot(path=FOLDER / f"{name}.png")


async def first_day(folder):
    """Follow the guide, with its practice feed and its first config file."""
    feed, config = f"tcp://127.0.0.1:{free_port()}", folder / "streamer.toml"
    config.write_text(examples(GUIDE, "toml")[0].replace(GUIDES_FEED, feed), "utf-8")
    (line,) = [text for text in examples(GUIDE, "sh") if text.startswith("daq-sim serve")]
    async with (
        program(sys.executable, "-m", "daq_sim", *shlex.split(line)[1:], "--bind", feed),
        page_of("run", "--config", config, "--http", "127.0.0.1:0") as page,
    ):
        await expect_true(
            page,
            """fetch("api/overview").then((answer) => answer.json()).then((all) =>
                all.status.peaks > 600 && !all.status.waiting_messages)""",
        )
        await asyncio.sleep(2 * DRAWING_S)
        await page.locator("#tiles .tile").first.click()
        await page.select_option("#range", label="Last 5 min")
        await save(page, "trace", "section.card:has(#trace)")
        await save(page, "pulse-shape", "section.card:has(#shape)")
        await page.select_option("#range", label="Last 6 h")
        await page.click("summary:text('Bins, cuts')")
        await page.fill("#top", "0.04")
        await page.locator("#top").blur()
        await save(page, "raw-spectrum", "#spectrum-controls")
        await page.click("#calibrate")
        await page.fill("#line-near", "0.0146")
        await page.fill("#line-energy", "7.3")
        await page.click("#line-form button")
        await expect(page.locator("#line-apply")).to_be_enabled()
        await save(page, "calibrate", "#line-dialog")
        await page.click("#line-apply")
        await expect(page.locator("#line-dialog")).to_be_hidden()
        await page.fill("#top", "20")
        await page.locator("#top").blur()
        await page.click("summary:text('Bins, cuts')")
        await save(page, "spectrum", "#spectrum-controls")


async def demo():
    async with page_of("demo", "--no-browser") as page:
        await page.set_viewport_size({"width": 1280, "height": 760})
        await expect(page.locator("#verdict")).to_contain_text("Alarm", timeout=300_000)
        await asyncio.sleep(DRAWING_S)
        await page.screenshot(path=FOLDER / "overview.png", full_page=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        asyncio.run(first_day(Path(temporary)))
    asyncio.run(demo())
