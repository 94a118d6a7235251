"""A feed whose clock or sample rate misbehaves, through the monitor, the store and its readers."""

import json
from dataclasses import replace

import numpy as np
import pytest

from daq_sim import SCENARIOS, simulate
from streamer.feed.formats import Block
from streamer.offline.analysis_report import channel_plots
from streamer.offline.jobs import FolderJob
from streamer.store import export
from streamer.store.export_samples import sample_rows
from streamer.store.period import Period
from streamer.store.reader import Reader
from streamer.store.time_range import TimeRange
from streamer.web import panels, trace_panels
from streamer.web.channel_view import channel_view
from tests.support.live import config, pulses
from tests.support.stores import EPOCH, Station, stored_peaks

DAY_S = 86400.0
ONSETS_S = np.arange(30, 590, 40)
SIGNAL = pulses(600, ONSETS_S)
CLOCKS = {
    "sane": lambda at_s: EPOCH + at_s,
    "back a day": lambda at_s: EPOCH + at_s - DAY_S * (at_s >= 300),
    "back a minute": lambda at_s: EPOCH + at_s - 60 * (at_s >= 300),
    "forward an hour": lambda at_s: EPOCH + at_s + 3600 * (at_s >= 300),
    "forward a year": lambda at_s: EPOCH + at_s + 365 * DAY_S * (at_s >= 300),
    "always 0": lambda at_s: 0.0,
    "stops": lambda at_s: EPOCH + min(at_s, 300),
    "one a day ahead": lambda at_s: EPOCH + at_s + DAY_S * (at_s == 300),
    "one a minute behind": lambda at_s: EPOCH + at_s - 60 * (at_s == 300),
    "a day ahead for a while": lambda at_s: EPOCH + at_s + DAY_S * (300 <= at_s < 320),
}
HARMLESS = ("sane", "one a day ahead", "one a minute behind")


def play(station, clock, indexed, size=20):
    for first in range(0, len(SIGNAL), size):
        samples = dict.fromkeys("AB", SIGNAL[first : first + size])
        block = Block(samples, first if indexed else None, clock(first / 10))
        station.take(block, EPOCH + (first + size) / 10)
        if first % 1000 == 0:
            station.work()
            station.writer.pack()
    station.stop()


def rows(folder, table, *span):
    with Reader(folder) as reader:
        return list(table(export.Selection(reader, [], TimeRange(*span))))[1:]


def raised(folder):
    with Reader(folder) as reader:
        events = [json.loads(one.entry) for one in reader.alarms()]
    return [(event["channel"], event["name"]) for event in events if event["action"] == "raised"]


@pytest.mark.parametrize(
    ("name", "indexed", "rate"),
    [(name, False, 10.0) for name in CLOCKS]
    + [
        (name, True, None)
        for name in ("back a day", "forward a year", "always 0", "one a day ahead")
    ],
)
def test_live_time_order_and_ranges_hold_whatever_the_clock_does(tmp_path, name, indexed, rate):
    shape = {"rise": 1.1, "decay": 3.0, "polarity": "positive", "rate": rate}
    with Station(tmp_path, analysis=shape) as station:
        play(station, CLOCKS[name], indexed)
        spectrum = station.deliver("A/spectrum")[-1]
    assert sum(spectrum["counts"]) + spectrum["overflow"] == len(ONSETS_S)
    assert spectrum["live_time"] == pytest.approx(600, abs=2)
    assert raised(tmp_path) == ([] if name in HARMLESS else [("A", "clock"), ("B", "clock")])

    peaks = rows(tmp_path, export.peak_rows)
    assert [row[3] / 10 for row in peaks] == pytest.approx(np.repeat(ONSETS_S, 2), abs=0.3)
    times, *columns = np.array(rows(tmp_path, sample_rows)).T
    assert np.array_equal(columns, [SIGNAL, SIGNAL])
    assert [row[2] for row in peaks] == pytest.approx([times[int(r[3])] for r in peaks], abs=0.1)
    if name not in ("always 0", "stops"):
        clock = CLOCKS["sane" if name in HARMLESS else name]
        assert times == pytest.approx([clock(at / 10) for at in range(6000)], abs=1e-3, rel=0)

    for start in times[[1000, 2500, 4000]] - 0.05:
        span, inside = (start, start + 100), (times >= start) & (times < start + 100)
        assert [row[1] for row in rows(tmp_path, sample_rows, *span)] == list(SIGNAL[inside])
        assert rows(tmp_path, export.peak_rows, *span) == [
            row for row in peaks if span[0] <= row[2] < span[1]
        ]
        seconds = sum(row[3] for row in rows(tmp_path, export.span_rows, *span))
        assert seconds == pytest.approx(2 * inside.sum() / 10, abs=0.5)

    with Reader(tmp_path) as reader:
        points = panels.rate_points(Period.newest(reader, "A", 1800))
    assert sum(one.count for one in points) == len(ONSETS_S)
    assert sum(one.live_s for one in points) == pytest.approx(600, abs=2)
    assert points[-1].stop_s - points[0].start_s == pytest.approx(600, abs=0.1)


def test_a_pulse_is_drawn_from_its_own_samples_where_the_clock_passed_twice(tmp_path):
    with Station(tmp_path) as station:
        play(station, CLOCKS["back a minute"], indexed=True)
        view = channel_view(station.monitor, "A", 60, with_noise=False)
    with Reader(tmp_path) as reader:
        for peak in list(reader.peaks("A"))[6:8]:
            raw = trace_panels.pulse(reader, view, peak.timestamp)["data"][0]
            assert list(raw["x"]) == sorted(raw["x"])
            assert max(raw["y"]) - min(raw["y"]) > 0.9 * peak.energy


@pytest.mark.parametrize("name", ["back a day", "forward a year"])
def test_the_report_of_a_data_folder_has_true_rates_and_names_the_step(tmp_path, name):
    with Station(tmp_path) as station:
        play(station, CLOCKS[name], indexed=True)
    job = FolderJob(tmp_path, "A", config(), plotted=True)
    *_, (_, summary) = job(lambda: False)
    channel_plots(summary, summary.plot_data)
    points = summary.plot_data.time_bins.rates(summary.plot_data.dead)
    assert sum(one.live_s for one in points) == pytest.approx(600, abs=2)
    assert max(one.count for one in points) <= 5
    assert name.split()[0] in summary.clock_problem


@pytest.mark.parametrize(
    ("rate_hz", "indexed", "pause_s", "size", "jitter_s"),
    [
        (20, True, 30, 10, 0.0),
        (20, True, 30, 1, 0.01),
        (20, False, 0, 10, 0.0),
        (5, False, 0, 10, 0.01),
        (5, False, 30, 1, 0.0),
        (10.4, True, 0, 10, 0.0),
    ],
)
def test_a_new_sample_rate_is_followed_and_old_samples_keep_their_times(
    tmp_path, rate_hz, indexed, pause_s, size, jitter_s
):
    random, sent, truth = np.random.default_rng(0), [], []
    scenario = SCENARIOS["cell-a"]
    with Station(tmp_path, analysis={}) as station:
        for seed, (rate, start_s) in enumerate([(10, 0), (rate_hz, 900 + pause_s)]):
            run = simulate(replace(scenario, rate_hz=rate), hours=0.25, seed=seed + 3)
            samples, numbered = run.samples["A"], 0 if pause_s else len(sent)
            truth += list(EPOCH + start_s + run.truth["A"].onset_s)
            for first in range(0, len(samples), size):
                time_s = EPOCH + start_s + first / rate + random.uniform(-jitter_s, jitter_s)
                index = numbered + first if indexed else None
                block = Block({"A": samples[first : first + size]}, index, time_s)
                station.take(block, time_s + size / rate)
            sent += [(EPOCH + start_s + at / rate, value) for at, value in enumerate(samples)]
            station.work()
            station.writer.pack()
        station.stop()
        status = station.deliver("A/status")[-1]
    assert status["sample_rate"] == rate_hz
    # A small change takes some seconds to show, and a pulse in them may get a faint companion.
    found = [one.timestamp for one in stored_peaks(tmp_path) if one.energy > 3 * (rate_hz == 10.4)]
    assert found == pytest.approx(truth, abs=1.5, rel=0)
    assert {name for _, name in raised(tmp_path)} <= {"clock"}
    exported, sent = np.array(rows(tmp_path, sample_rows)), np.array(sent)
    assert np.array_equal(exported[:, 1], sent[:, 1])
    errors_s = np.abs(exported[:, 0] - sent[:, 0])
    assert errors_s[:9000].max() < 0.02
    assert errors_s[10_000:].max() < 0.02
    seconds = sum(row[3] for row in rows(tmp_path, export.span_rows))
    assert seconds == pytest.approx(1800 + pause_s, abs=3)


def test_a_given_rate_that_the_times_contradict_raises_the_alarm_until_they_agree(tmp_path):
    def clock(at_s):
        return EPOCH + at_s + min(at_s, 100)

    with Station(tmp_path, alarms={"delay_s": 60}) as station:
        play(station, clock, indexed=True)
        messages = station.deliver("A/alarm/clock")
    assert "check --rate" in messages[0]["message"]
    assert [one["active"] for one in (messages[0], messages[-1])] == [True, False]


def test_a_restart_of_the_monitor_while_a_block_is_held_loses_nothing(tmp_path):
    blocks = [
        Block({"A": SIGNAL[at : at + 20]}, None, CLOCKS["one a day ahead"](at / 10))
        for at in range(0, 6000, 20)
    ]
    for some in (blocks[:151], blocks[151:]):
        with Station(tmp_path) as station:
            for block in some:
                station.take(block)
            station.work()
    with Station(tmp_path) as station:
        station.stop()
    found = [peak.timestamp - EPOCH for peak in stored_peaks(tmp_path)]
    assert found == pytest.approx(ONSETS_S, abs=0.3)
