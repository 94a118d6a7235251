import json

import pytest

from streamer.alarms.checks import CheckState
from streamer.alarms.health import Health
from streamer.channel.results import FitStatus
from streamer.config.alarms import ChannelAlarms
from streamer.saved_state import SavedState

LIMITS = ChannelAlarms(baseline_range=(-500, 500))


def levels(readings):
    health, news = Health(), []
    for reading in [{}] * 70 + readings:
        health.advance(30, 30)
        values = {"baseline": 0.0, "noise_rms": 1.0, "chi2": 1.0} | reading
        news += health.read(FitStatus("given", None, "positive", **values), LIMITS)
    return [(finding.name, finding.level) for finding in news]


def test_noise_that_wavers_about_its_limit_is_raised_once():
    wavering = ([{"noise_rms": 1.55}] * 20 + [{"noise_rms": 1.45}] * 20) * 6
    readings = [{"noise_rms": 1.55}] * 60 + wavering + [{}] * 20
    assert levels(readings) == [("noise_high", 1), ("noise_high", 0)]


def test_a_glitch_that_passes_through_the_window_is_not_noise():
    assert levels([{"noise_rms": 50.0}] * 40 + [{}] * 20) == []


@pytest.mark.parametrize(("readings", "expected"), [(5, []), (30, [("poor_fit", 2)])])
def test_a_poor_fit_has_to_last(readings, expected):
    assert levels([{"chi2": 9.0}] * readings + [{}] * 5) == expected


@pytest.mark.parametrize(("size", "expected"), [(400.0, []), (600.0, [("baseline", 2)])])
def test_a_jump_counts_only_if_it_leaves_the_range(size, expected):
    assert levels([{"baseline": size}] * 50) == expected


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
