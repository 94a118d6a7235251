"""The system's Chromium, driven by Playwright."""

import asyncio
import contextlib
import os
import shutil

import pytest
from playwright.async_api import async_playwright, expect

from tests.support.brokers import PATIENCE_S

__all__ = ["browser_page", "chromium", "expect", "expect_true", "open_report"]

expect.set_options(timeout=1000 * PATIENCE_S)

_PROGRAMS = ("chromium", "chromium-browser", "google-chrome", "google-chrome-stable")
_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@contextlib.asynccontextmanager
async def chromium():
    """Without one the test is skipped, except in CI."""
    path = next(filter(None, map(shutil.which, _PROGRAMS)), None)
    if path is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("no Chromium on PATH")
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=path, args=_FLAGS)
        try:
            yield browser
        finally:
            await browser.close()


@contextlib.asynccontextmanager
async def browser_page(**options):
    """Fails if a script raised, the policy refused anything, or another machine was asked."""
    troubles = []
    async with chromium() as browser:
        page = await browser.new_page(**{"viewport": {"width": 1280, "height": 900}, **options})
        page.set_default_timeout(1000 * PATIENCE_S)
        page.on("pageerror", lambda error: troubles.append(error))
        page.on("console", lambda line: "Policy" in line.text and troubles.append(line.text))
        page.on("request", lambda asked: "//127.0.0.1:" in asked.url or troubles.append(asked))
        page.on("dialog", lambda question: question.accept())
        yield page
    assert not troubles


async def open_report(browser, path, **options):
    """The page once all is drawn. It must log no error, and ask for nothing but its own file."""
    page, errors, requests = await browser.new_page(**options), [], []
    page.on("console", lambda line: errors.append(line.text) if line.type == "error" else None)
    page.on("pageerror", lambda error: errors.append(str(error)))
    page.on("request", lambda request: requests.append(request.url))
    await page.goto(path.as_uri())
    await page.wait_for_selector("body[data-drawn]")
    assert (errors, requests) == ([], [path.as_uri()])
    return page


async def expect_true(page, expression):
    """Playwright's own wait evaluates text in the page, which the page's policy forbids."""
    async with asyncio.timeout(PATIENCE_S):
        while not await page.evaluate(expression):  # noqa: ASYNC110
            await asyncio.sleep(0.05)
