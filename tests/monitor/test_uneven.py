"""A polled instrument, through the monitor, a kill, and the readers of the store."""

import numpy as np
import pytest

from streamer.feed.formats import Block
from streamer.fit.template.shape import two_exponential
from streamer.store import export
from streamer.store.export_samples import sample_rows
from streamer.store.reader import Reader
from streamer.store.time_range import TimeRange
from streamer.web import trace_panels
from streamer.web.channel_view import channel_view
from tests.support.polling import poll_times_s
from tests.support.stores import EPOCH, Station, stored_peaks

TIMES_S, ONSETS_S = poll_times_s("uniform", 760, seed=6), np.arange(30, 750, 50)
PULSES = sum(50 * two_exponential(TIMES_S - onset_s, 1.1, 3.0) for onset_s in ONSETS_S)
SAMPLES = PULSES + np.random.default_rng(6).normal(size=len(TIMES_S))
ANALYSIS = {"rise": 1.1, "decay": 3.0, "polarity": "positive"}


def send(station, indices):
    for at in indices:
        station.take(
            Block({"A": SAMPLES[at : at + 1]}, at, EPOCH + TIMES_S[at]), EPOCH + TIMES_S[at]
        )
        if at % 1000 == 999:
            station.work()
    station.work()


def test_peaks_and_stored_samples_are_true_and_a_kill_changes_nothing(tmp_path):
    with Station(tmp_path / "steady", analysis=ANALYSIS) as station:
        send(station, range(len(SAMPLES)))
        view = channel_view(station.monitor, "A", 60, with_noise=False)
        station.stop()
    with Station(tmp_path / "killed", analysis=ANALYSIS) as station:
        send(station, range(1500))
    with Station(tmp_path / "killed", analysis=ANALYSIS) as station:
        send(station, range(1500, 3000))
        station.stop()

    peaks = stored_peaks(tmp_path / "steady")
    assert [peak.timestamp - EPOCH for peak in peaks] == pytest.approx(ONSETS_S, abs=0.06)
    assert [peak.energy for peak in peaks] == pytest.approx([50] * len(peaks), abs=1)
    assert stored_peaks(tmp_path / "killed")[:5] == peaks[:5]

    with Reader(tmp_path / "steady") as reader:
        assert list(reader.alarms()) == []
        # The last pulse is read from a later piece of the clock, where the grid is not told.
        raw = trace_panels.pulse(reader, view, peaks[-1].timestamp)["data"][0]
        assert max(raw["y"]) == pytest.approx(50, abs=3)
        _, *rows = sample_rows(export.Selection(reader, [], TimeRange(EPOCH + 700, EPOCH + 750)))
    times_s, values = np.array(rows).T
    assert (times_s[0] - EPOCH, times_s[-1] - EPOCH) == pytest.approx((700, 750), abs=0.15)
    assert np.std(values - np.interp(times_s - EPOCH, TIMES_S, SAMPLES)) < 0.3
