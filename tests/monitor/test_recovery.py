import sqlite3
from contextlib import closing
from itertools import pairwise

import numpy as np
import pytest

from daq_sim import simulate
from streamer.channel import checkpoint
from streamer.channel.overlap import Overlap
from streamer.feed.formats import Block
from streamer.feed.subscriber import Moment
from streamer.fit.results import FitResult, Pulse
from streamer.store import outbox as stored_outbox
from streamer.store import recorder
from streamer.store.folder import FILE_NAME
from tests.support.brokers import waiting_events
from tests.support.live import ANALYSIS, pulses
from tests.support.signals import with_pulses
from tests.support.stores import EPOCH, Station, stored_peaks, stored_spans

LENGTH = 18_000
SIGNALS = {"B": simulate("cell-b", hours=0.5, seed=3).samples["B"]}
LEARNING = {"analysis": {}}


def uninterrupted(folder, **sections):
    with Station(folder, **sections) as station:
        station.send(SIGNALS, 0, LENGTH)
        station.stop()
        return station.channels["B"]


def seconds(spans, dead):
    assert all(one.stop_s == other.start_s for one, other in pairwise(spans))
    return sum(span.stop_s - span.start_s for span in spans if bool(span.reason) == dead)


def damage(folder, statement):
    with closing(sqlite3.connect(folder / FILE_NAME)) as db, db:
        db.execute(statement)


@pytest.mark.parametrize("sections", [{}, LEARNING, {"analysis": ANALYSIS | {"method": "wavelet"}}])
def test_kills_at_any_moment_leave_the_results_of_an_uninterrupted_run(tmp_path, sections):
    whole = uninterrupted(tmp_path / "whole", **sections)
    random, heard = np.random.default_rng(1), {}
    for start, stop in pairwise(
        [0, 20, 700, *sorted(random.integers(800, LENGTH, 4).tolist()), LENGTH]
    ):
        with Station(tmp_path, **sections) as station:
            assert not station.loop.relearned
            station.take_range(SIGNALS, start, stop, size=10)
            station.work(leave=random.integers(0, 40))
            heard |= {peak["id"]: peak for peak in station.deliver()}
            for received in station.backlog:
                station.loop.receive(received)
    with Station(tmp_path, **sections) as station:
        station.stop()
        heard |= {peak["id"]: peak for peak in station.deliver()}
        cell = station.channels["B"]
    expected = stored_peaks(tmp_path / "whole")
    assert len(expected) > 30
    assert stored_peaks(tmp_path) == expected
    assert list(heard) == [peak.id for peak in expected]
    assert cell.processor.totals == whole.processor.totals
    for span_s in (600, 3600):
        assert (
            cell.history.last(span_s).records["height"].tolist()
            == whole.history.last(span_s).records["height"].tolist()
        )
        assert cell.history.last(span_s).live_s == pytest.approx(whole.history.last(span_s).live_s)


@pytest.mark.parametrize("sections", [{}, LEARNING])
def test_a_kill_while_fits_wait_changes_no_result(tmp_path, sections):
    signals = {"A": SIGNALS["B"] * 2, **SIGNALS}
    with Station(tmp_path / "whole", **sections) as station:
        station.send(signals, 0, LENGTH)
        station.stop()
    random, waited = np.random.default_rng(2), 0
    for start in range(0, LENGTH, 900):
        with Station(tmp_path, **sections) as station:
            assert not station.loop.relearned
            station.take_range(signals, start, start + 900)
            station.work(fits=0)
            # A checkpoint while fits wait, and then a fit with no message between them.
            if random.random() < 0.5:
                for channel in station.channels.values():
                    channel.checkpoint_due_s = 0.0
                station.work(fits=1)
            station.work(fits=random.integers(0, 2))
            waited += station.monitor.has_work
    with Station(tmp_path, **sections) as station:
        station.stop()
    assert waited > 3
    assert stored_peaks(tmp_path) == stored_peaks(tmp_path / "whole")


@pytest.mark.parametrize("harm", ["UPDATE checkpoints SET data = x'00'", "DELETE FROM checkpoints"])
def test_without_a_usable_checkpoint_no_peak_is_lost_or_repeated(tmp_path, harm):
    uninterrupted(tmp_path / "whole")
    for start, stop in pairwise([0, 3000, 3050, 9000, 12_000, 16_000, LENGTH]):
        with Station(tmp_path) as station:
            assert station.loop.relearned == (["B"] if start else [])
            station.send(SIGNALS, start, stop)
        damage(tmp_path, harm)
    with Station(tmp_path) as station:
        station.stop()
    found, expected = (
        [p.sample for p in stored_peaks(f) if p.significance > 8]
        for f in (tmp_path, tmp_path / "whole")
    )
    assert found == pytest.approx(expected, abs=3)
    spans = stored_spans(tmp_path, "B")
    assert seconds(spans, dead=True) + seconds(spans, dead=False) == pytest.approx(LENGTH / 10)


@pytest.mark.parametrize(
    ("reported", "found_again", "new"),
    [([99], [101], []), ([], [99], [99]), ([], [80], []), ([99], [96, 99.1, 102], [96, 102])],
)
def test_a_pulse_that_a_replay_moves_across_the_frontier_counts_once(reported, found_again, new):
    overlap, pulses = Overlap(100, reported), [Pulse(at, 9.0, 1.0, 9.0, 9.0) for at in found_again]
    before, after = (
        overlap.new_part(FitResult(at, at + 50, [p for p in pulses if at <= p.onset < at + 50]), 5)
        for at in (50, 100)
    )
    assert (before, [pulse.onset for pulse in after.pulses]) == (None, new)


def test_restarts_with_other_thresholds_publish_fast_pulses_once(tmp_path):
    onsets = np.arange(300, 40_000, 187.3)
    signals = {"A": with_pulses(onsets, 40_300)}
    fast = {"rate": 1000.0, "rise": 0.011, "decay": 0.03, "polarity": "positive"}
    for run, (start, stop) in enumerate(pairwise([*range(0, 40_000, 3350), 40_300])):
        with Station(tmp_path, analysis=fast | {"threshold": 5.0 + run % 2}) as station:
            assert station.loop.relearned == (["A"] if run else [])
            station.send(signals, start, stop, rate_hz=1000)
            if stop == 40_300:
                station.stop()
    assert [peak.sample for peak in stored_peaks(tmp_path)] == pytest.approx(onsets, abs=2)


def test_an_upgrade_that_changes_the_fit_keeps_template_ids_and_counters(tmp_path, monkeypatch):
    whole = uninterrupted(tmp_path / "whole", **LEARNING)
    with Station(tmp_path, **LEARNING) as station:
        station.send(SIGNALS, 0, 12_000)
    monkeypatch.setitem(checkpoint.VERSIONS, "fit", checkpoint.VERSIONS["fit"] + 1)
    with Station(tmp_path, **LEARNING) as station:
        processor = station.channels["B"].processor
        assert (station.loop.relearned, processor.status().shape_source) == (["B"], "learned")
        station.send(SIGNALS, 12_000, LENGTH)
        station.stop()
    found, expected = (
        [peak for peak in stored_peaks(folder) if peak.significance > 8]
        for folder in (tmp_path, tmp_path / "whole")
    )
    assert [p.sample for p in found] == pytest.approx([p.sample for p in expected], abs=3)
    assert len({peak.id.rsplit("-", 1)[0] for peak in found}) == 1
    assert processor.totals.samples == whole.processor.totals.samples


def test_samples_that_are_no_longer_stored_become_dead_time_and_repeat_no_peak(tmp_path):
    signals = {"A": pulses(1500, range(30, 1500, 50))}
    with Station(tmp_path) as station:
        station.send(signals, 0, 7000)
        station.send(signals, 7000, 9000)
    damage(tmp_path, "DELETE FROM chunks")
    damage(tmp_path, "DELETE FROM journal")
    with Station(tmp_path) as station:
        station.send(signals, 9000, 15_000)
        station.stop()
    onsets = [round(peak.sample / 10) for peak in stored_peaks(tmp_path)]
    assert len(onsets) == len(set(onsets)) >= 28
    spans = stored_spans(tmp_path, "A")
    assert seconds(spans, dead=True) + seconds(spans, dead=False) == pytest.approx(1500)


def test_a_new_gain_applies_from_the_restart_and_keeps_the_fit(tmp_path):
    signals = {"A": pulses(600, [100, 290, 500])}
    with Station(tmp_path) as station:
        station.send(signals, 0, 3000)
    with Station(tmp_path, analysis=ANALYSIS | {"gain": 2.0}) as station:
        assert not station.loop.relearned
        station.send(signals, 3000, 6000)
        assert station.channels["A"].history.last(600).records["height"] == pytest.approx(
            [50] * 3, abs=3
        )
    assert [peak.energy for peak in stored_peaks(tmp_path)] == pytest.approx([50, 100, 100], abs=3)


def test_a_flush_is_repeated_in_recovery(tmp_path):
    signals = {"A": pulses(200, [95, 150])}
    with Station(tmp_path) as station:
        station.send(signals, 0, 1000)
        station.monitor.tick(Moment(EPOCH + 60, 60.0), 60.0)
        station.commit()
    with Station(tmp_path) as station:
        assert not station.loop.relearned
        station.send(signals, 1000, 2000)
        station.stop()
    assert [peak.sample for peak in stored_peaks(tmp_path)] == pytest.approx([950, 1500], abs=3)


@pytest.mark.parametrize("numbered", [True, False])
def test_the_time_for_which_the_monitor_was_down_is_dead_time(tmp_path, numbered):
    samples = pulses(100, [30])
    for first in (0, 50_000, 52_000):
        with Station(tmp_path) as station:
            for index in range(first, first + 1000, 10):
                block = Block({"A": samples[index - first :][:10]}, index if numbered else None)
                station.take(block, EPOCH + index / 10)
            station.work()
    with Station(tmp_path) as station:
        assert not station.loop.relearned
        station.stop()
    spans = stored_spans(tmp_path, "A")
    assert seconds(spans, dead=True) + seconds(spans, dead=False) == pytest.approx(5300)
    assert 250 < seconds(spans, dead=False) <= 300


def test_a_long_silent_channel_comes_back_only_when_it_is_heard(tmp_path):
    samples, later_s = pulses(200, [50, 150]), 8 * 86400
    with Station(tmp_path) as station:
        station.take(Block({"old": samples[:1000]}, 0), EPOCH)
        station.take(Block({"new": samples[:1000]}, 0), EPOCH + later_s)
        station.stop()
    with Station(tmp_path) as station:
        assert list(station.channels) == ["new"]
        station.take(Block({"old": samples[1000:]}, 1000), EPOCH + later_s)
        station.stop()
        assert station.channels["old"].processor.totals.peaks == 2


def test_an_outage_waits_on_disk_and_is_delivered_in_order_once(tmp_path, monkeypatch):
    monkeypatch.setattr(stored_outbox, "_WINDOW", 5)
    uninterrupted(tmp_path)
    with Station(tmp_path) as station:
        station.commit()
        assert waiting_events(station.outbox) == 5
        assert [peak["id"] for peak in station.deliver()] == [p.id for p in stored_peaks(tmp_path)]
    with Station(tmp_path) as station:
        station.commit()
        assert station.deliver() == []


def test_events_that_could_not_be_read_are_kept_when_newer_ones_are_delivered(tmp_path):
    signals = {"A": pulses(1200, [100, 400, 700, 1000])}
    with Station(tmp_path) as station:
        station.send(signals, 0, 6000)
    with Station(tmp_path) as station:
        station.writer._db.execute("ALTER TABLE outbox RENAME TO unreadable")
        station.send(signals, 6000, 9000)
        assert [round(peak["sample"], -2) for peak in station.deliver()] == [7000]
        station.writer._db.execute("ALTER TABLE unreadable RENAME TO outbox")
        station.loop.commit(last=True)
    with Station(tmp_path) as station:
        station.commit()
        assert [round(peak["sample"], -2) for peak in station.deliver()] == [1000, 4000]


@pytest.mark.parametrize("held_bytes", [2**24, 1])
def test_publishing_goes_on_with_a_full_disk_and_storing_resumes(tmp_path, monkeypatch, held_bytes):
    monkeypatch.setattr(recorder, "_RETRY_S", 0.0)
    monkeypatch.setattr(recorder, "_MAX_UNSTORED_SAMPLE_BYTES", held_bytes)
    signals = {"A": pulses(1200, [100, 400, 700, 1000])}
    with Station(tmp_path) as station:
        station.writer._db.execute("PRAGMA max_page_count = 1")
        station.send(signals, 0, 6000)
        assert "full" in station.loop.recorder.error
        assert len(station.deliver()) == 2
        assert stored_peaks(tmp_path) == []
        station.writer._db.execute("PRAGMA max_page_count = 100000")
        station.send(signals, 6000, 9000)
        assert station.loop.recorder.error is None
    with Station(tmp_path) as station:
        station.send(signals, 9000, 12_000)
        assert [peak["sample"] for peak in station.deliver()] == pytest.approx(
            [7000, 10_000], abs=3
        )
    assert len(stored_peaks(tmp_path)) == 4
