import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import plotly.graph_objects
import pytest

from streamer import plots
from streamer.channel.marks import MarkedPeriod
from streamer.fit.template.shape import DEFAULT_SHAPE
from streamer.offline.html_report import Plot, ReportSection, write_report
from streamer.plots.fitted_trace import fit_trace
from streamer.plots.style import envelope, numbers
from tests.support.browser import chromium, expect_true, open_report
from tests.support.plots import EPOCH, every_figure, live_trace, peak_at
from tests.support.signals import shape_check

MARKUP = "<a href='x'>%{y}</a></script>"


def named(figure, name):
    return next(part for part in figure["data"] if part["name"].startswith(name))


def test_every_figure_is_strict_json_that_plotly_accepts_with_labelled_axes():
    for figure in every_figure().values():
        checked = plotly.graph_objects.Figure(json.loads(json.dumps(figure, allow_nan=False)))
        assert checked.layout.xaxis.title.text
        assert checked.layout.yaxis.title.text
        assert {part.type for part in checked.data} == {"scatter"}


def test_drawing_does_not_import_plotly():
    code = (
        "import sys, streamer.plots as f; assert f.plotly_script().exists();"
        "assert 'plotly' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_figure_without_data_says_so():
    empty = [
        plots.trace_figure(fit_trace([], [], shape=None, polarity="auto")),
        plots.spectrum_figure(None),
        plots.rate_figure([plots.RatePoint(0, 60, 0, 0)]),
        plots.energy_figure([], "keV"),
        plots.noise_figure([0.1, 1], [None, 0]),
        plots.shape_figure(None),
        plots.shape_energy_figure([peak_at(1, 5)], "keV"),
    ]
    for figure in empty:
        assert figure["data"] == []
        assert figure["layout"]["annotations"][0]["text"].startswith("No ")


def test_reduction_keeps_extremes_and_holes():
    y = np.zeros(100_001)
    y[[777, 5000, 60_000]] = 9, -4, np.nan
    x, kept = envelope(np.arange(len(y)), y, 1000)
    assert len(x) < 1010
    assert {0, 777, 5000, 60_000, 100_000} <= set(x.tolist())
    assert np.array_equal(kept, y[x], equal_nan=True)


def test_rounding_keeps_a_small_signal_on_a_large_offset():
    values = 2.5 + 1e-7 * np.random.default_rng(0).normal(size=50)
    assert numbers(values) == pytest.approx(values, abs=1e-11, rel=0)


def test_an_overlay_is_scaled_to_the_same_live_time_and_bin_width():
    own = plots.Spectrum("A", [0, 1, 2], [5, 5], "keV", live_s=100)
    other = plots.Spectrum("B", [0, 2], [40], "keV", live_s=400)
    assert named(plots.spectrum_figure(own, other), "B")["y"] == [5, 5]


def test_rates_go_by_live_time_and_an_empty_bin_keeps_an_error():
    bins = [(0, 100, 20, 50), (100, 200, 0, 0), (200, 300, 0, 100)]
    rate = named(plots.rate_figure([plots.RatePoint(*one) for one in bins]), "Rate")
    assert (rate["x"], rate["y"]) == ([50, 250], [0.4, 0])
    assert (rate["error_y"]["array"][1], rate["error_y"]["arrayminus"][1]) == (0.01, 0)


def test_many_peaks_are_thinned_and_the_legend_says_so():
    (part,) = plots.energy_figure([peak_at(n, 5) for n in range(9000)], "keV")["data"]
    assert (part["name"], len(part["x"])) == ("Peaks, 1 in 3", 3000)


def test_the_mean_pulse_is_drawn_over_the_template_with_their_difference_in_percent():
    assert len(plots.shape_figure(DEFAULT_SHAPE)["data"]) == 1
    figure = plots.shape_figure(DEFAULT_SHAPE, shape_check(0.1))
    tops = [max(named(figure, name)["y"]) for name in ("Template", "Mean of 12", "Difference")]
    assert tops == pytest.approx([1, 1.1, 10], rel=1e-3)
    assert named(figure, "Difference")["yaxis"] == "y2"


def test_shape_against_energy_has_a_panel_for_each_figure_that_was_measured():
    peaks = [
        replace(peak_at(1, 5), chi2=1.2),
        replace(peak_at(2, 80), chi2=3.0, decay_ratio=0.5),
        peak_at(3, 9),
    ]
    figure = plots.shape_energy_figure(peaks, "keV")
    titles = [figure["layout"][name]["title"]["text"] for name in ("yaxis", "yaxis2")]
    assert titles == ["Decay ratio", "χ²/dof"]
    points = [(part["yaxis"], part["x"], part["y"]) for part in figure["data"]]
    assert points == [("y", [5, 80], [None, 0.5]), ("y2", [5, 80], [1.2, 3])]


@pytest.fixture
async def shown(tmp_path):
    """Opens a report of the named figures, and returns the page and its first plot."""
    async with chromium() as browser:

        async def show(*names, word="keV"):
            plots = [Plot(n, one) for n, one in every_figure(word).items() if n in (names or [n])]
            write_report(tmp_path / "r.html", word, [ReportSection(word, [word], plots)])
            page = await open_report(browser, tmp_path / "r.html", timezone_id="Asia/Tokyo")
            return page, page.locator(".plot").first

        yield show


async def test_outside_text_stays_text(shown):
    page, plot = await shown(word=MARKUP)
    assert await page.locator("a[*|href='x']").count() == 0
    assert await page.locator("h2").text_content() == MARKUP
    assert await plot.locator(".ytitle").text_content() == f"Signal ({MARKUP})"


async def test_the_data_fills_its_axes_and_dead_time_lies_on_it_in_local_time(shown):
    page, plot = await shown("trace", "log spectrum", "noise")
    tops = "plots => plots.slice(1).map(plot => 10 ** plot.layout.yaxis.range[1])"
    assert await page.locator(".plot").evaluate_all(tops) == pytest.approx([190, 1.6], rel=0.3)
    start = await plot.evaluate("plot => plot.layout.xaxis.range[0]")
    assert start.startswith("2023-11-15 07:13:20")
    assert await plot.locator(".scatterlayer .point").count() == 4
    area = await plot.locator(".nsewdrag").first.bounding_box()
    shade = await plot.locator(".layer-below .shapelayer path").first.bounding_box()
    assert (shade["x"] - area["x"]) / area["width"] == pytest.approx(110 / 300, abs=0.01)


async def test_ticks_are_plain_and_apart_and_a_mark_at_the_edge_keeps_its_label(shown):
    _, plot = await shown("noise")

    async def texts(figure, selector):
        await plot.evaluate("async (plot, f) => void (await StreamerFigures.draw(plot, f))", figure)
        return await plot.locator(selector).all_text_contents()

    trace = fit_trace([0, 1, 2], [29_998, 30_000, 30_002], shape=None, polarity="auto")
    assert "29999" in await texts(plots.trace_figure(trace), ".ytick")
    energies = plots.energy_figure([peak_at(1, 14), peak_at(2, 110)], "keV")
    assert await texts(energies, ".ytick") == ["20", "50", "100"]
    single = plots.shape_energy_figure([replace(peak_at(1, 82), chi2=1.0)], "keV")
    assert await texts(single, ".xtick") == ["10", "20", "50", "100", "200", "500"]
    hours = plots.energy_figure([peak_at(1, 5)], "keV", span_s=(EPOCH + 0.004, EPOCH + 21_600))
    marked = plots.annotated(hours, [MarkedPeriod("1", "run", EPOCH - 60, None)], [])
    assert await texts(marked, ".annotation-text") == ["run"]


async def test_zoom_survives_new_data_and_a_change_of_theme_but_not_of_key(shown):
    page, plot = await shown("trace")
    layout = "document.querySelector('.plot').layout"

    async def draw(until_s, key):
        figure = plots.trace_figure(live_trace(until_s), key=key)
        script = "async (plot, f) => (await StreamerFigures.draw(plot, f)).layout.xaxis.range"
        return await plot.evaluate(script, figure)

    whole = await draw(300, "A")
    assert await draw(305, "A") > whole
    area = await plot.locator(".nsewdrag").first.bounding_box()
    await page.mouse.move(area["x"] + 60, area["y"] + 60)
    await page.mouse.down()
    await page.mouse.move(area["x"] + 200, area["y"] + 60, steps=4)
    await page.mouse.up()
    await expect_true(page, f"!{layout}.xaxis.autorange")
    zoomed, ink = await plot.evaluate("plot => [plot.layout.xaxis.range, plot.layout.font.color]")
    await page.emulate_media(color_scheme="dark")
    await expect_true(page, f"{layout}.font.color != {ink!r}")
    assert await draw(310, "A") == zoomed
    assert await draw(300, "B") == whole
