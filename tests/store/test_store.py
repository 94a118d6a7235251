import pickle
import sqlite3
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamer.channel.peak_records import PeakRecord
from streamer.config import StoreConfig, load_config
from streamer.errors import InputError
from streamer.feed.formats import Block
from streamer.store import folder as folders
from streamer.store.folder import FILE_NAME, folder_of
from streamer.store.messages import stored_steps
from streamer.store.parts import Parts, PartsBuilder
from streamer.store.reader import Reader
from streamer.store.rows import Changes
from streamer.store.samples import stored_samples
from streamer.store.writer import Writer
from tests.support.live import pulses
from tests.support.plots import peak_at
from tests.support.stores import EPOCH, Station, stored_peaks

SIGNALS = {"A": pulses(600, [100, 300, 500])}


def run_sql(folder, script):
    with closing(sqlite3.connect(folder / FILE_NAME)) as db:
        db.executescript(script)


def sample_count(folder):
    with Reader(folder) as reader:
        return sum(len(trace.values) for trace in stored_samples(reader, "A"))


messages = st.tuples(
    st.dictionaries(st.integers(1, 4), st.lists(st.floats(), max_size=4), min_size=1),
    st.none() | st.integers(-(2**53), 2**53),
    st.none() | st.floats(-1e11, 1e11),
)


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.lists(messages, min_size=1, max_size=6))
def test_messages_come_back_exactly_channel_by_channel(sent):
    builder = PartsBuilder()
    for number, (samples, index, time_s) in enumerate(sent):
        block = Block({str(key): np.array(own) for key, own in samples.items()}, index, time_s)
        builder.add(number, list(samples), block, 1.0)
    back = Parts.decode(builder.build().encode()).by_channel()
    assert set(back) == {channel for samples, _, _ in sent for channel in samples}
    for channel, parts in back.items():
        np.testing.assert_equal(
            [
                (e.samples.tolist(), e.first_index, e.time_s)
                for e in Parts.decode(parts.encode()).entries()
            ],
            [
                (samples[channel], index, time_s)
                for samples, index, time_s in sent
                if channel in samples
            ],
        )


def test_a_second_monitor_is_refused_until_the_first_has_gone(tmp_path):
    with Station(tmp_path), pytest.raises(InputError, match="another monitor"):
        Writer(tmp_path, StoreConfig())
    Writer(tmp_path, StoreConfig()).close()


@pytest.mark.parametrize(
    ("harm", "cause"),
    [
        (lambda path: run_sql(path.parent, "PRAGMA user_version = 99"), "newer version"),
        (lambda path: run_sql(path.parent, "PRAGMA application_id = 0"), "another program"),
        (lambda path: path.write_text("time,A\n" * 100), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:20_000]), "damaged"),
    ],
)
def test_an_unusable_store_is_refused_and_left_untouched(tmp_path, harm, cause):
    with Station(tmp_path) as station:
        station.send(SIGNALS, 0, 1000)
    harm(tmp_path / FILE_NAME)
    before = (tmp_path / FILE_NAME).read_bytes()
    for opening in (Station, stored_peaks):
        with pytest.raises(InputError, match=cause):
            opening(tmp_path)
    assert (tmp_path / FILE_NAME).read_bytes() == before


@pytest.mark.parametrize(
    "later_steps", [[], ["ALTER TABLE channels RENAME TO c; ALTER TABLE c RENAME TO channels"]]
)
def test_a_store_of_version_1_still_opens_and_resumes(tmp_path, monkeypatch, later_steps):
    monkeypatch.setattr(folders, "MIGRATIONS", folders.MIGRATIONS + later_steps)
    run_sql(tmp_path, (Path(__file__).parent / "version_1.sql").read_text())
    with Station(tmp_path) as station:
        station.stop()
        delivered = station.deliver()
        assert station.writer._db.execute("PRAGMA user_version").fetchone() == (
            len(folders.MIGRATIONS),
        )
    assert [peak["sample"] for peak in delivered] == pytest.approx([200, 1100], abs=3)
    assert [peak.id for peak in stored_peaks(tmp_path)] == [peak["id"] for peak in delivered]
    assert sample_count(tmp_path) == 1300
    old = stored_peaks(tmp_path)[0]
    assert (old.chi2, old.rise_ratio, old.decay_ratio) == (None, None, None)


def test_a_store_of_version_3_gains_the_keys_of_its_changes_and_keeps_its_flushes(tmp_path):
    keys = {
        'channels.cell 1.label from "a" to "far from b"': "channels.cell 1.label",
        "gain from 1 raw to 50 keV": "gain",
        "the config file's calibration replaces the applied one": "gain",
    }
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as db, db:
        db.executescript(
            f"{''.join(folders.MIGRATIONS[:3])} PRAGMA user_version = 3;"
            f"PRAGMA application_id = {folders.APPLICATION_ID};"
            "INSERT INTO channels VALUES (1, 'A');"
            "INSERT INTO marks VALUES (1, 1, 7, 2, 'flush', 0);"
            "INSERT INTO checkpoints VALUES (1, 7, 1, x'00');"
        )
        db.executemany("INSERT INTO settings_changes VALUES (5, NULL, ?, 'me', 0)", zip(keys))
    for _ in ("read as it is", "upgraded"):
        with Reader(tmp_path) as reader:
            assert {one.text: one.key for one in reader.settings_changes()} == keys
            assert list(stored_steps(reader, "A")) == [((7, 2), "flush")]
            assert reader.checkpoint("A") == ((7, 1), b"\0")
        Writer(tmp_path, StoreConfig()).close()


def test_peaks_come_back_equal_with_and_without_their_shape_figures(tmp_path):
    peaks = [peak_at(1, 5.0), replace(peak_at(2, 9.0), chi2=1.5, decay_ratio=0.7)]
    with closing(Writer(tmp_path, StoreConfig())) as writer:
        writer.channels["A"] = 1
        records = [PeakRecord(peak, 1.0, 1.0, False) for peak in peaks]
        writer.commit(Changes(new_channels=["A"], peaks=records))
    assert stored_peaks(tmp_path) == pickle.loads(pickle.dumps(peaks)) == peaks


def test_samples_expire_before_results(tmp_path):
    with Station(tmp_path, store={"keep_samples_days": 1.0, "keep_results_days": 2.0}) as station:
        station.send(SIGNALS, 0, 6000)
        station.writer.pack()
        kept = []
        for _ in range(3):
            station.writer.progress.age_s += 0.7 * 86400
            station.writer.prune()
            kept.append((sample_count(tmp_path), len(stored_peaks(tmp_path))))
        assert kept == [(6000, 3), (0, 3), (0, 0)]
        assert station.writer.waiting_events == 0


def test_past_the_size_limit_the_oldest_samples_go(tmp_path):
    signals = {"A": np.random.default_rng(1).normal(size=200_000)}
    with Station(tmp_path) as station:
        for start in range(0, 200_000, 10_000):
            station.take_range(signals, start, start + 10_000, size=1000)
            station.commit()
            station.writer.pack()
    with closing(Writer(tmp_path, StoreConfig(max_gigabytes=0.001))) as writer:
        writer.prune()
    assert 800_000 < (tmp_path / FILE_NAME).stat().st_size <= 1_000_000
    with Reader(tmp_path) as reader:
        kept = np.concatenate([trace.values for trace in stored_samples(reader, "A")])
    assert kept.tolist() == signals["A"][-len(kept) :].tolist()


def test_a_reader_gets_a_range_across_chunks_journal_repeats_and_gaps(tmp_path):
    with Station(tmp_path) as station:
        for start, stop in [(0, 1000), (1000, 2000), (1950, 2500)]:
            station.send(SIGNALS, start, stop)
            station.writer.pack()
        station.send(SIGNALS, 2600, 6000)
        with Reader(tmp_path) as reader:
            span = EPOCH + 150.5, EPOCH + 400.5
            traces = list(stored_samples(reader, "A", *span))
            assert traces[0].timestamp == pytest.approx(span[0], abs=1e-3)
            expected = np.r_[SIGNALS["A"][1505:2500], SIGNALS["A"][2600:4005]]
            assert np.concatenate([one.values for one in traces]).tolist() == expected.tolist()
            assert [peak.sample for peak in reader.peaks("A", *span)] == pytest.approx(
                [3000], abs=3
            )
            (gap,) = (one for one in reader.spans("A", *span) if one.reason == "missing")
            assert gap.start_timestamp - EPOCH <= 250 < 260 <= gap.stop_timestamp - EPOCH


def test_each_feed_and_prefix_has_its_own_default_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    pairs = [("tcp://daq:1", "a/b"), ("tcp://daq:1", "a-b"), ("tcp://daq:2", "a/b")]
    found = {
        folder_of(load_config(None, {"feed": {"address": feed}, "mqtt": {"prefix": prefix}}))
        for feed, prefix in pairs
    }
    assert len(found) == 3
    assert {folder.parent for folder in found} == {tmp_path / "streamer"}
