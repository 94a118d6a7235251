"""The everyday jobs, done in a browser on a stored week."""

import contextlib
import csv
import json
import re
from datetime import datetime
from urllib.parse import parse_qs
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from tests.support import week
from tests.support.browser import browser_page, expect, expect_true
from tests.support.page import lab
from tests.support.week import DAY_S, END, SOURCE, START, TRANSFER

ZONE = "Asia/Kolkata"
TIME_PLOTS = ("rate", "energy", "trend")


@contextlib.asynccontextmanager
async def week_page(daq, folder, **options):
    file = week.copy_week(folder)
    async with (
        lab(daq, file=file, store={"directory": folder}) as here,
        browser_page(timezone_id=ZONE, **options) as page,
    ):
        daq.send({"T_mc": [10.0]}, time=END)
        daq.send({"A": [2.0] * 5, "B": [2.0] * 5}, index=round(END - START), time=END)
        await here.get("/api/overview", lambda body: len(body["channels"]) == 3)
        yield here, page


def local(time):
    return datetime.fromtimestamp(time, ZoneInfo(ZONE)).strftime("%Y-%m-%dT%H:%M")


def figure(name):
    return f"document.querySelector('#{name} .js-plotly-plot')"


def shown_range(page):
    asked = parse_qs(page.url.partition("#")[2])
    return tuple(float(asked[end][0]) for end in ("since", "until"))


async def shows(page, name, since, until):
    """Wait until a plot's axis reaches over this range."""
    ends = f"{figure(name)}?._fullLayout?.xaxis.range.map((end) => new Date(end.replace(' ', 'T')))"
    near = f"(([a, b] = []) => Math.abs(a / 1e3 - {since}) + Math.abs(b / 1e3 - {until}) < 2)"
    await expect_true(page, f"{near}({ends})")


async def click_data(page, name, x, y):
    """At a point of a plot's first panel, given in the units of its axes."""
    area = page.locator(f"#{name} .nsewdrag").first
    await area.scroll_into_view_if_needed()
    place = f"(({{xaxis, yaxis}}) => [xaxis.d2p({x}), yaxis.d2p({y})])({figure(name)}._fullLayout)"
    left, top = await page.evaluate(place)
    await area.hover(position={"x": left, "y": top}, force=True)
    await expect(page.locator(f"#{name} .hovertext")).to_have_count(1)
    await page.mouse.down()
    await page.mouse.up()


async def downloaded(page, selector):
    async with page.expect_download() as download:
        await page.locator(selector).click()
    return (await (await download.value).path()).read_text()


async def mark(page, label, since, until, exclude=False):
    await page.locator("#mark-label").fill(label)
    await page.locator("#mark-since").fill(local(since))
    await page.locator("#mark-until").fill(local(until))
    await page.locator("#mark-exclude").set_checked(exclude)
    await page.get_by_role("button", name="Save").click()
    await expect(page.locator("#mark-dialog")).to_be_hidden()


async def test_any_moment_is_opened_from_an_alarm_a_trend_or_a_peak(daq, tmp_path):
    async with week_page(daq, tmp_path) as (here, page):
        await page.goto(f"{here.running.page_url}#alarms")
        await expect(page.locator("#verdict")).to_contain_text("Ended: ")
        await expect(page.locator("#alarm-list [data-tone='ended']")).to_have_count(2)
        await expect(page.locator("#history")).to_contain_text("at about 2026-03-07 05:3")
        await expect(page.locator("main")).not_to_contain_text("UTC")
        await page.get_by_role("button", name="Acknowledge all 2").click()
        await expect(page.locator("#verdict")).to_have_text("All well")

        raised = page.locator("#history tr", has_text="out of range").filter(has_text="raised")
        await raised.locator("a").click()
        await expect(page.locator("#cell-head")).to_contain_text("Mixing chamber")
        await expect(page.locator("#cell-head")).to_contain_text("10.000 mK")
        assert np.mean(shown_range(page)) == pytest.approx(TRANSFER[0] + 240, abs=61)
        await shows(page, "trend", *shown_range(page))

        await page.goto(f"{here.running.page_url}#cell=B&since={START}&until={END}")
        for name in TIME_PLOTS:
            await shows(page, name, START, END)
        await expect(page.locator("#trend .y2title")).to_contain_text("Mixing")
        x, y = await page.evaluate(f"['x', 'y'].map((one) => {figure('trend')}.data[0][one][100])")
        await click_data(page, "trend", x, y)
        await expect(page).not_to_have_url(re.compile(f"until={END}"))
        assert np.mean(shown_range(page)) == pytest.approx(x / 1000, abs=2000)
        await shows(page, "trace", *shown_range(page))

        middle = np.mean(shown_range(page))
        first = await here.get("/api/peaks", channel="B", since=middle, oldest=1, limit=2)
        for peak in first["peaks"]:
            await page.get_by_role("button", name="Next peak").click()
            await shows(page, "trace", peak["timestamp"] - 300, peak["timestamp"] + 300)
        await expect_true(page, f"JSON.stringify({figure('trace')}.data).includes('{peak['id']}')")
        await page.locator("#add-beside").select_option("A")
        await expect(page.locator("#cells .y2title")).to_contain_text("A")
        await shows(page, "cells", *shown_range(page))
        since, until = shown_range(page)
        await page.get_by_role("button", name="Earlier").click()
        await shows(page, "trace", since - 480, until - 480)
        await page.go_back()
        await page.reload()
        await shows(page, "cells", since, until)

        await page.get_by_role("button", name="Zoom out").click()
        await shows(page, "energy", since - 600, until + 600)
        await click_data(page, "energy", 1000 * peak["timestamp"], peak["energy"])
        await shows(page, "trace", since, until)


async def test_runs_are_marked_compared_calibrated_and_downloaded(daq, tmp_path):
    source, background = "<b>source</b> in", "source out"
    async with week_page(daq, tmp_path) as (here, page):
        await page.goto(f"{here.running.page_url}#runs")
        for fields in (
            (source, *SOURCE),
            (background, SOURCE[1], END),
            ("typo", START, START + 60),
        ):
            await page.locator("#new-mark").click()
            await mark(page, *fields)
        rows = page.locator("#marks tr")
        await rows.filter(has_text="typo").get_by_role("button", name="Correct").click()
        await mark(page, "transfer", *TRANSFER, exclude=True)
        await expect(rows.locator("b")).to_have_text(["transfer", background, source])

        await page.goto(f"{here.running.page_url}#cell=B&all")
        for name in TIME_PLOTS:
            labels = [source, background, "transfer (excluded)"]
            await expect(page.locator(f"#{name} .annotation-text").first).to_have_text(source)
            await expect_true(page, f"{figure(name)}.layout.annotations.length === {len(labels)}")
        await page.get_by_text("Bins, cuts and comparisons").click()
        await page.locator("#top").fill("0.3")
        await page.locator("#top").press("Enter")
        await expect_true(page, f"{figure('spectrum')}.data[0].x.at(-1) === 0.3")
        y = await page.evaluate(f"{figure('spectrum')}.data[0].y[97]")
        await click_data(page, "spectrum", 0.1455, y / 2)
        await expect(page.locator("#line-near")).to_have_value("0.1455")
        await page.locator("#line-energy").fill("7.3")
        await page.get_by_role("button", name="Fit", exact=True).click()
        await expect(page.locator("#line-fit .legendtext")).to_have_text(["Peaks", "Fit"])
        await page.get_by_role("button", name="Apply").click()
        await expect(page.locator("#energy .ytitle")).to_have_text("Energy (keV)")
        await expect(page.locator("#peaks tr").first).to_contain_text("keV")
        await expect(page.locator("#trace .ytitle")).to_have_text("Signal (keV)")
        cells = (await here.get("/api/overview"))["channels"]
        assert cells[1]["gain"] == pytest.approx(week.KEV_PER_VOLT, rel=0.005)

        for name, value in (("low", "6.5"), ("top", "8.1"), ("width", "0.4")):
            await page.locator(f"#{name}").fill(value)
        await page.locator("#label").select_option(source)
        await page.locator("#versus").select_option(background)
        await page.locator("#flagged").select_option("false")
        await page.locator("#per-day").check()
        await expect(page.locator("#spectrum .legendtext")).to_contain_text([source, background])
        await page.locator("#subtract").check()
        await expect(page.locator("#spectrum .legendtext")).to_have_text(
            [f"{source} less {background}"]
        )
        bins = list(csv.DictReader((await downloaded(page, "#spectrum-csv")).splitlines()))
        per_day = sum(0.4 * float(row["rate"]) for row in bins)
        assert per_day == pytest.approx((week.SOURCE_FACTOR - 1) * 0.4 * 0.002 * DAY_S, rel=0.3)
        assert float(bins[0]["minus_live_time"]) == pytest.approx(2.75 * DAY_S, rel=0.02)
        assert "Counts / (keV day)" in await downloaded(page, "#spectrum-svg")
        assert "noise_rms" in await downloaded(page, "#trend-csv")

        file = tmp_path / "streamer.toml"
        await page.get_by_role("link", name="Runs").click()
        file.write_text(week.SETTINGS.replace("rate = 1.0", "rate = 1.0\nthreshold = x"))
        await page.locator("#reload").click()
        await expect(page.locator("#toast")).to_contain_text("not valid TOML")
        file.write_text(week.SETTINGS.replace("rate = 1.0", "rate = 1.0\nthreshold = 6"))
        await page.locator("#reload").click()
        await expect(page.locator("#changes td:last-child")).to_contain_text(["threshold", "keV"])
        await rows.filter(has_text="transfer").get_by_role("button", name="Remove").click()
        await expect(rows).to_have_count(2)
        await page.locator("#changes tr", has_text="keV").locator("a").click()
        await expect(page.locator("#trace .annotation-text")).to_contain_text(["gain"])
        await expect(page.locator("#trace .ytitle")).to_have_text("Signal (keV)")

        await page.locator("#range").select_option("3600")
        await page.locator("#mark").click()
        await page.locator("#mark-label").fill("fill")
        await page.locator("#mark-exclude").check()
        await page.get_by_role("button", name="Save").click()
        await expect(page.locator("#open-marks")).to_contain_text("alarms are held")
        await page.get_by_role("button", name="End now").click()
        await expect(page.locator("#open-marks li")).to_have_count(0)
        assert "fill" in json.dumps(await here.get("/api/marks"))
