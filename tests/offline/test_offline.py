import doctest
from pathlib import Path

import numpy as np
import pytest

import streamer
from tests.support.signals import with_pulses

SHAPE = {"rise": 1.1, "decay": 3, "polarity": "positive"}


def test_an_array_gives_its_peaks_and_live_time():
    samples = with_pulses([1000.5, 2000.2], 3000)
    result = streamer.analyze(samples, channel="B", gain=np.float32(2), unit="keV", **SHAPE)
    assert [peak.timestamp for peak in result.peaks] == pytest.approx([100.05, 200.02], abs=0.05)
    assert [peak.energy for peak in result.peaks] == pytest.approx([100, 100], abs=3)
    assert {(peak.channel, peak.unit) for peak in result.peaks} == {("B", "keV")}
    assert result.live_s + result.dead_s == pytest.approx(300)
    assert result.status.noise_rms == pytest.approx(1, abs=0.15)


def test_masked_samples_are_dead_time():
    samples = np.ma.array(with_pulses([1000.5], 3000))
    samples[900:1400] = np.ma.masked
    result = streamer.analyze(samples, **SHAPE)
    assert result.peaks == []
    assert result.dead_s >= 50
    assert any(span.start_s <= 90 and span.stop_s >= 140 for span in result.dead_spans)


@pytest.mark.parametrize(
    ("samples", "options", "cause"),
    [
        ([], {}, "shape"),
        (np.ones((5, 2)), {}, "one channel"),
        (["a", "b"], {}, "not real numbers"),
        ([1.0], {"treshold": 4}, "did you mean threshold"),
    ],
)
def test_bad_input_is_refused_with_the_cause(samples, options, cause):
    with pytest.raises(streamer.InputError, match=cause):
        streamer.analyze(samples, **options)


def test_the_example_in_the_docs_runs_as_shown():
    page = Path(__file__).parents[2] / "docs" / "offline.md"
    failed, attempted = doctest.testfile(str(page), module_relative=False)
    assert (failed, attempted > 0) == (0, True)
