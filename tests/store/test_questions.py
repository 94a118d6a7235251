"""What is asked of a stored week: spectra, trends and tables, with its marks."""

import csv
import math

import numpy as np
import pandas as pd
import pytest

import streamer
from streamer.errors import InputError
from streamer.store.reader import Reader
from streamer.store.writer import Writer
from tests.support import week
from tests.support.commands import invoke
from tests.support.live import config
from tests.support.manual import examples
from tests.support.stores import Station
from tests.support.week import DAY_S, END, HOUR_S, SOURCE, START, TRANSFER

MARKS = [
    {"label": "source out", "since": START, "until": SOURCE[0]},
    {"label": "source in", "since": SOURCE[0], "until": SOURCE[1], "channel": "B"},
    {"label": "source out", "since": SOURCE[1]},
    {"label": "=transfer", "since": TRANSFER[0], "until": TRANSFER[1], "exclude": True},
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    file = week.copy_week(tmp_path_factory.mktemp("week"))
    with Station(file.parent, file) as station:
        assert all(station.ask("mark", **mark).ok for mark in MARKS)
        station.ask("calibrate", channel="B", gain=week.KEV_PER_VOLT, unit="keV")
    return file.parent


@pytest.fixture
def store(folder):
    return streamer.open_store(folder)


def exported(folder, *flags):
    lines = invoke("export", "--data-dir", folder, "-o", "-", *flags).stdout.splitlines()
    return list(csv.DictReader(lines))


def test_a_spectrum_is_the_peaks_and_the_live_time_of_its_label_less_what_is_excluded(store):
    peaks, spans = pd.DataFrame(store.peaks("B")), pd.DataFrame(store.live_time("B"))
    for label, days in (("source in", 2), ("source out", 4.75), ("=transfer", 0.25)):
        bins = pd.DataFrame(store.spectrum("B", label=label, low=4, high=16, width=0.5))
        own = peaks[peaks.label.str.contains(label) & (peaks.excluded == (label == "=transfer"))]
        assert bins.counts.tolist() == np.histogram(own.energy, np.arange(4, 16.1, 0.5))[0].tolist()
        assert bins.live_time[0] == pytest.approx(days * DAY_S, rel=0.03)
        per_day = bins.counts / 0.5 / (bins.live_time / DAY_S)
        assert np.allclose([bins.rate, bins.rate_error * np.sqrt(bins.counts)], per_day)
    live_s = spans[spans.state == "live"].seconds.sum()
    assert store.spectrum("B")["live_time"][0] == pytest.approx(live_s, abs=0.01)
    assert spans.seconds.sum() == pytest.approx(END - START)
    assert spans[spans.reason == "excluded"].seconds.sum() == pytest.approx(6 * HOUR_S, rel=0.03)
    assert store.spectrum("A", label="source in")["live_time"][0] == 0


def test_the_difference_of_two_labels_is_the_source(store):
    def line(**labels):
        return pd.DataFrame(store.spectrum("B", low=6.5, high=8.1, width=1.6, **labels)).iloc[0]

    source, without = line(label="source in"), line(label="source out")
    difference = line(label="source in", minus="source out")
    simulated = (week.SOURCE_FACTOR - 1) * 0.4 * 0.002 * DAY_S / 1.6
    assert abs(difference.rate - simulated) < 3 * difference.rate_error
    assert difference.rate_error == pytest.approx(math.hypot(source.rate_error, without.rate_error))


def test_an_empty_bin_has_the_poisson_upper_limit_and_cuts_split_the_peaks(store):
    empty = pd.DataFrame(store.spectrum("B", low=5000, high=5001, width=1)).iloc[0]
    assert (empty.rate_low, empty.rate_high * empty.live_time / DAY_S) == (
        0,
        pytest.approx(1.841, 1e-3),
    )

    def total(**cuts):
        return store.spectrum("B", high=1000, **cuts)["counts"].sum()

    for cut in ("pileup", "coincident"):
        assert 0 < total(**{cut: True}) == total() - total(**{cut: False})
    peaks = pd.DataFrame(store.peaks("B"))
    assert total(flagged=False) == ((peaks["flags"] == "") & ~peaks.excluded).sum()


def test_trends_follow_the_simulated_cell_and_its_thermometer(store):
    trend = pd.DataFrame(store.trends("B", START + DAY_S, SOURCE[1]))
    swing_kev = 100 + 2 * np.sin(2 * np.pi * (trend.time - START) / 72_000)
    assert np.median(np.abs(trend.baseline * trend.gain - swing_kev)) < 0.3
    assert (trend.noise_rms * trend.gain).median() == pytest.approx(1, abs=0.05)
    assert (trend.decay * trend.decay_ratio).median() == pytest.approx(30, rel=0.03)
    assert trend.live_fraction.mean() > 0.98
    rates = trend.groupby("label").rate.mean()
    assert rates["source in"] / rates["source out"] == pytest.approx(week.SOURCE_FACTOR, rel=0.2)
    slow = store.trends("T_mc", "2026-03-07T01:00", pd.Timestamp("2026-03-07T03:00+01:00"))
    assert slow["value"] == pytest.approx(week.temperature_mk(TRANSFER[0] + HOUR_S), abs=0.1)
    assert (len(slow["time"]), set(slow["label"])) == (60, {"source out; =transfer"})


def test_the_manuals_pandas_recipe_runs(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "fridge1").symlink_to(folder)
    (recipe,), made = examples("store.md", "python"), {}
    exec(recipe, made)
    assert len(made["daily_median"]) == 7
    calm = made["together"].query("value < 15")
    assert calm["baseline"].corr(calm["value"]) > 0.9
    assert made["source"].set_index("energy_low")["rate"].idxmax() == pytest.approx(7.2)


def test_trends_outlive_the_samples(tmp_path):
    week.copy_week(tmp_path)
    store = streamer.open_store(tmp_path)
    before = pd.DataFrame(store.trends(until=START + DAY_S))
    writer = Writer(tmp_path, config().store)
    writer.pack()
    writer.progress.age_s += 31 * DAY_S
    writer.prune()
    writer.close()
    assert [len(store.samples(name)["time"]) for name in store.channels] == [0, 0, 0]
    pd.testing.assert_frame_equal(pd.DataFrame(store.trends(until=START + DAY_S)), before)
    assert set(before.channel) == {"A", "B", "T_mc"}


def test_exports_carry_the_marks_as_text(folder, tmp_path):
    peaks = exported(folder, "--label", "=transfer", "--channel", "B")
    assert {(row["label"], row["excluded"], row["unit"]) for row in peaks} == {
        ("source out; =transfer", "true", "raw")
    }
    assert exported(folder, "--marks", "--label", "=transfer")[0]["label"] == "'=transfer"
    assert exported(folder, "--changes")[0]["text"] == "gain from 1 raw to 50 keV"
    assert len(exported(folder, "--trends", "--channel", "A", "--until", START + HOUR_S)) == 60
    for flag in ("--marks", "--changes", "--trends", "--live-time"):
        invoke("export", "--data-dir", folder, flag, "--since", END - 60, "-o", tmp_path / "a.pq")
        assert len(pd.read_parquet(tmp_path / "a.pq")) > 0


def test_calibrate_leaves_excluded_peaks_out_and_starts_from_the_present_gain(folder, store):
    text = invoke("calibrate", folder, "--line", 7.3, "--near", 7.3, "--channel", "B").stdout
    peaks = pd.DataFrame(store.peaks("B"))
    assert f"{((peaks['flags'] == '') & ~peaks.excluded).sum()} peaks" in text
    assert float(text.partition("gain = ")[2].split()[0]) == pytest.approx(50, rel=0.01)


def test_one_in_so_many_peaks_are_spread_over_the_whole_range(folder):
    with Reader(folder) as reader:
        total = len(list(reader.peaks("B")))
        times = [one.peak.timestamp for one in reader.records_between("B", 0, every=10)]
    assert len(times) == pytest.approx(total / 10, rel=0.15)
    assert np.diff([START, *times, END]).max() < DAY_S / 2


@pytest.mark.parametrize(
    ("ask", "cause"),
    [
        (lambda store: store.peaks("Z"), "no channel 'Z'"),
        (lambda store: store.peaks("B", label="sourcein"), "'source in'"),
        (lambda store: store.samples("B", "yesterday"), "since: should be"),
        (lambda store: store.trends("B", END, START), "before until"),
        (lambda store: store.spectrum("T_mc"), "slow channel"),
        (lambda store: store.spectrum("B", width=1e-9), "16384"),
        (lambda store: streamer.open_store(store.folder / "none"), "not a monitor's data folder"),
    ],
)
def test_a_bad_question_is_refused_with_its_cause(store, ask, cause):
    with pytest.raises(InputError, match=cause):
        ask(store)
