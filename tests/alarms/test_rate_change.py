from dataclasses import astuple
from itertools import pairwise

import numpy as np
import pytest
from pydantic import TypeAdapter

from streamer.errors import InputError
from tests.support import rates
from tests.support.rates import DAY_S, HOUR_S, MONTH_S, RATE_HZ, CountingWatch, feed, settled_watch


@pytest.fixture
def rng():
    return np.random.default_rng(4)


def is_quiet(watch):
    return watch.high is None and watch.low is None


@pytest.mark.parametrize(("factor", "target_min"), rates.DELAY_TARGETS_MIN.items())
def test_changes_are_found_in_time_and_within_their_errors(rng, factor, target_min):
    trips = [rates.trip(rng, factor) for _ in range(150)]
    assert np.median([delay_s for _, delay_s in trips]) < 60 * target_min
    pulls = np.array([rates.pulls(watch, factor, delay_s) for watch, delay_s in trips])
    assert np.all(np.mean(pulls <= 1, axis=0) > 0.55)
    assert np.all(np.mean(pulls <= 3, axis=0) > 0.8)
    assert np.all(np.mean(pulls[:, [0, 2]] <= 1, axis=0) < 0.85)


@pytest.mark.parametrize("rate_hz", [0.001, 0.031, 0.2])
@pytest.mark.parametrize("configured", [False, True])
def test_false_alarms_are_about_as_rare_as_asked(rng, rate_hz, configured):
    reference_hz = rate_hz if configured else None
    alarms, tolerated, _ = rates.false_alarm_load(rng, rate_hz, 2 * DAY_S, 100, DAY_S, reference_hz)
    assert 0.1 * tolerated < alarms <= tolerated


@pytest.mark.parametrize("rate_hz", [0.005, 0.2])
def test_the_interval_holds_in_the_first_minutes(rng, rate_hz):
    alarms, tolerated, _ = rates.false_alarm_load(rng, rate_hz, 600.0, 5000, DAY_S)
    assert alarms <= tolerated


@pytest.mark.parametrize("seed", range(8))
def test_cutting_time_and_restoring_the_state_change_nothing(seed):
    rng = np.random.default_rng(seed)
    phase_s = 3 * HOUR_S
    factors = [1, *rng.permutation([0, 0.4, 1, 1, 6]), 3]
    times_s = np.concatenate(
        [i * phase_s + rates.event_times(rng, RATE_HZ * f, phase_s) for i, f in enumerate(factors)]
    )
    end_s = len(factors) * phase_s
    whole, cut, saver = CountingWatch(MONTH_S), CountingWatch(MONTH_S), TypeAdapter(CountingWatch)
    whole.update(end_s, times_s)
    for start_s, stop_s in pairwise([0, *np.sort(rng.uniform(0, end_s, 1500)), end_s]):
        cut.update(stop_s - start_s, times_s[(times_s >= start_s) & (times_s < stop_s)] - start_s)
        cut = saver.validate_json(saver.dump_json(cut))
    assert cut.alarms_raised == whole.alarms_raised
    assert astuple(cut.high) == pytest.approx(astuple(whole.high))


@pytest.mark.parametrize("factor", [0, 0.5, 2, 5, 100])
def test_an_alarm_holds_with_a_frozen_reference_and_clears_once(rng, factor):
    watch, _ = rates.trip(rng, factor)
    reference_hz = watch.reference_hz
    feed(watch, rng, RATE_HZ * factor, DAY_S)
    assert watch.reference_hz == reference_hz == pytest.approx(RATE_HZ, rel=0.15)
    assert (watch.high or watch.low).after_hz == pytest.approx(RATE_HZ * factor, rel=0.1)
    assert rates.wait_for(is_quiet, watch, rng, RATE_HZ) < 2 * HOUR_S
    feed(watch, rng, RATE_HZ, 6 * HOUR_S)
    assert watch.alarms_raised == 1


def test_a_partial_return_keeps_the_alarm_and_updates_its_rate(rng):
    watch, _ = rates.trip(rng, 10)
    feed(watch, rng, 10 * RATE_HZ, HOUR_S)
    feed(watch, rng, 3 * RATE_HZ, HOUR_S)
    assert watch.alarms_raised == 1
    assert watch.high.after_hz == pytest.approx(3 * RATE_HZ, rel=0.2)


def test_a_rise_followed_by_silence_becomes_a_drop(rng):
    watch, _ = rates.trip(rng, 5)
    feed(watch, rng, 5 * RATE_HZ, HOUR_S)
    watch.update(600, [])
    assert watch.high is None
    assert watch.low.since_s == pytest.approx(600, abs=60)


@pytest.mark.parametrize("reference_hz", [None, RATE_HZ])
def test_accepting_makes_the_new_rate_the_reference(rng, reference_hz):
    watch = CountingWatch(MONTH_S, reference_hz)
    feed(watch, rng, RATE_HZ, 6 * HOUR_S)
    feed(watch, rng, 3 * RATE_HZ, 2 * HOUR_S)
    watch.accept()
    feed(watch, rng, 3 * RATE_HZ, 2 * HOUR_S)
    assert is_quiet(watch)
    assert watch.reference_hz == pytest.approx(3 * RATE_HZ, rel=0.1)
    feed(watch, rng, RATE_HZ, HOUR_S)
    assert watch.low


def test_a_configured_reference_works_at_once_and_never_learns():
    watch = CountingWatch(MONTH_S, RATE_HZ)
    watch.update(600, [])
    assert (watch.low.before_hz, watch.low.before_error_hz, watch.low.after_hz) == (RATE_HZ, 0, 0)


@pytest.mark.parametrize("reference_hz", [None, 0.0])
def test_a_silent_band_bears_a_stray_event_and_reports_a_burst(reference_hz):
    watch = CountingWatch(MONTH_S, reference_hz)
    watch.update(DAY_S, [])
    assert watch.reference_hz == 0
    watch.update(DAY_S, [5.0])
    assert watch.alarms_raised == 0
    watch.update(100, np.arange(10) * 10.0)
    assert watch.high.after_hz == pytest.approx(0.1, rel=0.3)
    watch.update(2 * DAY_S, [])
    assert is_quiet(watch)
    assert watch.alarms_raised == 1


def test_the_reference_follows_a_drift_over_months(rng):
    watch = CountingWatch(1000 * MONTH_S)
    for factor in np.linspace(1, 1.3, 200):
        feed(watch, rng, RATE_HZ * factor, DAY_S)
    assert watch.reference_hz == pytest.approx(1.3 * RATE_HZ, rel=0.03)


def test_unordered_simultaneous_and_overhanging_events_all_count(rng):
    watch = CountingWatch(MONTH_S)
    watch.update(0, [0.0])
    assert watch.reference_hz is None
    watch.update(100, [100.2, 50, 50, -0.1])
    assert watch.reference_hz == 0.05
    watch = settled_watch(rng)
    watch.update(0, [0.0] * 20)
    assert np.isfinite(astuple(watch.high)).all()


@pytest.mark.parametrize("settings", [(0,), (np.inf,), (DAY_S, -1), (DAY_S, np.nan)])
def test_impossible_settings_are_refused(settings):
    with pytest.raises(InputError):
        CountingWatch(*settings)


@pytest.mark.parametrize("update", [(-1, []), (np.nan, []), (10, [1, np.nan, 2])])
def test_impossible_updates_are_refused(update):
    with pytest.raises(InputError):
        CountingWatch(DAY_S).update(*update)
