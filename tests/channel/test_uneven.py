"""Samples that come at uneven times, each with its true time."""

import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator

from streamer.channel.blocks import HeldBlock
from streamer.channel.resampling import Resampler
from streamer.channel.time_base import Placed, TimeBase
from streamer.channel.unevenness import StepHistory
from tests.support.polling import STEPS, poll_times_s

T0 = 1_766_188_920.0
POLLS_S = poll_times_s("uniform", 100, seed=1)


def wave(times_s):
    return np.sin(times_s / 2)


class Run:
    """The samples of `wave` through a time base, in two columns."""

    def __init__(self, true_s, stamps_s=None, indexed=False, source="given"):
        self.base, self.problems = TimeBase.open(10.0, source), []
        self.dead_s, self.times_s, self.values = 0.0, [], []
        rows = np.column_stack([wave(true_s), np.full(len(true_s), 0.1)])
        for index, stamp_s in enumerate(true_s if stamps_s is None else stamps_s):
            stamp = index if indexed else None, T0 + stamp_s, T0 + true_s[index]
            self.follow(self.base.receive(HeldBlock(rows[index : index + 1], *stamp)))
        self.follow(self.base.flush())
        self.times_s, self.values = np.concatenate(self.times_s), np.concatenate(self.values)
        self.problems += [note.problem for note in self.base.notes.waiting if note.problem]

    def follow(self, events):
        for event in events:
            if isinstance(event, Placed):
                base, count = self.base, len(event.samples)
                self.dead_s += event.placement.skipped / base.rate_hz
                first_s = base.timeline.clock.timestamp(base.timeline.position - count) - T0
                self.times_s.append(first_s + np.arange(count) / base.rate_hz)
                self.values.append(event.samples)
                self.problems += [base.problem] if base.problem else []

    def error(self, since_s, shift_s=0.0):
        chosen = self.times_s > since_s
        return np.abs(self.values[chosen, 0] - wave(self.times_s[chosen] - shift_s))[:-1].max()


def is_ever_uneven(times_s, indexed):
    history = StepHistory()
    return any(
        history.add(1, index if indexed else None, time_s) and history.is_uneven
        for index, time_s in enumerate(times_s.tolist())
    )


@pytest.mark.parametrize("indexed", [True, False])
def test_polls_are_told_from_late_stamps_on_an_even_converter(indexed):
    for kind in STEPS:
        assert is_ever_uneven(poll_times_s(kind, 70, seed=2), indexed), kind
    random, even_s = np.random.default_rng(3), np.arange(1500) / 10
    stalled_s = even_s + random.uniform(0.2, 3, 1500) * (random.random(1500) < 0.02)
    stamps_s = {
        "jitter": even_s + random.normal(0, 0.04, 1500),
        "stalls": np.maximum.accumulate(stalled_s + random.exponential(0.004, 1500)),
        "coarse": np.floor(even_s * 10.1) / 10,
        "faster": np.minimum(even_s, 20 + even_s * 0.7),
    }
    for count in range(500, 564, 8):
        stamps_s[f"slower from {count}"] = np.cumsum([0.1] * count + [0.2] * 300)
        stamps_s[f"slower from {count}"] += random.normal(0, 0.01, count + 300)
    for kind, times_s in stamps_s.items():
        assert not is_ever_uneven(times_s, indexed), kind


def test_lost_samples_stay_gaps_and_stalls_that_an_index_shows_do_not():
    random = np.random.default_rng(4)
    times_s = (np.arange(1500) / 10 + random.normal(0, 0.004, 1500))[random.random(1500) > 0.05]
    assert not is_ever_uneven(times_s, indexed=False)
    assert is_ever_uneven(np.cumsum(np.resize([0.1] * 99 + [0.4], 600)), indexed=True)


@pytest.mark.parametrize("source", ["given", "measuring"])
@pytest.mark.parametrize("indexed", [True, False])
@pytest.mark.parametrize("even_s", [0, 40])
def test_polls_land_at_their_true_times_with_no_alarm(source, indexed, even_s):
    true_s = np.append(np.arange(0, even_s, 0.1), even_s + POLLS_S[:500])
    run = Run(true_s, indexed=indexed, source=source)
    assert run.error(since_s=even_s + 20) < 0.003
    assert (run.values[:, 1] == 0.1).all()
    assert run.problems == []
    assert run.dead_s < 2
    assert run.times_s[-1] == pytest.approx(true_s[-1], abs=0.15)


@pytest.mark.parametrize("indexed", [True, False])
def test_an_outage_is_dead_time(indexed):
    true_s = POLLS_S[(POLLS_S < 50) | (POLLS_S > 70)]
    run = Run(true_s, indexed=indexed, source="measuring")
    assert (run.dead_s, run.problems) == (pytest.approx(20, abs=0.4), [])
    assert not ((run.times_s > 50) & (run.times_s < 70)).any()
    assert run.error(since_s=0) < 0.02


def test_outliers_are_mended_and_repeats_left_out():
    true_s = np.insert(POLLS_S, 600, POLLS_S[590:600])
    stamps_s = true_s.copy()
    stamps_s[[300, 400]] += 86400, -60
    run = Run(true_s, stamps_s, source="measuring")
    assert (run.dead_s, run.problems) == (0, [])
    assert run.error(since_s=0) < 0.03


@pytest.mark.parametrize("step_s", [-30, 86400])
def test_a_step_of_the_clock_is_told_and_followed(step_s):
    run = Run(POLLS_S, POLLS_S + step_s * (POLLS_S > 50), source="measuring")
    (problem,) = run.problems
    assert "stepped" in problem
    assert run.dead_s < 1
    assert run.error(max(51 + step_s, 51), step_s) < 0.003


def test_a_stopped_clock_is_told_and_its_samples_are_kept():
    run = Run(POLLS_S, np.minimum(POLLS_S, 30), source="measuring")
    assert "stand still" in run.base.problem
    assert len(run.values) == pytest.approx(len(POLLS_S), rel=0.05)


def test_the_grid_follows_a_much_slower_pace():
    run = Run(np.append(POLLS_S[:300], POLLS_S[299] + 8 * POLLS_S[:500]), source="measuring")
    assert 1 / 1.5 < run.base.rate_hz < 1.5
    assert run.error(since_s=300) < 0.2


def test_a_grid_point_is_the_mean_of_a_monotone_cubic_however_the_samples_are_cut():
    values = np.random.default_rng(5).normal(size=(200, 1))

    def resampled(size):
        grid = Resampler(8.0, 0.0, 0.12, 1.0)
        parts = [slice(at, at + size) for at in range(0, 200, size)]
        runs = [run for part in parts for run in grid.push(POLLS_S[part], values[part])]
        return runs[0][0], np.concatenate([rows[:, 0] for _, rows in [*runs, *grid.flush()]])

    (first, whole), (_, singly) = resampled(200), resampled(1)
    assert np.array_equal(whole, singly)
    cells_s = (first + np.arange(len(whole))[:, None] + np.array([-3, -1, 1, 3]) / 8) / 8
    expected = PchipInterpolator(POLLS_S[:200], values[:, 0])(cells_s).mean(axis=1)
    assert whole[3:-3] == pytest.approx(expected[3:-3])
