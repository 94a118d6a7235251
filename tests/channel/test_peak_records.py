import math

import pytest

from streamer.channel.peak_records import UNDECIDED, PeakHistory, PeakRecord
from streamer.channel.results import DeadTime, Peak, ResultChunk


def record(onset_s, energy, gain=1.0):
    peak = Peak("", "A", 0.0, 0.0, energy, 0.0, "raw", 9.0, 9.0, False, "gap")
    return PeakRecord(peak, onset_s, gain, None)


def chunk(start_s, stop_s, peaks=(), dead=()):
    """Peaks are (onset, energy) and dead spans (start, stop), in sample time."""
    spans = [DeadTime(start, stop, start, stop, "missing") for start, stop in dead]
    return ResultChunk(start_s, stop_s, start_s, stop_s, 0, dead=spans), [
        record(*one) for one in peaks
    ]


def test_a_span_holds_the_peaks_and_the_live_time_inside_it():
    history = PeakHistory(keep_s=1000)
    history.add(*chunk(0, 100, peaks=[(10, 1.0), (70, 2.0)], dead=[(20, 60)]))
    history.add(*chunk(100, 150, peaks=[(120, 3.0)]))
    recent, everything = history.last(100), history.last(1000)
    assert (list(recent.records["height"]), recent.live_s) == ([2.0, 3.0], 90)
    assert (list(everything.records["height"]), everything.live_s) == ([1.0, 2.0, 3.0], 110)
    assert everything.live_fraction == pytest.approx(110 / 150)
    assert recent.rate_hz == pytest.approx(2 / 90)
    assert recent.rate_error_hz == pytest.approx(math.sqrt(2) / 90)


def test_dead_time_gives_no_rate_rather_than_a_rate_of_zero():
    history = PeakHistory(keep_s=1000)
    assert math.isnan(history.last(100).live_fraction)
    for start in range(0, 3000, 7):
        history.add(*chunk(start / 10, (start + 7) / 10, dead=[(start / 10, (start + 7) / 10)]))
    assert history.last(100).live_fraction == 0
    assert math.isnan(history.last(100).rate_hz)


def test_a_record_holds_the_height_the_flags_and_a_mark_that_comes_later():
    history = PeakHistory(keep_s=1000)
    history.add(*chunk(0, 100, peaks=[(10, 6.0, 2.0), (20, 6.0, 3.0), (30, 6.0)]))
    history.mark(record(10, 6.0)._replace(coincident=False))
    history.mark(record(20, 6.0)._replace(coincident=True))
    records = history.last(100).records
    assert (list(records["height"]), list(records["flagged"])) == ([3, 2, 6], [True] * 3)
    assert list(records["coincident"]) == [0, 1, UNDECIDED]


def test_it_stops_growing_once_its_span_is_full():
    history, sizes = PeakHistory(keep_s=1000), []
    for start in range(0, 10_000, 10):
        history.add(*chunk(start, start + 10, [(start + 5, 1.0)], [(start, start + 1)]))
        sizes.append((len(history.records), len(history.spans)))
    assert sizes[-1] == sizes[200]
    assert (len(history.last(1000).records["height"]), history.last(1000).live_s) == (100, 900)
