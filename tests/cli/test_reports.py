import json
import re
import signal
import sys

import numpy as np
import pytest

from streamer.cli.main import main
from streamer.offline import analysis_report
from streamer.offline.analysis import OfflineRun
from tests.support.browser import chromium, open_report
from tests.support.live import pulses
from tests.support.signals import SHAPE_FLAGS, save_csv, with_pulses
from tests.support.stores import Station


@pytest.fixture
def status_of(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    save_csv(tmp_path / "a.csv", A=with_pulses([1000.5, 2000.5], 3000), B=np.full(3000, np.nan))

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["streamer", *map(str, arguments)])
        try:
            main()
        except SystemExit as stop:
            return stop.code
        return 0

    handler = signal.getsignal(signal.SIGTERM)
    yield run
    signal.signal(signal.SIGTERM, handler)


def plots_in(path):
    """For each title, the curves of each plot that has it, by name."""
    plots = {}
    pattern = r'<b>([^<]*)</b><span>[^<]*</span></figcaption><div class="plot.*?json">([^<]*)'
    for title, source in re.findall(pattern, path.read_text("utf-8")):
        plots.setdefault(title, []).append({p["name"]: p for p in json.loads(source)["data"]})
    return plots


def test_a_report_shows_the_good_files_and_names_the_bad_one(status_of, tmp_path):
    save_csv(tmp_path / "b.csv", A=with_pulses([500.5], 3000))
    files = "a.csv", "b.csv", "absent.csv"
    assert status_of("analyze", *files, *SHAPE_FLAGS, "--report", "r.html") == 2
    plots = plots_in(tmp_path / "r.html")
    first, blank, second = plots["Trace and fit"]
    assert sorted(first["Peaks"]["x"]) == pytest.approx([101.8, 201.8], abs=0.2)
    assert (blank, len(second["Peaks"]["x"])) == ({}, 1)
    assert sum(plots["Energy spectrum"][0]["a:A"]["y"][:-1]) == 2
    assert re.search("Incomplete: [^<]*absent.csv", (tmp_path / "r.html").read_text("utf-8"))


def test_channels_past_the_limit_are_listed_without_plots(status_of, tmp_path, monkeypatch):
    monkeypatch.setattr(analysis_report, "MAX_PLOTTED_CHANNELS", 1)
    assert status_of("analyze", "a.csv", *SHAPE_FLAGS, "--report", "r.html") == 0
    assert len(plots_in(tmp_path / "r.html")["Trace and fit"]) == 1
    assert "<td>B</td>" in (tmp_path / "r.html").read_text("utf-8")


def test_a_run_that_is_stopped_still_leaves_its_report(status_of, tmp_path, monkeypatch):
    feed = OfflineRun.feed

    def feed_then_stop(run, piece):
        signal.raise_signal(signal.SIGINT)
        return feed(run, piece)

    monkeypatch.setattr(OfflineRun, "feed", feed_then_stop)
    status_of("analyze", "a.csv", *SHAPE_FLAGS, "--report", "r.html")
    assert "Incomplete: stopped early" in (tmp_path / "r.html").read_text("utf-8")


@pytest.mark.parametrize("command", ["analyze", "validate"])
@pytest.mark.parametrize(
    ("name", "cause"),
    [("a.csv", "would overwrite"), ("out", "another output"), ("no/r.html", "cannot write")],
)
def test_a_bad_name_is_refused_before_the_work(status_of, tmp_path, capsys, command, name, cause):
    assert status_of(command, "a.csv", "--output", "out", "--report", name) == 2
    assert cause in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["a.csv"]


def test_the_plots_of_a_validation_hold_its_figures(status_of, tmp_path):
    study = "--scenario", "cell-b", "--method", "wavelet", "--seeds", 2, "--hours", 0.3
    assert status_of("validate", *study, "--output", "v.json", "--report", "r.html") == 0
    (result,) = json.loads((tmp_path / "v.json").read_text())["results"]
    plots, overall = plots_in(tmp_path / "r.html"), [one["overall"] for one in result["cuts"]]
    for name in ("Efficiency", "Contamination"):
        expected = [100 * one[name.lower()]["value"] for one in overall]
        assert plots["Against the cut"][0][name]["y"] == pytest.approx(expected, rel=1e-5)
    (spectra,) = plots["Spectrum up to 200 keV"]
    counts = [sum(spectra[name]["y"][:-1]) for name in ("True", "Found, cut 1", "Found, cut 5")]
    expected = overall[0]["true_count"], overall[0]["found_count"], overall[4]["found_count"]
    assert counts == pytest.approx(expected, abs=1)
    assert {"Trace and fit", "Pulse shape"} <= plots.keys()


@pytest.mark.long
async def test_each_report_draws_offline_on_a_phone_without_an_error(status_of, tmp_path):
    recording = "a.csv", "--column", "A", *SHAPE_FLAGS
    commands = [
        ("analyze", *recording),
        ("validate", *recording, "--energy", 20, "--pulses", 4),
        ("validate", "--scenario", "cell-a", "--method", "matched", "--seeds", 1, "--hours", 0.2),
    ]
    async with chromium() as browser:
        for command in commands:
            assert status_of(*command, "--report", "r.html") == 0
            phone = {"width": 390, "height": 800}
            page = await open_report(browser, tmp_path / "r.html", viewport=phone)
            drawn = await page.locator(".plot:has(.scatterlayer .trace)").count()
            assert drawn == await page.locator(".plot").count() >= 5
            assert await page.evaluate("document.documentElement.scrollWidth") <= 390


def test_a_data_folder_gets_a_report_too(status_of, tmp_path):
    (tmp_path / "data").mkdir()
    with Station(tmp_path / "data") as station:
        station.send({"A": pulses(600, [100, 300, 500])}, 0, 6000)
        station.stop()
    assert status_of("analyze", "data", *SHAPE_FLAGS, "--report", "r.html") == 0
    (trace,) = plots_in(tmp_path / "r.html")["Trace and fit"]
    assert len(trace["Peaks"]["x"]) == 3
    assert np.nanmax(np.abs(np.array(trace["Residuals"]["y"], dtype=float))) < 5
