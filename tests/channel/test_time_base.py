from itertools import pairwise

import numpy as np
import pytest

from streamer.channel.blocks import HeldBlock
from streamer.channel.processor import ChannelProcessor
from streamer.channel.time_base import Placed, TimeBase
from streamer.fit.settings import AnalysisSettings
from streamer.fit.template.shape import DEFAULT_SHAPE

T0 = 1_766_188_920.0


def placed(time_base, first, count, time_s, indexed=False):
    samples = np.arange(first, first + count, dtype=float)
    events = time_base.receive(HeldBlock(samples, first if indexed else None, time_s, None))
    return [event.placement for event in events if isinstance(event, Placed)]


def test_a_gap_holds_samples_back_for_about_a_second():
    time_base, random = TimeBase.open(10.0, "measured"), np.random.default_rng(0)
    waits, skipped = [], 0
    for number in [*range(500), *range(550, 1000)]:
        time_s = T0 + number / 10 + random.uniform(-0.02, 0.02)
        skipped += sum(one.skipped for one in placed(time_base, number, 1, time_s))
        waits.append(len(time_base.held))
    assert (skipped, time_base.rate_hz, time_base.notes.stepped_s) == (50, 10, 0)
    assert 0 < max(waits) <= 12


def test_a_daq_that_stamps_late_and_catches_up_leaves_no_gap():
    time_base = TimeBase.open(10.0, "given")
    stamps = [0.0, 0.1, 0.2, 0.7, 0.701, 0.702, 0.703, 0.704, 0.8, 0.9]
    found = [one for at, stamp in enumerate(stamps) for one in placed(time_base, at, 1, T0 + stamp)]
    assert found == [("next", 0, 0)] * len(stamps)


@pytest.mark.parametrize("indexed", [True, False])
def test_a_clock_that_runs_again_is_believed_again(indexed):
    time_base, problems = TimeBase.open(10.0, "measured"), []
    for second in range(3000):
        time_s = T0 + (100 if 100 <= second < 400 else second)
        placed(time_base, 10 * second, 10, time_s, indexed)
        problems.append(time_base.problem)
    assert (problems[99], problems[-1]) == (None, None)
    assert "stand still" in problems[140]
    assert (time_base.rate_hz, time_base.timeline.position, time_base.notes.stepped_s) == (
        10,
        30_000,
        0,
    )


@pytest.mark.parametrize("seed", range(30))
def test_chunks_tile_and_run_evenly_whatever_the_times_do(seed):
    random = np.random.default_rng([11, seed])
    settings = AnalysisSettings(shape=DEFAULT_SHAPE, polarity="positive")
    processor = ChannelProcessor("A", settings, measure_rate=seed % 3 > 0)
    chunks, sent, index, time_s, arrival_s = [], 0, 0, T0, T0
    for _ in range(8):
        rate_hz, size = random.choice([10, 10, 10, 5, 20]), int(random.choice([3, 10, 100]))
        time_s += random.choice([0, 0, 7, -7, 1e5, -1e5, 1e9])
        index, pace = index * (random.random() > 0.2), random.choice([1, 1, 1, 0])
        for _ in range(random.integers(1, 60)):
            stamp_s = time_s + random.choice([0, 1e5, -30], p=[0.96, 0.02, 0.02])
            stamp = index if seed % 2 else None, stamp_s, arrival_s
            chunks += processor.receive(random.normal(size=size), *stamp) + processor.fit_all()
            sent, index = sent + size, index + size
            time_s, arrival_s = time_s + pace * size / rate_hz, arrival_s + size / rate_hz
        chunks += processor.flush() if random.random() < 0.2 else []
    chunks += processor.flush()

    assert processor.totals.samples + processor.totals.duplicates == sent
    for one, following in pairwise(chunks):
        assert following.start_s == one.stop_s
        step_s = following.start_timestamp - one.stop_timestamp
        assert step_s == pytest.approx(following.clock_step_s, abs=1e-5)
    for one in chunks:
        length_s = one.stop_s - one.start_s
        assert one.stop_timestamp - one.start_timestamp == pytest.approx(length_s, rel=0.1, abs=3)


@pytest.mark.parametrize("rate_hz", [10.15, 9.7])
def test_a_rate_that_is_a_little_off_is_not_hidden_by_steering(rate_hz):
    time_base = TimeBase.open(10.0, "measured")
    for second in range(600):
        placed(time_base, 10 * second, 10, T0 + 10 * second / rate_hz, indexed=True)
    assert time_base.rate_hz == rate_hz
