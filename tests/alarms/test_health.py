import json
import math
from itertools import groupby

import pytest

from streamer.alarms.checks import CheckState
from streamer.alarms.health import Health
from streamer.channel.results import FitStatus
from streamer.config.alarms import ChannelAlarms
from streamer.saved_state import SavedState
from tests.support.signals import shape_check

LIMITS = ChannelAlarms(baseline_range=(-500, 500))


def findings(readings, limits=LIMITS, health=None, source="given", quiet_readings=70):
    health, news = health or Health(), []
    for reading in [{}] * quiet_readings + readings:
        health.advance(30, 30)
        values = {"baseline": 0.0, "noise_rms": 1.0, "chi2": 1.0} | reading
        news += health.read(FitStatus(source, None, "positive", **values), limits)
    return news


def changes(news):
    """Without the findings that only renew a message."""
    return [next(same) for _, same in groupby(news, lambda each: (each.name, each.level))]


def levels(*arguments):
    return [(finding.name, finding.level) for finding in changes(findings(*arguments))]


def mismatched(mismatch, readings=20, pulse_count=12):
    return [{"shape_check": shape_check(mismatch, pulse_count)}] * readings


def test_noise_that_wavers_about_its_limit_is_raised_once():
    wavering = ([{"noise_rms": 1.55}] * 20 + [{"noise_rms": 1.45}] * 20) * 6
    readings = [{"noise_rms": 1.55}] * 60 + wavering + [{}] * 20
    assert levels(readings) == [("noise_high", 1), ("noise_high", 0)]


@pytest.mark.parametrize(("noise", "expected"), [(0.7, []), (0.5, [1, 0]), (0.1, [2, 0])])
def test_noise_that_falls_is_raised_by_how_far(noise, expected):
    readings = [{"noise_rms": noise}] * 20 + [{}] * 20
    assert levels(readings) == [("noise_low", level) for level in expected]


@pytest.mark.parametrize(("rate_hz", "expected"), [(10.02, [("noise_low", 1)]), (5.0, [])])
def test_a_new_sample_rate_has_a_noise_of_its_own(rate_hz, expected):
    health = Health()
    health.note_sample_rate(10.0)
    findings([], health=health)
    health.note_sample_rate(rate_hz)
    news = findings([{"noise_rms": 0.5}] * 90, health=health, quiet_readings=0)
    assert [(finding.name, finding.level) for finding in changes(news)] == expected


def test_an_alarm_that_grows_much_further_is_raised_anew_and_its_message_keeps_up():
    steps = [(3.0, 80), (3.4, 30), (30.0, 3), (3.4, 10), (30.0, 40), (10.0, 25)]
    news = findings([{"noise_rms": noise} for noise, count in steps for _ in range(count)])
    assert [finding.message[:16] for finding in news if finding.worse] == ["The noise is 30,"]
    assert {finding.level for finding in news} == {2}
    assert any("3.40 times" in finding.message for finding in news)
    assert "10.00 times" in news[-1].message
    assert len(news) < 15


def test_a_baseline_far_further_outside_its_range_is_raised_anew():
    news = findings([{"baseline": 600.0}] * 30 + [{"baseline": 6000.0}] * 30)
    assert [finding.message[:20] for finding in news if finding.worse] == ["The baseline is 6000"]


def test_a_glitch_that_passes_through_the_window_is_not_noise():
    assert levels([{"noise_rms": 50.0}] * 40 + [{}] * 20) == []


@pytest.mark.parametrize(("readings", "expected"), [(5, []), (30, [("poor_fit", 2)])])
def test_a_poor_fit_has_to_last(readings, expected):
    assert levels([{"chi2": 9.0}] * readings + [{}] * 5) == expected


@pytest.mark.parametrize(("size", "expected"), [(400.0, []), (600.0, [("baseline", 2)])])
def test_a_jump_counts_only_if_it_leaves_the_range(size, expected):
    assert levels([{"baseline": size}] * 50) == expected


@pytest.mark.parametrize(
    ("readings", "expected"),
    [
        (mismatched(0.2, readings=8) + mismatched(0.005), []),
        (mismatched(0.2, pulse_count=2), []),
        (mismatched(0.2) + mismatched(0.005), [2, 0]),
        ((mismatched(0.032) + mismatched(0.028)) * 3 + mismatched(0.005), [1, 0]),
        (mismatched(0.05) + [{}] * 20 + mismatched(0.05, pulse_count=1), [1]),
    ],
    ids=["brief", "few pulses", "mended", "wavering", "no news"],
)
def test_a_shape_mismatch_has_to_last_and_holds_until_the_pulses_fit(readings, expected):
    assert levels(readings) == [("shape_mismatch", level) for level in expected]


@pytest.mark.parametrize("source", ["given", "learned"])
def test_a_shape_mismatch_tells_its_size_and_blames_only_a_given_shape(source):
    readings = mismatched(0.125, readings=75) + mismatched(0.004)
    raised, cleared = changes(findings(readings, source=source))
    assert "12.5%" in raised.message
    assert ("--rise" in raised.message) == (source == "given")
    assert cleared.message.endswith("0.4%")


def test_a_learned_shape_has_the_learning_time_to_mend_a_mismatch():
    assert findings(mismatched(0.2, readings=65) + mismatched(0.005), source="learned") == []


def test_the_limit_of_a_shape_mismatch_starts_at_the_fits_own_and_can_be_raised_or_turned_off():
    limit, health = LIMITS.shape_mismatch, Health()
    assert [shape_check(limit * near).is_mismatch for near in (0.99, 1.01)] == [False, True]
    assert levels(mismatched(0.05), ChannelAlarms(shape_mismatch=0.06)) == []
    assert levels(mismatched(0.05), LIMITS, health) == [("shape_mismatch", 1)]
    assert levels([], ChannelAlarms(shape_mismatch=math.inf), health) == [("shape_mismatch", 0)]


def test_state_with_the_field_names_of_format_1_loads_and_survives_another_restart():
    detector = {"false_alarm_s": 1e6, "alarms_raised": 3, "level": [5.0, 100.0]}
    band = {"name": "", "energy": None, "given_hz": None, "detector": detector}
    state = {"bands": {"": band}, "health": {"gates": {"poor_fit": {"level": 2}}}}
    saved = SavedState({"checks": json.dumps({"version": 1, "state": state})})
    loaded = saved.take("checks", CheckState)
    assert loaded.health.hystereses["poor_fit"].level == 2
    assert loaded.bands[""].detector.level == [5, 100]
    saved.touch("checks", loaded)
    assert SavedState(saved.changes()).take("checks", CheckState) == loaded
