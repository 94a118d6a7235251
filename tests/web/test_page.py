import re
import threading
from types import SimpleNamespace

import numpy as np
import pytest

from tests.support.brokers import free_port
from tests.support.browser import browser_page, expect, expect_true
from tests.support.live import ANALYSIS, pulses
from tests.support.page import lab

TRACE = "document.querySelector('#trace .js-plotly-plot')"


@pytest.fixture
async def page():
    async with browser_page() as page:
        yield page


async def test_an_alarm_is_acknowledged_shelved_and_accepted(page, daq, monkeypatch):
    monkeypatch.setenv("STREAMER_HTTP_TOKEN", "sesame")
    verdict, alarm = page.locator("#verdict"), page.locator("#alarm-list li")
    async with lab(daq, alarms={"reference_hz": 0.002}) as here:
        here.send(A=pulses(200, [100]))
        await page.goto(f"{here.running.page_url}#alarms")
        await expect(verdict).to_have_text("All well")
        await page.get_by_role("button", name="Sound: off").click()
        await expect(page.locator("#sound")).to_have_text("Sound: on")
        here.send(A=pulses(500, range(20, 400, 20)))
        await expect(verdict).to_have_text("Alarm: rate high in A")
        await here.get("/api/peaks", lambda body: len(body["peaks"]) == 20, channel="A")

        await alarm.get_by_role("button", name="Acknowledge").press("Enter")
        await page.locator("#token").fill("sesame")
        await page.keyboard.press("Enter")
        await expect(page.locator("#detail")).to_have_text("Acknowledged")
        assert [one.state for one in here.running.overview().alarms] == ["acknowledged"]
        await alarm.get_by_role("button", name="Shelve for").click()
        await expect(page.locator("#detail")).to_contain_text("1 alarm shelved")
        await alarm.get_by_role("button", name="Unshelve").click()
        await alarm.get_by_role("button", name="Accept the new rate").click()
        await expect(alarm).to_have_count(0)
        events = ["accepted", "unshelved", "shelved", "acknowledged", "raised"]
        await expect(page.locator("#history td:nth-child(4)")).to_contain_text(events)


async def test_a_cell_follows_the_feed_until_it_is_zoomed_and_shows_a_pulse_and_downloads_peaks(
    page, daq
):
    async with lab(daq) as here:
        here.send(A=pulses(300, [100, 150]), B=pulses(300, [120]))
        await page.goto(f"{here.running.page_url}#cell=A")
        await expect(page.locator("#trace")).to_contain_text("Peaks")
        await expect(page.locator("#energy .scatterlayer .point")).to_have_count(2)
        await expect(page.locator("#trace .scatterlayer .point").first).to_be_in_viewport()
        for level in (101.5, 98.5):
            here.send(A=[100.0, level], B=[100.0, level])
            await expect_true(page, f"{TRACE}.data[0].y.at(-1) === {level}")
        area = page.locator("#trace .nsewdrag").first
        await area.hover(position={"x": 200, "y": 40})
        await page.mouse.down()
        await area.hover(position={"x": 800, "y": 140}, force=True)
        await page.mouse.up()
        await expect(page).to_have_url(re.compile("since=.*until="))
        await expect(page.locator("#follow")).to_have_attribute("aria-pressed", "false")
        await expect_true(page, f"{TRACE}.data[0].y.length < 2000")

        await page.get_by_text("Bins, cuts and comparisons").click()
        await page.locator("#overlay").select_option("B")
        await expect(page.locator("#spectrum .legendtext")).to_contain_text(["A", "B"])
        await expect(page.locator("#peaks tr")).to_have_count(2)
        await expect(page.locator("#shape-energy .scatterlayer .point")).to_have_count(6)
        await page.get_by_role("button", name="Close-up").first.press("Enter")
        await expect(page.locator("#pulse-figures")).to_contain_text("decay ratio")
        await expect(page.locator("#pulse")).to_contain_text("This peak")
        await page.keyboard.press("Escape")
        async with page.expect_download() as download:
            await page.locator("#peaks-csv").click()
        assert len((await (await download.value).path()).read_text().splitlines()) == 3


async def test_names_and_units_stay_text(page, daq):
    name, unit = '<a href="/x">&%{x}</a><img src=x>#', "<b>keV</b>"
    async with lab(daq, stale_s=0.2, analysis={**ANALYSIS, "unit": unit}) as here:
        here.send(**{name: pulses(300, [100])})
        await page.goto(here.running.page_url)
        await page.locator("#tiles .tile").click()
        await expect(page.locator("#cell-head h2")).to_have_text(name)
        await expect(page.locator("#alarm-list a")).to_have_text(f"{name}: stale")
        await expect(page.locator("#spectrum .legendtext")).to_have_text(name)
        await expect(page.locator("#spectrum .xtitle")).to_have_text(f"Energy ({unit})")
        await expect(page.locator("#peaks")).to_contain_text(unit)
        assert await page.locator("img, svg a").count() == 0


async def test_a_lost_connection_is_plain_to_see_and_mends_itself(page, daq):
    http, verdict = {"address": f"127.0.0.1:{free_port()}"}, page.locator("#verdict")
    async with lab(daq, http=http) as here:
        here.send(A=pulses(100, [50]))
        await page.goto(f"{here.running.page_url}#cell=A")
        await expect(verdict).to_have_text("All well")
    await expect(verdict).to_have_text("Connection lost")
    await expect(page.locator("#detail")).to_contain_text(re.compile(r"\d+ s old"))
    async with lab(daq, http=http) as again:
        again.start_s, again.index = here.start_s, here.index
        again.send(A=[100.0, 101.5])
        await expect(verdict).to_have_text("All well")
        await expect_true(page, f"{TRACE}?.data[0]?.y.at(-1) === 101.5")


async def test_among_many_cells_one_is_found_by_name(page, daq):
    async with lab(daq) as here:
        here.send(**{f"cell {number}": np.ones(1) for number in range(40)})
        await page.goto(here.running.page_url)
        await expect(page.locator("#tiles .tile")).to_have_count(40)
        await page.locator("#filter").fill("L 17")
        await expect(page.locator("#tiles h2")).to_have_text(["cell 17"])


async def test_no_data_gives_its_cause(page, daq):
    daq.stop()
    detail = page.locator("#detail")
    async with lab(daq, waits=False) as here:
        await page.goto(here.running.page_url)
        await expect(detail).to_contain_text(f"Nothing answers at {daq.address}")
        daq.start()
        await daq.subscribed()
        await expect(detail).to_contain_text("the DAQ sends nothing")
        daq.send_frames(b"1.5 2.5 3.5")
        await expect(detail).to_contain_text("try --format text")
        await expect(page.locator("#verdict")).to_have_text("No data")
        here.send(A=[100.0])
        await expect(page.locator("#verdict")).to_have_text("All well")


async def test_the_first_compile_shows_its_progress_and_loading_does_not(page, daq, monkeypatch):
    progress, done = SimpleNamespace(share=None), threading.Event()
    monkeypatch.setattr("streamer.monitor.loop.load_kernels", lambda: done.wait(120))
    monkeypatch.setattr("streamer.monitor.loop.compiled_share", lambda: progress.share)
    async with lab(daq) as here:
        try:
            await page.goto(here.running.page_url)
            await expect(page.locator("#verdict")).to_have_text("No data")
            progress.share = 0.4
            await expect(page.locator("#detail")).to_contain_text("Compiling the fit: 40%")
        finally:
            done.set()
        here.send(A=[100.0])
        await expect(page.locator("#verdict")).to_have_text("All well")
