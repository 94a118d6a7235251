import numpy as np
import pytest

from streamer.fit.template.shape import PulseShape, peak_time, two_exponential


@pytest.mark.parametrize(("rise", "decay"), [(1.1, 3.0), (0.01, 5.0), (2.0, 2.0), (3.0, 1.1)])
def test_a_pulse_starts_at_zero_and_peaks_at_one(rise, decay):
    time = np.linspace(-1, 20, 210_001)
    pulse = two_exponential(time, rise, decay)
    assert not pulse[time <= 0].any()
    assert pulse.max() == pytest.approx(1, abs=1e-6)
    assert time[pulse.argmax()] == pytest.approx(peak_time(rise, decay), abs=1e-3)


def test_equal_constants_are_the_limit_of_close_ones():
    time = np.linspace(0, 20, 201)
    assert two_exponential(time, 2, 2) == pytest.approx(two_exponential(time, 2, 2.0001), abs=1e-4)


def test_a_table_gives_back_its_constants_and_runs_on_past_its_end():
    ideal = PulseShape(0.8, 4.0)
    table = PulseShape.from_table(7 * ideal.at(np.arange(100) / 10), 0.1)
    assert (table.rise_s, table.decay_s) == pytest.approx((0.8, 4.0), rel=1e-2)
    time_s = np.linspace(-1, 30, 500)
    assert table.at(time_s) == pytest.approx(ideal.at(time_s), abs=2e-3)


def test_a_table_is_reshaped_like_the_formula():
    ideal = PulseShape(1.1, 3.0)
    table = PulseShape.from_table(ideal.at(np.arange(400) / 10), 0.1)
    time_s = np.linspace(0, 30, 300)
    expected = ideal.reshaped(0.2, -0.3)
    assert expected.width_s == pytest.approx(4.1 * np.exp(0.2))
    assert table.reshaped(0.2, -0.3).at(time_s) == pytest.approx(expected.at(time_s), abs=2e-3)
