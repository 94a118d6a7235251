import json
from itertools import groupby

import numpy as np
import pytest

from streamer.alarms.alarm import Finding
from streamer.alarms.band import Band, RateLimits
from streamer.alarms.live_clock import LiveClock
from streamer.alarms.rate_change import RateWatch
from streamer.alarms.table import AlarmTable
from streamer.channel.results import DeadTime, ResultChunk
from streamer.config.alarms import AlarmsConfig
from streamer.monitor.alarm_messages import AlarmMessages

NO_LIMITS = RateLimits(None, None, 1800, 300)


def findings(plan, limits=NO_LIMITS):
    """`plan` has (minutes, rate in hertz), with None for dead time."""
    band, clock = Band("", None, None, RateWatch(30 * 86400)), LiveClock()
    random, found = np.random.default_rng(3), []
    for minute, rate_hz in enumerate(rate for minutes, rate in plan for _ in range(minutes)):
        start, stop = 60.0 * minute, 60.0 * (minute + 1)
        if rate_hz is None:
            dead = [DeadTime(start, stop, start, stop, "x")]
            chunk = ResultChunk(start, stop, start, stop, 0, dead=dead)
        else:
            onsets = sorted(random.uniform(start, stop, random.poisson(60 * rate_hz)))
            chunk = ResultChunk(start, stop, start, stop, 60, onsets_s=onsets)
        found += band.update(chunk, clock.advance(chunk), clock, limits)
    return found


def test_dead_time_is_no_drop_and_no_breach_of_a_limit():
    plan = [(300, 0.1), (600, None), (60, 0.1)]
    assert findings(plan, RateLimits(0.05, 0.2, 1800, 300)) == []


def test_a_change_is_dated_across_the_dead_time_that_followed_it():
    first = findings([(600, 0.1), (1, 0.0), (300, None), (30, 0.0)])[0]
    assert first.name == "rate_low"
    assert first.step.change_time == pytest.approx(36_000, abs=60)


@pytest.mark.parametrize(("rates_hz", "turns"), [((0.1, 0.1), 0), ((0.1, 0.4), 1), ((0.01, 0), 1)])
def test_only_a_further_change_is_a_turn_for_the_worse(rates_hz, turns):
    found = findings([(600, 0.03), (600, rates_hz[0]), (600, rates_hz[1])])
    assert all(finding.level == 2 for finding in found)
    assert sum(finding.worse for finding in found) == turns


@pytest.mark.parametrize(("rate_hz", "name"), [(0.3, "rate_over_limit"), (0, "rate_under_limit")])
def test_a_limit_is_raised_and_cleared_once(rate_hz, name):
    found = findings([(60, 0.1), (90, rate_hz), (90, 0.1)], RateLimits(0.05, 0.2, 1800, 300))
    states = [(f.name, f.level) for f in found if "limit" in f.name]
    assert [state for state, _ in groupby(states)] == [(name, 2), (name, 0)]


@pytest.mark.parametrize(
    ("rates_hz", "name", "truth"),
    [
        ((0.15, 0.03), "rate_high", "The rate is back at its reference"),
        ((0.15, 0.0), "rate_high", "The pulses have stopped"),
        ((0.15, 0.008), "rate_high", "below its reference"),
        ((0.005, 0.2), "rate_low", "above its reference"),
    ],
)
def test_a_rate_is_said_to_be_back_only_if_it_is(rates_hz, name, truth):
    found = findings([(600, 0.03), (120, rates_hz[0]), (120, rates_hz[1])])
    (cleared,) = [finding for finding in found if finding.level == 0]
    assert cleared.name == name
    assert truth in cleared.message
    assert cleared.ended_at == pytest.approx(720 * 60, abs=300)
    assert (found[-1].name != name) == (rates_hz[1] != 0.03)


def test_a_latched_rate_alarm_keeps_its_worst_rate_and_its_times_through_a_milder_return():
    table, plan = AlarmTable(), [(600, 0.03), (60, 0.15), (300, 0.03), (90, 0.07), (300, 0.03)]
    for finding in findings(plan):
        table.report("B", finding, 1e5)
    assert [event.action for event in table.events] == ["raised", "cleared"] * 2
    alarm = table.alarms["B", "rate_high"]
    shown = json.loads(AlarmMessages(AlarmsConfig()).publication(alarm).payload)
    assert (shown["state"], shown["rate_after"]) == ("latched", pytest.approx(0.15, rel=0.15))
    assert (shown["began_at"], shown["ended_at"]) == pytest.approx((600 * 60, 1050 * 60), abs=600)
    assert f"to {shown['rate_after']:.3g} +/-" in shown["worst"]
    assert shown["message"].startswith(f"{shown['worst']}. It began at 1970-01-01 ")
    table.acknowledge(alarm, 2e5, "")
    table.report("B", Finding("rate_high", 2, "Slightly"), 3e5)
    assert (alarm.worst.message, alarm.began_at, alarm.ended_at) == ("Slightly", 3e5, None)
