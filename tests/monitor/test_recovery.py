import sqlite3
from contextlib import closing
from itertools import pairwise

import numpy as np
import pytest

from daq_sim import simulate
from streamer.channel.results import Peak, ResultChunk
from streamer.feed.formats import Block
from streamer.monitor import stored_outbox as courier
from streamer.monitor.ledger import Seam
from streamer.monitor.monitor import Moment
from streamer.store import recorder
from streamer.store.folder import FILE_NAME
from tests.support.live import ANALYSIS, pulses
from tests.support.stores import EPOCH, Station, stored_peaks, stored_spans

LENGTH = 18_000
SIGNALS = {"B": simulate("cell-b", hours=0.5, seed=3).samples["B"]}
LEARNING = {"analysis": {}}


def uninterrupted(folder, **sections):
    with Station(folder, **sections) as station:
        station.send(SIGNALS, 0, LENGTH)
        station.stop()
        return station.cells["B"]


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
            assert not station.afresh
            station.take_range(SIGNALS, start, stop, size=10)
            station.work(leave=random.integers(0, 40))
            heard |= {peak["id"]: peak for peak in station.deliver()}
            for received in station.backlog:
                station.keeper.analyse(received)
    with Station(tmp_path, **sections) as station:
        station.stop()
        heard |= {peak["id"]: peak for peak in station.deliver()}
        cell = station.cells["B"]
    expected = stored_peaks(tmp_path / "whole")
    assert len(expected) > 30
    assert stored_peaks(tmp_path) == expected
    assert list(heard) == [peak.id for peak in expected]
    assert (cell.peaks, cell.counts, cell.dead.fields()) == (
        whole.peaks,
        whole.counts,
        whole.dead.fields(),
    )
    for span_s in (600, 3600):
        assert (
            cell.history.last(span_s).energies.tolist()
            == whole.history.last(span_s).energies.tolist()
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
            assert not station.afresh
            station.take_range(signals, start, start + 900)
            station.work(fits=0)
            # A snapshot, and then a fit with no message between them.
            if random.random() < 0.5:
                station.keeper.recorder.snapshots_due |= station.cells
                station.commit()
            station.work(fits=random.integers(0, 2))
            waited += station.keeper.monitor.has_work
    with Station(tmp_path, **sections) as station:
        station.stop()
    assert waited > 3
    assert stored_peaks(tmp_path) == stored_peaks(tmp_path / "whole")


@pytest.mark.parametrize("harm", ["UPDATE snapshots SET data = x'00'", "DELETE FROM snapshots"])
def test_without_a_usable_snapshot_no_peak_is_lost_or_repeated(tmp_path, harm):
    uninterrupted(tmp_path / "whole")
    for start, stop in pairwise([0, 3000, 3050, 9000, 12_000, 16_000, LENGTH]):
        with Station(tmp_path) as station:
            assert station.afresh == (["B"] if start else [])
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


@pytest.mark.parametrize(("known_s", "again_s", "news"), [([99.9], 100.1, 0), ([], 99.9, 1)])
def test_a_pulse_that_a_fresh_analysis_moves_across_the_seam_counts_once(known_s, again_s, news):
    peak = Peak("id", "A", again_s, 0.0, 1.0, 0.1, "raw", 9.0, 9.0, False, "")
    chunks = [
        ResultChunk(s, s + 50, s + 50, 50, [peak] * (s < again_s < s + 50)) for s in (50, 100)
    ]
    (stretch,) = Seam(None, 100.0, known_s, []).trim(chunks)
    assert len(stretch.peaks) == news


def test_a_new_gain_applies_from_the_restart_and_rescales_the_spectrum(tmp_path):
    signals = {"A": pulses(600, [100, 290, 500])}
    with Station(tmp_path) as station:
        station.send(signals, 0, 3000)
    with Station(tmp_path, analysis=ANALYSIS | {"gain": 2.0}) as station:
        station.send(signals, 3000, 6000)
        assert station.cells["A"].history.last(600).energies == pytest.approx([100] * 3, abs=3)
    assert [peak.energy for peak in stored_peaks(tmp_path)] == pytest.approx([50, 100, 100], abs=3)


def test_a_flush_is_repeated_in_recovery(tmp_path):
    signals = {"A": pulses(200, [95, 150])}
    with Station(tmp_path) as station:
        station.send(signals, 0, 1000)
        station.keeper.monitor.tick(Moment(EPOCH + 60, 60.0), 60.0)
        station.commit()
    with Station(tmp_path) as station:
        assert not station.afresh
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
        assert not station.afresh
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
        assert list(station.cells) == ["new"]
        station.take(Block({"old": samples[1000:]}, 1000), EPOCH + later_s)
        station.stop()
        assert station.cells["old"].peaks == 2


def test_an_outage_waits_on_disk_and_is_delivered_in_order_once(tmp_path, monkeypatch):
    monkeypatch.setattr(courier, "_WINDOW", 5)
    uninterrupted(tmp_path)
    with Station(tmp_path) as station:
        station.commit()
        assert station.outbox.waiting_events == 5
        assert [peak["id"] for peak in station.deliver()] == [p.id for p in stored_peaks(tmp_path)]
    with Station(tmp_path) as station:
        station.commit()
        assert station.deliver() == []


@pytest.mark.parametrize("held_bytes", [2**24, 1])
def test_publishing_goes_on_with_a_full_disk_and_storing_resumes(tmp_path, monkeypatch, held_bytes):
    monkeypatch.setattr(recorder, "_RETRY_S", 0.0)
    monkeypatch.setattr(recorder, "_MAX_UNSTORED_SAMPLE_BYTES", held_bytes)
    signals = {"A": pulses(1200, [100, 400, 700, 1000])}
    with Station(tmp_path) as station:
        station.writer._db.execute("PRAGMA max_page_count = 1")
        station.send(signals, 0, 6000)
        assert "full" in station.keeper.recorder.error
        assert len(station.deliver()) == 2
        assert stored_peaks(tmp_path) == []
        station.writer._db.execute("PRAGMA max_page_count = 100000")
        station.send(signals, 6000, 9000)
        assert station.keeper.recorder.error is None
    with Station(tmp_path) as station:
        station.send(signals, 9000, 12_000)
        assert [peak["sample"] for peak in station.deliver()] == pytest.approx(
            [7000, 10_000], abs=3
        )
    assert len(stored_peaks(tmp_path)) == 4
