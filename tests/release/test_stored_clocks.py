"""A store that the release wrote while the feed's clocks misbehaved gives true times and ranges."""

import numpy as np
import pytest

from streamer.store.period import Period
from streamer.store.reader import Reader
from streamer.store.samples import stored_samples
from streamer.web import panels
from tests.release import rig
from tests.release.record_clocks import CLOCKS, EPOCH, ONSETS_S, SAMPLES
from tests.support.stores import Station


@pytest.fixture(params=["read as it is", "upgraded"])
def reader(request, tmp_path):
    folder = rig.unpack_store(tmp_path / "data", "clocks")
    if request.param == "upgraded":
        with Station(folder, analysis={}) as station:
            station.stop()
    with Reader(folder) as reader:
        yield reader


def dated(reader, name, *span):
    blocks = list(stored_samples(reader, name, *span))
    times = [one.timestamp + np.arange(len(one.values)) / one.rate_hz for one in blocks]
    return np.concatenate(times), np.concatenate([one.values for one in blocks])


def test_every_sample_has_its_own_time_and_is_found_by_it(reader):
    for name, clock in CLOCKS.items():
        times, values = dated(reader, name)
        true = [EPOCH + at / 10 if name == "outlier" else clock(at / 10) for at in range(6000)]
        assert np.array_equal(values, SAMPLES)
        # The first block at a new rate shows the change only once it has been placed.
        assert np.count_nonzero(np.abs(times - true) > 0.01) <= 50 * (name == "faster"), name
        for first in (500, 1800, 3000, 4500, 5500):
            _, values = dated(reader, name, true[first] - 0.01, true[first + 400] - 0.01)
            assert np.array_equal(values, SAMPLES[first : first + 400]), (name, first)


def test_peaks_keep_their_order_and_the_rate_its_live_time(reader):
    for name in ("back", "forward"):
        onsets_s = [peak.sample / 10 for peak in reader.peaks(name)]
        assert onsets_s == pytest.approx(list(ONSETS_S), abs=0.3)
        period = Period.newest(reader, name, 3600)
        points = panels.rate_points(period)
        assert sum(one.count for one in points) == len(ONSETS_S)
        assert sum(one.live_s for one in points) == pytest.approx(600, abs=2)
        assert np.diff([peak.timestamp for peak in period.peaks(99)[0]]) == pytest.approx(
            50, abs=0.5
        )
