import pytest

from streamer.alarms.health import Health, HealthLimits
from streamer.channel.results import FitStatus

LIMITS = HealthLimits(1800, 300, 1.5, 25, (-500, 500), 2, 0.5)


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
