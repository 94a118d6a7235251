import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamer.channel.clock import MAX_ANCHORS, Clock
from streamer.channel.timeline import MAX_GAP_S, Timeline

T0 = 1_766_188_920.0


@pytest.fixture
def line():
    return Timeline(Clock(10.0))


def send(line, first, count, index=None, time_s=None, arrival_s=None):
    """Place samples whose values are their true numbers, so that a repeat repeats its values."""
    return line.place(np.arange(first, first + count, dtype=float), index, time_s, arrival_s)


NEXT = ("next", 0, 0)


def test_a_jump_of_the_index_is_a_gap(line):
    send(line, 0, 10, index=500, time_s=T0)
    assert send(line, 40, 10, index=540, time_s=T0 + 4) == ("gap", 30, 0)
    assert line.clock_jumps == 0
    assert line.clock.index(45.5) == 545.5
    assert line.clock.timestamp(45.5) == pytest.approx(T0 + 4.55, abs=1e-6)


@pytest.mark.parametrize(("indexed", "timed"), [(True, True), (True, False), (False, True)])
def test_repeats_and_overlaps_are_dropped(line, indexed, timed):
    def block(first):
        return send(line, first, 10, first if indexed else None, T0 + first / 10 if timed else None)

    repeats = [block(first).repeated for first in (0, 0, 10, 20, 10, 26, 36)]
    assert repeats == [0, 10, 0, 0, 10, 4, 0]
    assert line.position == 46


def test_the_time_between_two_runs_of_the_daq_is_skipped(line):
    send(line, 0, 100, index=0, time_s=T0)
    assert send(line, 0, 10, index=0, time_s=T0 + 70) == ("restart", 600, 0)
    assert (line.clock.index(50), line.clock.index(705)) == (50, 5)
    assert line.clock.timestamp(705) == T0 + 70.5


def test_a_restart_without_time_is_measured_by_arrival(line):
    send(line, 0, 5000, index=0, arrival_s=T0)
    assert send(line, 0, 1, index=3, arrival_s=T0 + 20.1) == ("restart", 200, 0)


def test_an_early_restart_is_told_from_a_repeat_by_its_values(line):
    send(line, 0, 20, index=0)
    assert send(line, 77, 20, index=0) == ("restart", 1, 0)


def test_a_recording_replayed_again_is_a_restart(line):
    send(line, 0, 3000, index=0, time_s=298.0)
    assert send(line, 0, 10, index=0, time_s=298.0) == ("restart", 1, 0)


def test_an_absurd_index_is_a_restart_and_not_years_of_dead_time(line):
    send(line, 0, 10, index=0)
    assert send(line, 10, 10, index=int(MAX_GAP_S * 10) + 11) == ("restart", 1, 0)


def test_an_index_jump_that_the_time_denies_is_no_gap(line):
    send(line, 0, 10, index=0, time_s=T0)
    assert send(line, 10, 10, index=10**6, time_s=T0 + 1) == ("restart", 1, 0)


@pytest.mark.parametrize(("step_s", "index"), [(3600, 10), (-3600, 10), (-3600, None)])
def test_a_step_of_the_clock_moves_timestamps_but_not_sample_time(line, step_s, index):
    send(line, 0, 10, index=index and 0, time_s=T0)
    assert send(line, 10, 10, index=index, time_s=T0 + 1 + step_s) == NEXT
    assert line.clock_jumps == 1
    assert (line.clock.timestamp(5), line.clock.timestamp(15)) == (T0 + 0.5, T0 + 1.5 + step_s)


def test_without_an_index_jitter_is_tolerated_and_a_gap_is_seen(line):
    rng = np.random.default_rng(1)
    placements = [
        send(line, number, 1, time_s=T0 + number / 10 + rng.uniform(-0.03, 0.03))
        for number in [*range(2000), *range(2050, 3000)]
    ]
    assert [one for one in placements if one != NEXT] == [("gap", 50, 0)]
    assert line.position == 3000


def test_without_an_index_one_lost_sample_is_seen(line):
    skips = [send(line, number, 1, time_s=T0 + number / 10).skipped for number in (0, 1, 2, 4, 5)]
    assert skips == [0, 0, 0, 1, 0]


def test_a_daq_that_catches_up_after_a_stall_loses_no_sample(line):
    stamps = [0.0, 0.1, 0.2, 0.7, 0.701, 0.702, 0.703, 0.704, 0.8, 0.9]
    for number, stamp in enumerate(stamps):
        assert send(line, number, 1, time_s=T0 + stamp).repeated == 0


@pytest.mark.parametrize("source", ["index and time", "time", "arrival"])
@pytest.mark.parametrize("drift", [1e-4, -1e-4])
def test_timestamps_follow_a_drifting_clock_in_bounded_memory(line, source, drift):
    for first in range(0, 2_000_000, 100):
        now_s = T0 + first / 10 * (1 + drift)
        index = first if "index" in source else None
        send(line, first, 100, index, now_s if "time" in source else None, now_s + 9.9)
    assert line.clock.timestamp(first) == pytest.approx(
        now_s, abs=0.3 if source == "arrival" else 0.01
    )
    assert (line.position, line.clock_jumps) == (2_000_000, 0)
    assert len(line.clock.anchors) <= MAX_ANCHORS


def test_a_fast_feed_without_time_keeps_sample_time(line):
    for first in range(0, 10_000, 10):
        send(line, first, 10, arrival_s=T0 + 0.9 + first / 1000)
    assert line.clock.timestamp(9000) == pytest.approx(T0 + 900, abs=1e-6)


def test_a_feed_without_time_is_stamped_afresh_after_a_silence(line):
    send(line, 0, 1, arrival_s=T0)
    assert send(line, 1, 1, arrival_s=T0 + 3600) == NEXT
    assert line.clock.timestamp(1) == T0 + 3600


def test_arrival_does_not_matter_to_a_feed_with_time(line):
    send(line, 0, 10, time_s=5.0, arrival_s=T0)
    send(line, 10, 10, arrival_s=T0 + 500)
    assert line.clock.timestamp(15) == 6.5


moments = st.none() | st.floats(0, 100) | st.floats(-1e300, 1e300)
indices = st.none() | st.integers(0, 100) | st.integers(0, 2**53)


@settings(deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(1, 30), indices, moments, moments), max_size=20))
def test_whatever_the_feed_says_every_sample_is_accounted_for(messages):
    line = Timeline(Clock(10.0))
    position = 0
    for count, index, time_s, arrival_s in messages:
        _, skip, repeated = send(line, 0, count, index, time_s, arrival_s)
        assert 0 <= skip <= MAX_GAP_S * 10
        assert 0 <= repeated <= count
        position += skip + count - repeated
    assert line.position == position


@pytest.mark.parametrize("step_s", [-86400.0, -3600.0, 3600.0])
def test_a_step_of_the_monitors_clock_costs_no_sample_and_is_followed(line, step_s):
    for second in range(400):
        arrival_s = T0 + second + 0.9 + (step_s if second >= 100 else 0)
        assert send(line, 10 * second, 10, 10 * second, arrival_s=arrival_s) == NEXT
    assert line.clock.timestamp(3990) == pytest.approx(T0 + 399 + step_s, abs=0.3)


@pytest.mark.parametrize("seed", range(20))
def test_restarts_that_were_not_heard_leave_no_time_out(seed):
    chance, timeline = np.random.default_rng(seed), Timeline(Clock(10.0))
    position = first = 0
    for _ in range(60):
        for _ in range(chance.integers(1, 80)):
            stamp = position - first, 1e9 + position / 10, None
            assert timeline.place(chance.normal(size=20), *stamp).repeated == 0
            position += 20
        assert timeline.position == position
        if chance.random() < 0.5:
            position = first = position + int(chance.integers(30, 2000))
        position += 20 * int(chance.integers(0, 200))
        # The very next index means a step of the clock, which is far likelier than this chance.
        position += 20 * (position - first == timeline.next_index and first > timeline.position)


def test_without_index_or_time_only_a_restart_of_the_monitor_makes_a_gap(line):
    send(line, 0, 10, arrival_s=T0)
    assert send(line, 10, 10, arrival_s=T0 + 5) == NEXT
    line.interrupted = True
    assert send(line, 20, 10, arrival_s=T0 + 10) == ("gap", 40, 0)
    assert send(line, 30, 10, arrival_s=T0 + 15) == NEXT
