"""Converters that wrap, saturate, or have less noise than one count."""

import numpy as np
import pytest

from streamer.fit.converter import Converter
from streamer.fit.template.shape import PulseShape, two_exponential
from tests.support.processors import KNOWN, run_processor

TIME = np.arange(4000.0)


def pulses(heights, rise=11.0, decay=30.0):
    """`heights` by onset. All times are in samples."""
    return sum(one * two_exponential(TIME - at, rise, decay) for at, one in heights.items())


def noise(rms, seed=3):
    return np.random.default_rng(seed).normal(0.0, rms, len(TIME))


@pytest.mark.parametrize("saturates", [False, True])
@pytest.mark.parametrize(
    ("rise", "decay", "height", "scale"),
    [
        (11, 30, 2510, 1),  # It only just leaves the range.
        (11, 30, 30_000, -1),
        (0.3, 8, 4100, 1e-3),  # A wrap that lands near the baseline.
        (0.5, 40, 9000, -1e-3),
        (3, 12, 20_000, 1),
    ],
)
def test_a_pulse_beyond_the_range_is_one_flagged_peak(saturates, rise, decay, height, scale):
    counts = np.round(1600 + pulses({1200.4: 800, 2500.3: height}, rise, decay) + noise(2))
    counts = np.minimum(counts, 4095) if saturates else counts % 4096
    polarity = "positive" if scale > 0 else "negative"
    shape = PulseShape(rise / 10, decay / 10)
    run = run_processor((counts - 2048) * scale, shape=shape, polarity=polarity)
    assert run.onsets == pytest.approx([1200.4, 2500.3], abs=3)
    assert run.heights / abs(scale) == pytest.approx([800, height], rel=0.3)
    assert "clipped" in run.peaks[1].flags or run.heights[1] / abs(scale) > 0.99 * height


@pytest.mark.parametrize(
    "signal",
    [
        pulses({1000.2: 3000, 1003.7: 3000, 1012.1: 3500, 2000.9: 4000}, 0.2, 8),
        pulses({1000.2: 4000, 1400.5: -4000}, 0.1, 3),
        4000 * (TIME // 300 % 2),
        4000 * (TIME // 300 % 2) + pulses({580: 300, 1490: 200}),
        4000 * (TIME > 2000) + 0.1 * TIME,
        (3000 + pulses({1000: 900})) * (np.abs(TIME - 1050) > 4),
        (3000 + pulses({1000: 900})) * (np.abs(TIME - 2000) > 1),
    ],
)
def test_other_leaps_are_no_wraps(signal):
    for sign in (1, -1):
        assert Converter().screen(signal + noise(2), sign)[1] == []


@pytest.mark.parametrize("given", [KNOWN, {}])
@pytest.mark.parametrize(("rms", "drift"), [(0.05, 3), (0.15, -1), (0.3, 10)])
def test_noise_below_one_count_is_live_and_gives_only_real_pulses(given, rms, drift):
    signal = 100.3 + drift * TIME / len(TIME) + pulses({1700.5: 40, 3000.2: 12}) + noise(rms)
    run = run_processor(0.02 * np.round(signal) - 7, **given)
    assert run.heights / 0.02 == pytest.approx([40, 12], abs=1)
    assert not any(peak.flags for peak in run.peaks)
    assert sum(run.dead_samples.values()) < 50


def test_a_dropout_of_a_coarse_converter_is_stuck():
    counts = np.round(100.4 + noise(0.15))
    counts[2000:2600] = 0
    run = run_processor(counts, **KNOWN)
    assert run.peaks == []
    assert run.dead_samples["stuck"] == 600
