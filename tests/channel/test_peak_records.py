import math
import pickle

import pytest

from streamer.channel.peak_records import History
from streamer.channel.results import DeadTime, Peak, ResultChunk

EPOCH = 1.7e9


def stretch(start_s, stop_s, peaks=(), dead=()):
    """Peaks are (onset, energy) and dead spans (start, stop), in sample time."""
    return ResultChunk(
        start_s,
        stop_s,
        EPOCH + stop_s,
        live_s=stop_s - start_s - sum(stop - start for start, stop in dead),
        peaks=[Peak("", "A", EPOCH + at, 0, e, 0, "raw", 9, 9, False, "") for at, e in peaks],
        dead=[DeadTime(start, stop, EPOCH + start, EPOCH + stop, "gap") for start, stop in dead],
    )


def test_a_span_holds_the_peaks_and_the_live_time_inside_it():
    history = History(keep_s=1000)
    history.add(stretch(0, 100, peaks=[(10, 1.0), (70, 2.0)], dead=[(20, 60)]))
    history.add(stretch(100, 150, peaks=[(120, 3.0)]))
    recent, everything = history.last(100), history.last(1000)
    assert (list(recent.energies), recent.live_s) == ([2.0, 3.0], 90)
    assert (list(everything.energies), everything.live_s) == ([1.0, 2.0, 3.0], 110)
    assert everything.live_fraction == pytest.approx(110 / 150)
    assert recent.rate_hz == pytest.approx(2 / 90)
    assert recent.rate_error_hz == pytest.approx(math.sqrt(2) / 90)


def test_dead_time_gives_no_rate_rather_than_a_rate_of_zero():
    history = History(keep_s=1000)
    assert math.isnan(history.last(100).live_fraction)
    for start in range(0, 3000, 7):
        history.add(stretch(start / 10, (start + 7) / 10, dead=[(start / 10, (start + 7) / 10)]))
    assert history.last(100).live_fraction == 0
    assert math.isnan(history.last(100).rate_hz)


def test_a_new_analysis_continues_after_the_time_that_the_old_one_lost():
    history = History(keep_s=1000)
    history.add(stretch(0, 100, peaks=[(50, 1.0)]))
    history.add_unanalysed(30)
    history.add(stretch(0, 70, peaks=[(5, 2.0)]))
    assert (list(history.last(100).energies), history.last(100).live_s) == ([2.0], 70)


def test_a_step_of_the_feeds_clock_loses_no_peak():
    history = History(keep_s=1000)
    history.add(stretch(0, 500))
    history.add(stretch(500, 510, peaks=[(4100, 1.0), (-3000, 2.0)]))
    assert list(history.last(10).energies) == [1.0, 2.0]


def test_it_stops_growing_once_its_span_is_full():
    history, sizes = History(keep_s=1000), []
    for start in range(0, 10_000, 10):
        history.add(stretch(start, start + 10, [(start + 5, 1.0)], [(start, start + 1)]))
        sizes.append(len(pickle.dumps(history)))
    assert sizes[-1] == sizes[200]
    assert (len(history.last(1000).energies), history.last(1000).live_s) == (100, 900)
