"""A data folder that the release left when it was killed opens whole.

`record.py` tells how it was written, and `rig.py` what the feed held.
"""

import json
from itertools import pairwise

import numpy as np
import pytest

from tests.release import rig
from tests.release.rig import END, GAP, KILLED, ONSETS, RATE, SHARED, SINGLE, START, table
from tests.support.commands import invoke

STORE = rig.recorded("store")


@pytest.fixture
def folder(tmp_path):
    return rig.unpack_store(tmp_path / "data")


@pytest.fixture
def read(folder, tmp_path):
    """Runs a command that only reads, and returns its table."""

    def content():
        # SQLite rebuilds the -shm file whenever it opens the store.
        return [(folder / f"streamer.sqlite{end}").read_bytes() for end in ("", "-wal")]

    def read(*arguments):
        before = content()
        rows = table(tmp_path / "out.csv", *arguments)
        assert content() == before, "reading changed the store"
        return rows

    return read


def as_then(rows, then):
    """The rows without the columns that were added at the end."""
    return [dict(list(row.items())[: len(then[0])]) for row in rows]


def onsets(peaks, name):
    return sorted(round(float(one["timestamp"]) - START) for one in peaks if one["channel"] == name)


@pytest.mark.parametrize("what", ["peaks", "live-time", "alarms"])
def test_export_gives_the_stored_rows(what, folder, read):
    rows = as_then(read("export", "--data-dir", folder, *rig.EXPORTS[what]), STORE[what])
    assert list(rows[0]) == list(STORE[what][0])
    assert rows == STORE[what]


def test_export_gives_every_sample(folder, read):
    rows = read("export", "--data-dir", folder, "--samples")
    assert list(rows[0]) == ["time", "A", "B"]
    times = [float(row["time"]) - START for row in rows]
    np.testing.assert_allclose(times, np.arange(KILLED) / RATE, atol=1e-5)
    for name in ONSETS:
        values = [float(row[name] or "nan") for row in rows]
        np.testing.assert_array_equal(values, rig.samples(name)[:KILLED])


def test_the_alarm_history_is_read(folder):
    outcome = invoke("alarms", "history", "B", "rate_high", "--data-dir", folder, "--json")
    events = map(json.loads, outcome.output.splitlines())
    assert [(one["id"], one["by"]) for one in events] == [
        (one["id"], one["by"]) for one in STORE["alarms"]
    ]


def test_analyze_finds_the_stored_peaks_and_the_unsettled_ones(folder, read):
    peaks = read("analyze", folder, "--gain", 2, "--unit", "keV")
    for name in ONSETS:
        assert onsets(peaks, name) == [one for one in ONSETS[name] if one < KILLED / RATE]
        assert len(onsets(peaks, name)) > len(onsets(STORE["peaks"], name))
    for peak in peaks:
        height = 40 if round(float(peak["timestamp"]) - START) in SHARED else 80
        assert float(peak["energy"]) == pytest.approx(2 * height, rel=0.05)


def test_a_monitor_goes_on_where_the_release_was_killed(folder, tmp_path):
    """One test, so that parallel workers do not each start a monitor."""
    heard = rig.resume(folder)
    exports = {
        what: table(tmp_path / "out.csv", "export", "--data-dir", folder, *rig.EXPORTS[what])
        for what in ("peaks", "live-time", "alarms")
    }
    check_alarm(heard, exports["alarms"])
    check_outbox(heard)
    for name in ONSETS:
        check_peaks(name, heard, exports["peaks"])
        check_status(name, heard.on(f"streamer/{name}/status"))
        check_spectra(name, heard)
        check_spans(name, exports["live-time"])


def check_alarm(heard, history):
    versions = heard.on("streamer/B/alarm/rate_high")
    assert {one["state"] for one in versions} == {"acknowledged"}
    for key in ("active", "acknowledged", "level", "raised_at", "rate_before", "change_time"):
        assert versions[0][key] == STORE["alarm"][key], key
    assert as_then(history, STORE["alarms"]) == STORE["alarms"]


def check_outbox(heard):
    for topic, then in STORE["undelivered"]:
        assert any(then.items() <= now.items() for now in heard.on(topic)), then["id"]
    # Each shared pulse since the broker went away is one coincidence, with or without the kill.
    coincidences = {one["id"]: one for one in heard.on("streamer/coincidence")}.values()
    found = sorted(round(one["timestamp"] - START) for one in coincidences)
    assert found == [one for one in SHARED if one > rig.STOPPED / RATE]


def check_peaks(name, heard, stored):
    assert onsets(stored, name) == ONSETS[name]
    kept = as_then(stored, STORE["peaks"])
    assert all(peak in kept for peak in STORE["peaks"])
    # What the broker had confirmed before is not sent again.
    sent = {one["id"]: one for one in heard.on(f"streamer/{name}/peak")}.values()
    assert onsets(sent, name) == [one for one in ONSETS[name] if one > rig.STOPPED / RATE]


def check_status(name, statuses):
    then, first, last = STORE["status"][name], statuses[0], statuses[-1]
    missing = len(GAP) if name == "A" else 0
    assert (first["samples"], last["samples"]) == (KILLED - missing, END - missing)
    assert first["peaks"] >= then["peaks"]
    assert last["peaks"] == len(ONSETS[name])
    for key in (
        "missing_samples",
        "missing_count",
        "missing_time",
        "duplicate_samples",
        "restarts",
    ):
        assert first[key] == last[key] == pytest.approx(then[key]), key
    for key in ("other_count", "other_time"):
        assert last[key] >= first[key] >= then[key] > 0, key
    # A reference that was learned anew would have the same value, but a larger error.
    for status in (first, last):
        assert status["reference_rate"] == pytest.approx(then["reference_rate"], rel=0.1)
        assert status["reference_rate_error"] <= 1.05 * then["reference_rate_error"]


def check_spectra(name, heard):
    # Shared pulses, of 80 keV, lie in the lower half of the bins, and single ones in the upper.
    for topic, shared in {"": len(SHARED), "/24h": len(SHARED), "/single": 0}.items():
        spectrum = heard.on(f"streamer/{name}/spectrum{topic}")[-1]
        counts = spectrum["counts"]
        assert (sum(counts[:3]), sum(counts[3:])) == (shared, len(SINGLE[name])), topic
        assert spectrum["live_time"] == pytest.approx(END / RATE, abs=15), topic


def check_spans(name, spans):
    def own(rows):
        return [
            (float(row["start"]) - START, float(row["stop"]) - START, row["reason"])
            for row in rows
            if row["channel"] == name
        ]

    now, then = own(spans), own(STORE["live-time"])
    assert now[: len(then) - 1] == then[:-1]
    assert (now[0][0], now[-1][1]) == pytest.approx((0, END / RATE), abs=1e-3)
    for before, after in pairwise(now):
        assert before[1] == pytest.approx(after[0], abs=1e-3)
    # The kill cost no live time: only the end of the feed is dead after it.
    assert not [span for span in now if span[2] and then[-1][0] <= span[0] < END / RATE - 10]
